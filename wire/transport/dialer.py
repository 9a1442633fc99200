"""What all connections of one event loop to one broker share, so that thousands stay cheap."""

import asyncio
import contextlib
import logging
import math
import secrets
import ssl
import weakref
from collections.abc import AsyncIterator, Callable

from h2sync.common.wording import counted
from h2sync.wire.clock import monotonic

from .base import Handlers, Will
from .broker import Broker
from .causes import IDENTIFIER_REJECTED, hung_up
from .client import Client, RefusedError
from .keepalive import Patience

PATIENCE = Patience(beat=1.0, ping=4.0, drop=10.0)
KEEPALIVES = (300, 60, 5)
"""Seconds. The first outlasts a plant that blocks the event loop. Some brokers ask for less."""
SMALL = 256
"""Bytes that every broker and every link is taken to carry with ease."""

ACCEPTED_BY: set[Broker] = set()
"""The brokers that have accepted their credentials from this process, or from its parent."""

_log = logging.getLogger("h2sync")
# Mosquitto's queue of new connections holds 100, and one that overflows it loses a second.
_AT_ONCE, _MOST_AT_ONCE = 40, 600
_PER_SECOND_LATE = 2000
_SHORTEST_PAUSE, _LONGEST_PAUSE = 0.05, 1.0
_TALLY_EVERY = 5.0
_SHUT_OUT = 9.0


def new_identifier() -> str:
    """A client id. A shared one would let a second process with the same role evict the first."""
    return f"h2sync{secrets.token_hex(8)}"


class Dialer:
    """Opens connections at the pace that the broker answers, and watches them with one timer.

    While the broker is away, one connection at a time tries again for all.

    `proven` is the size up to which payloads are known to pass, and `inquiring` is held by the
    one connection that is finding out why they do not.
    """

    def __init__(self, broker: Broker, patience: Patience | None = None) -> None:
        self.broker = broker
        self.proven = SMALL
        self.inquiring = asyncio.Lock()
        self._patience = patience or PATIENCE
        self._loop = asyncio.get_running_loop()
        self._tls: ssl.SSLContext | None = None
        self._keepalives: tuple[int, ...] = KEEPALIVES
        self._slots, self._retrying = asyncio.Semaphore(_AT_ONCE), asyncio.Lock()
        self._width = _AT_ONCE
        self._pause = 0.0
        self._closing_since = math.inf
        self._clients: set[Client] = set()
        self._timer: asyncio.TimerHandle | None = None
        self._beat_at = self._silence = 0.0
        self._waiting = False
        self._warning = ""
        self._losses: int | None = None

    @classmethod
    def shared(cls, broker: Broker) -> "Dialer":
        """The dialer of this event loop for `broker`."""
        key = asyncio.get_running_loop(), broker
        if (dialer := _shared.get(key)) is None:
            dialer = _shared[key] = cls(broker)
        return dialer

    @property
    def shut_out(self) -> bool:
        """Whether the broker has closed every new connection for so long that it is no accident."""
        return monotonic() > self._closing_since + _SHUT_OUT

    async def dial(
        self,
        handlers: Handlers,
        on_error: Callable[[Exception], None],
        *,
        identifier: str,
        will: Will | None = None,
        keepalive: int = KEEPALIVES[0],
        paced: bool = True,
    ) -> Client:
        """A connection that the broker has accepted. Raise `OSError` if this attempt fails."""
        async with self._turn() if paced else contextlib.nullcontext():
            while True:
                self._tls = self._tls or self.broker.tls_context()
                asked = min(keepalive, self._keepalives[0])
                client = Client(
                    *(self.broker, self._tls, handlers, on_error),
                    identifier=identifier,
                    will=will,
                    keepalive=asked,
                )
                self._watch(client)
                try:
                    await client.unless_lost(client.__aenter__())
                except BaseException as error:
                    client.abort(ConnectionAbortedError())
                    # This is how Mosquitto refuses a keep-alive above its max_keepalive.
                    rejected = isinstance(error, RefusedError) and error.code == IDENTIFIER_REJECTED
                    if not (rejected and asked > KEEPALIVES[-1]):
                        raise
                    self._keepalives = tuple(each for each in KEEPALIVES if each < asked)
                else:
                    ACCEPTED_BY.add(self.broker)
                    return client

    def report_waiting(self, cause: str) -> None:
        """Say that the broker cannot be reached, once for all connections."""
        if not self._waiting:
            self._waiting = True
            _log.info("waiting for the broker at %s (%s)", self.broker, cause)

    def warn_once(self, text: str) -> None:
        """Give a warning, unless it was the last one."""
        if text != self._warning:
            self._warning = text
            _log.warning("%s", text)

    def report_loss(self, cause: str) -> None:
        """Warn of a lost connection. Those that follow soon are counted."""
        self._waiting = True
        if self._losses is None:
            _log.warning("lost the broker at %s (%s); reconnecting", self.broker, cause)
            self._losses = 0
            self._loop.call_later(_TALLY_EVERY, self._tally)
        else:
            self._losses += 1

    @contextlib.asynccontextmanager
    async def _turn(self) -> AsyncIterator[None]:
        async with self._slots, contextlib.AsyncExitStack() as alone:
            if self._pause:
                await alone.enter_async_context(self._retrying)
                if self._pause:
                    await asyncio.sleep(self._pause)
                else:
                    await alone.aclose()
            before = self._pause
            try:
                yield
            except OSError as error:
                since = min(self._closing_since, monotonic())
                self._closing_since = since if hung_up(error) else math.inf
                self._pause = min(_LONGEST_PAUSE, max(_SHORTEST_PAUSE, 1.5 * before))
                # The files may have been renewed.
                self._tls = None
                raise
            self._pause, self._closing_since = 0.0, math.inf

    def _watch(self, client: Client) -> None:
        self._clients.add(client)
        client.lost.add_done_callback(lambda _: self._forget(client))
        if self._timer is None:
            self._arm()

    def _arm(self) -> None:
        self._timer = self._loop.call_later(self._patience.beat, self._beat)
        self._beat_at = monotonic() + self._patience.beat

    def _forget(self, client: Client) -> None:
        self._clients.discard(client)
        if not self._clients and self._timer is not None:
            self._timer.cancel()
            self._timer = None

    def _beat(self) -> None:
        patience, now = self._patience, monotonic()
        if self._slots.locked() and not self._pause:
            # A handshake takes eight turns of the event loop. Where those are slow, it is we who
            # hold it up and not the broker, so more must be under way at once.
            while self._width < min(_MOST_AT_ONCE, _PER_SECOND_LATE * (now - self._beat_at)):
                self._width += 1
                self._slots.release()
        self._arm()
        heard = any(client.heard for client in self._clients)
        self._silence = 0.0 if heard else self._silence + patience.beat
        for client in self._clients:
            client.beat(patience, now, crowded=self._silence < patience.drop)

    def _tally(self) -> None:
        if self._losses:
            _log.warning("lost %s to %s", counted(self._losses, "more connection"), self.broker)
            self._losses = 0
            self._loop.call_later(_TALLY_EVERY, self._tally)
        else:
            self._losses = None


_shared: "weakref.WeakValueDictionary[tuple[asyncio.AbstractEventLoop, Broker], Dialer]" = (
    weakref.WeakValueDictionary()
)
