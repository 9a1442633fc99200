"""An agent whose own plant, code or machine misbehaves."""

import numpy as np
import pytest

from h2sync.agents import LocalPlant
from h2sync.agents.divergence import DivergedError, DivergenceCheck
from h2sync.agents.equipment import Equipment
from h2sync.api.prepare import read_own_plant
from h2sync.common.errors import PlantError
from h2sync.wire.messages.running import Ack
from helpers.memory_network import TOPICS, MemoryNetwork, manifest_of
from helpers.support import paper


def verdict(sent, heard):
    """What a realtime agent with a limit of 1e15 makes of the last of these sizes."""
    check = DivergenceCheck(manifest_of(paper(clock="realtime"), limit=1e15).run)
    try:
        for step, (own, other) in enumerate(zip(sent, heard, strict=True)):
            check.check(np.array([own, 0.0]).tobytes(), step)
            check.hear([np.array([0.0, other]).tobytes()])
    except DivergedError as error:
        assert step == len(sent) - 1
        return "wild" if error.wild else "diverged"
    return "fine"


GROWING = [10.0**power for power in range(16)]


@pytest.mark.parametrize(
    ("sent", "heard", "expected"),
    [
        ([1, 1e30], [1, 1], "wild"),
        ([1e30], [1], "wild"),
        ([1, 9e14], [1, 1], "wild"),
        ([1, 9e14], [1e4, 1], "fine"),
        ([9e14, 9e14], [1, 1], "fine"),
        ([1e-20, 1e11], [1e-20, 1], "fine"),
        (GROWING, GROWING, "diverged"),
        (GROWING, [1] * 16, "wild"),
    ],
)
def test_a_sample_is_wild_only_if_it_leaves_all_others_behind(sent, heard, expected):
    assert verdict(sent, heard) == expected


def test_a_plant_is_closed_when_its_first_checkpoint_fails():
    closed = []

    class Unsaveable(LocalPlant):
        def measure(self, d):
            return np.zeros(1)

        def advance(self, u, d):
            pass

        def save(self):
            raise PlantError("the disk is full")

        def close(self):
            closed.append(True)

    net = MemoryNetwork(manifest_of(paper())).start_all()
    net.kill("2")
    net.start("2", make_plant=lambda setup: Unsaveable())
    assert "agent 2 stopped: at step 0, the disk is full" in net.failure()
    assert closed == [True]


def test_a_lockstep_agent_does_not_go_on_with_other_code(tmp_path):
    def start(factor):
        (tmp_path / "own.py").write_text(f"def f(t, x, u, d): return {factor} * x")
        plant = read_own_plant({"use": "own.py:f"}, tmp_path, None, "demo")
        return net.start("2", make_plant=plant).machine

    net = MemoryNetwork(manifest_of(paper(duration=0.6), checkpoint_every=10)).start_all()
    net.kill("2")
    start(-1)
    net.until_step(25)
    net.kill("2")
    edited = start(-2)
    net.until(lambda: edited.finished)
    assert "its code has changed since" in str(edited.error)
    start(-1)
    assert net.result().steps == 60


def test_a_checkpoint_without_a_digest_of_the_code_is_still_taken(tmp_path):
    (tmp_path / "own.py").write_text("def f(t, x, u, d): return x")
    equipment = Equipment(read_own_plant({"use": "own.py:f"}, tmp_path, None, "demo"))
    words, code = equipment.plant_identity
    assert code
    assert code not in words
    assert equipment.other_plant((words, "")) is None


def test_a_receipt_for_a_checkpoint_that_was_never_sent_is_ignored():
    net = MemoryNetwork(manifest_of(paper(duration=6))).start_all()
    net.until_step(5)
    ack = Ack("anyone", net["2"]._instance, saved=(2**60, 1))
    net.publish(TOPICS.of("ack", "2"), ack.encode())
    net.until_step(300)
    net.until(lambda: net["2"].part.secured, 1)
    assert net.result().steps == 600
