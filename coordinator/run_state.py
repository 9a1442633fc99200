"""The state of the current run: its manifest, its members, its clock and its progress."""

import logging
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, Literal

from msgspec import UNSET
from msgspec.structs import replace

from h2sync.common.errors import MessageError, RunError
from h2sync.wire.messages.manifest import Change, Manifest
from h2sync.wire.messages.plan import Checkpoint, Member, Revision
from h2sync.wire.messages.running import Notice, Status
from h2sync.wire.messages.world import title

from .channel import Channel
from .roster import Roster

LONGEST_NAP = 1.0
"""The coordinator asks to be woken at least this often."""
_log = logging.getLogger("h2sync.coordinator")
_KEPT_CHANGES = 16
_MOST_REMEMBERED = 1000
_MOST_WARNINGS = 20
_EARLIER = ""
"""The key in `Manifest.misses` of memberships that are over. No agent has that id."""


class DeadEndError(RunError):
    """The run has failed for good: going on from the disk would lead to the same end."""


class AwakeClock:
    """Monotonic time, less the stretches in which this process did not run.

    Every timeout goes by it. A process that was paused or starved could hear nobody meanwhile, so
    that silence says nothing about the others.
    """

    def __init__(self, now: float) -> None:
        self.asleep = 0.0
        self._last = now

    def read(self, now: float) -> float:
        """The time awake at the monotonic time `now`."""
        if now - self._last > 2 * LONGEST_NAP:
            self.asleep += now - self._last - LONGEST_NAP
        self._last = max(self._last, now)
        return now - self.asleep


class RunState:
    """Every change raises `serial`, and an agent gets its plan until it reports that serial.

    Agents take no serial twice from one coordinator, so a second run of ours counts on from the
    first. `now` is always time awake.
    """

    def __init__(
        self, manifest: Manifest, roster: Roster, channel: Channel, clock: AwakeClock, serial: int
    ) -> None:
        self.manifest = manifest
        self.run = manifest.run
        self.roster = roster
        self.serial = serial
        self.start: float | None = None
        """The network's time at step 0."""
        self.saved_through = 0
        """No agent will need a sample from before this step again. On the wire it is `stable`."""
        self.resumed_at: int | None = None
        self.proposal: Change | None = None
        self.joining: dict[str, Member] = {}
        # Long enough for TCP to get a few packets through a lossy network.
        self.link_check = 10 * (self.run.heartbeat + self.run.resend_after)
        self._shift = 0.0
        self.warnings: list[str] = []
        self._said: set[str] = set()
        self._channel = channel
        self._clock = clock
        roster.allow_heartbeat(self.run.heartbeat)

    @property
    def begun(self) -> bool:
        """Whether any agent may have taken a step."""
        return self.start is not None or self.resumed_at is not None

    def network_time(self, now: float) -> float:
        """The time that agents go by, which does not stop while we sleep."""
        return now + self._clock.asleep + self._shift

    def begin(self, now: float) -> None:
        """Fix the start. In real time it leaves the beacon time to arrive."""
        run, self.start = self.run, self.network_time(now)
        if not run.lockstep:
            self.start += 2 * run.pulse - (self.resumed_at or 0) * run.step
        if self.resumed_at is None:
            count = len(self.manifest.latest.agents)
            self.say("info", f"all {count} agents hear their neighbours: starting", now)

    def adopt(self, start: float | None, time: float, saved_through: int, now: float) -> None:
        """Go on with a predecessor's clock, on which it is `time` now."""
        self._shift += time - self.network_time(now)
        self.start = time if start is None else start
        self.saved_through = saved_through

    def resume(self, step: int, saved_through: int, now: float) -> None:
        """The run went on from the disk at `step`."""
        self.resumed_at = step
        self.saved_through = max(self.saved_through, saved_through)
        # A lockstep agent that sees a start will not go on with another plant than it had.
        if self.run.lockstep and self.start is None:
            self.start = self.network_time(now)

    def members(self) -> list[str]:
        """The agents of the latest revision, those that have yet to finish leaving, and a world."""
        agents = needed(self.manifest, self.saved_through)
        return [*agents, *self.unlisted(pending=True), *self.manifest.hosts]

    def title(self, name: str) -> str:
        """A member in words."""
        return title(name, self.run.world)

    def unlisted(self, *, pending: bool = False) -> dict[str, Revision]:
        """The last revision of each lockstep agent that only a lost manifest had as a member.

        Its neighbours need its samples until then. With `pending`, only where that is to come.
        """
        found, last = {}, replace(self.manifest.latest.revision, action="leave")
        listed = {*self.manifest.members, *self.joining, *self.manifest.hosts}
        for name in self.roster.records.keys() - listed:
            saved = self.saved(name)
            if self.run.lockstep and saved and saved.revision.number <= last.number:
                leave = saved.revision if saved.revision.action == "leave" else last
                if not pending or leave.step > self.saved_through:
                    found[name] = leave
        return found

    def saved(self, name: str) -> Checkpoint | None:
        """An agent's latest checkpoint of this run."""
        return self.roster[name].saved(self.run.id)

    def can_restart(self, name: str) -> bool:
        """Whether the neighbours still hold all that a lockstep agent's checkpoint needs."""
        saved = self.saved(name)
        if saved is None:
            return self.roster[name].fresh
        return saved.step >= (
            min(self.saved_through, saved.at) if saved.final else self.saved_through
        )

    def check(self, checkpoint: Checkpoint, now: float) -> None:
        """Raise `MessageError` for a checkpoint that no agent of this run can have made."""
        run = self.run
        if checkpoint.run != run.id:
            raise MessageError("the checkpoint is of another run")
        reached = self.saved_through if run.lockstep else self.step(now) + 2**24
        furthest = max(reached, self.manifest.latest.revision.step) + 2 * run.window
        if not checkpoint.step <= checkpoint.at <= min(furthest, run.steps or furthest):
            raise MessageError("the checkpoint has an absurd step")

    def current(self, name: str, now: float) -> Status | None:
        """The agent's status, if it is online and has its latest plan."""
        status = self.roster[name].live(now)
        ours = (self._channel.instance, self.serial)
        return status if status and (status.coordinator, status.plan) == ours else None

    def step(self, now: float) -> int:
        """The step that the run has reached."""
        if self.start is None:
            return self.resumed_at or 0
        if self.run.lockstep:
            statuses = (self.roster[name].status for name in self.manifest.latest.agents)
            steps = [status.step for status in statuses if status and status.run == self.run.id]
            return max(self.saved_through, self.resumed_at or 0, min(steps, default=0))
        due = int((self.network_time(now) - self.start) / self.run.step)
        due = max(self.resumed_at or 0, due)
        last = self.manifest.latest.revision
        end = last.step if last.action == "stop" else self.run.steps
        return due if end is None else min(due, end)

    def reached(self) -> int:
        """The furthest step that any member is known to have taken."""
        records = [self.roster[name] for name in self.members()]
        steps = [
            each.status.step for each in records if each.status and each.status.run == self.run.id
        ]
        return max([0, *steps, *(saved.at for e in records if (saved := e.saved(self.run.id)))])

    def misses(self) -> tuple[int, int]:
        """The samples missed by all that have taken part, and how many of them were discarded."""
        return self._misses([_EARLIER, *self.manifest.members])

    def _misses(self, names: Iterable[str]) -> tuple[int, int]:
        counts = []
        for name in names:
            saved = None if name == _EARLIER else self.saved(name)
            noted = self.manifest.misses.get(name, (0, 0))
            counts.append(max(noted, (saved.missed, saved.discarded) if saved else noted))
        return sum(each[0] for each in counts), sum(each[1] for each in counts)

    def sent(self) -> int:
        """The samples sent by all that have taken part."""
        return self._sent([_EARLIER, *self.manifest.members])

    def _sent(self, names: Iterable[str]) -> int:
        noted, total = self.manifest.sent or {}, 0
        for name in names:
            saved, count = None if name == _EARLIER else self.saved(name), 0
            if saved is not None:
                count = saved.at - self._joined(name) if saved.sent is UNSET else saved.sent
            total += max(noted.get(name, 0), count)
        return total

    def _joined(self, name: str) -> int:
        """The step at which an agent that does not count its samples joined, if that is known."""
        steps = [
            change.revision.step
            for before, change in pairwise(self.manifest.changes)
            if name in change.neighbours and name not in before.neighbours
        ]
        return max(steps, default=0)

    def note_misses(self, names: Iterable[str]) -> None:
        """Put the counts of agents that are gone into the manifest, which outlasts us."""
        known, noted = self.manifest.misses, self.manifest.sent or {}
        counts = {name: self._misses([name]) for name in names if name in self.manifest.members}
        news = {name: each for name, each in counts.items() if each > known.get(name, (0, 0))}
        sent = noted | {name: count for name in counts if (count := self._sent([name]))}
        if news or sent != noted:
            self.manifest = replace(self.manifest, misses=known | news, sent=sent or UNSET)
            self.publish()

    def say(self, level: Literal["info", "warning", "error"], text: str, now: float) -> None:
        """Write to the log, here and on the broker."""
        if level != "error":
            _log.log(logging.INFO if level == "info" else logging.WARNING, "%s", text)
        self._channel.send("log", Notice(level, text[:4000], self.run.id, self.step(now)))

    def say_once(self, text: str, now: float) -> None:
        """Say a warning, unless it has been said."""
        if text not in self._said and len(self._said) < _MOST_REMEMBERED:
            self._said.add(text)
            self.say("warning", text, now)

    def warn(self, text: str, now: float, *, again: bool = False) -> None:
        """Say a warning that the result is to list too."""
        if text not in self.warnings and len(self.warnings) < _MOST_WARNINGS:
            self.warnings.append(text)
        if again:
            self.say("warning", text, now)
        else:
            self.say_once(text, now)

    def publish(self) -> None:
        """Leave the manifest with the broker, for monitors and for our successor."""
        self._channel.retain("manifest", self.manifest)

    def propose(self, change: Change | None, joining: dict[str, Member]) -> None:
        """Ask the agents to check a change's links, or with None to forget it."""
        self.proposal, self.joining = change, joining
        self.serial += 1

    def commit(self, change: Change, joining: dict[str, Member], scenario: dict[str, Any]) -> None:
        """Make a change final, or raise `MessageError` if its readers would reject it.

        The manifest goes out before any plan, so that a successor finds it no older than they are.
        """
        changes = [*self.manifest.changes, change]
        # A restarted agent needs every revision from `saved_through` on.
        while len(changes) > _KEPT_CHANGES and changes[1].revision.step <= self.saved_through:
            del changes[0]
        known = self.manifest.members | joining
        members = {name: known[name] for each in changes for name in each.agents}
        over = [name for name in self.manifest.members if name in joining or name not in members]
        misses = {name: each for name, each in self.manifest.misses.items() if name not in over}
        if any(earlier := self._misses([_EARLIER, *over])):
            misses[_EARLIER] = earlier
        sent = {name: each for name, each in (self.manifest.sent or {}).items() if name not in over}
        if count := self._sent([_EARLIER, *over]):
            sent[_EARLIER] = count
        manifest = replace(
            self.manifest,
            changes=changes,
            members=members,
            scenario=scenario,
            misses=misses,
            sent=sent or UNSET,
        )
        Manifest.decode(manifest.encode())
        self.manifest = manifest
        for name in joining:
            self.roster[name].begin_afresh()
        self.propose(None, {})
        self.publish()

    def raise_saved_through(self, now: float) -> bool:
        """Move up to the oldest checkpoint that may be needed, and say if that was a move.

        It never goes back, since agents have dropped their samples before it.
        """
        before, steps = self.saved_through, []
        for name in self.members():
            if self.run.lockstep or self.roster[name].live(now):
                steps.append(saved.step if (saved := self.saved(name)) else before)
        self.saved_through = max(before, min(steps, default=0))
        return self.saved_through > before


def needed(manifest: Manifest, saved_through: int) -> list[str]:
    """The agents of the latest revision, and of each that may still be in force somewhere."""
    names = dict.fromkeys(manifest.latest.agents)
    for change, following in pairwise(manifest.changes):
        if following.revision.step > saved_through:
            names |= dict.fromkeys(change.agents)
    return list(names)


@dataclass(frozen=True)
class Progress:
    """Where a run stands, as `Network.progress` gives it.

    Attributes
    ----------
    phase : str
        "gathering", "adopting", "ready", "running", "done" or "failed".
    step : int
        The step that the slowest agent has reported or, in real time, that is due.
    steps : int or None
        The run's length, or None if it lasts until it is stopped.
    disagreement : float or None
        That at the agents' latest common checkpoint, or None before the first.
    missed : int
        The samples missed, up to the latest checkpoints.
    offline : tuple of str
        The agents that are not there.
    measured_at : int or None
        The step of `disagreement`.

    Examples
    --------
    >>> from h2sync import Progress
    >>> def settled(progress):  # A condition for Network.until
    ...     return progress.disagreement is not None and progress.disagreement < 1e-3
    >>> settled(Progress("running", 1500, 2000, 2e-4, 0, ()))
    True
    """

    phase: str
    step: int
    steps: int | None
    disagreement: float | None
    missed: int
    offline: tuple[str, ...]
    measured_at: int | None = None
