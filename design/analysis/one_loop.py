"""Any one closed loop: its H2 cost, and Proposition 2."""

import math

import numpy as np
from numpy.typing import ArrayLike

from h2sync.common.arrays import Array, frozen
from h2sync.common.errors import DesignError

from ..model.checks import as_matrix, as_number, size_of
from ..solvers.lyapunov import solve_continuous
from ..solvers.stability import hurwitz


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
