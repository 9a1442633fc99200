import re
import subprocess
import sys
import zipfile
from pathlib import Path

import msgpack
import numpy as np
import pytest

from helpers.support import paper, program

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
def build_fmi3(tmp_path_factory):
    """Compiles models/NAME.c, with more files for the linker, and returns the FMU's path."""
    fmpy = pytest.importorskip("fmpy")
    headers = Path(fmpy.__file__).with_name("c-code")
    # An FMU must export all of the standard's functions. Those that it lacks return fmi3Error.
    names = re.findall(
        r"#define (fmi3\w+) +fmi3FullName", (headers / "fmi3Functions.h").read_text()
    )

    def build(name, *flags, libraries=()):
        folder = tmp_path_factory.mktemp("fmi3")
        library, rest = folder / f"{name}{fmpy.sharedLibraryExtension}", folder / "rest.c"
        rest.write_text(
            "".join(f"__attribute__((weak)) int {n}() {{ return 3; }}\n" for n in names)
        )
        sources = [MODELS / f"{name}.c", rest, *libraries, "-lm"]
        compiler = [program("gcc"), "-shared", "-fPIC", "-I", headers, *flags]
        subprocess.run([*compiler, *sources, "-o", library], check=True)
        with zipfile.ZipFile(folder / f"{name}.fmu", "w") as archive:
            archive.write(MODELS / f"{name}.xml", "modelDescription.xml")
            for each in (library, *libraries):
                archive.write(each, f"binaries/{fmpy.platform_tuple}/{each.name}")
        return str(folder / f"{name}.fmu")

    return build


@pytest.fixture(scope="session")
def fmi3(build_fmi3):
    """The table for the paper's agent as an FMI 3 FMU."""
    return {"use": build_fmi3("third"), "d": "noise", "x": "body.x"}


@pytest.fixture
def alone():
    """Makes two agents that start alike and stay so, which leaves the plant to itself, for 1 s."""

    def make(plant, x0):
        return {
            "plant": {"A": -1, "B": 1, "C": 1},
            "graph": {"family": "path", "size": 2},
            "run": {"step": 0.1, "duration": 1},
            "agents": {"all": {"x0": x0, "plant": plant}},
        }

    return make
