"""Leaders, references, lossy links and users' controllers, with real processes and Mosquitto."""

import os
import signal

import numpy as np
import pytest

from h2sync.api import MessageError, Network, run, simulate
from helpers.deployment import deployed, site  # noqa: F401
from helpers.memory_network import cars
from helpers.support import assert_same_states, eventually, paper, write

H = 0.02
SLOPE = {"agent": "all", "kind": "step", "value": [-0.5, 0, 0], "at": 12}
CLOSER = {str(i + 1): {"position": -10 * i} for i in range(5)}
CONSENSUS = """
import numpy as np
from h2sync.agents import Controller


class Consensus(Controller):
    def __init__(self, setup, gain=1.0):
        self.weights, self.gain, self.u = setup.neighbours, gain, np.zeros(1)

    def act(self, y):
        return self.u

    def receive(self, own, heard):
        pulls = [self.weights[j] * (s[0] - own[0]) for j, s in heard.items() if s is not None]
        self.u = np.array([self.gain * sum(pulls)])

    def save(self):
        return self.u.tobytes()

    def restore(self, saved):
        self.u = np.frombuffer(saved).copy()
"""


def platoon(**run):
    return cars(5, **{"duration": 60} | run) | {
        "reference": {"pinned": ["1"], "x0": {"speed": 20}},
        "design": {"integral": True},
        "targets": [{"at": 1, "within": 4, "value": {"speed": 25}}],
        "formations": [{"at": 6, "within": 6, "offsets": CLOSER}],
        "disturbances": [SLOPE],
    }


def pendulums(**run):
    A = [[0, 1, 0, 0], [0, 0, -1, 0], [0, 0, 0, 1], [0, 0, 11, 0]]
    plant = {"A": A, "B": [0, 1, 0, -1], "C": np.eye(4).tolist(), "sensor_noise": 0.01}
    return {
        "plant": plant | {"states": ["cart", "speed", "angle", "rate"]},
        "graph": {"family": "path", "size": 3},
        "reference": {"pinned": ["1", "2", "3"]},
        "run": {"step": 0.005, "duration": 25} | run,
        "agents": {"all": {"x0": {"angle": 0.05}}, "2": {"x0": {"angle": -0.05}}},
        "targets": [{"at": 1, "within": 4, "value": {"cart": 2}}],
    }


def steered_chain(**run):
    pushes = [{"agent": "1", "at": at, "value": [u]} for at, u in ((1, 1), (3, 0))]
    return cars(4, **{"duration": 20} | run) | {"steering": pushes}


def test_five_cars_speed_up_close_their_gaps_and_hold_both_on_a_slope():
    result = run(platoon(), processes=1, trace=True)
    x = np.array(list(result.x.values()))
    np.testing.assert_allclose(x[:, 1], 25, atol=1e-3)
    np.testing.assert_allclose(-np.diff(x[:, 0]), 10, atol=1e-3)
    assert result.tracking_error < 1e-3
    expected = simulate(platoon(), trace=True)
    assert_same_states(result, expected)
    np.testing.assert_allclose(result.trace.x, expected.trace.x, rtol=0, atol=1e-9 * x.max())


@pytest.mark.slow
def test_inverted_pendulums_move_their_carts_to_a_target_and_stay_up():
    result = run(pendulums(), processes=1)
    np.testing.assert_allclose(list(result.x.values()), [[2, 0, 0, 0]] * 3, atol=1e-3)
    assert_same_states(result, simulate(pendulums()))


@pytest.mark.slow
@pytest.mark.parametrize("scenario", [platoon, pendulums, steered_chain])
async def test_following_keeps_every_bit_through_kills_under_an_acl(scenario, site):  # noqa: F811
    endless = scenario(duration="inf", patience=120)
    site.start(endless)
    names = list(map(str, range(1, endless["graph"]["size"] + 1)))
    coordinator, agents = site.coordinator(), dict(zip(names, site.agents(*names), strict=True))
    await coordinator.says("starting")
    for victim in ("1", "3", "broker"):
        async with site.remote("operator") as remote:
            await advanced(remote, len(names))
        if victim == "broker":
            site.restart_broker()
        else:
            agents[victim].kill()
            await site.agents(victim)[0].says("runs from step")
    async with site.remote("operator") as remote:
        await advanced(remote, len(names))
        await remote.stop(timeout=60)
    result = await coordinator.json()
    finite = scenario(duration=result["steps"] * endless["run"]["step"])
    expected = run(finite, processes=1)
    assert (result["x"], result["w"]) == (expected.x, expected.w)
    assert_same_states(result, simulate(finite))


async def advanced(remote, count):
    async def steps():
        agents = (await remote.status())["agents"].values()
        found = [each["step"] for each in agents if each["phase"] == "running"]
        return found if len(found) == count else []

    goal = min(await eventually(steps)) + 100

    async def there():
        return min(await steps(), default=0) >= goal

    await eventually(there)


@pytest.mark.slow
async def test_the_commands_take_vectors_by_name(h2sync, mosquitto, tmp_path):
    scenario = cars(3, duration=6) | {"reference": {"pinned": ["1"], "x0": {"speed": 20}}}
    closer = scenario | {"agents": scenario["agents"] | {"3": {"offset": {"position": -30}}}}

    def command(*words):
        return h2sync(*words, "--broker", mosquitto.url)

    async with Network(scenario, broker=mosquitto.url, processes=1, hold=True) as network:
        target = await command("goto", "speed=25", "--within", 2, "--at", 1, "--json").json()
        assert target == {"accepted": True, "step": 50, "warnings": []}
        await command("steer", "u1=-1", "--agent", "2", "--at", 4).ends()
        pulse = "--kind", "step", "--at", 2, "--duration", 0.005, "--json"
        short = command("disturb", "3", "process: speed=1", *pulse)
        assert "lasts 4 times as long" in (await short.json())["warnings"][0]
        assert "warning: a duration of 0.005 s" in short.stderr
        assert "did you mean 'speed'" in (await command("goto", "sped=1").ends(2)).stderr
        assert "hears the reference" in (await command("status").ends()).stdout
        await network.start()
        result = await network.result()
    push = {"agent": "3", "kind": "step", "value": [1, 0, 0], "at": 2, "duration": 0.005}
    scheduled = {
        "targets": [{"at": 1, "within": 2, "value": {"speed": 25}}],
        "steering": [{"agent": "2", "at": 4, "value": [-1]}],
        "disturbances": [push],
    }
    assert_same_states(result, simulate(scenario | scheduled))

    async with Network(
        scenario | {"run": {"step": H, "duration": "inf"}}, broker=mosquitto.url
    ) as network:
        path = write(tmp_path / "closer.json", closer)
        step = (await command("apply", path, "--within", 3, "--json").json())["step"]
        await network.until(lambda progress: progress.step > step + 75, 60)
        result = await network.stop()
    move = {"at": step * H, "within": 3, "offsets": {"3": {"position": -30}}}
    run_ = {"step": H, "duration": result.steps * H}
    assert_same_states(result, simulate(scenario | {"run": run_, "formations": [move]}))


async def test_errors_about_a_disturbance_name_its_entries():
    async with Network(cars(2), processes=1, hold=True) as network:
        for value, cause in [
            ([1], "needs 3: .*'process: speed', 'sensor: position', 'sensor: speed'"),
            ({"process: sped": 1}, "did you mean 'process: speed'"),
            ({"speed": 1}, "write 'process: speed' or 'sensor: speed'"),
        ]:
            with pytest.raises(MessageError, match=cause):
                await network.disturb("2", value)
        assert await network.disturb("2", {"position": 1}, at=1) == {"2": 50}


@pytest.mark.slow
def test_a_link_that_comes_and_goes_does_not_make_a_stable_network_diverge():
    scenario = {
        "plant": {"A": [[0, 1], [0, 0]], "B": [0, 1], "C": [1, 0]},
        "graph": {"family": "cycle", "size": 6},
        "run": {"clock": "realtime", "step": 0.05, "delay": 2, "duration": 40},
        "outages": [{"link": ["1", "2"], "at": 0, "duration": 2, "every": 2.2}],
    }
    result = run(scenario, processes=1)
    assert result.missed >= 2 * 18 * 40
    assert result.disagreement < 0.02
    assert simulate(scenario | {"links": {"missing": "hold"}}).disagreement > 1


def consensus(folder, **run):
    (folder / "law.py").write_text(CONSENSUS)
    scenario = paper(**run) | {"plant": {"A": [[0]], "B": [[1]], "C": [[1]]}}
    scenario["agents"] = {str(i + 1): {"x0": [i * i]} for i in range(6)}
    law = {"use": f"{folder / 'law.py'}:Consensus", "parameters": {"gain": 0.01}}
    return scenario | {"agents": scenario["agents"] | {"all": {"controller": law}}}


def plain_loop(steps):
    x, u = np.arange(6.0) ** 2, np.zeros(6)
    for _ in range(steps):
        x, u = x + 0.01 * u, 0.01 * (np.roll(x, 1) + np.roll(x, -1) - 2 * x)
    return x


@pytest.mark.slow
async def test_a_users_controller_equals_a_plain_loop_and_keeps_every_bit_through_a_kill(tmp_path):
    async with Network(consensus(tmp_path, duration="inf"), processes=2) as network:
        await network.until(lambda progress: progress.step >= 250, 60)
        victim = network.pids["2"]
        os.kill(victim, signal.SIGKILL)
        await eventually(lambda: network.pids.get("2", victim) != victim)
        result = await network.stop(timeout=90)
    np.testing.assert_allclose(
        np.ravel(list(result.x.values())), plain_loop(result.steps), atol=1e-9
    )
    assert result.x == run(consensus(tmp_path, duration=result.steps * 0.01), processes=1).x


@pytest.mark.slow
async def test_agents_pick_their_controllers_on_the_command_line(h2sync, mosquitto, tmp_path):
    path, broker = write(tmp_path / "law.json", consensus(tmp_path, duration=1)), mosquitto.url
    named = "--controller", "law.py:Consensus", "--controller-option", "parameters.gain=0.01"
    h2sync("agent", *"123", *named, "--broker", broker)
    h2sync("agent", *"456", "--controller", path, "--broker", broker)
    result = await h2sync("coordinator", path, "--json", "--broker", broker).json()
    np.testing.assert_allclose(np.ravel(list(result["x"].values())), plain_loop(100), atol=1e-9)
