"""Real processes on Mosquitto, under a seeded schedule of kills, pauses and power cuts.

Half of the time goes to a lockstep run, which must equal `simulate`, and half to a realtime run,
which `replay` must confirm. In the later part of each, the coordinator and one process of agents
are never killed, so that growth in their memory or open files would show.
"""

import argparse
import asyncio
import random
import signal
import statistics
import sys
import tempfile
import time
from collections import Counter, defaultdict
from pathlib import Path

import psutil

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from h2sync import api
from helpers.support import Command, Mosquitto, assert_same_states, eventually, paper, write

STEP = 0.05
PATIENCE = 300
HOSTS = {"witness": "123", "second": "45", "third": "6"}
SPARED = ("coordinator", "witness")
STORMY_SHARE = 0.4
MOST_GROWTH = {"memory": 8e6, "open files": 3}


class Rig:
    """One network of separate commands, and all that was done to it."""

    def __init__(self, clock, folder, seed):
        self.clock, self.folder, self.random = clock, folder, random.Random(f"{clock}/{seed}")
        run = {"clock": clock, "step": STEP, "delay": 2, "patience": PATIENCE, "seed": seed}
        self.scenario = paper(duration="inf", **run) | {
            "links": {"loss": 0.05},
            "disturbances": [{"agent": "all", "kind": "noise", "value": [0.1, 0.1]}],
            "steering": [],
        }
        self.file = write(folder / "scenario.json", self.scenario)
        self.broker = Mosquitto(folder)
        self.commands, self.recordings, self.faults = {}, [], Counter()
        self.readings = defaultdict(list)
        self.names = ["broker", "coordinator", *HOSTS, *["recorder"] * (clock == "realtime")]
        self._started = 0

    def start(self, name):
        if name == "broker":
            self.commands[name] = self.broker.start()
            return
        self._started += 1
        stem = self.folder / f"{self._started:04}-{name}"
        if name == "coordinator":
            arguments = ["coordinator", self.file, "--state", self.folder / "state", "--json"]
        elif name == "recorder":
            self.recordings.append(stem.with_suffix(".mcap"))
            arguments = ["record", "--out", self.recordings[-1]]
        else:
            arguments = ["agent", *HOSTS[name]]
        self.commands[name] = Command([*arguments, "--broker", self.broker.url], stem)

    def kill(self, names):
        """All die at one moment, as far as signals allow."""
        for name in names:
            self.commands[name].process.kill()
        for name in names:
            self.commands[name].process.wait()

    async def fault(self, *, stormy):
        rng, mortal = self.random, [n for n in self.names if n != "recorder"]
        kind = rng.choice(["kill", "kill", "pause", "broker restart", *["power cut"] * stormy])
        victims = {"broker restart": ["broker"], "power cut": self.names}.get(kind)
        if victims is None:
            choices = [n for n in mortal if stormy or kind == "pause" or n not in SPARED]
            victims = rng.sample(choices, rng.randint(1, len(choices)))
            # The agents all die only with the recorder, which could not tell the steps undone.
            if kind == "kill" and {"coordinator", *HOSTS} <= set(victims):
                kind, victims = "power cut", self.names
        self.faults[kind] += 1
        print(f"{time.strftime('%X')} {self.clock}: {kind} of {', '.join(victims)}", flush=True)
        if kind == "pause":
            for sent, seconds in ((signal.SIGSTOP, rng.uniform(0.1, 9)), (signal.SIGCONT, 0)):
                for name in victims:
                    self.commands[name].process.send_signal(sent)
                await asyncio.sleep(seconds)
        else:
            self.kill(victims)
            for name in rng.sample(victims, len(victims)):
                await asyncio.sleep(rng.uniform(0, 0.7))
                self.start(name)

    async def recovered(self):
        """Wait until all agents take steps under a coordinator."""
        async with api.Remote(broker=self.broker.url) as remote:

            async def steps():
                for name, command in self.commands.items():
                    assert command.process.poll() is None, f"{name} has ended"
                status = await remote.status()
                found = [e["step"] for e in status["agents"].values() if e["phase"] == "running"]
                return found if len(found) == 6 and status["coordinator"] == "running" else []

            before = await eventually(steps, PATIENCE)

            async def moved():
                now = await steps()
                return now and all(new != old for new, old in zip(now, before, strict=True))

            await eventually(moved, PATIENCE)

    async def operate(self):
        """Disturb or steer. What was accepted must outlast whatever comes next."""
        rng = self.random
        async with api.Remote(broker=self.broker.url) as remote:
            if rng.random() < 0.7:
                agent, value = rng.choice("123456"), [rng.uniform(-1, 1), 0]
                step = (await remote.disturb(agent, value, timeout=PATIENCE))[agent]
                entry = {"agent": agent, "kind": "impulse", "value": value, "at": step * STEP}
                self.scenario["disturbances"].append(entry)
            else:
                value = [rng.uniform(-0.01, 0.01)]
                at = await remote.steer(value, timeout=PATIENCE) * STEP
                earlier = [each for each in self.scenario["steering"] if each["at"] != at]
                self.scenario["steering"] = [*earlier, {"at": at, "value": value}]

    def measure(self):
        for name in SPARED:
            process = psutil.Process(self.commands[name].pid)
            self.readings[name, "memory"].append(process.memory_info().rss)
            self.readings[name, "open files"].append(process.num_fds())

    async def soak(self, seconds):
        began = time.monotonic()
        for name in self.names:
            self.start(name)
        await self.recovered()
        while (elapsed := time.monotonic() - began) < seconds:
            stormy = elapsed < STORMY_SHARE * seconds
            await asyncio.sleep(self.random.uniform(0, 3))
            await self.operate()
            await self.fault(stormy=stormy)
            await self.recovered()
            if not stormy:
                self.measure()
        state = sum(file.stat().st_size for file in (self.folder / "state").glob("*.state"))
        async with api.Remote(broker=self.broker.url) as remote:
            await remote.stop(timeout=PATIENCE)
        result = await self.commands["coordinator"].json(PATIENCE)
        if self.clock == "realtime":
            await self.commands["recorder"].ends(0, PATIENCE)
        print(f"{self.clock}: {result['steps']:,} steps, {dict(self.faults)}, state {state:,} B")
        return result

    def check_numbers(self, result):
        assert not result["absent"]
        if self.clock == "lockstep":
            run = self.scenario["run"] | {"duration": result["steps"] * STEP}
            expected = api.simulate(self.scenario | {"run": run})
            assert_same_states(result, expected)
            assert result["missed"] == expected.missed
            requests = len(self.scenario["disturbances"]) + len(self.scenario["steering"]) - 1
            return print(f"lockstep: equal to simulate, with {requests} live requests")
        checked = recorded = 0
        for path in self.recordings:
            try:
                found = api.replay(path)
            except api.RecordingError:
                # The power may go again before a recorder has written anything.
                assert path != self.recordings[-1]
                continue
            assert found.difference is None, f"{path}: {found.verdict}"
            checked, recorded = checked + found.checked, recorded + found.recorded
        assert checked > 0
        return print(f"realtime: replay confirms {checked:,} of {recorded:,} recorded agent steps")

    def check_growth(self):
        """Compare the second quarter of the readings with the last. The first is warming up."""
        for (name, what), values in self.readings.items():
            if quarter := len(values) // 4:
                early, late = map(
                    statistics.median, (values[quarter : 2 * quarter], values[-quarter:])
                )
                print(f"{self.clock}: {what} of {name} from {early:,.0f} to {late:,.0f}")
                assert late - early <= MOST_GROWTH[what], f"the {what} of {name} grew"


async def soak(folder, seconds, seed):
    for clock in ("lockstep", "realtime"):
        (folder / clock).mkdir()
        rig = Rig(clock, folder / clock, seed)
        try:
            result = await rig.soak(seconds / 2)
        finally:
            rig.kill(list(rig.commands))
        rig.check_numbers(result)
        rig.check_growth()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=float, default=30)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    logs = Path(tempfile.mkdtemp(prefix="h2sync-soak-"))
    print(f"Logs are in {logs}", flush=True)
    asyncio.run(soak(logs, 60 * options.minutes, options.seed))
    print(f"Passed: {options.minutes:g} minutes with seed {options.seed}.")
