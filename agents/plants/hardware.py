"""What all real-time hardware shares, whether MQTT or ROS 2 carries its signals.

`Signals` knows where y and u stand in one agent's messages. `Hardware` keeps the latest reading of
each output, and sends `safe_u` when readings or commands stop.
"""

import logging
import math
import threading
import time
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from h2sync.common.arrays import Array
from h2sync.common.errors import MessageError, PlantError, SettingsError
from h2sync.common.values import is_real
from h2sync.common.wording import brief
from h2sync.wire.transport.runner import in_thread

from ..usercode.calls import START_TIMEOUT
from ..usercode.checks import Table, check_size, positive, vector
from .base import PlantSetup, Recipe, StoppablePlant

POLL = 0.02
# Sensors report a fault as the largest float, 3.4e38, or as 9.9e37.
_ABSURD = 1e30
# The wait for a first reading ends before the start's own timeout, whose message says less.
_FIRST_Y = START_TIMEOUT - 5
_COMPLAIN_EVERY = 60.0
_log = logging.getLogger("h2sync.agent")


@dataclass(frozen=True)
class Reading:
    """What one message said. y is NaN where it said nothing usable, and `fault` says why."""

    y: Array
    fault: str | None


class Signals:
    """The topics and fields of one agent. Messages are plain dicts, lists and numbers."""

    def __init__(
        self, table: Table, reads: list[str], u_topic: str, inputs: int, outputs: int
    ) -> None:
        self.u_topic = u_topic
        self.y_fields, self.u_fields = texts(table, "y_field"), texts(table, "u_field")
        for key, names in (("y_topic", reads), ("y_field", self.y_fields)):
            if len(names) > 1:
                check_size(key, len(names), outputs, "measured output, or one for all")
        if len(self.u_fields) > 1:
            check_size("u_field", len(self.u_fields), inputs, "input, or one for all")
            paths = sorted(f"{field}." for field in self.u_fields)
            if "." in paths or any(map(str.startswith, paths[1:], paths)):
                raise SettingsError("u_field must give each input a field of its own")
        self.y_topics = reads * outputs if len(reads) == 1 else reads
        """The topic of each output."""
        self.apart = len(reads) > 1 or len(self.y_fields) > 1
        """Whether each output has a field of its own, and not a place in one list."""
        if len(self.y_fields) < 2:
            self.y_fields = (self.y_fields or [""]) * outputs
        if self.apart and len({*zip(self.y_topics, self.y_fields, strict=True)}) < outputs:
            raise SettingsError(
                "two outputs have the same topic and field: tell them apart in y_field"
            )
        self._low, self._high = (_bound(table, key, outputs) for key in ("y_min", "y_max"))
        if (self._low > self._high).any():
            raise SettingsError("y_min lies above y_max, so no reading would count")

    def outputs_in(self, topic: str, message: Any) -> Reading:
        """The outputs that a message on one of `y_topics` gives."""
        y = np.full(len(self.y_topics), np.nan)
        rows = [row for row, each in enumerate(self.y_topics) if each == topic]
        faults = []
        for part in [[row] for row in rows] if self.apart else [rows]:
            try:
                y[part] = _numbers(_field(message, self.y_fields[part[0]]), len(part))
            except MessageError as error:
                faults.append(str(error))
        y[~((self._low <= y) & (y <= self._high) & (np.abs(y) < _ABSURD))] = np.nan
        if not np.isnan(y[rows]).any():
            return Reading(y, None)
        return Reading(y, next(iter(faults), "it is no number, or out of range"))

    def by_field(self, u: Array) -> dict[str, Any]:
        """What each of `u_fields` takes: one input, or the list of them all."""
        values = u.tolist()
        values = [values] if len(self.u_fields) < len(values) else values
        return dict(zip(self.u_fields, values, strict=True))


class HardwareRecipe(Recipe):
    """The keys and rules for all hardware. `noun` names the kind in messages."""

    keys: ClassVar[tuple[str, ...]] = (
        *("silence", "timeout", "y_topic", "y_field", "y_min", "y_max", "u_topic", "u_field"),
    )

    def __init__(self, table: Table, noun: str) -> None:
        safe_u = vector(table, "safe_u")
        if safe_u is None:
            raise SettingsError(
                f"{noun} needs safe_u, the input that it gets when its measurements or its agent "
                "stop"
            )
        self.safe_u, self.silence = safe_u, positive(table, "silence", 1.0)
        self.table, self._noun = dict(table), noun

    @abstractmethod
    def u_topic(self, agent: str) -> str:
        """The topic on which this agent commands its hardware."""

    @abstractmethod
    def signals(self, setup: PlantSetup) -> Signals:
        """The topics and fields for one agent."""

    def check(self, setup: PlantSetup) -> None:
        self.signals(setup)
        if setup.lockstep:
            raise SettingsError(
                f'{self._noun} lives in real time: set clock = "realtime" under [run]'
            )
        if self.silence < 2 * setup.step:
            raise SettingsError(
                f"silence is {self.silence:g} s, but must last two steps: {2 * setup.step:g} s"
            )


class Hardware(StoppablePlant):
    """Listens in a thread of its own, so that it outlives a stalled agent.

    A subclass gives that thread's work to `_start`. The work passes each reading to `_take`, calls
    `_keep_watch` every `POLL` seconds until that is false, and sends `safe_u` before it ends.
    """

    def __init__(self, recipe: HardwareRecipe, setup: PlantSetup, signals: Signals) -> None:
        self._agent, self._D1, self._silence = setup.agent, setup.D1, recipe.silence
        self._y_topics = signals.y_topics
        self._latest = np.zeros(len(setup.C1)), np.full(len(setup.C1), -math.inf)
        """Each output's last usable reading and its time. The pair is replaced, never changed."""
        self._faults: dict[str, str | None] = {}
        self._commanded_at, self._complained_at = math.inf, -math.inf
        self._news = threading.Event()
        self._closing = False

    @abstractmethod
    def _send(self, u: Array, d: Array) -> None:
        """Send one command, from any thread."""

    @abstractmethod
    def _send_safe(self) -> None:
        """Send `safe_u`, from any thread."""

    def measure(self, d: Array) -> Array:
        self._check()
        y, arrived = self._latest
        if time.monotonic() - arrived.min() > self._silence:
            raise PlantError(f"{self._describe_silence(self._silence)}, so u goes to safe_u")
        return y + self._D1 @ d

    def advance(self, u: Array, d: Array) -> None:
        self._commanded_at = time.monotonic()
        self._send(u, d)

    def make_safe(self, *, halted: bool) -> None:
        if not self._thread.done():
            self._send_safe()

    def close(self) -> None:
        self._closing = True
        self._thread.exception()

    def _start(self, work: Callable[[], object]) -> None:
        """Return once every output has had a reading."""
        self._thread = in_thread(work)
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

    def _take(self, topic: str, reading: Reading) -> None:
        now, missing, (y, arrived) = time.monotonic(), np.isnan(reading.y), self._latest
        self._latest = np.where(missing, y, reading.y), np.where(missing, arrived, now)
        self._faults[topic] = reading.fault
        if reading.fault is not None and now - self._complained_at > _COMPLAIN_EVERY:
            self._complained_at = now
            _log.warning("agent %s takes a reading as missing: %s", self._agent, reading.fault)
        if self._latest[1].min() > -math.inf:
            self._news.set()

    def _keep_watch(self) -> bool:
        """Send `safe_u` if the agent has stalled, and return whether to go on."""
        if time.monotonic() - self._commanded_at > self._silence:
            self._commanded_at = time.monotonic()
            self._send_safe()
        return not self._closing

    def _check(self) -> None:
        if self._thread.done():
            self._thread.result()

    @property
    def _stalest(self) -> str:
        return self._y_topics[int(self._latest[1].argmin())]

    def _describe_silence(self, seconds: float) -> str:
        if (fault := self._faults.get(self._stalest)) is None:
            return f"nothing has arrived on {self._stalest} for {seconds:g} s"
        return f"no usable reading has arrived for {seconds:g} s (the last was {fault})"


def texts(table: Table, key: str) -> list[str]:
    """A key that holds one text or several."""
    given = table.get(key, [])
    found = [given] if isinstance(given, str) else given
    if not isinstance(found, list | tuple) or not all(isinstance(each, str) for each in found):
        raise SettingsError(f"{key} is {brief(given)}, but must be a text or a list of texts")
    return list(found)


def _bound(table: Table, key: str, outputs: int) -> Array:
    bound = vector(table, key)
    if bound is None:
        return np.array([-math.inf if key == "y_min" else math.inf])
    if len(bound) > 1:
        check_size(key, len(bound), outputs, "measured output, or one for all")
    return bound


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
