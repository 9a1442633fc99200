"""The one module that reaches into the internals of aiomqtt and paho-mqtt.

The libraries connect (TLS, WebSockets, credentials), subscribe and keep the session alive. Their
path for a message costs three reads, several objects and two turns of the event loop, so this
client moves the socket's bytes itself, and hands them every frame except QoS 0 publications.
tests/wire/transport/test_client.py fails when an internal that is used here changes.
"""

import asyncio
import contextlib
import io
import socket
import ssl
from collections.abc import Callable
from typing import Any, cast

import aiomqtt

from .frames import Splitter

_WOULD_BLOCK = (BlockingIOError, InterruptedError, ssl.SSLWantReadError, ssl.SSLWantWriteError)
_QUICKACK: int | None = getattr(socket, "TCP_QUICKACK", None)
_CHUNK = 65_536


class Client(aiomqtt.Client):
    """A client for one connection attempt. `lost` gets the reason when the connection ends."""

    def __init__(
        self,
        on_message: Callable[[str, bytes, bool], None],
        on_drained: Callable[[], None],
        on_error: Callable[[Exception], None],
        **settings: Any,
    ) -> None:
        super().__init__(**settings)
        self.lost: asyncio.Future[Exception] = self._loop.create_future()
        self.backlog = bytearray()
        self._on_drained = on_drained
        self._on_error = on_error
        self._feed = Splitter(on_message, self._pass_on).feed
        self._stream: Any = None
        self._tcp: Any = None
        self._pending: Callable[[], int] | None = None
        self._descriptor = -1
        self._wrote = False
        self._paho = cast(Any, self._client)
        self._paho._sock_send = self.write

    def write(self, data: bytes | bytearray) -> int:
        """Send `data` at once, and keep what the socket does not take."""
        size = len(data)
        if self.backlog:
            self.backlog += data
        elif self._stream is not None and (sent := self._send(data)) < size:
            self.backlog += data[sent:]
            self._loop.add_writer(self._descriptor, self._send_backlog)
        return size

    def abort(self, reason: Exception) -> None:
        """Drop the connection without a goodbye."""
        stream = self._stream
        self._detach(reason)
        if stream is not None:
            stream.close()
        # Nobody awaits these futures once the connection is gone.
        for future in (self._connected, self._disconnected):
            if future.done() and not future.cancelled():
                future.exception()

    def _send(self, data: bytes | bytearray) -> int:
        self._wrote = True
        try:
            sent: int = self._stream.send(data)
        except _WOULD_BLOCK:
            return 0
        except OSError as error:
            self.abort(error)
            return len(data)
        return sent

    def _send_backlog(self) -> None:
        del self.backlog[: self._send(self.backlog)]
        if not self.backlog and self._stream is not None:
            self._loop.remove_writer(self._descriptor)

    def _read(self) -> None:
        self._wrote = False
        while self._stream is not None:
            try:
                data = self._stream.recv(_CHUNK)
            except _WOULD_BLOCK:
                break
            except OSError as error:
                return self.abort(error)
            if not data:
                return self.abort(ConnectionResetError("the broker closed the connection"))
            try:
                self._feed(data)
            except Exception as error:  # noqa: BLE001
                return self._on_error(error)
            if self._pending is None or not self._pending():
                break
        self._on_drained()
        # A broker with Nagle's algorithm on holds its next message until we acknowledge this
        # one. A write has carried that acknowledgement already.
        if not self._wrote and _QUICKACK is not None and self._stream is not None:
            self._tcp.setsockopt(socket.IPPROTO_TCP, _QUICKACK, 1)
        return None

    def _pass_on(self, frame: bytes) -> None:
        self._paho._sock_recv = io.BytesIO(frame).read
        self._paho.loop_read()

    def _attach(self, stream: Any) -> None:
        if self.lost.done():
            stream.close()
            return
        self._stream, self._descriptor = stream, stream.fileno()
        self._tcp = getattr(stream, "_socket", stream)
        self._tcp.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._pending = getattr(self._tcp, "pending", None)
        self._loop.add_reader(self._descriptor, self._read)
        self._misc_task = self._loop.create_task(self._misc_loop())

    def _detach(self, reason: Exception) -> None:
        if self._stream is not None:
            self._stream = None
            self._loop.remove_reader(self._descriptor)
            self._loop.remove_writer(self._descriptor)
        if self._misc_task is not None:
            self._misc_task.cancel()
        if not self.lost.done():
            self.lost.set_result(reason)
        # paho closes its socket again when it is collected, perhaps after the loop has ended.
        self._paho.on_socket_close = None

    def _soon(self, callback: Callable[..., object], *arguments: object) -> None:
        # paho calls back from the thread that connects, which may outlive the event loop.
        with contextlib.suppress(RuntimeError):
            self._loop.call_soon_threadsafe(callback, *arguments)

    def _on_socket_open(self, client: Any, userdata: Any, sock: Any) -> None:
        self._soon(self._attach, sock)

    def _on_socket_close(self, client: Any, userdata: Any, sock: Any) -> None:
        self._detach(TimeoutError("the broker does not answer"))

    def _on_socket_register_write(self, client: Any, userdata: Any, sock: Any) -> None:
        self._soon(client.loop_write)

    def _on_socket_unregister_write(self, client: Any, userdata: Any, sock: Any) -> None:
        """Nothing to undo: `write` takes every byte that paho offers."""
