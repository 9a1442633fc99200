"""A matrix's block triangular form, its exponential, and its unobservable subspace."""

import math
from graphlib import TopologicalSorter
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, sparse
from scipy.sparse import csgraph

from h2sync.common.arrays import Array
from h2sync.common.errors import DesignError

Indices = NDArray[np.intp]


def strong_parts(matrix: Any) -> list[Indices]:
    """The rows of each strongly connected part, ordered to make the matrix block upper triangular.

    Eigenvalues must be taken part by part. A chain of like parts is one Jordan block, whose
    eigenvalues no solver finds accurately from the whole matrix.
    """
    parts, arrows = _condensed(matrix)
    sorter: TopologicalSorter[int] = TopologicalSorter(dict.fromkeys(range(len(parts)), ()))
    for row, column in arrows.tolist():
        sorter.add(column, row)
    return [parts[label] for label in sorter.static_order()]


def root_parts(matrix: Any) -> list[Indices]:
    """The parts whose rows have no entry outside the part, by their first row."""
    parts, arrows = _condensed(matrix)
    roots = np.setdiff1d(np.arange(len(parts)), arrows[:, 0])
    return sorted((parts[label] for label in roots), key=lambda part: part[0])


def _condensed(matrix: Any) -> tuple[list[Indices], Indices]:
    """The parts, and each pair of them (row, column) that an entry joins."""
    pattern: Any = sparse.coo_array(matrix != 0)
    count, labels = csgraph.connected_components(pattern, connection="strong")
    rows, columns = labels[pattern.row].astype(np.intp), labels[pattern.col]
    arrows = np.unique((rows * count + columns)[rows != columns])
    parts = np.split(np.argsort(labels, kind="stable"), np.cumsum(np.bincount(labels))[:-1])
    return parts, np.column_stack(np.divmod(arrows, count))


def exponentials(A: Array, step: float) -> tuple[Array, Array]:
    """Φ = e^{Ah} and S = ∫₀ʰ e^{As} ds, for any square A."""
    states = len(A)
    block = np.zeros((2 * states, 2 * states))
    block[:states] = np.hstack([A * step, np.eye(states)])
    with np.errstate(all="ignore"):
        top = np.asarray(linalg.expm(block), dtype=np.float64)[:states]
        return top[:, :states], top[:, states:] * step


def one_step(A: Array, step: float, dt: float | None) -> tuple[Array, Array]:
    """Φ and S of x⁺ = Φ x + S B u. With `dt`, A is the (A_d − I)/dt of a discrete model."""
    if dt is None:
        return exponentials(A, step)
    if not math.isclose(step, dt, rel_tol=1e-9):
        raise DesignError(
            f"run.step is {step:g} s, but the plant is a discrete model that holds at its own "
            f"sample time alone: set run.step = {dt:.12g}, or give the continuous model"
        )
    return np.eye(len(A)) + dt * A, dt * np.eye(len(A))


def unseen_subspace(A: Array, C: Array, tolerance: float) -> Array:
    """An orthonormal basis of the motions of ẋ = A x that never show in C x."""
    unseen = np.asarray(linalg.null_space(C, rcond=tolerance)) if C.any() else np.eye(len(A))
    largest_leak = tolerance * np.linalg.norm(A)
    while unseen.size:
        image = A @ unseen
        _, leaks, directions = np.linalg.svd(image - unseen @ (unseen.T @ image))
        if leaks[0] <= largest_leak:
            break
        unseen = unseen @ directions[leaks <= largest_leak].T
    return unseen
