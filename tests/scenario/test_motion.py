"""Moves are those of least effort, keep to the model, and can be planned again while running."""

import numpy as np
import pytest
from msgspec.structs import replace

from h2sync.api import design
from h2sync.design.moves.segments import SampledModel, SegmentTable
from h2sync.plan.compile import make_manifest
from h2sync.plan.links import link_model
from h2sync.plan.motion import extend_moves, plan_motion, replan
from h2sync.scenario import ScenarioError, load
from h2sync.wire.messages.plan import Target
from helpers.studies import CAR, PENDULUM, cars, least_norm, platoon, sampled

H = 0.02
CART_AND_STICK = {
    "A": [[0, 1, 0, 0], [0, 0, 0, 0], [0, 0, 0, 1], [0, 0, 20, 0]],
    "B": [0, 1, 0, -2],
}


def moving(plant, reference=(), **tables):
    plant = {"C1": np.eye(len(plant["A"]))} | plant
    graph, reference = {"family": "path", "size": 2}, {"pinned": 1} | dict(reference)
    return load({"plant": plant, "graph": graph, "reference": reference} | tables)


def target(value, at=0, within=3):
    return {"at": at, "within": within, "value": value}


def along(scenario, segments, steps):
    plant = scenario.plant
    return SegmentTable(SampledModel(plant.A, plant.B, H), segments).along(np.arange(steps))


def course(scenario, steps, own=0.0):
    """x and u of the reference, which must be a motion of the sampled model."""
    x, u = along(scenario, plan_motion(scenario, H).course, steps)
    Phi, _, Gamma = sampled(scenario.plant.A, scenario.plant.B, H)
    stepped = x[:-1] @ Phi.T + (u[:-1] + own) @ Gamma.T
    np.testing.assert_allclose(x[1:], stepped, rtol=0, atol=1e-10 * np.abs(x).max())
    return x, u


@pytest.mark.parametrize("seed", range(12))
def test_a_target_of_a_random_plant_is_reached_with_least_effort_and_held(seed):
    rng = np.random.default_rng(seed)
    n, m = rng.integers(2, 5), rng.integers(1, 3)
    A, B, x0 = rng.normal(size=(n, n)), rng.normal(size=(n, m)), rng.normal(size=n)
    value = {f"x{state + 1}": rng.normal() for state in range(m)}
    scenario = moving({"A": A, "B": B}, {"x0": x0}, targets=[target(value, within=2)])
    x, u = course(scenario, 3000)
    # With as many values as inputs, just one state of rest has them.
    equations = np.block([[A, B], [np.eye(m, n + m)]])
    rest = np.linalg.solve(equations, [*np.zeros(n), *value.values()])
    np.testing.assert_allclose(np.c_[x, u][100:], np.tile(rest, (2900, 1)), rtol=1e-9, atol=1e-9)
    assert (x[100:] == x[100]).all()
    Phi, _, Gamma = sampled(A, B, H)
    expected = least_norm(Phi, Gamma, x0, [(100, np.eye(n), rest[:n])], 100)
    np.testing.assert_allclose(u[:100], expected, rtol=0, atol=1e-8 * np.abs(expected).max())


@pytest.mark.parametrize(
    "plant",
    [
        {"A": [[0, 1, 0], [0, -10, 1], [0, -0.02, -1e6]], "B": [0, 0, 1e6]},
        {"A": [[0, 1, 0, 0], [0, 0, 1, 1], [0, 0, -500, 0], [0, 0, 0, -1e3]], "B": [0, 0, 1, 2]},
        {"A": [[0, 1, 0], [0, 0, 1], [0, 0, -1]], "B": [0, 1, 0]},
        {"A": [[0, 1, 1], [0, -1, 0], [0, 0, -1]], "B": [0, 1, 1]},
        {"A": [[0, 1e-6], [0, 0]], "B": [0, 1e-3]},
        {"A": np.eye(9, k=1), "B": np.eye(9)[-1]},
        PENDULUM,
        CART_AND_STICK,
    ],
    ids=[
        "stiff",
        "two fast lags",
        "a mode out of reach",
        "twin modes",
        "odd units",
        "nine integrators",
        "pendulum",
        "unseen pendulum",
    ],
)
def test_a_hard_plant_reaches_its_target_and_stays(plant):
    scenario = moving(plant, targets=[target([1.5, *[None] * (len(plant["A"]) - 1)], 1, 12)])
    x, u = course(scenario, 20_000)
    assert not x[:51].any()
    np.testing.assert_allclose(x[650:, 0], 1.5, rtol=1e-12)
    assert np.abs(x[-1, 1:]).max() < 1e-12
    assert not u[650:].any()


@pytest.mark.parametrize("plant", [PENDULUM, CART_AND_STICK], ids=["coupled", "unseen"])
def test_a_pendulum_cruises_without_falling(plant):
    value = [None, 0.5, None, None]
    scenario = moving(plant, targets=[target(value, within=4), target([0, *[None] * 3], 300, 20)])
    x, _ = course(scenario, 20_000)
    np.testing.assert_allclose(x[200:15_000, 1], 0.5, rtol=1e-10)
    assert np.abs(x[:, 2]).max() < 0.5
    np.testing.assert_allclose(x[-1], 0, atol=1e-9)
    assert plan_motion(scenario, H).warnings == ()


def test_a_free_reference_that_will_grow_gets_a_warning():
    (warning,) = plan_motion(moving(PENDULUM, {"x0": {"angle": 1e-6}}), H).warnings
    assert "the reference grows like exp(5.5" in warning


def test_a_profile_passes_through_its_rows_with_least_effort_and_stays():
    rows = {"t": [0, 1, 1.5, 3], "speed": [20, 22, 21, 25]}
    x, u = course(moving(CAR, {"profile": rows}), 400)
    Phi, _, Gamma = sampled(CAR["A"], CAR["B"], H)
    speed = np.eye(3)[1:2]
    conditions = [(50, speed, [22]), (75, speed, [21]), (150, np.eye(3)[1:], [25, 0])]
    expected = least_norm(Phi, Gamma, [0, 20, 0], conditions, 150)
    np.testing.assert_allclose(u[:150], expected, atol=1e-9)
    np.testing.assert_allclose(x[150:, 1], 25, rtol=1e-14)


@pytest.mark.parametrize(("plant", "gap"), [(CAR, 1), (CAR, 5), (PENDULUM, 10)])
def test_a_profile_of_thousands_of_rows_is_followed(plant, gap):
    steps = gap * np.arange(1, 3001)
    speeds = 1 - np.cos(steps * H / 2)
    x, u = course(moving(plant, {"profile": {"t": steps * H, "speed": speeds}}), steps[-1] + 99)
    np.testing.assert_allclose(x[steps, 1], speeds, atol=1e-12)
    assert x[-1, 1] == pytest.approx(speeds[-1])
    assert np.abs(u[: steps[-100]]).max() < 3


def test_steering_takes_turns_with_targets_and_the_references_own_comes_on_top():
    steering = [{"value": 1}, {"value": 0.25, "agent": "reference"}, {"at": 6, "value": -1}]
    scenario = moving({"A": [[-1]], "B": [[2]]}, targets=[target([3], 1)], steering=steering)
    x, u = course(scenario, 400, own=0.25)
    np.testing.assert_allclose(x[200:301], 3)
    np.testing.assert_allclose(u[[0, 49, 200, 299, 300], 0], [1, 1, 1.25, 1.25, -1])


@pytest.mark.parametrize(
    ("plant", "reference", "tables", "message"),
    [
        (CAR, {}, {"targets": [target({"position": 5, "speed": 1})]}, "cannot hold .* speed = 1"),
        (CAR, {}, {"targets": [target({"position": 5}, within=0.04)]}, "in 2 steps. Allow more"),
        (
            {"A": -np.eye(2), "B": [1, 1]},
            {"x0": [0, 1]},
            {"targets": [target([1, 1])]},
            "cannot reach the target at 0 s",
        ),
        (
            {"A": np.diag([-1, 0]), "B": [1, 0]},
            {},
            {"formations": [{"within": 1, "offsets": {1: [0, 1]}}]},
            "cannot reach the change of formation",
        ),
        (PENDULUM, {}, {"targets": [target({"position": 1}, within=1e9)]}, "too long"),
        (
            CAR,
            {},
            {"targets": [target({"speed": 1})], "steering": [{"at": 1, "value": 1}]},
            "steering at 1 s overlaps a move that lasts until 3 s",
        ),
        (CAR, {}, {"targets": [target({"speed": 1})], "steering": [{"value": 1}]}, "overlaps"),
        (CAR, {"profile": {"t": [1, 1.001], "speed": [1, 1]}}, {}, "same step"),
        (CAR, {"profile": {"t": [1], "position": [1], "speed": [1]}}, {}, "where it ends"),
        (
            CAR,
            {"profile": {"t": [0.02, 0.04], "position": [1, 5], "speed": [1, 0]}},
            {},
            "cannot reach the reference's profile",
        ),
    ],
)
def test_a_move_that_cannot_be_made_is_refused(plant, reference, tables, message):
    with pytest.raises(ScenarioError, match=message):
        plan_motion(moving(plant, reference, **tables), H)


def test_a_move_beyond_the_input_limits_gets_a_warning_that_counts_all_its_parts():
    def warnings(limit):
        tables = {
            "targets": [target({"x2": 2}, within=2)],
            "formations": [{"within": 2, "offsets": {2: [2, 0]}}],
            "agents": {"all": {"u_max": limit}},
        }
        return plan_motion(moving({"A": [[0, 1], [0, 0]], "B": [0, 1]}, **tables), H).warnings

    # The target needs u = 1 throughout, and the change of formation nearly 3 more at its start.
    assert warnings(4) == ()
    assert "limits of agent 2 allow: agent 2 needs u1 = 3.97 at 0 s" in warnings(1)[0]
    assert "limits of agents 1 and 2" in warnings(0.9)[0]


@pytest.mark.parametrize(
    ("tables", "warning"),
    [
        ({"disturbances": [{"kind": "sine", "frequency": 49.9}]}, "0.1 Hz"),
        ({"disturbances": [{"kind": "step", "duration": 0.004}]}, "5 times"),
        ({"outages": [{"agent": 1, "duration": 0.005}]}, "lasts 0.02 s"),
        ({"outages": [{"agent": 1, "duration": 1, "every": 1.03}]}, "outages become 0.04 s"),
        ({"steering": [{"at": 1, "value": 1}, {"at": 1.001, "value": 0}]}, "has no effect"),
        ({"reference": {"pinned": 1, "profile": {"t": [1.005], "speed": [1]}}}, "passed at 1 s"),
        ({"links": {"burst": 3}}, "no effect without links.loss"),
    ],
)
def test_what_the_step_distorts_gets_one_warning_in_the_design(tables, warning):
    for each in tables.get("disturbances", ()):
        each.update(agent="all", value=[1, 0, 0])
    assert [warning in text for text in design(cars() | tables).warnings] == [True]


def test_links_that_lose_nothing_need_no_model():
    assert (
        link_model(load(cars() | {"links": {"loss": 0, "burst": 2, "missing": "zero"}}), H) is None
    )


@pytest.fixture(scope="module")
def running():
    tables = platoon() | {"design": cars()["design"]}
    tables["targets"].append(target({"speed": 10}, at=20))
    scenario = load(tables)
    return tables, scenario, make_manifest(scenario, design(scenario), "run")


def test_a_live_target_gives_the_course_that_the_scenario_would_have_had(running):
    tables, scenario, manifest = running
    run, revision = manifest.run, manifest.latest.revision
    added = [(target({"speed": 30}, at=8), 390), (target({"speed": 5}, at=14), 500)]
    for number, (live, first) in enumerate(added, 1):
        new = Target(
            round(live["at"] / H),
            round(live["at"] / H) + 150,
            [None, *live["value"].values(), None],
        )
        targets = sorted([*revision.targets, new], key=lambda each: each.first)
        segments = replan(run, revision, first, steering=[], own_steering={}, targets=targets)
        before = along(
            scenario,
            [*(segment for segment in run.course if segment.first < 400), *revision.course]
            if revision.course
            else run.course,
            1500,
        )[0]
        revision = replace(revision, course=segments, targets=targets)
        x, _ = along(
            scenario,
            [*(segment for segment in run.course if segment.first < segments[0].first), *segments],
            1500,
        )
        planned = load(tables | {"targets": tables["targets"] + [e[0] for e in added[:number]]})
        np.testing.assert_allclose(x[first:], course(planned, 1500)[0][first:], atol=1e-9)
        assert (x[first : new.first] == before[first : new.first]).all()
    same = replan(run, revision, 2000, steering=[], own_steering={}, targets=[])
    assert same == revision.course[-1:]


@pytest.mark.parametrize(
    "first", [50, 100, 900], ids=["at a move's start", "in it", "into the next"]
)
def test_a_live_target_may_not_overlap_a_move(running, first):
    run, revision = running[2].run, running[2].latest.revision
    targets = [*revision.targets, Target(first, first + 150, [None, 1, None])]
    with pytest.raises(ScenarioError, match="overlaps a move"):
        replan(run, revision, first, steering=[], own_steering={}, targets=targets)


def test_a_live_change_of_formation_goes_on_from_the_last(running):
    _, scenario, manifest = running
    segments = manifest.latest.moves["2"]
    with pytest.raises(ScenarioError, match="overlaps a move that lasts until 14 s"):
        extend_moves(manifest.run, segments, [1, 0, 0], 699, 800)
    later = extend_moves(manifest.run, segments, [-5, 0, 0], 700, 800)
    x, _ = along(scenario, later, 900)
    assert x[[300, 700, 800, 899]].tolist() == [[0, 0, 0], [20, 0, 0], [15, 0, 0], [15, 0, 0]]
