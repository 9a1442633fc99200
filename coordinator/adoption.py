"""Taking over a run whose coordinator has gone."""

from msgspec.structs import replace

from h2sync.common.errors import RunError
from h2sync.common.wording import listing
from h2sync.wire.messages.manifest import Change, Manifest
from h2sync.wire.messages.running import SILENCE, Status

from .roster import Roster
from .run_state import RunState, lost

# Agents in real time do not wait for each other, so neither does their new coordinator, for long.
_GRACE = 1.2


class CannotAdoptError(RunError):
    """This coordinator lacks what it needs. The run itself may be fine."""


def runs_scenario(status: Status, own: Manifest) -> bool:
    """Whether an agent's run began with our scenario, or was changed to it.

    `apply` leaves the timing as it is, so that of an applied scenario does not count.
    """
    first, latest = [*status.fingerprints, "", ""][:2]
    applied = latest != first and _model(latest) == _model(own.run.fingerprint)
    return applied or own.run.fingerprint == first


def _model(fingerprint: str) -> str:
    return fingerprint.partition("-")[0]


def _timing(fingerprint: str) -> str:
    return fingerprint.partition("-")[2]


class Adoption:
    """Waits until it knows every revision that any agent may have acted on.

    `own` is the manifest that this coordinator's scenario gives.
    """

    def __init__(
        self, own: Manifest, run_id: str, roster: Roster, instance: str, now: float
    ) -> None:
        self.run_id = run_id
        self.waiting: list[str] = []
        self._own = replace(own, run=replace(own.run, id=run_id))
        self._roster = roster
        self._instance = instance
        self._began = now

    def _running(self, now: float) -> list[tuple[Status, float]]:
        """The statuses of the run's live agents, with the times at which they came."""
        seats = self._roster.seats.values()
        found = [(seat.live(now), seat.heard_at) for seat in seats]
        return [(status, at) for status, at in found if status and status.run == self.run_id]

    def is_hopeless(self, retained: Manifest | None, now: float) -> bool:
        """Whether no agent is left to tell a realtime run's start and its clock."""
        timed = [s for s, _ in self._running(now) if s.start is not None and s.clock is not None]
        return not timed and not self._base(retained).run.lockstep

    def manifest(self, retained: Manifest | None, now: float) -> Manifest | None:
        """The run's manifest, or None while that is not yet certain."""
        waited = now - self._began
        try:
            manifest = self._extend(self._base(retained), now)
        except CannotAdoptError:
            if waited < SILENCE:
                return None
            raise
        newest = max((status.revision for status, _ in self._running(now)), default=0)
        self.waiting = [name for name in manifest.latest.agents if not self._accounted(name, now)]
        if not manifest.run.lockstep:
            known = manifest.latest.revision.number >= newest
            known = known and not self.is_hopeless(retained, now)
            return manifest if known and (not self.waiting or waited > _GRACE) else None
        for name in self.waiting:
            seat = self._roster[name]
            status = seat.live(now)
            if status and status.run is None and not seat.saved(self.run_id) and waited > SILENCE:
                raise lost(name)
        if self.waiting and waited > manifest.run.patience:
            names = listing(self.waiting, "agent")
            raise RunError(f"{names} stayed away for more than {manifest.run.patience:g} s")
        return None if self.waiting else manifest

    def take_over(self, ledger: RunState, now: float) -> None:
        """Give a new ledger the run's clock, start and stable step, as its agents report them."""
        run, running = ledger.run, self._running(now)
        # The report that travelled fastest says most about the network's time.
        shifts = [s.clock + s.round_trip / 2 - at for s, at in running if s.clock is not None]
        ledger.shift = max(shifts, default=0.0)
        starts = [status.start for status, _ in running if status.start is not None]
        ledger.start = starts[0] if starts else now + ledger.shift
        ledger.stable = max((status.stable for status, _ in running), default=0)
        ledger.say("info", f"adopted the running network at step {ledger.step(now)}", now)
        if _timing(run.fingerprint) != _timing(self._own.run.fingerprint):
            kept = f"{run.clock}, step {run.step:g} s, delay {run.delay}"
            ledger.say("warning", f"it keeps its own [run] settings: {kept}", now)

    def _base(self, retained: Manifest | None) -> Manifest:
        return retained if retained and retained.run.id == self.run_id else self._own

    def _accounted(self, name: str, now: float) -> bool:
        seat = self._roster[name]
        status, checkpoint = seat.live(now), seat.saved(self.run_id)
        if status is None or status.coordinator != self._instance:
            return False
        if status.run == self.run_id and not status.fingerprints:
            seat.fresh = True
            return True
        return checkpoint is not None and checkpoint.revision.number >= status.revision

    def _extend(self, base: Manifest, now: float) -> Manifest:
        """Add the newest revision in any checkpoint, which the broker's copy may lack."""
        saved = [seat.saved(self.run_id) for seat in self._roster.seats.values()]
        revisions = [each.revision for each in saved if each and each.revision.action != "leave"]
        newest = max(revisions, key=lambda revision: revision.number, default=None)
        origins = [
            status.fingerprints[0] for status, _ in self._running(now) if status.fingerprints
        ]
        origin = next(iter(origins), base.run.fingerprint)
        if _timing(origin) != _timing(base.run.fingerprint):
            raise CannotAdoptError(
                "the running network has this scenario, but with the [run] table and the step of "
                "the one that it began with, and the broker has lost those: give them in this "
                "scenario, or with --clock, --step, --delay and --duration"
            )
        base = replace(base, run=replace(base.run, fingerprint=origin))
        if newest is None or newest.number <= base.latest.revision.number:
            return base
        for source in (base, self._own):
            if _model(source.latest.revision.fingerprint) == _model(newest.fingerprint):
                like = source.latest
                same = (like.revision.F, like.revision.G) == (newest.F, newest.G)
                change = Change(
                    replace(newest, neighbours=[]),
                    like.agents,
                    like.edges,
                    "taken over from the agents",
                    like.certificate if same else {},
                )
                # Our own first revision is no part of the run if another scenario began it.
                foreign = base.changes is self._own.changes and base.run != self._own.run
                earlier = [] if foreign else base.changes
                members = source.members | base.members
                scenario = source.scenario | {"run": base.scenario["run"]}
                return replace(base, scenario=scenario, members=members, changes=[*earlier, change])
        raise CannotAdoptError(
            "the running network was changed with apply, and the broker has lost that scenario: "
            "start the coordinator with the scenario that was applied last"
        )
