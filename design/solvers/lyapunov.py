"""Lyapunov equations, the H2 cost of one loop, and Proposition 2."""

import math
import warnings

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg

from h2sync.common.arrays import Array, frozen
from h2sync.common.errors import DesignError

from ..model.checks import as_matrix, as_number, size_of
from .stability import balancing, hurwitz

# Up to this size one batched Kronecker solve beats a Python loop over Schur decompositions.
_KRONECKER = 6


def solve_continuous(A: Array, W: Array) -> Array:
    """X with A X + X Aᵀ + W = 0, for a Hurwitz A or a stack of them."""
    size = A.shape[-1]
    stack = A.reshape(-1, size, size)
    scale = balancing(np.abs(stack).max(axis=0))
    stack = stack * scale / scale[:, None]
    sides = np.broadcast_to(-W / np.outer(scale, scale), stack.shape)
    if size <= _KRONECKER:
        half = np.einsum("kia,jb->kijab", stack, np.eye(size))
        operator = (half + half.transpose(0, 2, 1, 4, 3)).reshape(-1, size**2, size**2)
        X = np.linalg.solve(operator, sides.reshape(-1, size**2, 1))
    else:
        with warnings.catch_warnings():
            # scipy doubts stiff loops whose stability the caller has already established.
            warnings.simplefilter("ignore", RuntimeWarning)
            X = np.array(list(map(linalg.solve_continuous_lyapunov, stack, sides)))
    solution = X.reshape(A.shape) * np.outer(scale, scale)
    return np.asarray((solution + solution.mT) / 2, dtype=np.float64)


def solve_discrete(change: Array, W: Array) -> Array | None:
    """X = Φ X Φᵀ + W for a stack of Φ = I + change, or None if a sum diverges.

    Each pass doubles the number of terms of Σ Φᵏ W Φᵀᵏ. That takes only matrix products, which
    numpy does for all modes at once.
    """
    identity, X = np.eye(change.shape[-1]), W
    with np.errstate(over="ignore", invalid="ignore"):
        for _ in range(80):
            power = identity + change
            X = X + power @ X @ power.mT
            remainder = np.abs(power).max()
            if remainder < 1e-7:
                return X
            if not remainder < 1e60:
                break
            change = change + power @ change
    return None


def h2_cost(A: ArrayLike, E: ArrayLike, C: ArrayLike) -> float:
    """The squared H2 norm of ẋ = A x + E d, z = C x; infinite unless A is Hurwitz.

    It is tr(C X Cᵀ), where A X + X Aᵀ + E Eᵀ = 0. A is n×n, E has n rows and C has n columns.
    """
    A, E, C = _as_loop(A, E, C)
    return float(np.sum(C @ solve_continuous(A, E @ E.T) * C)) if hurwitz(A) else math.inf


def lyapunov_test(A: ArrayLike, E: ArrayLike, C: ArrayLike, gamma: float) -> Array | None:
    """Proposition 2: a proof that ẋ = A x + E d, z = C x is stable with H2 cost below γ.

    Returns X > 0 with A X + X Aᵀ + E Eᵀ < 0 and tr(C X Cᵀ) < γ, or None if there is none.
    For the dual form, pass Aᵀ, Cᵀ and Eᵀ.
    """
    A, E, C = _as_loop(A, E, C)
    slack = as_number("gamma", gamma) - h2_cost(A, E, C)
    if slack <= 0:
        return None
    margin = solve_continuous(A, np.eye(len(A)))
    price = float(np.sum(C @ margin * C))
    return frozen(solve_continuous(A, E @ E.T) + margin * (slack / (2 * price) if price else 1))


def _as_loop(A: ArrayLike, E: ArrayLike, C: ArrayLike) -> tuple[Array, Array, Array]:
    A, E, C = as_matrix("A", A), as_matrix("E", E, column=True), as_matrix("C", C)
    if not A.shape[0] == A.shape[1] == E.shape[0] == C.shape[1]:
        raise DesignError(
            f"A is {size_of(A)}, E is {size_of(E)} and C is {size_of(C)}: "
            "A must be square, with as many rows as E and as many columns as C"
        )
    return A, E, C
