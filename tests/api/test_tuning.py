"""`tune`, against optima that are known."""

import json
import math

import pytest

from h2sync.api import ScenarioError, SpecificationError, design, simulate, tune
from helpers.laws_published import PD_RING, cruise, integrators
from helpers.manual import run_page, run_shell
from helpers.support import ROOT

LATE_RING = PD_RING | {"run": {"step": 0.05, "delay": 2}}
PAIR = integrators("path", 2, 0.1, {"law": "u = -k*diff(y)"}, parameters={"k": 1, "spare": 0})
PAIR_GOAL = PAIR | {"goal": {"error": "diff(x)"}}


@pytest.mark.parametrize(
    "start",
    [[1, 1.5], *(pytest.param(K, marks=pytest.mark.slow) for K in ([100, 150], [0, 0]))],
)
def test_the_pd_ring_is_tuned_to_its_reference_figure_from_any_start(start):
    lines = []
    scenario = LATE_RING | {"parameters": {"K": start}}
    tuned = tune(scenario, {"K": None}, progress=lambda *line: lines.append(line))
    assert tuned.parameters["K"] == pytest.approx([0.2922, 0.4619], abs=1e-4)
    assert tuned.value == tuned.actual.sampled_cost == pytest.approx(41.699528, abs=1e-6)
    assert design(tuned.scenario).actual.sampled_cost == tuned.value
    assert "41.6995" in lines[-1][0]
    assert simulate(tuned.scenario).steps == 400


@pytest.mark.slow
@pytest.mark.parametrize(("scenario", "least"), [(cruise(0.3), 0.685), (cruise(radio=""), 3.16)])
def test_the_least_headway_is_found(scenario, least):
    tuned = tune(scenario, {"T": (0.1, 10)}, minimise="T", keep=["string_gain<=1"])
    assert tuned.parameters["T"] == pytest.approx(least, rel=2e-3)
    assert tuned.actual.string_gain <= 1 + 1e-6


@pytest.mark.slow
def test_a_limit_holds_the_search_back():
    # The difference steps by 1 − 0.2 k, which costs least at k = 5 and bears 10/k times B.
    assert tune(PAIR_GOAL, "k").parameters["k"] == pytest.approx(5, rel=1e-3)
    held = tune(PAIR_GOAL, ["k"], keep=["gain_margin>=4"])
    assert held.parameters == {"k": pytest.approx(2.5, rel=1e-3), "spare": 0}


def test_a_bound_that_is_reached_is_named():
    tuned = tune(PAIR_GOAL, {"k": (None, 2)}, maximise="k")
    assert tuned.parameters["k"] == 2
    assert "k is at a bound" in tuned.warnings[0]


@pytest.mark.slow
def test_a_start_that_only_the_loss_makes_unstable_is_left():
    scenario = PD_RING | {"links": {"loss": 0.93}}
    assert design(scenario).actual.stable is False
    assert tune(scenario, ["K"]).actual.stable


@pytest.mark.parametrize(
    ("vary", "keep", "message"),
    [
        ({"k": (-3, -1)}, [], "no values were found at which the network is stable"),
        ({"k": (0, 1)}, ["time_constant<=0.1"], "nearest are k = 1.*time_constant 0.448142"),
    ],
)
def test_what_cannot_be_met_is_a_specification_error(vary, keep, message):
    with pytest.raises(SpecificationError, match=message):
        tune(PAIR, vary, keep=keep)


@pytest.mark.parametrize(
    ("scenario", "vary", "keywords", "message"),
    [
        (PAIR, ["K"], {}, "has no 'K' to vary: did you mean 'k'"),
        (PAIR, ["spare"], {}, "would have no effect"),
        (PAIR, [], {}, "nothing to vary"),
        (PAIR, {"k": (2, 1)}, {}, "the lower one first"),
        (PAIR, {"k": (0, math.nan)}, {}, "give two numbers"),
        (PAIR, {"k": 3}, {}, "give two numbers"),
        (PAIR, ["k"], {"minimise": "peak"}, "neither a figure"),
        (PAIR, ["k"], {"keep": ["peak_gain=1"]}, "no limit to keep"),
        (PAIR, ["k"], {"keep": ["string_gain<=1"]}, "needs one leader"),
        (PD_RING, ["K"], {"minimise": "K"}, "K has 2 entries"),
        (PD_RING | {"links": {"every": 2}}, ["K"], {"minimise": "peak_gain"}, "has no peak_gain"),
    ],
)
def test_bad_input_names_its_cause(scenario, vary, keywords, message):
    with pytest.raises(ScenarioError, match=message):
        tune(scenario, vary, **keywords)


def test_the_command_prints_the_parameters_and_the_certificate_as_json(tmp_path):
    (tmp_path / "pair.json").write_text(json.dumps(PAIR_GOAL))
    found = json.loads(run_shell("h2sync tune pair.json --vary k=0: --json", tmp_path).stdout)
    assert found["parameters"]["k"] == pytest.approx(5, rel=1e-3)
    assert found["actual"]["sampled_cost"] == pytest.approx(0.4)


@pytest.mark.slow
def test_the_manuals_page_runs_as_written(tmp_path):
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    run_page(ROOT / "docs" / "tuning.md", tmp_path)
