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
    """The squared H2 norm of ẋ = A x + E d, z = C x.

    It is tr(C X Cᵀ), where A X + X Aᵀ + E Eᵀ = 0.

    Parameters
    ----------
    A, E, C : array_like, shapes (n, n), (n, q) and (r, n)
        The closed loop.

    Returns
    -------
    float
        The cost; infinite unless A is Hurwitz.

    Raises
    ------
    DesignError
        If the matrices do not fit each other.

    Examples
    --------
    >>> from h2sync.design import h2_cost
    >>> h2_cost(A=-1, E=1, C=2)
    2.0
    """
    A, E, C = _as_loop(A, E, C)
    return float(np.sum(C @ solve_continuous(A, E @ E.T) * C)) if hurwitz(A) else math.inf


def lyapunov_test(A: ArrayLike, E: ArrayLike, C: ArrayLike, gamma: float) -> Array | None:
    """Proposition 2: a proof that ẋ = A x + E d, z = C x is stable with H2 cost below γ.

    For the dual form, pass Aᵀ, Cᵀ and Eᵀ.

    Parameters
    ----------
    A, E, C : array_like, shapes (n, n), (n, q) and (r, n)
        The closed loop.
    gamma : float
        γ, above zero.

    Returns
    -------
    ndarray of shape (n, n), or None
        X > 0 with A X + X Aᵀ + E Eᵀ < 0 and tr(C X Cᵀ) < γ, or None if there is none.

    Raises
    ------
    DesignError
        If the matrices do not fit each other.

    Examples
    --------
    >>> from h2sync.design import lyapunov_test
    >>> lyapunov_test(-1, 1, 2, gamma=4), lyapunov_test(-1, 1, 2, gamma=2)
    (array([[0.75]]), None)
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
