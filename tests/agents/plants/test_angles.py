"""Outputs that are angles, from sensors that wrap."""

import math
from pathlib import Path

import numpy as np
import pytest

from h2sync.agents import LocalPlant, PlantSetup
from h2sync.agents.plants.own import OwnPlant
from h2sync.api import ScenarioError, replay, run, simulate
from h2sync.wire.messages.topics import Topics


def boats(controller=None, **keys):
    """Headings of 3.1 and 3.2 rad, of which the agents' x0 know nothing."""
    turn = keys.get("turn", math.tau)

    class Boat(LocalPlant):
        def __init__(self, setup):
            self.heading = {"1": 3.1, "2": 3.2}[setup.agent] * turn / math.tau
            self.step = setup.step

        def measure(self, d):
            return math.remainder(self.heading, turn)

        def advance(self, u, d):
            self.heading += self.step * u[0]

    return {
        "plant": {"A": 0, "B": 1, "C": 1, "outputs": ["heading"]},
        "graph": {"family": "path", "size": 2},
        "run": {"step": 0.1},
        "agents": {"all": {"plant": {"use": Boat, **keys}, "controller": controller}},
    }


@pytest.mark.parametrize(
    ("turn", "keys"),
    [
        (math.tau, {"angles": [1]}),
        (360, {"angles": "heading", "turn": 360}),
        (math.tau, {"angles": 1, "controller": {"use": "static", "gain": 1}}),
    ],
)
def test_headings_on_both_sides_of_the_wrap_meet_between_them(turn, keys):
    result = simulate(boats(**keys))
    headings = np.ravel(list(result.y.values())) * math.tau / turn % math.tau
    assert headings == pytest.approx([3.15, 3.15], abs=1e-4)
    assert result.disagreement < 1e-4 * turn


def test_they_do_the_same_over_a_broker_and_in_its_replay(tmp_path):
    result, expected = run(boats(angles=[1]), out=tmp_path / "a.mcap"), simulate(boats(angles=[1]))
    np.testing.assert_allclose(list(result.y.values()), list(expected.y.values()), atol=1e-9)
    assert result.disagreement == pytest.approx(expected.disagreement, abs=1e-9)
    assert replay(tmp_path / "a.mcap").confirmed


def test_whole_turns_are_counted_from_x0_and_through_a_restart():
    def compass(t, x):
        return math.remainder(x[0], math.tau)

    table = {"use": lambda t, x, u, d: u, "output": compass, "angles": [1]}
    make, one = OwnPlant.from_table(table, Path(), None, Topics("demo")), np.ones((1, 1))
    setup = PlantSetup("1", 1.0, True, np.array([7.0]), 0 * one, one, one, one, 0 * one)
    plant, seen = make(setup), []
    for _ in range(6):
        seen.append(plant.measure(np.zeros(1))[0])
        plant.advance(np.array([2.5]), np.zeros(1))
        saved = plant.save()
        plant.close()
        (plant := make(setup)).restore(saved)
    plant.close()
    assert seen == pytest.approx(7 + 2.5 * np.arange(6))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"angles": [0]}, "by number from 1"),
        ({"angles": [2]}, "names output 2, but the model measures only 1"),
        ({"angles": ["haeding"]}, "did you mean 'heading'"),
        ({"angles": True}, "by name, or by number"),
    ],
)
def test_an_angle_that_is_no_output_is_refused(keys, message):
    with pytest.raises(ScenarioError, match=message):
        simulate(boats(**keys))
