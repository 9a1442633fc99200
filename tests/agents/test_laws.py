"""Laws, goals and feedback within the step, in agents that follow a coordinator."""

import asyncio
import os
import signal

import numpy as np
import pytest
from msgspec.structs import replace

from h2sync.agents import Controller
from h2sync.api import Network, ScenarioError, load, simulate
from h2sync.api.prepare import own_controllers
from h2sync.wire.messages.running import Command, Status
from helpers.memory_network import COORDINATOR, MemoryNetwork, manifest_of
from helpers.memory_operations import Disk
from helpers.support import ROOT, assert_same_states, eventually, listener

CRUISE = ROOT / "examples" / "cruise.toml"
SHORT = {"checkpoint_every": 5, "window": 24}


def integrators(controller, gain=1.0, **run):
    return {
        "plant": {"A": 0, "B": 1, "C": 1},
        "graph": {"family": "cycle", "size": 4},
        "run": {"step": 0.1, "duration": 3} | run,
        "agents": {"all": {"controller": controller}}
        | {str(i): {"x0": [float(i**2)]} for i in range(1, 5)},
    } | ({"parameters": {"k": gain}} if isinstance(controller, dict) else {})


def by_hand(gains, delay=0):
    """x of those four under u = −k·diff(y), for k by step."""
    laplacian = 2 * np.eye(4) - np.roll(np.eye(4), 1, 0) - np.roll(np.eye(4), -1, 0)
    xs = [np.array([1.0, 4, 9, 16])]
    for k, gain in enumerate(gains):
        xs.append(xs[k] - (0.1 * gain * laplacian @ xs[k - delay] if k >= delay else 0))
    return xs


def finals(result):
    return np.ravel([result.x[str(i)] for i in range(1, 5)])


def with_classes(scenario, **run):
    net = MemoryNetwork(manifest_of(scenario, **run))
    net.classes = own_controllers(load(scenario))
    for name in net.manifest.members:
        net.start(name, make_controller=net.classes.get(name))
    net.start(COORDINATOR)
    return net


class Direct(Controller):
    same_step = True

    def __init__(self, setup):
        self.u = np.zeros(1)

    def act(self, y):
        return self.u

    def receive(self, own, heard):
        self.u = sum(sample - own for sample in heard.values())

    def save(self):
        return self.u.tobytes()

    def restore(self, saved):
        self.u = np.frombuffer(saved)


@pytest.mark.parametrize(("clock", "delay"), [("lockstep", 0), ("lockstep", 2), ("realtime", 1)])
@pytest.mark.parametrize("controller", [{"law": "u = -k*diff(y)"}, Direct])
def test_feedback_within_the_step_has_no_lag_but_the_delay(controller, clock, delay):
    result = with_classes(integrators(controller, clock=clock, delay=delay)).result()
    np.testing.assert_allclose(finals(result), by_hand([1] * 30, delay)[-1], atol=1e-12)
    assert (result.missed, result.sent) == (0, 120)


def test_a_step_that_awaits_its_samples_outlasts_a_restart():
    net = with_classes(integrators(Direct), **SHORT)
    net.until_step(7)
    net.pause("2")
    net.wait(0.1)
    assert net["1"].part.loop.open
    # The checkpoint that a disturbance forces is one from the middle of a step.
    assert net.ask("disturb", b"[0, 0]", "1").accepted
    net.kill("1")
    net.start("1", make_controller=net.classes["1"])
    net.resume("2")
    np.testing.assert_allclose(finals(net.result()), by_hand([1] * 30)[-1], atol=1e-12)


def test_a_class_without_lag_is_refused_in_real_time_at_no_delay():
    with pytest.raises(ScenarioError, match=r"same_step.*run\.delay = 1"):
        own_controllers(load(integrators(Direct, clock="realtime", delay=0)))


def test_apply_changes_a_law_s_parameters_at_one_step_and_outlasts_a_power_cut():
    law, goal = {"law": "u = -k*diff(y)"}, {"goal": {"error": "diff(x)"}}
    net = MemoryNetwork(manifest_of(integrators(law) | goal, **SHORT), latency=0.01)
    disk = Disk(net)
    net.start_all(disk=disk).until_step(5)
    table = load(integrators(law, gain=0.25) | goal).to_dict()
    first = net.ask("command", Command("apply", 1, table).encode()).step
    assert 5 <= first < 29
    disk.interrupt()
    for name in list(net.nodes):
        net.kill(name, will=False)
    net.kill_broker()
    net.start_broker()
    result = net.start_all(disk=disk).result()
    *_, last, x = by_hand([1] * first + [0.25] * (30 - first))
    np.testing.assert_allclose(finals(result), x, atol=1e-12)
    error = 2 * last - np.roll(last, 1) - np.roll(last, -1)
    assert result.disagreement == pytest.approx(np.abs(error).max(), abs=1e-12)
    assert result.sent == 120


def test_apply_may_change_how_far_a_law_looks_back():
    law = {"law": "u = past(-diff(y), k)"}
    net = MemoryNetwork(manifest_of(integrators(law, gain=0.3), **SHORT), latency=0.01)
    net.start_all().until_step(8)
    table = load(integrators(law, gain=0.1)).to_dict()
    first = net.ask("command", Command("apply", 1, table).encode()).step
    xs = [np.array([1.0, 4, 9, 16])]
    for k in range(30):
        lag = 3 if k < first else 1
        x = xs[k - lag] if k >= lag else np.zeros(4)
        xs.append(xs[k] - 0.1 * (2 * x - np.roll(x, 1) - np.roll(x, -1)))
    np.testing.assert_allclose(finals(net.result()), xs[-1], atol=1e-12)


def test_an_agent_that_knows_no_laws_is_refused_by_name():
    net = MemoryNetwork(manifest_of(integrators({"law": "u = -k*diff(y)"})))
    publish = net.publish

    def as_an_older_release(topic, payload, *rest, **named):
        if topic.endswith("status/3"):
            payload = replace(Status.decode(payload), features=["loss"]).encode()
        publish(topic, payload, *rest, **named)

    net.publish = as_an_older_release
    failure = net.start_all().failure()
    assert "agent 3 cannot run" in failure
    assert "(law)" in failure


class Doubling(Controller):
    def __init__(self, setup):
        self.u = np.zeros(1)

    def act(self, y):
        return self.u

    def sample(self, y, u):
        return [2 * y[0], 0.0]

    def receive(self, own, heard):
        self.u = np.array([sum(sample[0] - own[0] for sample in heard.values())])


class Offering(Doubling):
    def offer(self, x, y, u):
        return [2 * y[0], 0.0]


@pytest.mark.parametrize(("kind", "level", "warned"), [(Doubling, 1.5, True), (Offering, 3, False)])
def test_a_class_says_what_the_reference_offers_or_is_warned(kind, level, warned):
    scenario = integrators(kind, duration=10) | {"reference": {"x0": [3], "pinned": list("1234")}}
    scenario["run"]["step"] = 0.05
    for result in (with_classes(scenario).result(), simulate(scenario)):
        np.testing.assert_allclose(finals(result), level, atol=1e-6)
        assert any("offer(self, x, y, u)" in text for text in result.warnings) == warned


@pytest.mark.parametrize(("leader", "warned"), [({}, True), ({"controller": "h2"}, False)])
def test_a_leader_that_static_would_brake_is_warned_of(leader, warned):
    scenario = integrators({"use": "static", "gain": 1, "local": -0.5})
    del scenario["parameters"]
    scenario["graph"]["leader"] = "1"
    scenario["agents"]["1"] |= leader
    assert any("may brake it" in text for text in load(scenario).warnings) == warned


def test_a_network_with_two_leaders_keeps_its_law_when_a_follower_is_lost():
    scenario = integrators({"law": "u = -k*diff(y)"}, clock="realtime", delay=1, duration=12)
    scenario["graph"] = {"family": "path", "size": 4, "leaders": ["1", "4"]}
    net = MemoryNetwork(manifest_of(scenario)).start_all()
    net.until_step(5)
    net.kill("2")
    result = net.result()
    assert result.absent == ["2"]
    assert result.x["3"] == pytest.approx([16], abs=1e-2)
    assert "gains" not in net.log()
    assert "split" not in net.log()


@pytest.mark.slow
async def test_the_cruise_control_runs_on_bare_agents_and_keeps_every_bit(mosquitto, h2sync):
    scenario = load(CRUISE).with_run(duration=30)
    async with Network(scenario, processes=1, broker=mosquitto.url) as network:
        undisturbed = await network.result()
    broker = "--broker", mosquitto.url, "--network", "cruise"
    ahead, behind = h2sync("agent", "1", "2", "3", *broker), h2sync("agent", "4", "5", *broker)
    coordinator = h2sync("coordinator", CRUISE, "--duration", 30, "--json", *broker)
    async with listener(mosquitto.port, "h2sync/cruise/checkpoint/3") as client:
        await eventually(lambda: len(client.heard) >= 4)
    os.kill(ahead.pid, signal.SIGKILL)
    again = h2sync("agent", "1", "2", "3", *broker)
    result = await coordinator.json()
    await asyncio.gather(again.ends(), behind.ends())
    assert "has restarted, and goes on from its checkpoint" in coordinator.stderr
    assert (result["x"], result["w"]) == (undisturbed.x, undisturbed.w)
    expected = simulate(scenario)
    assert_same_states(result, expected)
    assert result["disagreement"] == pytest.approx(expected.disagreement, abs=1e-9)
