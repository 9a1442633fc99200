"""Whole runs through the command line, which lets today's code stand beside the first release."""

import contextlib
import json
import os
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from runtime import difference, paper

from design import power_grid

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests" / "promises"))
import release

_ALARMS = re.compile(r"lost the broker|offline|reconnect")


@contextlib.contextmanager
def released():
    """The variables that make a process load the first release, or None without git history."""
    with tempfile.TemporaryDirectory() as folder:
        try:
            variables = release.unpack(Path(folder))
        except release.NoHistoryError:
            variables = None
        yield variables


def run(scenario, *options, variables=None):
    """The result of `h2sync run`, its lines of log, and the seconds that it took."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "scenario.json")
        path.write_text(json.dumps(scenario.to_dict()))
        command = [sys.executable, "-P", "-m", "h2sync.cli", "run", path, "--json", *options]
        began = time.perf_counter()
        done = subprocess.run(
            command, env=os.environ | (variables or {}), capture_output=True, text=True
        )
        seconds = time.perf_counter() - began
    if done.returncode or (variables and not release.loaded_release(done.stderr, variables)):
        raise RuntimeError(f"the run ended with {done.returncode}:\n{done.stderr[-2000:]}")
    log = [line for line in done.stderr.splitlines() if not line.startswith("release:")]
    return json.loads(done.stdout), log, seconds


def lockstep(broker=None, delay=0, steps=20_000):
    scenario = paper(duration=steps * 0.01, delay=delay)
    return run(scenario, *(["--broker", broker] if broker else []))[0]["rounds_per_second"]


def missed(broker, delay, variables=None):
    """The percentage of samples that six agents miss in 6 s at 1,000 Hz."""
    scenario = paper(clock="realtime", step=0.001, delay=delay, duration=6)
    result = run(scenario, "--broker", broker, variables=variables)[0]
    return 100 * result["missed"] / (12 * result["steps"])


def packed(graph, variables=None):
    """Fifty steps of a large network in two processes, from the command to its result."""
    scenario = paper(graph, step=0.001, duration=0.05)
    result, log, seconds = run(scenario, "--processes", "2", variables=variables)
    return {
        "time (s)": seconds,
        "time per agent (ms)": 1e3 * seconds / len(scenario.agents),
        "lines of log": len(log),
        "lines on lost connections or agents": sum(bool(_ALARMS.search(line)) for line in log),
        "difference from simulate": difference(result["x"], scenario),
    }


def lattice():
    return {"family": "grid", "size": [25, 40]}


def western_grid():
    return power_grid("western_us_grid", 4941, 6594)


def european_grid():
    return power_grid("pegase9241", 9241, 14207)
