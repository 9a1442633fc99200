"""GraphML."""

import re

from h2sync.common.errors import ScenarioError
from h2sync.common.limits import AGENTS

from ...checks import check_count
from ..binary import foreign_parser
from .links import Keys, Links, mind_unlisted, network_links


def graphml_links(text: str, keys: Keys) -> Links:
    """The graph in XML text. Agents are the node ids."""
    import networkx

    if "<graphml" not in text:
        raise ScenarioError("is XML or HTML, but not GraphML")
    if "<!ENTITY" in text:
        raise ScenarioError("defines XML entities, which are not read: remove the DOCTYPE")
    nodes = sum(1 for _ in re.finditer(r"[<:]node\s", text))
    check_count(nodes, AGENTS, "agents")
    with foreign_parser("GraphML"):
        graph = networkx.parse_graphml(re.sub(r"^<\?xml[^>]*>", "", text), force_multigraph=True)
    mind_unlisted(graph, nodes)
    return network_links(graph, str, keys)
