"""A plant outside h2sync, which publishes y and receives u as JSON."""

import asyncio
import logging
import math
import threading
import time

import numpy as np

from h2sync.common.arrays import Array
from h2sync.common.errors import PlantError, SettingsError
from h2sync.wire import Broker
from h2sync.wire.messages.topics import Topics
from h2sync.wire.transport.connection import Connection
from h2sync.wire.transport.runner import in_thread, run_main

from ..usercode.calls import START_TIMEOUT
from ..usercode.tables import Table, check_size, positive, vector
from .base import LocalPlant, PlantSetup
from .device_messages import DeviceMessages, device_topics
from .recipe import Recipe

# The guard would otherwise end the wait first, with a message that says less.
_FIRST_Y = START_TIMEOUT - 5
_KEEPALIVE = 5
_COMPLAIN_EVERY = 60.0
_log = logging.getLogger("h2sync.agent")


class DeviceRecipe(Recipe):
    """A device on the agent's broker."""

    keys = (
        *("safe_u", "silence", "timeout"),
        *("y_topic", "y_field", "y_min", "y_max", "u_topic", "u_field"),
    )

    def __init__(self, table: Table, broker: Broker | None, topics: Topics) -> None:
        if broker is None:
            raise SettingsError("a device needs a broker, so it cannot be simulated: use `run`")
        safe_u = vector(table, "safe_u")
        if safe_u is None:
            raise SettingsError(
                "a device needs safe_u, the input that it gets when its measurements or its agent "
                "stop"
            )
        self.broker, self.topics, self.safe_u = broker, topics, safe_u
        self.silence = positive(table, "silence", 1.0)
        self._table = dict(table)

    def u_topic(self, agent: str) -> str:
        """The topic on which this agent commands its device."""
        return device_topics(self._table, self.topics, agent)[1][0]

    def messages(self, setup: PlantSetup) -> DeviceMessages:
        """The topics and spellings for one agent."""
        sizes = setup.B.shape[1], len(setup.C1)
        return DeviceMessages(self._table, self.topics, setup.agent, *sizes)

    def check(self, setup: PlantSetup) -> None:
        self.messages(setup)
        check_size("safe_u", len(self.safe_u), setup.B.shape[1], "input")
        if setup.lockstep:
            raise SettingsError('a device lives in real time: set clock = "realtime" under [run]')
        if self.silence < 2 * setup.step:
            raise SettingsError(
                f"silence is {self.silence:g} s, but must last two steps: {2 * setup.step:g} s"
            )

    def open(self, setup: PlantSetup) -> LocalPlant:
        return _Device(self, setup)


class _Device(LocalPlant):
    """Has a connection and a thread of its own, so that it outlives a stalled agent.

    The connection's last will is the safe u, which covers an agent that is killed.
    """

    def __init__(self, recipe: DeviceRecipe, setup: PlantSetup) -> None:
        self._agent, self._D1, self._silence = setup.agent, setup.D1, recipe.silence
        self._messages = recipe.messages(setup)
        self._safe = self._messages.command(recipe.safe_u, np.zeros(setup.D1.shape[1]), safe=True)
        self._latest = np.zeros(len(setup.C1)), np.full(len(setup.C1), -math.inf)
        """Each output's last usable reading and its time. The pair is replaced, never changed."""
        self._faults: dict[str, str | None] = {}
        self._commanded_at, self._complained_at = math.inf, -math.inf
        self._news = threading.Event()
        self._closing = False
        self._thread = in_thread(lambda: run_main(self._serve(recipe.broker)))
        self._thread.add_done_callback(lambda _: self._news.set())
        try:
            if not self._news.wait(2):
                _log.warning("agent %s is waiting for its device on %s", self._agent, self._stalest)
            if not self._news.wait(_FIRST_Y - 2):
                raise PlantError(self._describe_silence(_FIRST_Y))
            self._check()
        except BaseException:
            self.close()
            raise

    def measure(self, d: Array) -> Array:
        self._check()
        y, arrived = self._latest
        if time.monotonic() - arrived.min() > self._silence:
            raise PlantError(f"{self._describe_silence(self._silence)}, so u goes to safe_u")
        return y + self._D1 @ d

    def advance(self, u: Array, d: Array) -> None:
        self._commanded_at = time.monotonic()
        self._loop.call_soon_threadsafe(self._publish, self._messages.command(u, d, safe=False))

    def close(self) -> None:
        self._closing = True
        self._thread.exception()

    def _check(self) -> None:
        if self._thread.done():
            self._thread.result()

    @property
    def _stalest(self) -> str:
        return self._messages.y_topics[int(self._latest[1].argmin())]

    def _describe_silence(self, seconds: float) -> str:
        if (fault := self._faults.get(self._stalest)) is None:
            return f"nothing has arrived on {self._stalest} for {seconds:g} s"
        return f"no usable reading has arrived for {seconds:g} s (the last was {fault})"

    def _publish(self, payload: bytes) -> None:
        self._connection.publish(self._messages.u_topic, payload)

    def _receive(self, topic: str, payload: bytes, retained: bool) -> None:
        # A retained measurement may be of any age.
        if retained or not payload:
            return
        reading, now = self._messages.read(topic, payload), time.monotonic()
        missing, (y, arrived) = np.isnan(reading.y), self._latest
        self._latest = np.where(missing, y, reading.y), np.where(missing, arrived, now)
        self._faults[topic] = reading.fault
        if reading.fault is not None and now - self._complained_at > _COMPLAIN_EVERY:
            self._complained_at = now
            _log.warning("agent %s takes a reading as missing: %s", self._agent, reading.fault)
        if self._latest[1].min() > -math.inf:
            self._news.set()

    async def _serve(self, broker: Broker) -> None:
        self._loop = asyncio.get_running_loop()
        will = self._messages.u_topic, self._safe
        self._connection = Connection(
            broker, self._messages.y_topics, self._receive, will=will, keepalive=_KEEPALIVE
        )
        async with self._connection:
            try:
                await self._connection.unless_failed(self._watch())
            finally:
                self._publish(self._safe)

    async def _watch(self) -> None:
        while not self._closing:
            await asyncio.sleep(0.02)
            if time.monotonic() - self._commanded_at > self._silence:
                self._commanded_at = time.monotonic()
                self._publish(self._safe)
