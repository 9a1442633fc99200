"""Hardware that is an MQTT client on the agent's broker, and exchanges y and u as JSON."""

import asyncio
import json
from typing import Any

import numpy as np

from h2sync.common.arrays import Array
from h2sync.common.errors import MessageError, SettingsError
from h2sync.common.wording import brief
from h2sync.wire import Broker
from h2sync.wire.messages.codec import LARGEST_REQUEST, decode_request
from h2sync.wire.messages.topics import Topics
from h2sync.wire.transport.connection import Connection
from h2sync.wire.transport.runner import run_main

from ..usercode.checks import Table
from .base import LocalPlant, PlantSetup
from .hardware import POLL, Hardware, HardwareRecipe, Reading, Signals, texts

_LONGEST_TOPIC = 1024
_KEEPALIVE = 5


class DeviceRecipe(HardwareRecipe):
    """A device on the agent's broker."""

    def __init__(self, table: Table, broker: Broker, topics: Topics) -> None:
        super().__init__(table, "a device")
        self.broker, self._topics = broker, topics

    def u_topic(self, agent: str) -> str:
        return device_topics(self.table, self._topics, agent)[1][0]

    def signals(self, setup: PlantSetup) -> "DeviceMessages":
        sizes = setup.B.shape[1], len(setup.C1)
        return DeviceMessages(self.table, self._topics, setup.agent, *sizes)

    def open(self, setup: PlantSetup) -> LocalPlant:
        return _Device(self, setup)


class _Device(Hardware):
    """Has a connection of its own, whose last will is the safe u. That covers a killed agent."""

    def __init__(self, recipe: DeviceRecipe, setup: PlantSetup) -> None:
        self._messages = recipe.signals(setup)
        super().__init__(recipe, setup, self._messages)
        self._safe = self._messages.command(recipe.safe_u, np.zeros(setup.D1.shape[1]), safe=True)
        self._start(lambda: run_main(self._serve(recipe.broker)))

    def _send(self, u: Array, d: Array) -> None:
        self._loop.call_soon_threadsafe(self._publish, self._messages.command(u, d, safe=False))

    def _send_safe(self) -> None:
        self._loop.call_soon_threadsafe(self._publish, self._safe)

    def _publish(self, payload: bytes) -> None:
        self._connection.publish(self._messages.u_topic, payload)

    def _receive(self, topic: str, payload: bytes, retained: bool) -> None:
        # A retained measurement may be of any age.
        if payload and not retained:
            self._take(topic, self._messages.read(topic, payload))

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
        while self._keep_watch():
            await asyncio.sleep(POLL)


def device_topics(table: Table, topics: Topics, agent: str) -> tuple[list[str], list[str]]:
    """The topics that an agent with this device reads, and those that it writes.

    Raises `SettingsError` for a topic that an access list could not safely grant.
    """
    stem = topics.of("device", agent)
    reads = [_topic("y_topic", each, stem, agent) for each in texts(table, "y_topic")]
    writes = [_topic("u_topic", each, stem, agent) for each in texts(table, "u_topic")]
    if len(writes) > 1:
        raise SettingsError("u_topic must be one topic: a broker sends only one last will")
    reads, writes = reads or [f"{stem}/y"], writes or [f"{stem}/u"]
    if writes[0] in reads:
        raise SettingsError(f"y_topic and u_topic are both {writes[0]!r}: each needs its own")
    return reads, writes


class DeviceMessages(Signals):
    """Reads and writes the payloads of one agent's device."""

    def __init__(self, table: Table, topics: Topics, agent: str, inputs: int, outputs: int) -> None:
        reads, (u_topic,) = device_topics(table, topics, agent)
        super().__init__(table, reads, u_topic, inputs, outputs)

    def read(self, topic: str, payload: bytes) -> Reading:
        """The outputs that a payload on one of `y_topics` gives."""
        message, unreadable = _decode(payload)
        reading = self.outputs_in(topic, message)
        if reading.fault is None:
            return reading
        shown = brief(payload.decode(errors="replace"))
        return Reading(reading.y, f"{shown} on {topic}: {unreadable or reading.fault}")

    def command(self, u: Array, d: Array, *, safe: bool) -> bytes:
        """The payload for `u_topic`."""
        if not self.u_fields:
            return json.dumps({"u": u.tolist(), "d": d.tolist(), "safe": safe}).encode()
        values = self.by_field(u)
        if "" in values:
            return json.dumps(values[""]).encode()
        message: dict[str, Any] = {}
        for field, value in values.items():
            *tables, last = field.split(".")
            inner = message
            for name in tables:
                inner = inner.setdefault(name, {})
            inner[last] = value
        return json.dumps(message).encode()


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
