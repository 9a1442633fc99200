"""A graph as arrays over the agents' columns."""

from collections.abc import Callable, Collection, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from h2sync.common.arrays import Array
from h2sync.design import Graph

Flags = NDArray[np.bool_]
_DENSE = 10_000
"""A matrix with no more entries than this is quicker dense."""


class Wiring:
    """The links in the order of the graph's, and the pins.

    The sums leave out what the agents in `deaf` hear, since other controllers serve them.
    `delays` are the links' own, if they have any.
    """

    def __init__(
        self, graph: Graph, deaf: Collection[int] = (), delays: Sequence[int] = ()
    ) -> None:
        self.graph, self.names = graph, graph.agents
        self.columns = columns = {name: column for column, name in enumerate(graph.agents)}
        self.senders = np.array([columns[link[0]] for link in graph.links], dtype=np.intp)
        self.receivers = np.array([columns[link[1]] for link in graph.links], dtype=np.intp)
        self.leader = None if graph.leader is None else columns[graph.leader]
        self.delays = np.array(delays or [0] * len(graph.links), dtype=np.intp)
        self.any_class = bool(deaf)
        hearing = np.ones(len(columns))
        hearing[list(deaf)] = 0
        self._weights = np.array([link[2] for link in graph.links]) * hearing[self.receivers]
        self.pinned = np.array([columns[name] for name, _ in graph.pinned], dtype=np.intp)
        self.pins = np.array([weight for _, weight in graph.pinned]) * hearing[self.pinned]

    @cached_property
    def laplacian(self) -> Callable[[Array], Array]:
        """From signals by entry and agent to Σ a_ij (s_i − s_j), without the reference."""
        rows, size = np.tile(self.receivers, 2), len(self.names)
        columns = np.concatenate([self.receivers, self.senders])
        return _product(
            np.concatenate([self._weights, -self._weights]), rows, columns, (size, size)
        )

    @cached_property
    def adjacency(self) -> Callable[[Array], Array]:
        """Likewise, to Σ a_ij s_j."""
        return _product(self._weights, self.receivers, self.senders, (len(self.names),) * 2)

    @cached_property
    def gather(self) -> Callable[[Array], Array]:
        """From signals by entry and link to their weighted sum at each receiver."""
        links = len(self.senders)
        return _product(self._weights, self.receivers, np.arange(links), (len(self.names), links))

    @cached_property
    def back_weights(self) -> Array:
        """For each link, the weight with which its sender hears its receiver, or 0."""
        weights = {link[:2]: link[2] for link in self.graph.links}
        return np.array([weights.get((link[1], link[0]), 0.0) for link in self.graph.links])


def _product(
    values: Array, rows: NDArray[np.intp], columns: NDArray[np.intp], shape: tuple[int, int]
) -> Callable[[Array], Array]:
    matrix: Any = sparse.csr_array(
        (values, (rows.astype(np.int32), columns.astype(np.int32))), shape
    )
    matrix.eliminate_zeros()
    if shape[0] * shape[1] <= _DENSE:
        transposed = matrix.T.toarray()
        return lambda signals: signals.dot(transposed)
    # With rows of equal length side by side, the processor foresees where each one ends.
    order = np.argsort(np.diff(matrix.indptr), kind="stable")
    matrix, places = matrix[order], np.argsort(order)

    def product(signals: Array) -> Array:
        found = np.empty((len(signals), shape[0]))
        for row, into in zip(signals, found, strict=True):
            (matrix @ row).take(places, out=into, mode="clip")
        return found

    return product
