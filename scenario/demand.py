"""Whether moves ask more of the agents than their input limits give."""

from collections.abc import Mapping, Sequence

import numpy as np

from h2sync.common.arrays import Array
from h2sync.common.wording import listing
from h2sync.design.moves.segments import LegTable, SampledModel, Steps
from h2sync.wire.messages.plan import Leg

from .course import Schedule, steering_at
from .scenario import Scenario

_LOOKS = 1000
"""A leg's input is smooth, so a longer leg is looked at in this many places."""


def limit_warnings(
    scenario: Scenario,
    step: float,
    course: Sequence[Leg],
    moves: Mapping[str, Sequence[Leg]],
    steering: Schedule = (),
    own_steering: Mapping[str, Schedule] | None = None,
    *,
    first: int = 0,
) -> list[str]:
    """A sentence on the agents whose limits do not allow their moves from step `first` on.

    What an agent needs is the shared input, its own steering and that of its change of formation.
    """
    limited = {
        name: each
        for name, each in scenario.agents.items()
        if each.u_min is not None or each.u_max is not None
    }
    if not limited:
        return []
    model = SampledModel(scenario.plant.A, scenario.plant.B, step)
    inputs = scenario.plant.B.shape[1]
    table = LegTable(model, course) if course else None
    begin = max(first, course[0].first) if course else first

    def shared(steps: Steps) -> Array:
        return steering_at(steering, steps, inputs) if table is None else table.inputs_along(steps)

    common = _moving_steps(course, begin)
    common_input = shared(common)
    names, worst, own_steering = [], (0.0, ""), own_steering or {}
    # An agent that has only the shared input needs the most of it at one of these steps.
    peaks = np.unique([common_input.argmin(0), common_input.argmax(0)]) if len(common) else common
    for name, settings in limited.items():
        rows = slice(None) if name in own_steering else peaks
        steps, needed = common[rows], common_input[rows]
        if legs := moves.get(name):
            steps = np.union1d(common, _moving_steps(legs, begin))
            needed, begun = shared(steps), steps >= legs[0].first
            needed[begun] += LegTable(model, legs).inputs_along(steps[begun])
        needed = needed + steering_at(own_steering.get(name, ()), steps, inputs)
        excess = needed - np.clip(needed, settings.u_min, settings.u_max)
        if not excess.size or np.abs(excess).max() <= 1e-9 * np.abs(needed).max():
            continue
        names.append(name)
        row, entry = np.unravel_index(np.abs(excess).argmax(), excess.shape)
        over, value = excess[row, entry], needed[row, entry]
        text = (
            f"agent {name} needs {scenario.plant.inputs[entry]} = {value:.4g} at "
            f"{steps[row] * step:.6g} s, but has {'u_max' if over > 0 else 'u_min'} = "
            f"{value - over:.4g}"
        )
        worst = max(worst, (abs(over), text), key=lambda each: each[0])
    text = (
        f"a move needs more than the input limits of {listing(names, 'agent')} allow: {worst[1]}. "
        "Give the move more time, or widen the limits"
    )
    return [text] if names else []


def _moving_steps(legs: Sequence[Leg], first: int) -> Steps:
    """Steps within the moves, and the one after each, which has the holding input."""
    found = [np.zeros(0, dtype=np.int64)]
    for leg in legs:
        if leg.end is not None and leg.end >= first:
            start = max(first, leg.first)
            stride = 1 + (leg.end - start) // _LOOKS
            found += [
                np.arange(start, leg.end, stride),
                np.array([max(start, leg.end - 1), leg.end]),
            ]
    return np.unique(np.concatenate(found))
