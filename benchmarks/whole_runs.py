"""Whole runs through the command line."""

import json
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from runtime import difference, paper

from design import power_grid
from h2sync.api import load

_ALARMS = re.compile(r"lost the broker|offline|reconnect")


def run(scenario, *options):
    """The result of `h2sync run`, its lines of log, and the seconds that it took."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "scenario.json")
        path.write_text(json.dumps(scenario.to_dict()))
        command = [sys.executable, "-P", "-m", "h2sync.cli", "run", path, "--json", *options]
        began = time.perf_counter()
        done = subprocess.run(command, capture_output=True, text=True)
        seconds = time.perf_counter() - began
    if done.returncode:
        raise RuntimeError(f"the run ended with {done.returncode}:\n{done.stderr[-2000:]}")
    return json.loads(done.stdout), done.stderr.splitlines(), seconds


def lockstep(broker=None, delay=0, steps=20_000):
    scenario = paper(duration=steps * 0.01, delay=delay)
    return run(scenario, *(["--broker", broker] if broker else []))[0]["rounds_per_second"]


def in_a_world(broker, steps=20_000):
    """The same six agents, with their plants coupled in the linear world."""
    table = paper(duration=steps * 0.01).to_dict()
    scenario = load(table | {"world": {"use": "linear", "coupling": 0.1}})
    return run(scenario, "--broker", broker)[0]["rounds_per_second"]


def packed(graph):
    """Fifty steps of a large network in two processes, from the command to its result."""
    scenario = paper(graph, step=0.001, duration=0.05)
    result, log, seconds = run(scenario, "--processes", "2")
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
