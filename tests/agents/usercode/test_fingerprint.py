"""What a checkpoint knows of the code whose state it holds."""

import linecache
import pickle
import sys

import cloudpickle
import pytest

from h2sync.agents.controllers.own import OwnController
from h2sync.agents.plants.own import OwnPlant, identity
from h2sync.wire.messages.topics import Topics

CAR = "def slope(t, x, u, d, mass=1):\n    import params\n    return params.RATE * x\n"
LAW = """
from h2sync.agents import Controller

GAIN = 2.0

def clipped(u):
    return min(u, 9)

class Law(Controller):
    limit = 4

    def __init__(self, setup, rate=3):
        pass

    def act(self, y):
        return [clipped(-GAIN * each) for each in y]

    def receive(self, own, heard):
        pass
"""


def plant(folder, **table):
    return OwnPlant.from_table({"use": "car.py:slope"} | table, folder, None, Topics("demo"))


def written(folder, **files):
    folder.mkdir()
    for name, text in ({"car": CAR, "params": "RATE = 1\n"} | files).items():
        (folder / f"{name}.py").write_bytes(text.encode())
    return folder


def test_the_identity_is_alike_in_any_folder_and_with_any_line_endings(tmp_path):
    windows = {"car": "\ufeff" + CAR.replace("\n", "\r\n"), "params": "RATE = 1", "unused": "a = 1"}
    one, other = written(tmp_path / "a"), written(tmp_path / "b", **windows)
    assert identity(plant(one)) == identity(plant(other))


@pytest.mark.parametrize("file", ["car.py", "params.py"])
def test_an_edit_shows_in_a_factory_that_was_made_before_it(file, tmp_path):
    made = plant(written(tmp_path / "a"))
    before, sent = identity(made), pickle.dumps(made)
    (tmp_path / "a" / file).write_text((tmp_path / "a" / file).read_text().replace("1", "2"))
    assert identity(pickle.loads(sent)) != before


def test_name_and_settings_are_spelled_as_the_release_stored_them(tmp_path):
    made = plant(written(tmp_path / "a"), u0=[9.81], parameters={"mass": 2.0})
    assert identity(made).startswith("car.py:slope (settings fe0f49c8, code ")


def test_a_modules_identity_covers_its_package(tmp_path, monkeypatch):
    def of(folder, rate):
        folder.mkdir()
        written(folder / "fleet", car=CAR.replace("import", "from . import"), params=rate)
        monkeypatch.syspath_prepend(folder)
        found = identity(plant(tmp_path, use="fleet.car:slope"))
        del sys.modules["fleet"], sys.modules["fleet.car"]
        return found

    one, same, other = (of(tmp_path / n, r) for n, r in zip("abc", "112", strict=True))
    assert one == same != other


@pytest.mark.parametrize("notebook", [True, False])
@pytest.mark.parametrize("edit", ["2.0", "9", "4", "3", "-GAIN"])
def test_a_class_without_a_file_is_known_by_all_that_it_uses(edit, notebook, tmp_path, monkeypatch):
    def of(source, cell):
        if notebook:
            monkeypatch.setitem(linecache.cache, cell, (0, None, source.splitlines(True), cell))
        names = {"__name__": "__main__"}
        exec(compile(source, cell, "exec"), names)
        made = OwnController.from_table({"use": names["Law"]}, tmp_path)
        return pickle.loads(cloudpickle.dumps(made)).identity

    assert of(LAW, "<1>") == of("\n\n" + LAW, "<2>") != of(LAW.replace(edit, "5"), "<3>")
