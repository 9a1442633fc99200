"""Edge lists: checking one, and making one from a family."""

import itertools
import math
import numbers
from collections.abc import Iterable
from typing import Any

import numpy as np

from h2sync.common.errors import DesignError
from h2sync.common.limits import AGENTS, EDGES, MAGNITUDE

Edge = tuple[str, str, float]

_FAMILIES = ("cycle", "path", "star", "complete", "grid")


def refuse_oversize(agents: int, edges: int) -> None:
    for count, limit, noun in ((agents, AGENTS, "agents"), (edges, EDGES, "edges")):
        if count > limit:
            raise DesignError(
                f"graph has more than the limit of {limit:,} {noun}: use a part of it"
            )


def clean(
    edges: Iterable[Any], agents: Iterable[object] | None, directed: bool
) -> tuple[tuple[str, ...], tuple[Edge, ...], list[str]]:
    """The agents, each edge once, and who had a loop. Loops and zero weights add nothing to L."""
    known: dict[str, None] = {}
    for agent in map(as_id, () if agents is None else agents):
        if agent in known:
            raise DesignError(f"graph lists the agent {agent!r} twice: give each its own id")
        known[agent] = None
        refuse_oversize(len(known), 0)
    if isinstance(edges, str) or not isinstance(edges, Iterable):
        raise DesignError("graph.edges must be a list of [from, to] or [from, to, weight]")
    weights: dict[tuple[str, str], float] = {}
    looped: dict[str, None] = {}
    for position, edge in enumerate(edges, 1):
        first, second, weight = as_edge(position, edge)
        for agent in (first, second):
            if agent not in known:
                if agents is not None:
                    raise DesignError(
                        f"graph.edges names {agent!r}, which is not among the agents: add it"
                    )
                known[agent] = None
                refuse_oversize(len(known), 0)
        if first == second:
            if weight:
                looped[first] = None
            continue
        pair = (second, first) if not directed and (second, first) in weights else (first, second)
        earlier = weights.setdefault(pair, weight)
        if not math.isclose(earlier, weight, rel_tol=1e-12):
            cure = (
                "list it once"
                if directed
                else "give both directions one weight, or set graph.directed = true"
            )
            raise DesignError(
                f"graph gives the edge {first!r}–{second!r} different weights, {earlier:.12g} and "
                f"{weight:.12g}: {cure}"
            )
        if len(weights) > EDGES:
            refuse_oversize(0, len(weights))
    kept = tuple((*pair, weight) for pair, weight in weights.items() if weight)
    return tuple(known), kept, list(looped)


def as_id(value: object) -> str:
    # An array that holds weights turns its whole-number ids into floats.
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    return str(value)


def as_edge(position: int, edge: Any) -> Edge:
    if not isinstance(edge, tuple | list | np.ndarray) or len(edge) not in (2, 3):
        raise DesignError(
            f"graph.edges entry {position} is {edge!r:.60}: give [from, to] or [from, to, weight]"
        )
    first, second = as_id(edge[0]), as_id(edge[1])
    weight = edge[2] if len(edge) == 3 else 1.0
    weight = weight.item() if isinstance(weight, np.generic) else weight
    if not isinstance(weight, float | numbers.Real):
        problem = f"the weight {weight!r:.40}: a weight must be a number"
    elif weight < 0:
        problem = f"the negative weight {weight}: make it positive, or leave the edge out"
    elif weight == 0 or 1 / MAGNITUDE <= float(min(weight, 1e300)) <= MAGNITUDE:
        return first, second, float(weight)
    else:
        problem = (
            f"the weight {weight!s:.40}: a weight must be a finite number "
            f"from {1 / MAGNITUDE:g} to {MAGNITUDE:g}"
        )
    raise DesignError(f"graph gives the edge {first!r}–{second!r} {problem}")


def family_edges(name: str, size: Any) -> tuple[int, list[tuple[int, int]]]:
    """The number of agents and the edges between agents 1 … N, each from sender to receiver."""
    if name not in _FAMILIES:
        raise DesignError(f"graph.family is {name!r:.40}: use one of {', '.join(_FAMILIES)}")
    paired = name == "grid" and isinstance(size, list | tuple) and len(size) == 2
    sides = list(size) if paired else [size]
    if not all(
        isinstance(x, int | np.integer) and not isinstance(x, bool) and x > 0 for x in sides
    ):
        wanted = "[rows, columns] or a square number" if name == "grid" else "a whole number ≥ 2"
        raise DesignError(f"graph.size is {size!r:.40}: for a {name} graph give {wanted}")
    count = math.prod(map(int, sides))
    refuse_oversize(count, count * (count - 1) // 2 if name == "complete" else 0)
    if count < 2:
        raise DesignError("graph.size gives one agent: synchronisation takes at least 2")
    ids = range(1, count + 1)
    if name == "star":
        return count, [(1, agent) for agent in ids[1:]]
    if name == "complete":
        return count, list(itertools.combinations(ids, 2))
    if name == "grid":
        columns = int(sides[1]) if paired else math.isqrt(count)
        if not paired and columns**2 != count:
            raise DesignError(f"graph.size {count} is not a square: give a grid [rows, columns]")
        across = [(agent, agent + 1) for agent in ids if agent % columns]
        return count, sorted(across + [(agent, agent + columns) for agent in ids[:-columns]])
    return count, [*itertools.pairwise(ids), *([(count, 1)] if name == "cycle" else [])]
