"""The one module that reaches into the internals of aiomqtt and paho-mqtt.

The libraries connect (TLS, the WebSocket handshake, credentials) and subscribe. Their path for a
message costs three reads, several objects and two turns of the event loop, and their keep-alive
takes a task per connection and ignores a message that is still arriving. So this client moves the
socket's bytes itself, and hands them only the answers to their own requests.
tests/wire/transport/test_client.py fails when an internal that is used here changes.
"""

import asyncio
import contextlib
import io
import math
import socket
import ssl
from collections.abc import Awaitable, Callable, Iterable, Iterator
from functools import partial
from typing import Any, TypeVar, cast

import aiomqtt

from h2sync.wire.clock import monotonic

from .base import Handlers, Will
from .broker import Broker, LocalBroker
from .framing import Splitter
from .keepalive import Liveness, Patience
from .websocket import WebSocket, WebSocketError

_WOULD_BLOCK = (BlockingIOError, InterruptedError, ssl.SSLWantReadError, ssl.SSLWantWriteError)
_QUICKACK: int | None = getattr(socket, "TCP_QUICKACK", None)
_CHUNK = 65_536
_LARGE = 16_384
_MOST_FILTERS = 8
_CONNACK, _PUBLISH, _SUBACK, _UNSUBACK, _PINGRESP = 2, 3, 9, 11, 13
_PINGREQ, _DISCONNECT = b"\xc0\x00", b"\xe0\x00"
_T = TypeVar("_T")

Denied = asyncio.Future[list[str]]
"""The broker's answer to a request, as the filters that it forbids. Await it `unless_lost`."""


def in_packets(filters: Iterable[str]) -> Iterator[list[str]]:
    """The filters in order, in lists that fit one request. AWS IoT drops whoever sends more."""
    ordered = sorted(filters)
    return (ordered[at : at + _MOST_FILTERS] for at in range(0, len(ordered), _MOST_FILTERS))


class RefusedError(OSError):
    """The broker has answered our CONNECT with this return code."""

    def __init__(self, code: int) -> None:
        super().__init__(f"it refuses the connection with code {code}")
        self.code = code


class Client(aiomqtt.Client):
    """A client for one connection attempt. `lost` gets the reason when the connection ends.

    `heard` is set whenever bytes move, and cleared by `beat`.
    """

    def __init__(
        self,
        broker: Broker,
        tls: ssl.SSLContext | None,
        handlers: Handlers,
        on_error: Callable[[Exception], None],
        *,
        identifier: str,
        will: Will | None,
        keepalive: int,
    ) -> None:
        self._websocket = broker.scheme.startswith("ws")
        socket_file = broker.socket_file if isinstance(broker, LocalBroker) else None
        self._tcp = socket_file is None
        self._quickack = _QUICKACK if self._tcp else None
        super().__init__(
            socket_file or broker.host,
            broker.port,
            username=broker.username,
            password=broker.password,
            identifier=identifier,
            will=aiomqtt.Will(*will) if will else None,
            keepalive=keepalive,
            timeout=math.inf,
            transport="websockets" if self._websocket else "tcp" if self._tcp else "unix",
            websocket_path=_request_path(broker) if self._websocket else None,
            tls_context=tls,
        )
        self.lost: asyncio.Future[Exception] = self._loop.create_future()
        self.accepted = self.heard = False
        self.pongs = self._pings = 0
        self.backlog = bytearray()
        self.liveness = Liveness(keepalive, monotonic())
        self.splitter = Splitter(handlers.on_message, self._pass_on)
        self._on_drained = handlers.on_drained
        self._on_error = on_error
        self._feed = self.splitter.feed
        if self._websocket:
            self._frames = WebSocket(self._feed, partial(self.write, framed=True))
            self._feed = self._frames.feed
        self._stream: Any = None
        self._pending: Callable[[], int] | None = None
        self._descriptor = -1
        self._wrote = False
        self._paho = cast(Any, self._client)
        self._paho._sock_send = self.write
        self._paho.on_subscribe = self._paho.on_unsubscribe = self._on_answer
        self._requests: dict[int, tuple[list[str], Denied]] = {}

    async def unless_lost(self, work: Awaitable[_T]) -> _T:
        """Await `work`, but raise the reason as soon as the connection ends."""
        task = asyncio.ensure_future(work)
        try:
            either: list[asyncio.Future[Any]] = [task, self.lost]
            await asyncio.wait(either, return_when=asyncio.FIRST_COMPLETED)
            if task.done() and not task.exception():
                return task.result()
            if self.lost.done():
                raise self.lost.result()
            return task.result()
        except aiomqtt.MqttError as error:
            cause = error.__context__
            raise (cause if isinstance(cause, OSError) else OSError(str(error))) from None
        finally:
            task.cancel()

    def read_topics(self, filters: list[str]) -> Denied:
        """Subscribe, before anything that is written later."""
        return self._request(self._paho.subscribe([(name, 0) for name in filters])[1], filters)

    def leave_topics(self, filters: list[str]) -> Denied:
        """Unsubscribe, before anything that is written later."""
        return self._request(self._paho.unsubscribe(filters)[1], filters)

    async def round_trip(self) -> None:
        """Return once the broker has dealt with all that was written before."""
        await self.unless_lost(self.leave_topics(["h2sync/goodbye"]))

    def write(self, data: bytes | bytearray, framed: bool = False) -> int:
        """Send `data` at once, and keep what the socket does not take.

        It is MQTT, unless it is `framed` for the WebSocket already.
        """
        size = len(data)
        if size > _LARGE:
            self.liveness.sent(size)
        if self._websocket and not framed:
            data = self._frames.wrap(data)
        if self.backlog:
            self.backlog += data
        elif self._stream is not None:
            self._wrote = True
            try:
                sent = self._stream.send(data)
            except _WOULD_BLOCK:
                sent = 0
            except OSError as error:
                self.abort(error)
                return size
            if sent < len(data):
                self.backlog += data[sent:]
                self._loop.add_writer(self._descriptor, self._write_backlog)
        return size

    def poll(self) -> None:
        """Read what has come, without waiting for the event loop to notice it."""
        self._read(came=False)

    def ping(self) -> int:
        """Return the count that `pongs` reaches once the broker has all that was written."""
        self.write(_PINGREQ)
        self._pings += 1
        return self._pings

    def beat(self, patience: Patience, now: float, crowded: bool) -> None:
        """Ping a silent broker, or give it up."""
        heard, self.heard = self.heard, False
        due = self.liveness.beat(
            patience, now, heard=heard, accepted=self.accepted, crowded=crowded
        )
        if due == "ping":
            self.ping()
        elif due == "drop":
            self.abort(TimeoutError("it does not answer"))

    def leave(self) -> None:
        """End the connection such that the broker forgets the will."""
        if self.accepted:
            self.write(_DISCONNECT)
        self.abort(ConnectionAbortedError())

    def abort(self, reason: Exception) -> None:
        """Drop the connection without a goodbye."""
        stream, self._stream = self._stream, None
        if stream is not None:
            self._loop.remove_reader(self._descriptor)
            self._loop.remove_writer(self._descriptor)
            stream.close()
        if not self.lost.done():
            self.lost.set_result(reason)
        # paho closes its socket again when it is collected, perhaps after the loop has ended.
        self._paho.on_socket_close = None
        # Nobody awaits these futures once the connection is gone.
        for future in (self._connected, self._disconnected):
            if future.done() and not future.cancelled():
                future.exception()

    def _request(self, number: int, filters: list[str]) -> Denied:
        answer: Denied = self._loop.create_future()
        self._requests[number] = filters, answer
        self._paho.loop_write()
        return answer

    def _on_answer(self, client: Any, userdata: Any, number: int, codes: Any, *_: Any) -> None:
        filters, answer = self._requests.pop(number, ([], None))
        if answer is not None and not answer.done():
            pairs = zip(filters, codes, strict=False)
            answer.set_result([name for name, code in pairs if code.is_failure])

    def _write_backlog(self) -> None:
        try:
            del self.backlog[: self._stream.send(self.backlog)]
        except _WOULD_BLOCK:
            return None
        except OSError as error:
            return self.abort(error)
        self.heard = True
        if not self.backlog:
            self._loop.remove_writer(self._descriptor)
        return None

    def _read(self, came: bool = True) -> None:
        self._wrote = False
        while self._stream is not None:
            try:
                data = self._stream.recv(_CHUNK)
            except _WOULD_BLOCK:
                if not came:
                    return None
                # A part of a TLS record is a sign of life too.
                self.heard = True
                break
            except OSError as error:
                return self.abort(error)
            self.heard = came = True
            if not data:
                return self.abort(ConnectionResetError("the broker closed the connection"))
            try:
                self._feed(data)
            except WebSocketError as error:
                self.abort(error)
            except Exception as error:  # noqa: BLE001
                return self._on_error(error)
            if self._pending is None or not self._pending():
                break
        self._on_drained()
        # A broker with Nagle's algorithm on holds its next message until we acknowledge this
        # one. A write has carried that acknowledgement already. With an even value Linux sends
        # just this one at once, and lets the next wait for our write.
        if not self._wrote and self._quickack and self._stream is not None:
            self._stream.setsockopt(socket.IPPROTO_TCP, self._quickack, 2)
        return None

    def _pass_on(self, frame: bytes) -> None:
        kind = frame[0] >> 4
        if kind == _CONNACK and len(frame) >= 4 and frame[3]:
            self.abort(RefusedError(frame[3]))
        elif kind in (_CONNACK, _SUBACK, _UNSUBACK):
            self.accepted = True
            self._paho._sock_recv = io.BytesIO(frame).read
            try:
                self._paho.loop_read()
            except Exception:  # noqa: BLE001
                self.abort(OSError("its answer is not MQTT 3.1.1"))
        elif kind == _PINGRESP:
            self.pongs += 1
        elif kind != _PUBLISH:
            self.abort(OSError("its answer is not MQTT 3.1.1"))

    def _attach(self, opened: Any) -> None:
        stream = opened._socket if self._websocket else opened
        if self.lost.done():
            stream.close()
            return
        self._stream, self._descriptor = stream, stream.fileno()
        if self._tcp:
            stream.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._pending = getattr(stream, "pending", None)
        self._loop.add_reader(self._descriptor, self._read)

    def _soon(self, callback: Callable[..., object], *arguments: object) -> None:
        # paho calls back from the thread that connects, which may outlive the event loop.
        with contextlib.suppress(RuntimeError):
            self._loop.call_soon_threadsafe(callback, *arguments)

    def _on_socket_open(self, client: Any, userdata: Any, sock: Any) -> None:
        self._soon(self._attach, sock)

    def _on_socket_close(self, client: Any, userdata: Any, sock: Any) -> None:
        self.abort(OSError("its answer is not MQTT 3.1.1"))

    def _on_socket_register_write(self, client: Any, userdata: Any, sock: Any) -> None:
        self._soon(client.loop_write)

    def _on_socket_unregister_write(self, client: Any, userdata: Any, sock: Any) -> None:
        """Nothing to undo: `write` takes every byte that paho offers."""


def _request_path(broker: Broker) -> str:
    return (broker.path or "/mqtt") + (broker.query and f"?{broker.query}")
