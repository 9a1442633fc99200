"""A plant outside h2sync, which publishes y and receives u as JSON."""

import asyncio
import json
import logging
import math
import threading
import time

import numpy as np

from h2sync.common.arrays import Array
from h2sync.common.errors import MessageError, PlantError, SettingsError
from h2sync.wire import Broker
from h2sync.wire.messages.codec import decode_request
from h2sync.wire.messages.topics import Topics
from h2sync.wire.transport.connection import Connection
from h2sync.wire.transport.runner import in_thread, run_main

from ..usercode.calls import START_TIMEOUT
from ..usercode.tables import Table, check_size, positive, vector
from ..usercode.values import BadValueError, as_signal
from .base import LocalPlant, PlantSetup
from .recipe import Recipe

# The guard would otherwise end the wait first, with a message that says less.
_FIRST_Y = START_TIMEOUT - 5
_log = logging.getLogger("h2sync.agent")


class DeviceRecipe(Recipe):
    """A device on the agent's broker."""

    keys = ("safe_u", "silence", "timeout")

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

    def check(self, setup: PlantSetup) -> None:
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
        self._D1, self._silence = setup.D1, recipe.silence
        stem = recipe.topics.of("device", setup.agent)
        self._y_topic, self._u_topic = f"{stem}/y", f"{stem}/u"
        self._safe = _command(recipe.safe_u, np.zeros(setup.D1.shape[1]), safe=True)
        self._latest = np.zeros(len(setup.C1)), -math.inf
        self._commanded_at = math.inf
        self._fault: str | None = None
        self._news = threading.Event()
        self._closing = False
        self._thread = in_thread(lambda: run_main(self._serve(recipe.broker)))
        self._thread.add_done_callback(lambda _: self._news.set())
        try:
            if not self._news.wait(2):
                _log.warning("agent %s is waiting for its device on %s", setup.agent, self._y_topic)
            if not self._news.wait(_FIRST_Y - 2):
                raise PlantError(f"nothing arrived on {self._y_topic} in {_FIRST_Y:g} s")
            self._check()
        except BaseException:
            self.close()
            raise

    def measure(self, d: Array) -> Array:
        self._check()
        y, arrived = self._latest
        if time.monotonic() - arrived > self._silence:
            raise PlantError(
                f"nothing has arrived on {self._y_topic} for {self._silence:g} s, so u goes to "
                "safe_u"
            )
        return y + self._D1 @ d

    def advance(self, u: Array, d: Array) -> None:
        self._commanded_at = time.monotonic()
        self._loop.call_soon_threadsafe(self._publish, _command(u, d, safe=False))

    def close(self) -> None:
        self._closing = True
        self._thread.exception()

    def _check(self) -> None:
        if self._thread.done():
            self._thread.result()
        if self._fault is not None:
            raise PlantError(self._fault)

    def _publish(self, payload: bytes) -> None:
        self._connection.publish(self._u_topic, payload)

    def _receive(self, topic: str, payload: bytes, retained: bool) -> None:
        # A retained measurement may be of any age.
        if retained or not payload:
            return
        try:
            message = decode_request(payload)
            y = message.get("y", message) if isinstance(message, dict) else message
            self._latest = as_signal(y, "y", len(self._D1), finite=True), time.monotonic()
        except MessageError as error:
            self._fault = f"on {topic}, {error}"
        except BadValueError as error:
            self._fault = f"on {topic} it {error}"
        self._news.set()

    async def _serve(self, broker: Broker) -> None:
        self._loop = asyncio.get_running_loop()
        will = self._u_topic, self._safe
        self._connection = Connection(
            broker, [self._y_topic], self._receive, will=will, keepalive=5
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


def _command(u: Array, d: Array, *, safe: bool) -> bytes:
    return json.dumps({"u": u.tolist(), "d": d.tolist(), "safe": safe}).encode()
