"""Two versions' lockstep rates, told apart to a percent on a machine whose speed keeps changing.

Each network has its own broker, and they take turns: one runs for a moment while the other is
frozen. So both meet the same changes of speed, which whole runs in a row do not.
"""

import asyncio
import contextlib
import json
import os
import signal
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import msgspec
import psutil
from runtime import paper

from h2sync.wire import Broker
from h2sync.wire.messages.topics import Topics
from h2sync.wire.transport.connection import Connection

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests"))
from helpers.support import Mosquitto
from promises import release

_TURN = 0.1


class Contestant:
    """An endless six-agent run, which is frozen except during its turns."""

    def __init__(self, stack, variables):
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        self._broker = stack.enter_context(Mosquitto(folder)).url
        scenario, path, log = paper(duration="inf"), folder / "scenario.json", folder / "log"
        path.write_text(json.dumps(scenario.to_dict()))
        self._log = log
        self._topic = Topics(scenario.name).of("sample", "1")
        run = stack.enter_context(
            subprocess.Popen(
                [sys.executable, "-P", "-m", "h2sync.cli", "run", path, "--broker", self._broker],
                env=os.environ | variables,
                stdout=subprocess.DEVNULL,
                stderr=stack.enter_context(log.open("w")),
            )
        )
        self._processes = [psutil.Process(run.pid)]
        stack.callback(self._send, signal.SIGKILL)
        self._first, began = asyncio.run(self._step(after=1000))
        self._processes += self._processes[0].children(recursive=True)
        self._send(signal.SIGSTOP)
        self._seconds = time.perf_counter() - began
        assert not variables or release.loaded_release(log.read_text(), variables)

    def take_turn(self):
        began = time.perf_counter()
        self._send(signal.SIGCONT)
        time.sleep(_TURN)
        self._send(signal.SIGSTOP)
        self._seconds += time.perf_counter() - began

    def rate(self):
        """Rounds per second, over all its turns."""
        began = time.perf_counter()
        self._send(signal.SIGCONT)
        last, ended = asyncio.run(self._step(after=self._first))
        self._send(signal.SIGSTOP)
        assert "warning" not in (said := self._log.read_text()), said
        return (last - self._first) / (self._seconds + ended - began)

    def _send(self, number):
        for process in self._processes:
            process.send_signal(number)

    async def _step(self, after):
        """The step of the next sample, and when it came."""
        seen = asyncio.get_running_loop().create_future()

        def note(topic, payload, retained):
            sample = msgspec.msgpack.decode(payload)
            if sample["data"] and sample["step"] > after and not seen.done():
                seen.set_result((sample["step"], time.perf_counter()))

        async with Connection(Broker.from_url(self._broker), [self._topic], note):
            return await asyncio.wait_for(seen, 60)


def rates(*versions, bouts=4, turns=80):
    """The mean rate of each version, which is given by the variables that load it.

    Two starts of one version can differ by a few percent for as long as they run, so there are
    several bouts. More contestants at once would be frozen for so long that some lose their broker.
    """
    found = [[] for _ in versions]
    for bout in range(bouts):
        order = list(zip(versions, found, strict=True))[:: -1 if bout % 2 else 1]
        with contextlib.ExitStack() as stack:
            contestants = [(Contestant(stack, variables), own) for variables, own in order]
            for _ in range(turns):
                for each, _ in contestants:
                    each.take_turn()
            for each, own in contestants:
                own.append(each.rate())
    return list(map(statistics.mean, found))
