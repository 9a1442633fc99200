"""Making up for a manifest that the broker has lost, from what the agents hold."""

import contextlib
from collections.abc import Mapping
from typing import Any

from msgspec.structs import replace

from h2sync.common.errors import RunError, ScenarioError
from h2sync.wire.messages.manifest import Change, Manifest
from h2sync.wire.messages.plan import Checkpoint, Member, Run
from h2sync.wire.messages.running import Status

from .scheduling import move_end, move_to


class CannotAdoptError(RunError):
    """This coordinator lacks what it needs. The run itself may be fine."""


def model(fingerprint: str) -> str:
    """The half of a fingerprint that `apply` may change."""
    return fingerprint.partition("-")[0]


def timing(fingerprint: str) -> str:
    """The half of a fingerprint that holds for the whole run."""
    return fingerprint.partition("-")[2]


def complete(
    base: Manifest, own: Manifest, statuses: list[Status], saved: Mapping[str, Checkpoint]
) -> Manifest:
    """`base` with the newest revision in any checkpoint, whose graph one of the two must have.

    The revisions in between are not needed. In lockstep none is made before all agents have saved
    the last, and in real time only the newest counts.
    """
    revisions = [each.revision for each in saved.values() if each.revision.action != "leave"]
    newest = max(revisions, key=lambda revision: revision.number, default=None)
    origins = [status.fingerprints[0] for status in statuses if status.fingerprints]
    origin = next(iter(origins), base.run.fingerprint)
    if timing(origin) != timing(base.run.fingerprint):
        raise CannotAdoptError(
            "the running network has this scenario, but with the [run] table and the step of "
            "the one that it began with, and the broker has lost those: give them in this "
            "scenario, or with --clock, --step, --delay and --duration"
        )
    base = replace(base, run=replace(base.run, fingerprint=origin))
    if newest is None or newest.number <= base.latest.revision.number:
        return base
    for source in (base, own):
        if model(source.latest.revision.fingerprint) == model(newest.fingerprint):
            like = source.latest
            same = (like.revision.F, like.revision.G) == (newest.F, newest.G)
            change = replace(
                like,
                revision=replace(newest, neighbours=[], listeners=None, moves=[]),
                reason="taken over from the agents",
                certificate=like.certificate if same else {},
            )
            # Our own first revision is no part of the run if another scenario began it.
            foreign = base.changes is own.changes and base.run != own.run
            earlier = [] if foreign else base.changes
            members = _with_origins(source.members | base.members, saved)
            change = _with_moves(base.run, change, members, source.scenario, saved)
            scenario = source.scenario | {"run": base.scenario["run"]}
            return replace(base, scenario=scenario, members=members, changes=[*earlier, change])
    raise CannotAdoptError(
        "the running network was changed with apply, and the broker has lost that scenario: "
        "start the coordinator with the scenario that was applied last"
    )


def _with_origins(members: dict[str, Member], saved: Mapping[str, Checkpoint]) -> dict[str, Member]:
    """An applied scenario has the offsets that agents moved to, but moves count from the first."""
    return members | {
        name: replace(members[name], offset=each.origin)
        for name, each in saved.items()
        if name in members and each.origin is not None and each.revision.action != "leave"
    }


def _with_moves(
    run: Run,
    change: Change,
    members: dict[str, Member],
    scenario: dict[str, Any],
    saved: Mapping[str, Checkpoint],
) -> Change:
    """Each agent's moves are in its own checkpoint, unless it has missed the last `apply`.

    Then its move is planned again. In lockstep that is the very path which was accepted. In real
    time the move's end may have passed, and any path to its offset will do.
    """
    newest = change.revision
    held = {
        name: each.revision
        for name in change.agents
        if (each := saved.get(name)) and each.revision.action != "leave"
    }
    moves = change.moves | {name: revision.moves for name, revision in held.items()}
    change = replace(change, moves={name: legs for name, legs in moves.items() if legs})
    scheduled = {name for each in scenario.get("formations", ()) for name in each["offsets"]}
    offsets = {
        name: scenario["agents"][name].get("offset") or [0.0] * len(run.A)
        for name, revision in held.items()
        if model(revision.fingerprint) != model(newest.fingerprint) and name not in scheduled
    }
    end = newest.settled if newest.settled > newest.step else move_end(run, newest.step, None)
    origins = {name: members[name].offset for name in offsets}
    with contextlib.suppress(ScenarioError):
        return move_to(run, change, offsets, origins, newest.step, end, [])
    return change
