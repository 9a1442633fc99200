"""Times `simulate` beside scipy's `dlsim` on the same closed loop.

Run it with `python benchmarks/simulation.py`, or with `--cpu` for CPU time on a busy machine. The
times of `simulate` include the design and drawing the noise. `dlsim` is handed its noise.
"""

import gc
import logging
import statistics
import sys
import time

import numpy as np
from scipy import signal

from design import SOURCE, power_grid
from h2sync.api import demo, design, load, simulate

STEPS = 100_000
DLSIM = "dlsim, six-cycle with noise (steps/s)"
OURS = "simulate, six-cycle with noise (steps/s)"
TRACED = "simulate, the same with a trace (steps/s)"
LOSSY = "simulate, the same with 20% loss (steps/s)"
LAW = "simulate, the same with the protocol as a law (steps/s)"
LOSSY_LAW = "simulate, that law with 20% loss (steps/s)"
GRID = f"simulate, design and 1,000 steps on the {SOURCE}9,241-node grid (s)"
RATIOS = {
    "simulate to dlsim": (OURS, DLSIM),
    "simulate with a trace to without": (TRACED, OURS),
    "simulate with loss to without": (LOSSY, OURS),
    "simulate with loss to dlsim": (LOSSY, DLSIM),
    "simulate with a law to the H2 controller": (LAW, OURS),
    "simulate with a law to the H2 controller, with loss": (LOSSY_LAW, LOSSY),
}
PROTOCOL = {
    "states": {"w": [0, 0]},
    "law": "w+ = Phi*w + S*(B*diff(u) + G*(diff(y) - C*w))\nu = F*w",
}


def six_cycle():
    noise = {"agent": "all", "kind": "noise", "value": [1, 1]}
    return demo().with_run(duration=STEPS * 0.01).to_dict() | {"disturbances": [noise]}


def grid():
    edges = power_grid("pegase9241", 9241, 14207).edges
    run = {"step": 0.001, "duration": 1}
    return {"plant": demo().to_dict()["plant"], "graph": {"edges": edges}, "run": run}


def closed_loop(scenario):
    """The sampled network, from all d to all x, and its initial state."""
    plant, found, L = scenario.plant, design(scenario), scenario.graph.laplacian.toarray()
    n, one = len(plant.A), np.eye(len(L))
    Phi, S, *_ = signal.cont2discrete((plant.A, np.eye(n), np.eye(n), 0), found.step)
    control, correct = S @ plant.B @ found.F, S @ found.G
    observer = np.kron(one, Phi - correct @ plant.C1) + np.kron(L, control)
    A = np.block(
        [[np.kron(one, Phi), np.kron(one, control)], [np.kron(L, correct @ plant.C1), observer]]
    )
    B = np.vstack([np.kron(one, S @ plant.E), np.kron(L, correct @ plant.D1)])
    C = np.eye(len(A) // 2, len(A))
    x0 = np.concatenate([each.x0 for each in scenario.agents.values()])
    return (A, B, C, np.zeros((len(C), B.shape[1])), found.step), np.pad(x0, (0, len(x0)))


def difference(x, expected):
    return float(np.abs(np.subtract(x, expected)).max() / np.abs(expected).max())


def measure(clock=time.perf_counter):
    def timed(function, *arguments, **keywords):
        gc.collect()
        began = clock()
        result = function(*arguments, **keywords)
        return STEPS / (clock() - began), result

    tables, figures = six_cycle(), {}
    scenario = load(tables)
    simulate(scenario.with_run(duration=10), trace=True)
    figures[OURS], _ = timed(simulate, scenario)
    figures[TRACED], traced = timed(simulate, scenario, trace=True)
    figures[LOSSY], _ = timed(simulate, load(tables | {"links": {"loss": 0.2}}))
    tables["agents"]["all"] = {"controller": PROTOCOL}
    figures[LAW], _ = timed(simulate, load(tables))
    figures[LOSSY_LAW], _ = timed(simulate, load(tables | {"links": {"loss": 0.2}}))
    system, start = closed_loop(scenario)
    noise = traced.trace.d.reshape(STEPS, -1)
    figures[DLSIM], (_, x, _) = timed(signal.dlsim, system, noise, x0=start)
    figures["simulate, difference from dlsim"] = difference(traced.trace.x.reshape(STEPS, -1), x)

    large = load(grid())
    figures[GRID] = STEPS / timed(simulate, large)[0]
    return figures


def main():
    logging.getLogger("h2sync").setLevel(logging.ERROR)
    clock = time.process_time if "--cpu" in sys.argv else time.perf_counter
    runs = [measure(clock) for _ in range(3)]
    for label in runs[0]:
        print(f"{label}: {statistics.median(run[label] for run in runs):,.3g}")
    for label, (above, below) in RATIOS.items():
        print(f"Ratio, {label}: {statistics.median(r[above] / r[below] for r in runs):.3g}")


if __name__ == "__main__":
    main()
