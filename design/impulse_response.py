"""The energy of the sampled loop's impulse responses, and how much of it comes late."""

from collections.abc import Iterator

import numpy as np

from h2sync.common.arrays import Array
from h2sync.common.errors import DesignError, SpecificationError

from .analysis.closed_loop import CoupledCosts
from .analysis.modes import Spectrum
from .analysis.sampled import SampledLoop, refuse_long_loop
from .certificate import Certificate
from .limits import MAX_WHOLE
from .model.graph import Graph
from .model.integral import with_integrators
from .model.plant import Plant
from .solvers.lyapunov import Lyapunov, solve_discrete
from .solvers.stability import batches

_Stack = tuple[Array, Array, Array, Array]
"""How often each loop counts, and stacks of their transitions, covariances and outputs."""

_NO_COST = "the sampled loop is too near instability to have a cost"


class Decay:
    """The sampled `cost`, and how much of it is left after some steps.

    With integral action it includes an impulse on each integrator, which sets μ(1) to √drift.
    """

    def __init__(self, plant: Plant, graph: Graph, design: Certificate) -> None:
        model = with_integrators(plant, design.drift)
        refuse_long_loop(model, design.delay, "measure", "use a longer step")
        self._step = design.step
        loop = SampledLoop(model, design.F, design.G, design.step, design.delay)
        self._modes = list(_modes(loop, graph)) if graph.modal else [_whole(loop, graph)]
        self.cost = self._after(0)

    def tail(self, steps: int) -> float:
        """The share of the cost that comes after this many steps."""
        return self._after(steps) / self.cost if self.cost > 0 else 0.0

    def _after(self, steps: int) -> float:
        # z(0) is zero, and z(k) is the response after k − 1 transitions.
        total = 0.0
        for counts, transition, X, C in self._modes:
            seen = C @ np.linalg.matrix_power(transition, max(0, steps - 1))
            total += float(counts @ np.sum(seen @ X * seen, axis=(1, 2)))
        return max(total, 0.0) / self._step


def _modes(loop: SampledLoop, graph: Graph) -> Iterator[_Stack]:
    spectrum = Spectrum.of(graph.eigenvalues)
    for part in batches(len(spectrum.values), loop.size):
        change, E, C = loop.matrices(spectrum.values[part])
        if (X := solve_discrete(change, E @ E.T)) is None:
            raise SpecificationError(_NO_COST)
        yield spectrum.counts[part], change + np.eye(loop.size), X, C


def _whole(loop: SampledLoop, graph: Graph) -> _Stack:
    if (size := (len(graph.nodes) - 1) * loop.size) > MAX_WHOLE:
        raise DesignError(
            f"the sampled loop of this directed graph has {size:,} states, but measure has a "
            f"limit of {MAX_WHOLE:,}: use fewer agents, or a shorter run.delay"
        )
    coupled = CoupledCosts.of(graph)
    change, W, C = coupled.matrices(loop.pencil())
    if not (equation := Lyapunov(change, sampled=True)).stable:
        raise SpecificationError(_NO_COST)
    C = np.kron(np.linalg.cholesky(coupled.weight).T, np.eye(len(loop.plant.C2))) @ C
    return np.ones(1), (change + np.eye(size))[None], equation.solve(W)[None], C[None]
