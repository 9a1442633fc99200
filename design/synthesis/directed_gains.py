"""Gains for a directed graph, to which Theorem 7 does not apply.

F = −κ R⁻¹BᵀP, where AᵀP + P A − P B R⁻¹BᵀP + ρ C2ᵀC2 + σI = 0. Then P is a Lyapunov matrix of
A + λBF for every complex λ with 2κ Re λ ≥ 1. The cross term C2ᵀD2 is left out: with integral
action it makes the loop very slow.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from h2sync.common.arrays import Array, frozen
from h2sync.common.errors import DesignError

from ..analysis.closed_loop import CoupledCosts
from ..analysis.modes import Points
from ..analysis.riccati_problem import RiccatiProblem
from ..analysis.single_system import observer
from ..model.plant import Plant

# How far the search may go from the safe gains, in powers of ten of κ and of ρ.
_REACH = ((-1.5, 2.0), (-6.0, 6.0))
# J is flat towards high gain, which needs short steps. Within this share of the least J,
# the lowest gains are taken.
_CLOSE_ENOUGH = 5e-4


@dataclass(frozen=True)
class Tuning:
    """The κ and ρ of these gains."""

    kappa: float
    rho: float

    @classmethod
    def safe(cls, values: Points) -> "Tuning":
        """Twice the least κ that synchronises, and a ρ that spares the mode with the most gain."""
        low = float(values.real.min())
        return cls(1 / low, low / float(np.abs(values).max()))

    def gains(self, plant: Plant, sigma: float, epsilon: float) -> tuple[Array, Array]:
        return self.feedback(plant, sigma), observer(plant, epsilon)[1]

    def feedback(self, plant: Plant, sigma: float) -> Array:
        problem = RiccatiProblem.of(plant, control=True)
        P = problem.solve(plant.A, problem.B, self.rho * plant.C2.T @ plant.C2, sigma)
        return frozen(-self.kappa * problem.unscale @ problem.B.T @ P)


def search(
    plant: Plant,
    start: Tuning,
    coupled: CoupledCosts,
    sigma: float,
    epsilon: float,
    report: Callable[[float], None],
) -> Tuning:
    """The κ and ρ with about the least J, by Nelder and Mead from the best of a few points."""
    from scipy.optimize import minimize

    _, G = start.gains(plant, sigma, epsilon)
    budget = int(np.clip(4e10 / (2 * len(plant.A) * len(coupled.L)) ** 3, 30, 120))
    tried: list[tuple[float, float, Tuning]] = []

    def log_cost(powers: Array) -> float:
        report(min(len(tried) / budget, 1))
        tuning = Tuning(start.kappa * 10 ** powers[0], start.rho * 10 ** powers[1])
        try:
            F = tuning.feedback(plant, sigma)
        except DesignError:
            return 1e3
        cost = coupled.cost(plant, F, G)
        tried.append((cost, abs(float(np.trace(F @ plant.B))), tuning))
        return min(math.log(cost + 1e-300), 1e3)

    seeds = np.array([(0, 0), (0, 1.5), (0, -1.5), (0.6, -1), (0.6, -2.5), (1.2, -2.5)], float)
    first = min(seeds, key=log_cost)
    simplex = first + np.array([(0, 0), (0.3, 0), (0, -0.6)])
    limits = {"maxfev": budget - len(seeds), "xatol": 0.02, "fatol": 1e-4}
    options = {"initial_simplex": simplex, **limits}
    minimize(log_cost, first, method="Nelder-Mead", bounds=_REACH, options=options)  # type: ignore[call-overload]
    least = min(cost for cost, _, _ in tried)
    if not math.isfinite(least):
        return start
    near = (each for each in tried if each[0] <= (1 + _CLOSE_ENOUGH) * least)
    return min(near, key=lambda each: each[1])[2]
