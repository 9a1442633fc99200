"""A client's side of WebSocket framing (RFC 6455, section 5), after the handshake."""

import os
from collections.abc import Callable

_CONTINUATION, _BINARY, _CLOSE, _PING, _PONG = 0, 2, 8, 9, 10
_LONGEST_HEAD = 10
_LONGEST_CONTROL = 125


class WebSocketError(ConnectionError):
    """The server has broken the protocol, or ended the connection."""


class ClosedError(WebSocketError, ConnectionResetError):
    """The server has sent a close frame."""


def wrapped(payload: bytes | bytearray, opcode: int = _BINARY) -> bytes:
    """One whole frame. A client must mask every frame, its pongs too."""
    size, key = len(payload), os.urandom(4)
    if size < 126:
        length = bytes([128 | size])
    elif size < 65_536:
        length = b"\xfe" + size.to_bytes(2)
    else:
        length = b"\xff" + size.to_bytes(8)
    mask = (key * (size // 4 + 1))[:size]
    body = (int.from_bytes(payload) ^ int.from_bytes(mask)).to_bytes(size)
    return bytes([128 | opcode]) + length + key + body


class Unwrapper:
    """Passes on the data in a server's frames as it comes, and answers its control frames.

    MQTT's packets need not line up with frames, so only a head or a control frame is ever kept.
    """

    def __init__(self, on_data: Callable[[bytes], None], reply: Callable[[bytes], object]) -> None:
        self._on_data = on_data
        self._reply = reply
        self._partial = b""
        self._left = 0

    def feed(self, data: bytes) -> None:
        """Take the next bytes. Raise `WebSocketError` where the connection must end."""
        data, self._partial, start = self._partial + data, b"", 0
        while start < len(data):
            if self._left:
                part = data[start : start + self._left]
                start, self._left = start + len(part), self._left - len(part)
                self._on_data(part)
                continue
            head = _read_head(data[start : start + _LONGEST_HEAD])
            if head is None:
                break
            opcode, length, size = head
            if opcode < _CLOSE:
                start, self._left = start + length, size
            elif start + length + size <= len(data):
                self._control(opcode, data[start + length : start + length + size])
                start += length + size
            else:
                break
        self._partial = data[start:]

    def _control(self, opcode: int, payload: bytes) -> None:
        if opcode == _PING:
            self._reply(wrapped(payload, _PONG))
        elif opcode == _CLOSE:
            self._reply(wrapped(payload[:2] if len(payload) > 1 else b"", _CLOSE))
            raise ClosedError("the broker closed the connection")


def _read_head(data: bytes) -> tuple[int, int, int] | None:
    """The opcode, the head's length and the payload's, or None while the head is not whole."""
    if len(data) < 2:
        return None
    opcode, size = data[0] & 15, data[1] & 127
    if data[0] & 0x70 or data[1] & 128:
        raise WebSocketError("it sent a WebSocket frame with a mask or an extension")
    if opcode not in (_CONTINUATION, _BINARY, _CLOSE, _PING, _PONG):
        raise WebSocketError("it sent a WebSocket frame that is not binary, as MQTT's must be")
    if opcode >= _CLOSE and (size > _LONGEST_CONTROL or not data[0] & 128):
        raise WebSocketError("it sent a WebSocket control frame that is too long or in parts")
    length = {126: 4, 127: _LONGEST_HEAD}.get(size, 2)
    if len(data) < length:
        return None
    return opcode, length, size if length == 2 else int.from_bytes(data[2:length])
