"""Gains that still synchronise when every actuator is stronger or weaker than its model.

The costs of two more loops, with B scaled up and down, act as a barrier: they are infinite where
those loops are unstable. The factor starts within what the gains bear, and grows as they learn to
bear more (a continuation). Then the barrier is made light, so that the nominal cost decides.

The observers keep the nominal B, so their own loop through F may be at the edge of stability while
the actuators' gain hardly matters. Where it can be had, the search asks the same margin of F too.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from ..analysis.closed_loop import Costs, CoupledCosts, ModalCosts
from ..analysis.modes import Points, Spectrum
from ..analysis.sampled import SampledLoop
from .gradient import Evaluation, evaluate
from .refine import Search

_ROOM = 1.002
"""The search aims this much beyond the margin, so that no rounding decides whether it is met."""
_STAGES, _STAGE_ITERATIONS, _LAST_ITERATIONS = 60, 12, 60
_LIGHT = 0.003
"""The barrier's weight in the end, beside 1 for the nominal cost."""
_MOST_MODES = 12
_MODEST, _FREE = 1.25, 0.01
"""A margin that nobody asked for, and the share of the cost that it may take."""
_QUICK_LOOP = 40


def _changed(loop: SampledLoop, factor: float, *, of_F: bool) -> Iterator[SampledLoop]:
    yield replace(loop, actuator=factor)
    if of_F and factor != 1:
        yield replace(loop, F=factor * loop.F)


def bears(loop: SampledLoop, values: Points, factor: float, *, of_F: bool = False) -> bool:
    """Whether the loop is stable with B, and if asked F, scaled by 1/factor to factor."""
    powers = (1, -1, 0, 0.75, -0.75, 0.5, -0.5, 0.25, -0.25)
    return all(
        e.stable(values) for power in powers for e in _changed(loop, factor**power, of_F=of_F)
    )


def borne(loop: SampledLoop, values: Points, most: float, *, of_F: bool = False) -> float:
    """The largest factor up to `most` that the loop bears, to a few digits of its logarithm."""
    if bears(loop, values, most, of_F=of_F):
        return most
    good, bad = 1e-9, math.log(most)
    while bad > 1.01 * good:
        middle = math.sqrt(good * bad)
        works = bears(loop, values, math.exp(middle), of_F=of_F)
        good, bad = (middle, bad) if works else (good, middle)
    return math.exp(good)


def with_gain_margin(
    starts: list[SampledLoop], search: Search, margin: float, report: Callable[[float], None]
) -> SampledLoop:
    """Gains of low cost that bear `margin`, or else those that were found to bear most.

    `starts` are stable. The first has the least cost, and stays if it will do.
    """
    loop = _widened(starts, search, margin, report, of_F=True)
    if bears(loop, search.guarded, margin):
        return loop
    return _widened([*starts, loop], search, margin, report, of_F=False)


def with_free_margin(loop: SampledLoop, start: SampledLoop, search: Search) -> SampledLoop:
    """Gains with a modest margin if that costs next to nothing, and else `loop`.

    The least cost of a discrete model often lies at the edge of stability, and no shorter step
    can take it away from there.
    """
    if loop.size > _QUICK_LOOP or bears(loop, search.guarded, _MODEST, of_F=True):
        return loop
    wider = _widened([loop, start], search, _MODEST, lambda fraction: None, of_F=True)
    cost = search.costs.sampled_cost
    return wider if cost(wider) <= (1 + _FREE) * cost(loop) else loop


def _widened(
    starts: list[SampledLoop],
    search: Search,
    margin: float,
    report: Callable[[float], None],
    *,
    of_F: bool,
) -> SampledLoop:
    goal, guards = margin * _ROOM, _guard_costs(search)
    reach = partial(borne, values=search.guarded, most=goal, of_F=of_F)
    reached, loop = max(((reach(each), each) for each in starts), key=lambda pair: pair[0])
    if reached >= goal and loop is starts[0]:
        return loop

    def objective(trial: SampledLoop, factor: float, weight: float) -> Evaluation | None:
        if (point := evaluate(trial, search.costs)) is None:
            return None
        cost, gradient = point.cost, point.gradient.copy()
        for scale in (factor, 1 / factor):
            for changed in _changed(trial, scale, of_F=of_F):
                if (term := evaluate(changed, guards)) is None:
                    return None
                term.gradient[: trial.F.size] *= 1 if changed.F is trial.F else scale
                cost, gradient = cost + weight * term.cost, gradient + weight * term.gradient
        return replace(point, cost=cost, gradient=gradient)

    share, weight = 0.8, 1.0
    for _ in range(_STAGES):
        if reached >= goal or share > 0.99:
            break
        report(math.log(reached) / math.log(goal))
        barrier = partial(objective, factor=reached**share, weight=weight)
        further = reach(trial := search.descend(loop, barrier, _STAGE_ITERATIONS))
        if math.log(further) < 1.03 * math.log(reached):
            share, weight = (1 + share) / 2, 4 * weight
        if further > reached:
            loop, reached = trial, further
    for weight in (0.1, _LIGHT) if reached >= goal else ():
        barrier = partial(objective, factor=goal, weight=weight)
        lighter = search.descend(loop, barrier, _LAST_ITERATIONS)
        if not bears(lighter, search.guarded, margin, of_F=of_F):
            break
        loop = lighter
    return loop


def _guard_costs(search: Search) -> Costs:
    """The costs for the barrier: a few modes, with both ends of the range, stand for many."""
    if isinstance(search.costs, CoupledCosts):
        return search.costs
    values = search.guarded
    picked = np.searchsorted(values, np.geomspace(values[0], values[-1], _MOST_MODES))
    few = values if len(values) <= _MOST_MODES else np.unique(values.take(picked, mode="clip"))
    share = search.costs.spectrum.counts.sum() / len(few)
    return ModalCosts(Spectrum(few, np.full(len(few), share)))
