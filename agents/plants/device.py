"""A plant outside h2sync, which publishes y and receives u as JSON.

`DeviceMessages` knows one device's topics and fields. The plant keeps the latest reading of each
output, and sends `safe_u` when readings or commands stop.
"""

import asyncio
import json
import logging
import math
import threading
import time
from dataclasses import dataclass
from typing import Any

import numpy as np

from h2sync.common.arrays import Array
from h2sync.common.errors import MessageError, PlantError, SettingsError
from h2sync.common.values import is_real
from h2sync.common.wording import brief
from h2sync.wire import Broker
from h2sync.wire.messages.codec import LARGEST_REQUEST, decode_request
from h2sync.wire.messages.topics import Topics
from h2sync.wire.transport.connection import Connection
from h2sync.wire.transport.runner import in_thread, run_main

from ..usercode.calls import START_TIMEOUT
from ..usercode.checks import Table, check_size, positive, vector
from .base import LocalPlant, PlantSetup, Recipe, StoppablePlant

# Sensors report a fault as the largest float, 3.4e38, or as 9.9e37.
_ABSURD = 1e30
_LONGEST_TOPIC = 1024
# The wait for a first reading ends before the start's own timeout, whose message says less.
_FIRST_Y = START_TIMEOUT - 5
_KEEPALIVE = 5
_COMPLAIN_EVERY = 60.0
_log = logging.getLogger("h2sync.agent")


class DeviceRecipe(Recipe):
    """A device on the agent's broker."""

    keys = (
        "silence",
        "timeout",
        "y_topic",
        "y_field",
        "y_min",
        "y_max",
        "u_topic",
        "u_field",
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

    def messages(self, setup: PlantSetup) -> "DeviceMessages":
        """The topics and spellings for one agent."""
        sizes = setup.B.shape[1], len(setup.C1)
        return DeviceMessages(self._table, self.topics, setup.agent, *sizes)

    def check(self, setup: PlantSetup) -> None:
        self.messages(setup)
        if setup.lockstep:
            raise SettingsError('a device lives in real time: set clock = "realtime" under [run]')
        if self.silence < 2 * setup.step:
            raise SettingsError(
                f"silence is {self.silence:g} s, but must last two steps: {2 * setup.step:g} s"
            )

    def open(self, setup: PlantSetup) -> LocalPlant:
        return _Device(self, setup)


class _Device(StoppablePlant):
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

    def make_safe(self, *, halted: bool) -> None:
        if not self._thread.done():
            self._loop.call_soon_threadsafe(self._publish, self._safe)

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


def device_topics(table: Table, topics: Topics, agent: str) -> tuple[list[str], list[str]]:
    """The topics that an agent with this device reads, and those that it writes.

    Raises `SettingsError` for a topic that an access list could not safely grant.
    """
    stem = topics.of("device", agent)
    reads = [_topic("y_topic", each, stem, agent) for each in _texts(table, "y_topic")]
    writes = [_topic("u_topic", each, stem, agent) for each in _texts(table, "u_topic")]
    if len(writes) > 1:
        raise SettingsError("u_topic must be one topic: a broker sends only one last will")
    reads, writes = reads or [f"{stem}/y"], writes or [f"{stem}/u"]
    if writes[0] in reads:
        raise SettingsError(f"y_topic and u_topic are both {writes[0]!r}: each needs its own")
    return reads, writes


@dataclass(frozen=True)
class _Reading:
    """What one message said. y is NaN where it said nothing usable, and `fault` says why."""

    y: Array
    fault: str | None


class DeviceMessages:
    """Reads and writes the messages of one agent's device."""

    def __init__(self, table: Table, topics: Topics, agent: str, inputs: int, outputs: int) -> None:
        reads, (self.u_topic,) = device_topics(table, topics, agent)
        self._y_fields, self._u_fields = _texts(table, "y_field"), _texts(table, "u_field")
        for key, names in (("y_topic", reads), ("y_field", self._y_fields)):
            if len(names) > 1:
                check_size(key, len(names), outputs, "measured output, or one for all")
        if len(self._u_fields) > 1:
            check_size("u_field", len(self._u_fields), inputs, "input, or one for all")
            paths = sorted(f"{field}." for field in self._u_fields)
            if "." in paths or any(map(str.startswith, paths[1:], paths)):
                raise SettingsError("u_field must give each input a field of its own")
        self.y_topics = reads * outputs if len(reads) == 1 else reads
        """The topic of each output."""
        self._apart = len(reads) > 1 or len(self._y_fields) > 1
        if len(self._y_fields) < 2:
            self._y_fields = (self._y_fields or [""]) * outputs
        if self._apart and len({*zip(self.y_topics, self._y_fields, strict=True)}) < outputs:
            raise SettingsError(
                "two outputs have the same topic and field: tell them apart in y_field"
            )
        self._low, self._high = (_bound(table, key, outputs) for key in ("y_min", "y_max"))
        if (self._low > self._high).any():
            raise SettingsError("y_min lies above y_max, so no reading would count")

    def read(self, topic: str, payload: bytes) -> _Reading:
        """The outputs that a message on one of `y_topics` gives."""
        y = np.full(len(self.y_topics), np.nan)
        rows = [row for row, each in enumerate(self.y_topics) if each == topic]
        message, unreadable = _decode(payload)
        faults = []
        for part in [[row] for row in rows] if self._apart else [rows]:
            try:
                y[part] = _numbers(_field(message, self._y_fields[part[0]]), len(part))
            except MessageError as error:
                faults.append(str(error))
        y[~((self._low <= y) & (y <= self._high) & (np.abs(y) < _ABSURD))] = np.nan
        if not np.isnan(y[rows]).any():
            return _Reading(y, None)
        cause = unreadable or next(iter(faults), "it is no number, or out of range")
        return _Reading(y, f"{brief(payload.decode(errors='replace'))} on {topic}: {cause}")

    def command(self, u: Array, d: Array, *, safe: bool) -> bytes:
        """The message for `u_topic`."""
        values, fields = u.tolist(), self._u_fields
        if not fields:
            return json.dumps({"u": values, "d": d.tolist(), "safe": safe}).encode()
        if len(fields) < len(values):
            values = [values]
        if fields == [""]:
            return json.dumps(values[0]).encode()
        message: dict[str, Any] = {}
        for field, value in zip(fields, values, strict=True):
            *tables, last = field.split(".")
            inner = message
            for name in tables:
                inner = inner.setdefault(name, {})
            inner[last] = value
        return json.dumps(message).encode()


def _texts(table: Table, key: str) -> list[str]:
    given = table.get(key, [])
    texts = [given] if isinstance(given, str) else given
    if not isinstance(texts, list | tuple) or not all(isinstance(each, str) for each in texts):
        raise SettingsError(f"{key} is {brief(given)}, but must be a text or a list of texts")
    return list(texts)


def _topic(key: str, pattern: str, stem: str, agent: str) -> str:
    topic = pattern.replace("{agent}", agent)
    if not topic or len(topic) > _LONGEST_TOPIC:
        problem = f"must have 1 to {_LONGEST_TOPIC} characters"
    elif "+" in topic or "#" in topic:
        problem = "holds a wildcard: name one topic"
    elif not topic.isprintable() or topic != topic.strip():
        problem = "holds a character that cannot be printed, or begins or ends with a space"
    elif topic.startswith("$"):
        problem = "begins with $, which brokers keep for themselves"
    elif topic.startswith("h2sync/") and not topic.startswith(f"{stem}/"):
        problem = f"is one of h2sync's own: choose one outside h2sync/, or below {stem}/"
    else:
        return topic
    raise SettingsError(f"{key} {brief(topic)} {problem}")


def _bound(table: Table, key: str, outputs: int) -> Array:
    bound = vector(table, key)
    if bound is None:
        return np.array([-math.inf if key == "y_min" else math.inf])
    if len(bound) > 1:
        check_size(key, len(bound), outputs, "measured output, or one for all")
    return bound


def _decode(payload: bytes) -> tuple[Any, str | None]:
    """The message, and what was wrong with it if only a lenient reading made sense of it."""
    try:
        return decode_request(payload), None
    except MessageError as error:
        if len(payload) > LARGEST_REQUEST:
            return None, str(error)
        # Firmware writes NaN in fields that we do not need, and numbers such as +021.5.
        text = payload.decode(errors="replace").strip("\0")
        try:
            return json.loads(text), str(error)
        except (ValueError, RecursionError):
            return text, str(error)


def _field(message: Any, path: str) -> Any:
    if not path:
        if isinstance(message, dict) and "y" not in message:
            raise MessageError("it has no field 'y': name the one to use in y_field")
        return message["y"] if isinstance(message, dict) else message
    rest = path
    while not (isinstance(message, dict) and rest in message):
        name, dot, rest = rest.partition(".")
        if isinstance(message, dict) and name in message:
            message = message[name]
        elif isinstance(message, list) and name in map(str, range(len(message))):
            message = message[int(name)]
        else:
            raise MessageError(f"it has no field {path!r}")
        if not dot:
            return message
    return message[rest]


def _numbers(value: Any, size: int) -> list[float]:
    """`size` numbers, NaN for each that is none. A single row or column will do."""
    if not isinstance(value, list):
        value = [value] * (size if math.isnan(_number(value)) else 1)
    if len(value) == 1 and isinstance(value[0], list):
        value = value[0]
    if len(value) != size:
        raise MessageError(f"it gave y with shape ({len(value)},), but must give ({size},)")
    return [
        _number(each[0] if isinstance(each, list) and len(each) == 1 else each) for each in value
    ]


def _number(value: object) -> float:
    try:
        return float(value) if is_real(value) or isinstance(value, str) else math.nan
    except (ValueError, OverflowError):
        return math.nan
