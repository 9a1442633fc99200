"""Sweeps: their rows, where they run, and what may go wrong."""

import csv
import os
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from h2sync.agents import Controller
from h2sync.api import RecordingError, ScenarioError, demo, design, load, simulate, sweep
from h2sync.api.sweeps import workers as job

LAW = "agents.all.controller"


def tanks(**tables):
    return {
        "plant": {"A": 0, "B": 1, "C": 1},
        "graph": {"family": "cycle", "size": 3},
        "run": {"step": 0.1, "duration": 2, "seed": 5},
        "disturbances": [{"agent": "all", "kind": "noise", "value": [1, 1]}],
    } | tables


def law(act=lambda self, y: -self.gain * y):
    """A class that no other process can import, as one from a notebook."""

    def start(self, setup, gain=1.0):
        self.gain = gain

    return type("Law", (Controller,), {"__init__": start, "act": act, "receive": lambda *_: None})


def column(found, name):
    return [row[name] for row in found.rows]


def test_each_row_is_the_simulation_of_its_values_and_seed():
    found = sweep(tanks(), {"links.loss": [0, 0.3], "graph.size": [3, 4]}, seeds=2, processes=1)
    expected = []
    for loss, size, seed in np.ndindex(2, 2, 2):
        one = tanks(links={"loss": 0.3 * loss}, graph={"family": "cycle", "size": 3 + size})
        one["run"]["seed"] += seed
        result, made = simulate(one), design(one)
        expected.append(
            {"links.loss": 0.3 * loss, "graph.size": 3 + size, "run.seed": 5 + seed}
            | {"sampled_cost": made.actual.sampled_cost if loss else made.sampled_cost}
            | {"run_cost": result.run_cost, "disagreement": result.disagreement, "error": None}
            | {"step": 0.1, "stable": True}
        )
    assert found.rows == expected
    costs = np.array([row["run_cost"] for row in expected]).reshape(4, 2) / 2
    summary = found.summary()
    assert [row["cost_per_second"] for row in summary] == pytest.approx(costs.mean(axis=1))
    assert [row["spread"] for row in summary] == pytest.approx(costs.std(axis=1, ddof=1))
    assert (found.warnings, found.caveats, found.interrupted) == ([], [], False)


def study(**where):
    vary = {LAW: {"H2": None, "mine": law()}, "links.loss": [0, 0.2], "run.step": [0.1, 5]}
    return sweep(tanks(), vary, seeds=3, **where).rows


def test_the_rows_are_the_same_in_one_process_on_ours_and_on_threads():
    rows = study(processes=1)
    assert len({row["run_cost"] for row in rows}) > 9
    assert study(processes=2) == rows
    with ThreadPoolExecutor(3) as threads:
        assert study(executor=threads) == rows


@pytest.mark.slow
def test_the_rows_are_the_same_on_a_process_pool_and_on_a_dask_cluster():
    from distributed import Client, LocalCluster

    rows = study(processes=1)
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        assert study(executor=pool) == rows
    local = {"host": "127.0.0.1", "dashboard_address": None}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster,
        Client(cluster) as dask,
    ):
        assert study(executor=dask.get_executor()) == rows


def test_seeds_share_a_design(monkeypatch):
    made = []
    monkeypatch.setattr(
        job, "design_quietly", lambda each, exact: made.append(each) or design(each)
    )
    found = sweep(tanks(), {"run.seed": [9, 2, 4], "run.delay": [0, 1]}, processes=1)
    assert (len(made), column(found, "run.seed")) == (2, [9, 2, 4] * 2)


@pytest.mark.slow
def test_workers_use_one_blas_thread_and_give_a_warning_once(caplog):
    threads = law(lambda self, y: max(pool["num_threads"] for pool in threadpool_info()))
    scenario = tanks(agents={"all": {"controller": threads, "x0": [0]}}, disturbances=[])
    scenario["agents"]["1"] = {"controller": law(lambda self, y: 1)}
    scenario["run"]["duration"] = 0.1
    with threadpool_limits(2):
        found = sweep(scenario, seeds=3, processes=2)
    assert column(found, "disagreement") == pytest.approx([0] * 3, abs=1e-15)
    assert [record.getMessage() for record in caplog.records] == found.warnings


@pytest.mark.slow
def test_a_run_that_fails_records_why_and_the_others_go_on():
    def spin(self, y):
        while True:
            sum(range(9))

    laws = {
        "raises": law(lambda self, y: 1 / 0),
        "diverges": law(lambda self, y: 1e9 * y),
        "blocks": {"use": law(spin), "timeout": 0.3},
        "crashes": law(lambda self, y: os._exit(3)),
        "works": law(),
    }
    found = sweep(tanks(), {LAW: laws}, seeds=2, processes=2)
    words = ["ZeroDivisionError", "diverged", "has been blocked in act", "process that ran it died"]
    assert [row[LAW] for row in found.rows] == list(np.repeat(list(laws), 2))
    assert all(words[i // 2] in row["error"] for i, row in enumerate(found.rows[:8]))
    assert found.rows[8:] == sweep(tanks(), {LAW: {"works": law()}}, seeds=2, processes=1).rows
    assert column(found, "sampled_cost") == [None] * 10


def test_a_refused_design_or_combination_fails_only_its_rows():
    vary = {"run.step": [0.1, 5], "links.loss": [0.1, 0.9], "links.burst": [2, 20]}
    errors = column(sweep(tanks(), vary, processes=1), "error")
    assert [error is None for error in errors] == [True, True, False, True] + [False] * 4
    assert "burst" in errors[2]
    assert "unstable" in errors[4]


def test_an_interruption_keeps_the_rows_that_are_done():
    def progress(fraction):
        if fraction >= 0.5:
            raise KeyboardInterrupt

    found = sweep(tanks(), {"run.delay": [0, 1]}, seeds=3, processes=1, progress=progress)
    assert found.interrupted
    assert found.rows == sweep(tanks(), {"run.delay": [0]}, seeds=3, processes=1).rows


@pytest.mark.parametrize(
    ("given", "key", "value", "written"),
    [
        ({}, "plant.sensor_noise", 4, {"plant": {"A": 0, "B": 1, "C": 1, "sensor_noise": 4}}),
        (
            {},
            "disturbances.1.value.2",
            0,
            {"disturbances": [{"agent": "all", "kind": "noise", "value": [1, 0]}]},
        ),
        (
            {"agents": {1: {"x0": [3]}}},
            'agents."1".u_max',
            0,
            {"agents": {1: {"x0": [3], "u_max": 0}}},
        ),
        (
            {"agents": {"all": {"controller": (mine := law())}}},
            "agents.2.controller.parameters.gain",
            3,
            {
                "agents": {
                    "all": {"controller": mine},
                    "2": {"controller": {"use": mine, "parameters": {"gain": 3}}},
                }
            },
        ),
    ],
)
def test_any_key_can_be_varied_also_in_a_loaded_scenario(given, key, value, written):
    found = sweep(load(tanks(**given)).with_run(delay=1), {key: [value]})
    expected = simulate(load(tanks(**written)).with_run(delay=1)).run_cost
    assert column(found, "run_cost") == [pytest.approx(expected, rel=1e-12)]


def test_a_mapping_that_was_changed_after_loading_has_no_say():
    scenario = load(tables := tanks())
    tables["plant"]["A"] = -5
    expected = [simulate(scenario.with_run(seed=seed)).run_cost for seed in (5, 6)]
    assert column(sweep(scenario, seeds=2, processes=1), "run_cost") == pytest.approx(expected)


@pytest.mark.parametrize(
    ("vary", "options", "message"),
    [
        ({"links.los": [0]}, {}, "links.los.*did you mean 'loss'"),
        ({"loss": [0]}, {}, "key 'loss' is unknown"),
        ({"links..loss": [0]}, {}, "is no key"),
        ({"run.step.a": [0]}, {}, "0.1 is no table"),
        ({"disturbances.0.value": [0]}, {}, "by its number from 1 to 1"),
        ({"agents.9.u_max": [1]}, {}, "no agent '9'"),
        ({LAW: [law()], f"{LAW}.parameters.gian": [1]}, {}, "argument 'gian'"),
        ({"run.delay": [0, 1], "links.loss": [0, 1.5]}, {}, r"with links.loss = 1\.5: "),
        ({"links.loss": 0.1}, {}, "over a list of values, not 0.1"),
        ({"links.loss": "0,0.1"}, {}, "over a list of values"),
        ({"links.loss": []}, {}, "no values"),
        ({"run.duration": ["inf"]}, {}, "must end"),
        ({"run.seed": [1, 2]}, {"seeds": 2}, "keep one"),
        ({}, {"seeds": -1}, "seeds is -1"),
        ({"run.delay": range(10**12)}, {}, "limit is 100,000 runs"),
        ({"run.delay": range(1000)}, {"seeds": 101}, "101,000 runs are too many"),
        (
            {LAW: [{"use": law(), "parameters": {"gain": threading.Lock()}}]},
            {"seeds": 2, "processes": 2},
            "cannot be sent to another process",
        ),
    ],
)
def test_bad_input_is_refused_before_any_run(vary, options, message):
    with pytest.raises(ScenarioError, match=message):
        sweep(tanks(), vary, progress=pytest.fail, **options)


def test_a_default_that_every_agent_overrides_is_refused():
    with pytest.raises(ScenarioError, match="no effect, because every agent has its own x0"):
        sweep(demo(), {"agents.all.x0": [[0, 0], [1, 1]]})


@pytest.fixture(scope="module")
def named():
    laws = {"=1+1": None, "<b>$a_b$ é": {"use": "static", "gain": 1}}
    return sweep(tanks(), {LAW: laws, "plant.A": [-1, 0]}, seeds=3, processes=1)


def test_names_stay_text_in_a_spreadsheet_and_in_a_notebook(named, tmp_path):
    named.to_csv(tmp_path / "table.csv")
    with (tmp_path / "table.csv").open(encoding="utf-8-sig", newline="") as file:
        rows = list(csv.DictReader(file))
    assert (rows[0][LAW], rows[0]["plant.A"], rows[-1][LAW]) == ("'=1+1", "-1", "<b>$a_b$ é")
    assert [float(row["run_cost"]) for row in rows] == column(named, "run_cost")
    assert "&lt;b&gt;" in named._repr_html_()
    with pytest.raises(RecordingError, match="exists already"):
        named.to_csv(tmp_path / "table.csv")


def test_the_frame_has_the_rows(named):
    means = named.to_frame().groupby([LAW, "plant.A"], sort=False)["run_cost"].mean() / 2
    assert list(means) == pytest.approx([row["cost_per_second"] for row in named.summary()])


def test_the_figure_shows_the_mean_beside_the_certificate(named, tmp_path):
    figure = named.plot(tmp_path / "costs.png")
    (axes,), summary = figure.axes, named.summary()
    heights = [list(line.get_ydata()) for line in axes.lines]
    assert [row["sampled_cost"] for row in summary[:2]] in heights
    assert [row["cost_per_second"] for row in summary[2:]] in heights
    name = figure.legends[0].get_texts()[1]
    assert (name.get_text(), name.get_parse_math()) == ("<b>$a_b$ é", False)
    assert named.plot(against=LAW).axes[0].get_xticklabels()[0].get_text() == "=1+1"
    with pytest.raises(RecordingError, match=r"did you mean 'plant\.A'"):
        named.plot(against="plant.a")


def noise(*agents, **keys):
    return [{"agent": agent, "kind": "noise", "value": [1, 1], **keys} for agent in agents]


LED = {"family": "path", "size": 3, "leader": 1}


@pytest.mark.parametrize(
    ("tables", "reason"),
    [
        ({"graph": LED, "disturbances": noise(2, 3)}, None),
        ({"graph": LED}, "the leader's disturbances"),
        ({"design": {"integral": True}}, "integral action"),
        ({"disturbances": noise("all", at=1)}, "other disturbances"),
    ],
)
def test_a_sweep_says_why_its_runs_need_not_match_the_certificate(tables, reason):
    caveats = sweep(tanks(**tables), processes=1).caveats
    assert [reason in text for text in caveats] == [True] * bool(reason)


@pytest.mark.parametrize(
    ("key", "tables"),
    [
        ("plant.C1", {"plant": {"A": 0, "B": 1, "C": 2}}),
        ("disturbances[1].at", {"disturbances": noise("all", at=2)}),
    ],
)
def test_a_key_may_be_spelled_as_messages_spell_it(key, tables):
    (row,) = sweep(tanks(), {key: [2]}, processes=1).rows
    assert row["run_cost"] == simulate(tanks(**tables)).run_cost


def test_varying_one_entry_of_an_agents_vector_keeps_the_others_of_the_default():
    def carts(**own):
        plant = {"A": [[0, 1], [0, 0]], "B": [0, 1], "C": [1, 0]}
        return tanks(plant=plant, disturbances=[], agents={"all": {"x0": {"x2": 20}}, **own})

    (row,) = sweep(carts(), {"agents.2.x0.x1": [5]}, processes=1).rows
    assert row["run_cost"] == simulate(carts(**{"2": {"x0": [5, 20]}})).run_cost
