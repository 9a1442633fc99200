"""Gains from discrete Riccati equations, for the step itself.

G is the Kalman predictor's. F = −κ K, where K is the regulator's gain for the weight ρ C2ᵀC2. A
discrete regulator bears only a bounded range of gains, which widens as ρ falls, so κ and ρ are
searched. As for directed graphs, the cross term C2ᵀD2 is left out.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from h2sync.common.arrays import Array, frozen
from h2sync.common.errors import DesignError

from ..analysis.closed_loop import Costs
from ..analysis.modes import Points
from ..analysis.riccati_problem import RiccatiProblem
from ..analysis.sampled import SampledLoop
from ..model.integral import hold
from ..model.plant import Plant
from ..solvers.riccati import discrete_solution


def discrete_candidates(
    plant: Plant, step: float, values: Points, sigma: float, epsilon: float
) -> Iterator[list[tuple[Array, Array]]]:
    """Pairs of F and G for these eigenvalues: a list for each ρ, from high gain to low."""
    control, estimation = (RiccatiProblem.of(plant, control=each) for each in (True, False))
    control.refuse_hidden_mode(1e-14)
    estimation.refuse_hidden_mode(1e-14)
    rate = hold(plant, step) / step
    A, B = rate @ plant.A, rate @ control.B

    cross, free = estimation.cross @ rate.T, estimation.free @ rate.T
    noise = free.T @ free + epsilon * estimation.margin_weight
    K = _regulator(A.T - estimation.B @ cross, estimation.B, noise, step)
    if K is None:
        raise _unsolved("Q", "design.epsilon", epsilon)
    G = frozen(np.linalg.solve(rate, (estimation.unscale @ (K + cross)).T))

    low, high = float(values.real.min()), float(np.abs(values).max())
    safe = float((values.real / np.abs(values) ** 2).min())
    couplings = sorted({2 / (low + high), 1 / math.sqrt(low * high), 1 / low, safe})
    weight = plant.C2.T @ plant.C2 + sigma * control.margin_weight
    for power in range(1, -14, -1):
        if (K := _regulator(A, B, 10.0**power * weight, step)) is not None:
            yield [(frozen(-kappa * control.unscale @ K), G) for kappa in couplings]
        elif power == 0:
            raise _unsolved("P", "design.sigma", sigma)


def discrete_gains(
    loop: SampledLoop, costs: Costs, values: Points, sigma: float = 1e-3, epsilon: float = 1e-3
) -> SampledLoop:
    """The loop with the cheapest such gains that are stable, or else with the lowest."""
    best, least = loop, math.inf
    for pairs in discrete_candidates(loop.plant, loop.step, values, sigma, epsilon):
        trials = [replace(loop, F=F, G=G) for F, G in pairs]
        stable = [(costs.sampled_cost(each), each) for each in trials if each.stable(values)]
        cost, trial = min(stable, key=lambda pair: pair[0], default=(math.inf, trials[0]))
        if cost > least:
            break
        best, least = trial, cost
    return best


def _regulator(A: Array, B: Array, weight: Array, step: float) -> Array | None:
    """K of u = −K x, for a model in delta form whose input has unit weight."""
    if (P := discrete_solution(A, B, weight, step)) is None:
        return None
    Phi = np.eye(len(A)) + step * A
    return np.asarray(np.linalg.solve(np.eye(B.shape[1]) + step * B.T @ P @ B, B.T @ P @ Phi))


def _unsolved(name: str, key: str, margin: float) -> DesignError:
    cure = f"raise {key}, or choose units that make the states alike in size"
    return DesignError(
        f"the discrete Riccati equation for {name} has no stabilising solution: "
        + (cure if margin else f"set {key} > 0, such as 0.001")
    )
