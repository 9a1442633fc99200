"""What every source of a graph is told, and what it is reduced to."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from h2sync.common.errors import ScenarioError
from h2sync.common.limits import EDGES
from h2sync.common.wording import brief

from ...values import check_count, listed, name_of, number

Edge = tuple[str, str, float]


@dataclass(frozen=True)
class Keys:
    """The keys of `[graph]` that settle what a source leaves open. None means left out."""

    form: str | None = None
    # A column or attribute by name, a column by number, or False for weights of 1.
    weight: str | int | None = None
    columns: tuple[str | int, ...] | None = None
    header: bool | None = None
    encoding: str | None = None
    variable: str | None = None
    sheet: object = None
    directed: bool | None = None
    agents: list[str] | None = None


@dataclass(frozen=True)
class Links:
    """Weighted edges or a matrix, with the agents in order if the source names them.

    `one_way` says of each edge whether the source calls it directed. It is None if the source
    says nothing about direction.
    """

    edges: list[Edge] | None = None
    agents: list[str] | None = None
    matrix: Any = None
    one_way: Sequence[bool] | None = None


def stated(edges: list[Edge], directed: bool | None, agents: list[str] | None = None) -> Links:
    """Edges from a source that says one thing, or nothing, about the direction of them all."""
    return Links(edges, agents, one_way=None if directed is None else [directed] * len(edges))


def inline_edges(value: object, key: str) -> list[Edge]:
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
    return edges
