"""Functions for ẋ that change their arguments, or that jump."""

import math

import numpy as np
import pytest

from h2sync.agents import PlantError
from h2sync.api import ScenarioError, simulate


def friction(t, x, u, d):
    return u - 0.2 * np.sign(x)


@pytest.mark.parametrize("method", ["RK45", "RK4"])
def test_what_a_function_does_to_its_arguments_does_not_pile_up(method, alone):
    def slope(t, x, u, d):
        u -= 0.001
        d += 1
        x *= 0
        return u + d[0]

    result = simulate(alone({"use": slope, "method": method}, [1]))
    assert result.x["1"] == pytest.approx([1.999], rel=1e-12)


def test_fixed_steps_are_of_fourth_order(alone):
    def error(substeps):
        plant = {"use": lambda t, x, u, d: t * x, "method": "RK4", "substeps": substeps}
        return abs(simulate(alone(plant, [1])).x["1"][0] - math.exp(0.5))

    assert 14 < error(1) / error(2) < 34


def test_dry_friction_names_the_fixed_step_method_which_brings_it_to_rest(alone):
    with pytest.raises(PlantError, match=r'solver stalls near t = 0\.5 s.* method = "RK4"'):
        simulate(alone({"use": friction, "timeout": 1.5}, [0.11]))
    result = simulate(alone({"use": friction, "method": "RK4"}, [0.11]))
    assert abs(result.x["1"][0]) <= 0.2 * 0.01


def test_a_slow_solver_is_reported_where_no_timeout_would_end_it(alone, caplog):
    plant = {"use": lambda t, x, u, d: -2e5 * (x - 1), "timeout": "inf"}
    scenario = alone(None, [0]) | {"run": {"step": 0.1, "duration": 0.1}}
    scenario["agents"]["1"] = {"plant": plant}
    assert simulate(scenario).x["1"] == pytest.approx([1])
    assert caplog.text.count('method = "Radau"') == 1


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"substeps": 5}, 'substeps needs method = "RK4"'),
        ({"method": "RK4", "rtol": 1e-3}, "RK4 has no rtol"),
        ({"method": "RK4", "substeps": 0.5}, "substeps is 0.5, but must be a whole number"),
    ],
)
def test_a_solver_key_that_would_have_no_effect_is_refused(keys, message, alone):
    with pytest.raises(ScenarioError, match=message):
        simulate(alone({"use": friction, **keys}, [1]))
