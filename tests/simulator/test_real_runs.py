"""Agent processes on a real broker give the numbers of `simulate`, which shares no step code."""

import numpy as np
import pytest

from h2sync import api
from helpers.studies import CHAIN, PENDULUM, Consensus, cars, platoon
from helpers.support import assert_same_states, paper

NOISE = [{"agent": "all", "kind": "noise", "value": [0.3, 0.1, 0.1]}]
STEERING = [{"at": 1, "value": [0.5]}, {"at": 2, "value": [-1], "agent": 1}]
RING = {"edges": [[1, 2, 0.5], [2, 1, 1.5], [2, 3], [3, 4, 0.7], [4, 1]], "directed": True}


def run_and_compare(scenario):
    design = api.design(scenario)
    ran = api.run(scenario, design=design, processes=1, trace=True)
    simulated = api.simulate(scenario, design=design, trace=True)
    assert_same_states(ran, simulated)
    scale = max(1, np.abs(simulated.trace.x).max())
    for signal in "xwuyd":
        both = (getattr(each.trace, signal) for each in (ran, simulated))
        np.testing.assert_allclose(*both, rtol=0, atol=1e-9 * scale, err_msg=signal)
    for key in ("reference", "tracking_error", "disagreement"):
        assert getattr(ran, key) == pytest.approx(getattr(simulated, key), abs=1e-9 * scale)
    assert (ran.missed, ran.caveats) == (simulated.missed, simulated.caveats)
    assert ran.warnings == simulated.warnings
    return ran


@pytest.mark.slow
def test_cars_speed_up_close_their_gaps_and_hold_both_on_a_slope():
    ran = run_and_compare(platoon())
    x = np.array([ran.reference, *ran.x.values()])
    np.testing.assert_allclose(x[:, 1], 25, rtol=0, atol=1e-3)
    np.testing.assert_allclose(np.diff(x[:, 0]), -10, rtol=0, atol=1e-3)
    np.testing.assert_allclose(ran.trace.u[-1], 0.5, atol=1e-3)
    assert ran.warnings == ran.caveats == []


@pytest.mark.slow
def test_inverted_pendulums_move_their_carts_to_a_target_and_stay_up():
    ran = run_and_compare(
        {
            "plant": PENDULUM,
            "graph": {"family": "path", "size": 3, "directed": True},
            "reference": {"pinned": [1]},
            "agents": {"all": {"x0": {"angle": 0.02}}},
            "targets": [{"at": 1, "within": 6, "value": {"position": 2}}],
            "formations": [{"at": 4, "within": 5, "offsets": {3: {"position": -1}}}],
            "run": {"step": 0.01, "duration": 25},
        }
    )
    expected = [[2, 0, 0, 0], [2, 0, 0, 0], [1, 0, 0, 0]]
    np.testing.assert_allclose(list(ran.x.values()), expected, rtol=0, atol=1e-3)
    assert np.abs(ran.trace.x[:, :, 2]).max() < 0.3


def lossy(rule, **links):
    return cars(RING, link_timeout=0.1, duration=5, seed=2) | {
        "links": {"loss": 0.3, "missing": rule} | links,
        "outages": [{"agent": 3, "at": 1, "duration": 1.2, "every": 2}],
        "steering": STEERING,
        "disturbances": NOISE,
    }


def with_own_controllers(agents, controller):
    tables = paper(step=0.05, delay=2, duration=5) | {"links": {"loss": 0.2}, "steering": STEERING}
    for agent in agents:
        tables["agents"][agent] |= {"controller": controller, "u_max": 0.6}
    return tables


CASES = {
    "a chain behind a steered leader": cars(CHAIN) | {"steering": STEERING},
    "hold, with bursts": lossy("hold", burst=4),
    "predict, with a shut link": lossy("predict", max_difference=1.2),
    "a profile, integral action, limits, loss and an unlike car": lossy("predict")
    | {
        "design": {"integral": True},
        "reference": {"pinned": {1: 1, 3: 2}, "profile": {"t": [1, 1.5, 3], "speed": [1, 1, 2]}},
        "steering": [{"at": 4, "value": [1], "agent": "reference"}, STEERING[1]],
        "formations": [{"at": 1, "within": 3, "offsets": {2: {"position": 1}}}],
        "agents": {
            "all": {"u_min": -2, "u_max": 2},
            "4": {"plant": {"use": "linear", "B": [0, 0, 3]}},
        },
    },
    "own controllers": with_own_controllers(
        "123456", {"use": Consensus, "parameters": {"gain": 0.1}}
    ),
    "static controllers among H2 agents": with_own_controllers(
        "25", {"use": "static", "gain": 0.1}
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_a_run_equals_the_simulation(case):
    run_and_compare(CASES[case])


@pytest.mark.slow
def test_a_run_that_grows_without_bound_stops_at_the_same_step_as_the_simulation():
    scenario = {
        "plant": {"A": [[1]], "B": [[1]], "C": [[1], [1], [1]]},
        "graph": {"family": "path", "size": 2},
        "agents": {"1": {"x0": [1]}, "2": {"x0": [2]}},
        "run": {"step": 0.02, "duration": 60},
    }
    messages = []
    for start in (api.simulate, api.run):
        with pytest.raises(api.RunError, match="A is unstable") as raised:
            start(scenario)
        messages.append(str(raised.value).partition(", ")[2])
    assert "at step" in messages[0]
    assert messages[0] == messages[1]
