"""What the coordinator knows of each agent: its status, its checkpoint and its features."""

from collections import defaultdict
from collections.abc import Iterable

from msgspec.structs import replace

from h2sync.common.errors import MessageError
from h2sync.common.limits import AGENTS_ON_A_BROKER
from h2sync.common.wording import listing
from h2sync.plan import features
from h2sync.wire.messages.plan import Checkpoint, Member, Revision, Run
from h2sync.wire.messages.running import SILENCE, Status

# No agent restarts or saves this often, in all or between two messages of its that arrive.
_LARGEST_SERIAL = (2**24, 2**44)
_LARGEST_LEAP = (2**10, 2**24)


class AgentRecord:
    """One agent id, and the process that holds it now."""

    def __init__(self, name: str, roster: "Roster", now: float) -> None:
        self.name = name
        self.heard_at = now
        self.status: Status | None = None
        self.failure: Status | None = None
        self.checkpoint: Checkpoint | None = None
        self.fresh = False
        """Whether the agent has yet to take its first step, so that it needs no checkpoint."""
        self.own_plant_in: str | None = None
        self.own_controller_in: str | None = None
        """The latest runs in which the agent has had a plant, and a controller, of its own."""
        self._roster = roster
        self._gone = True
        self._from_disk = False

    def live(self, now: float) -> Status | None:
        """The latest status, if the agent is online."""
        return None if self._gone or now - self.heard_at > self._roster.silence else self.status

    def take_status(self, status: Status, now: float) -> bool:
        """Note a status. Return False for a stale one, or for one from a second process."""
        last = self.status
        same = last is not None and last.instance == status.instance
        if not same and (self.live(now) or status.phase == "offline"):
            return False
        if status.phase in ("offline", "failed"):
            self._gone = True
            if status.phase == "failed":
                self.failure = status
            return False
        if last is not None and same:
            if status.count > last.count + _LARGEST_LEAP[1]:
                raise MessageError("the status has an absurd count")
            # Nothing is overtaken by a whole silence, so after one it was `last` that was wrong.
            stale = status.count <= last.count and now - self.heard_at <= self._roster.silence
            if stale or self.failure:
                return False
        self.status, self.heard_at, self._gone, self.failure = status, now, False, None
        if status.plant and status.run:
            self.own_plant_in = status.run
        if status.controller and status.run:
            self.own_controller_in = status.run
        return True

    def take_checkpoint(self, checkpoint: Checkpoint, retained: bool) -> bool:
        """Keep a checkpoint if it is the newest. Return False if its sender has been replaced."""
        sender = self.status.instance if self.status and not retained else None
        if sender not in (None, checkpoint.instance):
            return False
        # What the broker retains may be from steps that the disk never saw, and that were undone.
        if retained and self._from_disk:
            return False
        kept = self.saved(checkpoint.run)
        most = _LARGEST_SERIAL
        if kept is not None and kept.instance == checkpoint.instance:
            most = (kept.serial[0] + _LARGEST_LEAP[0], kept.serial[1] + _LARGEST_LEAP[1])
        if checkpoint.serial[0] > most[0] or checkpoint.serial[1] > most[1]:
            raise MessageError("the checkpoint has an absurd serial")
        if kept is None:
            newest = self.checkpoint is None or checkpoint.serial > self.checkpoint.serial
            newest = newest or not retained
        else:
            newest = checkpoint.serial > kept.serial or (
                sender is not None and _supersedes(checkpoint, kept)
            )
        if newest:
            self.checkpoint = checkpoint
        self.fresh = False
        return True

    def saved(self, run: str) -> Checkpoint | None:
        """The agent's checkpoint, if it is of this run."""
        return self.checkpoint if self.checkpoint and self.checkpoint.run == run else None

    def begin_afresh(self, *, keep_checkpoint: bool = False) -> None:
        """The agent is to take its first step, from its plan alone."""
        self.fresh = True
        if not keep_checkpoint:
            self.checkpoint = None

    def restore(self, checkpoint: Checkpoint, run: str) -> None:
        """Go back to a checkpoint from the disk, whose state no live process has."""
        self.checkpoint = replace(checkpoint, run=run, instance="")
        self.fresh, self._from_disk = False, True


def check_sizes(checkpoint: Checkpoint, run: Run) -> None:
    """Raise `MessageError` unless its vectors fit the run's plant. w is the controller's affair."""
    states, inputs, outputs = run.sizes
    sizes = [(each, states) for each in (checkpoint.x, checkpoint.offset, checkpoint.origin)]
    sizes += [(checkpoint.y, outputs), (checkpoint.turns, outputs)]
    if last := checkpoint.last:
        sizes += [(last.x, states), (last.y, outputs), (last.u, inputs)]
    if any(vector is not None and len(vector) != size for vector, size in sizes):
        raise MessageError("the checkpoint is of another plant")


def _supersedes(checkpoint: Checkpoint, kept: Checkpoint) -> bool:
    """Whether the live process has gone past `kept`, so that one wrong serial blocks nothing."""
    other = (checkpoint.instance, checkpoint.serial[0]) != (kept.instance, kept.serial[0])
    return other or (checkpoint.final, checkpoint.at) > (kept.final, kept.at)


class Roster:
    """A record for every agent that has spoken or is expected.

    An agent that has said nothing for `silence` seconds is offline.
    """

    def __init__(self, heartbeat: float, now: float) -> None:
        self.records: dict[str, AgentRecord] = {}
        self.silence = SILENCE * heartbeat
        self._born = now

    def __getitem__(self, name: str) -> AgentRecord:
        if name not in self.records:
            if len(self.records) >= AGENTS_ON_A_BROKER:
                raise MessageError("too many agents")
            self.records[name] = AgentRecord(name, self, self._born)
        return self.records[name]

    def allow_heartbeat(self, heartbeat: float) -> None:
        """Agents may send their statuses this seldom."""
        self.silence = max(self.silence, SILENCE * heartbeat)

    def online(self, now: float) -> dict[str, Status]:
        """The status of each agent that is online."""
        return {name: found for name, each in self.records.items() if (found := each.live(now))}

    def absent(self, names: Iterable[str], now: float) -> list[str]:
        """Those of `names` that are offline."""
        return [name for name in names if not self[name].live(now)]

    def deaf_links(self, names: Iterable[str], now: float) -> list[str]:
        """In words, each link on which one of `names` has yet to hear anything."""
        statuses = [(name, self[name].live(now)) for name in names]
        return [
            f"agent {name} does not hear agent {other}"
            for name, status in statuses
            for other in (status.unheard if status else ())
        ]

    def forget_strangers(self, members: Iterable[str], now: float) -> None:
        """Drop the records of silent agents that are no members."""
        for name in self.records.keys() - set(members):
            if now - self.records[name].heard_at > 20 * self.silence:
                del self.records[name]


def shortfall(
    agent: str, status: Status, run: Run, member: Member, revisions: Iterable[Revision]
) -> str | None:
    """What keeps the process that sent `status` from following this plan, with the cure."""
    if lacking := features.lacking(features.needs(agent, run, member, revisions), status.features):
        return f"cannot run {listing(lacking)}: upgrade h2sync there, or do without it"
    if member.own_controller and status.controller is None:
        return (
            "must have the scenario's own controller, which cannot travel over the broker: start "
            "`h2sync agent ID --controller SCENARIO`"
        )
    return None


def describe_shortfall(shortfalls: dict[str, str | None]) -> str:
    """One sentence on all agents that fall short, or an empty one."""
    alike = defaultdict(list)
    for agent, text in shortfalls.items():
        if text is not None:
            alike[text].append(agent)
    return "; ".join(f"{listing(agents, 'agent')} {text}" for text, agents in alike.items())
