"""Users' files, the modules beside them, and the working folder."""

import importlib
import sys
from pathlib import Path

import pytest

from h2sync.agents import PlantError
from h2sync.api import ScenarioError, run, simulate

SLOPE = "def slope(t, x, u, d):\n    {}\n    return [{}]\n"
WAYS = {
    "import": ("params.py", "import params\n" + SLOPE.format("", "params.RATE")),
    "from": ("params.py", "from params import RATE\n" + SLOPE.format("", "RATE")),
    "late": ("params.py", SLOPE.format("import params", "params.RATE")),
    "relative": ("params.py", "from . import params\n" + SLOPE.format("", "params.RATE")),
    "nested": ("params.py", "import between\n" + SLOPE.format("", "between.params.RATE")),
    "package": ("lib/params.py", "import lib.params\n" + SLOPE.format("", "lib.params.RATE")),
    "by name": (
        "params.py",
        "import importlib\nparams = importlib.import_module('params')\n"
        + SLOPE.format("", "params.RATE"),
    ),
    "by name on its own path": (
        "params.py",
        "import importlib, os, sys\nsys.path.insert(0, os.path.dirname(__file__))\n"
        "params = importlib.import_module('params')\n" + SLOPE.format("", "params.RATE"),
    ),
    "own path": (
        "lib/params.py",
        "import os, sys\nsys.path.append(os.path.dirname(__file__) + '/lib')\nimport params\n"
        + SLOPE.format("", "params.RATE"),
    ),
}


@pytest.fixture(autouse=True)
def _clean_imports(monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    yield
    sys.modules.pop("params", None)


@pytest.fixture
def cars(tmp_path):
    """Writes a/car.py and b/car.py, whose x rises at the rates 1 and 2 of their own modules."""

    def make(helper, source):
        agents = {"all": {"x0": [0]}}
        for rate, name in enumerate("ab", 1):
            (tmp_path / name / helper).parent.mkdir(parents=True)
            (tmp_path / name / helper).write_text(f"RATE = {rate}")
            (tmp_path / name / "between.py").write_text("import params")
            (tmp_path / name / "car.py").write_text(source)
            agents[str(rate)] = {"plant": f"{tmp_path / name / 'car.py'}:slope"}
        return {
            "plant": {"A": -1, "B": 1, "C": 1},
            "graph": {"family": "path", "size": 2},
            "run": {"step": 0.5, "duration": 1},
            "agents": agents,
        }

    return make


def rates(result):
    return [round(x[0], 9) for x in result.x.values()]


@pytest.mark.parametrize("way", WAYS)
def test_files_of_the_same_names_each_import_their_own(way, cars):
    assert rates(simulate(cars(*WAYS[way]))) == [1, 2]


def test_they_do_so_in_one_agent_process_too(cars):
    assert rates(run(cars(*WAYS["import"]), processes=1)) == [1, 2]


def test_a_module_that_the_users_program_has_imported_is_shared_with_its_folder_alone(
    cars, tmp_path
):
    scenario = cars(*WAYS["import"])
    sys.path.insert(0, str(tmp_path / "a"))
    importlib.import_module("params").RATE = 7
    assert rates(simulate(scenario)) == [7, 2]


def test_an_import_that_could_mean_either_names_the_clash(cars):
    source = "import importlib\n" + SLOPE.format("", "importlib.import_module('params').RATE")
    with pytest.raises(PlantError, match=r"several folders .* have a module 'params'"):
        simulate(cars("params.py", source))


def test_a_module_that_a_folder_lacks_is_not_taken_from_another(cars, tmp_path):
    scenario = cars(*WAYS["import"])
    (tmp_path / "b" / "params.py").unlink()
    with pytest.raises(ScenarioError, match=r"agents\.2\.plant: .*No module named 'params'"):
        simulate(scenario)


def test_a_notebook_sees_an_edit_of_a_neighbouring_module(cars, tmp_path):
    scenario = cars(*WAYS["import"])
    simulate(scenario)
    (tmp_path / "a" / "params.py").write_text("RATE = 5")
    assert rates(simulate(scenario)) == [5, 2]


def test_files_that_are_run_again_keep_the_paths_that_they_added(cars, tmp_path):
    scenario = cars(*WAYS["own path"])
    simulate(scenario)
    for rate, name in enumerate("ab", 5):
        (tmp_path / name / "lib" / "params.py").write_text(f"RATE = {rate}")
    assert rates(simulate(scenario)) == [5, 6]


def test_a_file_with_a_standard_modules_name_does_not_replace_it(cars):
    assert rates(simulate(cars("math.py", "import math\n" + SLOPE.format("", "math.e**0")))) == [
        1,
        1,
    ]


@pytest.mark.parametrize("where", ["at import", "in a call"])
def test_code_that_changes_folder_stays_there_and_we_do_not(where, cars):
    move = "os.chdir(os.path.dirname(__file__))"
    read = "float(open('rate.txt').read()[-1])"
    source = f"{move}\n" + SLOPE.format("", read)
    if where == "in a call":
        source = SLOPE.format(f"t or {move}", read)
    before, seen = Path.cwd(), set()
    scenario = cars("rate.txt", f"import os\n{source}")
    assert rates(simulate(scenario, on_step=lambda *_: seen.add(Path.cwd()))) == [1, 2]
    assert seen == {before} == {Path.cwd()}
