"""Fragile designs are warned of, and the cures that messages name work."""

import csv
import json
import re

import numpy as np
import pytest

from h2sync import api
from h2sync.scenario import load, write_starter
from helpers.plants import CART, INVERTED, PINNED, RING, bears, ring_eigenvalues
from helpers.support import write

FACTORS = np.geomspace(1 / 1.5, 1.5, 21)
SIX = {"family": "cycle", "size": 6}
# Those of a path of four whose first agent hears the reference.
PINNED_EIGENVALUES = 2 - 2 * np.cos(np.pi * np.array([1, 3, 5, 7]) / 9)


def public_plant(public, name):
    model = json.loads((public / "plants" / f"{name}.json").read_text(encoding="utf-8"))
    return {key: model[key] for key in ("A", "B", "C1")}


def test_a_pendulum_that_falls_with_a_slightly_weaker_motor_is_warned_of_with_both_figures():
    tables = {"plant": INVERTED, "run": {"step": 0.01}} | PINNED
    found = api.design(tables)
    (warning,) = (text for text in found.warnings if "little margin" in text)
    assert re.search(r"0\.08\d?% weaker.* 156 s.*gain_margin = 1\.5.*refine", warning)
    assert [bears(found, PINNED_EIGENVALUES, [each]) for each in (0.9993, 0.999)] == [True, False]
    cured = api.design(tables | {"design": {"gain_margin": 1.5}})
    assert (cured.method, cured.warnings) == ("refine", ())
    assert bears(cured, PINNED_EIGENVALUES, FACTORS)


def test_refined_gains_at_the_edge_of_stability_are_warned_of_and_a_margin_tames_them(public):
    tables = {"plant": public_plant(public, "AC1"), "graph": SIX}
    found = api.design(tables | {"design": {"method": "refine"}})
    (warning,) = found.warnings
    assert re.search(r"% higher, or at a step just above.*time constant.*gain_margin", warning)
    cured = api.design(tables | {"design": {"gain_margin": 1.5}})
    assert bears(cured, [1, 3, 4], FACTORS)
    assert bears(cured, np.outer([1, 3, 4], FACTORS).ravel(), [1])
    assert cured.sampled_cost < 1.01 * found.sampled_cost
    assert not cured.warnings


PUBLIC = """AC1 AC4 HE1 HE3 NN2 PAS PSM REA1 TF1 EB1 drum_boiler magnetic_tape ship_heading
triple_pendulum HE6 IH CM2 JE1 AC10"""


@pytest.mark.parametrize(
    "name", ["laub_nonminimal", *(pytest.param(e, marks=pytest.mark.slow) for e in PUBLIC.split())]
)
def test_gains_for_public_plants_bear_the_margin_by_an_eigenvalue_test(public, name):
    tables = {"plant": public_plant(public, name), "graph": SIX, "run": {"step": 0.01}}
    found = api.design(tables | {"design": {"gain_margin": 1.5}})
    found.require()
    assert bears(found, [1, 3, 4], FACTORS)


@pytest.mark.slow
def test_the_margin_holds_with_integral_action_delay_and_one_way_links():
    chain = {"graph": {"family": "path", "size": 2, "directed": True}, "reference": {"pinned": 1}}
    tables = {"plant": INVERTED, "run": {"step": 0.02, "delay": 1, "duration": 200}} | chain
    tables["design"] = {"integral": True, "gain_margin": 1.5}
    found = api.design(tables)
    assert found.gain_margin[0] < 1 / 1.5 < 1.5 < found.gain_margin[1]
    for factor in (1 / 1.5, 1.5):
        own = {"all": {"plant": {"use": "linear", "B": [0, factor]}}}
        assert api.simulate(tables | {"agents": own}, design=found).tracking_error < 0.1


@pytest.mark.slow
async def test_a_margin_out_of_reach_exits_with_3_and_names_one_that_is_not(h2sync, tmp_path):
    plant = {"A": [[1]], "B": [[1]], "C": [[1]]}
    tables = {"plant": plant, "graph": RING, "run": {"step": 0.2}, "design": {"gain_margin": 3}}
    write(tmp_path / "s.json", tables)
    error = (await h2sync("design", tmp_path / "s.json").ends(3)).stderr
    assert "design.gain_margin is out of reach" in error
    margin = float(re.search(r"gain_margin\s+=\s+([\d.]+\d)", error)[1])
    found = api.design(tables | {"design": {"gain_margin": margin}})
    found.require()
    assert margin > 1.1
    assert bears(found, [2, 4], [1 / margin, margin])


@pytest.mark.parametrize(
    "tables",
    [
        {"plant": {"num": [0.2], "den": [1, -0.9], "dt": 10}, "graph": RING},
        {"plant": CART, "graph": {"family": "cycle", "size": 100}, "run": {"step": 0.02}},
    ],
)
def test_a_step_that_only_refined_gains_bear_is_said_to_work_with_refine(tables):
    with pytest.raises(
        api.SpecificationError, match=r'With design\.method = "refine", it is stable'
    ):
        api.simulate(tables)
    found = api.design(tables | {"design": {"method": "refine"}})
    assert bears(found, ring_eigenvalues(tables["graph"]["size"]), [1])


def test_refine_is_not_advised_where_it_fails_too():
    with pytest.raises(api.SpecificationError) as error:
        api.simulate({"plant": INVERTED, "run": {"step": 1}} | PINNED)
    assert "refine" not in str(error.value)


def test_a_default_step_that_refinement_makes_needlessly_short_names_a_longer_one(public):
    with (public / "graphs" / "ieee118.csv").open(encoding="utf-8", newline="") as file:
        edges = [[row["from"], row["to"], float(row["weight"])] for row in csv.DictReader(file)]
    tables = {"plant": CART, "graph": {"edges": edges}, "design": {"method": "refine"}}
    found = api.design(tables)
    assert ["run.step = 0.01 costs about 1.2% more" in text for text in found.warnings] == [True]
    longer = api.design(tables | {"run": {"step": 0.01}})
    assert longer.sampled_cost / found.sampled_cost == pytest.approx(1.012, abs=0.001)
    assert not longer.warnings


def test_the_starter_asks_for_refined_gains_with_a_margin_and_gets_no_warning(tmp_path):
    write_starter(tmp_path / "s.toml")
    options, found = load(tmp_path / "s.toml").design, api.design(tmp_path / "s.toml")
    assert (options.method, options.gain_margin, found.warnings) == ("refine", 1.5, ())
    assert bears(found, [2, 4], FACTORS)
    assert not api.simulate(tmp_path / "s.toml").caveats
