"""The emergency stop and `safe_u`, with real processes on a real broker."""

import asyncio
import json
import signal

import pytest

import h2sync
from h2sync.common.errors import H2SyncError, RunError
from h2sync.deploy.accounts import acl_file, needed_grants, password_file
from h2sync.monitor import load_recording
from helpers.support import Mosquitto, eventually, listener, write

ROBOT = """
import json
from pathlib import Path
from h2sync import LocalPlant

class Robot(LocalPlant):
    def __init__(self, setup, folder, breaks_at=None):
        self.x, self.h, self.breaks_at, self.steps = setup.x0[0], setup.step, breaks_at, 0
        self.folder = folder
        self.log = open(f"{folder}/robot-{setup.agent}.log", "a", buffering=1)

    def measure(self, d):
        self.steps += 1
        if self.steps == self.breaks_at:
            raise OSError("the encoder is gone")
        return [self.x]

    def advance(self, u, d):
        self.x += self.h * u[0]
        print(json.dumps(u[0]), file=self.log)

    def state(self):
        return [self.x]

    def close(self):
        with open(f"{self.folder}/seen-at-close", "a") as file:
            logs = sorted(Path(self.folder).glob("robot-*.log"))
            print(*(log.read_text().split()[-1:] for log in logs), file=file)
"""
SAFE = -7.5


def robots(folder, plant=None, parameters=None, **run):
    (folder / "robot.py").write_text(ROBOT)
    table = {"use": f"{folder}/robot.py:Robot", "parameters": {"folder": str(folder)}}
    table["parameters"] |= parameters or {}
    return {
        "name": "lab",
        "plant": {"A": [[0]], "B": [[1]], "C": [[1]]},
        "graph": {"family": "path", "size": 2},
        "run": {"step": 0.05, "clock": "realtime", "duration": 600} | run,
        "agents": {
            "all": {"plant": table | ({"safe_u": [SAFE]} if plant is None else plant)},
            "1": {"x0": [1]},
            "2": {"x0": [6]},
        },
    }


def inputs(folder, agent):
    log = folder / f"robot-{agent}.log"
    return [json.loads(line) for line in log.read_text().splitlines()] if log.exists() else []


async def moving(folder, steps=5):
    await eventually(lambda: all(len(inputs(folder, agent)) > steps for agent in "12"))


@pytest.mark.parametrize("how", [h2sync.simulate, h2sync.run])
def test_safe_u_follows_the_last_measurement_and_changes_no_result(tmp_path, how):
    short = {"clock": "lockstep", "duration": 0.5}
    plain = h2sync.simulate(robots(tmp_path, {"u0": [2]}, **short))
    before = inputs(tmp_path, 1)
    result = how(robots(tmp_path, {"u0": [2], "safe_u": [SAFE]}, **short))
    assert len(before) == 10
    assert inputs(tmp_path, 1)[10:] == pytest.approx([*before, SAFE])
    assert result.x["1"] == pytest.approx(plain.x["1"])


def test_a_plant_that_fails_still_gets_safe_u(tmp_path):
    scenario = robots(tmp_path, parameters={"breaks_at": 4}, clock="lockstep")
    with pytest.raises(RunError, match="encoder is gone"):
        h2sync.run(scenario, processes=1)
    assert [inputs(tmp_path, agent)[-1] for agent in "12"] == [SAFE, SAFE]


def test_a_safe_u_of_the_wrong_size_is_refused(tmp_path):
    with pytest.raises(H2SyncError, match="safe_u has 2"):
        h2sync.simulate(robots(tmp_path, {"safe_u": [0, 0]}, duration=1))


async def test_a_halt_gives_zero_without_safe_u_and_keeps_the_recording_but_no_state(tmp_path):
    scenario, out = robots(tmp_path, {"u0": [2]}), tmp_path / "run.mcap"
    async with h2sync.Network(scenario, processes=1, out=out, state=tmp_path / "state") as network:
        await moving(tmp_path)
        assert await network.halt(timeout=30) == {
            "halted": True,
            "confirmed": ["1", "2"],
            "unconfirmed": [],
        }
        with pytest.raises(RunError, match="halted"):
            await network.result()
    assert [inputs(tmp_path, agent)[-1] for agent in "12"] == [0, 0]
    steps = max(len(inputs(tmp_path, agent)) for agent in "12") - 1
    assert steps - 2 <= len(load_recording(out).trace.t) <= steps
    assert not list((tmp_path / "state").glob("*.state"))


@pytest.mark.parametrize("halted", [True, False])
async def test_all_plants_of_a_process_are_safe_before_any_is_closed(tmp_path, mosquitto, halted):
    scenario = robots(tmp_path)
    plant = scenario["agents"]["all"]["plant"]
    agents = h2sync.serve_agents([1, 2], broker=mosquitto.url, network="lab", plant=plant)
    tasks = [*map(asyncio.create_task, (agents, h2sync.coordinate(scenario, broker=mosquitto.url)))]
    await moving(tmp_path)
    if halted:
        async with h2sync.Remote("lab", mosquitto.url) as remote:
            assert (await remote.halt(timeout=30))["confirmed"] == ["1", "2"]
    for task in tasks:
        task.cancel()
    await asyncio.gather(*tasks, return_exceptions=True)
    assert (tmp_path / "seen-at-close").read_text() == f"['{SAFE}'] ['{SAFE}']\n" * 2
    assert [inputs(tmp_path, agent).count(SAFE) for agent in "12"] == [1, 1]


async def test_agents_halt_with_the_coordinator_killed_and_no_release_resumes_the_run(
    tmp_path, mosquitto, h2sync
):
    path = write(tmp_path / "lab.json", robots(tmp_path, step=0.2))
    where = "--broker", mosquitto.url, "--network", "lab"
    agents = [h2sync("agent", name, "--plant", path, *where) for name in "12"]
    coordinator = h2sync("coordinator", path, "--state", "state", *where)
    await moving(tmp_path)
    coordinator.kill()
    async with listener(mosquitto.port, "h2sync/lab/halt") as client:
        await client.publish("h2sync/lab/halt", "anything")
        await eventually(lambda: client.heard)
        taken = [len(inputs(tmp_path, name)) for name in "12"]
    for name, agent, steps in zip("12", agents, taken, strict=True):
        await agent.ends(1)
        assert inputs(tmp_path, name)[-1] == SAFE
        assert len(inputs(tmp_path, name)) <= steps + 2
    await h2sync("halt", "--release", *where).ends(0)
    again = await h2sync("coordinator", path, "--state", "state", *where).ends(1)
    assert "was halted" in again.stderr
    assert not list((tmp_path / "state").glob("*.state"))


@pytest.mark.slow
async def test_a_halt_holds_late_agents_through_a_brokers_restart_until_the_release(
    tmp_path, mosquitto, h2sync
):
    path = write(tmp_path / "lab.json", robots(tmp_path, duration=0.5))
    where = "--broker", mosquitto.url, "--network", "lab"
    assert "no agent was heard" in (await h2sync("halt", *where).ends(0)).stderr
    agents = h2sync("agent", 1, 2, "--plant", path, *where)
    await agents.says("agent 2 is halted")
    await agents.says("agent 1 is halted")
    for _ in ("retained", "latched"):
        refused = await h2sync("coordinator", path, *where).ends(1)
        assert "h2sync halt --release" in refused.stderr
        assert inputs(tmp_path, 1) == inputs(tmp_path, 2) == []
        mosquitto.kill()
        mosquitto.start()
    async with listener(mosquitto.port, "h2sync/lab/status/+") as client:
        await eventually(lambda: len({str(each.topic) for each in client.heard}) == 2)
    assert (await h2sync("halt", "--release", "--json", *where).json())["confirmed"] == ["1", "2"]
    await h2sync("coordinator", path, *where).ends(0)
    assert len(inputs(tmp_path, 1)) == 11


@pytest.mark.slow
async def test_an_agent_that_was_away_is_named_and_halts_when_it_is_back(
    tmp_path, mosquitto, h2sync
):
    path = write(tmp_path / "lab.json", robots(tmp_path))
    where = "--broker", mosquitto.url, "--network", "lab"
    stays = h2sync("agent", 1, "--stay", "--plant", path, *where)
    away = h2sync("agent", 2, "--plant", path, *where)
    coordinator = h2sync("coordinator", path, *where)
    await moving(tmp_path)
    away.process.send_signal(signal.SIGSTOP)
    halt = await h2sync("halt", *where).ends(1)
    assert "no confirmation from agent 2:" in halt.stderr
    assert "halted" in (await coordinator.ends(1)).stderr
    taken = len(inputs(tmp_path, 2))
    away.process.send_signal(signal.SIGCONT)
    await away.ends(1)
    assert inputs(tmp_path, 2)[taken + 1 :] in ([], [SAFE])
    assert [inputs(tmp_path, name)[-1] for name in "12"] == [SAFE, SAFE]
    assert stays.process.poll() is None


@pytest.mark.parametrize("barred", [None, "agent-2"])
async def test_only_operators_halt_and_an_agent_that_the_acl_bars_is_named(tmp_path, barred):
    scenario = h2sync.load(robots(tmp_path) | {"agents": {}})
    grants = needed_grants(scenario, [])
    if barred:
        grants[barred] = [line for line in grants[barred] if "halt" not in line]
    (tmp_path / "acl").write_text(acl_file(grants, {}))
    (tmp_path / "passwords").write_text(password_file(dict.fromkeys(grants, "secret")))
    settings = f"acl_file {tmp_path}/acl\npassword_file {tmp_path}/passwords\n"
    with Mosquitto(tmp_path, settings) as broker:

        def url(user):
            return f"mqtt://{user}:secret@127.0.0.1:{broker.port}"

        async def run(scenario):
            agents = [
                h2sync.serve_agents(name, broker=url(f"agent-{name}"), network="lab")
                for name in "12"
            ]
            leading = h2sync.coordinate(scenario, broker=url("coordinator"))
            return (await asyncio.gather(leading, *agents))[0]

        for user in ("agent-1", "coordinator", "monitor"):
            async with h2sync.Remote("lab", url(user)) as remote:
                with pytest.raises(RunError, match="has not passed the halt on"):
                    await remote.halt(timeout=0.2)
        warnings = (await run(scenario.with_run(duration=1))).warnings
        assert ["could not reach agent 2," in each for each in warnings] == [True] * bool(barred)
        async with h2sync.Remote("lab", url("operator")) as remote:
            assert (await remote.halt(timeout=30))["halted"]
