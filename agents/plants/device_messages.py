"""Where a device's measurements and inputs travel, and how they are spelled."""

import json
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from h2sync.common.arrays import Array
from h2sync.common.errors import MessageError, SettingsError
from h2sync.common.values import is_real
from h2sync.common.wording import brief
from h2sync.wire.messages.codec import LARGEST_REQUEST, decode_request
from h2sync.wire.messages.topics import Topics

from ..usercode.tables import Table, check_size, vector

# Sensors report a fault as the largest float, 3.4e38, or as 9.9e37.
_ABSURD = 1e30
_LONGEST_TOPIC = 1024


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
class Reading:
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

    def read(self, topic: str, payload: bytes) -> Reading:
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
            return Reading(y, None)
        cause = unreadable or next(iter(faults), "it is no number, or out of range")
        return Reading(y, f"{brief(payload.decode(errors='replace'))} on {topic}: {cause}")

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
    """The message, and what was wrong with it if it took some goodwill to read."""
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
