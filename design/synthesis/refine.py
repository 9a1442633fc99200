"""Gains that minimise the sampled cost, by L-BFGS with exact gradients.

The continuous J would not do: its minimum can lie at infinite gain, where no step is stable.
"""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from h2sync.common.arrays import Array, frozen
from h2sync.common.errors import DesignError

from ..analysis.closed_loop import Costs, Coupled
from ..analysis.modes import Points, Spectrum, synchronises
from ..analysis.sampled import SampledLoop
from ..solvers.lyapunov import Lyapunov, solve_discrete
from ..solvers.stability import batches
from .directed_gains import Tuning
from .riccati_gains import riccati_design


@dataclass(frozen=True, eq=False)
class Point:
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


def evaluate(loop: SampledLoop, costs: Costs) -> Point | None:
    """None where the sampled loop is unstable."""
    if isinstance(costs, Coupled):
        return _coupled_point(loop, costs)
    return _modal_point(loop, costs.spectrum)


def _modal_point(loop: SampledLoop, spectrum: Spectrum) -> Point | None:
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
    inverses = tuple(map(_safe_inverse, (left_F, right_F, left_G, right_G)))
    return Point(loop, cost, join(by_F, by_G), inverses)


def _coupled_point(loop: SampledLoop, coupled: Coupled) -> Point | None:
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
    return Point(loop, cost, join(by_F, by_G), tuple(map(_safe_inverse, curvatures)))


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


_ITERATIONS = 300
# The cost does not see a mode that no noise excites, so left to itself the search may slow such
# a mode without limit, or spend all of the stability margin on the last digits.
_SLOWEST_SHARE = 0.1
_CLOSE_ENOUGH = 4e-4


def refine(
    loop: SampledLoop,
    costs: Costs,
    values: Points,
    guarded: Points,
    report: Callable[[float], None],
) -> SampledLoop:
    """Gains with a sampled cost no higher, that still synchronise on the eigenvalues `guarded`.

    They are stable on `values`, the graph's own. If the given gains are not, the search starts
    from gentler ones. If there are none, they come back unchanged.
    """
    start = loop if loop.stable(values) else _gentler(loop, costs, values, guarded)
    return loop if start is None else _descend(start, costs, values, guarded, report)


def _gentler(
    loop: SampledLoop, costs: Costs, values: Points, guarded: Points
) -> SampledLoop | None:
    """The first stable Riccati gains as inputs get dearer and sensors noisier."""
    plant = loop.plant
    for factor in np.logspace(0.25, 8, 32):
        dearer = replace(plant, D1=factor * plant.D1, D2=factor * plant.D2)
        try:
            if isinstance(costs, Coupled):
                gentle_F, gentle_G = Tuning.sure(values).gains(dearer, 1e-3, 1e-3)
            else:
                gains = riccati_design(dearer, guarded[0], guarded[-1])
                gentle_F, gentle_G = gains.F, gains.G
        except DesignError:
            break
        # Controller and observer are stable or not each by itself, so only a culprit changes.
        G = loop.G if loop.observer_stable else gentle_G
        for F in (loop.F, gentle_F):
            trial = replace(loop, F=F, G=G)
            if trial.stable(values):
                return trial
        loop = replace(loop, G=G)
    return None


def _descend(
    loop: SampledLoop,
    costs: Costs,
    values: Points,
    guarded: Points,
    report: Callable[[float], None],
) -> SampledLoop:
    point = evaluate(loop, costs)
    if point is None:
        return loop
    history: deque[tuple[Array, Array]] = deque(maxlen=40)
    trail, path = [point.cost], [loop]
    least_rate = _SLOWEST_SHARE * _decay_rate(loop, guarded)
    for iteration in range(_ITERATIONS):
        report(iteration / _ITERATIONS)
        better = _line_search(point, _direction(point, history), costs, values, guarded, least_rate)
        if better is None:
            if not history:
                break
            history.clear()
            continue
        moved = join(better.loop.F - point.loop.F, better.loop.G - point.loop.G)
        turned = better.gradient - point.gradient
        if moved @ turned > 0:
            history.append((moved, turned))
        point = better
        trail.append(point.cost)
        path.append(point.loop)
        if len(trail) > 10 and trail[-11] - point.cost < 1e-5 * point.cost:
            break
    near = path[int(np.argmax(np.array(trail) <= (1 + _CLOSE_ENOUGH) * point.cost)) :]
    roomy = (each for each in reversed(near) if replace(each, step=2 * each.step).stable(guarded))
    return next(roomy, near[0])


def _decay_rate(loop: SampledLoop, values: Points) -> float:
    """That of the slowest mode of the continuous protocol."""
    plant = loop.plant
    modes = (
        plant.A + values[part, None, None] * (plant.B @ loop.F)
        for part in batches(len(values), len(plant.A))
    )
    observer = plant.A - loop.G @ plant.C1
    return -max(float(np.linalg.eigvals(each).real.max()) for each in (observer, *modes))


def _direction(point: Point, history: deque[tuple[Array, Array]]) -> Array:
    """The two-loop recursion of L-BFGS."""
    direction, shares = -point.gradient, []
    for moved, turned in reversed(history):
        shares.append(moved @ direction / (moved @ turned))
        direction = direction - shares[-1] * turned
    direction = point.precondition(direction)
    if history:
        moved, turned = history[-1]
        direction *= moved @ turned / (turned @ point.precondition(turned))
    for (moved, turned), share in zip(history, reversed(shares), strict=True):
        direction = direction + (share - turned @ direction / (moved @ turned)) * moved
    return direction


def _line_search(
    point: Point, direction: Array, costs: Costs, values: Points, guarded: Points, least_rate: float
) -> Point | None:
    """Backtracking, which unlike scipy's searches takes an infinite cost in its stride."""
    loop, slope = point.loop, float(point.gradient @ direction)
    if not -math.inf < slope < 0:
        return None
    along_F, along_G = split(loop, direction)
    # The cost cannot fall below zero, so a step that promises more than that is too long.
    length = min(1.0, point.cost / -slope)
    while -slope * length > 1e-12 * point.cost:
        trial = replace(
            loop, F=frozen(loop.F + length * along_F), G=frozen(loop.G + length * along_G)
        )
        if (
            synchronises(loop.plant, trial.F, trial.G, guarded)
            and _decay_rate(trial, guarded) >= least_rate
            and trial.stable(values)
        ):
            found = evaluate(trial, costs)
            if found is not None and found.cost <= point.cost + 1e-4 * length * slope:
                return found
        length /= 3
    return None
