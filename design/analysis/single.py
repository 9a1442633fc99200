"""One system on its own: Lemma 3 and Theorem 4."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from h2sync.common.arrays import Array, frozen

from ..model.checks import as_number
from ..model.options import as_feedback
from ..model.plant import Plant
from ..solvers.lyapunov import solve_continuous
from ..solvers.stability import hurwitz
from .sides import Side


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
    Q, gain = Side.of(plant, control=False).optimum(as_number("design.epsilon", epsilon, zero=True))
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
    P, gain = Side.of(plant, control=True).optimum(as_number("design.sigma", sigma, zero=True))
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
