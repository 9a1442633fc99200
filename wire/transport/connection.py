"""The MQTT transport: a connection that mends itself, and follows its network to a fallback."""

import asyncio
from collections.abc import Awaitable, Callable, Iterable
from dataclasses import replace
from typing import Any, Self, TypeVar

from h2sync.common.errors import BrokerError, SettingsError

from .base import Handlers, Outgoing, Will, nothing
from .broker import Broker
from .dialer import KEEPALIVES, Dialer
from .failover import Failover
from .reconnection import Line

_T = TypeVar("_T")


class Connection:
    """Stays connected and subscribed inside `async with`, or until the broker refuses it.

    Everything travels at QoS 0 and the protocol repeats what matters, so a message published
    while there is no connection is dropped. The callbacks are those of `Handlers`. `failed` gets
    the error that ended the connection for good: a refusal, or an exception from a callback.

    The broker publishes `will` at once if our process dies, and after 1.5 times `keepalive`
    seconds if it freezes.

    Where `broker` has fallbacks, the connection follows the network whose topics it subscribes to
    at first. One that reads none, or only a device's, uses the first broker that answers.
    """

    def __init__(
        self,
        broker: Broker,
        subscriptions: Iterable[str] = (),
        on_message: Callable[[str, bytes, bool], None] = nothing,
        *,
        on_drained: Callable[[], None] = nothing,
        on_connect: Callable[[], None] = nothing,
        on_disconnect: Callable[[], None] = nothing,
        will: Will | None = None,
        keepalive: int = KEEPALIVES[0],
    ) -> None:
        self.broker = broker
        self.failed: asyncio.Future[Exception] = asyncio.get_running_loop().create_future()
        self._wanted = frozenset(subscriptions)
        self._handlers = Handlers(on_message, on_drained, on_connect, on_disconnect)
        self._will, self._keepalive = will, keepalive
        self._member = False
        self._line: Line | None = None
        self._failover: Failover | None = None
        self._news = asyncio.Event()

    def attach(self, handlers: Handlers, will: Will) -> None:
        """Serve a member of a network, in place of the callbacks given at first."""
        self._handlers, self._will, self._member = handlers, will, True

    async def __aenter__(self) -> Self:
        if "Proactor" in type(asyncio.get_running_loop()).__name__:
            raise SettingsError(
                "the MQTT client needs a selector event loop: on Windows, use "
                "asyncio.Runner(loop_factory=asyncio.SelectorEventLoop), or call h2sync.api.run"
            )
        if self.broker.fallbacks:
            self._failover = Failover.shared(self.broker, _election_topic(self._wanted))
            self._failover.join(self, member=self._member)
        else:
            self.move(self.broker)
        return self

    async def __aexit__(self, kind: object = None, *exception: object) -> None:
        if self._failover is not None:
            self._failover.leave(self)
        if self._line is not None:
            await self._line.finish(hurry=kind is not None)

    @property
    def online(self) -> bool:
        """Whether the broker is connected and has confirmed the subscriptions."""
        return self._line is not None and self._line.online

    async def ready(self, timeout: float | None = 5.0) -> None:
        """Wait until online, and raise `BrokerError` after `timeout` seconds."""
        try:
            async with asyncio.timeout(timeout):
                while not self.online:
                    self._news.clear()
                    await self.unless_failed(self._news.wait())
        except TimeoutError:
            if self._line is None and self._failover is not None:
                where = self._failover.troubles()
            else:
                where = self._line.describe() if self._line else str(self.broker)
            raise BrokerError(f"cannot reach the broker at {where}") from None

    async def unless_failed(self, work: Awaitable[_T]) -> _T:
        """Await `work`, but raise as soon as the connection fails for good."""
        task = asyncio.ensure_future(work)
        try:
            either: list[asyncio.Future[Any]] = [task, self.failed]
            await asyncio.wait(either, return_when=asyncio.FIRST_COMPLETED)
            if not task.done():
                raise self.failed.result()
            return task.result()
        finally:
            task.cancel()

    def subscribe(self, subscriptions: Iterable[str]) -> None:
        """Replace the set of topic filters."""
        self._wanted = frozenset(subscriptions)
        if self._line is not None:
            self._line.subscribe(self._wanted)

    def publish(self, topic: str, payload: bytes, retain: bool = False) -> None:
        """Send one message."""
        self.send([(topic, payload, retain)])

    def send(self, messages: list[Outgoing]) -> None:
        """Send several messages with one write."""
        if self._line is not None:
            self._line.send(messages)

    def poll(self) -> None:
        """Hand over the messages that have come."""
        if self._line is not None:
            self._line.poll()

    def fail(self, error: Exception) -> None:
        """Make `unless_failed` raise `error`."""
        if not self.failed.done():
            self.failed.set_result(error)

    def move(self, broker: Broker) -> None:
        """Use `broker` from now on."""
        was_online = self.online
        if self._line is not None:
            # A member that moves is not dead. A device that stays behind does need its will.
            self._line.close(with_will=not self._member)
        self._line = Line(
            Dialer.shared(broker),
            self._wanted,
            replace(self._handlers, on_connect=self._connected),
            self.fail,
            on_trouble=self._failover.report_trouble if self._failover else nothing,
            will=self._will,
            keepalive=self._keepalive,
            known=self._failover is not None,
        )
        if was_online:
            self._handlers.on_disconnect()

    def _connected(self) -> None:
        self._news.set()
        self._handlers.on_connect()


def _election_topic(filters: Iterable[str]) -> str | None:
    for root, network, kind, *_ in sorted(f"{name}//".split("/") for name in filters):
        if root == "h2sync" and network not in ("", "+", "#") and kind != "device":
            return f"h2sync/{network}/meet"
    return None
