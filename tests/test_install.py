"""The package works away from its checkout."""

import json
import shutil
import subprocess
import sys

import pytest

from h2sync.api import simulate
from support import ROOT, assert_same_states, paper, program

LEFT_OVER = ["__pycache__", "build", "*.egg-info", "out"]


def call(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.mark.timeout(600)
def test_demo_runs_from_a_wheel_and_from_a_git_url(tmp_path):
    git, source, elsewhere = program("git"), tmp_path / "source", tmp_path / "elsewhere"
    elsewhere.mkdir()
    shutil.copytree(ROOT, source, ignore=shutil.ignore_patterns(".*", *LEFT_OVER))
    call(git, "init", "-q", source)
    call(git, "-C", source, "add", ".")
    call(
        git, "-C", source, "-c", "user.name=test", "-c", "user.email=test@invalid", "commit", "-qm."
    )
    call(sys.executable, "-m", "build", "--wheel", "--outdir", tmp_path, source)
    call(sys.executable, "-m", "venv", tmp_path / "venv")
    pip = [
        tmp_path / "venv" / "bin" / "pip",
        "install",
        "--no-compile",
        "-c",
        ROOT / "constraints.txt",
    ]
    for origin in (
        [*tmp_path.glob("*.whl")],
        ["--force-reinstall", "--no-deps", f"git+{source.as_uri()}"],
    ):
        call(*pip, *origin)
        output = call(tmp_path / "venv" / "bin" / "h2sync", "demo", "--json", cwd=elsewhere)
        assert_same_states(json.loads(output), simulate(paper()))
