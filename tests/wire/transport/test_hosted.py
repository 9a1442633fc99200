"""The limits of hosted brokers and of RabbitMQ, put in front of a real Mosquitto."""

import asyncio
import contextlib
import logging

import pytest

from h2sync import api
from h2sync.wire import Broker, BrokerError, RunError
from h2sync.wire.transport.causes import bad_topic
from h2sync.wire.transport.connection import Connection
from helpers.relay import Relay
from helpers.support import assert_same_states, eventually, free_port, paper, write


async def packets(reader):
    """Each MQTT packet's first byte, whole head and body."""
    with contextlib.suppress(asyncio.IncompleteReadError, OSError):
        while head := await reader.readexactly(2):
            while head[-1] > 127:
                head += await reader.readexactly(1)
            size = sum((byte & 127) << 7 * place for place, byte in enumerate(head[1:]))
            yield head[0], head, await reader.readexactly(size)


def texts(data, gap=0):
    while data:
        end = 2 + int.from_bytes(data[:2])
        yield data[2:end].decode()
        data = data[end + gap :]


class Hosted(Relay):
    """Drops whoever sends over 8 filters at once, and sends nothing retained to a wildcard.

    Past its `quota` it denies a subscription, or `drops` the client. Past `seats` it gives
    CONNACK 5.
    """

    def __init__(self, port, *, quota=50, drops=False, seats=100):
        super().__init__(port)
        self.quota, self.drops, self.seats, self.taken = quota, drops, seats, 0

    async def _serve(self, reader, writer):
        self._tasks.add(asyncio.current_task())
        self.connections += 1
        held, codes = set(), {}

        async def up(far):
            async for kind, head, body in packets(reader):
                if kind == 0x82:
                    filters, answer = list(texts(body[2:], gap=1)), codes.setdefault(body[:2], [])
                    for name in filters:
                        held.update([name] * (len(held) < self.quota))
                        answer.append(0 if name in held else 0x80)
                    if len(filters) > 8 or (self.drops and any(answer)):
                        break
                elif kind == 0xA2:
                    held.difference_update(texts(body[2:]))
                far.write(head + body)
            far.close()

        self.taken += 1
        with contextlib.suppress(OSError, asyncio.CancelledError), contextlib.closing(writer):
            if self.taken > self.seats:
                await anext(packets(reader))
                writer.write(b"\x20\x02\x00\x05")
            else:
                back, far = await asyncio.open_connection("127.0.0.1", self._target)
                self._tasks.add(asyncio.create_task(up(far)))
                with contextlib.closing(far):
                    async for kind, head, body in packets(back):
                        if kind == 0x90:
                            body = body[:2] + bytes(codes.pop(body[:2]))
                        if kind != 0x31 or next(texts(body)) in held:
                            writer.write(head + body)
        self.taken -= 1


def ring(size, **run):
    return paper(**run) | {"graph": {"family": "cycle", "size": size}, "agents": {}}


@pytest.mark.slow
async def test_a_coordinator_adopts_a_run_with_dead_agents_within_ten_subscriptions(
    mosquitto, h2sync, tmp_path
):
    path = write(tmp_path / "ring.json", ring(6, duration="inf"))
    async with Hosted(mosquitto.port, quota=10) as hosted:
        where = "--broker", hosted.url
        h2sync("agent", 1, 2, 3, *where)
        dead, first = h2sync("agent", 4, 5, 6, *where), h2sync("coordinator", path, *where)
        await first.says("step ")
        await dead.says("runs from")
        dead.kill()
        first.kill()
        second = h2sync("coordinator", path, "--json", *where)
        await second.says("waiting for agents 4, 5 and 6")
        h2sync("agent", 4, 5, 6, *where)
        await second.says("adopted")
        await h2sync("stop", *where).ends()
        result = await second.json()
    assert_same_states(result, api.simulate(ring(6, duration=result["steps"] / 100)))


@pytest.mark.parametrize("drops", [False, True])
async def test_a_quota_of_subscriptions_is_named(mosquitto, drops):
    async with Hosted(mosquitto.port, quota=3, drops=drops) as hosted:
        with pytest.raises(BrokerError, match=r"quota of subscriptions.* needs 4"):
            async with Connection(Broker.from_url(hosted.url), "abcd") as connection:
                await connection.ready(60)


async def test_many_subscriptions_go_eight_at_a_time_on_every_connection(mosquitto):
    heard, topics = set(), [f"t/{number}" for number in range(20)]
    async with (
        Hosted(mosquitto.port) as hosted,
        Connection(Broker.from_url(hosted.url), topics, lambda t, *_: heard.add(t)) as own,
    ):
        await own.ready(60)
        await hosted.cut()
        await hosted.mend()
        await eventually(lambda: hosted.connections == 2 and own.online)
        own.send([(topic, b"", False) for topic in topics])
        await eventually(lambda: len(heard) == 20)
    assert hosted.connections == 2


async def test_not_authorized_names_the_limit_of_connections_once_the_account_has_worked(mosquitto):
    async with Hosted(mosquitto.port, seats=0) as hosted:
        with pytest.raises(BrokerError, match="check --username"):
            async with api.Remote(broker=hosted.url):
                pass
        hosted.seats = 4
        with pytest.raises(RunError, match="limit of connections") as refused:
            async with api.Network(ring(3, duration=0.1, patience=5), broker=hosted.url):
                pass
        assert "password" not in str(refused.value).lower()
        hosted.seats = 100
        async with api.Network(ring(3, duration=0.1), broker=hosted.url, processes=1) as network:
            assert (await network.result()).steps == 10


async def test_an_id_whose_star_comes_back_as_a_plus_is_named(mosquitto):
    async with Relay(mosquitto.port, rewrite=lambda data: data.replace(b"/a*", b"/a+")) as relay:
        with pytest.raises(BrokerError, match=r"the id 'a\*' holds '\*', which RabbitMQ does not"):
            await api.serve_agents("a*", broker=relay.url)


def test_only_the_broker_that_cannot_carry_a_character_is_blamed():
    assert "RabbitMQ" not in bad_topic(Broker.from_url("x"), "drops", "h2sync/demo/plan/a b")
    assert "NATS" not in bad_topic(Broker.from_url("x"), "drops", "h2sync/demo/plan/a*")


@pytest.mark.parametrize(("path", "asked"), [("/ws", "/ws"), ("", "/mqtt")])
async def test_a_websockets_query_is_sent_and_never_shown(caplog, path, asked):
    caplog.set_level(logging.DEBUG, "h2sync")
    requests, port = [], free_port()

    async def refuse(reader, writer):
        requests.append(await reader.readline())
        writer.close()

    broker = Broker.from_url(f"ws://127.0.0.1:{port}{path}?token=s3cret%2B&x=1")
    async with await asyncio.start_server(refuse, "127.0.0.1", port), Connection(broker) as own:
        await eventually(lambda: "waiting for the broker" in caplog.text)
        with pytest.raises(BrokerError) as error:
            await own.ready(0)
    assert requests[0].decode() == f"GET {asked}?token=s3cret%2B&x=1 HTTP/1.1\r\n"
    assert "s3cret" not in f"{caplog.text} {error.value} {broker} {broker!r}"


def test_a_comma_in_a_fallbacks_query_stays_in_it():
    broker = Broker.from_url("ws://a", fallback="ws://b/?scope=x,y,ws://c?t=1, d")
    found = [(each.host, each.query) for each in broker.fallbacks]
    assert found == [("b", "scope=x,y"), ("c", "t=1"), ("d", "")]
