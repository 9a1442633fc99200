"""Failing over to another broker: a light connection to each one, on which an election runs."""

import asyncio
import logging
import secrets
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Protocol

from h2sync.common.errors import BrokerError
from h2sync.wire.clock import monotonic

from .base import Handlers
from .broker import Broker
from .dialer import Dialer
from .election import Election
from .keepalive import Patience
from .reconnection import Line

_log = logging.getLogger("h2sync")
_ALERT = Patience(beat=0.25, ping=0.5, drop=1.75)
_RETRY_REFUSED = 10.0
_TROUBLE_BORNE = 5.0


class Follower(Protocol):
    """A connection that goes to the elected broker."""

    def move(self, broker: Broker) -> None:
        """Use this broker from now on."""

    def fail(self, error: Exception) -> None:
        """No broker can be used."""


class Failover:
    """Shared by all connections of an event loop to one network, so thousands choose as one.

    With no `topic` there is no network to follow, and the first broker that answers is chosen.
    """

    def __init__(self, broker: Broker, topic: str | None, on_end: Callable[[], object]) -> None:
        self._brokers = [replace(broker, fallbacks=()), *broker.fallbacks]
        self._topic, self._on_end = topic, on_end
        self._loop = asyncio.get_running_loop()
        self._election = Election(
            len(self._brokers), secrets.token_hex(8), monotonic(), speaks=False
        )
        self._followers: set[Follower] = set()
        self._home: int | None = None
        self._refusing: set[int] = set()
        self._retries: dict[int, asyncio.TimerHandle] = {}
        self._warned: set[str] = set()
        self._troubled: tuple[float, float] = (0.0, 0.0)
        self._lines = [self._open(index) for index in range(len(self._brokers))]
        self._timer = self._loop.call_later(0, self._act)

    @classmethod
    def shared(cls, broker: Broker, topic: str | None) -> "Failover":
        """That of this event loop for these brokers. It ends with its last follower."""
        key = asyncio.get_running_loop(), broker, topic
        if key not in _shared:
            _shared[key] = cls(broker, topic, partial(_shared.pop, key))
        return _shared[key]

    def join(self, follower: Follower, *, member: bool) -> None:
        """Lead `follower`. If it is a `member` of the network, we have a say in where that is."""
        self._followers.add(follower)
        if member and self._topic:
            self._election.speak()
        if self._home is not None:
            follower.move(self._brokers[self._home])

    def leave(self, follower: Follower) -> None:
        """Lead `follower` no more."""
        self._followers.discard(follower)
        if not self._followers:
            for timer in (self._timer, *self._retries.values()):
                timer.cancel()
            for line in self._lines:
                line.close(with_will=False)
            self._on_end()

    def report_trouble(self) -> None:
        """A follower has failed to connect. A home that only keeps old connections is no home."""
        now, (since, last) = monotonic(), self._troubled
        self._troubled = (since if now < last + 3 * _TROUBLE_BORNE else now), now
        if now > self._troubled[0] + _TROUBLE_BORNE and self._home is not None:
            self._troubled = now, now
            self._lines[self._home].redial()

    def troubles(self) -> str:
        """Each broker with what is wrong with it."""
        return "; nor at ".join(line.describe() for line in self._lines)

    def _open(self, index: int) -> Line:
        def reached() -> None:
            self._refusing.discard(index)
            self._election.reached(index, monotonic())
            self._act()

        def lost() -> None:
            self._election.lost(index, monotonic())
            dialer.report_waiting(self._lines[index].trouble)

        def receive(topic: str, payload: bytes, retained: bool) -> None:
            if not retained:
                self._election.receive(index, payload, monotonic())

        dialer = Dialer(self._brokers[index], _ALERT)
        return Line(
            dialer,
            [self._topic] if self._topic else [],
            Handlers(receive, on_connect=reached),
            partial(self._refused, index),
            on_trouble=lost,
            quiet=True,
        )

    def _refused(self, index: int, error: Exception) -> None:
        self._lines[index].close()
        self._election.lost(index, monotonic())
        if isinstance(error, BrokerError):
            self._refusing.add(index)
            # That the first broker refuses a newcomer is a mistake of the user's, not a fault.
            mistake = index == 0 and self._home is None
            if not mistake and len(self._refusing) < len(self._brokers):
                self._warn(f"{error}. The network cannot meet there")
                self._retries[index] = self._loop.call_later(_RETRY_REFUSED, self._retry, index)
                return
        for follower in list(self._followers):
            follower.fail(error)

    def _retry(self, index: int) -> None:
        self._lines[index] = self._open(index)

    def _act(self) -> None:
        election, now = self._election, monotonic()
        election.tick(now)
        self._timer.cancel()
        self._timer = self._loop.call_later(election.wake - now, self._act)
        for index, payload in election.outbox:
            self._lines[index].send([(self._topic or "", payload, False)])
        election.outbox.clear()
        if election.home is None:
            return
        broker = self._brokers[election.home]
        if election.unheard:
            self._warn(
                f"the broker at {broker} does not pass on {self._topic}, so members may end up on "
                "different brokers: let all members read and write it"
            )
        if election.home != self._home:
            if self._home is not None:
                _log.warning("moving from %s to %s", self._brokers[self._home], broker)
            elif election.home:
                _log.info("using the fallback %s", broker)
            self._home = election.home
            for follower in list(self._followers):
                follower.move(broker)

    def _warn(self, text: str) -> None:
        if text not in self._warned:
            self._warned.add(text)
            _log.warning("%s", text)


_shared: dict[tuple[asyncio.AbstractEventLoop, Broker, str | None], Failover] = {}
