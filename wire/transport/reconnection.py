"""A connection to one broker that mends itself."""

import asyncio
import contextlib
import math
from collections import deque
from collections.abc import Callable, Iterable

from h2sync.common.errors import BrokerError
from h2sync.wire.clock import monotonic

from . import causes
from .base import Handlers, Outgoing, Will, nothing
from .client import Client, Denied, RefusedError, in_packets
from .diagnosis import DeliveryWatch, Inquiry, RecentMessages
from .dialer import ACCEPTED_BY, KEEPALIVES, SMALL, Dialer, new_identifier
from .framing import publications

_LARGEST_BACKLOG = 16 << 20
_GOODBYE = 0.5
_SHORT_LIFE = 10.0
_STRIKES = 3


class Line:
    """Connects, subscribes and reconnects until it is closed, or the broker will not have it.

    `on_failure` gets the error that ends it: a refusal, or an exception from a handler.
    `on_trouble` follows each attempt that has failed. `trouble` is the latest reason, in words.
    A broker that is `known` to accept us is waited for, even while it closes every new connection.
    """

    def __init__(
        self,
        dialer: Dialer,
        subscriptions: Iterable[str],
        handlers: Handlers,
        on_failure: Callable[[Exception], None],
        *,
        on_trouble: Callable[[], None] = nothing,
        will: Will | None = None,
        keepalive: int = KEEPALIVES[0],
        quiet: bool = False,
        known: bool = False,
    ) -> None:
        self.online = False
        self.trouble = ""
        self._dialer, self._handlers = dialer, handlers
        self._on_failure, self._on_trouble = on_failure, on_trouble
        self._will, self._keepalive, self._quiet = will, keepalive, quiet
        self._known = known
        # With the same id, a new connection ends a half-open one at once. Otherwise that one's
        # will would report us dead minutes after we are back.
        self._identifier = new_identifier()
        self._wanted = frozenset(subscriptions)
        self._held: frozenset[str] = frozenset()
        self._asked: deque[Denied] = deque()
        self._changed: asyncio.Future[None] | None = None
        self._client: Client | None = None
        self._delivery: DeliveryWatch | None = None
        self._recent: RecentMessages | None = None
        self._strikes = 0
        self._accepted_at = -math.inf
        self._task = asyncio.create_task(self._maintain())

    def subscribe(self, subscriptions: Iterable[str]) -> None:
        """Replace the set of topic filters. The answer to what is sent next is not missed."""
        self._wanted = wanted = frozenset(subscriptions)
        if self._client is None or self._delivery is None:
            return
        self._delivery.expect(wanted)
        # Leaving comes first, since the broker may have a quota.
        for removed in in_packets(self._held - wanted):
            self._client.leave_topics(removed)
        self._asked += map(self._client.read_topics, in_packets(wanted - self._held))
        self._held = wanted
        if self._changed is not None and not self._changed.done():
            self._changed.set_result(None)

    def send(self, messages: list[Outgoing]) -> None:
        """Send several messages with one write, or drop them while there is no connection."""
        client = self._client
        if client is None or len(client.backlog) > _LARGEST_BACKLOG:
            return
        data = publications(messages)
        if len(data) > SMALL and self._delivery is not None:
            self._delivery.send(messages, data)
        else:
            client.write(data)
        if self._recent is not None:
            self._recent.note(messages)
            if monotonic() > self._accepted_at + _SHORT_LIFE:
                self._recent = None

    def poll(self) -> None:
        """Hand over the messages that have come."""
        if self._client is not None and self.online:
            self._client.poll()

    def describe(self) -> str:
        """The broker, and why there is no connection."""
        return f"{self._dialer.broker}: {self.trouble or 'it does not answer'}"

    def redial(self) -> None:
        """Give up the present connection for a new one."""
        if self._client is not None:
            self._client.abort(ConnectionAbortedError("it takes no new connection"))

    async def finish(self, *, hurry: bool) -> None:
        """Close, once the broker has all that was sent or has taken too long over it."""
        client = self._client
        try:
            if client is not None and self.online:
                with contextlib.suppress(OSError):
                    async with asyncio.timeout(_GOODBYE + (not hurry) * client.liveness.transfer):
                        await client.round_trip()
                    client.leave()
        finally:
            self.close()
            await asyncio.wait([self._task])

    def close(self, *, with_will: bool = True) -> None:
        """End at once. No handler is called after this."""
        self._task.cancel()
        if self._client is not None and not with_will:
            self._client.leave()
        self._hang_up()

    def _hang_up(self) -> None:
        if self._client is not None:
            self._client.abort(ConnectionAbortedError())
        if self._delivery is not None:
            self._delivery.close()
        self._client, self._delivery, self.online = None, None, False

    async def _maintain(self) -> None:
        try:
            while True:
                try:
                    await self._hold()
                except OSError as error:
                    await self._recover(error.with_traceback(None))
        except Exception as error:  # noqa: BLE001
            self._hang_up()
            self._on_failure(error)

    async def _hold(self) -> None:
        self._client = client = await self._dialer.dial(
            self._handlers,
            self._on_failure,
            identifier=self._identifier,
            will=self._will,
            keepalive=self._keepalive,
        )
        self._accepted_at = monotonic()
        self._recent = RecentMessages() if self._strikes else None
        self._delivery = DeliveryWatch(self._dialer, client, self._on_failure)
        self._held, self._asked = frozenset(), deque()
        self.subscribe(self._wanted)
        while True:
            while self._asked:
                for name in await client.unless_lost(self._asked.popleft()):
                    self._denied(name)
            self._changed = asyncio.get_running_loop().create_future()
            if not self.online:
                self.online = True
                self._handlers.on_connect()
            await client.unless_lost(self._changed)

    def _denied(self, name: str) -> None:
        text = causes.bad_topic(self._dialer.broker, "forbids reading", name)
        text += f", and {causes.quota(len(self._wanted))}"
        # An ACL from before there was a halt must still serve.
        if name.split("/")[2:] == ["halt"]:
            self._dialer.warn_once(f"a halt cannot reach this process, since {text}")
        elif name.split("/")[2:4] != ["halt", "check"]:
            raise BrokerError(text)

    async def _recover(self, error: OSError) -> None:
        """Return when it is time to try again, and raise `BrokerError` if that is of no use."""
        dialer, was_online, accepted = self._dialer, self.online, self._client is not None
        self._hang_up()
        self.trouble = causes.trouble(error, dialer.broker, accepted=accepted)
        if was_online:
            self._handlers.on_disconnect()
        if refusal := causes.refusal(error, dialer.broker):
            # Mosquitto answers a will that is too large as it does a wrong password.
            if isinstance(error, RefusedError) and error.code == causes.NOT_AUTHORISED:
                of_will = await Inquiry(dialer).of_will(self._will)
                known = dialer.broker in ACCEPTED_BY
                refusal = of_will or (causes.crowded(dialer.broker) if known else refusal)
            raise BrokerError(refusal)
        if not self._quiet:
            (dialer.report_loss if was_online else dialer.report_waiting)(self.trouble)
        self._on_trouble()
        lasted = accepted and monotonic() > self._accepted_at + _SHORT_LIFE
        self._strikes = 1 if lasted else self._strikes + 1 if causes.hung_up(error) else 0
        if self._strikes and self._strikes % _STRIKES == 0 and not dialer.inquiring.locked():
            async with dialer.inquiring:
                sent = self._recent or ()
                if cause := await Inquiry(dialer).of_drops(self._will, self._wanted, sent):
                    raise BrokerError(cause)
        if accepted:
            await asyncio.sleep(min(1.0, 0.05 * max(1, self._strikes)))
        elif dialer.shut_out:
            self._give_up_or_warn()

    def _give_up_or_warn(self) -> None:
        text = f"the broker at {self._dialer.broker} cannot be used, since {self.trouble}"
        if self._accepted_at == -math.inf and not self._known:
            raise BrokerError(text)
        # It has served us before, so this may be a proxy in front of a broker that will return, or
        # a cluster that has yet to elect its leader.
        if not self._quiet:
            self._dialer.warn_once(text)
