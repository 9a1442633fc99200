"""A world as one more member of a network."""

import os
import signal
import subprocess
import sys
import time

import cloudpickle
import numpy as np
import pytest
from scipy.linalg import expm

from h2sync.api import Network, RunError, ScenarioError, World, load, replay, run, simulate
from h2sync.api.prepare import local_world, own_plants
from h2sync.deploy.deployment import write_deployment
from h2sync.wire.messages.running import Command
from helpers.memory_network import COORDINATOR, TOPICS, MemoryNetwork, manifest_of
from helpers.memory_operations import Disk
from helpers.support import assert_same_states, free_port, program, wait_for_port, write

SHORT = {"checkpoint_every": 5, "window": 24}
LINEAR = {"use": "linear", "coupling": 0.3}


def chain(world, size=4, **run):
    return {
        "plant": {"A": 0, "B": 1, "C": 1},
        "graph": {"family": "path", "size": size, "directed": True},
        "run": {"step": 0.1, "duration": 4} | run,
        "agents": {"all": {"controller": {"law": "u = -diff(y)"}}},
        "disturbances": [{"agent": "2", "kind": "noise", "value": [0.1, 0.01]}],
        "world": world,
    }


class Tanks(World):
    """`fault` is what goes wrong at step 7. `inputs` collects every u of this process."""

    inputs = []

    def __init__(self, setup, fault=None):
        self.levels, self.step, self.fault, self.count = setup.x0, setup.step, fault, 0

    def measure(self, d):
        return self.levels[: 1 if (self.fault, self.count) == ("shape", 7) else None] + d[:1, 1:]

    def advance(self, u, d):
        if self.count == 7 and self.fault in ("raise", "block", "die"):
            {"raise": lambda: 1 / 0, "block": lambda: time.sleep(60), "die": lambda: os._exit(3)}[
                self.fault
            ]()
        self.inputs.append(u)
        self.count += 1
        flow = np.tanh(self.levels.mean() - self.levels)
        self.levels = self.levels + self.step * (u + flow + d[:, :1])

    def state(self):
        return self.levels


class SavedTanks(Tanks):
    def save(self):
        return self.levels.tobytes()

    def restore(self, saved):
        self.levels = np.frombuffer(saved).reshape(self.levels.shape)


@pytest.fixture(autouse=True)
def _classes_travel_whole():
    """A world's process cannot import this file."""
    cloudpickle.register_pickle_by_value(sys.modules[__name__])
    yield
    cloudpickle.unregister_pickle_by_value(sys.modules[__name__])


def started(scenario, disk=False, **run):
    net = MemoryNetwork(manifest_of(scenario, **run), latency=0.005)
    net.world, net.disk = local_world(load(scenario)), Disk(net) if disk else None
    start_all(net)
    return net


def start_all(net):
    for name in net.manifest.members:
        net.start(name)
    net.start("world", world=net.world)
    net.start(COORDINATOR, disk=net.disk)


def test_the_linear_world_moves_as_its_equation_says():
    scenario = chain(LINEAR, size=40, duration=1) | {"disturbances": []}
    laplacian = np.diag([0.0] + [1] * 39) - np.eye(40, k=-1)
    both = expm(0.1 * np.block([[-0.3 * laplacian, np.eye(40)], [np.zeros((40, 80))]]))
    x = np.ravel([each.x0 for each in load(scenario).agents.values()])
    for _ in range(10):
        x = both[:40] @ np.concatenate([x, -laplacian @ x])
    np.testing.assert_allclose(np.ravel(list(started(scenario).result().x.values())), x, atol=1e-12)


@pytest.mark.parametrize(("clock", "delay"), [("lockstep", 0), ("lockstep", 3), ("realtime", 1)])
@pytest.mark.parametrize("controller", ["h2", {"law": "u = -diff(y)"}])
def test_it_takes_each_step_once_and_then_the_safe_input(controller, clock, delay):
    scenario = chain({"use": Tanks, "safe_u": [9]}, clock=clock, delay=delay)
    scenario["agents"]["all"]["controller"] = controller
    expected = simulate(scenario)
    Tanks.inputs.clear()
    result = started(scenario).result()
    assert_same_states(result, expected)
    np.testing.assert_allclose(list(result.y.values()), list(expected.y.values()), atol=1e-9)
    assert result.warnings == expected.warnings
    assert [bool((u == 9).all()) for u in Tanks.inputs] == [False] * 40 + [True]


@pytest.mark.parametrize("clock", ["lockstep", "realtime"])
def test_a_stop_ends_it_with_the_agents(clock):
    scenario = chain(LINEAR, clock=clock, delay=1, duration="inf")
    net = started(scenario)
    net.until_step(12)
    net.ask("command", Command("stop").encode())
    result = net.result()
    assert_same_states(result, simulate(load(scenario).with_run(duration=0.1 * result.steps)))


@pytest.mark.parametrize("victims", [["world"], ["world", "2"], ["world", *"1234", COORDINATOR]])
def test_with_save_and_restore_it_keeps_every_bit_through_a_kill(victims):
    scenario = chain({"use": SavedTanks}, duration=10)
    expected, net = started(scenario).result(), started(scenario, disk=True, **SHORT)
    net.until_step(77)
    net.disk.interrupt()
    for name in victims:
        net.kill(name)
    net.wait(0.3)
    for name in victims:
        net.start(
            name, **{"world": {"world": net.world}, COORDINATOR: {"disk": net.disk}}.get(name, {})
        )
    assert net.result().x == expected.x


@pytest.mark.parametrize(
    ("clock", "again", "words"),
    [
        ("lockstep", True, "has no save and restore"),
        ("lockstep", False, "stayed away"),
        ("realtime", False, "cannot go on without it"),
    ],
)
def test_a_world_that_dies_for_good_is_named_with_the_step(clock, again, words):
    net = started(chain({"use": Tanks}, clock=clock, delay=1, duration=30, patience=5), **SHORT)
    net.until_step(22)
    net.kill("world")
    if again:
        net.start("world", world=net.world)
    failure = net.failure()
    assert "the world has" in failure
    assert "after step " in failure
    assert words in failure


@pytest.mark.parametrize("clock", ["lockstep", "realtime"])
@pytest.mark.parametrize(("fault", "words"), [("raise", "ZeroDivisionError"), ("shape", "shape")])
def test_its_faults_end_the_run_and_name_the_step(fault, words, clock):
    world = {"use": Tanks, "parameters": {"fault": fault}}
    failure = started(chain(world, clock=clock, delay=1)).failure()
    assert "the world stopped: at step 7, the world Tanks" in failure
    assert words in failure


def test_a_halt_reaches_it_without_a_coordinator():
    net = started(chain({"use": Tanks, "safe_u": [9]}, clock="realtime", delay=1))
    net.until_step(10)
    net.kill(COORDINATOR)
    Tanks.inputs.clear()
    net.publish(TOPICS.of("halt"), b"1", retain=True)
    net.until(lambda: net["world"].finished, 0.2)
    assert (Tanks.inputs[-1] == 9).all()


def test_in_real_time_it_goes_on_without_an_agent_which_may_come_back():
    scenario = chain({"use": Tanks, "safe_u": [0.5]}, clock="realtime", delay=1, duration=20)
    net = started(scenario)
    net.until_step(10)
    net.kill("4")
    net.wait(4)
    assert Tanks.inputs[-1][3] == 0.5
    net.start("4")
    result = net.result()
    assert not result.absent
    assert result.x["4"] == pytest.approx(result.x["3"], abs=0.1)


def test_an_agent_with_a_plant_of_its_own_is_refused():
    net = MemoryNetwork(manifest_of(chain(LINEAR)))
    alone = chain(None) | {"agents": {"1": {"plant": {"use": "linear"}}}}
    net.start("1", make_plant=own_plants(load(alone), None)["1"])
    for name in ("2", "3", "4", "world", COORDINATOR):
        net.start(name)
    assert "start it without --plant" in net.failure()


def test_another_world_than_the_coordinator_s_does_not_take_part():
    net = MemoryNetwork(manifest_of(chain(LINEAR)))
    for name in ("1", "2", "3", "4", COORDINATOR):
        net.start(name)
    net.start("world", world=local_world(load(chain(LINEAR | {"coupling": 2}))))
    net.until(lambda: net["world"].finished)
    assert "give both the same [world]" in str(net["world"].error)


def test_agents_cannot_join_it():
    net = started(chain(LINEAR, duration=100))
    net.until_step(3)
    table = load(chain(LINEAR | {"graph": chain(None)["graph"]}, size=5)).to_dict()
    assert "cannot join" in net.ask("command", Command("apply", 1, table).encode()).reason


def test_no_agent_may_have_its_id():
    scenario = chain(LINEAR) | {"graph": {"edges": [["world", "2"]]}}
    with pytest.raises(ScenarioError, match="id of the run's world"):
        run(scenario)


@pytest.mark.parametrize("processes", [1, pytest.param(None, marks=pytest.mark.slow)])
def test_a_chain_has_the_numbers_of_the_simulation_over_a_broker(processes, tmp_path):
    scenario = chain({"use": Tanks}, duration=30)
    result = run(scenario, processes=processes, out=tmp_path / "run.mcap")
    assert_same_states(result, simulate(scenario))
    assert replay(tmp_path / "run.mcap").difference is None


@pytest.mark.slow
async def test_its_process_is_started_again_after_a_kill():
    scenario = chain({"use": SavedTanks}, duration=400)
    async with Network(scenario, processes=1) as network:
        await network.until(lambda progress: progress.step >= 500)
        os.kill(network.pids["world"], signal.SIGKILL)
        assert_same_states(await network.result(), simulate(scenario), 1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fault", "words"),
    [("block", "at step 7, the world Tanks"), ("die", "world has restarted after")],
)
def test_one_that_blocks_or_dies_ends_a_local_run(fault, words):
    with pytest.raises(RunError, match=words):
        run(chain({"use": Tanks, "parameters": {"fault": fault}, "timeout": 0.5}), processes=1)


@pytest.mark.slow
async def test_it_runs_by_hand_under_a_deployment_s_accounts(h2sync, tmp_path):
    path, folder = write(tmp_path / "chain.json", chain(LINEAR)), tmp_path / "deployed"
    write_deployment(load(path), folder, port=(port := free_port()))
    assert "command: [world, /member/scenario.json]" in (folder / "docker-compose.yml").read_text()
    settings = folder / "broker" / "mosquitto.conf"
    local = settings.read_text().replace(f"listener {port}", f"listener {port} 127.0.0.1")
    settings.write_text(f"user root\n{local}")

    def member(user, *words):
        home = folder / "members" / user
        secrets = "--password-file", home / "password", "--ca", home / "ca.crt"
        return h2sync(*words, "--broker", f"mqtts://127.0.0.1:{port}", "--username", user, *secrets)

    with subprocess.Popen([program("mosquitto"), "-c", settings], cwd=settings.parent) as broker:
        try:
            wait_for_port(port, broker)
            others = [member(f"agent-{name}", "agent", name) for name in "1234"]
            others.append(member("world", "world", folder / "members/world/scenario.json"))
            scenario = folder / "members/coordinator/scenario.json"
            result = await member("coordinator", "coordinator", scenario, "--json").json()
            for each in others:
                await each.ends()
        finally:
            broker.kill()
    assert_same_states(result, simulate(path))
