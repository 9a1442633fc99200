"""The distributed design: Theorem 7, with Remarks 8 and 9."""

import math
from dataclasses import dataclass

from h2sync.common.arrays import Array, frozen
from h2sync.common.errors import DesignError

from ..analysis.sides import Side
from ..analysis.single import observer, trace_bound
from ..model.checks import as_number
from ..model.plant import Plant


@dataclass(frozen=True, eq=False)
class RiccatiDesign:
    """Gains for every graph with eigenvalues from λ2 to λN: J < (N − 1)·`bound_per_mode`.

    `case` is "i" if c ≥ c*, and "ii" otherwise.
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

        AᵀP + P A − (2cλ − c²λ³) P B R⁻¹BᵀP + λN C2ᵀC2 + σI = 0
        A Q + Q Aᵀ − G V Gᵀ + E Eᵀ + εI = 0

    Here 0 < c < 2/λN², by default c* = 2/(λ2² + λ2 λN + λN²), and λ is λN if c ≥ c*, else λ2.
    `lambda2` and `lambdaN` may be bounds (Remark 9). If D2ᵀC2 ≠ 0, R and the part of C2ᵀC2 along
    D2 are enlarged by 1 + 1/η and 1 + η, with the η that gives the least bound.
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

    side = Side.of(plant, control=True)
    side.refuse_hidden_mode(1e-14)
    Q, G = observer(plant, epsilon)

    def candidate(share: float) -> RiccatiDesign:
        # |a + b|² ≤ |a|²/(1 − share) + |b|²/share, where share = η/(1 + η).
        weight = side.free.T @ side.free
        if share < 1:
            weight = weight + side.cross.T @ side.cross / (1 - share)
        P = side.solve(plant.A, side.B * math.sqrt(rate * share), lambdaN * weight, sigma)
        F = frozen(-coupling * share * side.unscale @ side.B.T @ P)
        return RiccatiDesign(F, G, P, Q, coupling, case, trace_bound(plant, G, P, Q, lambdaN))

    if not side.cross.any():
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
