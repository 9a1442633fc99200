"""The sampled cost at given gains, with its exact gradient in F and G."""

import math
from dataclasses import dataclass

import numpy as np

from h2sync.common.arrays import Array

from ..analysis.closed_loop import Costs, CoupledCosts
from ..analysis.modes import Spectrum
from ..analysis.sampled import SampledLoop
from ..solvers.lyapunov import Lyapunov, solve_discrete
from ..solvers.stability import batches


@dataclass(frozen=True, eq=False)
class Evaluation:
    """The sampled cost at some gains, its gradient in (F, G), and a guess at its curvature.

    The curvature in each gain K is taken as left·K·right, the term that is exact for a central
    LQG design. `inverses` holds left⁻¹ and right⁻¹ for F and then for G. It makes the search
    indifferent to the units of the states.
    """

    loop: SampledLoop
    cost: float
    gradient: Array
    inverses: tuple[Array, ...]

    def precondition(self, direction: Array) -> Array:
        F, G = split(self.loop, direction)
        left_F, right_F, left_G, right_G = self.inverses
        return join(left_F @ F @ right_F, left_G @ G @ right_G)


def evaluate(loop: SampledLoop, costs: Costs) -> Evaluation | None:
    """None where the sampled loop is unstable."""
    if isinstance(costs, CoupledCosts):
        return _coupled_point(loop, costs)
    return _modal_point(loop, costs.spectrum)


def _modal_point(loop: SampledLoop, spectrum: Spectrum) -> Evaluation | None:
    """The sum over the modes.

    For J = tr(C X Cᵀ) with the Gramians X and Y, ∂J/∂Φ = 2 Y Φ X, ∂J/∂E = 2 Y E and
    ∂J/∂C = 2 C X. The chain rule through `SampledLoop.matrices` does the rest.
    """
    plant, S, (inputs, states) = loop.plant, loop.S, loop.F.shape
    estimate, error = slice(states), slice(states, 2 * states)
    SB = S @ plant.B
    cost, by_F, by_G = 0.0, np.zeros_like(loop.F), np.zeros_like(loop.G)
    left_F, right_F = np.zeros((inputs, inputs)), np.zeros((states, states))
    left_G, right_G = np.zeros((states, states)), plant.D1 @ plant.D1.T
    for part in batches(len(spectrum.values), max(loop.size, len(plant.C2))):
        change, E, C = loop.matrices(spectrum.values[part])
        gain = spectrum.values[part, None, None]
        weight = 2 * spectrum.counts[part, None, None] / loop.step
        X = solve_discrete(change, E @ E.T)
        if X is None or (Y := solve_discrete(change.mT, C.mT @ C)) is None:
            return None
        Y = weight * Y
        by_Phi, by_C = Y @ (X + change @ X), weight * (C @ X)
        cost += float(np.sum(by_C * C)) / 2
        if loop.delay:
            by_F += by_Phi[:, 2 * states : 2 * states + inputs, estimate].sum(axis=0)
        else:
            through_state = gain * (SB.T @ by_Phi[:, estimate, estimate])
            through_state += gain * (loop.mismatch[1].T @ by_Phi[:, error, estimate])
            by_F += (through_state + gain**1.5 * (plant.D2.T @ by_C[:, :, estimate])).sum(axis=0)
        # G moves the same amount into the estimate and out of the error.
        moved_Phi = (by_Phi[:, estimate, error] - by_Phi[:, error, error]).sum(axis=0)
        moved_Y = (Y[:, estimate] - Y[:, error]).sum(axis=0)
        by_G += S.T @ (moved_Phi @ plant.C1.T + moved_Y @ E @ plant.D1.T)

        left_F = plant.D2.T @ plant.D2
        right_F += (weight * gain**3 * X[:, estimate, estimate]).sum(axis=0)
        left_G += S.T @ (moved_Y[:, estimate] - moved_Y[:, error]) @ S
    if not math.isfinite(cost):
        return None
    return _evaluation(loop, cost, by_F, by_G, (left_F, right_F, left_G, right_G))


def _coupled_point(loop: SampledLoop, coupled: CoupledCosts) -> Evaluation | None:
    """The same for a whole loop, whose matrices are I ⊗ constant + L ⊗ per_gain."""
    plant, S, (inputs, states), pencil = loop.plant, loop.S, loop.F.shape, loop.pencil()
    estimate, error, L = slice(states), slice(states, 2 * states), coupled.L
    change, W, C = coupled.matrices(pencil)
    if not (equation := Lyapunov(change, sampled=True)).stable:
        return None

    def summed(weights: Array, whole: Array) -> Array:
        blocks = whole.reshape(len(L), -1, len(L), loop.size)
        return np.asarray(np.einsum("ij,iajb->ab", weights, blocks))

    weight = 2 * coupled.weight / loop.step
    weighted = np.kron(weight, np.eye(len(plant.C2))) @ C
    with np.errstate(all="ignore"):
        X, Y = equation.solve(W), equation.solve_dual(C.T @ weighted)
        by_Phi, by_C = Y @ (X + change @ X), weighted @ X
        if not math.isfinite(cost := float(np.sum(by_C * C)) / 2):
            return None
    by_constant, Y = summed(np.eye(len(L)), by_Phi), summed(coupled.noise, Y)
    if loop.delay:
        by_F = by_constant[2 * states : 2 * states + inputs, estimate]
    else:
        by_F = (S @ plant.B).T @ summed(L, by_Phi)[estimate, estimate]
        by_F += loop.mismatch[1].T @ summed(L, by_Phi)[error, estimate]
        by_F += plant.D2.T @ summed(L, by_C)[:, estimate]
    moved_Phi = by_constant[estimate, error] - by_constant[error, error]
    moved_Y = Y[estimate] - Y[error]
    by_G = S.T @ (moved_Phi @ plant.C1.T + moved_Y @ pencil.E @ plant.D1.T)
    curvatures = (
        plant.D2.T @ plant.D2,
        summed(L.T @ weight @ L, X)[estimate, estimate],
        S.T @ (moved_Y[:, estimate] - moved_Y[:, error]) @ S,
        plant.D1 @ plant.D1.T,
    )
    return _evaluation(loop, cost, by_F, by_G, curvatures)


def _evaluation(
    loop: SampledLoop, cost: float, by_F: Array, by_G: Array, curvatures: tuple[Array, ...]
) -> Evaluation:
    """G keeps its rows for a dead time: an observer knows its past inputs, and need not guess."""
    left_F, right_F, left_G, right_G = curvatures
    free = np.delete(np.arange(len(by_G)), loop.plant.waiting)
    left_G_inverse = np.zeros_like(left_G)
    left_G_inverse[np.ix_(free, free)] = _safe_inverse(left_G[np.ix_(free, free)])
    by_G[loop.plant.waiting] = 0
    inverses = _safe_inverse(left_F), _safe_inverse(right_F), left_G_inverse, _safe_inverse(right_G)
    return Evaluation(loop, cost, join(by_F, by_G), inverses)


def _safe_inverse(matrix: Array) -> Array:
    """A definite inverse of a semidefinite matrix, whatever the scale of each row."""
    diagonal = np.abs(np.diag(matrix))
    scale = np.sqrt(diagonal + (1e-14 * diagonal.max() or 1.0))
    values, vectors = np.linalg.eigh(matrix / np.outer(scale, scale))
    return np.asarray(vectors / (np.abs(values) + 1e-8) @ vectors.T / np.outer(scale, scale))


def join(F: Array, G: Array) -> Array:
    return np.concatenate([F.ravel(), G.ravel()])


def split(loop: SampledLoop, vector: Array) -> tuple[Array, Array]:
    return vector[: loop.F.size].reshape(loop.F.shape), vector[loop.F.size :].reshape(loop.G.shape)
