"""What a design needs of a graph: where to judge stability, and how to add up a cost."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np

from h2sync.common.arrays import Array

from ..limits import MAX_LOOP, MAX_WHOLE, QUICK_SPECTRUM, QUICK_WORK
from ..model.graph import Graph
from ..model.plant import Plant
from .coupled import Coupled
from .modes import Points, Spectrum, modal_cost, stability_points
from .sampled import SampledLoop

# Where the eigenvalues are not known, this many points from λ2 to λN stand in for them.
_PROBES = 33


@dataclass(frozen=True, eq=False)
class Modes:
    """The costs of a graph that splits into modes. `Coupled` gives those of any other."""

    spectrum: Spectrum

    def affords(self, size: int, asked: bool) -> bool:
        """Whether a cost is computed, with `size` states per mode."""
        return size <= MAX_LOOP and (asked or len(self.spectrum.values) * size**3 <= QUICK_WORK)

    def cost(
        self, plant: Plant, F: Array, G: Array, report: Callable[[float], None] | None = None
    ) -> float:
        return modal_cost(plant, F, G, self.spectrum, report)

    def sampled_cost(
        self, loop: SampledLoop, report: Callable[[float], None] | None = None
    ) -> float:
        return loop.cost(self.spectrum, report)


Costs = Modes | Coupled


@dataclass(frozen=True, eq=False)
class Network:
    """`values` are the λ at which stability is judged. `costs` is None beyond the limits.

    `enclosed` says that some of them are no eigenvalues, but the rim of a region that holds those.
    """

    values: Points
    costs: Costs | None = None
    enclosed: bool = False

    @classmethod
    def between(cls, low: float, high: float) -> Self:
        return cls(np.unique(np.geomspace(low, high, _PROBES)))

    @classmethod
    def of(cls, graph: Graph, asked: bool = False) -> Self:
        """`asked` says that the user wants exact figures, however long they take."""
        if graph.modal:
            if not (asked or len(graph.agents) <= QUICK_SPECTRUM):
                return cls.between(graph.lambda2, graph.lambdaN)
            spectrum = Spectrum.of(graph.eigenvalues)
            return cls(spectrum.values, Modes(spectrum))
        enclosed = bool(graph._enclosure.rim.size) and not asked
        values = stability_points(graph._enclosure.points if enclosed else graph.eigenvalues)
        if np.isrealobj(values) and len(values) > QUICK_SPECTRUM and not asked:
            values = cls.between(values[0], values[-1]).values
        costs = Coupled.of(graph) if 2 * len(graph.agents) <= MAX_WHOLE else None
        return cls(values, costs, enclosed)

    def ends(self) -> Modes:
        """Two modes that stand in for a cost that would take long."""
        return Modes(Spectrum.of(self.values[[0, -1]].real))

    def affordable(self, size: int, asked: bool = False) -> Costs | None:
        return self.costs if self.costs and self.costs.affords(size, asked) else None
