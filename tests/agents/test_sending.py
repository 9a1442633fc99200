"""What is really published in real time, and what its listeners make of the gaps."""

import msgspec
import numpy as np
import pytest

from h2sync.agents import Controller
from h2sync.api import Network, load, simulate
from h2sync.api.prepare import own_controllers
from helpers.memory_network import COORDINATOR, MemoryNetwork, manifest_of
from helpers.support import assert_same_states, listener

SENSING = {"law": "u = -sensed(y) - 0.5*diff(y)"}


def ring(links, controller=None, **run):
    return {
        "plant": {"A": 0, "B": 1, "C": 1, "positions": ["y1"]},
        "graph": {"family": "cycle", "size": 4},
        "run": {"clock": "realtime", "step": 0.05, "duration": 5, "delay": 1} | run,
        "agents": {"all": {"controller": controller or {"law": "u = -diff(y)"}}},
        "links": links,
    }


def started(scenario, **options):
    net, classes = MemoryNetwork(manifest_of(scenario), **options), own_controllers(load(scenario))
    for name in net.manifest.members:
        net.start(name, make_controller=classes.get(name))
    net.start(COORDINATOR)
    return net


def steps_in(payloads):
    messages = map(msgspec.msgpack.decode, payloads)
    return [message.get("step", 0) for message in messages if message.get("data")]


class EveryThird(Controller):
    def __init__(self, setup):
        self.u, self.count = np.zeros(1), -1

    def act(self, y):
        return self.u

    def sample(self, y, u):
        self.count += 1
        return None if self.count % 3 else y

    def receive(self, own, heard):
        self.u = sum((each - own for each in heard.values() if each is not None), np.zeros(1))


@pytest.mark.parametrize(
    ("links", "controller"),
    [
        ({"every": 5}, None),
        ({"every": 2, "range": 0.8, "loss": 0.2}, "h2"),
        ({"threshold": 0.05, "quantum": 0.01, "loss": 0.3}, None),
        ({"threshold": 0.05, "every": 3, "silence": 0.2}, {"use": "static", "gain": 1}),
        ({}, EveryThird),
        ({"loss": 0.3}, EveryThird),
    ],
)
def test_only_what_counts_as_sent_is_published(links, controller):
    scenario = ring(links, controller)
    net = started(scenario)
    result, expected = net.result(), simulate(scenario)
    assert_same_states(result, expected)
    published = sum(len(steps_in(net.sent("sample", name))) for name in "1234")
    assert published == result.sent == expected.sent < 0.51 * 400
    assert result.missed == expected.missed
    assert "down" not in net.log()


def test_what_a_sensor_needs_travels_at_every_step_and_is_not_counted():
    scenario = ring({"every": 4, "quantum": 0.1}, SENSING)
    net = started(scenario)
    result = net.result()
    assert_same_states(result, simulate(scenario))
    assert steps_in(net.sent("sample", "1")) == list(range(100))
    assert result.sent == 100


def test_a_link_s_own_delay_gives_its_samples_that_much_longer():
    slow = {"override": [{"agent": name, "delay": 3} for name in "13"]}
    # Two hops of 0.06 s take longer than one step, but not longer than four.
    assert started(ring({}), latency=0.06).result().missed > 300
    result = started(ring(slow), latency=0.06).result()
    assert_same_states(result, simulate(ring(slow)))
    assert result.missed == 0


@pytest.mark.parametrize("links", [{"every": 5}, {"threshold": 0.05}])
def test_a_sender_that_has_really_gone_silent_still_brings_its_link_down(links):
    net = started(ring(links, duration=10, link_timeout=1))
    net.until_step(20)
    net.drop = lambda sender, receiver, topic: receiver == "2" and topic.endswith("sample/1")
    net.wait(4)
    assert "down: link 1–2" in net.log()


def test_an_agent_that_restarts_sends_at_once_whatever_the_threshold():
    net = started(ring({"threshold": 100, "silence": 60}, duration=8))
    net.until_step(30)
    net.kill("1")
    net.wait(0.5)
    net.start("1")
    assert net.result().sent == 5
    first, again = steps_in(net.sent("sample", "1"))
    assert first == 0 < 40 <= again


@pytest.mark.slow
@pytest.mark.parametrize("links", [{"every": 5}, {"threshold": 0.01}])
async def test_an_outside_subscriber_sees_the_saving(mosquitto, links, caplog):
    scenario = ring(links, step=0.02, duration=5, delay=4)
    async with (
        listener(mosquitto.port, "h2sync/demo/sample/+") as client,
        Network(scenario, broker=mosquitto.url, processes=2) as network,
    ):
        result = await network.result()
    steps = steps_in(message.payload for message in client.heard)
    assert len(steps) == result.sent
    if "every" in links:
        assert len(steps) == 4 * 250 / 5
    else:
        assert sum(step >= 150 for step in steps) < 0.1 * 4 * 100
    assert "down" not in caplog.text
