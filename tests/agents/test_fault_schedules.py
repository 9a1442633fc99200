"""Seeded schedules of faults. To repeat one: play(seed)."""

import json
import random
from functools import cache

import pytest
from msgspec.structs import replace

from h2sync.api import load, simulate
from h2sync.wire.messages.manifest import Manifest
from h2sync.wire.messages.running import Command
from helpers.memory_network import COORDINATOR, TOPICS, MemoryNetwork, manifest_of, undisturbed
from helpers.support import assert_same_states, paper

STEPS = 32
RING = [["a", "b", 1], ["b", "c", 2], ["c", "a", 0.5]]
GRAPHS = [RING, RING[:2], [*RING, ["c", "d", 1]]]


def scenario(edges, delay):
    noise = {"agent": "a", "kind": "noise", "value": [0.1, 0]}
    return paper(duration=STEPS * 0.01, delay=delay) | {
        "graph": {"edges": edges},
        "agents": {},
        "disturbances": [noise],
    }


@cache
def manifest(graph, delay):
    # Short intervals, so that a short run has many checkpoints and forgets old samples.
    window = 6 + 2 * (delay + 1)
    return manifest_of(
        scenario(GRAPHS[graph], delay),
        checkpoint_every=5,
        window=window,
        report_after=1,
    )


def outage(net, rng):
    """Any agents with one of broker and coordinator, or those two alone, go and come back."""
    kind = rng.choice(["agents", "agents", "broker", "coordinator", "both", "partition"])
    names = list(net.coordinator.manifest.latest.agents)
    victims = rng.sample(names, rng.randint(kind in ("agents", "partition"), len(names)))
    if kind == "coordinator" and len(victims) == len(names):
        victims.pop()  # With nobody alive there is no run to adopt.
    if kind == "partition":
        for name in [*victims, COORDINATOR][: rng.randint(1, len(victims) + 1)]:
            net.partition(name)
            net.after(rng.uniform(0, 1), net.heal, name)
        return net.wait(1)
    if kind in ("broker", "both"):
        net.kill_broker()
        net.after(rng.uniform(0, 0.5), net.start_broker)
    dead = ([] if kind == "both" else victims) + [COORDINATOR] * (kind in ("coordinator", "both"))
    for name in dead:
        net.kill(name, will=rng.random() < 0.8)
        net.after(rng.uniform(0, 0.5), restart, net, name)
    return net.wait(0.5)


def restart(net, name):
    """Start a process again; a coordinator with the newest scenario that any agent has."""
    parts = [part for node in net.everyone if (part := getattr(node.machine, "part", None))]
    known = {part.loop.revisions[-1].fingerprint for part in parts} - {net.manifest.run.fingerprint}
    choices = [manifest(graph, net.manifest.run.delay) for graph in range(3)]
    net.start(name, next((each for each in choices if each.run.fingerprint in known), None))


def recovered(net):
    agents = [net[name] for name in net.coordinator.manifest.latest.agents]
    # One that has yet to reconnect does not know that the broker has lost its checkpoint.
    safe = all(agent.online and agent.part and agent.part.secured for agent in agents)
    return net.ended or (net.coordinator.phase == "running" and safe)


def play(seed):
    rng = random.Random(seed)
    graph, delay = rng.randrange(3), rng.choice([0, 0, 1, 3])
    rates = {key: rng.choice([0, 0.03, 0.15]) for key in ("loss", "double", "overtake")}
    net = MemoryNetwork(manifest(graph, delay), seed, **rates)
    for name in [*net.manifest.members, COORDINATOR]:
        net.after(rng.uniform(0, 0.2), net.start, name)
    net.wait(0.2)

    push = {"kind": "step", "value": [1, -1], "id": 1}

    def insist():
        if not any(answer.accepted for answer in net.answers("event", "b")):
            net.publish(TOPICS.of("disturb", "b"), json.dumps(push).encode())
            net.after(0.2, insist)

    def change():
        other = rng.choice([each for each in range(3) if each != graph])
        table = load(scenario(GRAPHS[other], delay)).to_dict()
        if "d" not in net.nodes and other == 2:
            net.start("d")
        net.publish(TOPICS.of("command"), Command("apply", "new", table).encode())

    def steer():
        net.publish(TOPICS.of("steer"), b"[0.5]")

    requests = rng.sample([insist, steer, change][: 2 if seed % 2 else 3], rng.randint(0, 2))
    events = [(rng.randrange(1, STEPS - 10), request) for request in requests]
    events += [(rng.randrange(1, STEPS), None) for _ in range(rng.randint(1, 3))]
    for step, request in sorted(events, key=lambda event: event[0]):
        net.until_step(step)
        if request is None:
            net.until(lambda: recovered(net))
        if not net.ended:
            request() if request else outage(net, rng)

    result = net.result()
    # A coordinator that lost the manifest knows only the latest revision, so gather them all.
    history = [Manifest.decode(payload) for payload in net.sent("manifest") if payload]
    changes = {each.revision.number: each for known in history for each in known.changes}
    last = net.coordinator.manifest.latest.revision.number
    changes = [net.manifest.latest, *(changes[number] for number in range(1, last + 1))]
    members = {name: member for known in history for name, member in known.members.items()}
    members = {name: members[name] for each in changes for name in each.agents}
    whole = replace(net.manifest, changes=changes, members=members)
    firsts = {answer.step for answer in net.answers("event", "b") if answer.accepted}
    assert len(firsts) <= 1
    assert result.steps == STEPS
    if (result.x, result.w) != undisturbed(whole, [("b", push, first) for first in firsts]):
        # An agent that dies between saving a disturbance and answering may never be asked again.
        assert insist in requests
        assert not firsts
        assert any(
            (result.x, result.w) == undisturbed(whole, [("b", push, k)]) for k in range(STEPS)
        )


@pytest.mark.slow
@pytest.mark.parametrize("block", range(10))
def test_every_schedule_ends_with_the_fault_free_numbers(block):
    for seed in range(100 * block, 100 * block + 100):
        try:
            play(seed)
        except Exception as error:
            error.add_note(f"The schedule with seed {seed} failed.")
            raise


@pytest.mark.parametrize("delay", [0, 3])
def test_the_fault_free_numbers_are_those_of_the_matrix_simulation(delay):
    result = MemoryNetwork(manifest(2, delay)).start_all().result()
    assert (result.x, result.w) == undisturbed(manifest(2, delay))
    assert_same_states(result, simulate(scenario(GRAPHS[2], delay)), 1e-12)
