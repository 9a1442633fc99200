"""The releases, their code from git history, and the fixtures that they wrote.

To add a release, give it a row in `RELEASES` and scenarios for what it added, in
`fixtures/COMMIT/scenarios`. Then have it write the rest: see `write_fixtures`.
"""

import io
import json
import subprocess
import tarfile
from dataclasses import dataclass
from pathlib import Path

HERE = Path(__file__).resolve().parent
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
# A process that loads a release says on standard error where its packages come from.
_ANNOUNCE = f"""
import importlib.util, sys
for _name in {PACKAGES}:
    print("release:", importlib.util.find_spec("h2sync." + _name).origin, file=sys.stderr)
"""


@dataclass(frozen=True)
class Release:
    commit: str
    folders: tuple
    """Those of the repository that hold its source. `package` is the top level of `h2sync`."""
    networks: tuple
    """The live networks of `keys.NETWORKS` that it can run. It recorded the last."""
    mixed: tuple
    """Its scenarios that are run by its members and today's together."""
    interrupted: tuple = ()
    """Its scenarios of which it left a state folder."""
    simulated: tuple = ()
    """Its scenarios of which it left a simulation's recording."""

    def __str__(self):
        return self.commit

    @property
    def fixtures(self):
        return HERE / "fixtures" / self.commit

    @property
    def scenarios(self):
        return sorted(path.stem for path in (self.fixtures / "scenarios").glob("*.toml"))

    def scenario(self, name):
        return self.fixtures / "scenarios" / f"{name}.toml"

    def stored(self, name):
        return json.loads((self.fixtures / f"{name}.json").read_text(encoding="utf-8"))


RELEASES = [
    Release("8bc4c17", folders=(*PACKAGES,), networks=("carts",), mixed=("signals",)),
    Release(
        "ee91d97",
        folders=(*PACKAGES, "common", "package"),
        networks=("carts", "convoy"),
        mixed=("signals", "static", "integral"),
        interrupted=("long", "long_own"),
        simulated=("own_code",),
    ),
]
FIRST = RELEASES[0]
# Other tests, and the benchmarks, compare with the first release.
COMMIT, FIXTURES = FIRST.commit, FIRST.fixtures


def cases(field):
    """Each release with each of the names that it lists under `field`."""
    return [(release, name) for release in RELEASES for name in getattr(release, field)]


class NoHistoryError(Exception):
    """The checkout is shallow, or is no git repository."""


def unpack(folder, release=FIRST):
    """Put a release into `folder`, and return the variables that make Python load it."""
    command = ["git", "-C", HERE.parents[1], "archive", "--prefix=h2sync/", release.commit]
    try:
        archive = subprocess.run([*command, *release.folders], capture_output=True, check=True)
    except (OSError, subprocess.CalledProcessError) as error:
        raise NoHistoryError(f"git history does not hold the release {release}") from error
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as tar:
        tar.extraction_filter = getattr(tarfile, "data_filter", None)
        tar.extractall(folder)
    top = folder / "h2sync"
    for path in list(top.glob("package/*")):
        path.rename(top / path.name)
    # This also makes a regular package of a namespace one, which would lose to the installed one.
    with (top / "__init__.py").open("a") as file:
        file.write(_ANNOUNCE)
    return {"PYTHONPATH": str(folder)}


def loaded_release(stderr, variables):
    """Whether the process that wrote `stderr` took every package from the unpacked release."""
    folder = Path(variables["PYTHONPATH"], "h2sync")
    return all(f"release: {folder / name / '__init__.py'}" in stderr for name in PACKAGES)
