"""The certificate of links that are late, silent or off, against runs of the simulator."""

import numpy as np
import pytest

from h2sync.api import design, simulate
from helpers.laws_published import PD_RING, integrators

STEP, PERIOD = 0.1, 6
TRIANGLE = [["1", "2", 1], ["2", "3", 0.5], ["3", "1", 1]]
CONTROLLERS = {
    "predict": ({}, "predict"),
    "hold": ({}, "hold"),
    "law": ({"controller": {"law": "u = -diff(y) - 0.2*sensed(y)"}}, "hold"),
    "static": ({"controller": {"use": "static", "gain": 0.8, "local": -0.1}}, "hold"),
}
SWITCHES = [{"at": 0.1, "edges": [["1", "2"], ["2", "3"]]}, {"at": 0.4, "edges": [["3", "1"]]}]
OUTAGE = {"from": "1", "to": "2", "at": 0.1, "duration": 0.4, "every": 0.6}
LATE = [{"from": "1", "to": "2", "delay": 2}]
PATTERNS = {
    "every": {"links": {"every": 3}},
    "outage past its timeout": {"outages": [OUTAGE], "links": {"override": LATE}},
    "switches and every": {"switches": SWITCHES, "links": {"period": 0.6, "every": 2}},
    "a link that is there only during its outage": {
        "switches": SWITCHES,
        "outages": [{"link": ["1", "2"], "at": 0.1, "duration": 0.3, "every": 0.6}],
        "links": {"period": 0.6},
    },
}


def triangle(kind, tables):
    agents, rule = CONTROLLERS[kind]
    return {
        "plant": {"A": -0.1, "B": 1, "C": 1, "sensor_noise": 0.5},
        "graph": {"edges": TRIANGLE},
        "run": {"step": STEP, "delay": 1, "duration": 60, "link_timeout": 0.2},
        "agents": {"all": {"x0": [0], **agents}},
        **tables,
        "links": tables["links"] | {"missing": rule},
    }


def kicked(scenario, agent, channel, at):
    impulse = {"agent": agent, "kind": "impulse", "value": np.eye(2)[channel].tolist(), "at": at}
    return scenario | {"disturbances": [impulse]}


@pytest.mark.parametrize(
    ("kind", "pattern"),
    [
        pytest.param(kind, pattern, marks=[pytest.mark.slow] * (kind != "predict"))
        for kind in CONTROLLERS
        for pattern in PATTERNS
    ],
)
def test_a_periodic_cost_is_the_mean_over_impulses_at_every_step_of_the_period(kind, pattern):
    scenario = triangle(kind, PATTERNS[pattern])
    found = design(scenario)
    costs = [
        simulate(
            kicked(scenario, agent, channel, (2 * PERIOD + phase) * STEP), design=found
        ).run_cost
        for agent in "123"
        for channel in (0, 1)
        for phase in range(PERIOD)
    ]
    assert found.actual.sampled_cost == pytest.approx(sum(costs) / PERIOD, rel=1e-7)
    assert found.actual.leaves_out == ()


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["predict", "law"])
def test_the_mean_of_noisy_runs_with_late_and_lost_samples_is_the_cost(kind):
    links = {"loss": 0.2, "latency": [0.05, 0.3], "override": [LATE[0] | {"loss": 0.6}]}
    scenario = triangle(kind, {"links": links})
    scenario["disturbances"] = [{"agent": "all", "kind": "noise", "value": [1, 1]}]
    scenario["run"] |= {"duration": 600, "link_timeout": 100}
    found = design(scenario)
    runs = [scenario | {"run": scenario["run"] | {"seed": seed}} for seed in range(8)]
    rates = [simulate(run, design=found).run_cost / 600 for run in runs]
    error = np.std(rates, ddof=1) / np.sqrt(len(rates))
    assert abs(np.mean(rates) - found.actual.sampled_cost) < 3.5 * error < 0.15 * np.mean(rates)


def test_the_best_delay_is_the_one_of_least_cost():
    def at(delay):
        run = {"step": 0.02, "delay": delay, "link_timeout": 20}
        return design(PD_RING | {"run": run, "links": {"latency": [0, 0.15]}}).actual

    costs = [at(delay).sampled_cost for delay in range(1, 10)]
    assert at(4).best_delay == 1 + np.argmin(costs)


def test_switches_that_never_join_the_agents_are_not_stable_with_or_without_loss():
    halves = [
        {"at": 0, "edges": [["1", "2"], ["4", "5"]]},
        {"at": 0.5, "edges": [["2", "3"], ["3", "4"]]},
    ]
    for loss in (0, 0.1):
        found = design(PD_RING | {"switches": halves, "links": {"period": 1, "loss": loss}})
        assert found.actual.stable is False
        assert any("cut agent 6 off for good" in text for text in found.warnings)


def test_a_pattern_that_ends_is_judged_by_what_is_left():
    outage = {"agent": "1", "at": 1, "duration": 2}
    assert design(PD_RING | {"outages": [outage]}).actual.sampled_cost == pytest.approx(130.284226)
    ring = [[str(k), str(k % 6 + 1)] for k in range(1, 7)]
    late = design(PD_RING | {"switches": [{"at": 0, "edges": ring[:1]}, {"at": 2, "edges": ring}]})
    assert late.actual.sampled_cost == pytest.approx(130.284226)


def test_an_endless_outage_is_not_stable_and_no_refusal():
    cart = {"A": [[0, 1], [0, 0]], "B": [0, 1], "C": [1, 0]}
    scenario = {
        "plant": cart,
        "graph": {"family": "cycle", "size": 4},
        "links": {"missing": "zero"},
    }
    found = design(scenario | {"outages": [{"agent": "1", "at": 1, "duration": "inf"}]})
    found.require()
    assert (found.stable, found.actual.stable) == (True, False)


def test_a_pattern_beside_loss_is_named_as_left_out():
    actual = design(PD_RING | {"links": {"loss": 0.3, "every": 2, "quantum": 0.01}}).actual
    assert actual.leaves_out == ("link timeouts", "links.every", "links.quantum")
    assert actual.sampled_cost == pytest.approx(106.973799)


def test_loss_that_would_time_links_out_gets_a_warning_with_a_timeout_that_does_not():
    def warnings(timeout):
        run = {"step": 1, "duration": 2000, "link_timeout": timeout}
        law = {"law": "u = -0.1*diff(y)"}
        return design(integrators("path", 4, 1, law, links={"loss": 0.4}, run=run)).warnings

    # Six links begin 2,880 gaps, of which 0.4¹⁰ outlast 10 steps: 0.3 of a timeout.
    assert "is 1 step: set it to 20 s" in warnings(1)[0]
    assert (len(warnings(10)), warnings(20)) == (1, ())


@pytest.mark.slow
def test_a_rule_that_bears_far_more_loss_is_named():
    scenario = {
        "plant": {"A": [[0, 1], [0, 0]], "B": [0, 1], "C": [1, 0]},
        "graph": {"family": "path", "size": 8},
        "reference": {"pinned": ["1"]},
        "design": {"integral": True},
        "run": {"step": 0.01},
    }
    for loss in (0.01, 0.2):
        warning = design(scenario | {"links": {"loss": loss}}).warnings[-1]
        assert '0.0287 here, but links.missing = "hold" bears 0.79' in warning
    held = design(scenario | {"links": {"loss": 0.2, "missing": "hold"}})
    assert not any("links.missing" in text for text in held.warnings)
