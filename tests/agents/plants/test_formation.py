"""Offsets, steering and input limits, with the built-in plant."""

import math

import numpy as np
import pytest

from h2sync.api import Network, ScenarioError, run, simulate
from helpers.support import DEADLINE, assert_same_states, listener, write

PLACES = {"1": 0, "2": -10, "3": -25}


def carts(duration=30, **more):
    return {
        "plant": {"A": [[0, 1], [0, 0]], "B": [0, 1], "C": [1, 0]},
        "graph": {"family": "complete", "size": 3},
        "run": {"step": 0.05, "duration": duration},
        "agents": {
            name: {"offset": [place, 0], "x0": [-3 * int(name), int(name)]}
            for name, place in PLACES.items()
        },
        **more,
    }


@pytest.mark.parametrize("how", [simulate, run])
def test_agents_take_their_places_around_the_undisturbed_mean(how):
    result = how(carts())
    centre = -6 + 2 * 30 - np.mean(list(PLACES.values()))
    for name, place in PLACES.items():
        assert result.x[name] == pytest.approx([centre + place, 2], abs=1e-3)
    assert result.disagreement < 1e-3
    assert result.caveats == []


def test_a_formation_that_the_dynamics_cannot_hold_is_refused():
    scenario = carts()
    scenario["agents"]["2"]["offset"] = [0, 1]
    with pytest.raises(ScenarioError, match="cannot hold this formation"):
        simulate(scenario)


@pytest.mark.parametrize("how", [simulate, run])
def test_steering_moves_all_alike_and_leaves_the_differences(how):
    steering = [{"at": 1, "value": [2]}, {"at": 3, "value": [0]}]
    steered, free = how(carts(4, steering=steering)), simulate(carts(4))
    for name in PLACES:
        # 2 m/s² for 2 s, then 1 s at the 4 m/s gained.
        assert np.subtract(steered.x[name], free.x[name]) == pytest.approx([8, 4])
        assert steered.w[name] == pytest.approx(free.w[name])
    assert steered.caveats == []


@pytest.mark.slow
async def test_live_steering_acts_at_all_agents_from_the_step_that_it_reports(h2sync, mosquitto):
    async with Network(carts(math.inf), broker=mosquitto.url) as network:
        first = (await h2sync("steer", "-0.01", "--json", "--broker", mosquitto.url).json())["step"]
        await network.until(lambda progress: progress.step > first, DEADLINE)
        result = await network.stop()
    scheduled = carts(result.steps * 0.05, steering=[{"at": first * 0.05, "value": [-0.01]}])
    assert_same_states(result, simulate(scheduled))
    speeds = [x[1] for x in result.x.values()]
    assert np.mean(speeds) == pytest.approx(2 - 0.01 * 0.05 * (result.steps - first))


@pytest.mark.slow
async def test_samples_carry_the_applied_u_and_y_less_the_offset(
    samples, h2sync, mosquitto, tmp_path
):
    scenario = carts(5)
    scenario["agents"]["3"] |= {"u_min": -0.5, "u_max": 0.25}
    path = write(tmp_path / "limited.json", scenario)
    async with listener(mosquitto.port, "h2sync/demo/sample/3") as client:
        result = await h2sync("run", path, "--broker", mosquitto.url, "--json").json()
    sent = samples(client.heard)
    inputs = [sent[step][1] for step in range(100)]
    assert sent[0] == [-9 + 25, 0]
    assert min(inputs) == -0.5
    assert max(inputs) <= 0.25
    assert result["x"]["3"][1] == pytest.approx(3 + 0.05 * sum(inputs))
    assert_same_states(result, simulate(scenario))
    expected = (
        "an input limit was reached at agent 3: the certificate covers the nominal model only"
    )
    assert result["caveats"] == simulate(scenario).caveats == [expected]


def test_the_observer_stays_exact_while_inputs_saturate():
    scenario = carts(40)
    scenario["agents"]["all"] = {"u_min": -0.01, "u_max": 0.01}
    result = run(scenario)
    x = np.array([np.subtract(result.x[name], [place, 0]) for name, place in PLACES.items()])
    assert result.disagreement > 1
    np.testing.assert_allclose([result.w[name] for name in PLACES], 3 * x - x.sum(0), atol=0.2)


@pytest.mark.parametrize("how", [simulate, run])
def test_limits_that_are_never_reached_need_no_caveat(how):
    scenario = carts(2)
    scenario["agents"]["all"] = {"u_min": -1e3, "u_max": 1e3}
    assert how(scenario).caveats == []
