"""Any broker gives the same numbers."""

import re
import subprocess

import pytest

from h2sync.api import Network, Remote, run, simulate
from h2sync.deploy import EmbeddedBroker
from support import (
    ROOT,
    Mosquitto,
    assert_same_states,
    eventually,
    free_port,
    listener,
    paper,
    program,
    wait_for_port,
    write,
)


@pytest.mark.parametrize("kind", ["mosquitto", "amqtt"])
async def test_both_embedded_brokers_serve(kind):
    if kind == "mosquitto":
        program(kind)
    async with EmbeddedBroker(kind=kind) as embedded:
        assert embedded.kind == kind
        async with Network(paper(duration=3), broker=embedded.broker) as network:
            assert_same_states(await network.result(), simulate(paper(duration=3)))


def test_a_mosquitto_with_default_settings_serves(tmp_path):
    with Mosquitto(tmp_path, "allow_anonymous true\n") as broker:
        assert_same_states(run(paper(duration=5), broker=broker.url), simulate(paper(duration=5)))


def test_a_third_broker_serves(tmp_path):
    port, settings = free_port(), tmp_path / "nats.conf"
    settings.write_text(
        f'server_name: test\nlisten: "127.0.0.1:-1"\njetstream {{store_dir: "{tmp_path}"}}\n'
        f'mqtt {{listen: "127.0.0.1:{port}"}}\n'
    )
    with subprocess.Popen([program("nats-server"), "-c", settings]) as server:
        try:
            wait_for_port(port, server)
            assert_same_states(
                run(paper(duration=5), broker=f"mqtt://127.0.0.1:{port}"),
                simulate(paper(duration=5)),
            )
        finally:
            server.kill()


async def test_the_manuals_bridge_joins_two_brokers_and_keeps_inner_samples_local(
    mosquitto, h2sync, tmp_path
):
    page = (ROOT / "docs" / "performance.md").read_text()
    bridge = re.search(r"```ini\n(.*?)```", page, re.DOTALL)[1]
    bridge = bridge.replace("hub.local:1883", f"127.0.0.1:{mosquitto.port}")
    path = write(tmp_path / "scenario.json", paper(duration="inf"))
    with Mosquitto(tmp_path, f"allow_anonymous true\n{bridge}") as second:
        async with (
            listener(mosquitto.port, "h2sync/demo/sample/5") as inner,
            Remote(broker=mosquitto.url) as remote,
        ):
            coordinator = h2sync("coordinator", path, "--broker", mosquitto.url, "--json")
            h2sync("agent", *"123", "--broker", mosquitto.url)
            await h2sync("agent", *"456", "--broker", second.url).says("agent 5 runs")
            first = (await remote.disturb("5", [1, 0]))["5"]

            async def past_it():
                return ((await remote.status())["agents"]["5"]["step"] or 0) > first

            await eventually(past_it)
            await remote.stop()
            result = await coordinator.json()
    assert not inner.heard
    push = {"agent": 5, "kind": "impulse", "value": [1, 0], "at": first * 0.01}
    expected = simulate(paper(duration=result["steps"] * 0.01) | {"disturbances": [push]})
    assert_same_states(result, expected)
