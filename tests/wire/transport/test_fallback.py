"""Real processes outlive their broker, on a fallback or on the other nodes of a cluster."""

import contextlib
import signal

import pytest

from h2sync import api
from h2sync.deploy.deployment import write_deployment
from h2sync.wire import Broker, BrokerError, SettingsError
from h2sync.wire.transport.connection import Connection
from helpers.cluster import cluster, reaching
from helpers.relay import Relay
from helpers.support import Mosquitto, eventually, listener, paper, write

NOISE = {"agent": "all", "kind": "noise", "value": [1, 0]}
GROUPS = "12", "34", "56"


@pytest.fixture
def second(tmp_path):
    with Mosquitto(tmp_path) as broker:
        yield broker


async def slowest(remote):
    agents = (await remote.status())["agents"]
    steps = [agent["step"] or 0 for agent in agents.values() if agent["online"]]
    return min(steps) if len(steps) == 6 else 0


async def goes_on(remote, steps=100):
    """Wait until all six agents have taken some more steps."""
    reached = await eventually(lambda: slowest(remote))

    async def further():
        return await slowest(remote) > reached + steps

    await eventually(further)


async def assert_fault_free(result, broker):
    scenario = paper(duration=result["steps"] * 0.01) | {"disturbances": [NOISE]}
    async with api.Network(scenario, broker=broker, processes=1) as network:
        expected = (await network.result()).to_dict()
    assert (result["x"], result["w"]) == (expected["x"], expected["w"])


@pytest.fixture
def endless(tmp_path):
    return write(tmp_path / "endless.json", paper(duration="inf") | {"disturbances": [NOISE]})


@pytest.mark.slow
@pytest.mark.parametrize("death", [signal.SIGKILL, signal.SIGSTOP])
async def test_lockstep_keeps_every_bit_when_the_broker_dies_and_stays_away_when_it_returns(
    mosquitto, second, h2sync, endless, death
):
    both = "--broker", mosquitto.url, "--fallback", second.url
    coordinator = h2sync("coordinator", endless, "--json", *both)
    h2sync("agent", *"123", *both)
    variables = {"H2SYNC_BROKER": mosquitto.url, "H2SYNC_FALLBACK": second.url}
    victim = h2sync("agent", *"456", env=variables)
    await victim.says("agent 6 runs")
    mosquitto.process.send_signal(death)
    await victim.says(f"moving from {mosquitto.url} to {second.url}")
    mosquitto.kill()
    async with api.Remote(broker=second.url) as remote:
        await goes_on(remote)
        mosquitto.start()
        victim.kill()
        await h2sync("agent", *"456", env=variables).says("agent 6 runs")
        await goes_on(remote)
    await h2sync("stop", env=variables).ends()
    await assert_fault_free(await coordinator.json(), second.url)


async def test_realtime_agents_without_a_coordinator_follow_those_that_lost_the_broker(
    mosquitto, second, h2sync, tmp_path
):
    path = write(tmp_path / "s.json", paper(clock="realtime", step=0.05, delay=4, duration="inf"))
    async with (
        Relay(mosquitto.port) as link,
        listener(second.port, "h2sync/demo/sample/+") as there,
    ):
        coordinator = h2sync("coordinator", path, "--broker", mosquitto.url)
        near = h2sync("agent", *"123", "--broker", mosquitto.url, "--fallback", second.url)
        far = h2sync("agent", *"456", "--broker", link.url, "--fallback", second.url)
        for agents, names in (near, "123"), (far, "456"):
            for name in names:
                await agents.says(f"agent {name} runs")
        coordinator.kill()
        await link.cut()
        await eventually(lambda: len({str(message.topic) for message in there.heard}) == 6)
    async with api.Remote(broker=Broker.from_url(mosquitto.url, fallback=second.url)) as remote:

        async def whole():
            links = (await remote.status())["links"]
            return len(links) == 12 and not any(link["down"] for link in links)

        await eventually(whole)


async def on_own_node(h2sync, nodes, number):
    """A node's first client makes it set up its streams, and may meanwhile take a fallback."""

    async def started():
        group = h2sync("agent", *GROUPS[number], *reaching(nodes, number))
        await group.says("to give it a part")
        return group.kill() if "using the fallback" in group.stderr else group

    return await eventually(started)


@contextlib.asynccontextmanager
async def operating(node):
    """A node takes no client during an election, which may outlast an operator's patience."""
    async with contextlib.AsyncExitStack() as stack:

        async def opened():
            with contextlib.suppress(BrokerError):
                return await stack.enter_async_context(api.Remote(broker=node.url))

        yield await eventually(opened)


@pytest.mark.slow
@pytest.mark.timeout(400)
async def test_lockstep_keeps_every_bit_when_each_node_of_a_cluster_dies_in_turn(
    mosquitto, h2sync, tmp_path
):
    scenario = paper(duration="inf", patience=120) | {"disturbances": [NOISE]}
    path = write(tmp_path / "endless.json", scenario)
    with cluster(tmp_path) as nodes:
        groups = [await on_own_node(h2sync, nodes, number) for number in range(3)]
        coordinator = h2sync("coordinator", path, "--json", *reaching(nodes, 0))
        for group in groups:
            await group.says("runs from")
        for number, node in enumerate(nodes):
            async with operating(nodes[number - 2]) as remote:
                await goes_on(remote)
                node.kill()
                await groups[number].says(f"moving from {node.url}")
                await goes_on(remote, 2500)
                if node is nodes[-1]:
                    await remote.stop(timeout=60)
                else:
                    node.__enter__()
        result = await coordinator.json()
    await assert_fault_free(result, mosquitto.url)


@pytest.fixture
def secured(tmp_path):
    """Makes TLS brokers with a deployment's certificate, and those of another's accounts."""

    def make(certificate, accounts):
        for name in {certificate, accounts}:
            write_deployment(api.load(paper()), tmp_path / name)
        home = tmp_path / certificate / "broker"
        settings = f"certfile {home}/broker.crt\nkeyfile {home}/broker.key\n"
        settings += f"password_file {tmp_path / accounts}/broker/passwords\n"
        return stack.enter_context(Mosquitto(tmp_path, settings))

    with contextlib.ExitStack() as stack:
        yield make


def as_monitor(folder, first, *others):
    home = folder / "ours/members/monitor"
    return Broker.from_url(
        f"mqtts://127.0.0.1:{first.port}",
        username="monitor",
        password_file=home / "password",
        ca=home / "ca.crt",
        fallback=[f"mqtts://127.0.0.1:{other.port}" for other in others],
    )


@pytest.mark.slow
async def test_a_fallback_that_fails_a_check_is_named_at_once_and_passed_over(
    secured, tmp_path, caplog
):
    first, last = secured("ours", "ours"), secured("ours", "ours")
    impostor, stranger = secured("theirs", "ours"), secured("ours", "theirs")
    broker = as_monitor(tmp_path, first, impostor, stranger, last)
    async with Connection(broker, ["h2sync/demo/log"]) as connection:
        await connection.ready(60)
        await eventually(lambda: f"{impostor.port} is not trusted" in caplog.text)
        await eventually(lambda: f"{stranger.port} refused user 'monitor'" in caplog.text)
        first.kill()
        await eventually(lambda: f"to mqtts://127.0.0.1:{last.port}" in caplog.text)
        await connection.ready(60)


async def test_a_wrong_password_for_the_first_broker_is_not_hidden_by_a_fallback(secured, tmp_path):
    broker = as_monitor(tmp_path, secured("ours", "theirs"), secured("ours", "ours"))
    async with Connection(broker, ["h2sync/demo/log"]) as connection:
        with pytest.raises(BrokerError, match="refused user 'monitor'"):
            await connection.ready(60)


async def test_with_no_broker_at_all_each_is_named(mosquitto, second):
    broker = Broker.from_url(mosquitto.url, fallback=second.url)
    mosquitto.kill()
    second.kill()
    async with Connection(broker, ["h2sync/demo/log"]) as connection:
        with pytest.raises(BrokerError, match=f"{mosquitto.url}: .*; nor at {second.url}: "):
            await connection.ready(0.2)


def test_fallbacks_get_the_first_brokers_account_unless_they_have_their_own(monkeypatch):
    monkeypatch.setenv("H2SYNC_FALLBACK", "b, mqtt://bob:x,y@c ws://eve@d,a,b,")
    found = Broker.from_url("mqtt://ada:secret@a").fallbacks
    assert [(each.host, each.username, each.password) for each in found] == [
        ("b", "ada", "secret"),
        ("c", "bob", "x,y"),
        ("d", "eve", None),
    ]
    assert [each.host for each in Broker.from_url("a", fallback="e").fallbacks] == ["e"]


@pytest.mark.parametrize(
    ("fallback", "said"), [("b", "in the clear: use mqtts://"), ("http://b", "a fallback's URL")]
)
def test_a_fallback_that_is_malformed_or_less_secure_is_refused(fallback, said):
    with pytest.raises(SettingsError, match=said):
        Broker.from_url("mqtts://a", fallback=fallback)


def test_keywords_that_come_with_a_broker_are_used(tmp_path):
    (tmp_path / "secret").write_text("new\n")
    given = Broker.from_url("mqtts://ada:old@a", fallback="mqtts://b")
    assert Broker.from_url(given) is given
    found = Broker.from_url(given, username="bob", password_file=tmp_path / "secret", insecure=True)
    for each in (found, *found.fallbacks):
        assert (each.username, each.password, each.insecure) == ("bob", "new", True)
    with pytest.raises(SettingsError, match="No such file"):
        Broker.from_url(given, ca=tmp_path / "absent")
