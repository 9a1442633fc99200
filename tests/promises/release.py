"""The released code, taken from git history, and processes that run it."""

import io
import os
import subprocess
import sys
import tarfile
from pathlib import Path

COMMIT = "8bc4c17"
HERE = Path(__file__).resolve().parent
FIXTURES = HERE / "fixtures"
PACKAGES = [
    "agents",
    "api",
    "cli",
    "coordinator",
    "deploy",
    "design",
    "monitor",
    "scenario",
    "wire",
]
_WHERE = "import h2sync.cli as package; print(package.__file__)"


class NoHistoryError(Exception):
    """The checkout is shallow, or is no git repository."""


def unpack(folder):
    """Put the release into `folder`, and return the variables that make Python load it."""
    command = ["git", "-C", HERE.parents[1], "archive", "--prefix=h2sync/", COMMIT, *PACKAGES]
    try:
        archive = subprocess.run(command, capture_output=True, check=True).stdout
    except (OSError, subprocess.CalledProcessError) as error:
        raise NoHistoryError(f"git history does not hold the release, {COMMIT}") from error
    with tarfile.open(fileobj=io.BytesIO(archive)) as tar:
        tar.extraction_filter = getattr(tarfile, "data_filter", None)
        tar.extractall(folder)
    # The release is a namespace package, which would lose to an installed regular one.
    (folder / "h2sync" / "__init__.py").touch()
    variables = {"PYTHONPATH": str(folder)}
    assert loaded_from(variables) == (folder / "h2sync").resolve()
    return variables


def loaded_from(variables):
    """The folder from which a process with these variables takes h2sync's packages."""
    printed = subprocess.check_output(
        [sys.executable, "-P", "-c", _WHERE], env=os.environ | variables, text=True
    )
    return Path(printed.strip()).resolve().parents[1]
