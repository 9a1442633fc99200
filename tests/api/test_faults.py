"""Faults with real processes and Mosquitto."""

import asyncio
import os
import signal
import socket
import subprocess
from functools import cache

import pytest

from h2sync.api import Network, Remote, RunError, run, simulate
from helpers.support import assert_same_states, eventually, listener, paper, program, write

ENDLESS = {"clock": "realtime", "step": 0.05, "delay": 3, "duration": "inf"}
NOISE = {"disturbances": [{"agent": "all", "kind": "noise", "value": [0.1, 0.1]}]}


@cache
def fault_free(steps):
    return run(paper(duration=steps * 0.01) | NOISE, processes=1)


@pytest.fixture
async def parts(mosquitto, h2sync, tmp_path):
    """A network of separate commands. Agent 3 has a process of its own."""

    class Parts:
        def coordinator(self, scenario=None):
            self.scenario = scenario or self.scenario
            path = write(tmp_path / "scenario.json", self.scenario)
            return h2sync("coordinator", path, "--broker", mosquitto.url, "--json")

        def agent(self, *names):
            return h2sync("agent", *names, "--broker", mosquitto.url)

        async def start(self, scenario):
            started = self.coordinator(scenario), self.agent("3"), self.agent(*"12456")
            await self.advanced()
            return started

        async def agents(self):
            return (await remote.status())["agents"]

        async def advanced(self, by=10):
            """Wait until all six run, and are `by` steps beyond where the furthest is now."""

            async def steps():
                found = [
                    each["step"]
                    for each in (await self.agents()).values()
                    if each["phase"] == "running"
                ]
                return found if len(found) == 6 else []

            goal = max(await eventually(steps)) + by

            async def there():
                return min(await steps(), default=0) >= goal

            await eventually(there)

    async with Remote(broker=mosquitto.url) as remote:
        made = Parts()
        made.remote = remote
        yield made


@pytest.mark.slow
async def test_kills_and_restarts_of_every_part_leave_the_numbers_bit_for_bit(parts, mosquitto):
    coordinator, third, others = await parts.start(paper(duration="inf") | NOISE)
    # The last pair leaves the agents alone with their checkpoints.
    for victims in (
        ["3"],
        ["broker"],
        ["3", "broker"],
        ["3", "coordinator"],
        ["broker", "coordinator"],
    ):
        killers = {"3": third.kill, "broker": mosquitto.kill, "coordinator": coordinator.kill}
        for victim in victims:
            killers[victim]()
        if "broker" in victims:
            mosquitto.start()
        if "coordinator" in victims:
            coordinator = parts.coordinator()
            third = parts.agent("3") if "3" in victims else third
            await coordinator.says("adopted")
        elif "3" in victims:
            third = parts.agent("3")
        await third.says("runs from step")
        await parts.advanced(300)
    await parts.remote.stop()
    result = await coordinator.json()
    expected = fault_free(result["steps"])
    assert (result["x"], result["w"]) == (expected.x, expected.w)
    await third.ends()
    await others.ends()


async def test_run_restarts_a_dead_agent_with_the_disturbance_that_it_accepted():
    push = {"kind": "sine", "value": [1, 0], "frequency": 0.1}
    async with Network(paper(duration="inf")) as network:
        first = (await network.disturb(2, **push))["2"]
        victim = network.pids["2"]
        os.kill(victim, signal.SIGKILL)
        await network.until(
            lambda at: at.step > first + 3000 and network.pids.get("2", victim) != victim, 60
        )
        result = await network.stop()
    scenario = paper(duration=result.steps * 0.01)
    expected = run(scenario | {"disturbances": [push | {"agent": 2, "at": first * 0.01}]})
    assert (result.x, result.w) == (expected.x, expected.w)


@pytest.mark.slow
async def test_run_gives_up_on_an_agent_that_keeps_dying():
    async with Network(paper(duration="inf")) as network:
        killed = set()
        for _ in range(4):
            pid = await eventually(lambda: {network.pids.get("2")} - killed - {None})
            killed.update(pid)
            os.kill(*pid, signal.SIGKILL)
        with pytest.raises(RunError, match="agent 2 was killed by signal 9, after 3 restarts"):
            await network.result()


@pytest.mark.slow
async def test_an_agent_that_never_returns_ends_the_run_with_exit_code_1(parts):
    coordinator, third, others = await parts.start(paper(duration="inf", patience=5))
    third.kill()
    for command in (coordinator, others):
        assert "agent 3 stayed away for more than 5 s" in (await command.ends(1)).stderr


@pytest.mark.slow
async def test_a_second_agent_or_coordinator_exits_and_names_the_clash(parts):
    coordinator, third, _ = await parts.start(paper(duration="inf"))
    twin, rival = parts.agent("3"), parts.coordinator()
    assert "agent 3 is already running" in (await twin.ends(1)).stderr
    assert "has a coordinator already" in (await rival.ends(1)).stderr
    await parts.advanced()
    await parts.remote.stop()
    result = await coordinator.json()
    assert_same_states(result, simulate(paper(duration=result["steps"] * 0.01)))
    assert "lost the broker" not in (await third.ends()).stderr
    assert "restarted" not in coordinator.stderr


@pytest.mark.slow
async def test_a_run_ignores_what_a_killed_run_left_on_the_broker(parts, mosquitto):
    for command in await parts.start(paper(duration="inf")):
        command.kill()
    publish = [
        program("mosquitto_pub"),
        "-h",
        "127.0.0.1",
        "-p",
        str(mosquitto.port),
        "-r",
        "-q",
        "1",
    ]
    subprocess.run([*publish, "-t", "h2sync/demo/disturb/all", "-m", "[9, 9]"], check=True)
    other = paper(duration=2) | {"plant": {"A": [[0]], "B": [[1]], "C": [[1]]}, "agents": {}}
    assert_same_states(run(other, broker=mosquitto.url), simulate(other))


@pytest.mark.parametrize("how", ["SIGINT", "SIGKILL", "SIGSTOP", "with the broker"])
@pytest.mark.slow
async def test_an_agent_that_is_gone_shows_as_offline_and_the_rest_go_on(parts, mosquitto, how):
    coordinator, third, _ = await parts.start(paper(**ENDLESS))
    if how == "with the broker":
        mosquitto.kill()
        third.kill()
        mosquitto.start()
    else:
        third.process.send_signal(getattr(signal, how))

    async def only_third_is_offline():
        return [name for name, each in (await parts.agents()).items() if not each["online"]] == [
            "3"
        ]

    await eventually(only_third_is_offline)
    await coordinator.says("offline: agent 3")
    await coordinator.says("the gains hold")
    if how == "SIGINT":
        await third.ends()
    if how == "SIGSTOP":
        third.process.send_signal(signal.SIGCONT)
    else:
        parts.agent("3")
    await coordinator.says("online again: agent 3")
    await parts.advanced()
    assert (await parts.remote.stop()).absent == []


@pytest.mark.slow
async def test_in_real_time_agents_go_on_without_a_coordinator_until_one_adopts_them(parts):
    coordinator, *_ = await parts.start(paper(**ENDLESS))
    run_id = (await parts.remote.status())["run"]
    coordinator.process.terminate()
    await coordinator.ends()
    await parts.advanced()
    assert await parts.remote.disturb(1, [1, 0])
    await parts.coordinator().says("adopted")
    assert (await parts.remote.stop()).run == run_id


@pytest.mark.slow
@pytest.mark.parametrize("broker", ["absent", "silent", "frozen"])
async def test_sigterm_gives_a_clean_exit_whatever_the_broker_does(
    parts, mosquitto, h2sync, broker
):
    with socket.create_server(("127.0.0.1", 0)) as silent:
        if broker == "frozen":
            commands = await parts.start(paper(**ENDLESS))
            mosquitto.process.send_signal(signal.SIGSTOP)
        elif broker == "absent":
            mosquitto.kill()
            commands = parts.coordinator(paper()), parts.agent("1")
            for command in commands:
                await command.says("waiting for the broker")
        else:
            commands = [
                h2sync("agent", "1", "--broker", f"mqtts://127.0.0.1:{silent.getsockname()[1]}")
            ]
            silent.settimeout(60)
            handshake, _ = silent.accept()
        for command in commands:
            command.process.terminate()
        for command in commands:
            await command.ends()
        if broker == "silent":
            handshake.close()


@pytest.mark.slow
async def test_a_request_waits_for_a_coordinator_that_is_held_up_but_not_for_a_dead_one(parts):
    coordinator, *_ = await parts.start(paper(**ENDLESS))
    coordinator.process.send_signal(signal.SIGSTOP)
    request = asyncio.create_task(parts.remote.steer([0.5], timeout=60))
    await asyncio.sleep(4.5)
    coordinator.process.send_signal(signal.SIGCONT)
    assert await request > 0
    coordinator.kill()
    with pytest.raises(RunError, match="no answer from the coordinator"):
        await parts.remote.stop(timeout=1e6)


async def test_a_run_leaves_nothing_retained(mosquitto):
    async with Network(paper(duration=1), broker=mosquitto.url) as network:
        await network.result()
    async with listener(mosquitto.port, "h2sync/#") as client:
        await client.publish("h2sync/last", b"")
        await eventually(lambda: any(each.topic.value == "h2sync/last" for each in client.heard))
    assert [each.topic.value for each in client.heard if each.retain] == []
