"""The package is whole, and works away from its checkout."""

import json
import shutil
import subprocess
import sys
import tomllib

import pytest

from h2sync.api import simulate
from helpers.support import ROOT, assert_same_states, paper, program

LEFT_OVER = ["__pycache__", "build", "*.egg-info", "out"]


def call(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def test_pyproject_lists_every_package_and_data_file():
    settings = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]
    folders = {path.parent for path in ROOT.glob("*/__init__.py")}
    assert folders == {ROOT / folder for folder in settings["package-dir"].values()}
    packages, files, shipped = set(), set(), set()
    for name, folder in settings["package-dir"].items():
        found = {path for path in (ROOT / folder).rglob("*.*") if "__pycache__" not in path.parts}
        files |= found
        for package in {path.parent for path in found if path.suffix == ".py"}:
            packages.add(".".join([name, *package.relative_to(ROOT / folder).parts]))
            for pattern in ["*.py", *settings["package-data"]["*"]]:
                shipped |= set(package.glob(pattern))
    assert sorted(packages) == sorted(settings["packages"])
    assert files == shipped


@pytest.mark.slow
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
