"""Protocol logic without sockets or clocks, and the asyncio shell that drives it."""

import asyncio
import math
import time
from abc import ABC, abstractmethod
from pathlib import Path

from h2sync.common.errors import SettingsError

from .transport.broker import Broker
from .transport.connection import Connection, Outgoing


class Machine(ABC):
    """A member of a network as a state machine. `now` is a monotonic time in seconds.

    After each event its driver sends and empties `outbox`, follows `subscriptions`, and calls
    `tick` once the time reaches `wake`.
    """

    will: tuple[str, bytes]

    def __init__(self) -> None:
        self.outbox: list[Outgoing] = []
        self.subscriptions: frozenset[str] = frozenset()
        self.wake = 0.0
        self.finished = False
        self.error: Exception | None = None

    @property
    @abstractmethod
    def healthy(self) -> bool:
        """Whether it takes part in a run that has started."""

    @abstractmethod
    def connected(self, now: float) -> None:
        """The broker is there, for the first time or again, and may have lost everything."""

    @abstractmethod
    def disconnected(self, now: float) -> None:
        """The broker is gone."""

    @abstractmethod
    def receive(self, topic: str, payload: bytes, retained: bool, now: float) -> None:
        """A message has arrived. It may be malformed, late, or a duplicate."""

    @abstractmethod
    def tick(self, now: float) -> None:
        """Do what is due, and set `wake`."""


class Driver:
    """Runs one machine against a real broker and the real clock.

    `health_file` is touched every second while the machine is healthy and connected.
    """

    def __init__(self, machine: Machine, broker: Broker, health_file: Path | None = None) -> None:
        self._health_file = health_file
        self._machine = machine
        self._loop = asyncio.get_running_loop()
        self._finished = self._loop.create_future()
        self._timer: asyncio.TimerHandle | None = None
        self._armed = math.inf
        self._subscriptions = machine.subscriptions
        receive, clock = machine.receive, time.monotonic
        self._connection = Connection(
            broker,
            machine.subscriptions,
            lambda topic, payload, retained: receive(topic, payload, retained, clock()),
            on_drained=self.flush,
            on_connect=self._connected,
            on_disconnect=lambda: machine.disconnected(clock()),
            will=machine.will,
        )

    async def serve(self) -> None:
        """Run until the machine has finished, and raise its error if it has one."""
        async with self._connection as connection:
            try:
                self.flush()
                await connection.unless_failed(self._until_finished())
            finally:
                self._armed = -math.inf
                if self._timer is not None:
                    self._timer.cancel()
                connection.publish(*self._machine.will)
                self._machine.finished = True
        if self._machine.error is not None:
            raise self._machine.error

    def flush(self) -> None:
        """Carry out what the machine asks for. Call it after any event from outside."""
        machine = self._machine
        if machine.outbox:
            self._connection.send(machine.outbox)
            machine.outbox.clear()
        if machine.wake < self._armed:
            if self._timer is not None:
                self._timer.cancel()
            self._armed = machine.wake
            # Whole milliseconds, since uvloop rounds a shorter wait to none and we would spin.
            wait = math.ceil(1e3 * max(0, machine.wake - time.monotonic())) / 1e3
            self._timer = self._loop.call_later(wait, self._tick)
        if machine.subscriptions is not self._subscriptions:
            self._subscriptions = machine.subscriptions
            self._connection.subscribe(machine.subscriptions)
        if machine.finished and not self._finished.done():
            self._finished.set_result(None)

    async def _until_finished(self) -> None:
        while not self._finished.done():
            await asyncio.wait([self._finished], timeout=1 if self._health_file else None)
            if self._health_file and self._machine.healthy and self._connection.online:
                try:
                    self._health_file.touch()
                except OSError as error:
                    raise SettingsError(
                        f"cannot write {self._health_file}: {error.strerror}"
                    ) from None

    def _connected(self) -> None:
        self._machine.connected(time.monotonic())
        self.flush()

    def _tick(self) -> None:
        self._armed = math.inf
        try:
            self._machine.tick(time.monotonic())
        except Exception as error:  # noqa: BLE001
            self._connection.fail(error)
        else:
            self.flush()
