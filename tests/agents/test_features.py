"""Random mixes of every feature: the agents against `simulate`, which shares no step code."""

import random

import pytest
from msgspec.structs import replace

from h2sync.api import design, simulate
from h2sync.wire.messages.plan import Plan
from h2sync.wire.messages.running import Status
from helpers.memory_network import COORDINATOR, TOPICS, MemoryNetwork, cars, manifest_of
from helpers.support import assert_same_states, paper

IDS = ["1", "2", "3", "4"]


def mix(seed):
    rng = random.Random(seed)
    scenario = cars(4, duration=4, delay=rng.choice([0, 1, 3]), seed=seed, link_timeout=0.06)
    directed = rng.random() < 0.6
    scenario["graph"] |= {"family": rng.choice(["path", "cycle"]), "directed": directed}
    scenario["disturbances"] = [{"agent": "all", "kind": "noise", "value": [0.1, 0.01, 0.01]}]
    scenario["steering"] = [{"at": 0.1, "value": [0.3]}]
    source = rng.choice(["nobody", "leader", "reference", "reference"])
    if source == "leader":
        scenario["graph"]["leader"] = "1"
    if source == "reference":
        scenario["reference"] = {"pinned": {"1": 1.0, "3": 0.5}, "x0": {"speed": 20}}
        scenario["targets"] = [{"at": 0.5, "within": 2, "value": {"speed": 22}}]
        scenario["steering"].append({"agent": "reference", "at": 3, "value": [-0.2]})
    if rng.random() < 0.5:
        scenario["steering"].append({"agent": rng.choice(IDS), "at": 1, "value": [0.4]})
    if rng.random() < 0.5:
        scenario["formations"] = [{"at": 1, "within": 2, "offsets": {"3": {"position": -38}}}]
    if rng.random() < 0.5:
        scenario["design"] = {"integral": True}
    if rng.random() < 0.5:
        scenario["agents"]["3"] |= {"u_min": -1, "u_max": 1}
    if rng.random() < 0.7:
        scenario["links"] = {"loss": 0.3, "missing": rng.choice(["predict", "hold", "zero"])}
        scenario["links"] |= rng.choice([{}, {"burst": 4}, {"max_difference": [0.6, 1]}])
        scenario["outages"] = [{"agent": "2", "at": 1, "duration": 0.8, "every": 1.1}]
    return scenario


@pytest.mark.parametrize(
    "seed", [*range(5), *(pytest.param(n, marks=pytest.mark.slow) for n in range(5, 20))]
)
def test_agents_give_the_simulated_numbers_under_both_clocks(seed):
    scenario = mix(seed)
    found = design(scenario)
    expected = simulate(scenario, design=found)
    lockstep = MemoryNetwork(manifest_of(scenario, found), seed, loss=0.02).start_all().result()
    scenario["run"]["clock"] = "realtime"
    realtime = MemoryNetwork(manifest_of(scenario, found)).start_all().result()
    assert_same_states(lockstep, expected)
    assert (realtime.x, realtime.w) == (lockstep.x, lockstep.w)
    assert lockstep.missed == realtime.missed == expected.missed
    for figure in ("reference", "tracking_error", "disagreement"):
        wanted = getattr(expected, figure)
        assert getattr(lockstep, figure) == (wanted and pytest.approx(wanted, abs=1e-7))


@pytest.mark.parametrize("rule", ["predict", "zero"])
def test_a_run_without_a_miss_has_the_same_bits_under_every_rule(rule):
    def final(rule):
        scenario = paper(clock="realtime", duration=1, delay=2) | {"links": {"missing": rule}}
        result = MemoryNetwork(manifest_of(scenario)).start_all().result()
        return result.x, result.w, result.missed

    assert final(rule) == final("hold")


def test_on_a_one_way_link_only_the_receiver_subscribes_to_samples():
    scenario = cars(3, duration="inf")
    net = MemoryNetwork(manifest_of(scenario)).start_all()
    net.until_step(5)

    def peers(name):
        topics = map(TOPICS.split, net[name].subscriptions)
        return {(kind, agent) for kind, agent in topics if kind in ("sample", "call")}

    assert peers("1") == {("call", "2")}
    assert peers("2") == {("sample", "1"), ("call", "3")}
    assert peers("3") == {("sample", "2")}


def test_a_run_does_not_start_while_calls_cannot_reach_a_sender():
    net = MemoryNetwork(manifest_of(cars(3)))
    net.drop = lambda sender, receiver, topic: topic == TOPICS.of("call", "3")
    assert "agent 2 does not hear agent 3" in net.start_all().failure()


def test_a_leader_stays_within_the_window_of_a_follower_that_stands_still():
    manifest = manifest_of(cars(2, duration=20), checkpoint_every=10, window=40)
    net = MemoryNetwork(manifest).start_all()
    net.until_step(50)
    net.pause("2")
    net.wait(2)
    assert 0 < net["1"].part.loop.acted - net["2"].part.loop.absorbed <= 40
    net.resume("2")
    assert_same_states(net.result(), simulate(cars(2, duration=20)))
    assert Status.decode(net.sent("status", "2")[-1]).dropped == 0


def test_an_agent_refuses_a_plan_that_needs_what_it_does_not_know():
    net = MemoryNetwork(manifest_of(paper())).start_all(hold=True)
    net.until(lambda: net[COORDINATOR].phase == "ready")
    plan = Plan.decode(net.sent("plan", "2")[-1])
    later = replace(plan, serial=plan.serial + 1, needs=["telepathy"])
    net.publish(TOPICS.of("plan", "2"), later.encode())
    assert "agent 2 stopped: its plan needs 'telepathy'" in net.failure()


def test_with_a_delay_several_steps_travel_in_one_message():
    net = MemoryNetwork(manifest_of(paper(duration=9, delay=8))).start_all()
    assert_same_states(net.result(), simulate(paper(duration=9, delay=8)))
    assert len(net.sent("sample", "1")) < 900 / 4
