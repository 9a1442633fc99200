"""Times a sweep of 200 runs on two cores against one.

Run it with `python benchmarks/sweep.py`, on a machine that is otherwise idle.
"""

import time

import h2sync

VARY = {"links.loss": [0, 0.1, 0.2, 0.3], "run.delay": [0, 2]}
SEEDS = 25
RUNS = SEEDS * len(VARY["links.loss"]) * len(VARY["run.delay"])


def sweep_seconds(repeats: int = 3) -> tuple[float, float]:
    """The least time on one core and on two, with the designs and the start of the workers.

    Each run is the paper's six-cycle with noise, for 10,000 steps.
    """
    scenario = h2sync.demo().with_run(duration=100).to_dict()
    scenario["disturbances"] = [{"agent": "all", "kind": "noise", "value": [1, 1]}]
    h2sync.simulate(scenario)
    times: dict[int, list[float]] = {1: [], 2: []}
    for _ in range(repeats):
        for processes, taken in times.items():
            began = time.perf_counter()
            rows = h2sync.sweep(scenario, VARY, seeds=SEEDS, processes=processes).rows
            taken.append(time.perf_counter() - began)
            if sum(row["error"] is None for row in rows) != RUNS:
                raise RuntimeError("some runs of the sweep failed")
    return min(times[1]), min(times[2])


if __name__ == "__main__":
    one, two = sweep_seconds()
    print(
        f"{RUNS} runs: {one:.2f} s on one core, {two:.2f} s on two: {one / two:.2f} times the speed"
    )
