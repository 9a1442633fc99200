"""The table `[graph]`: who hears whom. Its record is `h2sync.design.Graph`."""

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from h2sync.common.errors import ScenarioError
from h2sync.common.wording import brief, counted, listing
from h2sync.design import Graph
from h2sync.wire.messages.topics import check_name

from .. import notes
from ..checks import choice, listed, located, name_of, table, used, whole
from ..formats.graphs.files import file_links
from ..formats.graphs.likely_mistakes import mind_links, mind_lookalikes, refuse_lookalikes
from ..formats.graphs.links import Keys, Links
from ..formats.graphs.objects import edge_links, is_edge_frame, is_network, matrix_links
from ..formats.graphs.tables import FORMS
from ..formats.text import resolve

_FAMILIES = ("cycle", "path", "star", "complete", "grid")
_DIRECTION = ("directed", "transpose", "leader", "leaders", "signed")
# Each source of a graph, and the keys that may stand beside it.
_SOURCES = {
    "family": ("size",),
    "edges": ("agents", "weight", "columns"),
    "matrix": ("agents",),
    "file": ("agents", "format", "weight", "columns", "header", "encoding", "variable", "sheet"),
}
_KEYS = (*_SOURCES, "size", *_DIRECTION, *_SOURCES["file"])


def read_graph(path: str | os.PathLike[str], **options: Any) -> Graph:
    """Read a graph from a file.

    The content tells the format: an edge list, a matrix or an adjacency list as text or .xlsx,
    GraphML, GML, TGF, Matrix Market, JSON, MATLAB spelling, .mat or .npz.

    Parameters
    ----------
    path : str or path-like
        The file.
    **options
        The keys of `[graph]` that may stand beside `file`: `directed`, `transpose`, `leader`,
        `leaders`, `signed`, `agents`, `format`, `weight`, `columns`, `header`, `encoding`,
        `variable` and `sheet`.

    Returns
    -------
    Graph
        The checked graph. Where the file could mean something else, a warning goes to the logger
        "h2sync" and into the graph's `notes`, which a design repeats.

    Raises
    ------
    ScenarioError
        If the file cannot be read, is ambiguous, or holds no usable graph.

    Examples
    --------
    >>> from pathlib import Path
    >>> from h2sync.scenario import read_graph
    >>> _ = Path("chain.csv").write_text("from,to,weight\\na,b,2\\nb,c,1\\n")
    >>> chain = read_graph("chain.csv", directed=True)
    >>> chain.leader, chain.links
    ('a', (('a', 'b', 2.0), ('b', 'c', 1.0)))
    """
    with notes.collecting() as found:
        graph = build_graph({**options, "file": path}, Path())
    for text in found:
        notes.warn(text)
    return replace(graph, notes=tuple(found)) if found else graph


def build_graph(section: Any, folder: Path | None, pinned: Any = ()) -> Graph:
    """The graph that a table, a path, a matrix, a networkx graph or a `Graph` describes.

    `pinned` are the agents that hear the reference. Who is reached depends on them.
    """
    if isinstance(section, Graph):
        with located("graph"):
            return _with_sound_ids(_pin(section, pinned))
    if isinstance(section, str | os.PathLike):
        section = {"file": section}
    elif is_network(section) or is_edge_frame(section):
        section = {"edges": section}
    elif hasattr(section, "shape"):
        section = {"matrix": section}
    elif isinstance(section, Mapping):
        # `dataclasses.asdict` of a `Graph` has these fields too.
        unused = [key for key in ("pinned", "notes") if type(section.get(key)) is tuple]
        unused = [key for key in unused if key == "notes" or not section[key]]
        section = {key: value for key, value in section.items() if key not in unused}
        if several := section.pop("several_leaders", None):
            section["leaders"] = several
    entries = table(section, "graph", _KEYS)
    source = _source(entries)
    keys, value = _keys(entries), entries[source]
    keywords = _keywords(entries, keys) | {"pinned": pinned}
    if source == "family":
        if "size" not in entries:
            raise ScenarioError("graph.size is missing: give the number of agents")
        with located("graph"):
            family = choice(value, "graph.family", _FAMILIES)
            return Graph.family(family, entries["size"], **keywords)
    if source == "file":
        path = resolve(value, "graph.file", folder)
        with located(path), notes.about(path):
            return linked_graph(file_links(path, keys), keys, keywords, from_file=True)
    with located("graph"), notes.about("graph"):
        links = edge_links(value, keys) if source == "edges" else matrix_links(value, keys)
        return linked_graph(links, keys, keywords, from_file=False)


def graph_table(graph: Graph) -> dict[str, Any]:
    """The table that gives this graph. The pinned agents are written under `[reference]`."""
    return {
        "agents": list(graph.agents),
        "edges": [list(edge) for edge in graph.edges],
        **used(directed=graph.directed, leader=graph.leader),
        **used(leaders=list(graph.several_leaders), signed=graph.signed),
    }


def describe_graph(graph: Graph) -> str:
    """The graph in a line."""
    links = counted(len(graph.edges), "one-way link" if graph.directed else "two-way link")
    led = f", led by {listing(list(graph.leaders), 'agent')}" if graph.leaders else ""
    return f"{counted(len(graph.agents), 'agent')} and {links}{led}"


def linked_graph(
    links: Links, keys: Keys, keywords: Mapping[str, Any], *, from_file: bool
) -> Graph:
    """The checked graph of any source, and the warnings that it deserves."""
    agents = keys.agents or links.agents
    if links.edges is None:
        links = replace(links, matrix=_without_nan_diagonal(links.matrix))
        graph = Graph.from_matrix(links.matrix, links.agents or keys.agents, **keywords)
        if keys.weight is False or (keys.agents and links.agents):
            # The edges have been turned round already.
            edges = [edge[:2] if keys.weight is False else edge for edge in graph.edges]
            keywords = {**keywords, "transpose": False}
            graph = Graph.from_edges(edges, keys.agents or graph.agents, **keywords)
    else:
        given = [
            (a, b, 1.0) if keys.weight is False and w else (a, b, w) for a, b, w in links.edges
        ]
        if keys.directed and links.one_way:
            marked = zip(given, links.one_way, strict=True)
            given += [(b, a, weight) for (a, b, weight), one_way in marked if not one_way]
        graph = Graph.from_edges(given, agents, **keywords)
    _with_sound_ids(graph)
    if links.edges is not None and not agents:
        if from_file:
            refuse_lookalikes(graph.agents)
        mind_lookalikes(graph.agents, graph.edges)
    mind_links(links, keys)
    return graph


def _source(entries: Mapping[str, Any]) -> str:
    sources = [key for key in _SOURCES if key in entries]
    if len(sources) != 1:
        found = " and ".join(sources) or "none"
        raise ScenarioError(f"graph needs one of family, edges, matrix and file, but has {found}")
    for key in entries:
        if key not in (*sources, *_SOURCES[sources[0]], *_DIRECTION):
            raise ScenarioError(
                f"graph.{key} does not apply beside graph.{sources[0]}: leave it out"
            )
    return sources[0]


def _keys(entries: Mapping[str, Any]) -> Keys:
    form, weight, agents, columns = map(entries.get, ("format", "weight", "agents", "columns"))
    if form is not None:
        choice(form, "graph.format", FORMS)
    if weight is True:
        weight = None
    if not (weight is None or weight is False or isinstance(weight, str)):
        weight = whole(weight, "graph.weight", 1, 1000)
    for key in ("encoding", "variable"):
        if not isinstance(entries.get(key, ""), str):
            raise ScenarioError(f"graph.{key} is {brief(entries[key])}, but must be text")
    if agents is not None:
        ids = listed(agents, "graph.agents", "a list of ids")
        agents = [name_of(agent, "graph.agents: id") for agent in ids]
    if columns is not None:
        wanted = "the two columns that hold the ends, by name or number, as in [2, 3]"
        if len(columns := listed(columns, "graph.columns", wanted)) != 2:
            raise ScenarioError(f"graph.columns is {brief(columns)}, but must be {wanted}")
        columns = tuple(
            end if isinstance(end, str) else whole(end, "graph.columns", 1, 1000) for end in columns
        )
    return Keys(
        form=form,
        weight=weight,
        columns=columns,
        header=_switch(entries, "header"),
        encoding=entries.get("encoding"),
        variable=entries.get("variable"),
        sheet=entries.get("sheet"),
        directed=_switch(entries, "directed"),
        agents=agents,
    )


def _keywords(entries: Mapping[str, Any], keys: Keys) -> dict[str, Any]:
    """The keywords of `Graph`. `directed` is always given, so that `Graph` itself does not warn."""
    transpose, leader = bool(_switch(entries, "transpose")), entries.get("leader")
    if transpose and not keys.directed:
        notes.warn("graph.transpose has no effect without graph.directed = true")
    leader = None if leader is None else name_of(leader, "graph.leader")
    leaders = listed(entries.get("leaders", ()), "graph.leaders", 'a list, as in ["1", "6"]')
    return {
        "directed": bool(keys.directed),
        "transpose": transpose,
        "leader": leader,
        "leaders": [name_of(each, "graph.leaders: id") for each in leaders],
        "signed": bool(_switch(entries, "signed")),
    }


def _switch(entries: Mapping[str, Any], key: str) -> bool | None:
    value = entries.get(key)
    if value is not None and not isinstance(value, bool | np.bool_):
        raise ScenarioError(f"graph.{key} is {brief(value)}, but must be true or false, unquoted")
    return None if value is None else bool(value)


def _pin(graph: Graph, pinned: Any) -> Graph:
    if not pinned:
        return graph
    # A directed graph's root became its leader only for want of a reference.
    root = graph.directed and all(edge[1] != graph.leader for edge in graph.edges)
    return replace(graph, pinned=pinned, leader=None if root else graph.leader)


def _with_sound_ids(graph: Graph) -> Graph:
    for agent in graph.agents:
        check_name(agent)
    return graph


def _without_nan_diagonal(matrix: Any) -> Any:
    """The matrix with 0 for each NaN on its diagonal, which pandas and MATLAB leave there."""
    if sparse.issparse(matrix) or matrix.ndim != 2 or matrix.dtype.kind != "f":
        return matrix
    return np.where((np.eye(*matrix.shape) > 0) & np.isnan(matrix), 0.0, matrix)
