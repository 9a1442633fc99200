"""What every source of a graph is reduced to, before `Graph` checks it."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from h2sync.common.errors import ScenarioError
from h2sync.common.limits import EDGES
from h2sync.common.wording import brief, suggest
from h2sync.design import Graph

from ..values import check_count, listed, name_of, number

# The key `graph.weight`: a column or attribute by name, a column by number, or false for none.
Weight = str | int | None


@dataclass(frozen=True)
class Links:
    """Weighted edges or a matrix, with the agents in order if the source names them."""

    edges: list[tuple[str, str, float]] | None = None
    agents: list[str] | None = None
    matrix: Any = None

    def graph(self, agents: list[str] | None = None) -> Graph:
        """The checked graph. `agents` orders the agents, or names the rows of a matrix."""
        if self.edges is None:
            if agents and self.agents:
                return Graph.from_edges(self.graph().edges, agents)
            return Graph.from_matrix(self.matrix, agents or self.agents)
        return Graph.from_edges(self.edges, agents or self.agents)


def inline_links(value: object, key: str) -> Links:
    """A list of [agent, agent] or [agent, agent, weight]."""
    entries = listed(value, key, 'a list of edges, such as [["a", "b"], ["b", "c", 2.0]]')
    check_count(len(entries), EDGES, "edges")
    edges = []
    for index, entry in enumerate(entries, 1):
        place = f"{key}[{index}]"
        if not isinstance(entry, list | tuple) or len(entry) not in (2, 3):
            raise ScenarioError(
                f"{place} is {brief(entry)}, but needs two agents, or two and a weight"
            )
        first, second = (name_of(agent, f"{place}: agent id") for agent in entry[:2])
        edges.append((first, second, number(entry[2], f"{place}: weight") if entry[2:] else 1.0))
    return Links(edges)


def attribute_links(
    agents: dict[Any, str], edges: Iterable[tuple[Any, Any, dict[str, Any]]], weight: Weight
) -> Links:
    """Edges with named attributes. `agents` maps each node to its id."""
    edges = list(edges)
    present = {str(name): None for _, _, attributes in edges for name in attributes}
    if weight is None:
        weight = next((name for name in ("weight", "Weight", "value") if name in present), False)
    elif weight is not False and weight not in present:
        hint = suggest(weight, present) if present else "leave graph.weight out"
        raise ScenarioError(f"no edge has the attribute {brief(weight)}: {hint}")
    triples = []
    for first, second, attributes in edges:
        value = attributes.get(weight, 1.0) if isinstance(weight, str) else 1.0
        if isinstance(value, str) and value.strip().replace(".", "", 1).isdecimal():
            value = float(value)
        ends = agents[first], agents[second]
        triples.append((*ends, number(value, f"the weight between {ends[0]} and {ends[1]}")))
    return Links(triples, list(agents.values()))
