"""The asyncio shell that gives a machine its messages and its time."""

import asyncio
import math
from pathlib import Path

from h2sync.common.errors import SettingsError

from .clock import monotonic
from .machine import Machine
from .transport.base import Handlers, Transport

_TOUCH_EVERY = 0.5
_STARVED = 0.5


class Driver:
    """Runs one machine over `transport`, by the real clock. Make it inside the event loop.

    `health_file` is touched at least with each heartbeat while the machine is healthy and online.
    """

    def __init__(
        self, machine: Machine, transport: Transport, health_file: Path | None = None
    ) -> None:
        self._machine = machine
        self._transport = transport
        self._health_file = health_file
        self._touch_at = -math.inf if health_file else math.inf
        self._loop = asyncio.get_running_loop()
        self._finished = self._loop.create_future()
        self._timer: asyncio.TimerHandle | None = None
        self._armed = math.inf
        self._subscriptions = machine.subscriptions
        receive = machine.receive
        handlers = Handlers(
            lambda topic, payload, retained: receive(topic, payload, retained, monotonic()),
            self.flush,
            self._connected,
            lambda: machine.disconnected(monotonic()),
        )
        transport.attach(handlers, machine.will)
        transport.subscribe(machine.subscriptions)

    async def serve(self) -> None:
        """Run until the machine has finished, and raise its error if it has one."""
        async with self._transport as transport:
            try:
                self.flush()
                await transport.unless_failed(self._finished)
            finally:
                self._armed = -math.inf
                if self._timer is not None:
                    self._timer.cancel()
                transport.send([(*self._machine.will, False)])
                self._machine.finished = True
        if self._machine.error is not None:
            raise self._machine.error

    def flush(self) -> None:
        """Carry out what the machine asks for. Call it after any event from outside."""
        machine = self._machine
        # Subscriptions come first, or the answer to a greeting could pass us by.
        if machine.subscriptions is not self._subscriptions and not machine.finished:
            self._subscriptions = machine.subscriptions
            self._transport.subscribe(machine.subscriptions)
        if machine.outbox:
            self._transport.send(machine.outbox)
            machine.outbox.clear()
        if machine.wake < self._armed:
            if self._timer is not None:
                self._timer.cancel()
            self._armed = machine.wake
            # Whole milliseconds, since uvloop rounds a shorter wait to none and we would spin.
            wait = math.ceil(1e3 * max(0, machine.wake - monotonic())) / 1e3
            self._timer = self._loop.call_later(wait, self._tick)
        elif self._armed < monotonic() - _STARVED and self._timer and not machine.finished:
            # While thousands of sockets stay busy, uvloop runs no timer for many seconds, and
            # healthy agents would miss their heartbeats.
            self._timer.cancel()
            self._tick()
        if machine.finished and not self._finished.done():
            self._finished.set_result(None)

    def _connected(self) -> None:
        self._machine.connected(monotonic())
        self.flush()

    def _tick(self) -> None:
        self._timer = None
        # The loop runs a timer that is due before it looks at the sockets, and samples that came
        # in time would count as missed.
        self._transport.poll()
        self._armed, now = math.inf, monotonic()
        try:
            self._machine.tick(now)
            if now >= self._touch_at:
                self._show_health(now)
        except Exception as error:  # noqa: BLE001
            self._transport.fail(error)
        else:
            self.flush()

    def _show_health(self, now: float) -> None:
        if self._health_file and self._machine.healthy and self._transport.online:
            self._touch_at = now + _TOUCH_EVERY
            try:
                self._health_file.touch()
            except OSError as error:
                raise SettingsError(f"cannot write {self._health_file}: {error.strerror}") from None
