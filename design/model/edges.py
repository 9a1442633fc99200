"""Edge lists: checking one, and making one from a family or a matrix."""

import itertools
import math
import numbers
from collections.abc import Iterable
from typing import Any, cast

import numpy as np
from scipy import sparse

from h2sync.common.arrays import Array
from h2sync.common.errors import DesignError
from h2sync.common.limits import AGENTS, EDGES, MAGNITUDE

Edge = tuple[str, str, float]
Entries = list[tuple[int, int, float]]

_FAMILIES = ("cycle", "path", "star", "complete", "grid")


def refuse_oversize(agents: int, edges: int) -> None:
    for count, limit, noun in ((agents, AGENTS, "agents"), (edges, EDGES, "edges")):
        if count > limit:
            raise DesignError(
                f"graph has more than the limit of {limit:,} {noun}: use a part of it"
            )


def clean(
    edges: Iterable[Any], agents: Iterable[object] | None, directed: bool, signed: bool = False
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
        first, second, weight = as_edge(position, edge, signed)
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


def as_edge(position: int, edge: Any, signed: bool = False) -> Edge:
    if not isinstance(edge, tuple | list | np.ndarray) or len(edge) not in (2, 3):
        raise DesignError(
            f"graph.edges entry {position} is {edge!r:.60}: give [from, to] or [from, to, weight]"
        )
    first, second = as_id(edge[0]), as_id(edge[1])
    weight = edge[2] if len(edge) == 3 else 1.0
    weight = weight.item() if isinstance(weight, np.generic) else weight
    if not isinstance(weight, float | numbers.Real):
        problem = f"the weight {weight!r:.40}: a weight must be a number"
    elif weight < 0 and not signed:
        problem = (
            f"the negative weight {weight}: make it positive, leave the edge out, or set "
            "graph.signed = true"
        )
    elif weight == 0 or 1 / MAGNITUDE <= abs(cast(float, weight)) <= MAGNITUDE:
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


def matrix_edges(
    matrix: Any, directed: bool | None, transpose: bool, signed: bool = False
) -> tuple[int, Entries, list[str]]:
    """The number of agents, the edges between rows 0 … N − 1, and warnings."""
    whole = _square(matrix)
    diagonal = whole.diagonal()
    links = sparse.csr_array(whole - sparse.diags_array(diagonal))
    links.eliminate_zeros()
    count, notes = len(diagonal), []
    laplacian = bool(count and not signed and diagonal.max() > 0 and links.max() <= 0)
    if laplacian:
        links = -links
    elif directed is None and diagonal.any() and not np.allclose(whole.sum(axis=1), 1, atol=0.02):
        notes.append(
            "graph matrix has entries on its diagonal, which are ignored, as no agent hears "
            "itself. If they are meant as pins, list those agents in [reference] pinned"
        )
    if directed:
        # networkx's Laplacian has the sums along its rows, and still needs turning round.
        if laplacian and not (transpose and _balanced(diagonal, links.T).all()):
            _refuse_row_sums(diagonal, links, links)
        entries = (links if transpose else links.T).tocoo()
    else:
        above, lone = _one_triangle(links, diagonal if laplacian else None)
        if laplacian:
            _refuse_row_sums(diagonal, above + above.T, None)
        elif lone and directed is None:
            notes.append(
                "graph matrix is triangular, and was read as undirected: set graph.directed = true "
                "if row i is whom i hears, or graph.directed = false if each link goes both ways"
            )
        entries = above.tocoo()
    rows, columns, weights = entries.row.tolist(), entries.col.tolist(), entries.data.tolist()
    return count, sorted(zip(rows, columns, weights, strict=True)), notes


def _square(matrix: Any) -> Any:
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
    refuse_oversize(matrix.shape[0], 0)
    whole: Any = sparse.csr_array(matrix, dtype=np.float64)
    refuse_oversize(0, (whole.nnz - matrix.shape[0]) // 2)
    if not np.isfinite(whole.data).all():
        raise DesignError(
            "graph matrix has a NaN or infinite entry: write 0 where there is no edge"
        )
    return whole


def _one_triangle(links: Any, diagonal: Array | None) -> tuple[Any, bool]:
    """The upper triangle of an undirected graph, and whether only one triangle was given."""
    above: Any = sparse.triu(links, 1, format="csr")
    below: Any = sparse.triu(links.T, 1, format="csr")
    excess = (abs(above - below) > 1e-12 * abs(above)).tocoo()
    if not excess.nnz:
        return above, False
    if diagonal is not None:
        for turned, cure in ((links, ""), (links.T, " and graph.transpose = true")):
            if _balanced(diagonal, turned).all():
                raise DesignError(
                    "graph matrix is the Laplacian of a directed graph, as it is not symmetric and "
                    f"its {'columns' if cure else 'rows'} sum to 0: set graph.directed = true{cure}"
                )
    # One triangle alone is a common way to store a symmetric matrix.
    if not (above.nnz and below.nnz):
        return above + below, True
    row, column, sign = excess.row[0], excess.col[0], 1 if diagonal is None else -1
    raise DesignError(
        f"graph matrix gives the two directions of an edge different weights: "
        f"{sign * above[row, column] + 0:.12g} in row {row + 1}, column {column + 1}, but "
        f"{sign * below[row, column] + 0:.12g} the other way. It is the matrix of a directed "
        "graph: set graph.directed = true, or make it symmetric"
    )


def _refuse_row_sums(diagonal: Array, links: Any, one_way: Any) -> None:
    for row in np.flatnonzero(~_balanced(diagonal, links))[:1]:
        excess = diagonal[row] - links.sum(axis=1)[row]
        if one_way is not None and _balanced(diagonal, one_way.T).all():
            cure = "its columns do sum to 0, so set graph.transpose = true"
        else:
            cure = "mend the diagonal, or give positive weights"
            cure += ". A pin belongs in [reference] pinned" * bool(excess > 0)
        raise DesignError(
            f"graph matrix is no Laplacian, as row {row + 1} sums to {excess:.6g} and not to 0, "
            f"and as an adjacency matrix it has no positive weight: {cure}"
        )


def _balanced(diagonal: Array, links: Any) -> Any:
    """For each row, whether its diagonal is the sum of its weights, as far as its digits tell."""
    errors = sparse.csr_array(abs(links))
    degrees, given = links.sum(axis=1), _rounding(np.concatenate([np.abs(diagonal), errors.data]))
    # Beside weights as short as 1 or 0.5, a diagonal of 2.01 holds a pin and not a rounding error.
    share = 0.03 if _rounding(errors.data).any() else 1e-4
    errors.data = given[len(diagonal) :]
    rounding = np.minimum(1.001 * (given[: len(diagonal)] + errors.sum(axis=1)), share * degrees)
    return np.abs(diagonal - degrees) <= np.maximum(rounding, 1e-6 * degrees)


def _rounding(values: Array) -> Array:
    """Half a unit in the last place of numbers printed to fixed decimals or significant digits.

    Numbers as short as 2 or 0.5 are taken as exact.
    """

    def last_place(units: Array) -> int:
        shifted = (values / units * 10**place for place in range(8))
        exact = (np.allclose(each, np.round(each), rtol=1e-12, atol=0) for each in shifted)
        return next((place for place, whole in enumerate(exact) if whole), 16)

    leading = 10 ** np.floor(np.log10(np.where(values > 0, values, 1)))
    decimals, digits = last_place(np.ones_like(values)), last_place(leading)
    by_decimals = 0.5 * 10.0**-decimals * (decimals >= 2)
    by_digits = 0.5 * leading * 10.0**-digits * (digits >= 2 and decimals > 0)
    return np.asarray(np.maximum(by_decimals, by_digits) * (values > 0))
