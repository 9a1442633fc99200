"""The MQTT connection, and the internals of the client libraries that it counts on."""

import asyncio
import contextlib
import inspect
import random
import signal
import socket
import time

import aiomqtt
import paho.mqtt.client as paho
import pytest

from h2sync.wire import Broker
from h2sync.wire.transport import dialer, keepalive
from h2sync.wire.transport.connection import Connection
from h2sync.wire.transport.framing import LARGEST_FRAME, OVERSIZED, Splitter, publication
from h2sync.wire.transport.keepalive import Patience
from helpers.support import Mosquitto, eventually, listener

CHANGED = "the client library has changed: review wire/transport/client.py"


async def test_the_libraries_still_have_the_internals_that_we_replace():
    client = aiomqtt.Client("127.0.0.1")
    for name in ("_client", "_loop", "_connected", "_disconnected"):
        assert hasattr(client, name), CHANGED
    for event in ("open", "close", "register_write", "unregister_write"):
        hook = getattr(client._client, f"on_socket_{event}")
        assert hook == getattr(client, f"_on_socket_{event}", None), CHANGED
    assert "self._sock_recv(" in inspect.getsource(paho.Client._packet_read), CHANGED
    assert "self._sock_send(" in inspect.getsource(paho.Client._packet_write), CHANGED
    assert "self._socket = socket" in inspect.getsource(paho._WebsocketWrapper), CHANGED


async def test_subscriptions_hold_for_what_is_sent_right_after_them(mosquitto):
    heard = []
    connection = Connection(Broker.from_url(mosquitto.url), ["a"], lambda *m: heard.append(m[0]))
    async with connection:
        await connection.ready()
        for filters in (["b"], ["a"], ["b", "end"]):
            connection.subscribe(filters)
            connection.send([("a", b"", False), ("b", b"", False)])
        connection.publish("end", b"")
        await eventually(lambda: "end" in heard)
    assert heard == ["b", "a", "b", "end"]


async def test_messages_of_every_length_pass_both_ways(mosquitto):
    payloads = [random.Random(n).randbytes(n) for n in (0, 1, 120, 130, 16_400, 70_000, 9_000_000)]
    heard = []
    connection = Connection(Broker.from_url(mosquitto.url), ["ü/in"], lambda *m: heard.append(m))
    async with connection, listener(mosquitto.port, "ü/out") as other:
        await connection.ready()
        for payload in payloads:
            connection.publish("ü/out", payload)
            await other.publish("ü/in", payload)
        await eventually(lambda: len(heard) == len(other.heard) == len(payloads))
    assert [message.payload for message in other.heard] == payloads
    assert heard == [("ü/in", payload, False) for payload in payloads]


@pytest.mark.parametrize("seed", range(5))
def test_frames_survive_any_cutting_and_a_huge_one_is_not_kept(seed):
    rng = random.Random(seed)
    messages = [
        ("a/b", rng.randbytes(rng.choice([0, 5, 200, 20_000])), n % 2 == 0) for n in range(40)
    ]
    frames = [publication(*message) for message in messages]
    stream = b"".join(
        [*frames[:20], b"\xd0\x00", publication("big", bytes(LARGEST_FRAME), False), *frames[20:]]
    )
    heard, others = [], []
    splitter, at = Splitter(lambda *message: heard.append(message), others.append), 0
    while at < len(stream):
        size = rng.choice([1, 1, 2, 3, 50, 65_536])
        splitter.feed(stream[at : at + size])
        at += size
        assert len(splitter._partial) < 200_000
    assert heard == [*messages[:20], ("big", OVERSIZED, False), *messages[20:]]
    assert others == [b"\xd0\x00"]


def test_a_topic_that_is_longer_than_its_frame_takes_nothing_from_the_next():
    heard = []
    splitter = Splitter(lambda *message: heard.append(message), lambda frame: None)
    splitter.feed(b"\x30\x02\x00\x06" + publication("a", b"b", False))
    assert heard == [("a", b"b", False)]


async def test_nagle_is_defeated_on_every_connection(tmp_path, monkeypatch):
    options, real = [], socket.socket.setsockopt

    def spy(self, level, name, value):
        options.append(name if level == socket.IPPROTO_TCP and value else None)
        real(self, level, name, value)

    monkeypatch.setattr(socket.socket, "setsockopt", spy)
    heard = []
    with Mosquitto(tmp_path, "allow_anonymous true\n") as broker:
        async with Connection(
            Broker.from_url(broker.url), ["t"], lambda *m: heard.append(m)
        ) as own:
            for _ in range(2):
                await own.ready(60)
                assert own._line._client._stream.getsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY)
                options.clear()
                heard.clear()
                own.publish("t", b"")
                await eventually(lambda: heard)
                assert socket.TCP_QUICKACK in options
                broker.kill()
                await eventually(lambda: not own.online)
                broker.start()


async def test_a_frozen_broker_is_noticed_and_costs_bounded_memory(mosquitto, monkeypatch):
    monkeypatch.setattr(dialer, "PATIENCE", Patience(beat=0.1, ping=0.4, drop=1.0))
    monkeypatch.setattr(keepalive, "_LONGEST_TRANSFER", 1.0)
    async with Connection(Broker.from_url(mosquitto.url), ["t"], print) as connection:
        await connection.ready()
        mosquitto.process.send_signal(signal.SIGSTOP)
        for _ in range(100):
            connection.publish("other", bytes(1 << 20))
        assert len(connection._line._client.backlog) < 18 << 20
        await eventually(lambda: not connection.online)
        mosquitto.process.send_signal(signal.SIGCONT)
        await connection.ready(60)


@pytest.mark.slow
async def test_hundreds_of_connections_share_one_timer_one_retry_and_two_warnings(
    mosquitto, monkeypatch, caplog
):
    monkeypatch.setattr(dialer, "_TALLY_EVERY", 1.0)
    attempts, real = [], dialer.Client
    monkeypatch.setattr(dialer, "Client", lambda *a, **k: attempts.append(1) or real(*a, **k))
    broker, loop = Broker.from_url(mosquitto.url), asyncio.get_running_loop()
    crowd = [Connection(broker, [f"t/{number}"]) for number in range(300)]
    async with contextlib.AsyncExitStack() as stack:
        for each in crowd:
            await stack.enter_async_context(each)
        await eventually(lambda: all(each.online for each in crowd))
        assert len([timer for timer in loop._scheduled if not timer.cancelled()]) == 1
        attempts.clear()
        mosquitto.kill()
        await eventually(lambda: "lost 299 more connections" in caplog.text)
        assert len(attempts) < 100
        mosquitto.start()
        await eventually(lambda: all(each.online for each in crowd))
    assert len([record for record in caplog.records if record.levelname == "WARNING"]) == 2


async def test_an_event_loop_that_is_always_late_connects_a_crowd_in_few_turns(
    mosquitto, monkeypatch, caplog
):
    monkeypatch.setattr(dialer, "PATIENCE", Patience(beat=0.01, ping=4.0, drop=10.0))
    monkeypatch.setattr(dialer, "_AT_ONCE", 2)
    crowd, turns = [Connection(Broker.from_url(mosquitto.url), ["t"]) for _ in range(80)], 0
    async with contextlib.AsyncExitStack() as stack:
        for each in crowd:
            await stack.enter_async_context(each)
        while not all(each.online for each in crowd):
            time.sleep(0.05)
            await asyncio.sleep(0)
            turns += 1
    # Two at a time would take eight turns for each pair.
    assert turns < 8 * 40 / 2
    assert not caplog.records
