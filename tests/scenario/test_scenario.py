import hashlib
import json
import math
import pickle
import random
import subprocess
import sys
from types import MappingProxyType

import control
import networkx
import numpy as np
import pytest
from scipy import signal

from h2sync.design import Graph, Options, Plant
from h2sync.scenario import RunSettings, Scenario, ScenarioError, Steering, demo, load

CART = {"A": [[0, 1], [0, 0]], "B": [[0], [1]], "C": [[1, 0]]}
RING = {"family": "cycle", "size": 4}
PUSH = {"agent": "1", "kind": "step", "value": [1, 0, 0]}
MINIMAL = '[plant]\nA = "[0 1; 0 0]"\nB = "[0; 1]"\nC = "[1 0]"\n[graph]\nedges = [["é", "b"]]\n'


def carts(**keys):
    return load({"plant": CART, "graph": RING, **keys})


def test_the_demo_is_the_papers_example():
    scenario = demo()
    assert scenario.plant.E.tolist() == [[0, 0], [0.5, 0]]
    states = [settings.x0.tolist() for settings in scenario.agents.values()]
    assert states == [[1, -2], [2, -5], [3, 1], [4, 2], [-1, 2], [-3, 1]]
    assert (scenario.run.step, scenario.run.duration) == (0.01, 20)
    assert scenario.design.gamma > 36.589829


def test_a_plant_and_a_graph_are_enough():
    scenario = carts()
    assert scenario.name == "demo"
    assert scenario.run == RunSettings("lockstep", None, 0, 20.0, 0, 30.0, 1.0)
    assert list(scenario.agents) == ["1", "2", "3", "4"]
    assert scenario.folder is None
    assert load(scenario) is scenario


def test_paths_count_from_the_scenario_file(tmp_path):
    (tmp_path / "data").mkdir()
    (tmp_path / "data/cart.json").write_text(json.dumps(CART))
    (tmp_path / "data/graph.csv").write_text("a,b\n")
    (tmp_path / "gains.json").write_text('{"F": [[-1, -2]], "G": [3, 4], "cost": null}')
    path = tmp_path / "s.toml"
    path.write_text(
        "plant.file = 'data\\cart.json'\ngraph = 'data/graph.csv'\ndesign.file = 'gains.json'"
    )
    scenario = load(path)
    assert scenario.folder == tmp_path
    assert scenario.graph.agents == ("a", "b")
    assert scenario.design.G.tolist() == [[3], [4]]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("end", ["\r\n", "\r"])
def test_encodings_and_line_ends_change_nothing(tmp_path, encoding, end):
    path = tmp_path / "s.toml"
    path.write_bytes(MINIMAL.replace("\n", end).encode(encoding))
    assert load(path).graph.agents == ("é", "b")


@pytest.mark.parametrize(
    "plant",
    [
        control.ss(CART["A"], CART["B"], CART["C"], 0),
        signal.StateSpace(CART["A"], CART["B"], CART["C"], 0),
        {"system": control.ss(CART["A"], CART["B"], CART["C"], 0), "input_weight": 1},
        {name: np.array(value, dtype=np.int8) for name, value in CART.items()},
        Plant.from_matrices(*CART.values()),
    ],
)
def test_python_objects_serve_as_the_plant(plant):
    assert carts(plant=plant).plant.E.tolist() == [[1, 0, 0], [0, 1, 0]]


@pytest.mark.parametrize(
    "graph",
    [
        networkx.path_graph([1, 2, 3]),
        Graph.family("path", 3),
        np.array([[1, -1, 0], [-1, 2, -1], [0, -1, 1]]),
        networkx.adjacency_matrix(networkx.path_graph(3)),
        {"matrix": "[0 1 0; 1 0 1; 0 1 0]"},
        {"edges": np.array([[1, 2, 1.0], [2, 3, 1.0]])},
    ],
)
def test_python_objects_serve_as_the_graph(graph):
    assert carts(graph=graph).graph.edges == (("1", "2", 1.0), ("2", "3", 1.0))


def test_integer_ids_and_numpy_scalars_become_plain_values():
    scenario = carts(
        graph={"edges": [(np.int64(7), 8, np.float32(0.5)), (8, "Zürich West")]},
        run={"step": np.float32(0.5), "delay": np.int16(2), "seed": np.uint64(3)},
        agents={np.int64(7): {"x0": [np.float32(1), np.int8(2)], "u_max": np.float64(3)}},
        disturbances=[{**PUSH, "agent": 8, "value": np.ones(3), "at": np.float32(1)}],
        design=Options(gamma=np.float32(40)),
    )
    data = json.loads(json.dumps(scenario.to_dict()))
    assert data["graph"]["edges"] == [["7", "8", 0.5], ["8", "Zürich West", 1.0]]
    assert data["agents"]["7"] == {"x0": [1, 2], "u_max": [3]}
    assert data["disturbances"][0]["agent"] == "8"


@pytest.mark.parametrize("agent", ["a/b", "a+", "#", "all", "", " a", "a\nb", "x" * 65])
def test_an_id_that_cannot_stand_in_a_topic_is_refused_by_name(agent):
    with pytest.raises(ScenarioError) as refusal:
        carts(graph={"edges": [["ok", agent]]})
    assert repr(agent) in str(refusal.value)


def test_a_drawn_state_depends_on_the_seed_and_the_id_alone():
    digest = hashlib.shake_256(b"x0/5/2").digest(16)
    expected = [(int.from_bytes(digest[i : i + 8]) >> 11) / 2**52 - 1 for i in (0, 8)]
    assert carts(run={"seed": 5}).agents["2"].x0.tolist() == expected
    other = carts(run={"seed": 5}, graph={"edges": [[2, 9]]}, agents={2: {"offset": [10, 0]}})
    assert other.agents["2"].x0.tolist() == [expected[0] + 10, expected[1]]


def test_a_new_seed_redraws_only_the_states_that_were_not_given():
    agents = {"1": {"x0": [1, 2]}}
    changed = carts(agents=agents).with_run(seed=9, step=None)
    assert changed.to_dict() == carts(agents=agents, run={"seed": 9}).to_dict()
    assert changed.agents["1"].x0.tolist() == [1, 2]


def test_changes_are_checked_and_none_keeps_the_value():
    scenario = demo().with_run(step=None, duration=math.inf).with_name(None)
    assert (scenario.name, scenario.run.step, scenario.run.duration) == ("demo", 0.01, math.inf)
    assert scenario.with_name("lab").name == "lab"
    with pytest.raises(ScenarioError, match=r"run\.delay is -1"):
        scenario.with_run(delay=-1)
    with pytest.raises(ScenarioError, match="'a/b'"):
        scenario.with_name("a/b")


def test_an_agents_keys_override_the_defaults_one_by_one():
    agents = carts(agents={"2": {"u_max": [math.inf]}, "all": {"u_min": -1, "u_max": 1}}).agents
    assert (agents["1"].u_min.tolist(), agents["1"].u_max.tolist()) == ([-1], [1])
    assert (agents["2"].u_min.tolist(), agents["2"].u_max.tolist()) == ([-1], [math.inf])


def test_own_plants_are_passed_on_but_never_written():
    given = {"1": {"plant": "cart.py:Cart"}, "2": {"plant": {"use": "x.fmu"}}, "3": {"plant": len}}
    scenario = carts(agents=given)
    plants = [settings.plant for settings in scenario.agents.values()]
    assert plants == [{"use": "cart.py:Cart"}, {"use": "x.fmu"}, {"use": len}, None]
    assert all(set(entry) == {"x0"} for entry in scenario.to_dict()["agents"].values())


def test_offsets_may_share_a_part_that_the_plant_cannot_hold():
    scenario = carts(agents={"all": {"offset": [0, 3]}, "2": {"offset": [10, 3]}})
    assert scenario.agents["2"].offset.tolist() == [10, 3]


def test_steering_is_sorted_by_time():
    scenario = carts(steering=[{"at": 5, "value": [2]}, {"value": 1}])
    assert scenario.steering == (Steering(0.0, (1.0,)), Steering(5.0, (2.0,)))


def test_every_key_survives_json_bit_for_bit(tmp_path):
    scenario = carts(
        plant={**CART, "state_weight": [[2, 1 / 3], [1 / 3, 2]]},
        graph={"edges": [["b", "a", 0.1], ["a", "1"]], "agents": ["1", "a", "b"]},
        design={"F": [-1, -2], "G": "[1; 1/3]", "gamma": 50},
        run={"duration": math.inf, "seed": 2**63 - 1, "clock": "realtime", "patience": 3},
        agents={"all": {"u_min": -math.inf, "u_max": 2}, "b": {"offset": [0.1, 0]}},
        disturbances=[{**PUSH, "duration": math.inf}, {"agent": "all", "kind": "clear", "at": 1}],
        steering=[{"at": 0.3, "value": [0.7]}],
    )
    text = json.dumps(scenario.to_dict(), allow_nan=False)
    (tmp_path / "s.json").write_text(text)
    for copy in (Scenario.from_dict(json.loads(text)), load(tmp_path / "s.json")):
        assert json.dumps(copy.to_dict()) == text
        assert (copy.plant, copy.graph, copy.run) == (scenario.plant, scenario.graph, scenario.run)
        assert (copy.design, copy.steering) == (scenario.design, scenario.steering)
        assert copy.agents["b"].offset.tolist() == [0.1, 0]
        assert copy.agents["b"].u_min.tolist() == [-math.inf]


@pytest.mark.parametrize("seed", range(40))
def test_each_agent_keeps_its_disturbances_in_file_order(seed):
    draw = random.Random(seed)
    tables = [
        {**PUSH, "agent": draw.choice(["1", "2", "all"]), "at": draw.randrange(3)} for _ in range(8)
    ]
    scenario = carts(graph={"edges": [[1, 2]]}, disturbances=tables)
    for copy in (scenario, Scenario.from_dict(scenario.to_dict())):
        for agent, settings in copy.agents.items():
            expected = [entry["at"] for entry in tables if entry["agent"] in (agent, "all")]
            assert [disturbance.at for disturbance in settings.disturbances] == expected


def test_a_disturbance_for_all_is_written_once():
    tables = [PUSH, {**PUSH, "agent": "all", "at": 2}]
    written = carts(disturbances=tables).to_dict()["disturbances"]
    assert [entry["agent"] for entry in written] == ["1", "all"]


@pytest.mark.parametrize(
    "keys",
    [
        {"plant": {"file": "cart.json"}},
        {"plant": "cart.json"},
        {"graph": {"file": "graph.csv"}},
        {"graph": "graph.csv"},
        {"design": {"file": "gains.json"}},
        {"agents": {"1": {"plant": "cart.py:Cart"}}},
        {"agents": {"all": {"plant": {"use": "cart.py:Cart"}}}},
    ],
)
def test_data_from_the_network_may_name_no_file_and_no_code(keys):
    with pytest.raises(ScenarioError, match="from the network"):
        Scenario.from_dict({"plant": CART, "graph": RING, **keys})


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"plant": None}, r"\[plant\] is missing"),
        ({"disturbance": []}, "did you mean 'disturbances'"),
        ({"plant": {"A": 1, "B": 1, "C": 1, "R": 2}}, "did you mean 'input_weight'"),
        ({"run": {"delay": 0.05}}, "whole number of steps"),
        ({"run": {"durration": 1}}, "'durration' in run is unknown: did you mean 'duration'"),
        ({"run": {"clock": "real-time"}}, "did you mean 'realtime'"),
        ({"run": {"step": 0}}, "run.step is 0"),
        ({"run": {"step": math.nan}}, "run.step is NaN"),
        ({"run": {"delay": 0.5}}, "run.delay .* whole number"),
        ({"run": {"seed": 2**63}}, "run.seed"),
        ({"run": {"duration": True}}, "run.duration is True"),
        ({"plant": {**CART, "B": [[0], [1], [2]]}}, "plant.B has 3 rows"),
        ({"plant": {**CART, "A": [[0, 1], [0]]}}, "plant.A row 2 has 1 entries"),
        ({"plant": {**CART, "A": [[0, 1], [0, math.nan]]}}, "plant.A has NaN"),
        ({"plant": {**CART, "A": [[0, 1], [0, "x"]]}}, "plant.A row 2, column 2"),
        ({"plant": {**CART, "C1": [[0, 1]]}}, "two spellings"),
        ({"plant": {**CART, "D": 1}}, "direct term from u to y"),
        ({"plant": {"A": 0, "B": 1}}, "plant.C1 is missing"),
        ({"plant": control.ss(1, 1, 1, 0, True)}, "discrete-time"),
        ({"plant": control.tf([1, 0], [1, 1])}, "strictly proper"),
        ({"graph": {"edges": [[1, 2], [3, 4]]}}, "2 parts"),
        ({"graph": {"edges": [[1, 2, -1]]}}, "negative weight"),
        ({"graph": {"edges": [[1, 2], [2]]}}, r"graph.edges\[2\]"),
        ({"graph": {**RING, "edges": [[1, 2]]}}, "has family and edges"),
        ({"graph": {"family": "cycle", "size": 10**9}}, "limit"),
        ({"graph": {"family": "complete", "size": 10**5}}, "limit"),
        ({"design": {"gamma": -1}}, "design.gamma"),
        ({"design": {"F": [[1], [2]], "G": [1, 2]}}, "design.F is 2×1, but must be 1×2"),
        ({"agents": {"5": {}}}, "no agent '5'"),
        ({"agents": {"x0": [1, 2]}}, r"\[agents.all\]"),
        ({"agents": {1: {}, "1": {}}}, "given twice"),
        ({"agents": {"1": {"x0": [1]}}}, "agents.1.x0 has 1 entries, but needs 2"),
        ({"agents": {"1": {"x0": [1, math.inf]}}}, "agents.1.x0 .* finite"),
        ({"agents": {"1": {"x0": [1, 1e300]}}}, "agents.1.x0 .* at most"),
        ({"agents": {"1": {"u_min": 2}, "all": {"u_max": 1}}}, "agents.1: no value of input 1"),
        ({"agents": {"3": {"offset": [5, 1]}}}, "agents.3.offset: .* cannot hold this formation"),
        ({"disturbances": PUSH}, "double brackets"),
        ({"disturbances": [PUSH, {**PUSH, "value": [1]}]}, r"disturbances\[2\]: value has 1"),
        ({"disturbances": [{**PUSH, "agent": 9}]}, "no agent '9'"),
        ({"disturbances": [{"kind": "clear"}]}, "agent is missing"),
        ({"steering": [{"at": 1, "value": [1, 2]}]}, r"steering\[1\].value has 2"),
        ({"steering": [{"at": 1, "value": 1}, {"at": 1, "value": 2}]}, "two entries at 1 s"),
    ],
)
def test_bad_input_names_the_key_and_the_cause(keys, message):
    with pytest.raises(ScenarioError, match=message):
        carts(**keys)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "empty"),
        (b"[plant]\nA = [0 1; 0 0]", "line 2.*MATLAB spelling in quotes"),
        (b'[plant]\nA = "[0 1;\n0 0]"', "triple quotes"),
        (b"\x89MCAP0\r\n", "is a recording"),
        (b"[run]\nstep = 0,01", "decimal point"),
        (b"[run]\nclock = realtime", "text in quotes"),
        (b'[plant]\nfile = "C:\\Users\\a.mat"', "write / in place"),
        ("name = “lab”".encode(), "straight quotes"),
        ('name = "Москва"'.encode("cp1251"), "code page"),
        (b'{"name": "a", "name": "b"}', "given twice"),
        (b'{"name": "a",\n}', "remove the comma"),
        (b"a = " + b"[" * 5000, "nested too deeply"),
        (json.dumps(CART).encode(), "plant alone"),
        (b"plant = 'absent.mat'\ngraph = 'g.csv'", "absent.mat: there is no such file"),
        (b"PK\x03\x04", "spreadsheet"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_broken_file_is_named_with_the_cure(tmp_path, content, message):
    path = tmp_path / "broken.toml"
    path.write_bytes(content)
    with pytest.raises(ScenarioError, match=f"broken.toml: .*{message}"):
        load(path)


def test_a_file_beyond_the_limit_is_refused(tmp_path):
    with (tmp_path / "huge.toml").open("wb") as file:
        file.truncate(65 * 2**20)
    with pytest.raises(ScenarioError, match="limit of 64 MiB"):
        load(tmp_path / "huge.toml")


def test_a_wrong_value_at_any_key_raises_only_scenario_error():
    whole = carts(
        design={"F": [1, 2], "G": [1, 2], "gamma": 1},
        graph={"edges": [[1, 2]]},
        agents={"1": {"offset": [1, 0], "u_min": 0}},
        disturbances=[{**PUSH, "at": 1, "duration": 1}],
        steering=[{"at": 1, "value": 1}],
    ).to_dict()
    wrong = [None, True, -1, 10**400, math.nan, math.inf, "", "[", b"x", [], [[]], [[[1]]], {1: 2}]

    def damaged(value):
        yield from wrong
        if isinstance(value, dict):
            for key, entry in value.items():
                yield from ({**value, key: other} for other in damaged(entry))
        elif isinstance(value, list) and value:
            yield from ([other, *value[1:]] for other in damaged(value[0]))

    refused = 0
    for data in damaged(whole):
        try:
            accepted = Scenario.from_dict(data)
        except ScenarioError:
            refused += 1
        else:
            json.dumps(accepted.to_dict(), allow_nan=False)
    assert refused > 700


def test_loading_imports_no_reader_that_it_does_not_need():
    code = (
        "import sys, h2sync.scenario as s; s.demo();"
        "print([name for name in ('networkx', 'scipy.io') if name in sys.modules])"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"


def test_a_scenario_can_be_pickled_even_if_what_it_was_loaded_from_cannot():
    scenario = carts(plant=MappingProxyType(CART))
    assert pickle.loads(pickle.dumps(scenario)).to_dict() == scenario.to_dict()
