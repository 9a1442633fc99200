"""The certificate of networks whose figures were computed independently, or published."""

import math

import numpy as np
import pytest

from h2sync.api import demo, design
from helpers.laws_published import PD_RING, cruise, integrators

PAPER = "w+ = Phi*w + S*(B*diff(u) + G*(diff(y) - C*w))\nu = F*w"
SWITCHES = [
    {"at": 0, "edges": [["1", "2"], ["3", "4"], ["5", "6"]]},
    {"at": 0.5, "edges": [["2", "3"], ["4", "5"], ["6", "1"]]},
]
PATH = {"family": "path", "size": 6}


def digits(value):
    return pytest.approx(value, abs=1e-6)


@pytest.mark.parametrize(
    ("tables", "cost"),
    [
        ({}, 130.284226),
        ({"run": {"step": 0.05, "delay": 2}}, 174.022259),
        ({"links": {"loss": 0.3}}, 106.973799),
        ({"links": {"loss": 0.3, "missing": "zero"}}, 88.968433),
        ({"graph": PATH | {"leaders": ["1", "6"]}, "goal": {"error": "diff(y)"}}, 5.480967),
        ({"links": {"loss": 0.1, "override": [{"link": ["1", "2"], "loss": 0.6}]}}, 113.773735),
        ({"run": {"step": 0.05, "delay": 1}, "links": {"latency": [0.02, 0.06]}}, 131.759829),
        ({"links": {"every": 2}}, 155.667997),
        ({"links": {"every": 4}}, 252.775040),
        ({"links": {"period": 1}, "switches": SWITCHES}, 70.777678),
        ({"world": {"use": "linear", "coupling": [[0, 0], [2, 0]], "graph": PATH}}, 126.959181),
    ],
)
def test_the_pd_ring_has_its_reference_costs(tables, cost):
    actual = design(PD_RING | tables).actual
    assert (actual.stable, actual.sampled_cost, actual.cost) == (True, digits(cost), None)
    assert set(actual.leaves_out) <= {"link timeouts"}


def test_the_pd_ring_has_its_reference_margins_and_no_warning():
    found = design(PD_RING)
    actual = found.actual
    assert (actual.peak_gain, actual.time_constant) == (digits(2.237597), digits(1.313020))
    assert actual.gain_margin == (0, pytest.approx(6.6667, abs=5e-5))
    assert (actual.max_delay, actual.string_gain, actual.best_delay) == (4, None, None)
    assert (actual.missing, actual.not_computed, found.warnings) == ("hold", {}, ())


@pytest.mark.parametrize(
    ("size", "controller", "norm"),
    [
        (6, {"law": "u = -0.1*diff(y)"}, 5.649236),
        (3, {"law": "u = -0.1*diff(y)"}, 2.734344),
        (6, {"use": "static", "gain": 0.1}, 5.927320),
    ],
)
def test_lossy_consensus_has_the_norms_of_hespe_and_others(size, controller, norm):
    tables = {"links": {"loss": 0.5, "missing": "zero"}, "goal": {"error": "x - mean(x)"}}
    actual = design(integrators("cycle", size, 1, controller, **tables)).actual
    assert math.sqrt(actual.sampled_cost) == digits(norm)


@pytest.mark.parametrize(("step", "cost"), [(0.01, 78.809639), (0.001, 76.594952)])
def test_the_pinned_ring_of_gao_jiao_and_hirche_has_its_cost(step, cost):
    plant = demo().to_dict()["plant"] | {"E": [[0.6, 0], [1, 0]], "C2": [[1, 1.2], [0, 0]]}
    scenario = {
        "plant": plant,
        "graph": {"family": "cycle", "size": 6},
        "reference": {"pinned": ["1"]},
        "design": {"F": [1.3414, -4.5669], "G": [1.0407, 1.2213]},
        "goal": {"error": "C2*(x - leader(x)) + D2*u"},
        "run": {"step": step},
    }
    actual = design(scenario).actual
    assert (actual.sampled_cost, actual.cost) == (digits(cost), None)


@pytest.mark.parametrize(
    ("scenario", "cost"),
    [
        (cruise(), 44.536488),
        (cruise() | {"links": {"loss": 0.3}}, 44.519326),
        (cruise() | {"run": {"step": 0.01, "delay": 5}}, 45.169158),
        (cruise(0.3), 32.354008),
    ],
)
def test_the_cruise_control_has_its_reference_costs(scenario, cost):
    assert design(scenario).actual.sampled_cost == digits(cost)


def test_the_cruise_control_is_string_stable_only_with_enough_headway():
    wide, close = design(cruise()).actual, design(cruise(0.3)).actual
    assert (wide.peak_gain, wide.time_constant) == (
        digits(11.760467),
        pytest.approx(2.72, abs=5e-3),
    )
    assert (wide.string_gain, close.string_gain) == (digits(1), digits(1.064136))


def test_a_long_chain_keeps_the_digits_of_a_short_one():
    short, long = (design(cruise(0.3, cars)).actual for cars in (5, 30))
    assert long.time_constant == pytest.approx(short.time_constant, rel=1e-9)
    assert long.string_gain == pytest.approx(short.string_gain, rel=1e-9)


def test_the_lag_of_static_makes_it_unstable_where_the_same_law_is_not():
    law = design(integrators("complete", 5, 0.02, {"law": "u = -10.2*diff(y)"}))
    assert law.actual.time_constant == pytest.approx(-0.02 / math.log(0.02))
    static = design(integrators("complete", 5, 0.02, {"use": "static", "gain": 10.2}))
    static.require()
    assert static.actual.stable is False
    assert math.exp(0.02 * static.actual.figures.growth) == digits(1.009950)
    assert "not stable" in static.warnings[0]
    assert "grows like exp(0.4951·t)" in static.warnings[0]


def paper_as_equations(delay=0, **tables):
    controller = {"states": {"w": [0, 0]}, "law": PAPER}
    given = demo().to_dict()
    network = {"plant": given["plant"], "graph": given["graph"], "agents": {"all": {}}}
    network["agents"]["all"]["controller"] = controller
    return network | {"run": {"step": 0.05, "delay": delay}} | tables


@pytest.mark.parametrize(
    ("scenario", "cost"),
    [
        (paper_as_equations(), 22.354247),
        (paper_as_equations(5), 29.314042),
        (paper_as_equations(links={"loss": 0.5}), 34.976473),
        (paper_as_equations(links={"loss": 0.2, "missing": "zero"}), 23.287601),
    ],
)
def test_the_papers_protocol_as_equations_has_the_built_in_costs(scenario, cost):
    assert design(scenario).actual.sampled_cost == digits(cost)


def test_the_papers_example_has_its_four_figures_built_in_and_as_equations():
    plain, typed = design(demo().with_run(step=0.05)), design(paper_as_equations())
    assert plain.actual is None
    for found in (plain.to_dict(), typed.to_dict()["actual"]):
        assert (found["time_constant"], found["peak_gain"]) == (digits(1.197745), digits(4.247044))
        assert found["gain_margin"] == [0, pytest.approx(5.7333, abs=5e-5)]
        assert found["string_gain"] is None
    assert typed.actual.max_delay == plain.max_delay


def test_the_string_gain_of_a_chain_of_integrators_is_that_of_one_link():
    # u = −k diff(y) gives u_i/u_{i−1} = kh/(z − 1 + kh), which peaks at z = −1 once kh > 1.
    chain = {"graph": {"family": "path", "size": 4, "directed": True}}
    gains = [
        design(integrators("path", 4, 0.1, {"law": f"u = -{k}*diff(y)"}) | chain).actual.string_gain
        for k in (5, 15)
    ]
    np.testing.assert_allclose(gains, [1, 1.5 / 0.5], rtol=1e-6)
