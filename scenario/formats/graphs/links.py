"""What every source of a graph is told, and what it is reduced to."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import numpy as np

from h2sync.common.errors import ScenarioError
from h2sync.common.limits import AGENTS, EDGES
from h2sync.common.values import is_real
from h2sync.common.wording import brief, counted, listing, suggest

from ... import notes
from ...checks import check_count, listed, name_of, number
from ..cells import folded, is_number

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


class Fit(IntEnum):
    """How much speaks for a reading. One that leads by a single grade leaves a doubt."""

    NONE = 0
    """The table does not have this form."""
    FAINT = 1
    """It could be read so, but hardly anybody would mean it."""
    SHAPE = 2
    """Only its shape speaks for it."""
    ODD = 3
    """It reads well, with something unusual."""
    CLEAN = 4
    """It reads well."""
    TELLING = 5
    """It has a pattern that another form would seldom have by chance."""
    SURE = 6
    """It has the hallmark of this form."""
    DECLARED = 8
    """The file says so itself."""


@dataclass(frozen=True)
class Reading:
    """A fit, and the work to do if this reading is chosen. Only `read` may warn or raise."""

    fit: Fit
    read: Callable[[], Links]


Attributed = tuple[str, str, Mapping[Any, Any]]
_LABELS = ("id", "key", "index", "label", "name")


def network_links(
    network: Any, name: Callable[[Any], str], keys: Keys, *, from_file: bool = True
) -> Links:
    """The links of a networkx graph. `name` gives each node's id."""
    check_count(len(network), AGENTS, "agents")
    check_count(network.number_of_edges(), 2 * EDGES, "edges")
    ids = {node: name(node) for node in network}
    defaults = network.graph.get("edge_default") if from_file else None
    defaults = defaults if isinstance(defaults, dict) else {}
    edges = [(ids[a], ids[b], defaults | data) for a, b, data in network.edges(data=True)]
    found = weighted(edges, keys, fallback="value" if from_file else None)
    return stated(found, network.is_directed(), list(ids.values()))


def mind_unlisted(network: Any, listed: int) -> None:
    """Warn of edges to unknown nodes, which networkx adds after the `listed` ones."""
    if 0 < listed < len(network):
        notes.warn(
            f"an edge names {brief(list(network)[-1])}, which is not among its nodes, and was "
            "read as a further agent: mend the edge, or add the node"
        )


def weighted(edges: list[Attributed], keys: Keys, fallback: str | None = None) -> list[Edge]:
    """Each edge with its weight. `fallback` is the attribute to use if none is called weight."""
    names = _weight_names(edges, keys.weight, fallback)
    found, bare = [], []
    for first, second, attributes in edges:
        value = next((attributes[name] for name in names if name in attributes), 1.0)
        if names and not any(name in attributes for name in names):
            bare.append(f"the edge {first}–{second}")
        if _is_numeral(value) or isinstance(value, bool | np.bool_):
            value = float(value)
        found.append((first, second, number(value, f"the weight between {first} and {second}")))
    warn_unweighted(bare)
    return found


def warn_unweighted(places: list[str]) -> None:
    """Say where a weight is missing from a source that has weights."""
    if places:
        more = f" and {counted(len(places) - 1, 'other')} have" if places[1:] else " has"
        notes.warn(
            f"{places[0]}{more} no weight, which was read as 1: fill it in (0 is no link), or set "
            "graph.weight = false to give all links the weight 1"
        )


def _weight_names(edges: list[Attributed], weight: object, fallback: str | None) -> list[Any]:
    if weight is False:
        return []
    present = list({name: None for _, _, attributes in edges for name in attributes})
    if weight is not None:
        if weight not in present:
            hint = suggest(weight, list(map(str, present))) if present else "leave graph.weight out"
            raise ScenarioError(f"no edge has the attribute {brief(weight)}: {hint}")
        return [weight]
    for spellings in (("weight", "weights"), (fallback,)):
        names = [name for name in present if folded(str(name)) in spellings]
        names = [name for name in names if name in spellings[:1] or _holds_numbers(edges, name)]
        if names:
            return sorted(names, key=lambda name: (name != spellings[0], name != "Weight"))
    others = [name for name in present[:100] if folded(str(name)) not in _LABELS]
    if numeric := [brief(name) for name in others if _holds_numbers(edges, name)]:
        notes.warn(
            f"the edges have numbers under {listing(numeric)}, but none called weight, so all "
            "weights are 1: set graph.weight to the attribute's name, or to false"
        )
    return []


def _holds_numbers(edges: Iterable[Attributed], name: object) -> bool:
    values = (attributes.get(name) for _, _, attributes in edges)
    return any(is_real(value) or _is_numeral(value) for value in values)


def _is_numeral(value: object) -> bool:
    return isinstance(value, str) and is_number(value.strip()) and not set(value) & set(",\u2212")
