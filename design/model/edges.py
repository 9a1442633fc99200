"""Edge lists: checking one, and making one from a family or a matrix."""

import itertools
import math
import numbers
from collections.abc import Iterable
from typing import Any

import numpy as np
from scipy import sparse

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
    edges: Iterable[Any], agents: Iterable[object] | None
) -> tuple[tuple[str, ...], tuple[Edge, ...]]:
    """The agents, and each edge once. Loops and zero weights go: they add nothing to L."""
    known: dict[str, None] = {}
    for agent in map(_as_id, () if agents is None else agents):
        if agent in known:
            raise DesignError(f"graph lists the agent {agent!r} twice: give each its own id")
        known[agent] = None
        refuse_oversize(len(known), 0)
    if isinstance(edges, str) or not isinstance(edges, Iterable):
        raise DesignError("graph.edges must be a list of [from, to] or [from, to, weight]")
    weights: dict[tuple[str, str], float] = {}
    for position, edge in enumerate(edges, 1):
        first, second, weight = _as_edge(position, edge)
        for agent in (first, second):
            if agent not in known:
                if agents is not None:
                    raise DesignError(
                        f"graph.edges names {agent!r}, which is not among the agents: add it"
                    )
                known[agent] = None
                refuse_oversize(len(known), 0)
        if first == second:
            continue
        pair = (second, first) if (second, first) in weights else (first, second)
        earlier = weights.setdefault(pair, weight)
        if not math.isclose(earlier, weight, rel_tol=1e-12):
            raise DesignError(
                f"graph gives the edge {first!r}–{second!r} different weights, {earlier:.12g} and "
                f"{weight:.12g}: the graph is undirected, so give both directions one weight"
            )
        if len(weights) > EDGES:
            refuse_oversize(0, len(weights))
    return tuple(known), tuple((*pair, weight) for pair, weight in weights.items() if weight)


def _as_id(value: object) -> str:
    # An array that holds weights turns its whole-number ids into floats.
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    return str(value)


def _as_edge(position: int, edge: Any) -> Edge:
    if not isinstance(edge, tuple | list | np.ndarray) or len(edge) not in (2, 3):
        raise DesignError(
            f"graph.edges entry {position} is {edge!r:.60}: give [from, to] or [from, to, weight]"
        )
    first, second = _as_id(edge[0]), _as_id(edge[1])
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
    """The number of agents and the edges between agents 1 … N."""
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


def matrix_edges(matrix: Any) -> tuple[int, list[tuple[int, int, float]]]:
    """The number of agents and the edges between rows 0 … N − 1 of an adjacency or Laplacian."""
    try:
        matrix = matrix if sparse.issparse(matrix) else np.asarray(matrix)
    except ValueError:
        raise DesignError("graph matrix has rows of different lengths: it must be square") from None
    if matrix.dtype.kind not in "biuf":
        raise DesignError("graph matrix holds something that is not a real number: give numbers")
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise DesignError(
            f"graph matrix has the shape {matrix.shape}: an adjacency or Laplacian matrix is "
            "square, with one row per agent"
        )
    count = matrix.shape[0]
    refuse_oversize(count, 0)
    whole: Any = sparse.csr_array(matrix, dtype=np.float64)
    refuse_oversize(0, (whole.nnz - count) // 2)
    if not np.isfinite(whole.data).all():
        raise DesignError(
            "graph matrix has a NaN or infinite entry: write 0 where there is no edge"
        )
    above: Any = sparse.triu(whole, 1, format="csr")
    below: Any = sparse.triu(whole.T, 1, format="csr")
    # One triangle alone is a common way to store a symmetric matrix.
    if not above.count_nonzero():
        above = below
    elif below.count_nonzero():
        excess = (abs(above - below) > 1e-12 * abs(above)).tocoo()
        for row, column in zip(excess.row[:1], excess.col[:1], strict=True):
            raise DesignError(
                f"graph matrix gives the two directions of an edge different weights: "
                f"{above[row, column]:.12g} in row {row + 1}, column {column + 1}, but "
                f"{below[row, column]:.12g} the other way. Make the matrix symmetric"
            )
    diagonal = whole.diagonal()
    if count and diagonal.max() > 0 and above.max() <= 0:
        above = -above
        degrees = above.sum(axis=0) + above.sum(axis=1)
        for row in np.flatnonzero(np.abs(diagonal - degrees) > 1e-6 * degrees)[:1]:
            raise DesignError(
                f"graph matrix is no Laplacian, as row {row + 1} sums to "
                f"{diagonal[row] - degrees[row]:.6g} and not to 0, and as an adjacency matrix it "
                "has no positive weight: mend the diagonal, or give positive weights"
            )
    entries = above.tocoo()
    rows, columns, weights = entries.row.tolist(), entries.col.tolist(), entries.data.tolist()
    return count, sorted(zip(rows, columns, weights, strict=True))
