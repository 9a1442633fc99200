"""The network: who hears whom, and how strongly."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from h2sync.common.errors import DesignError
from h2sync.common.wording import brief, counted, listing

from ..limits import MAX_DIRECTED_PART, QUICK_DIRECTED_PART, QUICK_SPECTRUM
from ..solvers import spectrum as _spectrum
from ..solvers.directed_spectrum import DirectedEigenvalues, Enclosure
from . import connectivity
from .connectivity import REFERENCE
from .edges import Edge, as_edge, clean, family_edges, matrix_edges


@dataclass(frozen=True, repr=False)
class Graph:
    """Who hears whom. Some agent's samples, or the reference's, reach all the others.

    Build one with a class method.

    Parameters
    ----------
    agents : tuple of str
        The ids, in the order of the Laplacian's rows. The reference is not among them.
    edges : tuple of (str, str, float)
        Each edge once, as (from, to, weight).
    directed : bool
        Whether an edge means only that `to` hears `from`.
    leader : str, optional
        The agent that hears nobody, whatever the edges say. In a directed graph, an agent to which
        no edge leads is the leader without being named.
    pinned : sequence or mapping, optional
        The agents that hear the reference: ids, or ids with weights. It becomes a tuple of
        (agent, weight).
    notes : tuple of str
        Warnings about how the source was read. A design repeats them.
    several_leaders : tuple of str
        In place of `leader`, agents that all hear nobody. `leaders` has them in either case.
    signed : bool
        Whether weights may be negative.

    Raises
    ------
    DesignError
        If some agent is never reached, two hear nobody, or there is a leader and a reference.

    Examples
    --------
    >>> from h2sync.design import Graph
    >>> chain = Graph.family("path", 3, directed=True)
    >>> chain.leader, chain.links
    ('1', (('1', '2', 1.0), ('2', '3', 1.0)))
    """

    agents: tuple[str, ...]
    edges: tuple[Edge, ...]
    directed: bool = False
    leader: str | None = None
    pinned: tuple[tuple[str, float], ...] = ()
    notes: tuple[str, ...] = field(default=(), compare=False)
    several_leaders: tuple[str, ...] = ()
    signed: bool = False

    def __post_init__(self) -> None:
        def put(**values: object) -> None:
            for name, value in values.items():
                object.__setattr__(self, name, value)

        if not isinstance(self.directed, bool | np.bool_ | None):
            raise DesignError(f"graph.directed is {brief(self.directed)}: give true or false")
        agents, edges, looped = clean(
            self.edges, self.agents or None, bool(self.directed), self.signed
        )
        if looped and self.directed is None:
            note = (
                f"graph has an edge from {listing([repr(each) for each in looped], 'agent')} to "
                "itself, which is ignored. If it is meant as a pin, use [reference] pinned"
            )
            put(notes=(*self.notes, note))
        put(agents=agents, edges=edges, directed=bool(self.directed))
        put(pinned=connectivity.as_pins(self.pinned, agents))
        if len(agents) < 2:
            raise DesignError(
                f"graph has {counted(len(agents), 'agent')}: give at least 2, joined by an edge"
            )
        if self.leader is not None:
            put(leader=connectivity.known_agent("graph.leader", self.leader, agents))
        if self.several_leaders:
            leaders = self._checked_leaders()
            put(several_leaders=leaders if leaders[1:] else ())
            put(leader=None if leaders[1:] else leaders[0])
        if self.leaders and self.pinned:
            raise DesignError(
                f"graph.leader{'s' * bool(self.several_leaders)} and [reference] are both given, "
                "but the agents can follow only one: remove one of them"
            )
        laplacian = self.node_laplacian
        if self.signed:
            unsigned = [(sender, to, abs(weight)) for sender, to, weight in self.node_links]
            laplacian = connectivity.laplacian_of(self.nodes, unsigned)
        if self.several_leaders:
            connectivity.refuse_unled(agents, laplacian, self.several_leaders)
        elif (source := self.source) is not None:
            connectivity.refuse_unreached(self.nodes, laplacian, source, bool(self.pinned))
        elif self.directed:
            put(leader=connectivity.only_root(agents, laplacian))
        else:
            connectivity.refuse_parts(agents, laplacian)

    def _checked_leaders(self) -> tuple[str, ...]:
        if self.leader is not None:
            raise DesignError("graph.leader and graph.leaders are both given: keep one of them")
        known = dict.fromkeys(self.agents)
        leaders = [
            connectivity.known_agent("graph.leaders", e, known) for e in self.several_leaders
        ]
        if len(set(leaders)) < len(leaders):
            raise DesignError("graph.leaders names an agent twice: list each once")
        if len(leaders) == len(self.agents):
            raise DesignError("graph.leaders names every agent, so none hears another: name fewer")
        return tuple(leaders)

    def __repr__(self) -> str:
        edges = counted(len(self.edges), "directed edge" if self.directed else "edge")
        led = f", led by {'a reference' if self.pinned else ', '.join(map(repr, self.leaders))}"
        return f"<Graph of {len(self.agents):,} agents and {edges}{led if self.sources else ''}>"

    @classmethod
    def from_edges(
        cls,
        edges: Iterable[Any],
        agents: Iterable[object] | None = None,
        *,
        directed: bool | None = None,
        transpose: bool = False,
        leader: object = None,
        pinned: Any = (),
        notes: Iterable[str] = (),
        leaders: Iterable[Any] = (),
        signed: bool = False,
    ) -> Self:
        """Build a graph from a list of edges.

        An edge listed twice counts once, in either direction unless the graph is directed. Edges
        of weight zero are dropped, and so are loops.

        Parameters
        ----------
        edges : iterable of (from, to) or (from, to, weight)
            Ids become strings.
        agents : iterable, optional
            All ids, in order. By default, in order of first appearance.
        directed : bool, optional
            True if an edge means that `to` hears `from`, and False if it goes both ways. Left
            out, it is False, with a warning in `notes` about a source that may mean more.
        transpose : bool
            Turn every link round.
        leader, pinned, notes, signed : optional
            As in `Graph`.
        leaders : iterable, optional
            In place of `leader`, several agents that hear nobody.

        Returns
        -------
        Graph
            The checked graph.

        Raises
        ------
        DesignError
            If an edge is malformed, or as for `Graph`.

        Examples
        --------
        >>> from h2sync.design import Graph
        >>> Graph.from_edges([("a", "b"), ("b", "c", 2)], pinned=["a"])
        <Graph of 3 agents and 2 edges, led by a reference>
        """
        if transpose and directed:
            given = [as_edge(position, edge, signed) for position, edge in enumerate(edges, 1)]
            edges = [(to, sender, weight) for sender, to, weight in given]
            agents = clean(given, agents, True, signed)[0]
        elif transpose and directed is None:
            notes = (*notes, "graph.transpose has no effect without graph.directed = true")
        unchecked: Any = (() if agents is None else tuple(agents), edges, directed, leader, pinned)
        rest: Any = {"notes": tuple(notes), "several_leaders": tuple(leaders), "signed": signed}
        return cls(*unchecked, **rest)

    @classmethod
    def family(cls, name: str, size: int | Sequence[int], **keywords: Any) -> Self:
        """Build a standard graph of agents "1" … "N", with weights 1.

        Parameters
        ----------
        name : {"cycle", "path", "star", "complete", "grid"}
            The centre of a star is "1", and a grid is numbered row by row.
        size : int or (int, int)
            The number of agents. A grid's is [rows, columns] or a square number.
        **keywords
            Those of `from_edges`. Directed links run from lower to higher ids, and the cycle
            closes from N to 1.

        Returns
        -------
        Graph
            The checked graph.

        Raises
        ------
        DesignError
            If the name or the size is wrong, or as for `Graph`.

        Examples
        --------
        >>> from h2sync.design import Graph
        >>> Graph.family("grid", [2, 3], leader=1)
        <Graph of 6 agents and 7 edges, led by '1'>
        """
        count, edges = family_edges(name, size)
        return cls.from_edges(edges, range(1, count + 1), **keywords)

    @classmethod
    def from_matrix(
        cls, matrix: Any, agents: Iterable[object] | None = None, **keywords: Any
    ) -> Self:
        """Build a graph from an adjacency or Laplacian matrix. The signs tell which it is.

        Parameters
        ----------
        matrix : array_like or sparse matrix, shape (N, N)
            Row i is whom i hears. For an undirected graph one triangle is enough. An adjacency
            matrix's diagonal is ignored, and a Laplacian's may be rounded.
        agents : iterable, optional
            The ids of the rows: "1" … "N" by default.
        **keywords
            Those of `from_edges`. A matrix that networkx wrote needs `transpose`.

        Returns
        -------
        Graph
            The checked graph.

        Raises
        ------
        DesignError
            If the matrix is neither kind, or is not symmetric and `directed` is not set.

        Examples
        --------
        >>> from h2sync.design import Graph
        >>> Graph.from_matrix([[0, 0], [-3, 3]], directed=True).links
        (('1', '2', 3.0),)
        """
        directed = keywords.get("directed")
        transpose = bool(directed and keywords.pop("transpose", False))
        count, edges, notes = matrix_edges(
            matrix, directed, transpose, bool(keywords.get("signed"))
        )
        ids = list(range(1, count + 1) if agents is None else agents)
        if len(ids) != count:
            raise DesignError(
                f"graph matrix has {counted(count, 'row')} for {counted(len(ids), 'agent')}: "
                "give one id per row"
            )
        keywords["notes"] = (*keywords.get("notes", ()), *notes)
        return cls.from_edges(((ids[i], ids[j], weight) for i, j, weight in edges), ids, **keywords)

    @classmethod
    def from_networkx(cls, graph: Any, weight: str | None = "weight", **keywords: Any) -> Self:
        """Build a graph from any networkx graph, under the rules of `from_edges`.

        Parameters
        ----------
        graph : networkx.Graph
            The arrows of a `DiGraph` count only with `directed=True`.
        weight : str or None
            The edge attribute. An edge without it, or any edge if this is None, has 1.
        **keywords
            Those of `from_edges`.

        Returns
        -------
        Graph
            The checked graph.

        Raises
        ------
        DesignError
            As for `from_edges`.

        Examples
        --------
        >>> import networkx as nx
        >>> from h2sync.design import Graph
        >>> Graph.from_networkx(nx.DiGraph([("a", "b"), ("b", "c")]), directed=True).leader
        'a'
        """
        if keywords.get("directed") and not graph.is_directed():
            graph = graph.to_directed()
        edges = graph.edges(data=False) if weight is None else graph.edges(data=weight, default=1)
        if keywords.get("directed") is None and not all(
            graph.has_edge(to, sender) for sender, to, *_ in edges
        ):
            note = (
                "graph is a directed networkx graph, but was read as undirected: set "
                "graph.directed = true for one-way links, or graph.directed = false for two-way"
            )
            keywords["notes"] = (*keywords.get("notes", ()), note)
        return cls.from_edges(edges, graph.nodes, **keywords)

    @property
    def source(self) -> str | None:
        """Whom all follow: the leader, "reference", or None. With several leaders it is None."""
        return REFERENCE if self.pinned else self.leader

    @property
    def leaders(self) -> tuple[str, ...]:
        """The agents that hear nobody: none, one or several."""
        return self.several_leaders if self.leader is None else (self.leader,)

    @property
    def sources(self) -> tuple[str, ...]:
        """The nodes that hear nobody: the leaders, or "reference"."""
        return (REFERENCE,) if self.pinned else self.leaders

    @property
    def for_design(self) -> "Graph":
        """The graph as the H2 design sees it: with one leader for several, and positive weights.

        Leaders that are at rest act on their followers as one does. Most graphs are their own.
        """
        return self._simplified if self.several_leaders or self.signed else self

    @cached_property
    def _simplified(self) -> "Graph":
        merged = dict.fromkeys(self.leaders, self.leaders[0]) if self.leaders else {}
        weights: dict[tuple[str, str], float] = {}
        for sender, receiver, weight in self.links:
            pair = merged.get(sender, sender), receiver
            if self.directed or sender in merged or sender < receiver:
                weights[pair] = weights.get(pair, 0.0) + abs(weight)
        return Graph(
            tuple(agent for agent in self.agents if merged.get(agent, agent) == agent),
            tuple((*pair, weight) for pair, weight in weights.items()),
            self.directed,
            next(iter(merged), None),
            self.pinned,
            self.notes,
        )

    @property
    def nodes(self) -> tuple[str, ...]:
        """The agents, and then "reference" if there is one."""
        return (*self.agents, REFERENCE) if self.pinned else self.agents

    @cached_property
    def links(self) -> tuple[Edge, ...]:
        """(sender, receiver, weight) for each direction in which one agent hears another."""
        links: Iterable[Edge] = self.edges
        if not self.directed:
            links = (link for a, b, weight in links for link in ((a, b, weight), (b, a, weight)))
        leaders = set(self.leaders)
        return tuple(link for link in links if link[1] not in leaders)

    @cached_property
    def node_links(self) -> tuple[Edge, ...]:
        """`links`, and then those from the reference."""
        return (*self.links, *((REFERENCE, agent, weight) for agent, weight in self.pinned))

    @cached_property
    def pairs(self) -> tuple[Edge, ...]:
        """(a, b, weight) for each pair that J counts, with the larger of its two weights."""
        if not self.directed:
            return (*self.edges, *((REFERENCE, *pin) for pin in self.pinned))
        weights: dict[tuple[str, str], float] = {}
        for a, b, weight in self.node_links:
            pair = (b, a) if (b, a) in weights else (a, b)
            weights[pair] = max(weight, weights.get(pair, 0.0))
        return tuple((*pair, weight) for pair, weight in weights.items())

    @cached_property
    def node_laplacian(self) -> "sparse.csr_array[np.float64]":
        """L, with rows in the order of `nodes`. Each sums to zero."""
        return sparse.csr_array(connectivity.laplacian_of(self.nodes, self.node_links))

    @cached_property
    def laplacian(self) -> "sparse.csr_array[np.float64]":
        """L, with rows in the order of `agents`. A pinned agent's row sums to its pin's weight."""
        return self.node_laplacian[:-1, :-1] if self.pinned else self.node_laplacian

    @cached_property
    def _followers(self) -> Any:
        """L without the row and the column of whom all follow."""
        if self.for_design is not self:
            return self.for_design._followers  # noqa: SLF001
        if self.leader is None:
            return self.laplacian
        kept = np.flatnonzero([agent != self.leader for agent in self.agents])
        return self.laplacian[kept][:, kept]

    @cached_property
    def modal(self) -> bool:
        """Whether the loop splits into modes: the followers hear each other alike both ways."""
        return not self.directed or not (self._followers != self._followers.T).nnz

    @cached_property
    def enclosure(self) -> Enclosure:
        """The eigenvalues that are quick to find, and a region that holds the others."""
        return Enclosure.of(self.for_design.node_laplacian, QUICK_DIRECTED_PART)

    @cached_property
    def eigenvalues(self) -> NDArray[Any]:
        """The non-zero eigenvalues of L, ascending; complex unless the graph is `modal`.

        The time this takes grows with N³.
        """
        if self.modal:
            return _spectrum.full_spectrum(self._followers, grounded=bool(self.sources))
        if not self.enclosure.rim.size:
            return self.enclosure.found.view(DirectedEigenvalues)
        if (whole := Enclosure.of(self.for_design.node_laplacian, MAX_DIRECTED_PART)).rim.size:
            raise DesignError(
                f"graph has a strongly connected part of more than {MAX_DIRECTED_PART:,} agents, "
                "the limit for the eigenvalues of a directed graph: do without exact figures"
            )
        return whole.found.view(DirectedEigenvalues)

    @cached_property
    def lambda2(self) -> float:
        """The least real part of `eigenvalues`; a lower bound for a large directed graph."""
        if not self.modal:
            return float(self.enclosure.points[0].real)
        if len(self.agents) <= QUICK_SPECTRUM:
            return float(self.eigenvalues[0])
        # On a complete graph the two are equal, and rounding could put them out of order.
        grounded = bool(self.sources)
        return min(_spectrum.smallest(self._followers, grounded=grounded), self.lambdaN)

    @cached_property
    def lambdaN(self) -> float:
        """The greatest real part of `eigenvalues`; an upper bound for a large directed graph."""
        if not self.modal:
            return float(self.enclosure.points[-1].real)
        if len(self.agents) <= QUICK_SPECTRUM:
            return float(self.eigenvalues[-1])
        return _spectrum.largest(self._followers)
