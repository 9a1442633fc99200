"""Telling a dead connection from a slow link and from our own lateness, without sockets."""

from dataclasses import dataclass
from typing import Literal

_SLOWEST_LINK = 8_000
"""Bytes per second."""
_LONGEST_TRANSFER = 40.0
_HANDSHAKE = 10.0


@dataclass(frozen=True)
class Patience:
    """In seconds: how often connections are looked at, and after how much silence we act."""

    beat: float
    ping: float
    drop: float


class Liveness:
    """One connection's silence.

    It is counted in beats and not read off a clock. Between two beats the event loop has looked
    at every socket, so time in which this process was busy or asleep is not held against the
    broker.
    """

    __slots__ = ("_keepalive", "_ping_at", "_pinged", "_silence", "transfer")

    def __init__(self, keepalive: float, now: float) -> None:
        self.transfer = 0.0
        """How long a slow link may still need for what we sent. Our ping waits behind that."""
        self._keepalive = keepalive
        self._ping_at = now + keepalive / 2
        self._pinged = False
        self._silence = 0.0

    def sent(self, size: int) -> None:
        """Note a large write."""
        self.transfer = min(_LONGEST_TRANSFER, self.transfer + size / _SLOWEST_LINK)

    def beat(
        self, patience: Patience, now: float, *, heard: bool, accepted: bool, crowded: bool
    ) -> Literal["ping", "drop"] | None:
        """What to do now.

        `heard` says that bytes have moved since the last beat, be they only part of a message.
        `crowded` says that the broker serves other connections of ours, so it may just be behind.
        """
        self.transfer = max(0.0, self.transfer - patience.beat)
        self._silence = 0.0 if heard else self._silence + patience.beat
        self._pinged &= not heard
        limit = patience.drop if accepted else max(patience.drop, _HANDSHAKE)
        if self._silence >= limit * (2 if crowded else 1) and not self.transfer:
            return "drop"
        asking = self._silence >= patience.ping and not self._pinged
        if accepted and (asking or now >= self._ping_at):
            self._pinged, self._ping_at = asking or self._pinged, now + self._keepalive / 2
            return "ping"
        return None
