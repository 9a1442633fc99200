"""Graphs in JSON: the keys of `[graph]`, or networkx's node-link form."""

from collections.abc import Mapping
from typing import Any

from h2sync.common.errors import ScenarioError
from h2sync.common.wording import brief

from ... import notes
from ...checks import listed, name_of
from ..binary import foreign_parser
from ..cells import folded
from ..matrix import matrix
from .links import Keys, Links, inline_edges, mind_unlisted, network_links, stated

_CURES = {
    "leader": "set graph.leader in the scenario instead",
    "transpose": "set graph.transpose in the scenario instead",
    **dict.fromkeys(("directed", "isdirected"), "set graph.directed in the scenario instead"),
    **dict.fromkeys(("weight", "weights"), "give each edge its weight, as in [1, 2, 0.5]"),
    **dict.fromkeys(("pinned", "pins"), "list those agents in `pinned` under [reference]"),
}


def json_links(content: Any, keys: Keys) -> Links:
    """The graph in a JSON object, or in a bare list that `graph.format` explains."""
    if not isinstance(content, Mapping):
        if keys.form not in ("edges", "matrix"):
            raise ScenarioError('holds a bare list: set graph.format to "edges" or "matrix"')
        content = {keys.form: content}
    directed = content.get("directed")
    for key, value in content.items():
        if value and key != "directed" and folded(key) in _CURES:
            notes.warn(f"its key {key!r} is not read: {_CURES[folded(key)]}")
    if "nodes" in content:
        import networkx

        # Without the key, as d3 writes the form, the order of source and target must survive.
        one_way = bool(keys.directed if directed is None else directed)
        with foreign_parser("node-link JSON"):
            graph = networkx.node_link_graph(
                {**content, "multigraph": True, "directed": one_way},
                edges="links" if "links" in content else "edges",
            )
        mind_unlisted(graph, len(content["nodes"]))
        return network_links(graph, name_of, keys)
    agents = None
    if content.get("agents") is not None:
        agents = [name_of(agent) for agent in listed(content["agents"], "agents", "a list")]
    if "edges" in content:
        said = None if directed is None else bool(directed)
        return stated(inline_edges(content["edges"], "edges"), said, agents)
    if "matrix" in content:
        return Links(matrix=matrix(content["matrix"], "matrix", square=True), agents=agents)
    raise ScenarioError(f"holds {brief(list(content))}, but a graph needs edges, matrix or nodes")
