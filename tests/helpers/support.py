"""Real brokers and processes for tests, and the paper's example."""

import asyncio
import contextlib
import inspect
import json
import os
import random
import shutil
import socket
import subprocess
import sys
import time
from pathlib import Path

import aiomqtt
import numpy as np
import pytest

ROOT = Path(__file__).resolve().parents[2]
H2SYNC = [sys.executable, "-P", "-m", "h2sync.cli"]
DEADLINE = 60
_PORTS = iter(random.SystemRandom().sample(range(20_000, 32_000), 12_000))
_MOST_LOCKS = 100
_locks = []


def paper(**run):
    """The paper's example as a scenario mapping, with these keys of [run] changed."""
    states = [(1, -2), (2, -5), (3, 1), (4, 2), (-1, 2), (-3, 1)]
    return {
        "plant": {
            "A": [[-2, 2], [-1, 1]],
            "B": [[0], [1]],
            "E": [[0, 0], [0.5, 0]],
            "C1": [[1, 0]],
            "D1": [[0, 1]],
            "C2": [[0, 1], [0, 0]],
            "D2": [[0], [1]],
        },
        "graph": {"family": "cycle", "size": 6},
        "run": {"step": 0.01, "duration": 20} | run,
        "agents": {str(number): {"x0": list(x0)} for number, x0 in enumerate(states, 1)},
    }


def write(path, scenario):
    """Save a scenario mapping as JSON, and return the path."""
    path.write_text(json.dumps(scenario))
    return path


def assert_same_states(actual, expected, tolerance=1e-9):
    """Compare x and w of two results, or their JSON, relative to the largest entry."""
    actual, expected = (r if isinstance(r, dict) else r.to_dict() for r in (actual, expected))
    assert actual["steps"] == expected["steps"]
    scale = max(1, np.abs(list(expected["x"].values())).max())
    for signal in "xw":
        assert actual[signal].keys() == expected[signal].keys()
        for agent, vector in expected[signal].items():
            np.testing.assert_allclose(
                actual[signal][agent], vector, rtol=0, atol=tolerance * scale
            )


def program(name):
    """The path of a system program; the test is skipped without it."""
    search = os.pathsep.join([os.environ.get("PATH", ""), "/usr/sbin", "/sbin"])
    return shutil.which(name, path=search) or pytest.skip(f"{name} is not installed")


def free_port():
    """A port that stays free until a server takes it, and while that server is down.

    The system hands out none of these by itself. The UDP port of the same number is held as a
    lock, so that no other process of the tests picks it.
    """
    for port in _PORTS:
        lock = socket.socket(type=socket.SOCK_DGRAM)
        try:
            lock.bind(("127.0.0.1", port))
            socket.create_server(("127.0.0.1", port)).close()
        except OSError:
            lock.close()
            continue
        _locks.append(lock.detach())
        if len(_locks) > _MOST_LOCKS:
            os.close(_locks.pop(0))
        return port
    raise AssertionError("no port is free")


def wait_for_port(port, process, log=None):
    deadline = time.monotonic() + DEADLINE
    while True:
        with socket.socket() as probe:
            if probe.connect_ex(("127.0.0.1", port)) == 0:
                return
        assert process.poll() is None, f"{process.args} has ended: {log and log.read_text()}"
        assert time.monotonic() < deadline, f"nothing listens on port {port}"
        time.sleep(0.01)


async def eventually(condition, timeout=DEADLINE, why=lambda: "it did not come true in time"):
    """Poll a plain or async function until it returns something true, and return that."""
    deadline = time.monotonic() + timeout
    while True:
        value = condition()
        if value := (await value if inspect.isawaitable(value) else value):
            return value
        assert time.monotonic() < deadline, why()
        await asyncio.sleep(0.02)


class Mosquitto:
    """A Mosquitto on loopback that a test may kill and start again, always empty."""

    def __init__(self, folder, settings="allow_anonymous true\nset_tcp_nodelay true\n"):
        self.port = free_port()
        self.url = f"mqtt://127.0.0.1:{self.port}"
        self.process = None
        self._file = folder / f"mosquitto-{self.port}.conf"
        # As root it would change to a user who cannot read the test's folder.
        self._file.write_text(f"user root\nlistener {self.port} 127.0.0.1\n{settings}")

    def start(self):
        log = self._file.with_suffix(".log")
        with log.open("ab") as output:
            command = [program("mosquitto"), "-c", self._file]
            self.process = subprocess.Popen(command, stdout=output, stderr=output)
        wait_for_port(self.port, self.process, log)
        return self

    def kill(self):
        self.process.kill()
        self.process.wait()

    __enter__ = start

    def __exit__(self, *exception):
        self.kill()


class Command:
    """One `h2sync` process, with its output in files."""

    def __init__(self, arguments, stem, env=None, cwd=None):
        self._out, self._err = stem.with_suffix(".out"), stem.with_suffix(".err")
        with self._out.open("wb") as out, self._err.open("wb") as err:
            self.process = subprocess.Popen(
                [*H2SYNC, *map(str, arguments)],
                stdin=subprocess.DEVNULL,
                stdout=out,
                stderr=err,
                env=os.environ | (env or {}),
                cwd=cwd or stem.parent,
            )
        self.pid = self.process.pid

    @property
    def stdout(self):
        return self._out.read_text()

    @property
    def stderr(self):
        return self._err.read_text()

    async def says(self, text, timeout=DEADLINE):
        """Wait for `text` in the output."""

        def found():
            ended = self.process.poll() is not None
            seen = text in self.stderr + self.stdout
            assert seen or not ended, f"it ended without saying {text!r}:\n{self.stderr}"
            return seen

        await eventually(found, timeout, lambda: f"it has not said {text!r}:\n{self.stderr}")

    async def ends(self, code=0, timeout=DEADLINE):
        """Wait for this exit code, with no traceback."""
        await eventually(
            lambda: self.process.poll() is not None, timeout, lambda: f"it goes on:\n{self.stderr}"
        )
        assert self.process.returncode == code, self.stderr
        assert "Traceback" not in self.stderr, self.stderr
        return self

    async def json(self, timeout=DEADLINE):
        """Wait for success, and return the object printed."""
        return json.loads((await self.ends(0, timeout)).stdout)

    def kill(self):
        self.process.kill()
        self.process.wait()


@contextlib.asynccontextmanager
async def listener(port, topic):
    """A plain MQTT client. Its `heard` collects the messages on `topic`."""
    async with aiomqtt.Client("127.0.0.1", port) as client:
        client.heard = []
        await client.subscribe(topic)

        async def collect():
            async for message in client.messages:
                client.heard.append(message)

        task = asyncio.create_task(collect())
        try:
            yield client
        finally:
            task.cancel()
            await asyncio.gather(task, return_exceptions=True)
