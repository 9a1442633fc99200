"""The run in hand: its manifest, its members, and the plans that they are owed."""

import logging
from collections.abc import Iterable
from typing import Literal

from msgspec.structs import replace

from h2sync.common.errors import RunError
from h2sync.wire.messages.manifest import Change, Manifest
from h2sync.wire.messages.plan import Checkpoint, Member, Plan, Revision
from h2sync.wire.messages.running import Notice, Status
from h2sync.wire.messages.topics import Topics
from h2sync.wire.transport.connection import Outgoing

from .roster import AgentRecord, Roster

_log = logging.getLogger("h2sync.coordinator")
_KEPT_CHANGES = 16


class RunState:
    """Every change raises `serial`, and an agent gets its plan until it reports that serial."""

    def __init__(
        self,
        manifest: Manifest,
        roster: Roster,
        topics: Topics,
        instance: str,
        outbox: list[Outgoing],
    ) -> None:
        self.manifest = manifest
        self.run = manifest.run
        self.roster = roster
        self.serial = 1
        self.start: float | None = None
        self.shift = 0.0
        """What to add to our monotonic time to get the network's."""
        self.stable = 0
        """No agent will need a sample from before this step again."""
        self.proposal: Change | None = None
        self.joining: dict[str, Member] = {}
        # Long enough for TCP to get a few packets through a lossy network.
        self.link_check = 10 + 10 * self.run.resend_after
        self._missed_by_leavers = 0
        self._topics = topics
        self._instance = instance
        self._outbox = outbox

    def members(self) -> list[str]:
        """The agents of the latest revision, and those that have yet to finish leaving."""
        changes = self.manifest.changes
        names = dict.fromkeys(changes[-1].agents)
        for change, following in zip(changes, changes[1:], strict=False):  # noqa: RUF007
            if following.revision.step > self.stable:
                names |= dict.fromkeys(change.agents)
        leavers = [name for name, leave in self._unlisted().items() if leave.step > self.stable]
        return [*names, *leavers]

    def _unlisted(self) -> dict[str, Revision]:
        """The last revision of each lockstep agent that only a lost manifest had as a member.

        Its neighbours need its samples until then.
        """
        found, last = {}, replace(self.manifest.latest.revision, action="leave")
        for name in self.roster.seats.keys() - self.manifest.members.keys() - self.joining.keys():
            saved = self.roster[name].saved(self.run.id)
            if self.run.lockstep and saved and saved.revision.number <= last.number:
                found[name] = saved.revision if saved.revision.action == "leave" else last
        return found

    def current(self, name: str, now: float) -> Status | None:
        """The agent's status, if it is online and has its latest plan."""
        status = self.roster[name].live(now)
        fits = status and (status.coordinator, status.plan) == (self._instance, self.serial)
        return status if fits else None

    def step(self, now: float) -> int:
        """The step that the run has reached."""
        if self.start is None:
            return 0
        if self.run.lockstep:
            statuses = (self.roster[name].status for name in self.manifest.latest.agents)
            steps = [status.step for status in statuses if status and status.run == self.run.id]
            return max(self.stable, min(steps, default=0))
        due = max(0, int((now + self.shift - self.start) / self.run.step))
        return due if self.run.steps is None else min(due, self.run.steps)

    def missed(self) -> int:
        """The samples missed so far, by all that have taken part."""
        return self._missed_by_leavers + self._missed(self.manifest.members)

    def _missed(self, names: Iterable[str]) -> int:
        return sum(each.missed for name in names if (each := self.roster[name].saved(self.run.id)))

    def say(self, level: Literal["info", "warning", "error"], text: str, now: float) -> None:
        """Write to the log, here and on the broker."""
        if level != "error":
            _log.log(logging.INFO if level == "info" else logging.WARNING, "%s", text)
        notice = Notice(level, text[:4000], self.run.id, self.step(now))
        self._outbox.append((self._topics.of("log"), notice.encode(), False))

    def publish(self) -> None:
        """Leave the manifest with the broker, for monitors and for our successor."""
        self._outbox.append((self._topics.of("manifest"), self.manifest.encode(), True))

    def propose(self, change: Change | None, joining: dict[str, Member]) -> None:
        """Ask the agents to check a change's links, or with None to forget it."""
        self.proposal, self.joining = change, joining
        self.serial += 1

    def commit(
        self, change: Change, joining: dict[str, Member], scenario: dict[str, object]
    ) -> None:
        """Make a change final."""
        changes = [*self.manifest.changes, change]
        while len(changes) > _KEPT_CHANGES and changes[1].revision.step <= self.stable:
            del changes[0]
        known = self.manifest.members | joining
        members = {name: known[name] for each in changes for name in each.agents}
        self._missed_by_leavers += self._missed(
            name for name in self.manifest.members if name in joining or name not in members
        )
        self.manifest = replace(self.manifest, changes=changes, members=members, scenario=scenario)
        for name in joining:
            self.roster[name].checkpoint, self.roster[name].fresh = None, True
        self.propose(None, {})
        self.publish()

    def raise_stable(self, now: float) -> bool:
        """Move `stable` up to the oldest checkpoint that may be needed, and say if it moved."""
        steps = []
        for name in self.members():
            seat = self.roster[name]
            checkpoint = seat.saved(self.run.id)
            if self.run.lockstep or seat.live(now):
                steps.append(checkpoint.step if checkpoint else self.stable)
        before, self.stable = self.stable, max(self.stable, min(steps, default=0))
        return self.stable > before

    def send_plans(self, now: float) -> None:
        """Send each agent that is behind its plan, and repeat that until it has it."""
        expected = {*self.members(), *self.joining}
        for name, seat in self.roster.seats.items():
            status = seat.live(now)
            if status is None or status.coordinator != self._instance or status.plan == self.serial:
                continue
            instance, serial, sent_at = seat.planned
            repeat = (instance, serial) == (status.instance, self.serial)
            if (repeat and now < sent_at + self.run.pulse) or (
                name not in expected and status.run != self.run.id
            ):
                continue
            if self._may_be_leaving(seat, status):
                continue
            plan = self._plan(seat, status, now, announce=instance != status.instance)
            seat.planned = status.instance, self.serial, now
            self._outbox.append((self._topics.of("plan", name), plan.encode(), False))

    def _shows_part(self, status: Status) -> bool:
        return status.run == self.run.id and bool(status.fingerprints)

    def _may_be_leaving(self, seat: AgentRecord, status: Status) -> bool:
        """Whether only its checkpoint, which has yet to come, can tell that it is still needed."""
        listed = seat.name in self.manifest.members or seat.name in self.joining
        saved = seat.saved(self.run.id)
        known = saved is not None and saved.revision.number >= status.revision
        return self.run.lockstep and self._shows_part(status) and not (listed or known)

    def _plan(self, seat: AgentRecord, status: Status, now: float, *, announce: bool) -> Plan:
        name, manifest = seat.name, self.manifest
        revisions = [] if name in self.joining else manifest.revisions(name)
        if unlisted := name not in manifest.members and self._unlisted().get(name):
            revisions = [unlisted]
        proposal = None
        if self.proposal is not None and (revisions or name in self.joining):
            old = dict(manifest.latest.neighbours.get(name, ()))
            proposal = [
                other for other, _ in self.proposal.neighbours.get(name, ()) if other not in old
            ]
        checkpoint = None
        # A process's first checkpoint may come before the status that shows its part.
        saved = seat.saved(self.run.id)
        has_part = self._shows_part(status) or (saved and saved.instance == status.instance)
        if revisions and not has_part:
            if unlisted:
                raise RunError(
                    f"agent {name} has restarted before it could leave, and its settings were "
                    "lost with the broker and the coordinator"
                )
            checkpoint = self._checkpoint(seat)
            if checkpoint and announce and self.start is not None:
                origin = (
                    f"its checkpoint at step {checkpoint.at}"
                    if checkpoint.resumable
                    else "a new plant"
                )
                self.say("info", f"agent {name} has restarted, and goes on from {origin}", now)
        # An agent with no revision is only being told that it has no part.
        member = (
            self.joining.get(name)
            or manifest.members.get(name)
            or next(iter(manifest.members.values()))
        )
        return Plan(
            coordinator=self._instance,
            serial=self.serial,
            instance=status.instance,
            run=self.run,
            member=member,
            revisions=revisions,
            proposal=proposal,
            checkpoint=checkpoint,
        )

    def _checkpoint(self, seat: AgentRecord) -> Checkpoint | None:
        """What an agent that has no state goes on from."""
        checkpoint = seat.saved(self.run.id)
        if self.start is None and not (checkpoint and checkpoint.resumable):
            seat.checkpoint = None
            return None
        if checkpoint is None and seat.fresh:
            return None
        if not self.run.lockstep:
            revision = self.manifest.latest.revision
            return checkpoint or Checkpoint(
                self.run.id, "", (1, 0), 0, 0, False, None, [], [], 0, revision
            )
        if checkpoint is None or checkpoint.step < min(
            self.stable, checkpoint.at if checkpoint.final else self.stable
        ):
            raise lost(seat.name)
        if not checkpoint.resumable:
            raise RunError(
                f"agent {seat.name} has restarted, but its plant cannot save its state, so a "
                "lockstep run cannot go on with the same numbers"
            )
        return checkpoint


def lost(name: str) -> RunError:
    """The error for an agent that has nothing to go on from."""
    return RunError(
        f"agent {name} has restarted, and every copy of its checkpoint is lost: the broker and "
        "the coordinator have both restarted since it was saved"
    )
