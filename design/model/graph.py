"""The network: who hears whom, and how strongly."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from h2sync.common.arrays import Array
from h2sync.common.errors import DesignError
from h2sync.common.wording import counted

from ..limits import QUICK_SPECTRUM
from ..solvers import spectrum as _spectrum
from .edges import Edge, clean, family_edges, matrix_edges


@dataclass(frozen=True, repr=False)
class Graph:
    """A connected, undirected graph with positive weights. Build one with a class method.

    Attributes:
        agents: The ids, in the order of the Laplacian's rows.
        edges: Each edge once, as (from, to, weight).
    """

    agents: tuple[str, ...]
    edges: tuple[Edge, ...]

    def __post_init__(self) -> None:
        agents, edges = clean(self.edges, self.agents or None)
        object.__setattr__(self, "agents", agents)
        object.__setattr__(self, "edges", edges)
        if len(agents) < 2:
            raise DesignError(
                f"graph has {counted(len(agents), 'agent')}: give at least 2, joined by an edge"
            )
        parts, labels = csgraph.connected_components(self.laplacian, directed=False)
        if parts > 1:
            members = np.flatnonzero(labels == np.bincount(labels).argmin())
            shown = ", ".join(repr(agents[index]) for index in members[:8])
            raise DesignError(
                f"graph is disconnected: it has {parts} parts, and the smallest has "
                f"{counted(len(members), 'agent')} ({shown}{', …' if len(members) > 8 else ''}). "
                "Add edges that join the parts, or keep only one part"
            )

    def __repr__(self) -> str:
        return f"<Graph of {len(self.agents):,} agents and {counted(len(self.edges), 'edge')}>"

    @classmethod
    def from_edges(cls, edges: Iterable[Any], agents: Iterable[object] | None = None) -> Self:
        """Build a graph from (from, to) or (from, to, weight) entries. Ids become strings.

        An edge listed twice, in either direction, counts once. Loops and edges of weight zero
        are dropped. Agents are in order of first appearance, unless `agents` lists them.
        """
        unchecked: tuple[Any, Any] = (() if agents is None else tuple(agents), edges)
        return cls(*unchecked)

    @classmethod
    def family(cls, name: str, size: int | Sequence[int]) -> Self:
        """A "cycle", "path", "star", "complete" or "grid" of agents "1" … "N", with weights 1.

        A grid's size is [rows, columns] or a square number, and it is numbered row by row.
        The centre of a star is "1".
        """
        count, edges = family_edges(name, size)
        return cls.from_edges(edges, range(1, count + 1))

    @classmethod
    def from_matrix(cls, matrix: Any, agents: Iterable[object] | None = None) -> Self:
        """Build a graph from an adjacency or Laplacian matrix, dense or sparse.

        The signs tell which it is. One triangle is enough, and an adjacency matrix's diagonal
        is ignored. Agents are "1" … "N" unless `agents` names the rows.
        """
        count, edges = matrix_edges(matrix)
        ids = list(range(1, count + 1) if agents is None else agents)
        if len(ids) != count:
            raise DesignError(
                f"graph matrix has {counted(count, 'row')} for {counted(len(ids), 'agent')}: "
                "give one id per row"
            )
        return cls.from_edges(((ids[i], ids[j], weight) for i, j, weight in edges), ids)

    @classmethod
    def from_networkx(cls, graph: Any, weight: str | None = "weight") -> Self:
        """Build a graph from any networkx graph, under the rules of `from_edges`.

        `weight` names the edge attribute. An edge without it, or any edge if it is None, has 1.
        """
        edges = graph.edges(data=False) if weight is None else graph.edges(data=weight, default=1)
        return cls.from_edges(edges, graph.nodes)

    @cached_property
    def laplacian(self) -> "sparse.csr_array[np.float64]":
        """L, with rows in the order of `agents`."""
        index = {agent: position for position, agent in enumerate(self.agents)}
        rows = np.array([index[edge[0]] for edge in self.edges], dtype=np.int32)
        columns = np.array([index[edge[1]] for edge in self.edges], dtype=np.int32)
        weights = np.array([edge[2] for edge in self.edges], dtype=np.float64)
        half: Any = sparse.csr_array((weights, (rows, columns)), shape=(len(index), len(index)))
        adjacency = half + half.T
        return sparse.csr_array(sparse.diags_array(adjacency.sum(axis=1)) - adjacency)

    @cached_property
    def eigenvalues(self) -> Array:
        """λ2 … λN, ascending. The time this takes grows with N³."""
        return _spectrum.full_spectrum(self.laplacian)

    @cached_property
    def lambda2(self) -> float:
        """The smallest non-zero eigenvalue of L."""
        if len(self.agents) <= QUICK_SPECTRUM:
            return float(self.eigenvalues[0])
        # On a complete graph the two are equal, and rounding could put them out of order.
        return min(_spectrum.smallest(self.laplacian), self.lambdaN)

    @cached_property
    def lambdaN(self) -> float:
        """The largest eigenvalue of L."""
        if len(self.agents) <= QUICK_SPECTRUM:
            return float(self.eigenvalues[-1])
        return _spectrum.largest(self.laplacian)
