"""Starting a run: waiting for its agents, and checking that they hear each other."""

import logging
import math

from msgspec.structs import replace

from h2sync.common.errors import RunError
from h2sync.common.wording import listing
from h2sync.wire.messages.manifest import Manifest
from h2sync.wire.messages.running import Status

from .adoption import is_scenario
from .roster import Roster, describe_shortfall, shortfall
from .run_state import RunState
from .snapshot import Snapshot

_log = logging.getLogger("h2sync.coordinator")


class Gathering:
    """Waits for the agents of `snapshot`, or else for those of our `own` scenario.

    Only agents that follow us count: one that still follows another coordinator may be in its run.
    With `going_back`, the agents' run has been given up, and is not to be adopted again.
    """

    def __init__(
        self,
        own: Manifest,
        snapshot: Snapshot | None,
        roster: Roster,
        instance: str,
        now: float,
        *,
        going_back: bool = False,
    ) -> None:
        self.snapshot = snapshot
        self._own = own
        self._roster = roster
        self._instance = instance
        self._going_back = going_back
        self._began = now
        self._strangers: set[str] = set()

    def running(self, now: float) -> str | None:
        """The id of a run of our scenario that some agent is in, and can tell the time of."""
        for status in () if self._going_back else self.started(now):
            timed = self._own.run.lockstep or status.clock is not None
            if timed and is_scenario(self._own, *[*status.fingerprints, "", ""][:2]):
                return status.run
        return None

    def started(self, now: float) -> list[Status]:
        """The statuses of the agents that have begun some run."""
        statuses = self._following(now).values()
        return [each for each in statuses if each.start is not None and each.run is not None]

    def missing(self, now: float) -> list[str]:
        """The agents that we still wait for. Raises `RunError` if some cannot follow their plan."""
        following, snapshot = self._following(now), self.snapshot
        manifest = snapshot.manifest if snapshot else self._own
        names = snapshot.agents if snapshot else [*manifest.members, *manifest.hosts]
        idle = {name for name, status in following.items() if status.run is None}
        if strangers := sorted(idle - manifest.members.keys() - {*names, *self._strangers}):
            self._strangers.update(strangers)
            _log.warning("online, but not in the scenario: %s", listing(strangers, "agent"))
        missing = [name for name in names if name not in following]
        # A realtime run that has begun does without agents that stay away.
        patience = max(manifest.run.patience, 2 * self._roster.silence)
        lenient = snapshot is not None and snapshot.begun and not manifest.run.lockstep
        lenient = lenient and not {*manifest.hosts} & {*missing}
        if missing and not (lenient and missing != names and now > self._began + patience):
            return missing
        shortfalls = {
            name: shortfall(
                name, status, manifest.run, manifest.members[name], manifest.revisions(name)
            )
            for name in names
            if (status := following.get(name)) and name not in manifest.hosts
        }
        if text := describe_shortfall(shortfalls):
            raise RunError(f"the run cannot start: {text}")
        return []

    def manifest(self, serial: int, now: float) -> Manifest:
        """The run to hand out, once nobody is missing. `serial` is that of its first plans."""
        if self.snapshot is None:
            return self._own
        manifest = self.snapshot.manifest
        # Agents that are still in a run hold a later state than the disk. Only a new id ends that.
        if all(status.run is None for status in self._roster.online(now).values()):
            return manifest
        run_id = self.snapshot.successor(self._instance, serial)
        return replace(manifest, run=replace(manifest.run, id=run_id))

    def prepare(self, state: RunState, now: float) -> None:
        """Put that run's state, and every agent's record, where the run is to go on."""
        if (snapshot := self.snapshot) is None:
            if self.started(now):
                state.say(
                    "warning", "the agents were in a run of another scenario, which ends", now
                )
            return
        for name in (*snapshot.manifest.members, *snapshot.manifest.hosts):
            if checkpoint := snapshot.checkpoints.get(name):
                self._roster[name].restore(checkpoint, state.run.id)
            elif state.run.lockstep or not snapshot.begun:
                self._roster[name].begin_afresh()
        if snapshot.begun:
            state.resume(snapshot.step, snapshot.saved_through, now)
        state.say("info", f"going on from the state on disk, at step {snapshot.step}", now)

    def _following(self, now: float) -> dict[str, Status]:
        online = self._roster.online(now).items()
        return {name: status for name, status in online if status.coordinator == self._instance}


class WaitingLog:
    """Says whom we wait for, ever more seldom."""

    def __init__(self, heartbeat: float, now: float) -> None:
        self._names: list[str] = []
        self._pause = self._heartbeat = heartbeat
        self._said_at = now

    def note(self, names: list[str], now: float) -> None:
        """These agents are awaited now."""
        if names and names != self._names and now >= self._said_at + self._pause:
            self._names, self._said_at = names, now
            self._pause = min(1.5 * self._pause, 5 * self._heartbeat)
            who = f"{len(names):,} agents" if len(names) > 100 else listing(names, "agent")
            _log.info("waiting for %s", who)


class StartCheck:
    """Decides that a run may start, and raises `RunError` where it never will."""

    def __init__(self, state: RunState) -> None:
        self.unready: list[str] = []
        """The agents that held up a new run at the latest look."""
        self._state = state
        self._checking_since = math.inf

    def ready(self, now: float) -> bool:
        """Whether every agent has its plan, hears its neighbours, and has saved its first step.

        Without that checkpoint, an agent that died at once would have nothing to go on from.
        """
        state = self._state
        names, roster = state.members(), state.roster
        for name in names:
            if failure := roster[name].failure:
                raise RunError(f"{state.title(name)} stopped: {failure.reason}")
        if state.resumed_at is not None:
            return self._ready_again(names, now)
        statuses = [state.current(name, now) for name in names]
        self.unready = [
            name
            for name, status in zip(names, statuses, strict=True)
            if not (status and status.phase == "ready" and state.saved(name))
        ]
        if not self.unready or None in statuses:
            self._checking_since = math.inf
            return not self.unready
        self._checking_since = min(self._checking_since, now)
        if now > self._checking_since + state.link_check:
            deaf = listing(roster.deaf_links(names, now))
            cause = deaf or "checkpoints or acknowledgements do not arrive"
            raise RunError(f"the link check failed: {cause}. Check the broker's ACL")
        return False

    def _ready_again(self, names: list[str], now: float) -> bool:
        """Links are not checked twice: some may lead to agents that have rightly gone."""
        state = self._state
        if not state.run.lockstep:
            names = [name for name in names if state.roster[name].live(now)]
        statuses = [state.current(name, now) for name in names]
        timed = (each and (state.run.lockstep or each.clock is not None) for each in statuses)
        return bool(names) and all(timed)
