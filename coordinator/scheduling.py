"""Fitting a request's steering, target or move into a draft, once its step is known."""

import dataclasses
from collections.abc import Mapping

import numpy as np
from msgspec.structs import replace

from h2sync.agents.course import reference_segments
from h2sync.common.errors import MessageError
from h2sync.common.limits import LAST_STEP
from h2sync.common.wording import listing
from h2sync.plan.motion import extend_moves, limit_warnings, replan
from h2sync.scenario import Scenario
from h2sync.scenario.vectors import signal_indices
from h2sync.wire.messages.disturbance import to_steps
from h2sync.wire.messages.manifest import Change, Manifest
from h2sync.wire.messages.plan import Revision, Run, Segment, Target

from .drafts import Draft, entry_names, running_plant
from .requests import Request

DEFAULT_WITHIN = 5.0
"""The seconds that a live move takes, unless it is told."""
_MOST_SCHEDULED = 1024

Steering = list[tuple[int, list[float]]]


def schedule(manifest: Manifest, request: Request, draft: Draft, step: int, first: int) -> Draft:
    """The draft as it holds from `step`, with what was asked for beginning at `first`.

    Entries whose effect is over are dropped, so that plans and checkpoints do not grow with a run.
    Agents that are behind `step` still have them in their earlier revisions.
    """
    run, change, notes = manifest.run, draft.change, list(draft.notes)
    end = move_end(run, first, request.within)
    if request.value is not None or request.target is not None:
        change = replace(change, revision=_steered(manifest, request, step, first, end, notes))
    if draft.offsets:
        origins = {name: manifest.members[name].offset for name in draft.offsets}
        states = entry_names(manifest, "states")
        change = move_to(run, change, draft.offsets, origins, first, end, states)
        moving = listing(list(draft.offsets), "agent")
        reason = f"{change.reason}; the offset of {moving} moves until step {end}"
        change = replace(change, reason=reason, revision=replace(change.revision, settled=end))
    elif request.action == "apply" and request.within is not None:
        notes.append("within has no effect, since this scenario changes no offset")
    if request.target is not None or draft.offsets:
        notes += _warnings(manifest, draft, change, first, end)
    return dataclasses.replace(draft, change=change, notes=tuple(notes))


def move_end(run: Run, first: int, within: float | None) -> int:
    """The step at which a move from `first` is over."""
    seconds = within or max(DEFAULT_WITHIN, 4 * len(run.A) * run.step)
    return min(LAST_STEP, first + max(1, to_steps(min(seconds, run.step * LAST_STEP), run.step)))


def move_to(
    run: Run,
    change: Change,
    offsets: Mapping[str, list[float]],
    origins: Mapping[str, list[float]],
    first: int,
    end: int,
    states: list[str],
) -> Change:
    """The change, with each of these agents moving on to its offset from wherever it has got to."""
    moves = dict(change.moves)
    for name, offset in offsets.items():
        segments: list[Segment] = moves.get(name, [])
        offset = [*offset, *[0.0] * (len(run.A) - len(offset))]
        shift = np.subtract(offset, origins[name]) - (segments[-1].x if segments else 0)
        shift[np.abs(shift) <= 1e-12 * (np.abs(offset) + np.abs(origins[name]))] = 0
        if shift.any():
            segments = extend_moves(run, segments, shift, first, end, states=states)
            moves[name] = segments[max(0, sum(segment.first < first for segment in segments) - 1) :]
    return replace(change, moves=moves)


def _steered(
    manifest: Manifest, request: Request, step: int, first: int, end: int, notes: list[str]
) -> Revision:
    run, last = manifest.run, manifest.latest.revision
    shared, own, targets = last.steering, dict(last.own_steering), last.targets
    if request.target is not None:
        kept = [target for target in targets if target.end > step]
        targets = sorted([*kept, Target(first, end, request.target)], key=lambda each: each.first)
        _check_count(targets, last.targets, "targets")
    elif request.value is not None and request.agent is not None:
        own[request.agent] = _with_entry(own.get(request.agent, []), first, request.value, step)
    elif request.value is not None:
        shared = _with_entry(shared, first, request.value, step)
    course = last.course
    if run.course:
        names = signal_indices(running_plant(manifest))
        course = replan(
            run,
            last,
            step,
            steering=shared,
            own_steering=own,
            targets=targets,
            names=names,
            warnings=notes,
        )
    return replace(last, steering=shared, own_steering=own, targets=targets, course=course)


def _with_entry(steering: Steering, first: int, value: list[float], step: int) -> Steering:
    entries = sorted([*steering, (first, value)], key=lambda entry: entry[0])
    past = sum(at <= step for at, _ in entries)
    entries = entries[max(0, past - 1) :]
    _check_count(entries, steering, "steering inputs")
    return entries


def _check_count(
    entries: Steering | list[Target], before: Steering | list[Target], what: str
) -> None:
    if len(entries) > max(_MOST_SCHEDULED, len(before)):
        raise MessageError(f"too many {what} are scheduled already")


def _warnings(manifest: Manifest, draft: Draft, change: Change, first: int, end: int) -> list[str]:
    run, revision, found = manifest.run, change.revision, []
    if run.steps is not None and end > run.steps:
        found.append(f"the run ends at {run.steps * run.step:g} s, before this move is over")
    members = (manifest.members | draft.joining).values()
    if any(member.u_min is not None or member.u_max is not None for member in members):
        found += limit_warnings(
            Scenario.from_dict(draft.scenario),
            run.step,
            reference_segments(run, revision),
            change.moves,
            revision.steering,
            revision.own_steering,
            first=first,
        )
    return found
