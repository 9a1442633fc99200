"""Has the released code write the fixtures: `cd tests; python -m promises.write_fixtures`.

A failing promise test is never a reason to run this. It serves to add a fixture.
"""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from . import outcomes, release, surface


def save(name, table):
    """Write JSON with one line for each key."""
    lines = [f"{json.dumps(key)}: {json.dumps(value)}" for key, value in table.items()]
    (release.FIXTURES / f"{name}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


def write_surface():
    save("names", surface.names())
    save("flags", surface.flags())


def write_scenarios():
    save("scenarios", {path.stem: outcomes.outcome(path) for path in outcomes.SCENARIOS})


WRITERS = {"surface": write_surface, "scenarios": write_scenarios}


def main(chosen):
    if folder := os.environ.get("RELEASE_FOLDER"):
        import h2sync.api

        assert Path(h2sync.api.__file__).is_relative_to(folder)
        for name in chosen or WRITERS:
            WRITERS[name]()
        return
    with tempfile.TemporaryDirectory() as folder:
        variables = os.environ | release.unpack(Path(folder)) | {"RELEASE_FOLDER": folder}
        subprocess.run([sys.executable, "-m", __spec__.name, *chosen], env=variables, check=True)


if __name__ == "__main__":
    main(sys.argv[1:])
