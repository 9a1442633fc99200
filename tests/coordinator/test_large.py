"""Networks so large that heartbeats are seconds apart, in memory."""

import logging
from collections import Counter

from h2sync.api import design, load, simulate
from h2sync.coordinator.coordinator import SurveyPace
from h2sync.plan.compile import make_manifest
from helpers.memory_network import COORDINATOR, TOPICS, MemoryNetwork, manifest_of
from helpers.support import assert_same_states, paper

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
    net = MemoryNetwork(manifest_of(large(200), heartbeat=2.0))
    net.start(COORDINATOR)
    net.wait(3)
    bursts, publish = Counter(), net.publish

    def count(topic, *rest, **options):
        bursts[net.now] += "/plan/" in topic
        publish(topic, *rest, **options)

    net.publish = count
    for name in net.manifest.members:
        net.start(name)
    assert_same_states(net.result(), simulate(large(200)))
    assert bursts.total() == 200 > max(bursts.values())
    assert caplog.messages == [
        "waiting for 200 agents",
        "all 200 agents hear their neighbours: starting",
    ]


def test_an_agent_that_gets_its_plan_late_does_not_wait_a_pulse_for_its_neighbours():
    net = MemoryNetwork(manifest_of(large(6), **SLOW))
    net.drop = lambda sender, receiver, topic: topic == TOPICS.of("plan", "6")
    net.start_all().until(lambda: net["1"].part)
    net.wait(4)
    net.drop = lambda *_: False
    net.until(lambda: net["6"].part)
    planned = net.now
    net.until(lambda: all(net[name].phase == "ready" for name in net.manifest.members))
    assert net.now - planned < net.manifest.run.pulse / 16


def test_an_agent_that_has_missed_a_beacon_does_not_wait_long_for_the_next():
    net = MemoryNetwork(manifest_of(large(6), **SLOW))
    net.start(COORDINATOR)
    net.wait(0.1)
    for name in net.manifest.members:
        net.start(name)
    net.until(lambda: net.coordinator.phase != "gathering")
    assert net.now < net.manifest.run.pulse / 3


def test_no_phase_waits_for_the_next_survey_once_the_last_agent_is_through(monkeypatch):
    pace = SurveyPace(50_000)
    monkeypatch.setattr("h2sync.coordinator.coordinator.SurveyPace", lambda agents: pace)
    net = MemoryNetwork(manifest_of(large(6), **SLOW)).start_all()
    net.until(lambda: net.coordinator.finished)
    assert_same_states(net.coordinator.result, simulate(large(6)))
    assert net.now < pace.spacing


def test_a_first_checkpoint_is_sent_once_unless_it_is_lost():
    net = MemoryNetwork(manifest_of(large(6), **SLOW))
    net.drop = lambda sender, receiver, topic: topic == TOPICS.of("checkpoint", "6")
    net.start_all(hold=True).until(lambda: len(net.sent("checkpoint", "6")) == 2)
    net.drop = lambda *_: False
    net.until(lambda: net.coordinator.phase == "ready")
    assert [len(net.sent("checkpoint", name)) for name in "12345"] == [1] * 5


def test_an_agent_that_waits_for_the_others_has_no_reason_to_doubt_its_account():
    net = MemoryNetwork(manifest_of(large(6), **SLOW))
    net.drop = lambda sender, receiver, topic: topic == TOPICS.of("status", "2")
    for name in ("1", "2", COORDINATOR):
        net.start(name)
    net.wait(2)
    assert net.coordinator.phase == "gathering"
    assert (net["1"].in_touch, net["2"].in_touch) == (True, False)
