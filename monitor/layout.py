"""Where to draw each agent.

networkx has such layouts, but loading and running them takes seconds, and a dashboard may share
its event loop with the coordinator. So scipy is loaded here, and not while a page waits for its
first frame.
"""

import math
from functools import lru_cache

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import shortest_path

from h2sync.common.arrays import Array

_LONGEST_ROW = 8
_LARGEST_CIRCLE = 12
_LARGEST_RELAXED = 300
_PIVOTS = 30
_ROUNDS = 60


@lru_cache(maxsize=1)
def layout(count: int, edges: tuple[tuple[int, int], ...]) -> list[list[float]]:
    """A point for each of `count` agents, within ±1 and widest from left to right. y is down."""
    ends = np.array(edges, dtype=np.int32).reshape(-1, 2)
    graph = csr_array((np.ones(len(ends)), (ends[:, 0], ends[:, 1])), shape=(count, count))
    pivots = np.arange(0, count, 1 if count <= _LARGEST_RELAXED else count // _PIVOTS)
    hops = np.asarray(shortest_path(graph, directed=False, unweighted=True, indices=pivots)).T
    hops[np.isinf(hops)] = hops[np.isfinite(hops)].max() + 1

    if count <= _LARGEST_RELAXED and 0 < hops.max() == count - 1 == len(ends):
        tips = np.flatnonzero(hops.max(axis=1) == count - 1)
        return _chain(hops[max(tips, key=lambda tip: tip in ends[:, 0])])
    if count <= _LARGEST_CIRCLE:
        angles = 2 * np.pi * np.arange(count) / count
        points = -np.column_stack([np.cos(angles), np.sin(angles)])
    else:
        points = _scaled(hops)
    if count <= _LARGEST_RELAXED:
        points = _relaxed(points, hops)
    points -= points.mean(axis=0)
    variances, axes = np.linalg.eigh(points.T @ points)
    if variances[1] > 1.2 * variances[0]:
        points = points @ axes[:, ::-1]
    found: list[list[float]] = (points / (np.abs(points).max() or 1)).round(4).tolist()
    return found


def _chain(along: Array) -> list[list[float]]:
    """From the top left, to and fro in rows, since a long row would leave no room for arrows."""
    count = len(along)
    width = count if count <= _LONGEST_ROW else math.ceil(math.sqrt(1.6 * count))
    row, column = np.divmod(along, width)
    column = np.where(row % 2, width - 1 - column, column)
    points = np.column_stack([2 * column - (width - 1), 2 * row - row.max()]) / (width - 1)
    found: list[list[float]] = points.round(4).tolist()
    return found


def _scaled(hops: Array) -> Array:
    """Classical scaling of the distances to some agents, which untangles a graph of any size."""
    squares = hops**2 - (hops**2).mean(axis=0)
    squares -= squares.mean(axis=1, keepdims=True)
    left, weights, _ = np.linalg.svd(squares, full_matrices=False)
    points = left[:, :2] * np.sqrt(weights[:2])
    # Agents with the same neighbours would otherwise stay on top of each other.
    jitter = np.random.default_rng(0).normal(0, 0.003, points.shape)
    return np.asarray(points / np.abs(points).max() + jitter)


def _relaxed(points: Array, hops: Array) -> Array:
    """Stress majorisation: bring each distance near its number of hops, the short ones first."""
    inverse = np.divide(1, hops, out=np.zeros_like(hops), where=hops > 0)
    solve = np.linalg.pinv(np.diag((inverse**2).sum(axis=1)) - inverse**2, 1e-10, hermitian=True)
    for _ in range(_ROUNDS):
        x, y = points.T
        pull = inverse / np.sqrt((x[:, None] - x) ** 2 + (y[:, None] - y) ** 2 + 1e-18)
        points = solve @ (pull.sum(axis=1)[:, None] * points - pull @ points)
    return points
