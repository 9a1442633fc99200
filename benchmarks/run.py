"""`make bench`: every measurement, interleaved and repeated, with medians, spread and ratios."""

import argparse
import asyncio
import logging
import os
import platform
import statistics
import sys
import tempfile
from collections import defaultdict
from pathlib import Path

import brokers
import own_code
import rings
import runtime
import simulation
import sweep
import whole_runs

import design

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests"))
from helpers.support import Mosquitto

OURS, BARE = "Lockstep, h2sync (rounds/s)", "Lockstep, bare sockets (rounds/s)"
MANGO, HELICS = "Lockstep, mango-agents (rounds/s)", "Lockstep, HELICS (rounds/s)"
AGENTLIB = "Lockstep, AgentLib (rounds/s)"
DEFAULT = "Lockstep, h2sync on a default Mosquitto (rounds/s)"
EMBEDDED = "Lockstep, h2sync on its embedded Mosquitto (rounds/s)"
WATCHED = "Lockstep, h2sync with recording and dashboard (rounds/s)"
COST = "{} agents in 2 processes, time per delivered sample (µs)"
BARE_C = "Lockstep, bare sockets in C (rounds/s)"
DELAYED = "Lockstep, h2sync with delay 8 (rounds/s)"
IN_A_WORLD = "Lockstep, h2sync in a linear world (rounds/s)"
LATTICE, WESTERN = "1,000-node lattice", f"{design.SOURCE}4,941-node grid"
EUROPEAN = f"{design.SOURCE}9,241-node grid"
PER_AGENT = "{}, time per agent (ms)".format
RATIOS = (
    simulation.RATIOS
    | own_code.RATIOS
    | {
        "speed of a sweep on two cores to that on one": (sweep.ONE, sweep.TWO),
        "h2sync to bare sockets in C": (OURS, BARE_C),
        "a linear world to none": (IN_A_WORLD, OURS),
        "delay 8 to none": (DELAYED, OURS),
        "a bridge to one broker": (brokers.BRIDGE, brokers.ALONE),
        "the cluster to one broker": (brokers.CLUSTER, brokers.ALONE),
        "time per agent at 4,941 to 1,000": (PER_AGENT(WESTERN), PER_AGENT(LATTICE)),
        "time per agent at 9,241 to 1,000": (PER_AGENT(EUROPEAN), PER_AGENT(LATTICE)),
        "h2sync to bare sockets": (OURS, BARE),
        "h2sync to mango-agents": (OURS, MANGO),
        "h2sync to AgentLib": (OURS, AGENTLIB),
        "h2sync to HELICS": (OURS, HELICS),
        "the embedded Mosquitto to one over TCP": (EMBEDDED, OURS),
        "default to tuned Mosquitto": (DEFAULT, OURS),
        "recording and dashboard on to off": (WATCHED, OURS),
        "time per sample at 1,000 agents to 100": (COST.format("1,000"), COST.format("100")),
    }
)


def under(title, figures):
    return {f"{title}, {label}": value for label, value in figures.items()}


def lockstep():
    with tempfile.TemporaryDirectory() as folder:
        with Mosquitto(Path(folder)) as tuned:
            figures = {BARE: rings.rate("bare", tuned.port, 20_000)}
            if program := rings.compile_c(folder):
                figures[BARE_C] = rings.rate(program, tuned.port, 20_000)
            figures[OURS] = whole_runs.lockstep(tuned.url)
            figures[EMBEDDED] = whole_runs.lockstep()
            figures[DELAYED] = whole_runs.lockstep(tuned.url, delay=8, steps=60_000)
            figures[IN_A_WORLD] = whole_runs.in_a_world(tuned.url)
            figures[WATCHED] = asyncio.run(runtime.watched_lockstep(tuned.url, 20_000))
            figures[MANGO] = rings.rate("mango", tuned.port, 1500)
            figures[AGENTLIB] = rings.rate("agentlib", tuned.port, 1000)
        with Mosquitto(Path(folder), "allow_anonymous true\n") as default:
            figures[DEFAULT] = whole_runs.lockstep(default.url)
    return figures | {HELICS: rings.rate("helics", rings.free_ports(32), 1000)}


def grids():
    figures = under(LATTICE, whole_runs.packed(whole_runs.lattice()))
    figures |= under(WESTERN, whole_runs.packed(whole_runs.western_grid()))
    return figures | under(EUROPEAN, whole_runs.packed(whole_runs.european_grid()))


def profile():
    with tempfile.TemporaryDirectory() as folder, Mosquitto(Path(folder)) as broker:
        return under("CPU per lockstep round", asyncio.run(runtime.split(broker)))


def realtime():
    figures = {}
    for hertz in (100, 500, 1000, 2000, 3000):
        with tempfile.TemporaryDirectory() as folder, Mosquitto(Path(folder)) as broker:
            found = asyncio.run(runtime.realtime(broker.url, hertz))
        figures |= under(f"Realtime at {hertz:,} Hz with delay 4", found)
    return figures


def scale():
    return (
        under(f"{runtime.GRID_118}, a process each", runtime.grid_118())
        | under("100 agents in 2 processes", asyncio.run(runtime.packed(10, 10, 600)))
        | under("1,000 agents in 2 processes", asyncio.run(runtime.packed(25, 40, 100)))
    )


def commands():
    lines = "--help", "demo", "measure scenario/demo.toml --step 0.05"
    return {f"h2sync {line} (s)": runtime.command(*line.split()) for line in lines}


def memory():
    with tempfile.TemporaryDirectory() as folder, Mosquitto(Path(folder)) as broker:
        return under("One agent process", asyncio.run(runtime.memory(broker.url, 1_000_000)))


# With how often each is repeated. The design benchmark repeats within itself.
GROUPS = {
    "lockstep": (lockstep, 5),
    "profile": (profile, 3),
    "realtime": (realtime, 5),
    "scale": (scale, 3),
    "grids": (grids, 3),
    "simulate": (simulation.measure, 3),
    "code": (own_code.measure, 3),
    "sweep": (sweep.measure, 3),
    "brokers": (brokers.rates, 3),
    "failover": (brokers.gaps, 1),
    "commands": (commands, 5),
    "memory": (memory, 1),
    "design": (design.measure, 1),
}


def row(label, values):
    def text(value):
        return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"

    spread = f"{text(min(values))} to {text(max(values))}" if len(values) > 1 else "one run"
    return f"| {label} | {text(statistics.median(values))} | {spread} |"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("groups", nargs="*", help=f"some of {', '.join(GROUPS)}; by default all")
    parser.add_argument("--repeats", type=int, default=5, help="repeat at most this often")
    options = parser.parse_args()
    if unknown := set(options.groups) - set(GROUPS):
        parser.error(f"there is no group {unknown.pop()!r}")
    logging.getLogger("h2sync").setLevel(logging.ERROR)

    results = defaultdict(list)
    for repeat in range(options.repeats):
        for name, (measure, repeats) in GROUPS.items():
            if repeat < repeats and name in (options.groups or GROUPS):
                print(f"{name}, run {repeat + 1}", file=sys.stderr)
                for label, value in measure().items():
                    results[label] += value if isinstance(value, list) else [value]

    print(f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}\n")
    print("| Measure | Median | Range |\n|---|---|---|")
    for label, values in results.items():
        print(row(label, values))
    for label, (above, below) in RATIOS.items():
        if above in results and below in results:
            pairs = zip(results[above], results[below], strict=True)
            print(row(f"Ratio, {label}", [one / other for one, other in pairs]))


if __name__ == "__main__":
    main()
