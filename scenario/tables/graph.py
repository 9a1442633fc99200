"""The table `[graph]`."""

import os
import unicodedata
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from h2sync.common.errors import ScenarioError
from h2sync.common.wording import brief
from h2sync.design import Graph
from h2sync.wire.messages.topics import check_name

from ..formats.graph_files import file_links
from ..formats.links import Links, inline_links
from ..formats.matrix import matrix
from ..formats.text import resolve
from ..location import located
from ..values import choice, listed, name_of, table, whole

_FAMILIES = ("cycle", "path", "star", "complete", "grid")
# Each source of a graph, and the keys that may stand beside it.
_SOURCES = {
    "family": ("size",),
    "edges": ("agents",),
    "matrix": ("agents",),
    "file": ("agents", "format", "weight", "encoding", "variable"),
}
_KEYS = (*_SOURCES, "size", *_SOURCES["file"])


def read_graph(path: str | os.PathLike[str], **options: Any) -> Graph:
    """The graph in a file. `options` are the keys of `[graph]` that may stand beside `file`."""
    return build_graph({**options, "file": path}, Path())


def build_graph(section: Any, folder: Path | None) -> Graph:
    """The graph that a table, a path, a matrix, a networkx graph or a `Graph` describes."""
    if isinstance(section, Graph):
        graph = section
    elif hasattr(section, "is_multigraph"):
        with located("graph"):
            graph = Graph.from_networkx(section)
    else:
        if isinstance(section, str | os.PathLike):
            section = {"file": section}
        elif hasattr(section, "shape"):
            section = {"matrix": section}
        graph = _from_table(table(section, "graph", _KEYS), folder)
    with located("graph"):
        for agent in graph.agents:
            check_name(agent)
    return graph


def _from_table(entries: Mapping[str, Any], folder: Path | None) -> Graph:
    sources = [key for key in _SOURCES if key in entries]
    if len(sources) != 1:
        found = " and ".join(sources) or "none"
        raise ScenarioError(f"graph needs one of family, edges, matrix and file, but has {found}")
    source, value = sources[0], entries[sources[0]]
    for key in entries:
        if key != source and key not in _SOURCES[source]:
            raise ScenarioError(f"graph.{key} does not apply beside graph.{source}: leave it out")
    if source == "family":
        if "size" not in entries:
            raise ScenarioError("graph.size is missing: give the number of agents")
        with located("graph"):
            return Graph.family(choice(value, "graph.family", _FAMILIES), entries["size"])
    agents = None
    if "agents" in entries:
        ids = listed(entries["agents"], "graph.agents", "a list of ids")
        agents = [name_of(agent, "graph.agents: id") for agent in ids]
    if source == "file":
        return _from_file(resolve(value, "graph.file", folder), entries, agents)
    if source == "edges":
        links = inline_links(value, "graph.edges")
    else:
        links = Links(matrix=value if hasattr(value, "nnz") else matrix(value, "graph.matrix"))
    with located("graph"):
        return links.graph(agents)


def _from_file(path: Path, entries: Mapping[str, Any], agents: list[str] | None) -> Graph:
    form, weight = entries.get("format"), entries.get("weight")
    if form is not None:
        choice(form, "graph.format", ("edges", "matrix"))
    if weight is True:
        weight = None
    if not (weight is None or weight is False or isinstance(weight, str)):
        weight = whole(weight, "graph.weight", 1, 1000)
    for key in ("encoding", "variable"):
        if not isinstance(entries.get(key, ""), str):
            raise ScenarioError(f"graph.{key} is {brief(entries[key])}, but must be text")
    with located(path):
        links = file_links(path, form, weight, entries.get("encoding"), entries.get("variable"))
        graph = links.graph(agents)
        for agent in graph.agents:
            check_name(agent)
        if not (agents or links.agents):
            _refuse_lookalikes(graph.agents)
        if weight is False:
            graph = Graph.from_edges([edge[:2] for edge in graph.edges], graph.agents)
        return graph


def _refuse_lookalikes(agents: tuple[str, ...]) -> None:
    """In an edge list, a slip in a name would silently add an agent."""
    seen: dict[str, str] = {}
    for agent in agents:
        plain = unicodedata.normalize("NFKC", agent).casefold().rstrip(".")
        if (first := seen.setdefault(plain, agent)) != agent:
            raise ScenarioError(
                f"{first!r} and {agent!r} look like one agent: spell them alike, "
                "or list all agents in graph.agents if they are two"
            )
