"""Networks so large that heartbeats are seconds apart, in memory."""

import logging
from collections import Counter

from h2sync.api import design, load, simulate
from h2sync.coordinator.coordinator import SurveyPace
from h2sync.plan.compile import make_manifest
from support import assert_same_states, paper
from world import COORDINATOR, TOPICS, World, manifest_of

SLOW = {"heartbeat": 8.0, "resend_after": 4.0}


def large(size):
    return paper(duration=0.05) | {"graph": {"family": "cycle", "size": size}, "agents": {}}


def test_heartbeats_slow_down_with_size_but_stay_well_within_the_patience():
    def heartbeat(size, **run):
        scenario = load(large(size)).with_run(**run)
        return make_manifest(scenario, found, "run").run.heartbeat

    found = design(large(6))
    assert [heartbeat(6), heartbeat(2000), heartbeat(2000, patience=8)] == [1, 4, 2]


def test_a_large_network_starts_at_a_pace_and_its_log_counts_agents(caplog):
    caplog.set_level(logging.INFO, "h2sync.coordinator")
    world = World(manifest_of(large(200), heartbeat=2.0))
    world.start(COORDINATOR)
    world.wait(3)
    bursts, publish = Counter(), world.publish

    def count(topic, *rest, **options):
        bursts[world.now] += "/plan/" in topic
        publish(topic, *rest, **options)

    world.publish = count
    for name in world.manifest.members:
        world.start(name)
    assert_same_states(world.result(), simulate(large(200)))
    assert bursts.total() == 200 > max(bursts.values())
    assert caplog.messages == [
        "waiting for 200 agents",
        "all 200 agents hear their neighbours: starting",
    ]


def test_an_agent_that_gets_its_plan_late_does_not_wait_a_pulse_for_its_neighbours():
    world = World(manifest_of(large(6), **SLOW))
    world.drop = lambda sender, receiver, topic: topic == TOPICS.of("plan", "6")
    world.start_all().until(lambda: world["1"].part)
    world.wait(4)
    world.drop = lambda *_: False
    world.until(lambda: world["6"].part)
    planned = world.now
    world.until(lambda: all(world[name].phase == "ready" for name in world.manifest.members))
    assert world.now - planned < world.manifest.run.pulse / 16


def test_an_agent_that_has_missed_a_beacon_does_not_wait_long_for_the_next():
    world = World(manifest_of(large(6), **SLOW))
    world.start(COORDINATOR)
    world.wait(0.1)
    for name in world.manifest.members:
        world.start(name)
    world.until(lambda: world.coordinator.phase != "gathering")
    assert world.now < world.manifest.run.pulse / 3


def test_no_phase_waits_for_the_next_survey_once_the_last_agent_is_through(monkeypatch):
    pace = SurveyPace(50_000)
    monkeypatch.setattr("h2sync.coordinator.coordinator.SurveyPace", lambda agents: pace)
    world = World(manifest_of(large(6), **SLOW)).start_all()
    world.until(lambda: world.coordinator.finished)
    assert_same_states(world.coordinator.result, simulate(large(6)))
    assert world.now < pace.spacing


def test_a_first_checkpoint_is_sent_once_unless_it_is_lost():
    world = World(manifest_of(large(6), **SLOW))
    world.drop = lambda sender, receiver, topic: topic == TOPICS.of("checkpoint", "6")
    world.start_all(hold=True).until(lambda: len(world.sent("checkpoint", "6")) == 2)
    world.drop = lambda *_: False
    world.until(lambda: world.coordinator.phase == "ready")
    assert [len(world.sent("checkpoint", name)) for name in "12345"] == [1] * 5


def test_an_agent_that_waits_for_the_others_has_no_reason_to_doubt_its_account():
    world = World(manifest_of(large(6), **SLOW))
    world.drop = lambda sender, receiver, topic: topic == TOPICS.of("status", "2")
    for name in ("1", "2", COORDINATOR):
        world.start(name)
    world.wait(2)
    assert world.coordinator.phase == "gathering"
    assert (world["1"].in_touch, world["2"].in_touch) == (True, False)
