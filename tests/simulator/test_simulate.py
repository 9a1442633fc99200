"""What `simulate` reports, records and refuses."""

import logging
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from h2sync import api
from h2sync.agents import Controller, LocalPlant
from h2sync.simulator.disturbances import Streams
from helpers.manual import run_page
from helpers.studies import CAR_GAINS, Consensus, cars, normal, plain_loop, uniform
from helpers.support import ROOT, paper

NOISE = [{"agent": "all", "kind": "noise", "value": [1, 1]}]


def test_blocks_of_draws_are_the_protocols_numbers():
    names, first = [f"7/agent {number}/0/1" for number in range(900)], 2**40
    streams, steps = Streams(names), [0, 12, 13, 29]
    expected = [[normal(name, first + step) for name in names] for step in steps]
    np.testing.assert_allclose(streams.normal(first, 30)[steps], expected, rtol=0, atol=1e-14)
    expected = [[uniform(name, first + step + 1) for name in names] for step in steps]
    assert streams.uniform(first, 30)[steps].tolist() == expected


def test_a_one_way_ring_needs_its_own_design():
    plant, ring = {"A": [[0, 1], [0, 0]], "B": [0, 1], "C": [1, 0]}, {"family": "cycle", "size": 8}
    two_way = api.design({"plant": plant, "graph": ring})
    one_way = {"plant": plant, "graph": ring | {"directed": True}, "run": {"duration": 300}}
    borrowed = one_way | {"design": {"F": two_way.F, "G": two_way.G}}
    assert not api.design(borrowed).synchronises
    with pytest.raises(api.SpecificationError, match="do not synchronise"):
        api.simulate(borrowed)
    assert api.simulate(one_way).disagreement < 1e-6

    # The same gains, run all the same, do drive the agents apart.
    result = api.simulate(one_way, design=two_way)
    assert result.disagreement > 100
    assert "certificate is not this network's" in result.warnings[0]
    assert "further apart" in result.caveats[0]


def test_the_rounding_of_a_move_is_not_taken_for_drifting_apart():
    scenario = {
        "plant": {"A": [[0, 1], [0, 0]], "B": [0, 1], "C": [1, 0]},
        "graph": {"family": "path", "size": 3, "directed": True},
        "run": {"step": 0.05},
        "agents": {"all": {"x0": [0, 0]}},
        "formations": [{"at": 1, "within": 2, "offsets": {2: [1, 0]}}],
    }
    assert api.simulate(scenario).caveats == []


def test_a_design_from_elsewhere_runs_with_the_scenarios_rule_and_warns_once(caplog):
    found = api.design(paper(step=0.05))
    lossy = paper(step=0.05, duration=2) | {"links": {"loss": 0.3, "missing": "zero"}}
    result = api.simulate(lossy, design=found)
    assert (result.x, result.warnings) == (api.simulate(lossy).x, [])
    with caplog.at_level(logging.WARNING, "h2sync"):
        result = api.simulate(paper(step=0.01), design=found)
    assert result.steps == 400
    assert caplog.messages == result.warnings
    assert "step of 0.05 s" in result.warnings[0]
    with pytest.raises(api.ScenarioError, match="gains do not fit"):
        api.simulate(cars(), design=found)


@pytest.mark.parametrize("call", [api.design, api.simulate])
def test_a_warning_reaches_the_logger_and_the_json_once(call, caplog):
    sine = {"agent": "all", "kind": "sine", "value": [1, 0], "frequency": 9.9}
    with caplog.at_level(logging.WARNING, "h2sync"):
        assert call(paper(step=0.1)).to_dict()["warnings"] == []
        found = call(paper(step=0.1) | {"disturbances": [sine]})
    assert len(caplog.messages) == 1
    assert found.to_dict()["warnings"] == caplog.messages


@pytest.mark.slow
@pytest.mark.parametrize("rule", ["predict", "hold", "zero"])
def test_the_mean_cost_of_lossy_runs_is_the_certificates(rule):
    tables = paper(step=0.05, duration=500) | {"links": {"loss": 0.5, "missing": rule}}
    scenario = api.load(tables | {"disturbances": NOISE, "agents": {"all": {"x0": [0, 0]}}})
    found = api.design(scenario)
    runs = [api.simulate(scenario.with_run(seed=seed), design=found) for seed in range(12)]
    rates = [run.run_cost / 500 for run in runs]
    error = np.std(rates, ddof=1) / np.sqrt(len(rates))
    assert abs(np.mean(rates) - found.actual.sampled_cost) < 3 * error
    assert abs(np.mean(rates) - found.sampled_cost) > 4 * error


def test_a_fast_group_does_not_drift_in_a_long_run():
    # In agreement nobody acts, so any force on the common motion would be rounding.
    tables = cars({"family": "cycle", "size": 5}, duration=20_000)
    result = api.simulate(tables | {"agents": {"all": {"x0": [1e6, 30, 0]}}})
    np.testing.assert_allclose(list(result.x.values()), [[1.6e6, 30, 0]] * 5, rtol=1e-11, atol=0)


def test_an_unstable_leader_at_rest_stays_there():
    plant, graph = {"A": 1, "B": 1, "C": 1}, {"family": "path", "size": 3, "leader": 2}
    tables = {"plant": plant, "graph": graph, "agents": {"2": {"x0": [0]}}}
    result = api.simulate(tables | {"run": {"step": 0.02, "duration": 300}})
    assert result.x["2"] == [0]
    assert result.tracking_error < 1e-12


def test_simulations_in_threads_repeat_bit_for_bit():
    scenario = api.load(paper(duration=5) | {"links": {"loss": 0.1}, "disturbances": NOISE})
    found = api.design(scenario)
    with ThreadPoolExecutor(3) as pool:
        results = list(pool.map(lambda _: api.simulate(scenario, design=found), range(3)))
    results.append(api.simulate(scenario, design=found, on_step=lambda step, signals: None))
    assert all((each.x, each.run_cost) == (results[0].x, results[0].run_cost) for each in results)


def test_disturbances_that_are_given_twice_act_twice():
    push = {"agent": 2, "kind": "step", "value": [1, 0, 0], "at": 1}
    scenario = api.load(cars() | {"disturbances": [push, push, push | {"agent": "all"}]})
    expected = plain_loop(scenario, api.design(scenario))["x"]
    np.testing.assert_allclose(list(api.simulate(scenario).x.values()), list(expected.values()))


class Hidden(LocalPlant):
    def __init__(self, setup):
        self.y = np.zeros(1)

    def measure(self, d):
        return self.y

    def advance(self, u, d):
        self.y = self.y + 0.01 * u


def test_a_hidden_state_leaves_the_cost_open():
    tables = paper(duration=1)
    tables["agents"]["2"]["plant"] = Hidden
    result = api.simulate(tables)
    assert (result.run_cost, result.x["2"]) == (None, None)


class Chatty(Consensus):
    def sample(self, y, u):
        return np.ones(5)


class Failing(Controller):
    def __init__(self, setup):
        self.steps = 0

    def act(self, y):
        self.steps += 1
        return [np.nan if self.steps > 7 else 0]

    def receive(self, own, heard):
        pass


def test_a_controller_that_fails_is_named_with_its_step_and_the_steps_before_are_kept(tmp_path):
    tables, seen = paper(delay=2), []
    tables["agents"]["3"]["controller"] = Failing
    with pytest.raises(api.ControllerError, match=r"at step 7, the controller .* of agent 3"):
        api.simulate(tables, on_step=lambda step, _: seen.append(step), out=tmp_path / "run.mcap")
    # The last two steps' samples were still on their way.
    assert seen == [0, 1, 2, 3, 4]
    assert len(api.load_recording(tmp_path / "run.mcap").trace.t) == 5


def test_neighbours_whose_samples_do_not_fit_are_named_at_the_first_step():
    tables = paper()
    tables["agents"]["2"]["controller"] = Chatty
    with pytest.raises(api.RunError, match=r"step 0, .* agent 2 has 5 entries, .* agent 1 has 2"):
        api.simulate(tables)


def test_a_bad_controller_table_is_bad_input():
    tables = cars() | {"agents": {"2": {"controller": {"use": "static", "gain": [1, 2, 3]}}}}
    with pytest.raises(api.ScenarioError, match=r"agents\.2\.controller: gain"):
        api.simulate(tables)


@pytest.mark.parametrize("design", [CAR_GAINS, {"integral": True}], ids=["plain", "integral"])
def test_a_recorded_simulation_replays_with_the_same_cost(design, tmp_path):
    tables = cars(gains=design, duration=3) | {
        "reference": {"pinned": [1]},
        "targets": [{"within": 2, "value": {"speed": 1}}],
        "formations": [{"at": 1, "within": 1, "offsets": {3: [1, 0, 0]}}],
        "links": {"loss": 0.2, "burst": 2},
        "agents": {"4": {"controller": {"use": "static", "gain": [1, 1]}}} if "F" in design else {},
    }
    result = api.simulate(tables, out=tmp_path / "run.mcap")
    replayed = api.replay(tmp_path / "run.mcap")
    assert replayed.difference is None
    assert replayed.run_cost == pytest.approx(result.run_cost, rel=1e-9)


@pytest.mark.slow
def test_the_page_on_scenarios_runs_as_written(tmp_path):
    run_page(ROOT / "docs" / "scenario.md", tmp_path)


def test_a_loss_that_the_network_does_not_bear_is_warned_of_and_ends_the_run(caplog):
    tables = cars({"family": "cycle", "size": 5}, duration=4000)
    with pytest.raises(api.RunError, match=r"diverged: .* links.loss = 0.95 .* bears a loss of"):
        api.simulate(tables | {"links": {"loss": 0.95, "missing": "hold"}})
    assert "not stable with links.loss = 0.95" in caplog.text


class Compass(LocalPlant):
    """An integrator whose sensor wraps at ±π."""

    def __init__(self, setup):
        self.angle, self.h = setup.x0, setup.step

    def measure(self, d):
        return (self.angle + np.pi) % (2 * np.pi) - np.pi

    def advance(self, u, d):
        self.angle = self.angle + self.h * u


def test_headings_agree_the_short_way_round():
    plant = {"A": 0, "B": 1, "C": 1, "outputs": ["heading"]}
    agents = {"all": {"plant": {"use": Compass, "angles": ["heading"]}}, "1": {"x0": 3}}
    tables = {"plant": plant, "graph": {"family": "path", "size": 2}, "run": {"step": 0.1}}
    result = api.simulate(tables | {"agents": agents | {"2": {"x0": -3}}})
    np.testing.assert_allclose([result.y["1"], result.y["2"]], [[np.pi], [-np.pi]], atol=1e-4)
    assert result.disagreement < 1e-4
    assert result.run_cost is None
