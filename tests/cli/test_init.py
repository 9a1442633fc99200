import re
from pathlib import Path

import pytest
from click.testing import CliRunner

from h2sync.cli.init import init
from h2sync.scenario import ScenarioError, load


def run(*arguments):
    return CliRunner().invoke(init, arguments, catch_exceptions=False)


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_the_starter_loads_as_it_is():
    assert "h2sync run scenario.toml" in run().output
    assert len(load("scenario.toml").agents) == 4


def test_the_starters_commented_keys_work_when_switched_on():
    run("s.toml")
    path = Path("s.toml")
    path.write_text(re.sub(r"(?m)^# (\[|\w+ = )", r"\1", path.read_text()))
    scenario = load(path)
    assert scenario.agents["3"].disturbances[0].at == 5
    assert scenario.agents["1"].offset.tolist() == [10, 0]
    assert scenario.steering[0].value == (0.5,)


def test_a_file_is_replaced_only_when_asked():
    Path("mine.toml").write_text("precious")
    with pytest.raises(ScenarioError, match="--force"):
        run("mine.toml")
    assert Path("mine.toml").read_text() == "precious"
    run("mine.toml", "--force")
    assert load("mine.toml").name == "demo"


@pytest.mark.parametrize(
    ("name", "message"),
    [(".", "folder"), ("absent/s.toml", "cannot be written"), ("s.json", "toml")],
)
def test_a_place_that_will_not_do_is_refused(name, message):
    with pytest.raises(ScenarioError, match=message):
        run(name)
