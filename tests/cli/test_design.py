"""`h2sync design`, and the commands of its manual page."""

import json
import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]
PRINTED = ROOT / "examples" / "printed_gains.toml"


def python(code, *arguments):
    command = [sys.executable, "-X", "utf8", "-c", code, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, encoding="utf-8", timeout=120)


def h2sync_design(*arguments):
    return python("from h2sync.cli import main; main()", "design", *arguments)


def test_json_has_the_certificate_at_the_step_and_delay_asked_for():
    done = h2sync_design(PRINTED, "--json", "--step", 0.05, "--delay", 2, "--exact")
    assert done.returncode == 0, done.stderr
    result = json.loads(done.stdout)
    assert result.keys() >= {"lambda2", "lambdaN", "G", "floor", "max_step", "max_delay"}
    assert (result["agents"], result["step"], result["delay"]) == (6, 0.05, 2)
    assert (result["F"], result["bound"]) == ([[0.2172, -0.6646]], None)
    assert result["cost"] == pytest.approx(24.325337)
    assert result["sampled_cost"] > result["cost"]


def test_the_papers_gamma_shows_the_certificate_and_exits_with_3(tmp_path):
    text = PRINTED.read_text(encoding="utf-8").replace("# gamma", "gamma")
    (tmp_path / "paper.toml").write_text(text, encoding="utf-8")
    done = h2sync_design(tmp_path / "paper.toml")
    assert done.returncode == 3
    assert "24.325337" in done.stdout
    assert "below the floor" in done.stderr


@pytest.mark.slow
def test_an_unstable_step_exits_with_3_and_still_prints_json():
    done = h2sync_design(PRINTED, "--json", "--step", 1)
    assert done.returncode == 3
    assert json.loads(done.stdout)["sampled_cost"] is None
    assert "0.7411" in done.stderr


def test_a_plant_that_cannot_be_stabilised_exits_with_2(tmp_path):
    scenario = {"plant": {"A": [[1]], "B": [[0]], "C": [[1]]}, "graph": {"edges": [["a", "b"]]}}
    (tmp_path / "stuck.json").write_text(json.dumps(scenario), encoding="utf-8")
    done = h2sync_design(tmp_path / "stuck.json")
    assert done.returncode == 2
    assert "stabilisable" in done.stderr
    assert "Traceback" not in done.stderr


@pytest.mark.slow
def test_the_manuals_python_prints_what_its_comments_say():
    page = (ROOT / "docs" / "design.md").read_text(encoding="utf-8")
    blocks = re.findall(r"```python\n(.*?)```", page, re.DOTALL)
    assert blocks
    for block in blocks:
        done = python(block)
        assert done.stdout.splitlines() == re.findall(r"print\(.*  # (.*)", block), done.stderr


@pytest.mark.slow
def test_it_shows_what_it_read_and_the_figures_under_loss(tmp_path):
    scenario = {
        "plant": {"A": [[0]], "B": [[1]], "C": [[1]]},
        "graph": {"edges": [[1, 2, 0.5], [2, 3, 2]], "directed": True},
        "links": {"loss": 0.1},
    }
    (path := tmp_path / "chain.json").write_text(json.dumps(scenario), encoding="utf-8")
    shown = h2sync_design(path).stdout
    for text in ("3 agents", "2 one-way links", "from 0.5 to 2", "2 hears 1", "at loss 0.1"):
        assert text in shown
    result = json.loads(h2sync_design(path, "--json").stdout)
    assert (result["directed"], result["leader"], result["reference"]) == (True, "1", False)
    assert result["actual"].keys() >= {"stable", "cost", "sampled_cost", "max_loss"}
