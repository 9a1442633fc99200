"""The closed loop on a graph: the λ at which to judge its stability, and its costs.

`Topology` holds both. The costs are a sum over modes where the graph splits into them, and else
come from the whole loop.

For the whole loop, give each agent a filter x̂ of its own state. Then w = L x̂, and each agent has
the states of one mode, with L in the place of λ. Taking differences to one agent whose samples
reach all, the root, removes the common motion. That keeps L block triangular, as an orthogonal
basis would not.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csgraph

from h2sync.common.arrays import Array

from ..limits import MAX_LOOP, MAX_WHOLE, QUICK_SPECTRUM, QUICK_WHOLE, QUICK_WORK
from ..model.graph import Graph
from ..model.plant import Plant
from ..solvers.linear_algebra import root_parts
from ..solvers.lyapunov import Lyapunov
from .modes import Pencil, Points, Spectrum, continuous_pencil, modal_cost, stability_points
from .sampled import SampledLoop


@dataclass(frozen=True, eq=False)
class CoupledCosts:
    """The costs of a directed graph, whose loop does not split into modes.

    L, the `noise` covariance and J's `weight` are those of the differences to the root.

    `ends` has two rows, the nodes of each pair that J counts; the root is the last node. `depths`
    says how many links from the root's part each pair's farther node is.
    """

    L: Array
    noise: Array
    weight: Array
    ends: NDArray[np.intp]
    pair_weights: Array
    depths: NDArray[np.intp]

    @classmethod
    def of(cls, graph: Graph) -> Self:
        roots = root_parts(graph.node_laplacian)[0]
        order = np.append(np.delete(np.arange(len(graph.nodes)), roots[0]), roots[0])
        L = graph.node_laplacian.toarray()[np.ix_(order, order)]
        place = {graph.nodes[node]: position for position, node in enumerate(order)}
        ends = np.array([(place[a], place[b]) for a, b, _ in graph.pairs]).T
        weights = np.array([weight for _, _, weight in graph.pairs])
        linked = np.zeros_like(L)
        linked[ends[0], ends[1]] = linked[ends[1], ends[0]] = weights
        steps = csgraph.dijkstra(
            abs(graph.node_laplacian).T, unweighted=True, indices=roots, min_only=True
        )
        return cls(
            L=L[:-1, :-1] - L[-1, :-1],
            # A root that is no leader has disturbances, and they are in every difference.
            noise=np.eye(len(L) - 1) + (graph.source is None),
            weight=(np.diag(linked.sum(axis=1)) - linked)[:-1, :-1],
            ends=ends,
            pair_weights=weights,
            depths=steps[order][ends].max(axis=0).astype(np.intp),
        )

    def affords(self, size: int, asked: bool) -> bool:
        """Whether a cost is computed, with `size` states per agent."""
        return len(self.L) * size <= (MAX_WHOLE if asked else QUICK_WHOLE)

    def matrices(self, pencil: Pencil) -> tuple[Array, Array, Array]:
        """The loop's matrix, its noise's covariance, and the map to each z less the root's."""
        one = np.eye(len(self.L))
        return (
            np.kron(one, pencil.A) + np.kron(self.L, pencil.A_per_gain),
            np.asarray(np.kron(self.noise, pencil.E @ pencil.E.T), dtype=np.float64),
            np.kron(one, pencil.C) + np.kron(self.L, pencil.C_per_gain),
        )

    def by_pair(self, pencil: Pencil) -> Array:
        """Each pair's share of the cost; infinite if the loop is not stable."""
        A, W, C = self.matrices(pencil)
        equation = Lyapunov(A, sampled=pencil.step is not None)
        if not equation.stable:
            return np.full(len(self.depths), math.inf)
        with np.errstate(all="ignore"):
            C = C @ equation.outward
            X = equation.core(equation.inward @ W @ equation.inward.T)
            Z = np.pad((C @ X).reshape(len(self.L), -1) @ C.reshape(len(self.L), -1).T, (0, 1))
            a, b = self.ends
            shares = self.pair_weights * (Z[a, a] + Z[b, b] - 2 * Z[a, b]) / (pencil.step or 1)
        return np.where(np.isfinite(shares), np.maximum(shares, 0), math.inf)

    def cost(
        self, plant: Plant, F: Array, G: Array, report: Callable[[float], None] | None = None
    ) -> float:
        return float(self.by_pair(continuous_pencil(plant, F, G)).sum())

    def sampled_cost(
        self, loop: SampledLoop, report: Callable[[float], None] | None = None
    ) -> float:
        return float(self.by_pair(loop.pencil()).sum())

    def by_depth(self, pencil: Pencil) -> Array:
        """The mean cost of a link of weight 1 at each distance from the root, from 1 on."""
        totals = np.bincount(self.depths, self.by_pair(pencil))[1:]
        return np.asarray(totals / np.bincount(self.depths, self.pair_weights)[1:])


# Where the eigenvalues are not known, this many points from λ2 to λN stand in for them.
_PROBES = 33


@dataclass(frozen=True, eq=False)
class ModalCosts:
    """The costs of a graph that splits into modes. `CoupledCosts` gives those of any other."""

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


Costs = ModalCosts | CoupledCosts


@dataclass(frozen=True, eq=False)
class Topology:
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
            return cls(spectrum.values, ModalCosts(spectrum))
        enclosed = bool(graph.enclosure.rim.size) and not asked
        values = stability_points(graph.enclosure.points if enclosed else graph.eigenvalues)
        if np.isrealobj(values) and len(values) > QUICK_SPECTRUM and not asked:
            values = cls.between(values[0], values[-1]).values
        costs = CoupledCosts.of(graph) if 2 * len(graph.agents) <= MAX_WHOLE else None
        return cls(values, costs, enclosed)

    def ends(self) -> ModalCosts:
        """Two modes that stand in for a cost that would take long."""
        return ModalCosts(Spectrum.of(self.values[[0, -1]].real))

    def affordable(self, size: int, asked: bool = False) -> Costs | None:
        return self.costs if self.costs and self.costs.affords(size, asked) else None
