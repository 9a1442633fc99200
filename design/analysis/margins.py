"""The step and the delay: the largest that work, and the step to use by default."""

import math
from dataclasses import replace

import numpy as np

from .closed_loop import Costs, ModalCosts
from .modes import Points, boundary
from .sampled import SHORT_DELAY, SampledLoop

STEPS = (1.0, *(float(f"{digit}e-{power}") for power in range(1, 10) for digit in (5, 2, 1)))


def default_step(loop: SampledLoop, values: Points, costs: Costs, room: float = 1) -> float | None:
    """The largest of STEPS that costs within 1% of J, and is stable even at `room` times it."""
    cost = costs.cost(loop.plant, loop.F, loop.G)
    # Modes are cheap to judge one by one, and there may be thousands. A whole loop is not.
    first = values[[0, -1]] if isinstance(costs, ModalCosts) else values
    for step in STEPS:
        trial = replace(loop, step=step)
        if (
            trial.stable(first)
            and abs(costs.sampled_cost(trial) - cost) <= 0.01 * cost
            and all(replace(loop, step=each).stable(values) for each in {step, room * step})
        ):
            return step
    return None


def max_step(loop: SampledLoop, values: Points) -> float | None:
    """The step at which gains that synchronise first lose stability, at the loop's delay.

    It is infinite if they never do, and None if rounding hides every stable step.
    """
    # The least and greatest λ nearly always decide. Another is added only if it is unstable there.
    deciding = np.unique(values[[0, -1]])
    while (step := _first_unstable_step(loop, deciding)) is not None:
        trials = [step] if math.isfinite(step) else _scan(loop, deciding)[::8]
        stable = np.all([replace(loop, step=h).stable_modes(values) for h in trials], axis=0)
        unstable = np.setdiff1d(values[~stable], deciding)
        if not unstable.size:
            break
        deciding = np.union1d(deciding, unstable[[0, len(unstable) // 2, -1]])
    return step


def _scan(loop: SampledLoop, values: Points) -> list[float]:
    """Steps from well below the fastest pole's time to well above the slowest one's."""
    A = loop.plant.A
    closed = [*(A + value * loop.plant.B @ loop.F for value in values), A - loop.G @ loop.plant.C1]
    poles = np.linalg.eigvals(np.array(closed))
    shortest = 0.02 * np.min(-poles.real / np.abs(poles) ** 2) / (1 + loop.delay)
    longest = 1e4 / np.min(-poles.real)
    return [shortest * 1.2**k for k in range(math.ceil(math.log(longest / shortest, 1.2)))]


def _first_unstable_step(loop: SampledLoop, values: Points) -> float | None:
    def works(step: float) -> bool:
        return replace(loop, step=step).stable(values)

    good = None
    for step in _scan(loop, values):
        if works(step):
            good = step
        elif good is not None:
            return boundary(works, good, step)
    return None if good is None else math.inf


def max_delay(loop: SampledLoop, values: Points) -> float | None:
    """The number of steps up to which every delay is stable, at the loop's step.

    It is infinite if all are, and None if the loop is unstable even without delay.
    """

    def works(delay: int) -> bool:
        return replace(loop, delay=delay).stable(values)

    if not works(0):
        return None
    margin = loop.crossings(values).margin()
    if math.isinf(margin):
        return margin
    delay = math.ceil(margin) - 1
    if delay <= SHORT_DELAY:
        delay = 0
        while works(delay + 1):
            delay += 1
    return delay
