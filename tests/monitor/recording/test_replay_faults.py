"""Recordings of networks in memory, under seeded faults."""

import json
import random

import numpy as np
import pytest

from h2sync.api import load, replay
from h2sync.wire.messages.running import Command, Telemetry
from helpers.memory_network import TOPICS, MemoryNetwork, manifest_of
from helpers.recordings import Listener
from helpers.support import paper

RING = [["a", "b", 1], ["b", "c", 2], ["c", "a", 0.5]]
GRAPHS = [RING, RING[:2], [*RING, ["c", "d", 1]]]


def scenario(edges=RING, **run):
    return paper(**{"step": 0.05, "duration": 8, "link_timeout": 0.2} | run) | {
        "graph": {"edges": edges},
        "agents": {"a": {"offset": [1, 1]}, "b": {"u_min": [-0.3], "u_max": [0.3]}},
        "disturbances": [{"agent": "a", "kind": "noise", "value": [0.1, 0.05], "duration": 4}],
    }


def meddle(net, rng, run, kinds):
    """One thing that operators and networks do to a run."""
    kind, agent = rng.choice(kinds), rng.choice("abc")
    if kind == "disturb":
        sine = {"kind": "sine", "value": [1, 1], "frequency": 2}
        request = rng.choice([[1, 0], sine, {"kind": "noise", "value": [1, 0]}, {"kind": "clear"}])
        net.publish(TOPICS.of("disturb", rng.choice([agent, "all"])), json.dumps(request).encode())
    elif kind == "steer":
        net.publish(TOPICS.of("steer"), json.dumps([rng.random()]).encode())
    elif kind == "apply":
        table = load(scenario(rng.choice(GRAPHS), **run)).to_dict()
        net.publish(TOPICS.of("command"), Command("apply", scenario=table).encode())
    elif kind == "pause":
        net.pause(agent)
        net.wait(rng.uniform(0, 0.8))
        net.resume(agent)
    elif kind == "restart":
        net.kill(agent)
        net.wait(rng.uniform(0, 0.3))
        net.start(agent)


def play(seed, path, clock, kinds, deafness=0.0):
    rng = random.Random(seed)
    run = {"clock": clock, "delay": rng.choice([0, 1, 3])}
    quick = {"checkpoint_every": 10, "window": 48} if clock == "lockstep" else {}
    net = MemoryNetwork(manifest_of(scenario(**run), **quick), seed, latency=0.01)

    def deaf(topic, payload):
        return "telemetry" in topic and rng.random() < deafness

    listener = Listener(net, path, deaf)
    net.start_all().start("d", stay=True)
    net.until_step(1)
    net.drop = lambda sender, receiver, topic: "sample" in topic and rng.random() < 0.2
    for step in sorted(rng.sample(range(5, 110), 7)):
        net.until_step(step)
        meddle(net, rng, run, kinds)
    return listener.finish()


@pytest.mark.parametrize("clock", ["lockstep", "realtime"])
@pytest.mark.parametrize("seed", range(6))
def test_a_whole_recording_is_confirmed_bit_for_bit_whatever_was_done_to_the_run(
    seed, clock, tmp_path
):
    recording = play(seed, tmp_path / "run.mcap", clock, ["disturb", "steer", "apply"])
    found = replay(recording)
    assert (found.difference, found.deviation, found.unchecked) == (None, 0.0, ())
    assert found.checked == found.recorded >= 3 * 160
    assert (found.x, found.w) == (recording.result.x, recording.result.w)
    assert bool(found.missed) == (clock == "realtime")


@pytest.mark.slow
@pytest.mark.parametrize("clock", ["lockstep", "realtime"])
@pytest.mark.parametrize("seed", range(10))
def test_gaps_and_restarts_raise_no_false_alarm(seed, clock, tmp_path):
    kinds = ["disturb", "steer", "apply", "pause", "restart"]
    found = replay(play(seed, tmp_path / "run.mcap", clock, kinds, deafness=0.03))
    assert (found.difference, found.deviation) == (None, 0.0)
    assert found.checked > found.recorded / 2


def test_a_lost_batch_is_a_marked_gap_that_replay_owns_up_to(tmp_path):
    net, lost = MemoryNetwork(manifest_of(scenario(clock="realtime"))), []

    def deaf(topic, payload):
        if (
            topic == TOPICS.of("telemetry", "b")
            and 40 <= (batch := Telemetry.decode(payload)).step < 50
        ):
            lost.extend(range(batch.step, batch.step + batch.count))
            return True
        return False

    listener = Listener(net, tmp_path / "run.mcap", deaf)
    net.start_all()
    recording = listener.finish()
    assert [(gap.agent, gap.first, gap.end) for gap in recording.gaps] == [
        ("b", lost[0], lost[-1] + 1)
    ]
    assert np.flatnonzero(np.isnan(recording.x).any(axis=(1, 2))).tolist() == lost
    assert [(e.step, e.agent) for e in recording.events if e.kind == "gap"] == [(lost[0], "b")]
    found = replay(recording)
    # Each neighbour's next w needs b's sample, and b's first state after the gap has no source.
    assert found.confirmed
    assert found.recorded - found.checked == 2 * len(lost) + 1
    assert f"agent b at steps {lost[0]}–{lost[-1]}" in found.unchecked[0]


def test_a_recording_that_starts_in_mid_run_is_checked_from_there(tmp_path):
    net = MemoryNetwork(manifest_of(scenario(clock="realtime", delay=2))).start_all()
    net.until_step(50)
    recording = Listener(net, tmp_path / "run.mcap").finish()
    found = replay(recording)
    assert 40 < recording.step[0] <= 52
    assert found.confirmed
    assert found.x == recording.result.x
    assert f"the steps before {recording.step[0]}" in found.unchecked[0]


def test_an_agent_that_switches_revision_late_is_replayed_as_it_ran(tmp_path):
    net = MemoryNetwork(manifest_of(scenario(clock="realtime")))
    listener = Listener(net, tmp_path / "run.mcap")
    net.start_all().until_step(20)
    net.drop = lambda sender, receiver, topic: topic == TOPICS.of("plan", "a")
    planned = net.ask("steer", b"[2]").step
    net.until_step(planned + 10)
    net.drop = lambda sender, receiver, topic: False
    recording = listener.finish()
    jumps = np.diff(recording.u[:, :, 0], axis=0).argmax(axis=0) + 1
    assert jumps[0] >= planned + 10
    assert jumps[2] == planned
    found = replay(recording)
    assert (found.confirmed, found.unchecked) == (True, ())


def test_a_manifest_that_a_dead_run_left_is_not_recorded(tmp_path):
    net = MemoryNetwork(manifest_of(scenario()))
    net.retained[TOPICS.of("manifest")] = manifest_of(paper()).encode()
    listener = Listener(net, tmp_path / "run.mcap")
    net.wait(2)
    assert not (tmp_path / "run.mcap").exists()
    net.start_all()
    assert listener.finish().agents == ("a", "b", "c")


def test_malformed_messages_do_not_reach_the_file(tmp_path):
    net = MemoryNetwork(manifest_of(scenario(clock="realtime")))
    listener = Listener(net, tmp_path / "run.mcap")
    net.start_all().until_step(20)
    good = {"run": net.coordinator.manifest.run.id, "generation": 1, "revision": 0, "step": 5}
    good |= {"sizes": (2, 2, 1, 1, 2), "data": bytes(64)}
    faults = [{"run": "other"}, {"step": 2**62}, {"sizes": (1, 1, 2, 2, 2)}, {"data": b"\xff" * 64}]
    for fault in faults:
        net.publish(TOPICS.of("telemetry", "a"), Telemetry(**good | fault).encode())
    net.publish(TOPICS.of("telemetry", "stranger"), Telemetry(**good).encode())
    for topic in listener.recorder.subscriptions:
        net.publish(topic.replace("+", "a"), b"\x00 no message")
    found = replay(listener.finish())
    assert (found.confirmed, found.unchecked, found.checked) == (True, (), 480)
