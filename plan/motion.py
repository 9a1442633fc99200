"""A scenario's steering and moves as the records that agents run on.

The coordinator and `simulate` both start from these. All functions raise `ScenarioError`.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np
from msgspec.structs import replace
from numpy.typing import ArrayLike

from h2sync.common.arrays import Array
from h2sync.common.errors import ScenarioError
from h2sync.common.limits import LAST_STEP
from h2sync.common.wording import listing
from h2sync.design.moves.segments import SampledModel, SegmentTable, Steps
from h2sync.scenario.scenario import Scenario
from h2sync.scenario.tables.offsets import holding_inputs
from h2sync.scenario.tables.reference import ReferenceSettings
from h2sync.scenario.vectors import signal_indices
from h2sync.wire.messages.disturbance import ROUNDED_TOO_FAR, to_steps
from h2sync.wire.messages.links import REFERENCE
from h2sync.wire.messages.plan import Revision, Run, Segment, Target

from .course import Planner, Schedule, steering_at

_LOOKS = 1000
"""A segment's input is smooth, so a longer segment is looked at in this many places."""


def limit_warnings(
    scenario: Scenario,
    step: float,
    course: Sequence[Segment],
    moves: Mapping[str, Sequence[Segment]],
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
    model = SampledModel.of(scenario.plant, step)
    inputs = scenario.plant.B.shape[1]
    table = SegmentTable(model, course) if course else None
    begin = max(first, course[0].first) if course else first

    def shared(steps: Steps) -> Array:
        return steering_at(steering, steps, inputs) if table is None else table.inputs_along(steps)

    common = moving_steps(course, begin)
    common_input = shared(common)
    names, worst, own_steering = [], (0.0, ""), own_steering or {}
    # An agent that has only the shared input needs the most of it at one of these steps.
    peaks = np.unique([common_input.argmin(0), common_input.argmax(0)]) if len(common) else common
    for name, settings in limited.items():
        rows = slice(None) if name in own_steering else peaks
        steps, needed = common[rows], common_input[rows]
        if segments := moves.get(name):
            held = np.array([begin] * any(segments[0].input), dtype=np.int64)
            steps = np.union1d(np.union1d(common, held), moving_steps(segments, begin))
            needed, begun = shared(steps), steps >= segments[0].first
            needed[begun] += SegmentTable(model, segments).inputs_along(steps[begun])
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


def moving_steps(segments: Sequence[Segment], first: int) -> Steps:
    """Steps within the moves, and the one after each, which has the holding input."""
    found = [np.zeros(0, dtype=np.int64)]
    for segment in segments:
        if segment.end is not None and segment.end >= first:
            start = max(first, segment.first)
            stride = 1 + (segment.end - start) // _LOOKS
            found += [
                np.arange(start, segment.end, stride),
                np.array([max(start, segment.end - 1), segment.end]),
            ]
    return np.unique(np.concatenate(found))


_MOST_WARNINGS = 5


@dataclass(frozen=True)
class Motion:
    """All that a scenario schedules besides its disturbances, by step.

    `course` is the reference's, and empty without one. `moves` holds the segments of each agent
    that changes its offset. `warnings` say where the step or the input limits get in the way.
    """

    course: list[Segment]
    moves: dict[str, list[Segment]]
    steering: list[tuple[int, list[float]]]
    own_steering: dict[str, list[tuple[int, list[float]]]]
    targets: list[Target]
    warnings: tuple[str, ...]


# The design, the manifest and a simulation all ask for the same plan.
_planned: "WeakKeyDictionary[Scenario, tuple[float, Motion]]" = WeakKeyDictionary()


def plan_motion(scenario: Scenario, step: float) -> Motion:
    """Plan the scenario's moves for this step. Callers share the result, and must not change it."""
    planned = _planned.get(scenario)
    if planned is None or planned[0] != step:
        planned = _planned[scenario] = step, _plan(scenario, step)
    return planned[1]


def _plan(scenario: Scenario, step: float) -> Motion:
    warnings = _sampling_warnings(scenario, step)
    steering: list[tuple[int, list[float]]] = []
    own_steering: dict[str, list[tuple[int, list[float]]]] = {}
    for entry in scenario.steering:
        schedule = steering if entry.agent is None else own_steering.setdefault(entry.agent, [])
        first = _steps(entry.at, step)
        if schedule and schedule[-1][0] == first:
            warnings.append(
                f"the steering at {entry.at:g} s falls on the same step of {step:g} s as the one "
                "before it, which so has no effect: shorten run.step"
            )
        schedule.append((first, list(entry.value)))
    targets = [
        Target(*move_steps(each.at, each.within, step), list(each.value))
        for each in scenario.targets
    ]
    course: list[Segment] = []
    moves: dict[str, list[Segment]] = {}
    held = holding_inputs(scenario.plant, scenario.graph, scenario.agents)
    free = any(each.free_offset for each in scenario.agents.values())
    if scenario.reference is not None or scenario.formations or held or free:
        plant = scenario.plant
        planner = Planner(SampledModel.of(plant, step), plant.C1, signal_indices(plant))
        if scenario.reference is not None:
            own = own_steering.get(REFERENCE, [])
            start = _start(planner, scenario.reference, own, plant.waiting, warnings)
            course = planner.extend(start, 0, steering, own, targets)
            warnings += _first_few(planner.warnings, "more moves stray") + planner.growth_warnings(
                course
            )
        moves = _formations(planner, scenario, held)
        warnings += limit_warnings(scenario, step, course, moves, steering, own_steering)
    return Motion(course, moves, steering, own_steering, targets, tuple(warnings))


def move_steps(at: float, within: float, step: float) -> tuple[int, int]:
    """A move's first step and its end. Moves that touch in seconds also touch in steps."""
    first = min(_steps(at, step), LAST_STEP - 1)
    return first, max(first + 1, _steps(at + within, step))


def replan(
    run: Run,
    revision: Revision,
    first: int,
    *,
    steering: Schedule,
    own_steering: Mapping[str, Schedule],
    targets: Sequence[Target],
    names: Mapping[str, int] | None = None,
    warnings: list[str] | None = None,
) -> list[Segment]:
    """The `course` of a revision that follows `revision` at step `first`, with these schedules.

    They are the whole lists, but may lack entries that have had their effect. Up to the first
    step at which they differ from the old ones, the reference keeps every bit of its course.
    `names` are those of `signal_indices`. Moves that stray add to `warnings`.
    """
    own, old_own = (each.get(REFERENCE, []) for each in (own_steering, revision.own_steering))
    changes = [
        *_differences(revision.steering, steering),
        *_differences(old_own, own),
        *_differences(*([(each.first, each) for each in s] for s in (revision.targets, targets))),
    ]
    cut = min((step for step in changes if step >= first), default=math.inf)
    begun = sum(segment.first <= first for segment in revision.course)
    kept = [segment for segment in revision.course[max(0, begun - 1) :] if segment.first < cut]
    if math.isinf(cut):
        return kept
    cut, planner = int(cut), _planner(run, names)
    override = revision.course[0].first if revision.course else math.inf
    old = [*(segment for segment in run.course if segment.first < override), *revision.course]
    segment = [segment for segment in old if segment.first <= cut][-1]
    if segment.end is not None and all(target.first != cut for target in revision.targets):
        ends = [target.end for target in revision.targets if target.first <= cut < target.end]
        end = min(
            ends
            or [segment.first for segment in old if segment.first > cut and segment.end is None]
            or [cut]
        )
        what = "a target" if any(target.first == cut for target in targets) else "steering"
        raise planner.overlap(what, cut, end)
    start = planner.coast(cut, planner.state_at(segment, cut), np.array(segment.input), own)
    course = planner.extend([start], cut, steering, own, targets)
    if warnings is not None:
        warnings += _first_few(planner.warnings, "more moves stray")
    return [*kept, *course]


def extend_moves(
    run: Run,
    segments: Sequence[Segment],
    change_of_offset: ArrayLike,
    first: int,
    end: int,
    *,
    states: Sequence[str] = (),
) -> list[Segment]:
    """An agent's `segments`, followed by those that add to its offset between these steps."""
    planner = _planner(run, {name: index for index, name in enumerate(states)})
    return planner.shift(segments, np.array(change_of_offset, dtype=float), first, end)


def sampled_model(run: Run) -> SampledModel:
    """The run's nominal model."""
    return SampledModel(np.array(run.A), np.array(run.B), run.step, run.fixed_step)


def _planner(run: Run, names: Mapping[str, int] | None) -> Planner:
    return Planner(sampled_model(run), np.array(run.C1), names or {})


def _steps(seconds: float, step: float) -> int:
    return LAST_STEP if seconds / step >= LAST_STEP else to_steps(seconds, step)


def _differences(old: Iterable[tuple[int, object]], new: Iterable[tuple[int, object]]) -> list[int]:
    """The steps at which two schedules have different entries."""
    entries: dict[int, tuple[list[object], list[object]]] = {}
    for side, schedule in enumerate((old, new)):
        for step, value in schedule:
            entries.setdefault(step, ([], []))[side].append(value)
    return [step for step, (before, after) in entries.items() if before != after]


def _start(
    planner: Planner,
    reference: ReferenceSettings,
    own: Schedule,
    waiting: slice,
    warnings: list[str],
) -> list[Segment]:
    """The reference's course before any target or steering but its own of step 0."""
    profile, step = reference.profile, planner.model.step
    if profile is None:
        return [planner.coast(0, reference.x0, planner.value_at([], 0), own)]
    later = profile.times > 0
    times = profile.times[later].tolist()
    steps = [_steps(time, step) for time in times]
    for time, now, before in zip(times, steps, [0, *steps], strict=False):
        if now == before:
            raise ScenarioError(
                f"the profile's row at t = {time:g} falls on the same step of {step:g} s as what "
                "comes before it: shorten run.step, or thin the rows"
            )
    errors = np.abs(np.array(steps) * step - times)
    if errors.max() > 0.01 * step:
        warnings.append(
            f"the profile's times are rounded to steps of {step:g} s, so its row at "
            f"t = {times[errors.argmax()]:g} is passed at {steps[errors.argmax()] * step:g} s: "
            "choose a run.step that divides the times"
        )
    return planner.follow(reference.x0, own, profile, np.array(steps, dtype=np.int64), waiting)


def _formations(
    planner: Planner, scenario: Scenario, held: Mapping[str, Array]
) -> dict[str, list[Segment]]:
    still, no_input = [0.0] * len(planner.model.A), planner.value_at([], 0)
    moves = {agent: [Segment(0, still, u.tolist(), still)] for agent, u in held.items()}
    for agent, settings in scenario.agents.items():
        if settings.free_offset:
            orbit = planner.coast(0, settings.offset, no_input, [])
            moves |= {agent: [replace(orbit, x=still)]} if any(orbit.drift) else {}
    offsets = {agent: settings.offset for agent, settings in scenario.agents.items()}
    for formation in scenario.formations:
        first, end = move_steps(formation.at, formation.within, planner.model.step)
        for agent, offset in formation.offsets.items():
            change, offsets[agent] = offset - offsets[agent], np.array(offset)
            if change.any():
                moves[agent] = planner.shift(moves.get(agent, []), change, first, end)
    return moves


def _sampling_warnings(scenario: Scenario, step: float) -> list[str]:
    shared = {id(each.disturbances): each.disturbances for each in scenario.agents.values()}
    distinct = dict.fromkeys(each for some in shared.values() for each in some)
    found = [text for each in distinct if (text := each.distortion(step))]
    for outage in scenario.outages:
        lasts = max(1, _steps(outage.duration, step)) * step
        if abs(lasts - outage.duration) > ROUNDED_TOO_FAR * outage.duration:
            found.append(
                f"an outage of {outage.duration:g} s lasts {lasts:g} s at a step of {step:g} s: "
                "give a whole number of steps, or a shorter run.step"
            )
        elif outage.every is not None:
            pause = max(0.0, max(1, _steps(outage.every, step)) * step - lasts)
            wanted = outage.every - outage.duration
            if abs(pause - wanted) > ROUNDED_TOO_FAR * wanted > 0:
                found.append(
                    f"the {wanted:g} s between two outages become {pause:g} s at a step of "
                    f"{step:g} s: give a whole number of steps, or a shorter run.step"
                )
    return _first_few(found, "more disturbances or outages are distorted by the step")


def _first_few(warnings: list[str], rest: str) -> list[str]:
    found = list(dict.fromkeys(warnings))
    if len(found) > _MOST_WARNINGS:
        found[_MOST_WARNINGS - 1 :] = [f"{len(found) - _MOST_WARNINGS + 1} {rest}"]
    return found
