"""Measurements of the whole product, with checkpoints and telemetry on. Each is taken once."""

import asyncio
import contextlib
import json
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import aiohttp
import numpy as np
import psutil

from design import SOURCE, power_grid
from h2sync.api import Dashboard, Network, Remote, demo, load, simulate
from h2sync.deploy import EmbeddedBroker

ROOT = Path(__file__).resolve().parents[1]
H2SYNC = Path(sys.executable).with_name("h2sync")


def paper(graph=None, **run):
    """The paper's plant, on its cycle or on another graph."""
    scenario = demo().with_run(**run)
    if graph is None:
        return scenario
    table = scenario.to_dict()
    return load({"plant": table["plant"], "run": table["run"], "graph": graph})


def difference(x, scenario):
    """The largest distance of final states from those of `simulate`, relative to their size."""
    expected = simulate(scenario).x
    rows = np.array(list(expected.values()))
    return np.abs([x[agent] for agent in expected] - rows).max() / np.abs(rows).max()


def cpu_seconds(pids):
    return sum(sum(psutil.Process(pid).cpu_times()[:2]) for pid in set(pids))


def stolen_seconds():
    return getattr(psutil.cpu_times(), "steal", 0.0)


async def watched_lockstep(broker, steps=12_000):
    """With a recording, and a dashboard that one client asks for frames as fast as it may."""
    with tempfile.TemporaryDirectory() as folder:
        scenario, out = paper(duration=steps * 0.01), Path(folder, "run.mcap")
        async with (
            Network(scenario, broker=broker, hold=True, out=out) as network,
            Dashboard(network.name, broker, port=0) as page,
            aiohttp.ClientSession() as session,
            session.ws_connect(
                page.url.rstrip("/") + "/frames", origin=page.url.rstrip("/")
            ) as stream,
        ):

            async def read():
                await stream.send_str("{}")
                async for _ in stream:
                    await stream.send_str("{}")

            reader = asyncio.create_task(read())
            await network.start()
            result = await network.result()
            reader.cancel()
    return result.rounds_per_second


async def split(broker, steps=12_000):
    """Where the processor time of one lockstep round goes, in microseconds."""
    async with Network(paper(duration="inf"), broker=broker.url) as network:
        groups = {"six agents": network.pids.values(), "broker": [broker.process.pid]}

        def times():
            return np.array(
                [
                    np.sum([psutil.Process(pid).cpu_times()[:2] for pid in pids], axis=0)
                    for pids in groups.values()
                ]
            )

        before, first = times(), network.progress.step
        last = (await network.until(lambda progress: progress.step >= steps)).step
        spent = 1e6 * (times() - before) / (last - first)
    return {
        f"{group}, {mode} (µs)": spent[row, column]
        for row, group in enumerate(groups)
        for column, mode in enumerate(("own code", "kernel"))
    }


async def realtime(broker, hertz, seconds=6):
    """The share of samples missed, each agent's share of a core, and how late steps begin."""
    scenario = paper(clock="realtime", step=1 / hertz, delay=4, duration=seconds)
    async with Network(scenario, broker=broker) as network:
        stolen = stolen_seconds()
        await network.status()
        await network.until(lambda progress: progress.step > hertz / 2)
        pids = list(network.pids.values())
        cpu, began = cpu_seconds(pids), time.perf_counter()
        await network.until(lambda progress: progress.step > (seconds - 0.5) * hertz)
        share = (cpu_seconds(pids) - cpu) / (time.perf_counter() - began) / len(pids)
        agents = (await network.status())["agents"].values()
        result = await network.result()
    return {
        "samples missed (%)": 100 * result.missed / (12 * result.steps),
        "CPU per agent (% of a core)": 100 * share,
        "mean lateness of a step (ms)": 1e3 * statistics.mean(each["lateness"] for each in agents),
        "worst lateness of a step (ms)": 1e3 * max(each["worst_lateness"] for each in agents),
        "time that the hypervisor took (ms)": 1e3 * (stolen_seconds() - stolen),
    }


async def memory(broker, steps):
    """The resident size of one `h2sync agent`, early and after `steps`. A pair steps fastest."""
    scenario = paper({"family": "path", "size": 2}, duration="inf")
    with tempfile.TemporaryDirectory() as folder, contextlib.ExitStack() as stack:
        path = Path(folder, "pair.json")
        path.write_text(json.dumps(scenario.to_dict()))
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        for words in (["coordinator", path], ["agent", "2"], ["agent", "1"]):
            process = stack.enter_context(
                subprocess.Popen([H2SYNC, *words, "--broker", broker], **quiet)
            )
            stack.callback(process.kill)
        sizes = []
        async with Remote(scenario.name, broker) as remote:
            for goal in (20_000, 20_000 + steps):
                while ((await remote.status())["agents"].get("1", {}).get("step") or 0) < goal:
                    await asyncio.sleep(0.5)
                sizes.append(psutil.Process(process.pid).memory_info().rss / 1e6)
            await remote.stop()
    return {"resident (MB)": sizes[1], f"growth over {steps:,} steps (MB)": sizes[1] - sizes[0]}


def grid_118():
    scenario = paper(power_grid("ieee118", 118, 179), duration=3)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "grid.json")
        path.write_text(json.dumps(scenario.to_dict()))
        began = time.perf_counter()
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        with subprocess.Popen([H2SYNC, "run", path, "--json"], **pipes) as process:
            next(line for line in process.stderr if "starting" in line)
            start = time.perf_counter() - began
            result = json.loads(process.communicate()[0])
    return {
        "time to the first step (s)": start,
        "rounds per second": result["rounds_per_second"],
        "difference from simulate": difference(result["x"], scenario),
    }


async def packed(rows, columns, steps):
    """A grid of agents in two processes, each agent with its own connection."""
    scenario = paper({"family": "grid", "size": [rows, columns]}, duration=steps * 0.01)
    # Given as an address, the broker is reached by TCP, as one on another machine is.
    async with (
        EmbeddedBroker(clients=rows * columns) as embedded,
        Network(scenario, broker=embedded.broker, processes=2, hold=True) as network,
    ):
        brokers = [
            each.pid for each in psutil.Process().children(True) if each.name() == "mosquitto"
        ]
        cpu = cpu_seconds(brokers)
        await network.start()
        result = await network.result()
        cpu = cpu_seconds(brokers) - cpu
    deliveries = 2 * len(scenario.graph.edges)
    return {
        "rounds per second": result.rounds_per_second,
        "time per delivered sample (µs)": 1e6 / result.rounds_per_second / deliveries,
        "broker CPU per delivered sample (µs)": 1e6 * cpu / steps / deliveries,
        "difference from simulate": difference(result.x, scenario),
    }


def command(*words):
    began = time.perf_counter()
    subprocess.run([H2SYNC, *words], check=True, capture_output=True, cwd=ROOT)
    return time.perf_counter() - began


GRID_118 = f"{SOURCE}118-node grid"
