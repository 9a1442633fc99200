"""Seeded schedules of faults. To repeat one: play(seed)."""

import json
import random
from functools import cache

import numpy as np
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


PD = {
    "plant": {"A": [[0, 1], [0, 0]], "B": [0, 1], "C": "eye(2)", "positions": ["y1"]},
    "goal": {"error": "x - mean(x)"},
}
LAWS = [
    {"law": "u = -[1 1.5]*diff(y)"},
    {
        "states": {"v": 0.1},
        "law": "v' = -[1 2]*sensed(y) + 0.2*past(heard(u), 0.03) - v - diff(v)\nu = v",
    },
]
LINKS = {
    "loss": 0.2,
    "latency": [0.0, 0.05],
    "every": 3,
    "threshold": 0.02,
    "quantum": 0.01,
    "range": 0.7,
    "override": [{"from": "a", "to": "b", "delay": 2, "loss": 0.4, "burst": 2}],
    "period": 0.08,
}
SWITCHES = [{"at": 0, "edges": [["a", "b"]]}, {"at": 0.03, "edges": [["b", "c"]]}]


def extras(variant):
    """The controller and the link keys of a variant. Variant 0 is the paper's network."""
    if not variant:
        return {}
    rng = random.Random(variant)
    keys = {key: value for key, value in LINKS.items() if rng.random() < 0.4}
    law = [None, *LAWS][variant % 3]
    agents = {"all": {"u_max": [0.8]} | ({"controller": law} if law else {})}
    world = {"use": "linear", "coupling": [[0, 0], [2, 0]], "graph": {"edges": RING[:2]}}
    return (
        PD
        | {"links": keys, "agents": agents}
        | ({"switches": SWITCHES} if "period" in keys else {})
        | ({"world": world} if variant % 4 == 0 else {})
    )


def scenario(edges, delay, variant=0):
    noise = {"agent": "a", "kind": "noise", "value": [0.1, 0]}
    table = paper(duration=STEPS * 0.01, delay=delay) | {
        "graph": {"edges": edges},
        "agents": {},
        "disturbances": [noise],
    }
    if variant:
        noise["value"] = [0.1, 0, 0.01, 0]
    return table | extras(variant)


@cache
def manifest(graph, delay, variant=0):
    # Short intervals, so that a short run has many checkpoints and forgets old samples.
    window = 6 + 2 * (delay + 1)
    return manifest_of(
        scenario(GRAPHS[graph], delay, variant),
        checkpoint_every=5,
        window=window,
        report_after=1,
    )


def outage(net, rng):
    """Any agents with one of broker and coordinator, or those two alone, go and come back."""
    kind = rng.choice(["agents", "agents", "broker", "coordinator", "both", "partition"])
    names = [*net.coordinator.manifest.latest.agents, *net.manifest.hosts]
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
    known = {part.revisions[-1].fingerprint for part in parts} - {net.manifest.run.fingerprint}
    choices = [manifest(graph, net.manifest.run.delay, net.variant) for graph in range(3)]
    net.start(name, next((each for each in choices if each.run.fingerprint in known), None))


def recovered(net):
    agents = [net[name] for name in (*net.coordinator.manifest.latest.agents, *net.manifest.hosts)]
    # One that has yet to reconnect does not know that the broker has lost its checkpoint.
    safe = all(agent.online and agent.part and agent.part.secured for agent in agents)
    return net.ended or (net.coordinator.phase == "running" and safe)


def play(seed, variant=0):
    rng = random.Random(seed)
    graph, delay = rng.randrange(3), rng.choice([0, 0, 1, 3])
    delay += "latency" in extras(variant).get("links", ())
    rates = {key: rng.choice([0, 0.03, 0.15]) for key in ("loss", "double", "overtake")}
    net = MemoryNetwork(manifest(graph, delay, variant), seed, **rates)
    net.variant = variant
    for name in [*net.manifest.members, *net.manifest.hosts, COORDINATOR]:
        net.after(rng.uniform(0, 0.2), net.start, name)
    net.wait(0.2)

    push = {"kind": "step", "value": [1, -1, 0, 0] if variant else [1, -1], "id": 1}

    def insist():
        if not any(answer.accepted for answer in net.answers("event", "b")):
            net.publish(TOPICS.of("disturb", "b"), json.dumps(push).encode())
            net.after(0.2, insist)

    def change():
        other = rng.choice([each for each in range(3) if each != graph])
        table = load(scenario(GRAPHS[other], delay, variant)).to_dict()
        if "d" not in net.nodes and other == 2:
            net.start("d")
        net.publish(TOPICS.of("command"), Command("apply", "new", table).encode())

    def steer():
        net.publish(TOPICS.of("steer"), b"[0.5]")

    # A world's run is checked against `simulate`, which knows no change of the graph.
    kinds = [insist, steer, change][: 2 if seed % 2 or net.manifest.run.world else 3]
    requests = rng.sample(kinds, rng.randint(0, 2))
    events = [(rng.randrange(1, STEPS - 10), request) for request in requests]
    events += [(rng.randrange(1, STEPS), None) for _ in range(rng.randint(1, 3))]
    for step, request in sorted(events, key=lambda event: event[0]):
        net.until_step(step)
        if request is None:
            net.until(lambda: recovered(net))
        if not net.ended:
            request() if request else outage(net, rng)

    result = net.result()
    if net.manifest.run.world:
        return check_against_simulation(net, result, scenario(GRAPHS[graph], delay, variant), push)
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
    elif not requests:
        check_against_simulation(net, result, scenario(GRAPHS[graph], delay, variant), push)
    return None


def check_against_simulation(net, result, table, push):
    """The result is that of `simulate`, given the live requests at the steps that they got."""
    history = [Manifest.decode(payload) for payload in net.sent("manifest") if payload]
    steered = {first for known in history for first, _ in known.latest.revision.steering}
    table["steering"] = [{"at": first * 0.01, "value": [0.5]} for first in steered]
    answered = [answer.step for answer in net.answers("event", "b") if answer.accepted]
    # An agent that dies between saving a disturbance and answering may never be asked again.
    for first in answered[:1] or [None, *range(STEPS)]:
        live = {"agent": "b", "kind": "step", "value": push["value"], "at": (first or 0) * 0.01}
        pushes = [*table["disturbances"], *[live] * (first is not None)]
        expected = simulate(table | {"disturbances": pushes})
        if np.allclose(list(result.x.values()), list(expected.x.values()), rtol=0, atol=1e-9):
            break
    assert_same_states(result, expected)
    assert (result.missed, result.sent) == (expected.missed, expected.sent)
    assert result.disagreement == pytest.approx(expected.disagreement, abs=1e-9)


@pytest.mark.parametrize(
    "variants",
    [range(1, 5), pytest.param(range(5, 45), marks=pytest.mark.slow)],
)
def test_laws_link_keys_and_worlds_keep_their_numbers_through_faults(variants):
    for variant in variants:
        try:
            play(variant // 4 + variant, variant)
        except Exception as error:
            error.add_note(f"The schedule of variant {variant} failed.")
            raise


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
