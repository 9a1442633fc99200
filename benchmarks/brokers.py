"""Networks on several brokers: the gap after a broker's death, and rates on a bridge and a cluster.

`python benchmarks/brokers.py` takes each figure once. `make bench` repeats them.
"""

import asyncio
import contextlib
import json
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests"))
from h2sync.wire import Broker
from h2sync.wire.transport.connection import Connection
from helpers.cluster import bridged, cluster, reaching
from helpers.support import H2SYNC, Mosquitto, eventually, paper, write

ALONE, BRIDGE = "Lockstep, one Mosquitto (rounds/s)", "Lockstep, across a bridge (rounds/s)"
CLUSTER = "Lockstep, on three NATS nodes (rounds/s)"
GAP = "Realtime at 50 Hz, longest gap in samples after {} (s)"


@contextlib.contextmanager
def network(folder, scenario, options):
    """A process for each of six agents, and the coordinator's. Agent n has `options[n - 1]`."""
    path = write(folder / "scenario.json", scenario)
    commands = [["agent", str(number), *each] for number, each in enumerate(options, 1)]
    with contextlib.ExitStack() as stack:
        for words in [*commands, ["coordinator", path, "--json", *options[0]]]:
            pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
            process = stack.enter_context(subprocess.Popen([*H2SYNC, *words], **pipes))
            stack.callback(process.kill)
        yield process


def rate(folder, options, steps=6000):
    with network(folder, paper(duration=steps * 0.01), options) as coordinator:
        return json.loads(coordinator.communicate(timeout=300)[0])["rounds_per_second"]


async def gap(folder, options, urls, death, seconds):
    """The longest silence of any agent's samples, as heard on `urls`, when `death` is called."""
    heard, longest = {}, 0.0

    def hear(topic, payload, retained):
        nonlocal longest
        now = time.perf_counter()
        longest, heard[topic] = max(longest, now - heard.get(topic, now)), now

    async with contextlib.AsyncExitStack() as stack:
        for url in urls:
            listener = Connection(Broker.from_url(url), ["h2sync/demo/sample/+"], hear)
            await (await stack.enter_async_context(listener)).ready(60)
        scenario = paper(clock="realtime", step=0.02, delay=5, duration="inf")
        with network(folder, scenario, options):
            await eventually(lambda: len(heard) == 6)
            await asyncio.sleep(3)
            longest = 0.0
            death()
            await asyncio.sleep(seconds)
            waited = time.perf_counter()
            await eventually(lambda: min(heard.values()) > waited)
    return longest


def gap_with_fallback(folder, number):
    with Mosquitto(folder) as first, Mosquitto(folder) as second:
        options, urls = [reaching([first, second], 0)] * 6, [first.url, second.url]
        return asyncio.run(gap(folder, options, urls, lambda: first.process.send_signal(number), 4))


def gap_on_cluster(folder, victim):
    with cluster(Path(tempfile.mkdtemp(dir=folder))) as nodes:
        options = [reaching(nodes, number // 2) for number in range(6)]
        return asyncio.run(gap(folder, options, [nodes[victim - 1].url], nodes[victim].kill, 15))


def rates():
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        with Mosquitto(folder) as hub:
            figures = {ALONE: rate(folder, [["--broker", hub.url]] * 6)}
        with Mosquitto(folder) as hub, bridged(folder, hub) as second:
            figures[BRIDGE] = rate(
                folder, [["--broker", each.url] for each in [hub] * 3 + [second] * 3]
            )
        with cluster(folder) as nodes:
            figures[CLUSTER] = rate(folder, [reaching(nodes, number // 2) for number in range(6)])
    return figures


def gaps():
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        return {
            GAP.format("kill -9 of the broker"): gap_with_fallback(folder, signal.SIGKILL),
            GAP.format("the broker freezes"): gap_with_fallback(folder, signal.SIGSTOP),
            GAP.format("kill -9 of a NATS node"): [gap_on_cluster(folder, n) for n in range(3)],
        }


def measure():
    return rates() | gaps()


if __name__ == "__main__":
    for label, value in measure().items():
        print(f"{label}: {value}")
