"""Protocol logic without sockets or clocks."""

from abc import ABC, abstractmethod

from .messages.running import Claim
from .transport.base import Outgoing, Will


class Machine(ABC):
    """A member of a network as a state machine. `now` is a monotonic time in seconds.

    After each event its driver follows `subscriptions`, sends and empties `outbox`, and calls
    `tick` once the time reaches `wake`.
    """

    will: Will

    def __init__(self) -> None:
        self.outbox: list[Outgoing] = []
        self.subscriptions: frozenset[str] = frozenset()
        self.wake = 0.0
        self.finished = False
        self.error: Exception | None = None

    @property
    @abstractmethod
    def healthy(self) -> bool:
        """Whether it takes part in a run that has started."""

    @abstractmethod
    def connected(self, now: float) -> None:
        """The broker is there, for the first time or again, and may have lost everything.

        Messages may have come, and gone, on this connection already.
        """

    @abstractmethod
    def disconnected(self, now: float) -> None:
        """The broker is gone."""

    @abstractmethod
    def receive(self, topic: str, payload: bytes, retained: bool, now: float) -> None:
        """A message has arrived. It may be malformed, late, or a duplicate."""

    @abstractmethod
    def tick(self, now: float) -> None:
        """Do what is due, and set `wake`."""


class Rivalry:
    """The higher rank stays, then the older process.

    Each side fixes its age when it first hears the other, so both compare the same two numbers
    however long their messages take. A process yields only to a claim that names it, which a
    message left over from a dead predecessor cannot do.
    """

    def __init__(self, instance: str, now: float) -> None:
        self._instance = instance
        self._born = now
        self._met: dict[str, float] = {}
        self._rival: str | None = None

    def meet(self, other: str, claim: Claim | None, rank: int, now: float) -> bool:
        """Note a message from `other`, and return whether this process must leave."""
        if len(self._met) > 100:
            self._met.clear()
        age = self._met.setdefault(other, now - self._born)
        self._rival = other
        if claim is None or claim.instance != self._instance:
            return False
        return (claim.rank, claim.age, other) > (rank, age, self._instance)

    def claim(self, rank: int) -> Claim | None:
        """The claim to send with the next heartbeat, if a rival has spoken since the last."""
        rival, self._rival = self._rival, None
        return None if rival is None else Claim(rival, rank, self._met[rival])
