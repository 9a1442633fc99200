"""The distributed design: Theorem 7, with Remarks 8 and 9."""

import math
from dataclasses import dataclass

from h2sync.common.arrays import Array, frozen
from h2sync.common.errors import DesignError

from ..analysis.riccati_problem import RiccatiProblem
from ..analysis.single_system import observer, trace_bound
from ..model.checks import as_number
from ..model.plant import Plant


@dataclass(frozen=True, eq=False)
class RiccatiDesign:
    """Gains for every graph that splits into modes, with eigenvalues from λ2 to λN.

    Attributes
    ----------
    F, G : ndarray, shapes (m, n) and (n, p)
        The gains.
    P, Q : ndarray, shape (n, n)
        The solutions of the two Riccati equations.
    c : float
        The coupling gain.
    case : {"i", "ii"}
        "i" if c ≥ c*.
    bound_per_mode : float
        J is below this times the number of modes: N − 1, or N with a reference.

    Examples
    --------
    >>> from h2sync.design import Plant, riccati_design
    >>> riccati_design(Plant.from_matrices(A=0, B=1, C1=1), 1, 4, c=0.05).case
    'ii'
    """

    F: Array
    G: Array
    P: Array
    Q: Array
    c: float
    case: str
    bound_per_mode: float


def riccati_design(
    plant: Plant,
    lambda2: float,
    lambdaN: float,
    *,
    c: float | None = None,
    sigma: float = 1e-3,
    epsilon: float = 1e-3,
) -> RiccatiDesign:
    """Theorem 7: F = −c R⁻¹BᵀP and G = (Q C1ᵀ + E D1ᵀ) V⁻¹, with R = D2ᵀD2 and V = D1 D1ᵀ.

    P and Q solve these equations, in which λ is λN if c ≥ c*, and else λ2::

        AᵀP + P A − (2cλ − c²λ³) P B R⁻¹BᵀP + λN C2ᵀC2 + σI = 0
        A Q + Q Aᵀ − G V Gᵀ + E Eᵀ + εI = 0

    If D2ᵀC2 ≠ 0, R and the part of C2ᵀC2 along D2 are enlarged by 1 + 1/η and 1 + η, with the η
    that gives the least bound. The theorem says nothing of a graph that is not `Graph.modal`.

    Parameters
    ----------
    plant : Plant
        One agent's model.
    lambda2, lambdaN : float
        The least and greatest non-zero eigenvalues, or bounds on them (Remark 9).
    c : float, optional
        Between 0 and 2/λN². By default c* = 2/(λ2² + λ2 λN + λN²).
    sigma, epsilon : float
        The margins σI and εI.

    Returns
    -------
    RiccatiDesign
        The gains, the Riccati solutions and the bound.

    Raises
    ------
    DesignError
        If c is too large, or the plant is not stabilisable or detectable.

    Examples
    --------
    >>> from h2sync.design import Plant, riccati_design
    >>> round(riccati_design(Plant.from_matrices(A=0, B=1, C1=1), 1, 4).c, 6)
    0.095238
    """
    lambda2, lambdaN = as_number("design.lambda2", lambda2), as_number("design.lambdaN", lambdaN)
    sigma = as_number("design.sigma", sigma, zero=True)
    if lambda2 > lambdaN:
        raise DesignError(f"design.lambda2 = {lambda2:g} is above design.lambdaN: swap them")
    best = 2 / (lambda2**2 + lambda2 * lambdaN + lambdaN**2)
    coupling = best if c is None else as_number("design.c", c)
    if c is not None and coupling * lambdaN**2 >= 2 * (1 - 1e-12):
        raise DesignError(
            f"design.c is {coupling:g}, but it must be below 2/λN² = {2 / lambdaN**2:.6g}: "
            f"lower it, or leave it out to get c* = {best:.6g}"
        )
    case = "i" if coupling >= best else "ii"
    # At c* both cases give the same number, and λ2 gives it without cancellation.
    value = lambdaN if coupling > best else lambda2
    rate = coupling * value * (2 - coupling * value**2)

    problem = RiccatiProblem.of(plant, control=True)
    problem.refuse_hidden_mode(1e-14)
    Q, G = observer(plant, epsilon)

    def candidate(share: float) -> RiccatiDesign:
        # |a + b|² ≤ |a|²/(1 − share) + |b|²/share, where share = η/(1 + η).
        weight = problem.free.T @ problem.free
        if share < 1:
            weight = weight + problem.cross.T @ problem.cross / (1 - share)
        P = problem.solve(plant.A, problem.B * math.sqrt(rate * share), lambdaN * weight, sigma)
        F = frozen(-coupling * share * problem.unscale @ problem.B.T @ P)
        return RiccatiDesign(F, G, P, Q, coupling, case, trace_bound(plant, G, P, Q, lambdaN))

    if not problem.cross.any():
        return candidate(1.0)

    from scipy.optimize import minimize_scalar

    found = [candidate(0.5)]

    def bound(log_eta: float) -> float:
        try:
            found.append(candidate(1 / (1 + math.exp(-log_eta))))
        except DesignError:
            return 2 * found[0].bound_per_mode * (1 + abs(log_eta))
        return found[-1].bound_per_mode

    minimize_scalar(bound, bounds=(-12, 24), method="bounded", options={"xatol": 1e-2})
    return min(found, key=lambda design: design.bound_per_mode)
