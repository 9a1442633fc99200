import re
import subprocess
import sys
import zipfile
from pathlib import Path

import msgpack
import numpy as np
import pytest

from support import paper, program

MODELS = Path(__file__).with_name("models")


@pytest.fixture
def code():
    """The `use` for a name in models/paper.py."""
    return lambda name: f"{MODELS / 'paper.py'}:{name}"


@pytest.fixture
def disturbed():
    """Makes the paper's example, with noise on both channels and these plants by agent."""

    def make(plants=None, **run):
        scenario = paper(**{"duration": 2} | run)
        scenario["disturbances"] = [{"agent": "all", "kind": "noise", "value": [0.3, 0.01]}]
        for agent, plant in (plants or {}).items():
            scenario["agents"][agent]["plant"] = plant
        return scenario

    return make


@pytest.fixture
def samples():
    """Reads one y and one u, by step, from the messages on a sample topic."""

    def read(messages):
        batches = [msgpack.unpackb(message.payload) for message in messages]
        return {
            step: row.tolist()
            for batch in batches
            for step, row in enumerate(np.frombuffer(batch["data"]).reshape(-1, 2), batch["step"])
        }

    return read


@pytest.fixture(scope="session")
def fmi2(tmp_path_factory):
    """The table for the paper's agent as an FMI 2 FMU."""
    pytest.importorskip("fmpy")
    pytest.importorskip("pythonfmu")
    folder = tmp_path_factory.mktemp("fmi2")
    build = ["build", "-f", MODELS / "second.py", "-d", folder]
    subprocess.run(
        [sys.executable, "-m", "pythonfmu", *build, "--handle-state", "--serialize-state"],
        check=True,
    )
    return {
        "use": str(folder / "Second.fmu"),
        "d": ["push", ""],
        "x": ["first", "second"],
        "parameters": {"gain": 1, "parts": 50},
    }


@pytest.fixture(scope="session")
def fmi3(tmp_path_factory):
    """The table for the paper's agent as an FMI 3 FMU."""
    fmpy = pytest.importorskip("fmpy")
    folder = tmp_path_factory.mktemp("fmi3")
    library = folder / f"third{fmpy.sharedLibraryExtension}"
    headers = Path(fmpy.__file__).with_name("c-code")
    compiler = [program("gcc"), "-shared", "-fPIC", "-I", headers]
    # An FMU must export all of the standard's functions. Those that it lacks return fmi3Error.
    names = re.findall(
        r"#define (fmi3\w+) +fmi3FullName", (headers / "fmi3Functions.h").read_text()
    )
    rest = folder / "rest.c"
    rest.write_text("".join(f"__attribute__((weak)) int {n}() {{ return 3; }}\n" for n in names))
    subprocess.run([*compiler, MODELS / "third.c", rest, "-o", library], check=True)
    with zipfile.ZipFile(folder / "third.fmu", "w") as archive:
        archive.write(MODELS / "third.xml", "modelDescription.xml")
        archive.write(library, f"binaries/{fmpy.platform_tuple}/{library.name}")
    return {"use": str(folder / "third.fmu"), "d": "noise", "x": "body.x"}
