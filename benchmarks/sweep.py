"""Times a sweep of 200 runs on one core and on two."""

import time

import h2sync

VARY = {"links.loss": [0, 0.1, 0.2, 0.3], "run.delay": [0, 2]}
SEEDS = 25
RUNS = SEEDS * len(VARY["links.loss"]) * len(VARY["run.delay"])
ONE, TWO = (f"A sweep of {RUNS} runs on {cores} (s)" for cores in ("one core", "two cores"))


def measure():
    """The times include the designs and the start of the workers.

    Each run is the paper's six-cycle with noise, for 10,000 steps.
    """
    scenario = h2sync.demo().with_run(duration=100).to_dict()
    scenario["disturbances"] = [{"agent": "all", "kind": "noise", "value": [1, 1]}]
    h2sync.simulate(scenario)
    figures = {}
    for label, processes in ((ONE, 1), (TWO, 2)):
        began = time.perf_counter()
        rows = h2sync.sweep(scenario, VARY, seeds=SEEDS, processes=processes).rows
        figures[label] = time.perf_counter() - began
        if sum(row["error"] is None for row in rows) != RUNS:
            raise RuntimeError("some runs of the sweep failed")
    return figures
