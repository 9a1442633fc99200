"""What the coordinator knows of each agent."""

from collections.abc import Iterable
from dataclasses import dataclass

from h2sync.common.errors import MessageError
from h2sync.common.limits import AGENTS_ON_A_BROKER
from h2sync.wire.messages.plan import Checkpoint
from h2sync.wire.messages.running import SILENCE, Status


@dataclass
class AgentRecord:
    """One agent id, and the process that holds it now."""

    name: str
    heard_at: float
    status: Status | None = None
    gone: bool = True
    failure: Status | None = None
    checkpoint: Checkpoint | None = None
    fresh: bool = False
    """Whether the agent has yet to take its first step, so that it needs no checkpoint."""
    departed: str | None = None
    """The latest run in which the agent has had a plant of its own."""
    planned: tuple[str, int, float] = ("", 0, 0.0)
    """To which process the last plan went, its serial, and when."""

    def live(self, now: float) -> Status | None:
        """The latest status, if the agent is online."""
        return None if self.gone or now - self.heard_at > SILENCE else self.status

    def take_status(self, status: Status, now: float) -> bool:
        """Note a status. Return False for a stale one, or for one from a second process."""
        last = self.status
        same = last is not None and last.instance == status.instance
        if not same and (self.live(now) or status.phase == "offline"):
            return False
        if status.phase in ("offline", "failed"):
            self.gone = True
            if status.phase == "failed":
                self.failure = status
            return False
        if last is not None and same and (status.count <= last.count or self.failure):
            return False
        self.status, self.heard_at, self.gone, self.failure = status, now, False, None
        if status.plant and status.run:
            self.departed = status.run
        return True

    def take_checkpoint(self, checkpoint: Checkpoint, retained: bool) -> bool:
        """Keep a checkpoint if it is the newest. Return False if its sender has been replaced."""
        if not retained and self.status and self.status.instance != checkpoint.instance:
            return False
        kept = self.checkpoint
        if (
            kept is None
            or checkpoint.serial > kept.serial
            or (kept.run != checkpoint.run and not retained)
        ):
            self.checkpoint = checkpoint
        self.fresh = False
        return True

    def saved(self, run: str) -> Checkpoint | None:
        """The agent's checkpoint, if it is of this run."""
        return self.checkpoint if self.checkpoint and self.checkpoint.run == run else None


class Roster:
    """A seat for every agent that has spoken or is expected."""

    def __init__(self, now: float) -> None:
        self.seats: dict[str, AgentRecord] = {}
        self._born = now

    def __getitem__(self, name: str) -> AgentRecord:
        if name not in self.seats:
            if len(self.seats) >= AGENTS_ON_A_BROKER:
                raise MessageError("too many agents")
            self.seats[name] = AgentRecord(name, self._born)
        return self.seats[name]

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
        """Drop the seats of silent agents that are no members."""
        for name in self.seats.keys() - set(members):
            if now - self.seats[name].heard_at > 20 * SILENCE:
                del self.seats[name]
