"""A coordinator in this process."""

import logging
import secrets
import time
from pathlib import Path

from h2sync.common.errors import RunError
from h2sync.coordinator import Progress
from h2sync.coordinator.coordinator import Coordinator
from h2sync.coordinator.planning import make_manifest
from h2sync.design import Design
from h2sync.scenario import Scenario, load
from h2sync.wire import Broker, Result
from h2sync.wire.machine import Driver
from h2sync.wire.messages.topics import Topics
from h2sync.wire.transport.runner import in_thread

from .prepare import Source, certified

_log = logging.getLogger("h2sync.coordinator")
# Agents sleep in whole milliseconds.
_SHORTEST_BUDGET = 2e-3


class LocalCoordinator:
    """The coordinator's machine with its shell. It must be made inside the event loop."""

    def __init__(
        self,
        scenario: Scenario,
        design: Design,
        broker: Broker,
        *,
        hold: bool = False,
        health_file: Path | None = None,
    ) -> None:
        manifest = make_manifest(scenario, design, secrets.token_hex(8))
        budget = (1 + design.delay) * design.step
        if scenario.run.clock == "realtime" and budget < _SHORTEST_BUDGET:
            _log.warning(
                "a sample has only %.2g ms to arrive, so many will be missed: raise --delay or "
                "--step, or use the lockstep clock",
                1e3 * budget,
            )
        topics, instance = Topics(scenario.name), secrets.token_hex(8)
        self.machine = Coordinator(
            manifest, topics, instance, in_thread, time.monotonic(), hold=hold
        )
        self.shell = Driver(self.machine, broker, health_file)

    def progress(self) -> Progress:
        """Where the run stands."""
        return self.machine.progress(time.monotonic())

    async def serve(self) -> Result:
        """Coordinate until the run ends."""
        await self.shell.serve()
        if self.machine.result is None:
            raise RunError("the coordinator ended without a result")
        return self.machine.result


async def coordinate(scenario: Source, *, broker: str | Broker | None = None) -> Result:
    """Be the coordinator for agents that run elsewhere, and return the result."""
    loaded = load(scenario)
    return await LocalCoordinator(loaded, certified(loaded), Broker.from_url(broker)).serve()
