"""Our WebSocket framing, against aiohttp's and the examples of RFC 6455."""

import asyncio
import random

import pytest
from aiohttp import WSMsgType, web

from h2sync.wire import Broker
from h2sync.wire.transport.connection import Connection
from h2sync.wire.transport.websocket import WebSocket, WebSocketError
from helpers.support import eventually, free_port


def unmasked(frame):
    assert frame[1] == 128 | len(frame) - 6
    return frame[0], bytes(byte ^ frame[2 + n % 4] for n, byte in enumerate(frame[6:]))


@pytest.mark.parametrize("size", [1, 2, 7, 1000, 100_000])
def test_data_survives_any_cutting_and_a_ping_between_its_parts_gets_a_masked_pong(size):
    long = random.Random(0).randbytes(65_536)
    stream = b"\x02\x03Hel" + b"\x89\x05Hello" + b"\x80\x02lo" + b"\x8a\x00" + b"\x82\x00"
    stream += b"\x82\x7e\x01\x00" + long[:256] + b"\x82\x7f\0\0\0\0\0\x01\0\0" + long
    data, replies = [], []
    socket = WebSocket(data.append, replies.append)
    for start in range(0, len(stream), size):
        socket.feed(stream[start : start + size])
    assert b"".join(data) == b"Hello" + long[:256] + long
    assert list(map(unmasked, replies)) == [(0x8A, b"Hello")]


def test_a_close_frame_is_answered_and_ends_the_connection():
    replies = []
    with pytest.raises(ConnectionResetError):
        WebSocket(print, replies.append).feed(b"\x88\x05\x03\xe8bye")
    assert list(map(unmasked, replies)) == [(0x88, b"\x03\xe8")]


@pytest.mark.parametrize(
    "frame",
    [b"\x82\x81abcde", b"\xc2\x00", b"\x81\x01a", b"\x83\x00", b"\x09\x00", b"\x89\x7e\x01\x00"],
)
def test_a_frame_that_a_server_may_not_send_ends_the_connection(frame):
    with pytest.raises(WebSocketError):
        WebSocket(print, print).feed(frame)


async def test_messages_of_every_length_pass_a_server_that_pings(mosquitto):
    async def gateway(request):
        socket = web.WebSocketResponse(protocols=["mqtt"], autoping=False)
        await socket.prepare(request)
        reader, writer = await asyncio.open_connection("127.0.0.1", mosquitto.port)

        async def pass_back():
            while data := await reader.read(50_000):
                await socket.ping(b"there?")
                await socket.send_bytes(data)

        task = asyncio.create_task(pass_back())
        async for message in socket:
            if message.type == WSMsgType.PONG:
                pongs.append(message.data)
            else:
                writer.write(message.data)
        task.cancel()
        writer.close()
        return socket

    pongs, heard, port, app = [], [], free_port(), web.Application()
    app.router.add_get("/mqtt", gateway)
    runner = web.AppRunner(app)
    await runner.setup()
    await web.TCPSite(runner, "127.0.0.1", port).start()
    payloads = [random.Random(n).randbytes(n) for n in (0, 120, 121, 65_528, 65_529, 300_000)]
    try:
        broker = Broker.from_url(f"ws://127.0.0.1:{port}")
        async with Connection(broker, ["t"], lambda _, data, __: heard.append(data)) as own:
            await own.ready(60)
            for payload in payloads:
                own.publish("t", payload)
            await eventually(lambda: len(heard) == len(payloads) and pongs)
    finally:
        await runner.cleanup()
    assert heard == payloads
    assert set(map(bytes, pongs)) == {b"there?"}
