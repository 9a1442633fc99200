"""The closest approach, and `run.min_distance`."""

import re

import numpy as np
import pytest
from scipy.spatial.distance import pdist, squareform

from h2sync.api import ScenarioError, design, load, replay, run, simulate
from h2sync.plan.distances import ClosestApproach

CART = {"A": "[0 1; 0 0]", "B": "[0; 1]", "C": "[1 0]", "states": ["place", "speed"]}


def carts(swap=True, **keys):
    offsets = {1: {"place": 0}, 2: {"place": 2}, 3: {"place": 10}}
    swapped = {"at": 1, "within": 4, "offsets": {1: offsets[2], 2: offsets[1]}}
    return {
        "plant": CART | {"positions": ["place"]},
        "graph": {"family": "cycle", "size": 3},
        "run": {"step": 0.05, "duration": 6} | keys,
        "agents": {name: {"offset": each, "x0": each} for name, each in offsets.items()},
        "formations": [swapped] * swap,
    }


@pytest.mark.parametrize("seed", range(12))
def test_the_closest_pair_is_that_of_a_search_over_all_pairs(seed):
    random = np.random.default_rng(seed)
    points = random.normal(size=(30, random.integers(2, 40), 1 + seed % 3))
    points[random.random(points.shape[:2]) < 0.2] = np.nan
    approach = ClosestApproach([str(i) for i in range(points.shape[1])])
    for rows in np.array_split(np.arange(30), 3):
        approach.add(0.5 * rows, points[rows])
    table = np.array([squareform(pdist(each)) + np.diag([np.inf] * len(each)) for each in points])
    step, *pair = np.unravel_index(np.nanargmin(table), table.shape)
    assert approach.found.distance == pytest.approx(np.nanmin(table))
    assert (approach.found.agents, approach.found.t) == ([*map(str, pair)], step / 2)


def test_carts_that_are_sent_through_each_other_get_a_warning_and_a_caveat(tmp_path):
    result = simulate(carts(min_distance=0.5), out=tmp_path / "run.mcap", trace=True)
    # The moves are symmetric, so the carts meet half-way through them.
    expected = {"distance": pytest.approx(0, abs=1e-9), "agents": ["1", "2"], "t": 3.0}
    assert result.to_dict()["closest"] == expected
    assert replay(tmp_path / "run.mcap").to_dict()["closest"] == expected
    assert "takes agents 1 and 2 within" in result.warnings[0]
    assert "at 3 s, which is below run.min_distance = 0.5" in result.caveats[0]
    legend = result.plot(view="plane").legends[0]
    assert any(text.get_text().startswith("Closest") for text in legend.get_texts())


@pytest.mark.slow
def test_a_run_over_a_broker_warns_and_gets_the_caveat_too(caplog):
    result = run(carts(min_distance=0.5), processes=1)
    assert (result.closest.agents, result.closest.t) == (["1", "2"], 3.0)
    assert "at 3 s, which is below run.min_distance = 0.5" in result.caveats[0]
    assert sum("came within" in record.message for record in caplog.records) == 1


def test_offsets_are_held_to_the_least_distance():
    result = simulate(carts(swap=False, min_distance=2))
    assert (result.warnings, result.caveats) == ([], [])
    assert result.closest.distance == pytest.approx(2)
    (warning,) = design(carts(swap=False, min_distance=3)).warnings
    assert "offsets of agents 1 and 2 are 2 apart" in warning


def test_noise_on_the_sensors_is_no_approach():
    noise = [{"agent": "all", "kind": "noise", "value": [0, 0, 1]}]
    result = simulate(carts(swap=False) | {"disturbances": noise}, trace=True)
    gaps = np.abs(result.trace.x[:, 0, 0] - result.trace.x[:, 1, 0])
    assert result.closest.distance == pytest.approx(gaps.min())


@pytest.mark.parametrize(
    ("positions", "keys", "message"),
    [
        (["y2"], {}, "output 'y2' is unknown"),
        (["speed"], {}, "which no output measures"),
        (["place", "y1"], {}, "twice"),
        (3, {}, "list outputs by name"),
        (None, {"min_distance": 1}, r"as in \[plant\] positions"),
        (["place"], {"min_distance": -1}, "above 0"),
    ],
)
def test_bad_positions_and_distances_are_refused(positions, keys, message):
    with pytest.raises(ScenarioError, match=message):
        design(load(carts(**keys) | {"plant": CART | {"positions": positions}}))


@pytest.mark.parametrize(
    "plant",
    [{"dead_time": 0.1}, {"A": "[1 0.05; 0 1]", "B": "[0.00125; 0.05]", "dt": 0.05}],
    ids=["dead time", "discrete"],
)
def test_the_warning_follows_the_moves_of_a_discrete_model(plant):
    scenario = carts(min_distance=2)
    scenario["plant"] |= plant
    result = simulate(scenario, trace=True)
    gaps = np.abs(result.trace.x[:, 0, 0] - result.trace.x[:, 1, 0])
    (warning,) = (each for each in result.warnings if "change of formation" in each)
    apart, at = re.search(r"within (\S+) of each other at (\S+) s", warning).groups()
    assert float(apart) == pytest.approx(gaps.min(), abs=1e-3)
    assert float(at) == pytest.approx(0.05 * gaps.argmin())
