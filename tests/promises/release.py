"""The released code, taken from git history, and processes that run it."""

import io
import subprocess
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
# A process that loads the release says on standard error where its packages come from.
_ANNOUNCE = f"""\
import importlib.util, sys
for name in {PACKAGES}:
    print("release:", importlib.util.find_spec("h2sync." + name).origin, file=sys.stderr)
"""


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
    (folder / "h2sync" / "__init__.py").write_text(_ANNOUNCE)
    return {"PYTHONPATH": str(folder)}


def loaded_release(stderr, variables):
    """Whether the process that wrote `stderr` took every package from the unpacked release."""
    folder = Path(variables["PYTHONPATH"], "h2sync")
    return all(f"release: {folder / name / '__init__.py'}" in stderr for name in PACKAGES)
