"""`simulate` gives the numbers of a plain loop, in strides and step by step alike."""

import numpy as np
import pytest

from h2sync import api
from h2sync.simulator import simulation
from helpers.studies import CAR, CHAIN, Consensus, cars, least_norm, plain_loop, sampled
from helpers.support import paper

NOISE = [{"agent": "all", "kind": "noise", "value": [0.3, 0.1, 0]}]
SLOPE = [{"agent": 2, "kind": "step", "value": [-0.5, 0, 0], "at": 1}]
PATH = {"family": "path", "size": 4}
UNEVEN = {"edges": [[1, 2, 0.5], [2, 1, 1.5], [2, 3], [3, 4, 0.7], [4, 1]], "directed": True}
PINNED = {"reference": {"pinned": {1: 1, 3: 2}, "x0": {"speed": 3}}}
STEERING = [
    {"at": 1, "value": [0.5]},
    {"at": 2, "value": [-1], "agent": 1},
    {"at": 3, "value": [0], "agent": 1},
]
OUTAGES = [
    {"link": [1, 2], "at": 0.5, "duration": 0.2, "every": 0.6},
    {"agent": 3, "at": 2, "duration": 3},
]
LIMITS = {"agents": {"all": {"u_min": -1.5, "u_max": 1}}}
INTEGRAL = {
    "integral": 0.5,
    "F": [[-0.9, -1.6, -0.35, -1.35], [-0.1, -0.1, 0, -0.6]],
    "G": [[1, 1], [1, 10], [0, 3], [0, 5]],
}


def lossy(rule, **links):
    return cars(UNEVEN, link_timeout=0.1) | {
        "links": {"loss": 0.3, "missing": rule} | links,
        "outages": OUTAGES,
        "steering": STEERING,
        "disturbances": NOISE,
    }


CASES = {
    "undirected with noise": cars(PATH, seed=4) | {"disturbances": NOISE},
    "a chain behind a steered leader": cars() | {"steering": STEERING, "disturbances": SLOPE},
    "a leader in the middle": cars(PATH | {"leader": 3}, delay=3) | {"steering": STEERING},
    "a steered reference": cars(PATH, delay=0)
    | PINNED
    | {"steering": [*STEERING, {"at": 4, "value": [1], "agent": "reference"}]},
    "integral action": cars(CHAIN, INTEGRAL) | PINNED | {"disturbances": SLOPE},
    "integral action at its limits": cars(CHAIN, INTEGRAL) | PINNED | LIMITS,
    "limits that act at first only": cars(PATH) | LIMITS,
    "predict": lossy("predict"),
    "hold": lossy("hold"),
    "zero": lossy("zero"),
    "long bursts": lossy("predict", burst=6),
    "bursts that take turns": lossy("hold", burst=1.1, loss=0.5),
    "max_difference": lossy("predict", max_difference=[1.2, 1.5]),
    "loss with integral action and a reference": lossy("predict") | PINNED | {"design": INTEGRAL},
}


@pytest.fixture(autouse=True)
def several_blocks(monkeypatch):
    monkeypatch.setattr(simulation, "_LONGEST_BLOCK", 150)


def assert_follows(result, expected):
    scale = max(1, np.abs(expected["rows"]).max())
    np.testing.assert_allclose(result.trace.x, expected["rows"], rtol=0, atol=1e-10 * scale)
    final = [expected["x"][agent] for agent in result.x]
    np.testing.assert_allclose(list(result.x.values()), final, rtol=0, atol=1e-10 * scale)
    assert result.run_cost == pytest.approx(expected["cost"], rel=1e-9)
    assert result.missed == expected["missed"]


@pytest.mark.parametrize("case", CASES)
def test_the_simulation_equals_a_plain_loop(case, monkeypatch):
    scenario = api.load(CASES[case])
    design = api.design(scenario)
    expected = plain_loop(scenario, design)
    in_strides = api.simulate(scenario, design=design, trace=True)
    assert_follows(in_strides, expected)
    monkeypatch.setattr("h2sync.simulator.loop.LARGEST", 0)
    monkeypatch.setattr("h2sync.simulator.wiring._DENSE", 0)
    monkeypatch.setattr("h2sync.plan.figures._DENSE", 0)
    monkeypatch.setattr("h2sync.common.arrays._TERMS", 4)
    one_by_one = api.simulate(scenario, design=design, trace=True)
    assert_follows(one_by_one, expected)
    np.testing.assert_allclose(in_strides.trace.w, one_by_one.trace.w, rtol=0, atol=1e-9)
    np.testing.assert_allclose(in_strides.trace.y, one_by_one.trace.y, rtol=0, atol=1e-9)


@pytest.mark.parametrize("limits", [{}, {"u_min": -1, "u_max": 1.5}], ids=["free", "limited"])
def test_a_target_and_a_change_of_formation_are_those_of_least_effort(limits):
    scenario = api.load(
        cars(CHAIN, INTEGRAL)
        | PINNED
        | {
            "agents": {"all": limits, "2": {"offset": [-3, 0, 0]}},
            "targets": [{"at": 1, "within": 3, "value": {"speed": 5}}],
            "formations": [{"at": 2, "within": 4, "offsets": {2: [-1, 0, 0], 4: [2, 0, 0]}}],
            "links": {"loss": 0.1},
        }
    )
    Phi, _, Gamma = sampled(CAR["A"], CAR["B"], 0.02)
    shared, move = np.zeros((2, 400, 1))
    shared[50:200] = least_norm(Phi, Gamma, [0, 3, 0], [(150, np.eye(3)[1:], [5, 0])], 150)
    move[100:300] = least_norm(Phi, Gamma, [0, 0, 0], [(200, np.eye(3), [2, 0, 0])], 200)
    design = api.design(scenario)
    expected = plain_loop(scenario, design, shared, {"2": move, "4": move})
    result = api.simulate(scenario, design=design, trace=True)
    assert_follows(result, expected)
    np.testing.assert_allclose(result.reference, expected["x"]["reference"], atol=1e-9)
    errors = [(x - expected["offset"][i] - result.reference)[:2] for i, x in expected["x"].items()]
    assert result.tracking_error == pytest.approx(np.abs(errors).max(), abs=1e-9)


@pytest.mark.parametrize("own", ["123456", "25"], ids=["everywhere", "among H2 agents"])
def test_an_own_controller_equals_a_plain_loop(own):
    tables = paper(step=0.05, delay=2, duration=5) | {"links": {"loss": 0.2}, "steering": STEERING}
    for agent in own:
        tables["agents"][agent] |= {
            "controller": {"use": Consensus, "parameters": {"gain": 0.1}},
            "u_min": -0.6,
            "u_max": 0.6,
        }
    scenario = api.load(tables)
    expected = plain_loop(scenario, api.design(scenario), consensus=dict.fromkeys(own, 0.1))
    result = api.simulate(scenario, trace=True)
    assert_follows(result, expected)
    assert [len(result.w[agent]) for agent in "12"] == [1 if "1" in own else 2, 1]
    # A row's w is the state just before that step's samples come, which acts `delay` steps later.
    shown, applied = result.trace.w[:-2, 4, 0], result.trace.u[2:, 4, 0]
    np.testing.assert_allclose(applied[:18], np.clip(shown[:18], -0.6, 0.6))


def test_the_static_controller_is_the_usual_law():
    tables = paper(step=0.05, duration=3)
    tables["agents"]["all"] = {"controller": {"use": "static", "gain": 0.1}}
    scenario = api.load(tables)
    expected = plain_loop(scenario, api.design(scenario), consensus=dict.fromkeys("123456", 0.1))
    assert_follows(api.simulate(scenario, trace=True), expected)
