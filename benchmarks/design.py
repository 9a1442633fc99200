"""Times the design on large graphs and plants, and the exact cost against python-control.

Run it with `python benchmarks/design.py`. It uses the public grids and plant in the folder that the
variable PUBLIC_DATA names. Without it, it generates look-alikes, and its labels say so.
"""

import json
import os
import statistics
import sys
import time
import tomllib
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import control
import numpy as np
from scipy import linalg

from h2sync import api
from h2sync.design import Graph, Options, Plant, cost, design
from h2sync.scenario import demo, read_graph

DATA = Path(os.environ.get("PUBLIC_DATA") or "absent")
SOURCE = "" if DATA.is_dir() else "generated "


def power_grid(name: str, agents: int, edges: int) -> Graph:
    if not SOURCE:
        return read_graph(DATA / "graphs" / f"{name}.csv")
    # A tree with a few more lines, all of them short, as in a transmission grid.
    random = np.random.default_rng(agents)
    ends = [*range(1, agents), *random.integers(1, agents, edges - agents + 1)]
    return Graph.from_edges((end, random.integers(max(0, end - 40), end)) for end in ends)


def helicopter() -> Plant:
    """20 states, 4 inputs and 6 measured outputs: COMPleib's HE6."""
    if not SOURCE:
        model = json.loads((DATA / "plants" / "HE6.json").read_text(encoding="utf-8"))
        return Plant.from_matrices(model["A"], model["B"], model["C1"])
    draw = np.random.default_rng(20).standard_normal
    return Plant.from_matrices(draw((20, 20)) / 5 - 0.8 * np.eye(20), draw((20, 4)), draw((6, 20)))


def car() -> Plant:
    """Position, speed, and an acceleration that lags by 0.25 s."""
    A, C1 = [[0, 1, 0], [0, 0, 1], [0, 0, -4]], [[1, 0, 0], [0, 1, 0]]
    return Plant.from_matrices(
        A, [0, 0, 4], C1, E=[0, 1, 0], sensor_noise=0.01, state_weight=[4, 4, 0]
    )


def whole_loop(plant: Plant, F: np.ndarray, G: np.ndarray, graph: Graph) -> control.StateSpace:
    """The closed loop of all agents, less their mean, which need not be stable."""
    basis = linalg.null_space(np.ones((1, len(graph.agents))))
    L = basis.T @ graph.laplacian @ basis
    root, one = linalg.cholesky(L), np.eye(len(L))
    observer = np.kron(one, plant.A - G @ plant.C1) + np.kron(L, plant.B @ F)
    A = np.block(
        [[np.kron(one, plant.A), np.kron(one, plant.B @ F)], [np.kron(L, G @ plant.C1), observer]]
    )
    E = np.vstack([np.kron(one, plant.E), np.kron(L, G @ plant.D1)])
    C = np.hstack([np.kron(root, plant.C2), np.kron(root, plant.D2 @ F)])
    return control.ss(A, E, C, 0)


def timed(work: Callable[[], float | None], repeats: int) -> tuple[list[float], float]:
    """The seconds that each call took, and the figure that it gave."""
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        figure = work()
        seconds.append(time.perf_counter() - start)
    if figure is None or not np.isfinite(figure):
        raise RuntimeError(f"the timed work gave {figure}, so its time means nothing")
    return seconds, figure


def beyond_the_paper(paper: Plant, huge: Any) -> dict[str, list[float]]:
    """Leaders, one-way links and loss. A certificate is timed with all of its margins."""
    grid = power_grid("ieee118", 118, 179).laplacian

    def directed(family: str, cars: int, figure: str) -> float | None:
        return design(car(), Graph.family(family, cars, directed=True)).to_dict()[figure]

    def lossy(graph: Graph, step: float) -> float | None:
        return design(paper, graph, step=step, loss=0.2).to_dict()["actual"]["sampled_cost"]

    work = {
        f"Gains, bound and floor, led {SOURCE}9,241-node grid (s)": lambda: (
            design(paper, Graph.from_matrix(huge, leader=1)).bound
        ),
        "Certificate, directed path of 50 cars (s)": lambda: directed("path", 50, "sampled_cost"),
        "Sure gains, directed cycle of 5,000 cars (s)": lambda: directed("cycle", 5000, "max_step"),
        "Certificate with loss, the paper's example (s)": lambda: lossy(
            Graph.family("cycle", 6), 0.05
        ),
        f"Certificate with loss, {SOURCE}118-node grid (s)": lambda: lossy(
            Graph.from_matrix(grid), 0.01
        ),
    }
    return {label: timed(each, 3)[0] for label, each in work.items()}


def laws(grid: Graph) -> dict[str, list[float]]:
    """Whole certificates of laws, each from its scenario's tables."""
    cart = {"A": [[0, 1], [0, 0]], "B": [0, 1], "C": "eye(2)", "E": [0, 1], "sensor_noise": 0.01}
    ring = {
        "plant": cart,
        "graph": {"family": "cycle", "size": 6},
        "run": {"step": 0.05},
        "agents": {"all": {"controller": {"law": "u = -[1 1.5]*diff(y)"}}},
    }
    cruise = tomllib.loads(
        (Path(__file__).parents[1] / "examples" / "cruise.toml").read_text("utf-8")
    )
    scenarios = {
        "the PD ring": ring,
        "20 cars of the cruise control": cruise | {"graph": cruise["graph"] | {"size": 20}},
        f"the PD law on the {SOURCE}300-node grid": ring | {"graph": {"edges": grid.edges}},
    }

    def certify(scenario: dict[str, Any]) -> float | None:
        return api.design(scenario).to_dict()["actual"]["peak_gain"]

    return {
        f"Certificate, {name} (s)": timed(partial(certify, scenario), 3)[0]
        for name, scenario in scenarios.items()
    }


def measure() -> dict[str, list[float]]:
    """Repeated measurements by label. Each starts from the Laplacian, with nothing cached."""
    paper, refine = demo().plant, Options(method="refine")
    huge = power_grid("pegase9241", 9241, 14207).laplacian
    large, small = power_grid("ieee300", 300, 409), power_grid("ieee14", 14, 20)
    gains, plant = design(paper, large), helicopter()
    system = whole_loop(paper, gains.F, gains.G, large)

    def refined(plant: Plant, graph: Graph) -> float | None:
        return design(plant, Graph.from_matrix(graph.laplacian), refine, step=0.01).sampled_cost

    bound, _ = timed(lambda: design(paper, Graph.from_matrix(huge)).bound, 5)
    ours, J = timed(
        lambda: cost(paper, gains.F, gains.G, Graph.from_matrix(large.laplacian).eigenvalues), 5
    )
    theirs, norm = timed(lambda: control.norm(system, 2), 3)
    if abs(norm**2 - J) > 1e-6 * J:
        raise RuntimeError(f"python-control finds J = {norm**2}, and h2sync {J}")
    grid = f"{SOURCE}300-node grid"
    return {
        f"Gains, bound and floor, {SOURCE}9,241-node grid (s)": bound,
        f"Exact J, {grid} (s)": ours,
        f"Exact J by python-control's norm of the whole loop, {grid} (s)": theirs,
        f"Exact J, speed-up over python-control, {grid} (times)": [
            seconds / statistics.median(ours) for seconds in theirs
        ],
        f"Refine, the paper's plant, {grid} (s)": timed(lambda: refined(paper, large), 3)[0],
        f"Refine, {SOURCE}20-state plant, {SOURCE}14-node grid (s)": timed(
            lambda: refined(plant, small), 3
        )[0],
        **beyond_the_paper(paper, huge),
        **laws(large),
    }


if __name__ == "__main__":
    if SOURCE:
        print("PUBLIC_DATA names no folder: using generated look-alikes.", file=sys.stderr)
    for label, values in measure().items():
        print(f"{label}: {statistics.median(values):.4g} ({min(values):.4g} to {max(values):.4g})")
