"""References, moves and lossy links, as a scenario gives them."""

import contextlib
import copy
import json
import math
import random

import numpy as np
import pytest

from h2sync.plan.links import link_model
from h2sync.plan.motion import plan_motion
from h2sync.scenario import Scenario, ScenarioError, Steering, load
from helpers.studies import CAR, CHAIN, Consensus, cars, platoon

PINNED = {"reference": {"pinned": ["1"]}}
TARGET = {"at": 1, "within": 2, "value": {"speed": 1}}
SHIFT = {"at": 1, "within": 2, "offsets": {2: {"position": 1}}}
OUTAGE = {"link": [1, 2], "duration": 1}


def profile(**columns):
    return {"reference": {"pinned": 1, "profile": columns}}


def everything():
    return platoon() | {
        "reference": {"pinned": {1: 1, 3: 2.5}, "profile": {"t": [0, 0.5], "speed": [20, 21]}},
        "steering": [{"at": 30, "value": [1]}, {"at": 30, "value": [2], "agent": "reference"}],
        "links": {"loss": 0.2, "burst": 3, "missing": "zero", "max_difference": {"y2": 50}},
        "outages": [OUTAGE | {"every": 2}, {"agent": 3, "at": 4, "duration": math.inf}],
    }


def test_all_tables_survive_strict_json():
    scenario = load(everything())
    again = Scenario.from_dict(json.loads(json.dumps(scenario.to_dict(), allow_nan=False)))
    assert again.to_dict() == scenario.to_dict()
    for key in ("graph", "design", "steering", "targets", "formations", "links", "outages"):
        assert getattr(again, key) == getattr(scenario, key)
    assert again.reference.x0.tolist() == [0, 20, 0]
    assert again.reference.profile.values.tolist() == [[20], [21]]
    assert again.plant.states == ("position", "speed", "acceleration")
    assert scenario.with_run(seed=3).to_dict()["outages"] == scenario.to_dict()["outages"]


def test_defaults_that_are_written_out_change_nothing():
    plain = cars({"family": "path", "size": 3}, {})
    spelled = plain | {
        "graph": plain["graph"] | {"directed": False},
        "design": {"integral": False},
        "links": {"loss": 0},
        "targets": [],
        "agents": {"all": {"controller": "h2"}},
    }
    assert load(spelled).to_dict() == load(plain).to_dict()


def test_vectors_may_be_tables_by_name():
    plant = CAR | {"B": [[0, 0], [0, 1], [4, 0]], "inputs": ["throttle", "brake"]}
    scenario = load(
        cars(gains={})
        | {
            "plant": plant,
            "agents": {"2": {"x0": {"speed": 3}, "u_max": {"brake": 0}, "u_min": {"throttle": -1}}},
            "steering": [{"value": {"brake": -2}, "agent": 2}, {"value": {}, "agent": "all"}],
            "disturbances": [{"agent": 2, "kind": "step", "value": {"sensor: speed": 5}}],
        }
    )
    agent = scenario.agents["2"]
    assert agent.x0.tolist() == [0, 3, 0]
    assert (agent.u_min.tolist(), agent.u_max.tolist()) == ([-1, -math.inf], [math.inf, 0])
    assert scenario.steering == (Steering(0, (0, 0)), Steering(0, (0, -2), "2"))
    assert agent.disturbances[0].value == (0, 0, 5)


def test_a_discrete_plant_sets_the_step_for_good():
    scenario = load({"plant": {"A": 1, "B": 0.1, "C": 1, "dt": 0.1}, "graph": CHAIN})
    assert Scenario.from_dict(scenario.to_dict()).run.step == 0.1


def test_a_controller_is_local_and_one_agent_can_go_back_to_the_built_in_one():
    agents = {"all": {"controller": Consensus}, "2": {"controller": "h2"}}
    scenario = load(cars() | {"agents": agents})
    assert scenario.agents["1"].controller == {"use": Consensus}
    assert scenario.agents["2"].controller is None
    assert "controller" not in json.dumps(scenario.to_dict())
    with pytest.raises(ScenarioError, match="h2 takes no other key"):
        load(cars() | {"agents": {"1": {"controller": {"use": "h2", "gain": 2}}}})
    with pytest.raises(ScenarioError, match="controller may not come from the network"):
        Scenario.from_dict(cars() | {"agents": {"1": {"controller": "law.py:Law"}}})
    with pytest.raises(ScenarioError, match="names a file"):
        Scenario.from_dict(cars() | {"reference": {"pinned": 1, "file": "drive.csv"}})


def test_moves_may_touch_and_different_agents_may_move_at_once():
    targets = [TARGET | {"at": 0.3}, TARGET | {"at": 0.1, "within": 0.2}]
    formations = [SHIFT, SHIFT | {"offsets": {3: [1, 0, 0]}}]
    scenario = load(cars() | PINNED | {"targets": targets, "formations": formations})
    assert [each.at for each in scenario.targets] == [0.1, 0.3]
    assert [list(each.offsets) for each in scenario.formations] == [["2"], ["3"]]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"reference": {}}, "reference.pinned is missing"),
        ({"reference": {"pinned": []}}, "reference.pinned is empty"),
        ({"reference": {"pinned": [1, "1"]}}, "twice"),
        ({"reference": {"pinned": {1: -1}}}, "reference.pinned.1 is -1"),
        ({"reference": {"pinned": [9]}}, "'9', which is no agent"),
        ({"reference": {"pinned": [2]}}, "reach"),
        (PINNED | {"graph": CHAIN | {"leader": 1}}, "only one"),
        (PINNED | {"graph": {"edges": [[1, "reference"]]}}, "reference"),
        ({"reference": {"pinned": 1, "x0": {"sped": 1}}}, "reference.x0: .* mean 'speed'"),
        ({"reference": {"pinned": 1, "x0": {"speed": math.nan}}}, "reference.x0.speed is NaN"),
        ({"reference": {"pinned": 1, "sheet": 2}}, "reference.file only"),
        (PINNED | {"agents": {"all": {"offset": {"speed": 1}}}}, "no constant input keeps"),
        (PINNED | {"agents": {"reference": {}}}, r"goes under \[reference\]"),
        (PINNED | {"disturbances": [{"agent": "reference", "kind": "clear"}]}, "steer it"),
        ({"steering": [{"agent": "reference", "value": 1}]}, "no reference to steer"),
        ({"steering": [{"agent": 7, "value": 1}]}, r"steering\[1\]: .* no agent '7'"),
        ({"steering": [{"agent": 2, "value": 1}] * 2}, "two entries at 0 s for agent 2"),
        ({"steering": [{"value": {"throtle": 1}}]}, "did you mean 'throttle'"),
        ({"targets": [TARGET]}, r"needs a reference .* \[reference\]"),
        (PINNED | {"targets": [{"value": {"speed": 1}}]}, "within is missing"),
        (PINNED | {"targets": [TARGET | {"within": 0}]}, r"targets\[1\].within is 0"),
        (PINNED | {"targets": [TARGET | {"value": {}}]}, "names no state"),
        (PINNED | {"targets": [TARGET | {"value": [1, 2]}]}, "has 2 entries, but needs 3"),
        (PINNED | {"targets": [TARGET | {"value": {"speed": math.inf}}]}, "finite"),
        (PINNED | {"targets": [TARGET | {"at": 2}, TARGET]}, r"targets\[1\] overlaps targets\[2\]"),
        (profile(t=[5], speed=[1]) | {"targets": [TARGET]}, "overlaps the reference's profile"),
        ({"formations": [SHIFT, SHIFT | {"at": 2}]}, "overlaps .* for agent 2"),
        ({"formations": [SHIFT | {"offsets": {}}]}, "names no agent"),
        ({"formations": [SHIFT | {"offsets": {9: [0, 0, 0]}}]}, "no agent '9'"),
        ({"formations": [SHIFT | {"offsets": {2: {"speed": 1}}}]}, "cannot hold this formation"),
        (profile(t=[0, 2, 2], speed=[0, 1, 2]), "row 3: .* times must rise"),
        (profile(t=[-1, 2], speed=[0, 1]), "row 1: t is -1"),
        (profile(t=[0], speed=[1]), "no row after t = 0"),
        (profile(t=[1, 2]), "one for each state"),
        (profile(t=[1, 2], speed=[1]), "speed has 1 entries, but t has 2"),
        (profile(t=[1], sped=[1]), "did you mean 'speed'"),
        (profile(t=[1], speed=[math.inf]), "finite"),
        (
            {
                "reference": {
                    "pinned": 1,
                    "x0": [0, 0, 0],
                    "profile": {"t": [0, 1], "speed": [5, 5]},
                }
            },
            "x0 has speed = 0, but the profile has 5",
        ),
        ({"links": {"loss": 1}}, "from 0 to below 1"),
        ({"links": {"loss": -0.1}}, "links.loss is -0.1"),
        ({"links": {"loss": 20}}, "for 20%, write 0.2"),
        ({"links": {"loss": 0.1, "burst": 0.5}}, "links.burst is 0.5"),
        ({"links": {"loss": 0.8, "burst": 2}}, "cannot give .* Raise burst to 4 "),
        ({"links": {"missing": "predicted"}}, "did you mean 'predict'"),
        ({"links": {"max_difference": [1, 0]}}, "must be above 0"),
        ({"links": {"max_difference": [1, 2, 3]}}, "needs 2: one per output"),
        ({"outages": [OUTAGE | {"link": [1, 3]}]}, "no link between agents 1 and 3"),
        ({"outages": [OUTAGE | {"link": [1]}]}, "must be two agents"),
        ({"outages": [OUTAGE | {"agent": 1}]}, "either link"),
        ({"outages": [{"agent": 1}]}, "duration is missing"),
        ({"outages": [OUTAGE | {"every": 0.5}]}, "never end"),
        (PINNED | {"outages": [OUTAGE | {"link": [1, "reference"]}]}, "never lost"),
        ({"design": {"integral": "yes"}}, "true, false or the drift"),
        ({"design": {"integral": True, "F": [1, 2, 3], "G": 0}}, "must be 2×4: .* Integral"),
    ],
)
def test_bad_input_names_the_cause(keys, message):
    with pytest.raises(ScenarioError, match=message):
        load(cars() | keys)


JUNK = [
    *(None, True, 0, -1, 1, 3, 1e-300, 1e-9, 1e12, 1e50, 10**400, math.nan, math.inf),
    *("", "x", "all", "reference", "[1 2]", b"1", np.array([1.0]), np.array(2), np.float32(1)),
    *([], [[]], [None], [None] * 3, [1, 2], [[1], [2]], {}, {1: 1}, {None: 1}, {"speed": [1]}),
]


def places(node):
    for key in range(len(node)) if isinstance(node, list) else node:
        yield node, key
        if isinstance(node[key], list | dict):
            yield from places(node[key])


@pytest.mark.filterwarnings("error")
def test_junk_anywhere_in_these_tables_is_read_or_refused_in_words():
    whole, rng = everything() | {"design": {}}, random.Random(0)
    whole["agents"]["all"] = {"u_max": {"throttle": 3}}
    keys = "reference", "targets", "formations", "steering", "links", "outages"
    for _ in range(150):
        changed = copy.deepcopy({key: whole[key] for key in keys})
        node, key = rng.choice(list(places(changed)))
        node[key] = rng.choice(JUNK)
        with contextlib.suppress(ScenarioError):
            scenario = load(whole | changed)
            json.dumps(Scenario.from_dict(scenario.to_dict()).to_dict(), allow_nan=False)
            plan_motion(scenario, 0.02)
            link_model(scenario, 0.02)


def with_profile(folder, data):
    (folder / "drive.csv").write_bytes(data if isinstance(data, bytes) else data.encode())
    return load(cars() | {"reference": {"pinned": 1, "file": folder / "drive.csv"}})


@pytest.mark.parametrize(
    "data",
    [
        "t,speed\n0,20\n1.5,20.25\n",
        "\ufeffSpeed [m/s];Time (s)\r\n20;0\r\n20,25;1,5\r\n;\r\n",
        "Drive 7\n\nt\tspeed\ns\tm/s\n0\t20\n1.5\t20.25\n".encode("utf-16"),
        "t (ms),speed\n0,20\n1500,20.25\n",
    ],
    ids=["plain", "German spreadsheet", "title and units", "milliseconds"],
)
def test_a_profile_is_read_as_spreadsheets_save_it(data, tmp_path):
    scenario = with_profile(tmp_path, data)
    read = scenario.reference.profile
    np.testing.assert_array_equal(np.c_[read.times, read.values], [[0, 20], [1.5, 20.25]])
    assert (read.states, scenario.warnings) == ((1,), ())


@pytest.mark.parametrize(
    ("data", "warning"),
    [
        ("t,speed,note\n0,20,start\n1,21,go\n", "column 'note' is no state"),
        (",t,speed\n0,0,20\n1,1,21\n", "column '' is no state"),
        ("t,speed (km/h)\n0,20\n1,21\n", "km/h, and is taken as it is"),
    ],
)
def test_a_doubtful_column_of_a_profile_gets_a_warning(data, warning, tmp_path):
    scenario = with_profile(tmp_path, data)
    assert scenario.reference.profile.values.tolist() == [[20], [21]]
    assert [warning in text and "drive.csv" in text for text in scenario.warnings] == [True]


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ("t,speed\n0,1\n2,2\n\n1,3\n", "drive.csv: line 5: t = 1 follows t = 2"),
        ("t,speed,positon\n0,1,0\n2,2,3\n", "did you mean 'position'"),
        ("t,speed,positon\n0,1,0\n2,2,\n", "'positon' is unknown.*did you mean 'position'"),
        ("t,speed\n0,1\n2,\n3,4\n", "line 3 has no value"),
        ("t (days),speed\n0,1\n2,2\n", "give them in seconds"),
    ],
)
def test_a_bad_profile_names_the_line_or_the_column(data, message, tmp_path):
    with pytest.raises(ScenarioError, match=message):
        with_profile(tmp_path, data)


def test_a_notebook_shows_each_table_and_names_stay_text():
    plant = CAR | {"states": ["<b>$x$", "speed", "a_1"]}
    tables = cars() | {key: everything()[key] for key in ("reference", "targets", "links")}
    shown = load(tables | {"plant": plant})._repr_html_()
    for text in ("4 one-way links", "heard by agents 1 and 3", "speed = 25 within 4", "20% lost"):
        assert text in shown
    assert "&lt;b&gt;" in shown
    assert "$x$" not in shown
    assert "Outages" not in shown
    assert "link 1–2 for 1 s at 0 s, every 2 s" in load(everything())._repr_html_()
