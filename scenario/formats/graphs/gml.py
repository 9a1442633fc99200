"""GML."""

import re

from h2sync.common.errors import MessageError
from h2sync.common.limits import AGENTS
from h2sync.wire.messages.topics import check_name

from ...checks import check_count, name_of
from ..binary import foreign_parser
from .links import Keys, Links, network_links

OPENING = re.compile(r"^[ \t]*graph\s*\[", re.MULTILINE)


def gml_links(text: str, keys: Keys) -> Links:
    """The graph in GML text. Agents are the labels if all can be ids, or else the node ids."""
    import networkx

    check_count(sum(1 for _ in re.finditer(r"\bnode\s*\[", text)), AGENTS, "agents")
    # Many files repeat an edge without declaring a multigraph, which networkx would refuse.
    text = OPENING.sub("graph [ multigraph 1 ", text, count=1)
    # networkx reads 1e-3 as the number 1 and a key e, unless it has a decimal point.
    text = re.sub(r"(?<=\s)([-+]?\d+)(?=[eE][-+]?\d+[\s\]])", r"\1.0", text)
    with foreign_parser("GML"):
        graph = networkx.parse_gml(text, label=None)
    labels = {node: str(label) for node, label in graph.nodes(data="label", default="")}
    usable = len(set(labels.values())) == len(labels) and all(map(is_id, labels.values()))
    return network_links(graph, labels.__getitem__ if usable else name_of, keys)


def is_id(label: str) -> bool:
    """Whether a node's label can be an agent's id."""
    try:
        check_name(label)
    except MessageError:
        return False
    return True
