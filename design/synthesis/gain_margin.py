"""Gains that still synchronise when every actuator is stronger or weaker than its model.

The costs of two more loops, with B scaled up and down, act as a barrier: they are infinite where
those loops are unstable. The factor starts within what the gains bear, and grows as they learn to
bear more (a continuation). Then the barrier is made light, so that the nominal cost decides.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..analysis.closed_loop import Costs, CoupledCosts, ModalCosts
from ..analysis.modes import Points, Spectrum
from ..analysis.sampled import SampledLoop
from .gradient import Evaluation, evaluate
from .refine import Search

_ROOM = 1.002
"""The search aims this much beyond the margin, so that no rounding decides whether it is met."""
_STAGES, _STAGE_ITERATIONS = 60, 12
_LIGHT = 0.003
"""The barrier's weight in the end, beside 1 for the nominal cost."""
_MOST_MODES = 12


def bears(loop: SampledLoop, values: Points, factor: float) -> bool:
    """Whether the loop is stable with B scaled by anything from 1/factor to factor."""
    powers = (1, -1, 0, 0.75, -0.75, 0.5, -0.5, 0.25, -0.25)
    return all(replace(loop, actuator=factor**power).stable(values) for power in powers)


def borne(loop: SampledLoop, values: Points, most: float) -> float:
    """The largest factor up to `most` that the loop bears, to a few digits of its logarithm."""
    if bears(loop, values, most):
        return most
    good, bad = 1e-9, math.log(most)
    while bad > 1.01 * good:
        middle = math.sqrt(good * bad)
        good, bad = (middle, bad) if bears(loop, values, math.exp(middle)) else (good, middle)
    return math.exp(good)


def with_gain_margin(
    starts: list[SampledLoop], search: Search, margin: float, report: Callable[[float], None]
) -> SampledLoop:
    """Gains of low cost that bear `margin`, or else those that were found to bear most.

    `starts` are stable. The first has the least cost, and stays if it will do.
    """
    goal, values = margin * _ROOM, search.guarded
    if bears(starts[0], values, goal):
        return starts[0]
    reached, loop = max(((borne(e, values, goal), e) for e in starts), key=lambda pair: pair[0])
    share, nominal = 0.8, 1.0
    for _ in range(_STAGES):
        if reached >= goal or share > 0.99:
            break
        report(math.log(reached) / math.log(goal))
        trial = search.descend(
            loop, _objective(search, reached**share, nominal, 1.0), _STAGE_ITERATIONS
        )
        further = borne(trial, values, goal)
        if math.log(further) < 1.03 * math.log(reached):
            share, nominal = (1 + share) / 2, nominal / 4
        if further > reached:
            loop, reached = trial, further
    if reached < goal:
        return loop
    for weight in (0.1, _LIGHT):
        lighter = search.descend(loop, _objective(search, goal, 1.0, weight))
        if not bears(lighter, values, margin):
            break
        loop = lighter
    return loop


def _objective(
    search: Search, factor: float, nominal: float, barrier: float
) -> Callable[[SampledLoop], Evaluation | None]:
    guards = _guard_costs(search)

    def weighted(loop: SampledLoop) -> Evaluation | None:
        cost, gradient, point = 0.0, np.zeros(loop.F.size + loop.G.size), None
        terms = (factor, guards, barrier), (1 / factor, guards, barrier), (1, search.costs, nominal)
        for actuator, costs, weight in terms:
            if (point := evaluate(replace(loop, actuator=actuator), costs)) is None:
                return None
            cost, gradient = cost + weight * point.cost, gradient + weight * point.gradient
        return point and replace(point, cost=cost, gradient=gradient)

    return weighted


def _guard_costs(search: Search) -> Costs:
    """The costs for the barrier: a few modes, with both ends of the range, stand for many."""
    if isinstance(search.costs, CoupledCosts):
        return search.costs
    values = search.guarded
    picked = np.searchsorted(values, np.geomspace(values[0], values[-1], _MOST_MODES))
    few = values if len(values) <= _MOST_MODES else np.unique(values.take(picked, mode="clip"))
    share = search.costs.spectrum.counts.sum() / len(few)
    return ModalCosts(Spectrum(few, np.full(len(few), share)))
