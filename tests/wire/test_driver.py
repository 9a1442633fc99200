"""The driver, over a transport that is not MQTT, and on a system whose clock is coarse."""

import asyncio
import json
import math
import os
import select
import subprocess
import sys
import threading

import pytest

from h2sync import api
from h2sync.agents.agent import Agent
from h2sync.api.prepare import certified
from h2sync.coordinator.coordinator import Coordinator
from h2sync.plan.compile import make_manifest
from h2sync.wire import Broker
from h2sync.wire.clock import monotonic
from h2sync.wire.driver import Driver
from h2sync.wire.machine import Machine
from h2sync.wire.messages.topics import Topics
from h2sync.wire.transport.connection import Connection
from h2sync.wire.transport.runner import in_thread, run_main, wait_for_end
from helpers.support import assert_same_states, paper, write


class Loopback:
    """A transport to the others on `bus`, through the event loop alone."""

    online = True

    def __init__(self, bus):
        self._bus = bus
        self._failed = asyncio.get_running_loop().create_future()

    def attach(self, handlers, will):
        self.handlers = handlers

    def subscribe(self, subscriptions):
        self.filters = set(subscriptions)

    def send(self, messages):
        for topic, payload, _ in messages:
            for other in self._bus:
                if {topic, topic.rpartition("/")[0] + "/+"} & other.filters:
                    asyncio.get_running_loop().call_soon(other.deliver, topic, payload)

    def deliver(self, topic, payload):
        self.handlers.on_message(topic, payload, False)
        self.handlers.on_drained()

    def poll(self):
        pass

    def fail(self, error):
        self._failed.set_exception(error)

    async def unless_failed(self, work):
        return await next(asyncio.as_completed([work, self._failed]))

    async def __aenter__(self):
        self._bus.append(self)
        self.handlers.on_connect()
        return self

    async def __aexit__(self, *exception):
        self._bus.remove(self)


async def test_a_network_runs_over_any_transport_that_it_is_handed():
    scenario, topics, bus = api.load(paper(duration=1)), Topics("demo"), []
    manifest = make_manifest(scenario, certified(scenario), "run")
    coordinator = Coordinator(manifest, topics, "c", in_thread, monotonic())
    agents = [Agent(name, topics, name, monotonic()) for name in scenario.agents]
    await asyncio.gather(*(Driver(each, Loopback(bus)).serve() for each in (coordinator, *agents)))
    assert_same_states(coordinator.result, api.simulate(scenario))


async def test_heartbeats_go_out_while_messages_keep_the_loop_from_its_timers(monkeypatch):
    now, sent, transport = 0.0, [], Loopback([])
    monkeypatch.setattr("h2sync.wire.driver.monotonic", lambda: now)
    transport.send = sent.extend
    Driver(Agent("1", Topics("demo"), "one", now), transport).flush()
    for quarter in range(1, 41):
        now = quarter / 4
        transport.deliver("h2sync/demo/ack/1", b"")
    assert {topic for topic, _, _ in sent} == {"h2sync/demo/status/1"}
    assert 5 <= len(sent) <= 10


@pytest.mark.parametrize("overdue", [0, 0.01])
def test_a_machine_gets_what_came_during_one_tick_before_the_next(mosquitto, overdue):
    class HeldUp(Machine):
        healthy = heard = heard_in_time = held = None

        def connected(self, now):
            self.wake = now + 0.01

        def disconnected(self, now):
            pass

        def receive(self, topic, payload, retained, now):
            self.heard = payload

        def tick(self, now):
            if self.held:
                self.heard_in_time, self.finished, self.wake = self.heard, True, math.inf
            elif connection.online:
                connection.publish("t", b"sample")
                self.held = select.select([connection._line._client._stream], [], [], 60)[0]
                self.wake = monotonic() - overdue
            else:
                self.wake = math.inf

    async def main():
        nonlocal connection
        connection = Connection(Broker.from_url(mosquitto.url))
        await Driver(machine, connection).serve()

    connection, machine = None, HeldUp()
    machine.subscriptions, machine.will = frozenset("t"), ("gone", b"")
    run_main(main(), fast=True)
    assert machine.heard_in_time == b"sample"


AS_ON_WINDOWS = """
import time, types
fine, describe = time.monotonic, time.get_clock_info
time.monotonic = lambda: 1e6 + fine() // 0.015625 * 0.015625
time.get_clock_info = lambda name: (
    types.SimpleNamespace(resolution=0.015625) if name == "monotonic" else describe(name)
)
"""


@pytest.mark.slow
async def test_members_keep_time_by_a_fine_clock_where_the_usual_one_is_coarse(h2sync, tmp_path):
    (tmp_path / "sitecustomize.py").write_text(AS_ON_WINDOWS)
    coarse = {"PYTHONPATH": str(tmp_path)}
    code = "import time, h2sync.wire.clock as c\n"
    code += "print([time.monotonic(), len({c.monotonic() for _ in range(99)})])"
    printed = subprocess.check_output([sys.executable, "-c", code], env=os.environ | coarse)
    reading, distinct = json.loads(printed)
    assert reading > 1e6
    assert distinct > 50
    # A member that mixed the two clocks would be days ahead of itself.
    path = write(tmp_path / "s.json", paper(clock="realtime", step=0.05, delay=4, duration=1))
    result = await h2sync("run", path, "--json", "--processes", 1, env=coarse).json()
    assert (result["steps"], result["absent"]) == (20, [])


def test_on_windows_the_end_of_a_pipe_is_awaited_without_reading_it(monkeypatch):
    class Windows:
        looks, closed = threading.Semaphore(0), False
        get_osfhandle = staticmethod(int)

        def PeekNamedPipe(self, handle):
            self.looks.release()
            if self.closed:
                raise BrokenPipeError
            return 0, 0

    windows = Windows()
    with monkeypatch.context() as patch:
        patch.setattr(sys, "platform", "win32")
        for name in ("_winapi", "msvcrt"):
            patch.setitem(sys.modules, name, windows)
        # Reading this descriptor would raise.
        waiting = in_thread(lambda: wait_for_end(-1))
        assert all(windows.looks.acquire(timeout=60) for _ in range(2))
        assert not waiting.done()
        windows.closed = True
        waiting.result(60)
