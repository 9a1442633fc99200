"""A connection to the broker that mends itself."""

import asyncio
import contextlib
import logging
import secrets
import ssl
from collections.abc import Awaitable, Callable, Iterable
from itertools import starmap
from typing import Any, Self, TypeVar

import aiomqtt

from h2sync.common.errors import BrokerError, SettingsError

from .base import Handlers, Will, nothing
from .base import Outgoing as Outgoing
from .broker import Broker
from .client import Client
from .frames import publication

_log = logging.getLogger("h2sync")
_LARGEST_BACKLOG = 16 << 20
_KEEPALIVE = 5
_GOODBYE = 0.5
_T = TypeVar("_T")


class Connection:
    """Stays connected and subscribed inside `async with`, or until the broker refuses it.

    Everything travels at QoS 0 and the protocol repeats what matters, so a message published
    while there is no connection is dropped. `on_message(topic, payload, retained)` runs in the
    event loop, and `on_drained` follows each burst of messages. `failed` gets the error that
    ended the connection for good: a refusal, or an exception from a callback.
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
        keepalive: int = _KEEPALIVE,
    ) -> None:
        self.broker = broker
        self.failed: asyncio.Future[Exception] = asyncio.get_running_loop().create_future()
        self._wanted = frozenset(subscriptions)
        self._on_message = on_message
        self._on_drained = on_drained
        self._on_connect = on_connect
        self._on_disconnect = on_disconnect
        self._will = will
        self._keepalive = keepalive
        self._client: Client | None = None
        self._online = asyncio.Event()
        self._changed = asyncio.Event()
        self._trouble = ""

    def attach(self, handlers: Handlers, will: Will) -> None:
        """Serve a member of a network, in place of the callbacks given at first."""
        self._on_message, self._on_drained = handlers.on_message, handlers.on_drained
        self._on_connect, self._on_disconnect = handlers.on_connect, handlers.on_disconnect
        self._will = will

    async def __aenter__(self) -> Self:
        if "Proactor" in type(asyncio.get_running_loop()).__name__:
            raise SettingsError(
                "the MQTT client needs a selector event loop: on Windows, use "
                "asyncio.Runner(loop_factory=asyncio.SelectorEventLoop), or call h2sync.api.run"
            )
        self._task = asyncio.create_task(self._maintain())
        return self

    async def __aexit__(self, *exception: object) -> None:
        client = self._client
        try:
            if client is not None and self.online:
                with contextlib.suppress(aiomqtt.MqttError, OSError):
                    async with asyncio.timeout(_GOODBYE):
                        await self._say_goodbye(client)
        finally:
            self._task.cancel()
            await asyncio.wait([self._task])

    @property
    def online(self) -> bool:
        """Whether the broker is connected and has confirmed the subscriptions."""
        return self._online.is_set()

    async def ready(self, timeout: float | None = 5.0) -> None:
        """Wait until online, and raise `BrokerError` after `timeout` seconds."""
        try:
            await self.unless_failed(asyncio.wait_for(self._online.wait(), timeout))
        except TimeoutError:
            cause = self._trouble or "it does not answer"
            raise BrokerError(f"cannot reach the broker at {self.broker}: {cause}") from None

    async def unless_failed(self, work: Awaitable[_T]) -> _T:
        """Await `work`, but raise as soon as the connection fails for good."""
        task = asyncio.ensure_future(work)
        try:
            await _first_of(task, self.failed)
            if not task.done():
                raise self.failed.result()
            return task.result()
        finally:
            task.cancel()

    def subscribe(self, subscriptions: Iterable[str]) -> None:
        """Replace the set of topic filters."""
        self._wanted = frozenset(subscriptions)
        self._changed.set()

    def publish(self, topic: str, payload: bytes, retain: bool = False) -> None:
        """Send one message."""
        self.send([(topic, payload, retain)])

    def send(self, messages: list[Outgoing]) -> None:
        """Send several messages with one write."""
        client = self._client
        if client is not None and len(client.backlog) < _LARGEST_BACKLOG:
            client.write(b"".join(starmap(publication, messages)))

    def fail(self, error: Exception) -> None:
        """Make `unless_failed` raise `error`."""
        if not self.failed.done():
            self.failed.set_result(error)

    async def _say_goodbye(self, client: Client) -> None:
        # The answer proves that the broker has read all that came before.
        await _until_lost(client, client.unsubscribe("h2sync/goodbye"))
        self._online.clear()
        await client.__aexit__(None, None, None)

    async def _maintain(self) -> None:
        pause = 0.05
        while True:
            client = None
            try:
                client = self._new_client()
                await self._hold(client)
            except (aiomqtt.MqttError, OSError) as error:
                if refusal := _refusal(error, self.broker):
                    return self.fail(BrokerError(refusal))
                pause = 0.05 if self.online else min(1.0, 1.5 * pause)
                self._report(error)
            except Exception as error:  # noqa: BLE001
                return self.fail(error)
            finally:
                self._client = None
                self._online.clear()
                if client is not None:
                    client.abort(ConnectionAbortedError())
            await asyncio.sleep(pause)

    def _report(self, error: Exception) -> None:
        cause = getattr(error, "strerror", None) or str(error).rpartition("] ")[2]
        plain = self.broker.scheme in ("mqtt", "ws")
        if plain and not self.online and isinstance(error, ConnectionResetError):
            cause += f"; if it uses TLS, write {self.broker.scheme}s://"
        if self.online:
            _log.warning("lost the broker at %s (%s); reconnecting", self.broker, cause)
            self._on_disconnect()
        elif not self._trouble:
            _log.info("waiting for the broker at %s (%s)", self.broker, cause)
        self._trouble = cause

    async def _hold(self, client: Client) -> None:
        await _until_lost(client, client.__aenter__())
        self._client = client
        held: frozenset[str] = frozenset()
        while True:
            self._changed.clear()
            wanted = self._wanted
            if added := sorted(wanted - held):
                codes = await _until_lost(client, client.subscribe([(name, 0) for name in added]))
                for name, code in zip(added, codes, strict=False):
                    if getattr(code, "is_failure", False):
                        raise BrokerError(f"the broker at {self.broker} forbids reading {name}")
            if removed := sorted(held - wanted):
                await _until_lost(client, client.unsubscribe(removed))
            held = wanted
            if not self.online:
                self._online.set()
                self._on_connect()
            await _until_lost(client, self._changed.wait())

    def _new_client(self) -> Client:
        broker = self.broker
        websocket = broker.scheme.startswith("ws")
        return Client(
            self._on_message,
            self._on_drained,
            self.fail,
            hostname=broker.host,
            port=broker.port,
            username=broker.username,
            password=broker.password,
            # A shared id would let a second process with the same role evict the first.
            identifier=f"h2sync{secrets.token_hex(8)}",
            will=aiomqtt.Will(*self._will) if self._will else None,
            keepalive=self._keepalive,
            transport="websockets" if websocket else "tcp",
            websocket_path=(broker.path or "/mqtt") if websocket else None,
            tls_context=broker.tls_context(),
        )


async def _first_of(*futures: "asyncio.Future[Any]") -> None:
    await asyncio.wait(futures, return_when=asyncio.FIRST_COMPLETED)


async def _until_lost(client: Client, work: Awaitable[_T]) -> _T:
    task = asyncio.ensure_future(work)
    try:
        await _first_of(task, client.lost)
        if not task.done():
            # A refusal arrives just before the broker hangs up, and says more.
            await asyncio.wait([task], timeout=0.05)
        if not task.done():
            raise client.lost.result()
        return task.result()
    finally:
        task.cancel()


def _refusal(error: BaseException, broker: Broker) -> str | None:
    """The message for an error that trying again cannot cure."""
    code = getattr(error, "rc", None)
    if code in (134, 135):  # paho's codes for a bad password, and for "not authorised"
        who = f"user {broker.username!r}" if broker.username else "a client without a user"
        return (
            f"the broker at {broker} refused {who} ({code}): check --username and "
            "H2SYNC_PASSWORD or --password-file"
        )
    cause = error if isinstance(error, ssl.SSLError) else error.__context__
    if isinstance(cause, ssl.SSLCertVerificationError):
        return (
            f"the certificate of the broker at {broker} is not trusted ({cause.verify_message}): "
            "give its authority with --ca, and use a host name that it lists"
        )
    reason = getattr(cause, "reason", None) if isinstance(cause, ssl.SSLError) else None
    if reason and ("ALERT" in reason or "WRONG_VERSION" in reason):
        cure = "check --cert and --key" if "ALERT" in reason else "check the scheme and the port"
        return (
            f"TLS with the broker at {broker} failed ({reason.lower().replace('_', ' ')}): {cure}"
        )
    return None
