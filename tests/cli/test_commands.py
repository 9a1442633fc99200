"""The commands, as a user runs them."""

import json
import shlex
import signal
import subprocess
import sys

import psutil
import pytest

from h2sync.api import MessageError, Network, simulate
from helpers.support import (
    H2SYNC,
    assert_same_states,
    eventually,
    free_port,
    listener,
    paper,
    program,
    write,
)

ENDLESS = ["--clock", "realtime", "--duration", "inf", "--step", "0.05", "--delay", "3"]


async def test_demo_prints_the_design_and_how_far_the_agents_converged(h2sync):
    output = (await h2sync("demo").ends()).stdout
    assert "21.618424" in output
    assert "After 2,000 steps, 6 agents are within 1.37e-05 of their mean" in output


@pytest.mark.slow
async def test_stop_heads_the_final_states_with_their_names(h2sync, mosquitto):
    scenario = paper(duration="inf")
    scenario["plant"]["states"] = ["angle", "rate"]
    async with Network(scenario, broker=mosquitto.url, processes=1):
        output = (await h2sync("stop", "--broker", mosquitto.url).ends()).stdout
    assert ["angle", "rate"] in [line.split()[-2:] for line in output.splitlines()]


@pytest.mark.slow
async def test_run_and_simulate_print_the_same_json(h2sync, tmp_path):
    path = write(tmp_path / "scenario.json", paper())
    options = [path, "--json", "--step", "0.02", "--delay", "2", "--duration", "3"]
    ran, simulated = h2sync("run", *options, "--processes", "2"), h2sync("simulate", *options)
    result = await ran.json()
    assert {"steps", "x", "w", "disagreement", "missed", "rounds_per_second"} <= result.keys()
    assert result["steps"] == 150
    assert_same_states(result, await simulated.json())


@pytest.mark.slow
async def test_the_parts_start_in_any_order_and_say_whom_they_wait_for(h2sync, tmp_path):
    port = free_port()
    env = {"H2SYNC_BROKER": f"mqtt://127.0.0.1:{port}", "H2SYNC_NETWORK": "lab 1"}
    early, stranger = h2sync("agent", *"1234", env=env), h2sync("agent", "0", env=env)
    await early.says("waiting for the broker")
    broker = h2sync("broker", "--port", port)
    await early.says("waiting for the coordinator")
    coordinator = h2sync("coordinator", write(tmp_path / "s.json", paper()), "--json", env=env)
    await coordinator.says("waiting for agents 5 and 6")
    await coordinator.says("not in the scenario: agent 0")
    stranger.kill()
    late = h2sync("agent", "5", "6", env=env)
    assert_same_states(await coordinator.json(), simulate(paper()))
    await early.ends()
    await late.ends()
    assert "cannot listen on port" in (await h2sync("broker", "--port", port).ends(1)).stderr
    broker.process.terminate()
    await broker.ends()


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["mosquitto", "amqtt"])
@pytest.mark.parametrize("end", ["by itself", "SIGINT", "SIGKILL"])
async def test_run_leaves_no_process_behind(h2sync, kind, end):
    if kind == "mosquitto":
        program(kind)
    short = ["--duration", "3"] if end == "by itself" else []
    command = h2sync("demo", *ENDLESS, *short, "--json", env={"H2SYNC_EMBEDDED_BROKER": kind})
    await command.says("mosquitto_pub")
    children = psutil.Process(command.pid).children(recursive=True)
    assert len(children) >= 7
    if end != "by itself":
        command.process.send_signal(getattr(signal, end))
    if end != "SIGKILL":
        assert len((await command.json())["x"]) == 6

    def running(process):
        try:
            return process.status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False

    await eventually(lambda: not any(map(running, children)))


@pytest.mark.slow
async def test_the_printed_line_disturbs_and_the_other_commands_act(h2sync, mosquitto, tmp_path):
    program("mosquitto_pub")
    at = ["--broker", mosquitto.url]
    demo = h2sync("demo", *ENDLESS, *at, "--json")
    await demo.says("-m '[1, 0]'")
    line = next(line for line in demo.stderr.splitlines() if "mosquitto_pub" in line)
    async with listener(mosquitto.port, "h2sync/demo/event/1") as client:
        subprocess.run(shlex.split(line), check=True)
        answer = json.loads((await eventually(lambda: client.heard))[0].payload)
    assert answer["accepted"] is True
    await demo.says(f"agent 1 takes the impulse from step {answer['step']}")

    sine = ["--kind", "sine", "--frequency", "2", "--duration", "1", "--json"]
    assert len((await h2sync("disturb", "all", "-1", "0.5", *sine, *at).json())["steps"]) == 6
    assert "needs 2" in (await h2sync("disturb", "2", "1", *at).ends(2)).stderr
    assert "has no agent '9'" in (await h2sync("disturb", "9", "[1, 0]", *at).ends(2)).stderr
    assert (await h2sync("steer", "-0.1", "--json", *at).json())["step"] > answer["step"]

    hopeless = write(tmp_path / "hopeless.json", paper() | {"design": {"gamma": 17}})
    assert "below the floor" in (await h2sync("apply", hopeless, *at).ends(3)).stderr
    larger = write(tmp_path / "larger.json", paper() | {"graph": {"family": "cycle", "size": 7}})
    switch = (await h2sync("apply", larger, "--json", *at).json())["step"]

    async def switched():
        status = await h2sync("status", "--json", *at).json()
        past = all((agent["step"] or 0) > switch + 20 for agent in status["agents"].values())
        return past and status

    status = await eventually(switched)
    assert list(status["agents"]) == list("1234567")
    assert len(status["links"]) == 14
    for link in status["links"]:
        assert (
            link["delay_needed"] * 0.05 < link["worst_latency"] <= (link["delay_needed"] + 1) * 0.05
        )
    assert "7 → 1" in (await h2sync("status", *at).ends()).stdout
    assert await h2sync("stop", "--json", *at).json() == await demo.json()
    assert "nobody" in (await h2sync("status", *at).ends(1)).stderr


@pytest.mark.parametrize("broker", ["mosquitto", "amqtt"])
@pytest.mark.slow
async def test_after_mosquitto_pub_the_agents_part_and_synchronise_again(broker, monkeypatch):
    if broker == "mosquitto":
        program(broker)
    monkeypatch.setenv("H2SYNC_EMBEDDED_BROKER", broker)
    scenario = paper(step=0.1, duration="inf")
    if broker == "amqtt":
        # On a busy machine amqtt carries only ten rounds of six agents a second.
        scenario |= {"graph": {"edges": [[3, 4]]}, "agents": {}}
    async with Network(scenario) as network:
        publish = [program("mosquitto_pub"), "-h", "127.0.0.1", "-p", str(network.broker.port)]
        publish += ["-t", "h2sync/demo/disturb/4", "-m"]
        await network.until(lambda at: at.disagreement is not None and at.disagreement < 1e-4, 60)
        subprocess.run([*publish, '{"kind": "step", "value": [1, 0]}'], check=True)
        await network.until(lambda at: at.disagreement > 0.1, 60)
        subprocess.run([*publish, '{"kind": "clear"}'], check=True)
        await network.until(lambda at: at.disagreement < 1e-4, 60)
        assert (await network.stop()).disagreement < 1e-4


async def test_a_held_network_takes_disturbances_at_exact_steps(mosquitto):
    push = {"kind": "step", "value": [1, 0], "at": 0.5, "duration": 0.25}
    async with Network(paper(duration=1), broker=mosquitto.url, hold=True) as network:
        assert await network.disturb("3", **push) == {"3": 50}
        with pytest.raises(MessageError, match="the run ends at 1 s"):
            await network.disturb("3", [1, 0], at=5)
        async with listener(mosquitto.port, "h2sync/demo/event/2") as client:
            await client.publish("h2sync/demo/disturb/2", bytes(40 << 20))
            assert b"larger than" in (await eventually(lambda: client.heard))[0].payload
        await network.start()
        result = await network.result()
    assert_same_states(
        result, simulate(paper(duration=1) | {"disturbances": [push | {"agent": 3}]})
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "code", "cause"),
    [
        (["demo", "--step", "1"], 3, "the largest stable step at this delay is 0.7412"),
        (["demo", "--delay", "53"], 3, "the largest stable delay at this step is 52"),
        (["demo", "--step", "nan"], 2, "run.step"),
        (["demo", "--network", "a/b"], 2, "'a/b'"),
        (["demo", "--broker", "http://127.0.0.1"], 2, "mqtt://"),
        (["run", "missing.toml"], 2, "missing.toml"),
        (["run", "typo.json"], 2, "duration"),
        (["simulate", "good.json", "--duration", "inf"], 2, "must end"),
        (["agent", "all", "--broker", "{nowhere}"], 2, "is reserved"),
        (["agent", "a+b", "--broker", "{nowhere}"], 2, "'a+b'"),
        (["disturb", "1", "one", "--broker", "{nowhere}"], 2, "not a number"),
        (["status", "--broker", "{nowhere}"], 1, "cannot reach the broker"),
    ],
)
async def test_bad_input_gets_its_exit_code_and_cause(h2sync, tmp_path, arguments, code, cause):
    write(tmp_path / "typo.json", paper(duraton=1))
    write(tmp_path / "good.json", paper())
    nowhere = f"mqtt://127.0.0.1:{free_port()}"
    command = h2sync(*(word.format(nowhere=nowhere) for word in arguments))
    assert cause in (await command.ends(code)).stderr


def imported(*arguments):
    command = [sys.executable, "-X", "importtime", *H2SYNC[1:], *arguments]
    lines = subprocess.run(command, capture_output=True, text=True).stderr.splitlines()
    return {line.rpartition("|")[2].strip().partition(".")[0] for line in lines}


def test_help_and_agents_stay_light():
    assert "click" in (modules := imported("--help"))
    assert not modules & {"numpy", "aiomqtt", "rich"}
    assert "numpy" in (modules := imported("agent", "all", "--broker", "mqtt://127.0.0.1:1"))
    assert not modules & {"scipy", "rich", "matplotlib", "aiohttp", "networkx", "fmpy"}


# What Windows lacks is taken away, and its default loop is made unusable.
LIKE_WINDOWS = """
import asyncio, os, signal, socket, sys
for name in ("SIGKILL", "SIGHUP", "SIGSTOP", "alarm", "setitimer", "pthread_kill"):
    delattr(signal, name)
del os.fork, os.killpg, socket.TCP_QUICKACK
asyncio.SelectorEventLoop.add_signal_handler = None
asyncio.events.new_event_loop = asyncio.new_event_loop = None
asyncio.create_subprocess_exec = None
import h2sync.deploy.pool, h2sync.cli
h2sync.deploy.pool._FORK = False
h2sync.cli.main()
"""


@pytest.mark.slow
def test_a_run_needs_nothing_that_windows_lacks(tmp_path):
    command = [sys.executable, "-c", LIKE_WINDOWS, "demo", "--duration", "1", "--json"]
    done = subprocess.run(command, capture_output=True, text=True, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert_same_states(json.loads(done.stdout), simulate(paper(duration=1)))
