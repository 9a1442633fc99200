"""A course stays between its rows, or says that it cannot."""

import re

import control
import numpy as np
import pytest

from h2sync import api
from h2sync.agents.course import Course
from h2sync.api.prepare import plan_quietly
from h2sync.design.moves import least_effort
from h2sync.plan.compile import check_sendable
from h2sync.plan.motion import plan_motion
from h2sync.scenario import Scenario, ScenarioError, load
from helpers.memory_network import MemoryNetwork, manifest_of
from helpers.plants import CART, DRAG, OVEN, following, held


def planned(tables, seconds):
    """x and u as agents work them out, and the warnings. x must follow from u, step by step."""
    plan = plan_quietly(load(tables))
    run, plant = plan.run, plan.scenario.plant
    course = Course(run, run.course)
    rows = [course.at(step) for step in range(round(seconds / run.step) + 1)]
    x, u = (np.array(each) for each in zip(*rows, strict=True))
    Phi, S = (np.array(run.Phi), np.array(run.S)) if plant.discrete else held(plant.A, run.step)
    stepped = x[:-1] @ Phi.T + u[:-1] @ (S @ plant.B).T
    np.testing.assert_allclose(x[1:], stepped, rtol=0, atol=1e-6 * np.abs(x).max())
    return x, u, [*plan.scenario.warnings, *plan.motion.warnings]


def test_a_speed_that_is_the_same_in_two_rows_is_kept_between_them():
    tables = following(DRAG, 0.1, 120, profile={"t": [0, 120], "speed": [25, 25]})
    result = api.simulate(tables | {"agents": {"all": {"x0": [0, 25]}}}, trace=True)
    np.testing.assert_allclose(result.trace.x[:, :, 1], 25, rtol=1e-9)
    assert result.x["2"][0] == pytest.approx(3000)
    assert not result.warnings


def test_a_temperature_holds_between_equal_rows_and_rises_between_the_others():
    profile = {"t": [0, 600, 660, 1200], "temp": [20, 20, 25, 25]}
    x, _, warnings = planned(following(OVEN, 1, profile=profile), 1300)
    np.testing.assert_allclose(x[:601], 20, rtol=1e-9)
    np.testing.assert_allclose(x[660:], 25, rtol=1e-9)
    assert (np.diff(x[600:661, 0]) > 0).all()
    assert not warnings


@pytest.mark.parametrize(
    ("times", "places"), [([0, 2, 30, 32], [0, 1, 1, 0]), ([0, 10, 10.1, 20], [0, 0, 1, 1])]
)
def test_a_cart_does_not_swing_out_between_rows_that_are_unevenly_spaced(times, places):
    x, _, warnings = planned(following(CART, 0.01, profile={"t": times, "position": places}), 33)
    assert -0.05 <= x[:, 0].min() <= x[:, 0].max() <= 1.05
    np.testing.assert_allclose(
        x[np.rint(np.multiply(times, 100)).astype(int), 0], places, atol=1e-9
    )
    assert not warnings


def test_a_slow_target_does_not_let_go_of_the_state_on_its_way():
    tables = following(OVEN, 1, x0=[20]) | {"targets": [{"within": 600, "value": {"temp": 25}}]}
    x, _, warnings = planned(tables, 700)
    assert 19.9 < x.min() < x.max() < 25.1
    assert x[300, 0] == pytest.approx(22.5, abs=0.2)
    assert not warnings


def test_speed_may_leave_its_ends_between_two_places_of_rest():
    target = {"within": 10, "value": {"position": 10, "speed": 0}}
    x, _, warnings = planned(following(CART) | {"targets": [target]}, 10)
    # Least effort gives the cubic, whose peak speed is 1.5 times the mean.
    assert x[:, 1].max() == pytest.approx(1.5, rel=1e-3)
    assert not warnings


UNDERSHOOTING = {"num": [-3, 1], "den": [1, 2, 1], "defaults": "io"}


def test_a_plant_that_must_undershoot_keeps_its_course_and_is_warned_of_with_the_figure():
    tables = following(UNDERSHOOTING) | {"targets": [{"within": 2, "value": {"y1": 1}}]}
    x, _, (warning,) = planned(tables, 3)
    assert x[:, 0].min() < -0.5
    assert f"the target at 0 s strays: y1 reaches {x[:, 0].min():.4g} at" in warning


def test_goto_says_when_its_course_strays():
    net = MemoryNetwork(manifest_of(following(UNDERSHOOTING, duration=10))).start_all(hold=True)
    net.until(lambda: net.coordinator.phase == "ready")
    answer = net.ask("goto", b'{"value": {"y1": 1}, "within": 2}')
    assert answer.accepted
    assert "strays: y1 reaches -" in answer.encode().decode()


@pytest.mark.parametrize(("plant", "name"), [(CART, "position"), (OVEN, "temp")])
def test_rounded_rows_get_a_warning_whose_tolerance_calms_the_input(plant, name):
    t = np.arange(4001) * 0.01
    rows = (1 - np.cos(np.pi * t / 20)).round(3 if plant is CART else 2)
    _, rough, (warning,) = planned(following(plant, 0.01, profile={"t": t, name: rows}), 40)
    advised = float(re.search(r"reference\.tolerance = ([\d.e-]+)", warning)[1])
    for tolerance in {advised, 0.001 if plant is CART else 0.01}:
        tables = following(plant, 0.01, profile={"t": t, name: rows}, tolerance=tolerance)
        x, u, warnings = planned(tables, 40)
        assert np.abs(x[:, 0] - rows).max() <= tolerance * (1 + 1e-6)
        assert np.abs(u).max() < (0.1 if plant is CART else np.abs(rough).max() / 3)
        assert not warnings


def test_exact_rows_at_every_step_get_no_warning():
    t = np.arange(2001) * 0.01
    profile = {"t": t, "position": 1 - np.cos(np.pi * t / 20)}
    _, u, warnings = planned(following(CART, 0.01, profile=profile), 20)
    assert np.abs(u).max() == pytest.approx(0.025, abs=0.002)
    assert not warnings


MIXED = {"A": [[-1, 0], [0, -3]], "B": [1, 2], "C": [2, 1], "outputs": ["flow"]}


@pytest.mark.parametrize(
    ("plant", "name"), [({"num": [1], "den": [1, 3, 2]}, "y1"), (MIXED, "flow")]
)
def test_targets_and_profiles_take_outputs(plant, name):
    tables = following(plant, 0.05, 40, profile={"t": [0, 5, 10], name: [2, 2, 3]})
    tables["targets"] = [{"at": 12, "within": 5, "value": {name: 5}}]
    scenario = load(tables)
    assert Scenario.from_dict(scenario.to_dict()).to_dict() == scenario.to_dict()
    y = planned(tables, 20)[0] @ scenario.plant.C1[0]
    np.testing.assert_allclose(y[:101], 2, atol=0.075)
    np.testing.assert_allclose(y[[0, 100, 200, 240, 340, 400]], [2, 2, 3, 3, 5, 5], rtol=1e-8)
    assert api.simulate(tables).y["2"] == pytest.approx([5], abs=1e-6)


def test_an_output_that_repeats_a_named_state_is_refused():
    tables = following(CART) | {"targets": [{"within": 2, "value": {"y1": 1, "position": 2}}]}
    with pytest.raises(ScenarioError, match="follow from the others"):
        api.design(tables)


def test_a_model_keeps_its_own_names_and_the_numbered_ones_still_serve():
    model = control.ss(CART["A"], [[0], [1]], [[1, 0]], 0, states=["pos", "vel"], inputs="force")
    tables = following(model) | {"agents": {"1": {"x0": {"x2": 3}}}}
    scenario = load(tables | {"targets": [{"within": 2, "value": {"pos": 1, "x2": 0}}]})
    plant = scenario.plant
    assert (plant.states, plant.inputs, plant.outputs) == (("pos", "vel"), ("force",), ("y1",))
    assert scenario.targets[0].value == (1, 0)
    assert scenario.agents["1"].x0.tolist() == [0, 3]


def drawn_plant(rng):
    """Lags, integrators, resonances and unstable poles, with zeros on either side, or dead time."""
    poles = []
    for _ in range(rng.integers(1, 4)):
        rate, kind = 10 ** rng.uniform(-1.3, 0.7), rng.integers(6)
        resonance = [rate * (1j - 0.1), rate * (-1j - 0.1)]
        poles += [[-rate], [-rate], [-rate], [0], [rate / 5], resonance][kind]
    zeros = [rng.choice([-1, -1, 1]) * 10 ** rng.uniform(-1, 1)] * (
        len(poles) > 1 and rng.random() < 0.4
    )
    plant = {"num": np.atleast_1d(np.poly(zeros)), "den": np.poly(poles).real, "defaults": "io"}
    return plant | ({"dead_time": 0.3} if rng.random() < 0.2 else {})


def check_a_drawn_course(seed):
    """A course strays exactly if it is warned of. Returns whether one without a zero did."""
    rng, step = np.random.default_rng(seed), 0.1
    plant = drawn_plant(rng)
    ends = np.cumsum(np.rint(10 ** rng.uniform(1, 2.8, rng.integers(1, 6))).astype(int))
    values = rng.choice(rng.normal(size=3) * 10 ** rng.uniform(-2, 3), len(ends) + 1)
    if profile := rng.random() < 0.5:
        tables = following(plant, step, profile={"t": np.append(0, ends) * step, "y1": values})
    else:
        values[0], spans = 0, zip(np.append(0, ends), ends, values[1:], strict=False)
        targets = [
            {"at": a * step, "within": (b - a) * step, "value": {"y1": v}} for a, b, v in spans
        ]
        tables = following(plant, step) | {"targets": targets}
    x, _, warnings = planned(
        tables | {"agents": {"all": {"controller": {"use": "static", "gain": 0}}}}, ends[-1] * step
    )
    strayed = False
    for index, (first, end) in enumerate(zip(np.append(0, ends), ends, strict=False)):
        pair, y = values[index : index + 2], x[first : end + 1, 0]
        slack = 0.05 * np.abs(values if profile else pair).max() + 1e-7 * np.abs(x).max()
        assert y[-1] == pytest.approx(pair[1], abs=1e-6 * np.abs(x).max())
        strayed |= y.min() < pair.min() - slack or y.max() > pair.max() + slack
    assert strayed == any("strays" in text for text in warnings), (seed, warnings)
    return strayed and len(plant["num"]) == 1


@pytest.mark.parametrize("seeds", [range(25), pytest.param(range(25, 200), marks=pytest.mark.slow)])
def test_no_drawn_course_strays_without_a_warning(seeds):
    # A zero may force a plant beyond its end before it can rest. Any other is kept within.
    assert not any(list(map(check_a_drawn_course, seeds)))


def test_each_target_is_planned_once_however_many_there_are(monkeypatch):
    sizes, solve = [], least_effort.splu
    monkeypatch.setattr(least_effort, "splu", lambda M: sizes.append(M.shape[0]) or solve(M))
    for count in (10, 100):
        sizes.clear()
        targets = [{"at": 2 * i, "within": 1, "value": {"position": i % 7}} for i in range(count)]
        api.simulate(following(CART) | {"targets": targets})
        assert 0 < len(sizes) <= count
        assert max(sizes) < 10


def test_a_profile_too_large_to_solve_is_refused_by_its_limit():
    chain = {"A": np.eye(8, k=1) - np.eye(8), "B": np.eye(8)[-1], "C": np.eye(8)[0]}
    t = np.arange(100_000.0)
    scenario = load(following(chain, profile={"t": t, "x1": np.sin(t / 50)}))
    with pytest.raises(
        ScenarioError, match=r"99,999 segments.* 8 states is 78,125: use fewer rows"
    ):
        plan_motion(scenario, 0.1)


@pytest.mark.slow
def test_a_plan_too_large_for_a_message_is_refused_by_its_limit():
    wide = {"A": -np.eye(200), "B": np.ones(200), "C": np.ones(200), "sensor_noise": 0}
    tables = {"plant": wide, "graph": {"family": "path", "size": 7000}, "run": {"step": 0.1}}
    tables["agents"] = {"all": {"x0": np.ones(200), "controller": {"law": "u = -diff(y)"}}}
    plan = plan_quietly(load(tables))
    with pytest.raises(
        ScenarioError, match=r"plan takes \d+ MiB.* limit is 31 MiB: use fewer rows"
    ):
        check_sendable(plan.manifest("run"))
