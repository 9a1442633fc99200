"""Each agent and each run has state of its own, wherever it runs, or else there is a warning."""

import importlib
import sys
import threading

import numpy as np
import pytest

import h2sync
from helpers.support import assert_same_states

LAWS = """
import random
import numpy as np
import h2sync

GAIN = 1.0


class Sum:
    total = 0.0

    def __call__(self, error):
        self.total += 0.05 * error
        return error + self.total


class Base(h2sync.Controller):
    def __init__(self, setup):
        self.setup, self.u = setup, 0.0

    def act(self, y):
        return [self.u]

    def receive(self, own, heard):
        self.u = self.law(sum(each[0] - own[0] for each in heard.values()))


class PI(Base):
    def __init__(self, setup, pi, **others):
        super().__init__(setup)
        self.law = pi


class P(Base):
    def law(self, error):
        return GAIN * error


class OnTheClass(Base):
    law = Sum()


KEPT = {"pi": Sum()}


class InAGlobal(Base):
    def law(self, error):
        return KEPT["pi"](error)


class InADefault(Base):
    def law(self, error, pi=Sum()):
        return pi(error)


class GlobalNoise(Base):
    def law(self, error):
        return error + np.random.randn() + random.random()


class OwnNoise(Base):
    def law(self, error):
        return error + self.setup.rng.normal()


class Draws(P):
    def act(self, y):
        return [self.setup.rng.normal()]
"""


@pytest.fixture
def mylaw(tmp_path, monkeypatch):
    (tmp_path / "mylaw.py").write_text(LAWS)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("PYTHONDONTWRITEBYTECODE", "1")
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    yield importlib.import_module("mylaw")
    del sys.modules["mylaw"]


def integrators(use, seed=0, **parameters):
    starts = {name: {"x0": [x]} for name, x in zip("123", (1, 2, 6), strict=True)}
    return {
        "plant": {"A": 0, "B": 1, "C": 1},
        "graph": {"family": "path", "size": 3},
        "run": {"step": 0.05, "duration": 2, "seed": seed},
        "agents": {"all": {"controller": {"use": use, "parameters": parameters}}, **starts},
    }


def said(result):
    """The warnings, but for the one that every class gets."""
    return [text for text in result.warnings if "does not cover" not in text]


def final(result):
    return [x[0] for x in result.x.values()]


def test_an_object_in_parameters_is_copied_for_each_agent_and_each_run(mylaw):
    x, u, total = np.array([1.0, 2, 6]), np.zeros(3), np.zeros(3)
    for _ in range(40):
        error = np.array([[-1, 1, 0], [1, -2, 1], [0, 1, -1]]) @ x
        total += 0.05 * error
        x, u = x + 0.05 * u, error + total
    scenario = integrators(mylaw.PI, pi=(pi := mylaw.Sum()))
    for result in (h2sync.simulate(scenario), h2sync.run(scenario, processes=1)):
        assert final(result) == pytest.approx(x, abs=1e-9)
        assert not said(result)
    assert len({row["run_cost"] for row in h2sync.sweep(scenario, seeds=4, processes=1).rows}) == 1
    assert pi.total == 0


def test_an_object_stays_shared_through_its_deepcopy(mylaw):
    class Counter:
        calls = 0

        def __deepcopy__(self, memo):
            return self

        def __call__(self, error):
            self.calls += 1
            return error

    assert not said(h2sync.simulate(integrators(mylaw.PI, pi=(counter := Counter()))))
    assert counter.calls == 3 * 40


def test_an_object_that_cannot_be_copied_is_shared_with_a_warning(mylaw):
    (warning,) = said(h2sync.simulate(integrators(mylaw.PI, pi=abs, port=threading.Lock())))
    assert "parameters.port cannot be copied" in warning


@pytest.mark.parametrize(
    ("kind", "name"),
    [("OnTheClass", "OnTheClass.law"), ("InAGlobal", "KEPT"), ("InADefault", "InADefault.law")],
)
def test_state_that_agents_share_in_another_way_is_named(mylaw, kind, name):
    (warning,) = said(h2sync.simulate(integrators(getattr(mylaw, kind))))
    assert f"changed mylaw.{name}, which all agents of one process share" in warning


def test_state_in_a_closure_is_named(mylaw):
    total = 0.0

    def pi(error):
        nonlocal total
        total += 0.05 * error
        return error + total

    (warning,) = said(h2sync.simulate(integrators(mylaw.PI, pi=pi)))
    assert "total of" in warning


@pytest.mark.parametrize("kind", ["GlobalNoise", "OwnNoise"])
def test_a_sweep_gives_random_code_one_run_for_each_seed_on_any_number_of_processes(mylaw, kind):
    scenario, before = integrators(getattr(mylaw, kind)), np.random.get_state()[1].copy()
    one, two = (h2sync.sweep(scenario, seeds=20, processes=count) for count in (1, 2))
    costs = [row["run_cost"] for row in one.rows]
    assert len(set(costs)) == 20
    assert [row["run_cost"] for row in two.rows] == costs
    assert (np.random.get_state()[1] == before).all()


def test_the_generator_of_a_setup_differs_by_agent_and_is_the_same_in_a_run(mylaw):
    scenario = integrators(mylaw.Draws, seed=7)
    simulated = h2sync.simulate(scenario, trace=True)
    assert len(set(simulated.trace.u[0, :, 0])) == 3
    assert_same_states(h2sync.run(scenario, processes=1), simulated)


@pytest.mark.parametrize("use", ["class", "name"])
def test_a_value_that_was_set_after_the_import_is_named_by_a_run(mylaw, use):
    mylaw.GAIN = 3.0
    (warning,) = said(h2sync.run(integrators(mylaw.P if use == "class" else "mylaw:P")))
    assert "it differs in mylaw.GAIN" in warning


def test_a_file_that_was_edited_after_the_import_is_named_until_it_is_imported_again(
    mylaw, tmp_path
):
    (tmp_path / "mylaw.py").write_text(LAWS.replace("GAIN * error", "2 * GAIN * error"))
    (warning,) = said(h2sync.run(integrators(mylaw.P), processes=1))
    assert "it differs in mylaw.P.law" in warning
    scenario = integrators(importlib.reload(mylaw).P)
    result = h2sync.run(scenario, processes=1)
    assert not said(result)
    assert_same_states(result, h2sync.simulate(scenario))


@pytest.mark.slow
def test_a_sweep_names_a_value_that_its_new_processes_lack(mylaw):
    mylaw.GAIN, done = 3.0, threading.Event()
    # As in a notebook, another thread makes the workers start afresh.
    threading.Thread(target=done.wait).start()
    try:
        found = h2sync.sweep(integrators(mylaw.P), seeds=4, processes=2)
    finally:
        done.set()
    assert any("it differs in mylaw.GAIN" in text for text in found.warnings)
