"""Functions for ẋ: their solver, agents that are integrated together, and their faults."""

import math
import threading
import time

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from h2sync.agents import PlantError
from h2sync.api import ScenarioError, run, simulate
from helpers.studies import drag
from helpers.support import assert_same_states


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


def carts(step=0.05, size=4, **plant):
    starts = {str(i + 1): {"x0": [i, 3 * i - 4]} for i in range(size)}
    return {
        "plant": {"A": "[0 1; 0 0]", "B": "[0; 1]", "C": "[1 0]"},
        "graph": {"family": "cycle", "size": size},
        "run": {"step": step, "duration": 3},
        "agents": {"all": {"plant": {"use": drag, **plant}}, **starts},
    }


@pytest.mark.parametrize("step", [0.005, 0.1])
@pytest.mark.parametrize(("vectorized", "tolerance"), [(False, 1e-13), (True, 2e-7)])
def test_each_step_is_that_of_scipy_at_the_same_tolerances(step, vectorized, tolerance):
    trace = simulate(carts(step, vectorized=vectorized), trace=True).trace
    for k in range(0, len(trace.t) - 1, len(trace.t) // 10):
        for x, u, after in zip(trace.x[k], trace.u[k], trace.x[k + 1], strict=True):
            span, options = (k * step, (k + 1) * step), {"rtol": 1e-8, "atol": 1e-10}
            first = span[1] - span[0]
            expected = solve_ivp(drag, span, x, args=(u, None), first_step=first, **options)
            assert after == pytest.approx(expected.y[:, -1], rel=tolerance, abs=tolerance)


@pytest.mark.parametrize(("vectorized", "tolerance"), [(False, 1e-9), (True, 1e-6)])
def test_agents_that_are_integrated_together_end_where_they_do_in_a_run(vectorized, tolerance):
    scenario = carts(use="helpers.studies:drag", vectorized=vectorized)
    scenario["agents"]["2"]["plant"] = {"use": drag, "parameters": {"c": 0.1}}
    assert_same_states(run(scenario, processes=1), simulate(scenario), tolerance)


@pytest.mark.parametrize("method", ["RK4", "Radau"])
def test_a_vectorized_function_serves_every_method(method):
    together, singly = (carts(size=3, vectorized=each, method=method) for each in (True, False))
    assert_same_states(simulate(together), simulate(singly))


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (lambda t, x, u, d: [x[1], u[0] - np.linalg.norm(x[1]) * x[1]], "another ẋ"),
        (lambda t, x, u, d: [x[1], u[0] - x[1] * (np.abs(x).max() > 9)], "another ẋ"),
        (lambda t, x, u, d: [x[1], u[0] if x[1] > 0 else -u[0]], "truth value"),
        (lambda t, x, u, d: [x[1], 0], "rows of different lengths"),
        (lambda t, x, u, d: x.T, r"shape \(1, 2\)"),
    ],
)
def test_a_function_that_is_not_vectorized_is_refused_at_the_start(function, cause):
    with pytest.raises(ScenarioError, match=f"is not vectorized: .*{cause}"):
        simulate(carts(use=function, vectorized=True))


def test_a_function_may_return_the_same_array_at_every_call():
    out = np.zeros(2)

    def into_buffer(t, x, u, d):
        out[:] = drag(t, x, u, d)
        return out

    assert simulate(carts(use=into_buffer)).x == simulate(carts()).x


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        (lambda: 1 / 0, "failed in advance: ZeroDivisionError"),
        (lambda: [0, math.nan], r"failed in advance: it gave ẋ = \[0.0, nan\]"),
        (lambda: threading.Event().wait(5), "has been blocked in advance for 0.3 s"),
    ],
)
def test_the_agent_at_fault_is_named_among_those_that_are_integrated_together(fault, message):
    def slope(t, x, u, d):
        return fault() if x[0] == 2 else [0, 0]

    with pytest.raises(PlantError, match=f"at step 0, the plant slope of agent 3 {message}"):
        simulate(carts(use=slope, timeout=0.3))


def test_each_agent_has_the_whole_timeout_though_they_are_integrated_together():
    def slow(t, x, u, d):
        time.sleep(0.012)
        return [0, 0]

    scenario = carts(size=16, use=slow, timeout=1) | {"run": {"step": 0.05, "duration": 0.05}}
    assert simulate(scenario).steps == 1


@pytest.mark.parametrize(("timeout", "in_main"), [(5, False), ("inf", True)])
def test_code_keeps_to_one_thread_and_on_step_to_the_callers(timeout, in_main):
    called, told = set(), set()

    def slope(t, x, u, d):
        called.add(threading.current_thread())
        return [0, 0]

    simulate(carts(use=slope, timeout=timeout), on_step=lambda *_: told.add(threading.get_ident()))
    assert [each is threading.current_thread() for each in called] == [in_main]
    assert told == {threading.get_ident()}
