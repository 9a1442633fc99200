"""One system on its own: Proposition 2, Lemma 3 and Theorem 4."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from h2sync.common.arrays import Array, frozen
from h2sync.common.errors import DesignError

from ..model.checks import as_matrix, as_number, size_of
from ..model.options import as_feedback
from ..model.plant import Plant
from ..solvers.lyapunov import solve_continuous
from ..solvers.stability import hurwitz
from .riccati_problem import RiccatiProblem


@dataclass(frozen=True, eq=False)
class SingleDesign:
    """The controller ẇ = A w + B u + G (y − C1 w), u = F w, of one system.

    Attributes
    ----------
    F, G : ndarray, shapes (m, n) and (n, p)
        The gains.
    P, Q : ndarray, shape (n, n)
        The solutions of the two Riccati equations.
    bound : float
        The H2 cost is below this.

    Examples
    --------
    >>> from h2sync.design import Plant, single_design
    >>> single_design(Plant.from_matrices(A=0, B=1, C1=1)).F.round(4)
    array([[-1.0005]])
    """

    F: Array
    G: Array
    P: Array
    Q: Array
    bound: float


def observer(plant: Plant, epsilon: float) -> tuple[Array, Array]:
    """Q, and G = (Q C1ᵀ + E D1ᵀ) V⁻¹ with V = D1 D1ᵀ."""
    Q, gain = RiccatiProblem.of(plant, control=False).optimum(
        as_number("design.epsilon", epsilon, zero=True)
    )
    return Q, frozen(gain.T)


def trace_bound(plant: Plant, G: Array, P: Array, Q: Array, weight: float = 1.0) -> float:
    """tr(Gᵀ P G V) + weight·tr(C2 Q C2ᵀ)."""
    noise = G @ plant.D1
    return float(np.sum(P @ noise * noise) + weight * np.sum(plant.C2 @ Q * plant.C2))


def single_design(plant: Plant, *, sigma: float = 1e-3, epsilon: float = 1e-3) -> SingleDesign:
    """Theorem 4: the suboptimal H2 controller of one system.

    With R = D2ᵀD2 and V = D1 D1ᵀ, F = −R⁻¹(BᵀP + D2ᵀC2) and G = (Q C1ᵀ + E D1ᵀ) V⁻¹, where

        AᵀP + P A − Fᵀ R F + C2ᵀC2 + σI = 0
        A Q + Q Aᵀ − G V Gᵀ + E Eᵀ + εI = 0

    The bound is tr(GᵀP G V) + tr(C2 Q C2ᵀ).

    Parameters
    ----------
    plant : Plant
        One agent's model.
    sigma, epsilon : float
        The margins σI and εI.

    Returns
    -------
    SingleDesign
        The gains, the Riccati solutions and the bound.

    Raises
    ------
    DesignError
        If the plant is not stabilisable or detectable, or is too badly scaled.

    Examples
    --------
    >>> from h2sync.design import Plant, single_design
    >>> round(single_design(Plant.from_matrices(A=0, B=1, C1=1)).bound, 3)
    2.002
    """
    P, gain = RiccatiProblem.of(plant, control=True).optimum(
        as_number("design.sigma", sigma, zero=True)
    )
    Q, G = observer(plant, epsilon)
    return SingleDesign(frozen(-gain), G, P, Q, trace_bound(plant, G, P, Q))


def single_bound(plant: Plant, F: ArrayLike, *, epsilon: float = 1e-3) -> float:
    """Lemma 3: a bound on one system's cost with u = F w and the G of `single_design`.

    It is tr(GᵀP G V) + tr(C2 Q C2ᵀ), where P solves
    (A + B F)ᵀP + P (A + B F) + (C2 + D2 F)ᵀ(C2 + D2 F) = 0.

    Parameters
    ----------
    plant : Plant
        One agent's model.
    F : array_like, shape (m, n)
        The feedback gain.
    epsilon : float
        The margin εI in the Riccati equation for Q.

    Returns
    -------
    float
        The bound; infinite unless A + B F is Hurwitz.

    Raises
    ------
    DesignError
        If F does not fit the plant, or the plant is not detectable.

    Examples
    --------
    >>> from h2sync.design import Plant, single_bound
    >>> round(single_bound(Plant.from_matrices(A=0, B=1, C1=1), F=-2, epsilon=0), 6)
    2.25
    """
    F = as_feedback(plant, F)
    closed, output = plant.A + plant.B @ F, plant.C2 + plant.D2 @ F
    if not hurwitz(closed):
        return math.inf
    Q, G = observer(plant, epsilon)
    return trace_bound(plant, G, solve_continuous(closed.T, np.asarray(output.T @ output)), Q)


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
