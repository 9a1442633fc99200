"""A whole network in memory: the real state machines, with a model of the broker and of time."""

import heapq
import itertools
import math
import random
from concurrent.futures import Future

from msgspec.structs import replace

from h2sync.agents.agent import Agent, WorldMember
from h2sync.agents.loop import ControlLoop
from h2sync.api import design, load
from h2sync.api.prepare import local_world
from h2sync.coordinator.coordinator import Coordinator
from h2sync.plan.compile import make_manifest
from h2sync.wire import Disturbance
from h2sync.wire.messages.running import Answer, Notice
from h2sync.wire.messages.topics import Topics
from helpers.studies import CAR

COORDINATOR = "(coordinator)"
TOPICS = Topics("demo")


def cars(count, **run):
    """Cars at 20 m/s and about 20 m apart, each hearing the one ahead, with these keys of [run]."""
    return {
        "plant": {key: value for key, value in CAR.items() if key != "inputs"},
        "graph": {"family": "path", "size": count, "directed": True},
        "run": {"step": 0.02, "duration": 2} | run,
        "agents": {
            str(i + 1): {"x0": [-20 * i + 0.3 * (-1) ** i, 20, 0], "offset": [-20 * i, 0, 0]}
            for i in range(count)
        },
    }


def manifest_of(scenario, found=None, **run):
    """A scenario's manifest, with these of its `Run` fields changed."""
    loaded = load(scenario)
    manifest = make_manifest(loaded, found or design(loaded), "run")
    return replace(manifest, run=replace(manifest.run, **run))


def at_once(work):
    future = Future()
    try:
        future.set_result(work())
    except Exception as error:  # noqa: BLE001
        future.set_exception(error)
    return future


class Node:
    """One process: a machine, its own clock, and its connection."""

    def __init__(self, name, offset, rate):
        self.name, self.offset, self.rate = name, offset, rate
        self.machine = None
        self.session = None
        self.confirmed = False
        self.filters = frozenset()
        self.armed = math.inf
        self.alive = True
        self.cut = False
        self.backlog = None


class MemoryNetwork:
    """Messages take `latency`, and are lost, doubled or overtaken with the given probabilities."""

    def __init__(self, manifest, seed=0, *, loss=0, double=0, overtake=0, latency=1e-3, drift=0):
        self.manifest = manifest
        self.random = random.Random(seed)
        self.loss, self.double, self.overtake = loss, double, overtake
        self.latency, self.drift = latency, drift
        self.now = 0.0
        self.nodes = {}
        self.everyone = []
        self.retained = {}
        self.broker_up = True
        self.published = []
        self.drop = lambda sender, receiver, topic: False
        self._events = []
        self._numbers = itertools.count(1)

    def __getitem__(self, name):
        return self.nodes[name].machine

    @property
    def coordinator(self):
        return self[COORDINATOR]

    def start_all(self, **options):
        for name in (*self.manifest.members, *self.manifest.hosts):
            self.start(name)
        self.start(COORDINATOR, **options)
        return self

    def start(self, name, manifest=None, **options):
        """Start a process, and return its node. One that runs under this name goes on running."""
        node = Node(name, self.random.uniform(0, 1e5), 1 + self.random.uniform(-1, 1) * self.drift)
        instance = f"{self.random.getrandbits(48):x}"
        if name == COORDINATOR:
            own = manifest or self.manifest
            own = replace(own, run=replace(own.run, id=f"run-{instance}"))
            node.machine = Coordinator(own, TOPICS, instance, at_once, self._time(node), **options)
        elif name in self.manifest.hosts:
            world = options.get("world") or local_world(load(self.manifest.scenario))
            node.machine = WorldMember(world, TOPICS, instance, self._time(node))
        else:
            node.machine = Agent(name, TOPICS, instance, self._time(node), **options)
        self.nodes[name] = node
        self.everyone.append(node)
        self._connect(node)
        self._flush(node)
        return node

    def kill(self, name, *, will=True):
        self._end(self.nodes[name], will)

    def pause(self, name):
        self.nodes[name].backlog = []

    def resume(self, name):
        node = self.nodes[name]
        backlog, node.backlog = node.backlog, None
        for message in backlog:
            self._receive(node, node.session, *message)
        self._tick(node, node.armed)

    def partition(self, name):
        self.nodes[name].cut = True
        self._disconnect(self.nodes[name], will=self.random.random() < 0.5)

    def heal(self, name):
        self.nodes[name].cut = False
        self._connect(self.nodes[name])

    def kill_broker(self):
        self.broker_up, self.retained = False, {}
        for node in list(self.everyone):
            self._disconnect(node, will=False)

    def start_broker(self):
        self.broker_up = True
        for node in self.everyone:
            self.after(self.random.uniform(0, 0.2), self._connect, node)

    def publish(self, topic, payload, retain=False, sender=None):
        """What the broker does with a message."""
        if not self.broker_up:
            return
        if retain:
            self.retained[topic] = payload
        wildcard = topic.rpartition("/")[0] + "/+"
        for node in self.everyone:
            wanted = topic in node.filters or wildcard in node.filters
            if wanted and not self.drop(sender, node.name, topic):
                for _ in range(self._copies()):
                    delay = self.latency + self._lateness()
                    self.after(delay, self._receive, node, node.session, topic, payload, False)

    def after(self, delay, action, *arguments):
        heapq.heappush(self._events, (self.now + delay, next(self._numbers), action, arguments))

    def until(self, condition, seconds=200):
        deadline = self.now + seconds
        while not condition():
            assert self._events, "every process has ended"
            assert self.now < deadline, "the condition did not come true in time"
            self.now = self._events[0][0]
            while self._events and self._events[0][0] <= self.now + 1e-5:
                self.now, _, action, arguments = heapq.heappop(self._events)
                action(*arguments)

    def wait(self, seconds):
        over = []
        self.after(seconds, over.append, True)
        self.until(lambda: over, seconds + 1)

    def until_step(self, step):
        def reached():
            parts = [getattr(node.machine, "part", None) for node in self.everyone]
            return any(part and part.start is not None and part.step >= step for part in parts)

        self.until(lambda: reached() or self.ended, 1e4)

    @property
    def ended(self):
        return self.coordinator.phase in ("done", "failed") or self.coordinator.finished

    def result(self):
        self.until(lambda: self.ended, 1e4)
        assert self.coordinator.error is None, self.coordinator.error
        return self.coordinator.result

    def failure(self):
        self.until(lambda: self.ended)
        return str(self.coordinator.error)

    def sent(self, kind, agent=None):
        topic = TOPICS.of(kind, agent)
        return [payload for each, payload in self.published if each == topic]

    def answers(self, kind, agent=None):
        return [Answer.decode(payload) for payload in self.sent(kind, agent)]

    def ask(self, kind, payload, agent=None):
        """Publish a request, and return the answer."""
        channel = ("event", agent) if agent else ("reply",)
        before = len(self.sent(*channel))
        self.publish(TOPICS.of(kind, agent), payload)
        while len(self.sent(*channel)) == before:
            assert self.now < 1e4
            self.wait(0.05)
        return self.answers(*channel)[before]

    def log(self):
        return "\n".join(Notice.decode(payload).text for payload in self.sent("log"))

    def _time(self, node):
        return node.offset + self.now * node.rate

    def _copies(self):
        draw = self.random.random()
        return 0 if draw < self.loss else 2 if draw > 1 - self.double else 1

    def _lateness(self):
        late = self.overtake and self.random.random() < self.overtake
        return self.random.uniform(0, 0.08) if late else 0

    def _connect(self, node):
        if node.alive and self.broker_up and not node.cut and node.session is None:
            node.session = next(self._numbers)
            node.filters = node.machine.subscriptions
            for topic, payload in self.retained.items():
                if payload and {topic, topic.rpartition("/")[0] + "/+"} & node.filters:
                    self.after(
                        self.latency, self._receive, node, node.session, topic, payload, True
                    )
            # Messages may overtake the broker's answer to a subscription too.
            if late := self._lateness():
                self.after(late, self._confirm, node, node.session)
            else:
                self._confirm(node, node.session)

    def _confirm(self, node, session):
        if session == node.session:
            node.confirmed = True
            node.machine.connected(self._time(node))
            self._flush(node)

    def _disconnect(self, node, will):
        if node.session is not None:
            node.session, node.filters = None, frozenset()
            if node.confirmed:
                node.confirmed = False
                node.machine.disconnected(self._time(node))
            if will:
                self.publish(*node.machine.will)

    def _end(self, node, will):
        if node.alive:
            node.alive = False
            self.everyone.remove(node)
            self._disconnect(node, will)

    def _receive(self, node, session, topic, payload, retained):
        if node.backlog is not None:
            node.backlog.append((topic, payload, retained))
        elif session is not None and session == node.session:
            node.machine.receive(topic, payload, retained, self._time(node))
            self._flush(node)

    def _tick(self, node, wake):
        if node.alive and node.armed == wake and node.backlog is None:
            node.armed = math.inf
            node.machine.tick(self._time(node))
            self._flush(node)

    def _flush(self, node):
        machine = node.machine
        if node.session is not None:
            node.filters = machine.subscriptions
            for topic, payload, retain in machine.outbox:
                self.published.append((topic, payload))
                if not self.loss or self.random.random() >= self.loss / 2:
                    self.publish(topic, payload, retain, node.name)
        machine.outbox.clear()
        if machine.finished:
            self._end(node, will=True)
        elif machine.wake < node.armed:
            node.armed = machine.wake
            delay = max(0, machine.wake - self._time(node)) / node.rate
            self.after(delay + 1e-6, self._tick, node, machine.wake)


def undisturbed(manifest, live=()):
    """The final x and w of a run with no broker and no fault.

    `live` holds an agent, a disturbance and its first step for each one that was accepted.
    """
    loops = {
        name: ControlLoop(manifest.run, name, member, manifest.revisions(name))
        for name, member in manifest.members.items()
    }
    for name, table, first in live:
        loops[name].schedule.add(Disturbance.from_dict(table), first)
    samples = {}
    delay = manifest.run.delay
    for step in range(int(max(loop.end for loop in loops.values())) + delay + 1):
        for name, loop in loops.items():
            if loop.acted == step < loop.end:
                samples[name, step] = loop.act()
        for loop in loops.values():
            if loop.pending and loop.absorbed == step - delay:
                loop.absorb([samples[name, step - delay] for name in loop.pending[0].stage.senders])
    final = {name: loops[name] for name in manifest.latest.agents}
    return (
        {name: loop.plant.state().tolist() for name, loop in final.items()},
        {name: loop.controller.state().tolist() for name, loop in final.items()},
    )
