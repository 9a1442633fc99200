"""Targets, steering and offsets that are sent to a running network, in memory."""

import json

import numpy as np
import pytest
from msgspec.structs import replace

from h2sync.agents import Controller
from h2sync.api import load, simulate
from h2sync.api.prepare import own_controllers
from h2sync.wire.messages.manifest import Manifest
from h2sync.wire.messages.running import Command, Status
from helpers.memory_network import COORDINATOR, TOPICS, MemoryNetwork, cars, manifest_of
from helpers.support import assert_same_states, paper

H = 0.02
SHORT = {"checkpoint_every": 10, "window": 24}
both_clocks = pytest.mark.parametrize("clock", ["lockstep", "realtime"])


def platoon(**run):
    return cars(3, **{"duration": 4} | run) | {"reference": {"pinned": ["1"], "x0": {"speed": 20}}}


def with_gap(scenario, gap):
    places = enumerate(scenario["agents"].items())
    return scenario | {
        "agents": {n: each | {"offset": [-gap * i, 0, 0]} for i, (n, each) in places}
    }


def closing(step, within):
    offsets = {"2": {"position": -10}, "3": {"position": -20}}
    return {"formations": [{"at": step * H, "within": within, "offsets": offsets}]}


def planned(scenario):
    return manifest_of(scenario, **({} if scenario["run"].get("clock") == "realtime" else SHORT))


def running(scenario):
    net = MemoryNetwork(planned(scenario), latency=0.01).start_all()
    net.until_step(15)
    return net


def ask(net, kind, **request):
    return net.ask(kind, json.dumps(request).encode())


def apply(net, scenario, within=None):
    command = Command("apply", None, load(scenario).to_dict(), within=within)
    return net.ask("command", command.encode())


def assert_same(result, expected):
    assert_same_states(result, expected)
    assert result.reference == pytest.approx(expected.reference, abs=1e-9)
    assert result.tracking_error == pytest.approx(expected.tracking_error, abs=1e-9)
    assert result.disagreement == pytest.approx(expected.disagreement, abs=1e-9)


@both_clocks
def test_a_live_target_acts_as_if_it_had_been_scheduled(clock):
    net = running(platoon(clock=clock))
    step = ask(net, "goto", value={"speed": 25}, within=2).step
    result = net.result()
    target = {"at": step * H, "within": 2, "value": {"speed": 25}}
    assert_same(result, simulate(platoon() | {"targets": [target]}))
    assert result.reference[1:] == pytest.approx([25, 0], abs=1e-9)


@pytest.mark.parametrize("agent", ["2", "reference"])
def test_live_steering_of_one_agent_acts_as_if_it_had_been_scheduled(agent):
    net = running(platoon())
    step = ask(net, "steer", value={"u1": -2}, agent=agent, at=1).step
    scheduled = platoon() | {"steering": [{"agent": agent, "at": 1, "value": [-2]}]}
    assert step == 50
    assert_same(net.result(), simulate(scheduled))


def test_the_tracking_error_is_the_largest_distance_from_the_leader():
    result = running(cars(3, duration=0.5)).result()
    rows = np.array(list(result.y.values())) - [[0, 0], [-20, 0], [-40, 0]]
    assert result.reference is None
    assert result.tracking_error == pytest.approx(np.abs(rows - rows[0]).max())


@both_clocks
def test_apply_moves_agents_to_new_offsets_as_a_formation_would(clock):
    net = running(platoon(clock=clock))
    answer = apply(net, with_gap(platoon(clock=clock), 10), within=2)
    assert answer.note is None
    assert_same(net.result(), simulate(platoon() | closing(answer.step, 2)))


@pytest.mark.parametrize("untold", ["", "3", "23"])
def test_moves_outlast_the_broker_the_coordinator_and_then_an_agent(untold):
    closer = with_gap(platoon(), 10)
    net = running(platoon())
    target = {"value": {"speed": 22}, "within": 1, "at": 2.5}
    assert ask(net, "goto", **target).accepted
    net.drop = lambda sender, receiver, topic: (
        "/plan/" in topic and receiver in untold and len(net.coordinator.manifest.changes) > 2
    )
    step = apply(net, closer, within=2).step
    net.kill(COORDINATOR)
    net.kill_broker()
    net.drop = lambda sender, receiver, topic: False
    net.start_broker()
    net.start(COORDINATOR, planned(closer))
    net.until(lambda: net.coordinator.phase == "running")
    net.until_step(step + 40)
    net.kill("2")
    net.start("2")
    assert_same(net.result(), simulate(platoon() | closing(step, 2) | {"targets": [target]}))


@pytest.mark.parametrize(
    ("kind", "request_", "cause"),
    [
        ("goto", {"value": {"sped": 25}}, "did you mean 'speed'"),
        ("goto", {"value": {"position": 5, "speed": 1}}, "cannot hold"),
        ("goto", {"value": {"speed": 1}, "at": 2.5}, "overlaps a move that lasts until 3 s"),
        ("goto", {"value": {"speed": 1}, "at": 1.5, "within": 1}, "overlaps"),
        ("goto", {"value": {"speed": 1}, "at": 9}, "the run ends at 4 s"),
        ("goto", {"value": {"speed": 1}, "within": 0}, "within is 0"),
        ("goto", {"value": {"speed": 1e200}}, "value"),
        ("goto", {"value": {}}, "names no state"),
        ("goto", {"speed": 25}, "key 'speed' is unknown"),
        ("steer", {"value": [1], "agent": "referense"}, "did you mean 'reference'"),
        ("steer", {"value": {"force": 1}}, "input 'force' is unknown"),
        ("steer", {"value": [1], "at": 2.5}, "overlaps"),
    ],
)
def test_a_request_that_is_refused_leaves_the_run_as_it_was(kind, request_, cause):
    scenario = platoon() | {"targets": [{"at": 2, "within": 1, "value": {"speed": 21}}]}
    net = running(scenario)
    before = net.coordinator.manifest
    answer = ask(net, kind, **request_, id=7)
    assert (answer.accepted, answer.id) == (False, 7)
    assert cause in answer.reason
    assert net.coordinator.manifest is before
    assert_same(net.result(), simulate(scenario))


def test_a_target_needs_a_reference():
    answer = ask(running(cars(3)), "goto", value={"speed": 25})
    assert "Its leader is moved by `steer --agent`" in answer.reason


@pytest.mark.slow
@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"links": {"loss": 0.1}}, "[links] differs"),
        ({"outages": [{"agent": "2", "at": 1, "duration": 1}]}, "[[outages]] differ"),
        ({"design": {"integral": True}}, "design.integral cannot be switched"),
        ({"reference": None}, "[reference] cannot be added or removed"),
        ({"reference": {"pinned": ["1"]}}, "only pinned may change"),
        ({"targets": [{"within": 1, "value": {"speed": 1}}]}, "use h2sync goto"),
        (closing(100, 1), "formations differs"),
    ],
)
def test_apply_refuses_to_change_what_is_fixed_for_a_run(change, cause):
    assert cause in apply(running(platoon()), platoon() | change).reason


def test_a_live_move_beyond_the_input_limits_is_taken_with_a_warning():
    scenario = platoon()
    scenario["agents"]["2"]["u_max"] = 1
    answer = ask(running(scenario), "goto", value={"speed": 30}, within=1)
    assert answer.accepted
    assert "more than the input limits of agent 2 allow" in answer.note


@pytest.mark.slow
def test_plans_do_not_grow_with_the_number_of_live_moves():
    net, sizes = running(platoon(duration="inf")), []
    for number in range(5):
        assert ask(net, "goto", value={"speed": number}, within=0.2).accepted
        step = apply(net, with_gap(platoon(), 10 + number), within=0.2).step
        net.until_step(step + 15)
        sizes.append(len(net.sent("checkpoint", "2")[-1]))
        latest = net.coordinator.manifest.latest
        assert max(map(len, [latest.revision.course, *latest.moves.values()])) <= 4
    assert sizes[-1] < 1.5 * sizes[1]


@pytest.mark.slow
def test_steering_with_hundreds_of_inputs_reaches_the_agents():
    plant = {"A": [[0]], "B": [[0.01] * 220], "C": [[1]]}
    scenario = paper(duration=0.02) | {"plant": plant, "agents": {}}
    net = MemoryNetwork(manifest_of(scenario | {"graph": {"family": "path", "size": 2}}))
    net.start_all(hold=True).until(lambda: net.coordinator.phase == "ready")
    assert ask(net, "steer", value=[1 / 3] * 220).step == 0
    assert Manifest.decode(net.sent("manifest")[-1]).latest.revision.number == 1
    net.ask("command", Command("start").encode())
    starts = [member.x0[0] for member in net.manifest.members.values()]
    mean = np.mean(list(net.result().x.values()))
    assert mean == pytest.approx(np.mean(starts) + 0.02 * 2.2 / 3)


def forget_features(net, name):
    """Have an agent's statuses list no feature, as those of the first release do."""
    publish = net.publish

    def without(topic, payload, *rest, **options):
        if topic == TOPICS.of("status", name):
            payload = replace(Status.decode(payload), features=[]).encode()
        publish(topic, payload, *rest, **options)

    net.publish = without


def test_a_plan_that_needs_a_feature_does_not_start_without_it():
    net = MemoryNetwork(manifest_of(paper() | {"links": {"loss": 0.1}}))
    forget_features(net, "4")
    assert "agent 4 cannot run lossy links (loss)" in net.start_all().failure()
    assert not any(net.sent("plan", name) for name in "123456")


def test_a_request_that_needs_a_feature_is_refused_without_it():
    net = MemoryNetwork(planned(paper(duration=1)))
    forget_features(net, "4")
    net.start_all().until_step(15)
    refusal = ask(net, "steer", value=[1], agent="4").reason
    assert "agent 4 cannot run steering for one agent" in refusal
    one_way = paper() | {"graph": {"family": "cycle", "size": 6, "directed": True}}
    assert "agent 4 cannot run one-way links" in apply(net, one_way).reason
    assert_same_states(net.result(), simulate(paper(duration=1)))


def test_a_newcomer_without_a_feature_gets_no_plan_and_the_right_one_goes_on():
    net = running(cars(3, patience=20))
    publish = net.publish
    net.kill("2")
    forget_features(net, "2")
    net.start("2")
    net.wait(2)
    assert "agent 2 cannot run one-way links" in net.log()
    assert net["2"].part is None
    net.kill("2")
    net.publish = publish
    net.start("2")
    assert_same_states(net.result(), simulate(cars(3)))


class Idle(Controller):
    def __init__(self, setup):
        pass

    def act(self, y):
        return np.zeros(1)

    def receive(self, own, heard):
        pass


def with_idle_agent():
    scenario = paper(duration="inf")
    scenario["agents"]["2"]["controller"] = {"use": Idle}
    return scenario


def test_a_run_does_not_start_without_the_scenarios_own_controller():
    reason = MemoryNetwork(planned(with_idle_agent())).start_all().failure()
    assert "agent 2 must have the scenario's own controller" in reason
    assert "--controller" in reason


def test_apply_cannot_change_the_neighbours_of_a_controller_without_revise():
    scenario = with_idle_agent()
    net, laws = MemoryNetwork(planned(scenario)), own_controllers(load(scenario))
    for name in "123456":
        net.start(name, make_controller=laws.get(name))
    net.start(COORDINATOR)
    net.until_step(15)
    refusal = apply(net, scenario | {"graph": {"family": "star", "size": 6}}).reason
    assert "agent 2 would get other neighbours" in refusal
    assert apply(net, scenario | {"graph": {"family": "path", "size": 6}}).accepted
    net.ask("command", Command("stop").encode())
    assert "another controller runs at agent 2" in " ".join(net.result().caveats)
