"""MQTT's bytes in WebSocket frames, once paho-mqtt has made the handshake."""

from collections.abc import Callable

from wsproto.frame_protocol import FrameProtocol, Opcode, ParseFailed


class WebSocketError(ConnectionError):
    """The server has broken the protocol, or ended the connection."""


class ClosedError(WebSocketError, ConnectionResetError):
    """The server has sent a close frame."""


class WebSocket:
    """Passes on the data in a server's frames as it comes, and answers its control frames."""

    def __init__(self, on_data: Callable[[bytes], None], reply: Callable[[bytes], object]) -> None:
        self._on_data = on_data
        self._reply = reply
        self._frames = FrameProtocol(client=True, extensions=[])

    def wrap(self, data: bytes | bytearray) -> bytearray:
        """One binary frame."""
        return self._frames.send_data(data)

    def feed(self, data: bytes) -> None:
        """Take the next bytes. Raise `WebSocketError` where the connection must end."""
        self._frames.receive_bytes(data)
        try:
            for frame in self._frames.received_frames():
                if isinstance(frame.payload, tuple):
                    self._reply(bytes(self._frames.close(frame.payload[0])))
                    raise ClosedError("the broker closed the connection")
                if isinstance(frame.payload, str):
                    raise WebSocketError("it sent a WebSocket frame of text, and MQTT's are binary")
                if frame.opcode is Opcode.BINARY:
                    self._on_data(bytes(frame.payload))
                elif frame.opcode is Opcode.PING:
                    self._reply(bytes(self._frames.pong(frame.payload)))
        except ParseFailed as error:
            raise WebSocketError(f"it sent a bad WebSocket frame: {error}") from None
