"""Whatever arrives on a topic, the run gives the same numbers."""

import json
import math
import random
import struct

import msgpack
import pytest

from h2sync.api import simulate
from h2sync.wire.messages.running import Status
from helpers.memory_network import TOPICS, MemoryNetwork, manifest_of, undisturbed
from helpers.support import assert_same_states, paper

JUNK = [
    *(b"", b"\xc1", b"null", b"[]", b"{}", b"\x80", b'"text"', b"\xff\xfe{\x00}\x00", b"NaN"),
    *(b"[" * 50_000, b"\x91" * 50_000, bytes(200_000), b'{"v": 2}', b"[NaN, 0]", b"[1e999, 0]"),
    *(b"\xdd\xff\xff\xff\xff", b'{"\\ud800": 1}', b"\x81\x91\x01\x01", b'{"id": {}}'),
    *(b'{"kind": ["step"]}', b"[1" + b"0" * 400 + b", 0]", b'{"v": []}', b"\x81\x01\x01"),
    msgpack.packb([math.nan, 0.0]),
]
KINDS = ["coordinator", "manifest", "command", "steer", "reply", "result", "log"]
OWN_KINDS = ["sample", "plan", "ack", "status", "checkpoint", "disturb", "event", "telemetry"]


@pytest.fixture(scope="module")
def manifest():
    return manifest_of(paper(duration=2))


def held(manifest):
    net = MemoryNetwork(manifest).start_all(hold=True)
    net.until(lambda: net.coordinator.phase == "ready")
    return net


def release(net):
    net.publish(TOPICS.of("command"), b'{"action": "start"}')
    return net.result()


@pytest.mark.parametrize("step", [None, 20])
def test_junk_on_every_topic_is_counted_and_changes_nothing(manifest, step):
    net = MemoryNetwork(manifest).start_all()
    if step:
        net.until_step(step)
    topics = [*map(TOPICS.of, KINDS), *(TOPICS.of(k, a) for k in OWN_KINDS for a in ("2", "all"))]
    for topic in topics:
        for payload in JUNK:
            net.publish(topic, payload)
    result = net.result()
    assert (result.x, result.w) == undisturbed(manifest)
    assert Status.decode(net.sent("status", "2")[-1]).ignored >= 4 * len(JUNK)
    assert net.coordinator.ignored >= 3 * len(JUNK)
    assert [answer.accepted for answer in net.answers("event", "2")] == [False] * 2 * len(JUNK)


def test_samples_that_are_foreign_or_not_finite_are_never_used(manifest):
    net = held(manifest)
    good = {"v": 1, "run": net.coordinator.manifest.run.id, "step": 3, "data": bytes(16)}
    flaws = [{"run": "other"}, {"v": 2}, {"step": -1}, {"data": bytes(24)}, {"data": "text"}]
    flaws += [{"data": struct.pack("<2d", bad, 0) * n} for bad in (math.nan, 1e308) for n in (1, 2)]
    for flaw in flaws:
        net.publish(TOPICS.of("sample", "2"), msgpack.packb(good | flaw))
    result = release(net)
    assert (result.x, result.w) == undisturbed(manifest)
    assert Status.decode(net.sent("status", "3")[-1]).ignored == len(flaws)


def test_damaged_copies_of_real_messages_raise_nothing(manifest):
    source = MemoryNetwork(manifest, seed=1).start_all()
    source.result()
    rng = random.Random(0)
    net = MemoryNetwork(manifest, seed=2).start_all()
    net.until_step(10)
    real = [message for message in source.published if "/sample/" not in message[0] and message[1]]
    for topic, payload in rng.choices(real, k=3000):
        at = rng.randrange(len(payload))
        net.publish(topic, payload[:at] + bytes([rng.randrange(256)]) + payload[at + 1 :])
    result = net.result()
    assert (result.x, result.w) == undisturbed(manifest)


@pytest.mark.parametrize(
    ("request_", "reason"),
    [
        ([1, 0, 0], "value has 3 entries, but needs 2"),
        ({"kind": "stpe", "value": [1, 0]}, "did you mean 'step'"),
        ({"kind": "step", "value": [1, 0], "duraton": 1}, "did you mean 'duration'"),
        ({"kind": "sine", "value": [1, 0]}, "frequency is missing"),
        ({"kind": "step", "value": [1e308, 0]}, "at most 1e+09"),
        ({"kind": "step", "value": [1, 0], "at": 0.01}, "has passed"),
        ({"kind": "step", "value": [1, 0], "at": 2}, "the run ends at 2 s"),
        ({"kind": "step", "value": [True, 0]}, "list of numbers"),
    ],
)
def test_a_bad_disturbance_is_refused_with_its_cause(manifest, request_, reason):
    net = MemoryNetwork(manifest).start_all()
    net.until_step(10)
    answer = net.ask("disturb", json.dumps(request_).encode(), "1")
    assert not answer.accepted
    assert reason in answer.reason


def test_live_disturbances_of_every_kind_act_as_in_a_scenario(manifest):
    tables = [
        {"kind": "noise", "value": [0.3, 0.1], "at": 0.1},
        {"kind": "clear", "at": 0.9},
        {"kind": "sine", "value": [1, 1], "frequency": 2, "at": 0.204},
        {"kind": "step", "value": [0, 1], "at": 0.9, "duration": 0.5},
        {"kind": "impulse", "value": [1, 0], "at": 1.496},
    ]
    net = held(manifest)
    encoders = [lambda table: json.dumps(table).encode(), msgpack.packb] * 3
    steps = [net.ask("disturb", e(t), "4").step for e, t in zip(encoders, tables, strict=False)]
    assert steps == [10, 90, 20, 90, 150]
    scenario = paper(duration=2) | {"disturbances": [table | {"agent": 4} for table in tables]}
    assert_same_states(release(net), simulate(scenario), 1e-12)


def test_a_repeated_id_acts_once_and_a_bare_clear_ends_what_is_still_to_come(manifest):
    net = held(manifest)
    net.ask("disturb", b'{"kind": "step", "value": [1, 0], "at": 1}', "1")
    net.ask("disturb", b'{"kind": "clear"}', "1")
    for _ in range(3):
        assert net.ask("disturb", b'{"kind": "impulse", "value": [1, 0], "id": 7}', "1").id == 7
    once = {"disturbances": [{"agent": 1, "kind": "impulse", "value": [1, 0]}]}
    assert_same_states(release(net), simulate(paper(duration=2) | once), 1e-12)


def test_an_agent_takes_only_so_many_disturbances_at_a_time(manifest):
    net = held(manifest)
    for _ in range(300):
        net.publish(TOPICS.of("disturb", "1"), b'{"kind": "step", "value": [0.01, 0]}')
    net.wait(0.5)
    assert sum(answer.accepted for answer in net.answers("event", "1")) == 256
    assert net.ask("disturb", b'{"kind": "clear"}', "1").accepted
