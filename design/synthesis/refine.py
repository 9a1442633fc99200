"""Gains that minimise the sampled cost, by L-BFGS with exact gradients.

The continuous J would not do: its minimum can lie at infinite gain, where no step is stable.
"""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from h2sync.common.arrays import Array, frozen
from h2sync.common.errors import DesignError

from ..analysis.closed_loop import Costs, CoupledCosts
from ..analysis.modes import Points, synchronises
from ..analysis.sampled import SampledLoop
from ..solvers.stability import batches
from .directed_gains import Tuning
from .gradient import Evaluation, evaluate, join, split
from .riccati_gains import riccati_design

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
            if isinstance(costs, CoupledCosts):
                gentle_F, gentle_G = Tuning.safe(values).gains(dearer, 1e-3, 1e-3)
            else:
                gains = riccati_design(dearer, guarded[0], guarded[-1])
                gentle_F, gentle_G = gains.F, gains.G
        except DesignError:
            break
        # Controller and observer are stable or not each by itself, so only an unstable one changes.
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


def _direction(point: Evaluation, history: deque[tuple[Array, Array]]) -> Array:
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
    point: Evaluation,
    direction: Array,
    costs: Costs,
    values: Points,
    guarded: Points,
    least_rate: float,
) -> Evaluation | None:
    """Backtracking, which unlike scipy's searches copes with an infinite cost."""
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
