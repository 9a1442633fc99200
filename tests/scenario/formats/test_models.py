"""Plants under the names, and in the forms, in which people have them."""

import json

import control
import numpy as np
import pytest
from scipy import io, signal

from h2sync.scenario import Scenario, ScenarioError
from h2sync.scenario.tables.own_linear import linear_table
from helpers.file_writers import displayed, write_variables

A, B, C = np.array([[0, 1], [-2, -0.5]]), np.array([[0], [2.0]]), np.array([[1.0, 0]])
CART = {"A": A, "B": B, "C": C}
HELD = dict(zip("ABC", signal.cont2discrete((A, B, C, 0), 0.1), strict=False))
TEXTBOOK = {
    **{"A": A, "B1": [[1, 0], [0, 0]], "B2": B, "C1": [[0, 3], [0, 0]], "C2": C},
    **{"D12": [[0], [5]], "D21": [[0, 7]]},
}


def assert_cart(plant):
    for found, expected in ((plant.A, A), (plant.B, B), (plant.C1, C)):
        assert found == pytest.approx(expected, abs=1e-10)


@pytest.fixture(params=["p.mat", "p73.mat", "p.npz", "p.json", "p.m"])
def stored(request, tmp_path, with_plant):
    def stored(variables, **keys):
        return with_plant({"file": write_variables(tmp_path / request.param, variables), **keys})

    return stored


@pytest.fixture
def in_json(tmp_path, with_plant):
    def in_json(variables, **keys):
        (tmp_path / "p.json").write_text(json.dumps(variables, default=np.ndarray.tolist))
        return with_plant({"file": tmp_path / "p.json", **keys})

    return in_json


@pytest.mark.parametrize(
    "variables",
    [
        {"a": A, "b": B, "c": C, "d": 0},
        {"a": A, "b": B, "c": C, "d": 0, "e": np.eye(2), "Ts": 0},
        {"A": A, "b": B, "c": C, "d": 0},
        {**CART, "a": 9, "b": 0.5, "c": 0.1, "m": 2},
        {**HELD, "Ts": 0.1},
        {"num": [0, 0, 4], "den": [2, 1, 4]},
    ],
    ids=lambda variables: "".join(variables),
)
def test_a_model_is_read_in_any_of_its_forms_without_a_warning(stored, variables):
    scenario = stored(variables)
    assert_cart(scenario.plant)
    assert scenario.plant.E.tolist() == [[1, 0, 0], [0, 1, 0]]
    assert scenario.warnings == ()


@pytest.mark.parametrize(
    ("variables", "message"),
    [
        ({"a": A, "b": B, "c": C, "d": 1}, "direct term"),
        ({"A": A, "b": B, "c": C, "d": 1}, "direct term"),
        ({"a": A, "b": B, "c": C, "e": 2 * np.eye(2)}, "descriptor"),
        ({"num": [1, 2]}, "den is missing"),
        ({**HELD, "Ts": 0.1, "dt": 0.2}, "different sample times"),
        ({**HELD, "Ts": -1}, "unknown: set plant.dt"),
        ({**HELD, "discrete": 1}, "unknown: set plant.dt"),
    ],
)
def test_a_model_that_would_come_out_wrong_is_refused(in_json, variables, message):
    with pytest.raises(ScenarioError, match=f"p.json: .*{message}"):
        in_json(variables)


def test_textbook_names_are_read_only_when_the_key_says_so(stored):
    with pytest.raises(ScenarioError, match=r"B1 d \+ B2 u.*B u \+ E d.*plant\.convention"):
        stored(TEXTBOOK)
    scenario = stored(TEXTBOOK, convention="textbook")
    plant = scenario.plant
    assert_cart(plant)
    assert (plant.E.tolist(), plant.C2.tolist()) == (TEXTBOOK["B1"], TEXTBOOK["C1"])
    assert (plant.D1.tolist(), plant.D2.tolist()) == ([[0, 7]], [[0], [5]])
    assert scenario.warnings == ()


def test_giving_b_beside_textbook_names_does_not_swap_the_outputs_in_silence(in_json):
    keys = {"B": B, "input_weight": 1}
    assert "plant.convention" in in_json(TEXTBOOK, **keys).warnings[0]
    assert in_json(TEXTBOOK, convention="paper", **keys).warnings == ()


def test_a_collections_b_and_c_serve_beside_textbook_names(in_json):
    variables = {{"B2": "B", "C2": "C"}.get(name, name): v for name, v in TEXTBOOK.items()}
    with pytest.raises(ScenarioError, match=r"plant\.convention"):
        in_json(variables)
    assert_cart(in_json(variables, convention="textbook").plant)


@pytest.mark.parametrize(
    ("name", "key"),
    [
        ("Q", "state_weight"),
        ("R", "input_weight"),
        ("Qn", "process_noise"),
        ("input_wieght", "input_weight"),
        ("SensorNoise", "sensor_noise"),
    ],
)
def test_a_weight_under_another_name_warns_until_its_key_is_set(stored, name, key):
    (warning,) = stored({**CART, name: 4}).warnings
    assert f"{name!r} is not read: use plant.{key}" in warning
    assert stored({**CART, name: 4}, **{key: 4}).warnings == ()


@pytest.mark.parametrize(
    "entry",
    [
        {"ts": 0.1},
        {"Ts": "0.1"},
        {"T_s": [0.1]},
        {"DT": "0,1 s"},
        {"sample_time": "100 ms"},
        {"samplingPeriod": {"value": 100, "unit": "ms"}},
        {"Ts_ms": 100},
    ],
    ids=str,
)
def test_a_sample_time_in_any_spelling_makes_the_model_discrete(in_json, entry):
    scenario = in_json(HELD | entry)
    assert_cart(scenario.plant)
    assert scenario.run.step == pytest.approx(0.1)
    assert "plant.dt" in scenario.warnings[0]
    continuous = in_json(CART | entry, dt=0)
    assert_cart(continuous.plant)
    assert continuous.warnings == ()


@pytest.mark.parametrize("entry", [{"h": 0.1}, {"T": 1}, {"sample_rate": 10}, {"ts": "2024-05-01"}])
def test_what_may_be_a_sample_time_warns(in_json, entry):
    scenario = in_json(CART | entry)
    assert_cart(scenario.plant)
    assert "plant.dt" in scenario.warnings[0]


def test_a_list_of_times_and_remarks_are_no_sample_time(in_json):
    scenario = in_json({**CART, "ts": [0, 0.1, 0.2], "dt": None, "source": "lab", "states": 2})
    assert_cart(scenario.plant)
    assert scenario.warnings == ()


@pytest.mark.parametrize(
    "plant",
    [
        {**HELD, "dt": 0.1},
        {"num": 2, "den": "[1 0.5 2]"},
        control.tf([2], [1, 0.5, 2]),
        signal.TransferFunction([2], [1, 0.5, 2]),
        control.ss(*HELD.values(), 0, 0.1),
        signal.StateSpace(*HELD.values(), 0, dt=0.1),
        {"system": control.ss(*HELD.values(), 0, True), "dt": 0.1},
        {"A": displayed(A, "A", columns=1), "B": repr(B), "C": "array([1., 0.])"},
        {"A": "[[0, 1], [-2, -0.5]]", "B": "kron([0; 1], 2)", "C": "[[1], [0]]"},
    ],
    ids=lambda plant: str(plant)[:30],
)
def test_a_model_in_the_scenario_survives_the_trip_over_the_network(with_plant, plant):
    scenario = with_plant(plant)
    assert_cart(scenario.plant)
    copy = Scenario.from_dict(scenario.to_dict())
    assert (copy.plant, copy.run.step) == (scenario.plant, scenario.run.step)


@pytest.mark.parametrize(
    ("plant", "message"),
    [
        ({**CART, "num": 1, "den": [1, 1]}, "leave plant.A out"),
        ({**CART, "Ts": 0.1}, "did you mean 'dt'"),
        ({**CART, "B2": B}, "textbook's name"),
        ({**CART, "convention": "textbook"}, "beside plant.file only"),
        ({**CART, "dt": "0.1"}, "plant.dt"),
        ({**CART, "states": ["x"]}, "1 name, but the plant has 2 states"),
    ],
)
def test_keys_that_do_not_go_together_are_named(with_plant, plant, message):
    with pytest.raises(ScenarioError, match=message):
        with_plant(plant)


def test_a_weight_may_be_a_table_by_name(with_plant):
    names = {"states": ["position", "speed"]}
    plant = with_plant({**CART, **names, "state_weight": {"speed": 4}, "sensor_noise": {"y1": 9}})
    assert (plant.plant.C2[:2].tolist(), plant.plant.D1[0, 2]) == ([[0, 0], [0, 2]], 3)
    with pytest.raises(ScenarioError, match="did you mean 'speed'"):
        with_plant({**CART, **names, "process_noise": {"sped": 4}})


def test_names_come_from_the_file_if_they_fit(in_json, tmp_path, with_plant):
    scenario = in_json({**CART, "states": ["x", "v"], "inputs": ["a", "b"]}, outputs=["gap"])
    plant = Scenario.from_dict(scenario.to_dict()).plant
    assert (plant.states, plant.inputs, plant.outputs) == (("x", "v"), ("u1",), ("gap",))
    assert "'inputs' are not used" in scenario.warnings[0]
    io.savemat(tmp_path / "p.mat", {**CART, "states": np.array(["x", "speed"], dtype=object)})
    assert with_plant(tmp_path / "p.mat").plant.states == ("x", "speed")


@pytest.mark.parametrize(
    "table",
    [
        {**HELD, "dt": 0.1, "D": 0},
        {"num": [2], "den": [1, 0.5, 2]},
        {"system": control.ss(*HELD.values(), 0, 0.1)},
        {"file": "lower.json"},
        {"file": "held73.mat"},
    ],
    ids=lambda table: "".join(table),
)
def test_an_agents_own_linear_plant_takes_the_same_spellings(tmp_path, table):
    write_variables(tmp_path / "lower.json", {"a": A, "b": B, "c": C, "d": 0, "Q": 1})
    write_variables(tmp_path / "held73.mat", {**HELD, "Ts": 0.1})
    found = linear_table({"use": "linear", **table}, tmp_path)
    assert found.keys() == {"use", "A", "B", "C1"}
    for name, expected in zip(("A", "B", "C1"), (A, B, C), strict=True):
        assert found[name] == pytest.approx(expected, abs=1e-10)


def test_half_of_a_discrete_model_is_not_mixed_with_the_nominal_one(tmp_path):
    with pytest.raises(ScenarioError, match="its own A and its own B"):
        linear_table({"use": "linear", "A": HELD["A"], "dt": 0.1}, tmp_path)


@pytest.mark.parametrize(
    ("extra", "said"),
    [
        *(({name: 0.1}, "set plant.dt") for name in ("Ts_model", "sysTs", "Tstep")),
        ({"meta": {"sample_time": 0.1}}, "meta.sample_time = 0.1 is not read"),
        ({"InputDelay": 0.3}, "as plant.dead_time"),
        ({"TimeUnit": "minutes"}, "taken as seconds"),
        ({"Variable": "z^-1"}, "highest power of z"),
        ({"InputDelay": 0, "TimeUnit": "seconds", "Variable": "s", "points": 3, "width": 1}, None),
    ],
)
def test_timing_that_is_not_read_warns(tmp_path, with_plant, extra, said):
    matrices = {name: value.tolist() for name, value in CART.items()}
    (tmp_path / "p.json").write_text(json.dumps(matrices | extra))
    scenario = with_plant(tmp_path / "p.json")
    assert_cart(scenario.plant)
    assert [said in text for text in scenario.warnings] == [True] * bool(said)


def test_a_step_that_was_kept_beside_a_continuous_model_is_doubted(stored):
    (warning,) = stored(CART | {"Ts": 0.1}).warnings
    assert "may be a continuous model: set plant.dt to 0" in warning
    assert_cart(stored(CART | {"Ts": 0.1}, dt=0).plant)
    (warning,) = stored(CART | {"A": [[0, 1], [0, 0]], "Ts": 0.1}).warnings
    assert "may be a continuous model: set plant.dt to 0" in warning


@pytest.mark.parametrize("key", ["Ts", "ts", "sample_time"])
def test_a_sample_time_in_the_scenario_is_pointed_to_its_key(with_plant, key):
    with pytest.raises(ScenarioError, match="did you mean 'dt'"):
        with_plant(HELD | {key: 0.1})


@pytest.mark.parametrize("name", ["ts", "dT", "T_s"])
def test_a_settling_time_or_temperature_leaves_a_continuous_model_as_it_is(stored, name):
    scenario = stored({"A": -0.1, "B": 2, "C": 1, name: 40})
    assert (scenario.plant.A.item(), scenario.plant.B.item()) == (-0.1, 2)
    (warning,) = scenario.warnings
    assert "taken as continuous: if it is discrete, set plant.dt" in warning
