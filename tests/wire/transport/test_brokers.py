"""Any broker gives the same numbers."""

import asyncio
import socket
import sys
import tempfile
from pathlib import Path

import psutil
import pytest

from h2sync.api import Network, Remote, run, simulate
from h2sync.deploy import EmbeddedBroker
from h2sync.wire import BrokerError
from helpers.cluster import Nats, bridged
from helpers.support import (
    Mosquitto,
    assert_same_states,
    eventually,
    listener,
    paper,
    program,
    write,
)

on_linux = pytest.mark.skipif(sys.platform != "linux", reason="only Linux does this")


@pytest.mark.slow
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
    with Nats(tmp_path) as server:
        assert_same_states(run(paper(duration=5), broker=server.url), simulate(paper(duration=5)))


def test_mosquitto_is_found_where_its_windows_installer_says(tmp_path, monkeypatch):
    (tmp_path / "mosquitto").write_text("#!/bin/sh\necho I am the one; exit 1\n")
    (tmp_path / "mosquitto").chmod(0o755)
    monkeypatch.setenv("PATH", "")
    monkeypatch.setenv("MOSQUITTO_DIR", str(tmp_path))
    with pytest.raises(BrokerError, match="I am the one"):
        asyncio.run(EmbeddedBroker().__aenter__())


def wrap_mosquitto(folder, monkeypatch, line):
    """Have this line of shell run before each start of the embedded Mosquitto."""
    (folder / "mosquitto").write_text(f'#!/bin/sh\n{line}\nexec {program("mosquitto")} "$@"\n')
    (folder / "mosquitto").chmod(0o755)
    monkeypatch.setenv("PATH", str(folder), prepend=":")


@on_linux
@pytest.mark.parametrize("obstacle", [None, "an old Mosquitto", "a space", "a long path"])
async def test_agents_use_a_unix_socket_where_the_embedded_broker_can_have_one(
    tmp_path, monkeypatch, obstacle
):
    refusal = 'grep -q "^listener 0" "$2" && exit 3' if obstacle == "an old Mosquitto" else ""
    wrap_mosquitto(tmp_path, monkeypatch, refusal)
    with tempfile.TemporaryDirectory(dir="/tmp") as top:
        folder = Path(top, {"a space": "my files", "a long path": "x" * 100}.get(obstacle, "t"))
        folder.mkdir()
        Path(top).chmod(0o755)
        Path(top, "my").write_text("kept")
        monkeypatch.setattr(tempfile, "tempdir", str(folder))
        async with Network(paper(duration=1), processes=1, hold=True) as network:
            over_tcp = psutil.Process(network.pids["1"]).net_connections("tcp")
            await network.start()
            assert_same_states(await network.result(), simulate(paper(duration=1)))
        assert len(over_tcp) >= 6 if obstacle else not over_tcp
        assert not any(folder.iterdir())
        assert Path(top, "my").read_text() == "kept"


@on_linux
async def test_nobody_else_gets_the_port_of_an_embedded_broker_that_is_slow_to_start(
    tmp_path, monkeypatch
):
    go = tmp_path / "go"
    wrap_mosquitto(tmp_path, monkeypatch, f'while ! test -e "{go}"; do sleep 0.02; done')
    embedded = EmbeddedBroker()

    async def intrude():
        try:
            await eventually(lambda: hasattr(embedded, "broker"))
            with socket.socket() as other, pytest.raises(OSError, match="in use"):
                other.bind(("127.0.0.1", embedded.broker.port))
        finally:
            go.touch()

    intruder = asyncio.create_task(intrude())
    async with embedded, Remote(broker=embedded.broker):
        await intruder


@pytest.mark.slow
async def test_the_manuals_bridge_joins_two_brokers_and_keeps_inner_samples_local(
    mosquitto, h2sync, tmp_path
):
    path = write(tmp_path / "scenario.json", paper(duration="inf"))
    with bridged(tmp_path, mosquitto) as second:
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
