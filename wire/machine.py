"""Protocol logic without sockets or clocks."""

from abc import ABC, abstractmethod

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
