"""A deployment on separate hosts, whose clocks disagree and whose links are bad.

Each host is a network namespace. A further one holds the switch, so that no packet and no rule
touches this machine's own network.
"""

import asyncio
import contextlib
import json
import os
import secrets
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pytest

from h2sync import api
from helpers.support import H2SYNC, assert_same_states, eventually, paper, program, write

pytestmark = pytest.mark.slow

ADDRESSES = {"server": "10.77.0.1", "left": "10.77.0.2", "right": "10.77.0.3"}
# Seconds by which the wall clock and the monotonic clock are ahead.
CLOCKS = {"server": (0, 0), "left": (420, 86_400), "right": (-180, 600)}
PLACES = {"1": "left", "2": "right", "3": "left", "4": "right"}
REALTIME = {"clock": "realtime", "step": 0.05, "delay": 5, "duration": "inf"}
ONE_IN_FIVE = "numgen random mod 5 == 0"
URL = f"mqtts://{ADDRESSES['server']}:8883"


def call(name, *arguments):
    command = [program(name), *map(str, arguments)]
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout


class Lab(contextlib.ExitStack):
    """Three hosts on one switch. Every link of the graph runs from `left` to `right`."""

    def __init__(self, deployed):
        super().__init__()
        self.deployed = deployed
        self._prefix = f"h2sync-{secrets.token_hex(4)}-"
        self._preload = call("faketime", "-f", "+0", "printenv", "LD_PRELOAD").strip()

    def build(self):
        self._namespace("switch")
        self.ip("switch", "link add lan up type bridge")
        self.add(ADDRESSES)

    def _namespace(self, host):
        call("ip", "netns", "add", self._prefix + host)
        self.callback(call, "ip", "netns", "delete", self._prefix + host)

    def add(self, addresses):
        for host, address in addresses.items():
            self._namespace(host)
            self.ip("switch", f"link add {host} type veth peer eth0 netns {self._prefix}{host}")
            self.ip("switch", f"link set {host} master lan up")
            self.ip(host, f"address add {address}/24 dev eth0")
            # One packet is then one frame, as on a real link.
            self.ip(host, "link set eth0 gso_max_segs 1 up")
            self.ip(host, "link set lo up")

    def ip(self, host, command):
        call("ip", "-n", self._prefix + host, *command.split())

    def nft(self, host, command):
        return call("ip", "netns", "exec", self._prefix + host, program("nft"), command)

    def start(self, host, *command, cwd=None):
        """Start a process on a host, with that host's clocks. `said()` returns its output."""
        wall, monotonic = CLOCKS.get(host, (0, 0))
        prefix = [program("ip"), "netns", "exec", self._prefix + host]
        if monotonic:
            prefix += [
                program("unshare"),
                "--fork",
                "--mount",
                "--time",
                f"--monotonic={monotonic}",
            ]
            # libfaketime leaves files in /dev/shm when it is killed.
            prefix += ["sh", "-c", 'mount -t tmpfs tmpfs /dev/shm && exec env "$@"', "sh"]
            prefix += [f"LD_PRELOAD={self._preload}", f"FAKETIME={wall:+}"]
            prefix += ["FAKETIME_DONT_FAKE_MONOTONIC=1"]
        stem = self.deployed.folder.with_name(f"{host}-{secrets.token_hex(4)}")
        out, err = stem.with_suffix(".out"), stem.with_suffix(".err")
        with out.open("wb") as stdout, err.open("wb") as stderr:
            process = subprocess.Popen(
                [*prefix, *map(str, command)],
                stdin=subprocess.PIPE,
                stdout=stdout,
                stderr=stderr,
                cwd=cwd,
                start_new_session=True,
            )
        self.callback(self._end, process)
        process.printed, process.said = out.read_text, err.read_text
        return process

    @staticmethod
    def _end(process):
        if process.poll() is None:
            os.killpg(process.pid, signal.SIGKILL)
        process.communicate()

    async def output(self, process, timeout=60):
        await eventually(lambda: process.poll() is not None, timeout)
        assert process.returncode == 0, process.said()
        return json.loads(process.printed())

    async def operate(self, *arguments):
        access = "--json", "--broker", URL, *self.deployed.access("operator")
        return await self.output(self.start("server", *H2SYNC, *arguments, *access))

    async def launch(self, disturbances=(), **run):
        """Deploy four agents on a cycle, start them as `deploy` says, and wait until they run."""
        scenario = paper(**run) | {"graph": {"family": "cycle", "size": len(PLACES)}}
        scenario["agents"] = {name: scenario["agents"][name] for name in PLACES}
        scenario["disturbances"] = list(disturbances)
        deployed = self.deployed.write(scenario, "--host", ADDRESSES["server"], "--remote", "all")
        folder = deployed.folder
        broker = self.start(
            "server", program("mosquitto"), "-c", "mosquitto.conf", cwd=folder / "broker"
        )
        await eventually(lambda: " running" in broker.said())
        self._telemetry = self.start(
            *("server", program("mosquitto_sub"), "-h", ADDRESSES["server"], "-p", "8883"),
            *("--cafile", folder / "authority/ca.crt", "-t", "h2sync/demo/telemetry/+"),
            *("-u", "monitor", "-P", deployed.password("monitor"), "-F", "%t %x"),
        )
        self.agents = {
            name: self.start(PLACES[name], *H2SYNC, *command, cwd=folder / "members")
            for name, command in deployed.agent_commands().items()
        }
        command = "coordinator", deployed.file, "--json", "--broker", URL
        self.coordinator = self.start("server", *H2SYNC, *command, *deployed.access("coordinator"))
        await eventually(lambda: all("runs from" in each.said() for each in self.agents.values()))
        return scenario

    def telemetry(self):
        lines = (line.split() for line in self._telemetry.printed().split("\n")[:-1])
        return [(topic, bytes.fromhex(payload)) for topic, payload in lines]

    def drop(self, rule):
        """Drop the frames that match `rule` as they cross the switch, until `heal`."""
        chain = f"type filter hook forward priority 0; {rule} counter drop;"
        self.nft("switch", f"table bridge faults {{ chain forward {{ {chain} }}; }}")

    def dropped(self):
        words = self.nft("switch", "list table bridge faults").split()
        return int(words[words.index("packets") + 1])

    def heal(self):
        self.nft("switch", "delete table bridge faults")

    async def slow_down(self, host, milliseconds):
        """Put a wire that delays each direction between a host and the switch."""
        near, far, side = (f"{host}-{end}" for end in ("near", "far", "side"))
        self.ip("switch", f"link add {side} up type bridge")
        self.ip("switch", f"link set {host} master {side}")
        for tap, bridge in (near, side), (far, "lan"):
            self.ip("switch", f"tuntap add {tap} mode tap")
            self.ip("switch", f"link set {tap} master {bridge} up")
        # A socket's path must be short.
        hub = Path(self.enter_context(tempfile.TemporaryDirectory()), "hub")
        self.start("switch", program("vde_switch"), "--hub", "--tap", near, "--sock", hub)
        await eventually((hub / "ctl").exists)
        self.start("switch", program("wirefilter"), "-v", f"{hub}:tap://{far}", "-d", milliseconds)


@pytest.fixture
def lab(deployed):
    if os.geteuid() or subprocess.run([program("unshare"), "-fnT", "true"]).returncode:
        pytest.skip("network and time namespaces need root on Linux")
    with Lab(deployed) as lab:
        lab.build()
        yield lab


@pytest.fixture
def synchronises(lab, disagreements):
    """Waits until the agents, having been far apart at or after a step, are together."""

    async def wait(after=0):
        def together():
            found = disagreements(lab.telemetry(), len(PLACES))
            seen = [value for step, value in found.items() if step >= after]
            return max(seen, default=0) > 1 and max(seen[-20:]) < 0.05

        for _ in range(240):
            if together():
                return
            assert lab.coordinator.poll() is None, lab.coordinator.said()
            await asyncio.sleep(0.5)
        pytest.fail(f"the agents did not synchronise:\n{lab.coordinator.said()}")

    return wait


async def test_the_hosts_clocks_are_minutes_apart(lab):
    code = "import time; print([time.time(), time.monotonic()])"
    for host, offsets in CLOCKS.items():
        before = time.time(), time.monotonic()
        readings = await lab.output(lab.start(host, sys.executable, "-c", code))
        after = time.time(), time.monotonic()
        for low, reading, offset, high in zip(before, readings, offsets, after, strict=True):
            assert low <= reading - offset <= high


async def test_latency_well_inside_the_delay_misses_under_one_sample_in_100(lab, synchronises):
    for host in ("left", "right"):
        await lab.slow_down(host, "20+5")
    await lab.launch(**REALTIME)
    await synchronises()
    links = (await lab.operate("status"))["links"]
    # Two wires of 20 ± 5 ms, of the 300 ms that a sample has.
    assert [link["latency"] > 0.025 for link in links] == [True] * 8
    result = await lab.operate("stop")
    assert result["disagreement"] < 0.05
    assert result["missed"] < 0.01 * len(links) * result["steps"]


async def test_a_realtime_run_synchronises_with_a_fifth_of_packets_lost(lab, synchronises):
    await lab.launch(**REALTIME)
    lab.drop(ONE_IN_FIVE)
    await synchronises()
    assert lab.dropped() > 100


async def test_lost_packets_do_not_change_the_numbers_of_a_lockstep_run(lab):
    noise = {"agent": "all", "kind": "noise", "value": [1, 0]}
    scenario = await lab.launch([noise], duration=40)
    lab.drop(ONE_IN_FIVE)
    await eventually(lambda: lab.dropped() > 60)
    lab.heal()
    assert_same_states(await lab.output(lab.coordinator, 120), api.simulate(scenario))


async def test_agents_that_parted_in_a_partition_synchronise_when_it_heals(lab, synchronises):
    await lab.launch(**REALTIME)
    lab.drop('meta iifname . meta oifname { "right" . "server", "server" . "right" }')
    await eventually(lambda: "lost the broker" in lab.agents["2"].said())
    status = await lab.operate("status")
    assert [name for name, agent in status["agents"].items() if not agent["online"]] == ["2", "4"]
    assert [link["down"] for link in status["links"]] == [True] * 4
    pushed = await lab.operate("disturb", "1", "6", "0")
    lab.heal()
    await synchronises(after=pushed["step"])
    result = await lab.operate("stop")
    assert result["disagreement"] < 0.05
    assert (result["absent"], result["missed"] > 0) == ([], True)


async def test_the_measured_latency_predicts_the_share_of_missed_samples(lab, tmp_path):
    hosts = {f"h{name}": f"10.77.0.{10 + int(name)}" for name in "123456"}
    lab.add(hosts)
    for host in hosts:
        await lab.slow_down(host, "45+15")
    settings = tmp_path / "open.conf"
    listening = f"listener 1883 {ADDRESSES['server']}"
    settings.write_text(f"user root\n{listening}\nallow_anonymous true\nset_tcp_nodelay true\n")
    mosquitto = lab.start("server", program("mosquitto"), "-c", settings)
    await eventually(lambda: " running" in mosquitto.said())
    broker = "--broker", f"mqtt://{ADDRESSES['server']}"
    for host in hosts:
        lab.start(host, *H2SYNC, "agent", host[1:], *broker)
    scenario = paper(clock="realtime", step=0.1, delay=0, duration=25)
    path = write(tmp_path / "ring.json", scenario)
    coordinator = lab.start("server", *H2SYNC, "coordinator", path, "--json", *broker)

    async def measured():
        status = await lab.output(lab.start("server", *H2SYNC, "status", "--json", *broker))
        steady = (
            len(status["links"]) == 12 and min(e["step"] for e in status["agents"].values()) > 130
        )
        return steady and status["links"]

    await eventually(lambda: "starting" in coordinator.said(), 90)
    links = await eventually(measured, 60)
    mean, worst = (np.median([link[key] for link in links]) for key in ("latency", "worst_latency"))
    latency = [max(0, 2 * mean - worst), worst]
    model = api.load(scenario | {"links": {"latency": latency}}).with_run(duration=500)
    predicted = api.simulate(model).missed / (12 * 5000)
    missed = (await lab.output(coordinator))["missed"] / (12 * 250)
    print(
        f"latency {latency[0]:.4f} to {worst:.4f} s: {missed:.3f} missed, {predicted:.3f} predicted"
    )
    assert 0.05 < missed < 0.95
    assert missed == pytest.approx(predicted, abs=0.2)
