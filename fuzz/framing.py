"""Fuzzes what reads a broker's bytes: `python fuzz/framing.py -max_total_time=600`.

Any stream must give the same messages however it is cut, in bounded memory, and may end the
connection but raise nothing else. What we write must come back unchanged.
"""

import asyncio
import contextlib
import logging
import socket
import sys

import atheris

with atheris.instrument_imports(include=["h2sync"]):
    from h2sync.wire.transport import framing as frames
    from h2sync.wire.transport.base import Handlers
    from h2sync.wire.transport.broker import Broker
    from h2sync.wire.transport.client import Client
    from h2sync.wire.transport.websocket import WebSocket, WebSocketError

# Small limits bring the code for oversized frames within reach of short inputs.
frames.LARGEST_FRAME, frames._LONGEST_TOPIC = 200, 40
LOOP = asyncio.new_event_loop()


def pieces(data, size):
    return [data[start : start + size] for start in range(0, len(data), size)]


def split(parts):
    seen = []
    splitter = frames.Splitter(lambda *message: seen.append(message), seen.append)
    for part in parts:
        splitter.feed(part)
        assert len(splitter._partial) <= frames.LARGEST_FRAME + 5
    return seen


def unwrap(parts):
    data, replies = [], []
    unwrapper = WebSocket(data.append, replies.append)
    with contextlib.suppress(WebSocketError):
        for part in parts:
            unwrapper.feed(part)
    return b"".join(data), [unmasked(reply) for reply in replies]


def unmasked(frame):
    """A client's frame as a server would have sent it."""
    end = {126: 4, 127: 10}.get(frame[1] & 127, 2)
    body = bytes(byte ^ frame[end + n % 4] for n, byte in enumerate(frame[end + 4 :]))
    return bytes([frame[0], frame[1] & 127]) + frame[2:end] + body


async def read_as_client(data, scheme):
    errors = []
    broker = Broker(scheme, "127.0.0.1", 1)
    client = Client(broker, None, Handlers(), errors.append, identifier="x", will=None, keepalive=5)
    client._stream, far = socket.socketpair()
    with client._stream as near, far:
        client._paho._sock, client._descriptor = near, near.fileno()
        with contextlib.suppress(WebSocketError):
            client._feed(data)
        client.abort(OSError())
    assert not errors


def check(data):
    if len(data) < 3:
        return
    kind, size, stream = data[0] % 16, data[1] % 50 + 1, data[2:]
    if kind < 6:
        assert split(pieces(stream, size)) == split([stream])
    elif kind < 12:
        assert unwrap(pieces(stream, size)) == unwrap([stream])
    elif kind < 14:
        message = stream[:size].decode("ascii", "ignore"), stream[:140], bool(size % 2)
        frame = unmasked(WebSocket(print, print).wrap(frames.publication(*message)))
        assert split([unwrap(pieces(frame, size))[0]]) == [message]
    else:
        LOOP.run_until_complete(read_as_client(stream, "ws" if kind == 14 else "mqtt"))


if __name__ == "__main__":
    logging.disable()
    limits = ["-max_len=600", "-len_control=0", "-timeout=20", "-rss_limit_mb=1000"]
    atheris.Setup([sys.argv[0], *limits, *sys.argv[1:]], check)
    atheris.Fuzz()
