"""Brokers and links that will not carry a run: it works all the same, or the cause is named."""

import asyncio
import contextlib
import ssl
import subprocess
import time

import pytest

from h2sync import api
from h2sync.wire import Broker, BrokerError, RunError
from h2sync.wire.messages.running import Beacon
from h2sync.wire.transport import diagnosis, dialer
from h2sync.wire.transport.connection import Connection
from h2sync.wire.transport.framing import publications
from h2sync.wire.transport.keepalive import Patience
from helpers.cluster import Nats
from helpers.relay import Relay
from helpers.support import Mosquitto, assert_same_states, eventually, paper, program, write

OPEN = "allow_anonymous true\nset_tcp_nodelay true\n"
WILL = "h2sync/demo/status/1", bytes(300)


def pair(first="a", pushes=0):
    push = {"agent": first, "kind": "impulse", "value": [1e-3, 0], "at": 0.5}
    return paper(duration=1) | {
        "agents": {},
        "graph": {"edges": [[first, "b"]]},
        "disturbances": [push] * pushes,
    }


async def failure(url, *messages, filters=(), **options):
    """The error that ends a connection which repeats these messages, as members do."""
    async with Connection(Broker.from_url(url), filters, **options) as connection:

        def failed():
            connection.send(list(messages))
            return connection.failed.done()

        await eventually(failed)
    assert isinstance(connection.failed.result(), BrokerError)
    return str(connection.failed.result())


@pytest.fixture
def hurried(monkeypatch):
    """The transport's waits, at a tenth of their length."""
    monkeypatch.setattr(dialer, "PATIENCE", Patience(beat=0.1, ping=0.4, drop=1.0))
    monkeypatch.setattr(dialer, "_SHUT_OUT", 0.9)
    monkeypatch.setattr(diagnosis, "_OVERDUE", 0.3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("setting", "said"),
    [
        ("max_packet_size 20000", r"on h2sync/demo/(manifest|plan/a), whose [\d,]+ bytes.*max_pa"),
        ("message_size_limit 20000", r"discards .* h2sync/demo/plan/a, whose .*message_size_limit"),
        ("retain_available false", "retain_available true"),
    ],
)
async def test_a_run_stops_and_names_the_setting_that_is_in_its_way(
    tmp_path, hurried, setting, said
):
    with Mosquitto(tmp_path, f"{OPEN}{setting}\n") as broker, pytest.raises(RunError, match=said):
        async with api.Network(pair(pushes=600), broker=broker.url, processes=1) as network:
            await network.result()


@pytest.mark.parametrize("setting", ["max_packet_size", "message_size_limit"])
@pytest.mark.parametrize("topic", ["h2sync/demo/checkpoint/1", "h2sync/demo/status/1"])
async def test_a_message_over_the_limit_is_named_with_its_size(tmp_path, hurried, setting, topic):
    small = "h2sync/demo/sample/1", bytes(400), False
    large = topic, bytes(5000), "checkpoint" in topic
    with Mosquitto(tmp_path, f"{OPEN}{setting} 1000\n") as broker:
        said = await failure(broker.url, small, large, filters=[WILL[0]], will=WILL)
    assert f"{topic}, whose 5,000 bytes" in said
    assert setting in said


@pytest.mark.parametrize("setting", ["max_packet_size", "message_size_limit"])
async def test_a_limit_below_the_will_is_not_blamed_on_the_password(tmp_path, setting):
    with Mosquitto(tmp_path, f"{OPEN}{setting} 200\n") as broker:
        said = await failure(broker.url, will=WILL)
    assert "our last will on h2sync/demo/status/1, whose 300 bytes" in said
    assert "password" not in said.lower()


async def test_a_message_that_is_repeated_but_does_pass_ends_nothing(mosquitto, hurried):
    async with Connection(Broker.from_url(mosquitto.url)) as connection:

        def proven():
            connection.publish("h2sync/demo/plan/1", bytes(5000))
            return dialer.Dialer.shared(connection.broker).proven == 5000

        await eventually(proven)
        assert connection.online
        assert not connection.failed.done()


async def test_a_broker_at_its_limit_of_connections_is_named(tmp_path, hurried):
    with Mosquitto(tmp_path, f"{OPEN}max_connections 3\n") as server:
        async with contextlib.AsyncExitStack() as stack:
            six = [Connection(Broker.from_url(server.url)) for _ in range(6)]
            for each in six:
                await stack.enter_async_context(each)
            await eventually(lambda: all(each.online or each.failed.done() for each in six))
            said = [str(each.failed.result()) for each in six if not each.online]
    assert 2 <= len(said) <= 3
    assert all("max_connections" in each for each in said)


@pytest.mark.slow
async def test_a_fallback_that_takes_no_new_connection_for_long_is_waited_for(
    mosquitto, hurried, caplog
):
    async with Relay(mosquitto.port) as first, Relay(mosquitto.port) as second:
        broker = Broker.from_url(first.url, fallback=[second.url])
        async with Connection(broker) as own:
            await own.ready(60)
            await eventually(lambda: second.connections)
            # So does the node of a cluster that has lost its leader.
            second.shut = True
            await first.cut()
            await eventually(lambda: "cannot be used" in caplog.text or own.failed.done())
            second.shut = False
            await own.ready(60)
            assert not own.failed.done()


async def test_a_proxy_whose_broker_is_away_for_long_is_waited_for(mosquitto, hurried, caplog):
    async with Relay(mosquitto.port) as proxy, Connection(Broker.from_url(proxy.url)) as own:
        await own.ready(60)
        mosquitto.kill()
        await eventually(lambda: "closes each new connection" in caplog.text)
        mosquitto.start()
        await own.ready(60)


async def test_a_broker_that_allows_only_a_short_keepalive_serves(mosquitto):
    async def older_broker(reader, writer):
        with contextlib.closing(writer):
            connect = await reader.read(1000)
            asked.append(int.from_bytes(connect[10:12]))
            writer.write(b"\x20\x02\x00" + (b"\x02" if asked[-1] > 30 else b"\x00"))
            await reader.read()

    asked = []
    async with await asyncio.start_server(older_broker, "127.0.0.1") as server:
        port = server.sockets[0].getsockname()[1]
        async with Connection(Broker("mqtt", "127.0.0.1", port)) as connection:
            await connection.ready(60)
    assert asked == [300, 60, 5]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["10.0.0.7", "car 1"])
async def test_an_id_that_nats_cannot_carry_fails_the_start_by_name(tmp_path, name):
    with Nats(tmp_path) as server, pytest.raises(RunError, match=f"the id '{name}' holds"):
        async with api.Network(pair(name), broker=server.url, processes=1) as network:
            await network.result()


async def test_an_id_whose_dots_come_back_as_slashes_is_named(mosquitto, h2sync):
    def as_rabbitmq(data):
        return data.replace(b"status/10.0.0.7", b"status/10/0/0/7")

    async with Relay(mosquitto.port, rewrite=as_rabbitmq) as relay:
        agent = await h2sync("agent", "10.0.0.7", "--broker", relay.url).ends(1)
    assert "the id '10.0.0.7' holds '.'" in agent.stderr


@pytest.mark.slow
async def test_a_message_that_takes_longer_than_our_patience_arrives_both_ways(mosquitto, hurried):
    heard, payload = [], bytes(300_000)
    async with Relay(mosquitto.port, rate=150_000) as slow:
        broker = Broker.from_url(slow.url)
        async with Connection(broker, ["t"], lambda *message: heard.append(message)) as own:
            await own.ready(60)
            own.publish("t", payload)
            await eventually(lambda: heard or slow.connections > 1)
    assert (heard, slow.connections) == ([("t", payload, False)], 1)


async def test_a_repeat_is_left_out_while_the_first_copy_is_on_its_way(mosquitto):
    heard, topic = [], "h2sync/demo/checkpoint/1"
    old, new = bytes(5000), b"x" * 5000
    async with Connection(
        Broker.from_url(mosquitto.url), [topic], lambda _, data, __: heard.append(data)
    ) as own:
        await own.ready(60)
        for payload in (old, old, new, new, b"end"):
            own.publish(topic, payload)
        await eventually(lambda: b"end" in heard)
        own.publish(topic, new)
        await eventually(lambda: len(heard) == 4)
    assert heard == [old, new, b"end", new]


async def test_an_event_loop_that_is_blocked_for_longer_than_our_patience_drops_nothing(
    mosquitto, hurried
):
    heard, drops = [], []
    broker, lost = Broker.from_url(mosquitto.url), lambda: drops.append(True)
    async with Connection(broker, ["t"], lambda *m: heard.append(m), on_disconnect=lost) as own:
        await own.ready(60)
        time.sleep(1.5)
        await asyncio.sleep(0.3)
        own.publish("t", b"")
        await eventually(lambda: heard or drops)
    assert not drops


@pytest.mark.slow
async def test_a_plant_call_of_14_seconds_drops_no_connection(mosquitto, h2sync, tmp_path):
    (tmp_path / "slow.py").write_text(
        "import time\n"
        "waits = [14]\n"
        "def f(t, x, u, d):\n"
        "    time.sleep(waits.pop() if waits else 0)\n"
        "    return [-2 * x[0] + 2 * x[1], -x[0] + x[1] + u[0]]\n"
    )
    scenario = pair() | {"agents": {"a": {"plant": {"use": "slow.py:f", "timeout": 60}}}}
    scenario["run"]["patience"] = 60
    run = await h2sync(
        "run", write(tmp_path / "s.json", scenario), "--broker", mosquitto.url
    ).ends()
    assert "lost the broker" not in run.stderr
    assert "exceeded timeout" not in next(tmp_path.glob("mosquitto-*.log")).read_text()


@pytest.mark.slow
async def test_a_run_starts_over_a_link_that_needs_many_seconds_for_a_plan(
    mosquitto, h2sync, tmp_path
):
    scenario = pair(pushes=3000)
    scenario["run"] |= {"duration": 0.6}
    path = write(tmp_path / "s.json", scenario)
    async with Relay(mosquitto.port, rate=20_000) as slow:
        far = h2sync("agent", "a", "--broker", slow.url)
        h2sync("agent", "b", "--broker", mosquitto.url)
        result = await h2sync("coordinator", path, "--broker", mosquitto.url, "--json").json(150)
        # The agent may outlive the coordinator, and would then lose the relay as that closes.
        assert "lost the broker" not in far.stderr
    assert_same_states(result, api.simulate(scenario))


async def test_an_authority_without_key_usage_is_named_where_python_is_strict(
    tmp_path, monkeypatch
):
    new = "req -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes"
    (tmp_path / "extensions").write_text("subjectAltName=IP:127.0.0.1\n")
    for words in (
        f"{new} -x509 -extensions v3_ca -subj /CN=ca -keyout ca.key -out ca.crt",
        f"{new} -subj /CN=server -keyout server.key -out server.csr",
        "x509 -req -in server.csr -CA ca.crt -CAkey ca.key -extfile extensions -out server.crt",
    ):
        command = program("openssl"), *words.split()
        subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)

    def as_since_3_13(real=ssl.create_default_context, **options):
        context = real(**options)
        context.verify_flags |= ssl.VERIFY_X509_STRICT
        return context

    monkeypatch.setattr(ssl, "create_default_context", as_since_3_13)
    monkeypatch.setenv("H2SYNC_CA", str(tmp_path / "ca.crt"))
    files = f"certfile {tmp_path}/server.crt\nkeyfile {tmp_path}/server.key\n"
    with Mosquitto(tmp_path, OPEN + files) as broker:
        said = await failure(f"mqtts://127.0.0.1:{broker.port}")
    assert "lacks a key usage" in said
    assert "keyUsage=critical,keyCertSign" in said
    assert "--ca" not in said


@pytest.mark.parametrize("answer", [b"\x20\x02\x00\x01", b"\x20\x03\x00\x84\x00"])
async def test_a_refused_protocol_version_is_named(mosquitto, answer):
    async with Relay(mosquitto.port, rewrite=lambda _: answer) as relay:
        assert "refuses the protocol version" in await failure(relay.url)


async def test_a_server_that_is_no_broker_is_said_to_be_none(mosquitto):
    async with (
        Relay(mosquitto.port, rewrite=lambda _: b"HTTP/1.1 400 Bad Request\r\n" * 9) as relay,
        Connection(Broker.from_url(relay.url)) as connection,
    ):
        await eventually(lambda: relay.connections > 1)
        with pytest.raises(BrokerError, match="its answer is not MQTT"):
            await connection.ready(0.01)


async def test_an_agent_says_that_it_waits_though_a_beacon_comes_with_its_subscription(
    mosquitto, h2sync
):
    beacon = publications([("h2sync/demo/coordinator", Beacon("one", "gathering").encode(), False)])
    suback, added = 0x90, []

    def with_beacon(data):
        if data[0] != suback or added:
            return data
        added.append(beacon)
        return beacon + data

    async with Relay(mosquitto.port, rewrite=with_beacon) as relay:
        await h2sync("agent", "1", "--broker", relay.url).says("waiting for the coordinator")
    assert added
