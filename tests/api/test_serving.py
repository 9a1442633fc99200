"""Agents inside the test's own event loop."""

import asyncio

import numpy as np
import pytest

from h2sync.agents import Controller
from h2sync.api import SettingsError, coordinate, simulate
from h2sync.api.serving import serve_agents
from helpers.support import assert_same_states, paper


async def test_agents_in_the_callers_loop_give_the_simulated_numbers(mosquitto):
    scenario = paper(duration=1) | {"name": "lab"}
    place = {"broker": mosquitto.url, "network": "lab"}
    *_, result = await asyncio.gather(
        serve_agents(range(1, 6), **place),
        serve_agents("6", **place),
        coordinate(scenario, broker=mosquitto.url),
    )
    assert_same_states(result, simulate(scenario))


async def test_served_agents_take_a_plant_and_a_controller_from_the_program(mosquitto):
    class Constant(Controller):
        def __init__(self, setup, value):
            self.u = np.array([value])

        def act(self, y):
            return self.u

        def receive(self, own, heard):
            pass

    scenario = {
        "plant": {"A": [[0]], "B": [[1]], "C": [[1]]},
        "graph": {"family": "path", "size": 2},
        "run": {"step": 0.1, "duration": 2},
        "agents": {"1": {"x0": [1]}, "2": {"x0": [5]}},
    }
    _, result = await asyncio.gather(
        serve_agents(
            [1, 2],
            broker=mosquitto.url,
            plant=lambda t, x, u, d: 3 * u,
            controller={"use": Constant, "parameters": {"value": 0.5}},
        ),
        coordinate(scenario, broker=mosquitto.url),
    )
    assert result.x == {"1": [pytest.approx(1 + 3)], "2": [pytest.approx(5 + 3)]}


@pytest.mark.parametrize(
    ("ids", "message"),
    [([], "at least one id"), ([1, "1"], "'1' is named twice"), (None, "text or a whole number")],
)
async def test_bad_ids_are_refused_before_anything_connects(ids, message):
    with pytest.raises(SettingsError, match=message):
        await serve_agents(ids, broker="mqtt://127.0.0.1:1")
