"""Edges with named attributes, as networkx has them, of which one may be the weight."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from h2sync.common.errors import ScenarioError
from h2sync.common.limits import AGENTS, EDGES
from h2sync.common.values import is_real
from h2sync.common.wording import brief, counted, listing, suggest

from ... import notes
from ...values import check_count, number
from ..cells import folded, is_number
from .links import Edge, Keys, Links, stated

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
