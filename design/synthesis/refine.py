"""Gains that minimise the sampled cost, by L-BFGS with exact gradients.

The continuous J would not do: its minimum can lie at infinite gain, where no step is stable.
"""

import math
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from h2sync.common.arrays import Array, frozen
from h2sync.common.errors import DesignError

from ..analysis.closed_loop import Costs, CoupledCosts
from ..analysis.modes import Points, synchronises
from ..analysis.sampled import SampledLoop
from ..solvers.stability import batches, growth_rates
from .directed_gains import Tuning
from .discrete_gains import discrete_gains
from .gradient import Evaluation, evaluate, join, split
from .riccati_gains import riccati_design

_ITERATIONS = 300
# The cost does not see a mode that no noise excites, so left to itself the search may slow such
# a mode without limit, or spend all of the stability margin on the last digits.
_SLOWEST_SHARE = 0.1
_CLOSE_ENOUGH = 4e-4


Objective = Callable[[SampledLoop], Evaluation | None]


def stable_start(
    loop: SampledLoop, costs: Costs, values: Points, guarded: Points
) -> SampledLoop | None:
    """The loop if it is stable on `values`, or else one with gentler gains, if any is found."""
    if loop.stable(values):
        return loop
    if not loop.plant.discrete and (gentler := _gentler(loop, costs, values, guarded)):
        return gentler
    with suppress(DesignError):
        found = discrete_gains(loop, costs, guarded)
        if found.stable(values) and works_in_range(found, guarded):
            return found
    return None


def works_in_range(loop: SampledLoop, values: Points) -> bool:
    """Whether the gains synchronise: in continuous time, unless the plant has no such model."""
    if loop.plant.discrete:
        return loop.stable(values)
    return synchronises(loop.plant, loop.F, loop.G, values)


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


@dataclass(frozen=True, eq=False)
class Search:
    """A search among gains that are stable on `values`, the graph's own eigenvalues.

    They also synchronise on the eigenvalues `guarded`, and no mode decays below `least_rate`.
    """

    costs: Costs
    values: Points
    guarded: Points
    least_rate: float

    @classmethod
    def around(cls, start: SampledLoop, costs: Costs, values: Points, guarded: Points) -> Self:
        rate = _decay_rate(start, guarded)
        return cls(costs, values, guarded, min(rate, _SLOWEST_SHARE * rate))

    def refine(self, start: SampledLoop, report: Callable[[float], None]) -> SampledLoop:
        """Gains whose sampled cost is about the least, and no higher than at the `start`."""
        path = list(self._path(start, partial(evaluate, costs=self.costs), _ITERATIONS, report))
        near = [e.loop for e in path if e.cost <= (1 + _CLOSE_ENOUGH) * path[-1].cost] or [start]
        if start.plant.discrete:
            return near[0]
        roomy = (e for e in reversed(near) if replace(e, step=2 * e.step).stable(self.guarded))
        return next(roomy, near[0])

    def descend(
        self, start: SampledLoop, objective: Objective, iterations: int = _ITERATIONS
    ) -> SampledLoop:
        """The gains at which so many iterations on another objective end."""
        for point in self._path(start, objective, iterations, lambda fraction: None):
            start = point.loop
        return start

    def _path(
        self,
        start: SampledLoop,
        objective: Objective,
        iterations: int,
        report: Callable[[float], None],
    ) -> Iterator[Evaluation]:
        if (point := objective(start)) is None:
            return
        yield point
        history: deque[tuple[Array, Array]] = deque(maxlen=40)
        trail = [point.cost]
        for iteration in range(iterations):
            report(iteration / iterations)
            better = self._line_search(point, _direction(point, history), objective)
            if better is None:
                if not history:
                    break
                history.clear()
                continue
            moved = join(better.loop.F - point.loop.F, better.loop.G - point.loop.G)
            turned = better.gradient - point.gradient
            if moved @ turned > 0:
                history.append((moved, turned))
            yield (point := better)
            trail.append(point.cost)
            if len(trail) > 10 and trail[-11] - point.cost < 1e-5 * point.cost:
                break

    def _line_search(
        self, point: Evaluation, direction: Array, objective: Objective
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
                works_in_range(trial, self.guarded)
                and _decay_rate(trial, self.guarded) >= self.least_rate
                and trial.stable(self.values)
            ):
                found = objective(trial)
                if found is not None and found.cost <= point.cost + 1e-4 * length * slope:
                    return found
            length /= 3
        return None


def _decay_rate(loop: SampledLoop, values: Points) -> float:
    """That of the slowest mode without delay, in continuous time if the plant has such a model."""
    plant = loop.plant
    modes = (
        plant.A + values[part, None, None] * (plant.B @ loop.F)
        for part in batches(len(values), len(plant.A))
    )
    poles = map(np.linalg.eigvals, (plant.A - loop.G @ plant.C1, *modes))
    return -max(float(growth_rates(each, plant.fixed_step).max()) for each in poles)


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
