"""How the sampled loop's impulse responses die away."""

import numpy as np

from h2sync.common.errors import SpecificationError

from .analysis.modes import Spectrum
from .analysis.sampled import SampledLoop, refuse_long_loop
from .certificate import Design
from .model.graph import Graph
from .model.plant import Plant
from .solvers.lyapunov import solve_discrete
from .solvers.stability import batches


class Decay:
    """The sampled `cost`, and how much of it is left after some steps."""

    def __init__(self, plant: Plant, graph: Graph, design: Design) -> None:
        refuse_long_loop(plant, design.delay, "measure", "use a longer step")
        self._step = design.step
        loop = SampledLoop(plant, design.F, design.G, design.step, design.delay)
        spectrum = Spectrum.of(graph.eigenvalues)
        self._modes = []
        for part in batches(len(spectrum.values), loop.size):
            change, E, C = loop.matrices(spectrum.values[part])
            if (X := solve_discrete(change, E @ E.T)) is None:
                raise SpecificationError("the sampled loop is too near instability to have a cost")
            self._modes.append((spectrum.counts[part], change + np.eye(loop.size), X, C))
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
