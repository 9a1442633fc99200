"""A member's part in one run: what an agent and a world both do to keep their state safe."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence

from h2sync.wire.messages.plan import Plan, Revision
from h2sync.wire.messages.running import Ack, Beacon, Status
from h2sync.wire.messages.topics import Topics
from h2sync.wire.transport.base import Outgoing

from .exchange import Exchange, Inbox, Timing
from .network_time import Clock

Serial = tuple[int, int]


class Part(ABC):
    """Follows the beacons of its run, and repeats its checkpoint until the coordinator has it."""

    def __init__(
        self, name: str, plan: Plan, topics: Topics, clock: Clock, outbox: list[Outgoing]
    ) -> None:
        self.run = plan.run
        self.start: float | None = None
        self.saved_through = 0
        """Every member has a checkpoint that needs no sample from before this step."""
        self.done = False
        self.wake = math.inf
        self.lateness = Timing()
        self.generation = 1 if plan.checkpoint is None else plan.checkpoint.serial[0] + 1
        self.streams: Sequence[Exchange] = ()
        """Those between agents and a world."""
        self._durable = plan.durable
        self._instance = plan.instance
        self._clock = clock
        self._outbox = outbox
        self._checkpoint_topic = topics.of("checkpoint", name)
        self._payload = b""
        self._serial = self._barrier = (self.generation, 0)
        self._acknowledged = self._confirmed = self._stored = (0, 0)

    @property
    @abstractmethod
    def step(self) -> int:
        """The next step to take."""

    @property
    @abstractmethod
    def revisions(self) -> list[Revision]:
        """Those that are still of use, oldest first."""

    @abstractmethod
    def on_sample(self, inbox: Inbox, step: int, now: float) -> bool:
        """A peer's sample of `step` has arrived. Return whether a `tick` is due at once."""

    @abstractmethod
    def tick(self, now: float) -> None:
        """Do what is due, and set `wake`."""

    @abstractmethod
    def take_plan(self, plan: Plan) -> None:
        """Take in a later plan for this run."""

    @abstractmethod
    def disturb(self, request: object, token: str | int | None) -> None:
        """Accept a disturbance and answer it, or raise `MessageError` with the reason."""

    @abstractmethod
    def halt(self) -> None:
        """Make the plant safe. No step may follow."""

    @abstractmethod
    def progress(self, status: Status) -> Status:
        """`status` with what is particular to this kind of part."""

    def forget_old_revisions(self) -> None:  # noqa: B027
        """Drop the revisions that nobody needs any more."""

    @property
    def secured(self) -> bool:
        """Whether the latest checkpoint has passed the broker and reached the coordinator."""
        return self._confirmed == self._serial

    @property
    def awaits_disk(self) -> bool:
        """Whether the coordinator has yet to say that our last commit is on its disk."""
        return self._durable and self._stored < self._barrier

    def follow(self, beacon: Beacon) -> None:
        """Take in a beacon of our run."""
        self.saved_through = max(self.saved_through, beacon.stable)
        if self.start is None and beacon.phase == "running":
            self.start = beacon.start

    def acknowledge(self, ack: Ack) -> None:
        """Take the coordinator's receipts. One for a checkpoint that we never sent says nothing."""
        if ack.saved is not None and ack.saved <= self._serial:
            self._acknowledged = max(self._acknowledged, ack.saved)
            self._confirmed = max(self._confirmed, ack.saved)
        if ack.stored is not None and ack.stored <= self._serial:
            self._stored = max(self._stored, ack.stored)

    def republish(self) -> None:
        """Send the latest checkpoint again: the broker or the coordinator may lack it."""
        self._confirmed = (0, 0)
        self._outbox.append((self._checkpoint_topic, self._payload, True))

    def close(self, *, erase: bool) -> None:
        """End this part. With `erase` the run is over, and the broker may drop the checkpoint."""
        if erase:
            self._outbox.append((self._checkpoint_topic, b"", True))
