"""Seeded schedules of faults, power cuts and changes of broker, for networks that follow.

To repeat one: play(seed). To play more: python tests/agents/test_following_schedules.py FIRST END,
with tests/ on PYTHONPATH.
"""

import json
import logging
import random
import sys
from functools import cache
from unittest import mock

import pytest
from msgspec.structs import replace

from h2sync.api import load
from h2sync.plan.designing import design_scenario
from h2sync.wire.messages.manifest import Manifest
from h2sync.wire.messages.running import Command
from helpers.memory_network import (
    COORDINATOR,
    TOPICS,
    MemoryNetwork,
    cars,
    manifest_of,
    undisturbed,
)
from helpers.memory_operations import Disk, NetworkWithFallback

STEPS, H = 60, 0.02
CHAIN = [["1", "2"], ["2", "3"]]
KINDS = ["leader", "reference", "ring", "lossy"]
GAINS = {"F": [[-2, -3, -0.6]], "G": [[1, 1], [1, 10], [0, 0]]}


def scenario(kind, delay, *, changed=False):
    table = cars(3, duration=STEPS * H, delay=delay) | {"design": GAINS}
    edges = CHAIN + [["3", "1"]] * (kind == "ring") + [["1", "3"]] * changed
    table["graph"] = {"edges": edges, "directed": True}
    table["disturbances"] = [{"agent": "1", "kind": "noise", "value": [0.1, 0, 0]}]
    table["formations"] = [{"at": 0.04, "within": 0.12, "offsets": {"2": {"position": -19.99}}}]
    if kind == "leader":
        table["steering"] = [{"agent": "1", "at": 0.1, "value": [1]}]
    if kind in ("reference", "lossy"):
        table["reference"] = {"pinned": ["1"], "x0": {"speed": 20}}
        table["targets"] = [{"at": 0.02, "within": 0.1, "value": {"speed": 20.1}}]
    if kind == "lossy":
        table["links"] = {"loss": 0.3, "burst": 2}
        table["outages"] = [{"agent": "3", "at": 0.2, "duration": 0.1}]
    if changed:
        table["agents"]["3"]["offset"] = [-39.99, 0, 0]
    return table


@cache
def manifest(kind, delay, changed=False):
    # Short intervals, so that a short run has many checkpoints and forgets old samples.
    short = {"checkpoint_every": 5, "window": 6 + 2 * (delay + 1), "report_after": 1}
    return manifest_of(scenario(kind, delay, changed=changed), **short)


class Play:
    def __init__(self, seed):
        self.random = rng = random.Random(seed)
        self.kind, self.delay = rng.choice(KINDS), rng.choice([0, 0, 1, 3])
        self.fallback = rng.random() < 0.3
        rates = {key: rng.choice([0, 0.03, 0.15]) for key in ("loss", "double", "overtake")}
        kind = NetworkWithFallback if self.fallback else MemoryNetwork
        self.net = net = kind(manifest(self.kind, self.delay), seed, **rates)
        self.disk = Disk(net) if rng.random() < 0.5 else None
        self.names = list(net.manifest.members)
        self.forgotten = set()
        for name in [*self.names, COORDINATOR]:
            net.after(rng.uniform(0, 0.2), self.start, name)
        net.wait(0.2)

    def start(self, name):
        """A coordinator with nothing on disk gets the newest scenario that any agent has."""
        if name != COORDINATOR:
            return self.net.start(name)
        parts = [getattr(node.machine, "part", None) for node in self.net.everyone]
        known = {part.loop.revisions[-1].fingerprint for part in parts if part}
        applied = manifest(self.kind, self.delay, True)
        kept = self.disk and self.disk.read()
        own = applied if applied.run.fingerprint in known and not kept else None
        return self.net.start(name, own, disk=self.disk)

    def restart(self, names, *, wills=True):
        for name in names:
            self.net.kill(name, will=wills and self.random.random() < 0.8)
            self.net.after(self.random.uniform(0, 0.5), self.start, name)
        if COORDINATOR in names and self.disk:
            self.disk.interrupt()

    def fault(self):
        net, rng = self.net, self.random
        net.until(self.recovered)
        if net.ended:
            return
        kinds = ["agents", "agents", "broker", "coordinator", "both", "partition"]
        kind = rng.choice(kinds + ["power"] * 3 * bool(self.disk) + ["move"] * 3 * self.fallback)
        victims = rng.sample(self.names, rng.randint(kind in ("agents", "partition"), 3))
        if kind == "both" and not self.disk:
            # The manual's one exception: a change that no agent has yet goes down with those two.
            known = max(net[name].part.loop.revisions[-1].number for name in self.names)
            if net.coordinator.manifest.latest.revision.number > known:
                self.forgotten.add([each.id for each in net.answers("reply") if each.accepted][-1])
        if kind == "partition":
            for name in [*victims, COORDINATOR][: rng.randint(1, len(victims) + 1)]:
                net.partition(name)
                net.after(rng.uniform(0, 1), net.heal, name)
        elif kind == "move":
            home = net.home
            net.kill_broker(home)
            net.after(rng.uniform(0, 3), net.start_broker, home)
        elif kind in ("broker", "both", "power"):
            net.kill_broker()
            net.after(rng.uniform(0, 0.5), net.start_broker)
        dead = {
            "partition": [],
            "both": [COORDINATOR],
            # With nobody alive there is no run to adopt.
            "coordinator": [*victims[:2], COORDINATOR],
            "power": [*self.names, COORDINATOR],
        }
        self.restart(dead.get(kind, victims))
        net.wait(1)

    def recovered(self):
        net = self.net
        safe = all(net[name].part and net[name].part.secured for name in self.names)
        if self.fallback:
            safe = safe and all(node.session and node.home == net.home for node in net.everyone)
        return net.ended or (net.coordinator.phase == "running" and safe)

    def push(self):
        if not self.accepted("event", "2") and not self.net.ended:
            self.net.publish(TOPICS.of("disturb", "2"), json.dumps(PUSH).encode())
            self.net.after(0.2, self.push)

    def steer(self):
        request = {"value": [0.5], "agent": "2", "id": "steer"}
        self.net.publish(TOPICS.of("steer"), json.dumps(request).encode())

    def goto(self):
        request = {"value": {"speed": 20.2}, "within": 0.1, "id": "goto"}
        self.net.publish(TOPICS.of("goto"), json.dumps(request).encode())

    def change(self):
        table = load(scenario(self.kind, self.delay, changed=True)).to_dict()
        command = Command("apply", "change", table, within=0.1)
        self.net.publish(TOPICS.of("command"), command.encode())

    def accepted(self, *channel):
        return {(each.id, each.step) for each in self.net.answers(*channel) if each.accepted}

    def whole_manifest(self):
        """A coordinator that lost the manifest knows only the latest revision, so gather them."""
        net = self.net
        history = [Manifest.decode(payload) for payload in net.sent("manifest") if payload]
        changes = {}
        for known in history:
            for change in known.changes:
                if change.reason != "taken over from the agents":
                    changes[change.revision.number] = change
                changes.setdefault(change.revision.number, change)
        last = net.coordinator.manifest.latest.revision.number
        later = [changes[number] for number in range(1, last + 1)]
        return replace(net.manifest, changes=[net.manifest.latest, *later])


PUSH = {"kind": "step", "value": [1, 0, 0], "id": 1}


def play(seed):
    """Return the ids of the accepted requests, and whether the disk and the fallback were used."""
    game = Play(seed)
    net, rng = game.net, game.random
    requests = rng.sample([game.push, game.steer, game.goto, game.change], rng.randint(0, 3))
    events = [(rng.randrange(8, 30), request) for request in requests]
    events += [(rng.randrange(1, STEPS), game.fault) for _ in range(rng.randint(1, 3))]
    for step, event in sorted(events, key=lambda event: event[0]):
        net.until_step(step)
        if not net.ended:
            event()
            net.wait(rng.choice([0.001, 0.01, 0.3]) * (event != game.fault))

    result, whole = net.result(), game.whole_manifest()
    assert result.steps == STEPS
    taken = {name: step for name, step in game.accepted("reply") if name not in game.forgotten}
    assert len(whole.changes) > len(taken)
    if "goto" in taken and taken["goto"] + 5 <= STEPS:
        assert result.reference[1] == pytest.approx(20.2, abs=1e-9)
    if "steer" in taken:
        assert whole.latest.revision.own_steering["2"] == [(taken["steer"], [0.5])]
    if "change" in taken:
        assert whole.latest.neighbours["3"] == [("2", 1), ("1", 1)]
    firsts = [step for _, step in game.accepted("event", "2")]
    assert len(firsts) <= 1
    if (result.x, result.w) != undisturbed(whole, [("2", PUSH, first) for first in firsts]):
        # An agent that dies between saving a disturbance and answering may never be asked again.
        assert game.push in requests
        assert not firsts
        assert any(
            (result.x, result.w) == undisturbed(whole, [("2", PUSH, k)]) for k in range(STEPS)
        )
    moved = game.fallback and net.home == 1
    return {*taken, *["resumed"] * bool(result.resumed_at), *["moved"] * moved}


def design_once(scenario, designs={}, **options):  # noqa: B006
    """Hundreds of schedules apply the same few scenarios."""
    key = json.dumps([scenario.to_dict(), repr(options)])
    if key not in designs:
        designs[key] = design_scenario(scenario, **options)
    return designs[key]


@mock.patch("h2sync.coordinator.drafts.design_scenario", design_once)
def play_all(seeds):
    taken = set()
    for seed in seeds:
        try:
            taken |= play(seed)
        except Exception as error:
            error.add_note(f"The schedule with seed {seed} failed.")
            raise
    return taken


@pytest.mark.parametrize(
    "block", [0, *(pytest.param(n, marks=pytest.mark.slow) for n in range(1, 10))]
)
def test_every_schedule_ends_with_the_fault_free_numbers(block):
    seen = play_all(range(100 * block, 100 * block + 100))
    assert seen == {"steer", "goto", "change", "resumed", "moved"}


if __name__ == "__main__":
    logging.disable()
    play_all(range(*map(int, sys.argv[1:])))
