"""What the certificate says of laws and goals, and what it shows and leaves out."""

import json
import math
import pickle
from dataclasses import replace

import numpy as np
import pytest

from h2sync.api import design, simulate
from h2sync.design import Graph, Options, Plant, TruePlant, report
from h2sync.design import design as design_gains
from helpers.laws_published import PD_RING, cruise, integrators

CART = {"A": [[0, 1], [0, 0]], "B": [0, 1], "C": [1, 0]}


def labels(found):
    return {row.label for row in report.rows(found)}


@pytest.mark.parametrize(
    "tables",
    [
        {},
        {"graph": {"family": "grid", "size": [2, 3], "leader": "2"}},
        {"graph": {"family": "path", "size": 5, "leaders": ["1", "5"]}},
        {"goal": {"error": "[x - mean(x); diff(u)]"}, "run": {"step": 0.05, "delay": 1}},
        {
            "agents": {"all": {"controller": {"law": "u = K*(heard(y) - 2.1*y)"}}},
            "goal": {"error": "x"},
        },
        {"reference": {"pinned": {"1": 2}}, "goal": {"error": "x - leader(x)"}},
    ],
)
def test_the_modes_have_the_figures_of_the_whole_loop(tables):
    scenario = PD_RING | tables
    # An agent with a plant of its own keeps the network from splitting.
    own = {"3": {"plant": {"use": "linear", "B": [0, 1]}}}
    split = design(scenario).actual
    whole = design(scenario | {"agents": scenario["agents"] | own}).actual
    assert [type(each.figures.form).__name__ for each in (split, whole)] == ["Split", "Whole"]
    for name in ("sampled_cost", "time_constant", "peak_gain"):
        assert getattr(split, name) == pytest.approx(getattr(whole, name), rel=1e-6)


def test_opposed_camps_are_stable_only_if_the_signs_are_balanced():
    def stable(last):
        edges = [["1", "2", 1], ["2", "3", -1], ["3", "1", last]]
        tables = {"graph": {"edges": edges, "signed": True}, "goal": {"error": "x"}}
        law = {"law": "u = heard(y) - 2*y"}
        to_zero = design(integrators("path", 3, 0.1, law) | tables).actual.stable
        tables["goal"] = {"error": "2*x - heard(x)"}
        return to_zero, design(integrators("path", 3, 0.1, law) | tables).actual.stable

    # Balanced camps settle at opposite values. With an odd cycle, all go to zero.
    assert (stable(-1), stable(1)) == ((False, True), (True, True))


def test_plants_of_other_orders_have_a_cost_where_the_error_is_in_y():
    lagging = {"use": "linear", "A": [[0, 1], [0, -50]], "B": [0, 50], "C": [1, 0], "E": [1, 0]}
    scenario = integrators("path", 3, 0.01, {"law": "u = -diff(y)"}, goal={"error": "diff(y)"})
    scenario["plant"] = {"A": 0, "B": 1, "C": 1, "E": 1, "D1": 0}
    alike = design(scenario).actual.sampled_cost
    scenario["agents"]["2"] = {"plant": lagging | {"x0": [0, 0]}}
    assert alike < design(scenario).actual.sampled_cost < 1.1 * alike


def test_a_law_that_needs_a_special_start_is_not_stable():
    # The error dies away only while the states sum to zero, or rather are all zero.
    law = {"states": {"v": 0}, "law": "u = -diff(y) + v\nv+ = v"}
    found = design(integrators("cycle", 4, 0.1, law))
    assert found.actual.stable is False
    assert "an error stays for ever" in found.warnings[0]


def test_a_motion_that_grows_unseen_gets_a_warning():
    found = design(integrators("cycle", 4, 0.1, {"law": "u = -diff(y) + 0.5*y"}))
    assert found.actual.stable
    assert f"grows like exp({math.log(1.05) / 0.1:.4g}·t)" in found.warnings[0]


def test_a_motion_that_the_error_never_shows_is_not_the_time_constant():
    # The mean decays by 0.999 in a step, and the slowest difference by 0.799.
    actual = design(integrators("cycle", 4, 0.1, {"law": "u = -diff(y) - 0.01*y"})).actual
    assert actual.time_constant == pytest.approx(-0.1 / math.log(0.799))


def test_an_unstable_plant_has_a_least_gain_too():
    scenario = integrators("path", 2, 0.01, {"law": "u = -2*diff(y)"})
    scenario["plant"]["A"], S = 1, math.expm1(0.01)
    # The difference steps by Φ − 4 S·factor, which must stay between −1 and 1.
    assert design(scenario).actual.gain_margin == pytest.approx((1 / 4, (2 + S) / (4 * S)))


@pytest.mark.parametrize(
    "graph", [Graph.family("cycle", 4), Graph.family("path", 3, directed=True)]
)
def test_a_slow_pole_beside_a_growing_one_leaves_the_cost_right(graph):
    A = [[-0.9, 1, -0.1, 0], [9, 0, -130, 0], [0, 0, -150, 0], [-1, 0, 0, -0.05]]
    plant = Plant.from_matrices(A, [0, 0, 150, 0], np.eye(2, 4))
    found = design_gains(plant, graph, step=0.001, delay=1, fleet={"2": TruePlant()})
    assert found.actual.sampled_cost == pytest.approx(found.sampled_cost, rel=1e-7)


def test_a_discrete_plant_is_certified_as_it_is():
    scenario = integrators("path", 2, 1, {"law": "u = -0.2*diff(y)"}, goal={"error": "diff(x)"})
    scenario["plant"] = {"A": -0.3, "B": 1, "C": 1, "E": 1, "sensor_noise": 0, "dt": 1}
    # The difference steps by −0.3 − 0.4, takes two noises, and is the error at two agents.
    assert design(scenario).actual.sampled_cost == pytest.approx(4 / (1 - 0.7**2))


def test_the_table_has_no_figure_of_gains_that_no_agent_uses():
    found = design(PD_RING)
    assert labels(found) >= {"stable", "sampled cost", "largest delay", "gain margin", "peak gain"}
    assert not labels(found) & {"F", "cost J", "floor", "largest step", "synchronises"}
    assert "130.28423" in found._repr_html_()
    as_json = json.loads(json.dumps(found.to_dict(), allow_nan=False))
    h2 = design({key: PD_RING[key] for key in ("plant", "graph", "run")}).to_dict()
    assert all(as_json[key] == h2[key] for key in ("F", "cost", "sampled_cost", "max_delay"))
    assert (as_json["uncovered"], as_json["peak_gain"]) == (list("123456"), None)


def test_what_a_plain_design_leaves_out_is_shown():
    found = design({"plant": CART, "graph": PD_RING["graph"], "agents": {"all": {"u_max": 1}}})
    assert found.actual is None
    assert report.Row("leaves out", "input limits") in report.rows(found)


def test_a_run_computes_no_margin_and_no_gain():
    found = design(cruise())
    found.to_dict(quick=True)
    lazy = {"time_constant", "gain_margin", "peak_gain", "string_gain", "max_loss"}
    assert not lazy & vars(found.actual.figures).keys()


def test_a_certificate_whose_figures_were_read_can_go_to_another_process():
    found = design(cruise(cars=3))
    gains = found.actual.peak_gain, found.actual.string_gain
    again = pickle.loads(pickle.dumps(found)).actual
    assert (again.peak_gain, again.string_gain) == gains


def test_a_design_that_is_passed_to_a_run_is_certified_for_that_runs_law():
    scenario = PD_RING | {"run": {"step": 0.05, "duration": 0.5}}
    result = simulate(scenario | {"parameters": {"K": [-1, 1]}}, design=design(scenario))
    assert "not stable" in result.warnings[0]


def test_a_large_network_says_which_figures_it_lacks():
    plant, graph = Plant.from_matrices(0, 1, 1), Graph.family("path", 600)
    found = design_gains(plant, graph, Options(F=-1, G=1), step=0.1)
    assert (found.time_constant, found.peak_gain) == (None, None)
    assert "--exact" in {row.label: row.value for row in report.rows(found)}["time constant"]
    slowest = 1 - 0.1 * (2 - 2 * math.cos(math.pi / 600))
    assert replace(found, exact=True).time_constant == pytest.approx(-0.1 / math.log(slowest))


def test_the_string_gain_finds_a_frequency_at_which_the_agent_before_stands_still():
    # The law 1 + z⁻² gives agent 2 no input at a quarter of the sampling rate. The later samples of
    # agent 3 have no such zero there, and the coupling moves it all the same.
    scenario = {
        "plant": {"A": -0.1, "B": 1, "C": 1},
        "graph": {"edges": [[1, 2, 1], [2, 3, 0.5]], "directed": True},
        "run": {"step": 0.1},
        "agents": {"all": {"controller": {"law": "u = -0.2*sensed(y) - 0.2*past(diff(y), 0.2)"}}},
        "links": {"override": [{"from": 2, "to": 3, "delay": 2}]},
        "world": {"use": "linear", "coupling": 0.3},
    }
    assert design(scenario).actual.string_gain > 100
