"""Taking over a run whose coordinator has gone."""

import contextlib
import math
from collections.abc import Mapping
from typing import Any

from msgspec.structs import replace

from h2sync.common.errors import RunError, ScenarioError
from h2sync.common.wording import listing
from h2sync.wire.messages.manifest import Change, Manifest
from h2sync.wire.messages.plan import Checkpoint, Member, Run
from h2sync.wire.messages.running import Status

from .distribution import LostCheckpointError
from .roster import Roster
from .run_state import RunState
from .scheduling import move_end, move_to
from .snapshot import Snapshot

# The heartbeats for which a new coordinator of a realtime run waits for silent agents.
_GRACE = 1.2
# A coordinator has eight subscriptions of its own, and some brokers allow ten.
_AT_A_TIME = 2


class CannotAdoptError(RunError):
    """This coordinator lacks what it needs. The run itself may be fine."""


def _model_digest(fingerprint: str) -> str:
    """The half of a fingerprint that `apply` may change."""
    return fingerprint.partition("-")[0]


def _timing_digest(fingerprint: str) -> str:
    """The half of a fingerprint that holds for the whole run."""
    return fingerprint.partition("-")[2]


def _with_newest_revision(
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
    if _timing_digest(origin) != _timing_digest(base.run.fingerprint):
        raise CannotAdoptError(
            "the running network has this scenario, but with the [run] table and the step of "
            "the one that it began with, and the broker has lost those: give them in this "
            "scenario, or with --clock, --step, --delay and --duration"
        )
    base = replace(base, run=replace(base.run, fingerprint=origin))
    if newest is None or newest.number <= base.latest.revision.number:
        return base
    for source in (base, own):
        if _model_digest(source.latest.revision.fingerprint) == _model_digest(newest.fingerprint):
            like = source.latest
            same = (like.revision.F, like.revision.G) == (newest.F, newest.G)
            change = replace(
                like,
                revision=newest.shared,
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
    change = replace(change, moves={name: segments for name, segments in moves.items() if segments})
    scheduled = {name for each in scenario.get("formations", ()) for name in each["offsets"]}
    offsets = {
        name: scenario["agents"][name].get("offset") or [0.0] * len(run.A)
        for name, revision in held.items()
        if _model_digest(revision.fingerprint) != _model_digest(newest.fingerprint)
        and name not in scheduled
    }
    end = newest.settled if newest.settled > newest.step else move_end(run, newest.step, None)
    origins = {name: members[name].offset for name in offsets}
    with contextlib.suppress(ScenarioError):
        return move_to(run, change, offsets, origins, newest.step, end, [])
    return change


def is_scenario(own: Manifest, first: str, latest: str) -> bool:
    """Whether a run with these two fingerprints began with our scenario, or was changed to it.

    `apply` leaves the timing as it is, so that of an applied scenario does not count.
    """
    applied = latest != first and _model_digest(latest) == _model_digest(own.run.fingerprint)
    return applied or own.run.fingerprint == first


class Adoption:
    """Waits until it knows every revision that any agent may have acted on.

    Otherwise our next change could reuse a revision's number, and agents would differ on its
    meaning. `own` is the manifest that this coordinator's scenario gives.
    """

    def __init__(
        self,
        own: Manifest,
        run_id: str,
        snapshot: Snapshot | None,
        roster: Roster,
        instance: str,
        now: float,
    ) -> None:
        self.run_id = run_id
        self.waiting: list[str] = []
        self._own = replace(own, run=replace(own.run, id=run_id))
        self._snapshot = snapshot if snapshot and snapshot.manifest.run.id == run_id else None
        self._roster = roster
        self._instance = instance
        self._began = now
        self._asked: dict[str, float] = {}

    def next_checkpoints(self, retained: Manifest | None, now: float) -> list[str]:
        """The agents whose retained checkpoints to ask for by name now.

        Hosted brokers allow few subscriptions, so those that we lack take turns. Agents that are
        offline come first, since the others send theirs unasked.
        """
        roster = self._roster
        names = {*self._own.members, *self._base(retained).members, *self._own.hosts}
        lacking = [name for name in names if roster[name].saved(self.run_id) is None]
        lacking.sort(key=lambda n: (bool(roster[n].live(now)), self._asked.get(n, -math.inf), n))
        self._asked |= dict.fromkeys(lacking[:_AT_A_TIME], now)
        return lacking[:_AT_A_TIME]

    def is_hopeless(self, retained: Manifest | None, now: float) -> bool:
        """Whether no agent is left to tell a realtime run's start and its clock."""
        timed = [s for s, _ in self._running(now) if s.start is not None and s.clock is not None]
        return not timed and not self._base(retained).run.lockstep

    def manifest(self, retained: Manifest | None, now: float) -> Manifest | None:
        """The run's manifest, or None while that is not yet certain."""
        roster, waited = self._roster, now - self._began
        statuses = [status for status, _ in self._running(now)]
        saved = {n: each for n in roster.records if (each := roster[n].saved(self.run_id))}
        try:
            manifest = _with_newest_revision(self._base(retained), self._own, statuses, saved)
        except CannotAdoptError:
            # The retained manifest may still be on its way.
            if waited < roster.silence:
                return None
            raise
        run = manifest.run
        names = [*manifest.latest.agents, *manifest.hosts]
        self.waiting = [name for name in names if not self._accounted(name, now)]
        if not run.lockstep:
            newest = max((status.revision for status in statuses), default=0)
            known = manifest.latest.revision.number >= newest
            known = known and not self.is_hopeless(retained, now)
            timely = not self.waiting or waited > _GRACE * run.heartbeat
            return manifest if known and timely else None
        for name in self.waiting:
            status = roster[name].live(now)
            outside = status is not None and status.run != self.run_id
            if outside and name not in saved and waited > roster.silence:
                raise LostCheckpointError(name)
        if self.waiting and waited > run.patience:
            who = listing(self.waiting, "agent")
            raise RunError(f"{who} stayed away for more than {run.patience:g} s")
        return None if self.waiting else manifest

    def take_over(self, state: RunState, now: float) -> None:
        """Give a new state the run's clock, start and saved step, as its agents report them."""
        run, running, snapshot = state.run, self._running(now), self._snapshot
        # The report that travelled fastest says most about the network's time.
        times = [s.clock + s.round_trip / 2 + now - at for s, at in running if s.clock is not None]
        start = next((status.start for status, _ in running if status.start is not None), None)
        if not times and run.lockstep:
            start = None
        saved_through = max((status.stable for status, _ in running), default=0)
        state.adopt(start, max(times, default=state.network_time(now)), saved_through, now)
        if snapshot is not None and snapshot.resumed_at is not None:
            state.resume(snapshot.resumed_at, 0, now)
        # In lockstep the disk may lack a disturbance whose effect the neighbours have seen.
        if snapshot is not None and not run.lockstep:
            for name, checkpoint in snapshot.checkpoints.items():
                if state.saved(name) is None and not state.roster[name].fresh:
                    state.roster[name].take_checkpoint(checkpoint, retained=True)
        state.say("info", f"adopted the running network at step {state.step(now)}", now)
        if _timing_digest(run.fingerprint) != _timing_digest(self._own.run.fingerprint):
            kept = f"{run.clock}, step {run.step:g} s, delay {run.delay}"
            state.say("warning", f"it keeps its own [run] settings: {kept}", now)

    def _running(self, now: float) -> list[tuple[Status, float]]:
        """The statuses of the run's live agents, with the times at which they came."""
        found = [(record.live(now), record.heard_at) for record in self._roster.records.values()]
        return [(status, at) for status, at in found if status and status.run == self.run_id]

    def _base(self, retained: Manifest | None) -> Manifest:
        """The newest whole manifest of the run: the broker's, the disk's, or else our own."""
        copies = [retained, self._snapshot.manifest if self._snapshot else None]
        ours = [each for each in copies if each and each.run.id == self.run_id]
        return max(ours, key=lambda each: each.latest.revision.number, default=self._own)

    def _accounted(self, name: str, now: float) -> bool:
        """Whether we hold the agent's newest revision, and its old coordinator can add none."""
        record = self._roster[name]
        status, checkpoint = record.live(now), record.saved(self.run_id)
        if status is None or status.coordinator != self._instance:
            return False
        if status.run == self.run_id and not status.fingerprints:
            record.begin_afresh(keep_checkpoint=True)
            return True
        return checkpoint is not None and checkpoint.revision.number >= status.revision
