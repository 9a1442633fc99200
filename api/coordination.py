"""A coordinator in this process."""

import asyncio
import contextlib
import logging
import os
import secrets
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from msgspec.structs import replace

from h2sync.common.errors import RunError
from h2sync.common.garbage import fewer_collections
from h2sync.coordinator import Progress
from h2sync.coordinator.coordinator import Coordinator
from h2sync.coordinator.state_folder import StateFolder
from h2sync.plan.compile import RunPlan, check_sendable
from h2sync.scenario import load
from h2sync.wire import Broker, Result
from h2sync.wire.clock import monotonic
from h2sync.wire.discovery import explain_waiting
from h2sync.wire.driver import Driver
from h2sync.wire.messages.manifest import Manifest
from h2sync.wire.messages.running import Command
from h2sync.wire.messages.topics import Topics
from h2sync.wire.transport.connection import Connection
from h2sync.wire.transport.runner import in_thread

from .prepare import Source, planned

Folder = str | os.PathLike[str]

_log = logging.getLogger("h2sync.coordinator")
# Agents sleep in whole milliseconds.
_SHORTEST_BUDGET = 2e-3


class PreparedRun:
    """A run's manifest and warnings, checked before anything starts.

    `integrators` gives μ at the first step, by agent.
    """

    def __init__(
        self, plan: RunPlan, integrators: Mapping[str, Sequence[float]] | None = None
    ) -> None:
        scenario, design = plan.scenario, plan.design
        self.network = scenario.name
        self.warnings = list(design.warnings)
        self.disk: StateFolder | None = None
        manifest = plan.manifest(secrets.token_hex(8))
        started = {
            name: replace(manifest.members[name], integrators=list(values))
            for name, values in (integrators or {}).items()
        }
        self.manifest: Manifest = replace(manifest, members=manifest.members | started)
        check_sendable(self.manifest)
        budget = (1 + design.delay) * design.step
        if scenario.run.clock == "realtime" and budget < _SHORTEST_BUDGET:
            self.warn(
                f"a sample has only {1e3 * budget:.2g} ms to arrive, so many will be missed: raise "
                "--delay or --step, or use the lockstep clock"
            )

    @contextlib.contextmanager
    def kept_in(self, state: Folder | None) -> Iterator[None]:
        """Hold the state folder, if there is one."""
        with contextlib.ExitStack() as stack:
            if state is not None:
                self.disk = stack.enter_context(StateFolder(state, self.manifest))
                for text in self.disk.warnings:
                    self.warn(text)
            yield

    def warn(self, text: str) -> None:
        """Log a warning, and keep it for the result."""
        _log.warning("%s", text)
        self.warnings.append(text)


class LocalCoordinator:
    """The coordinator's machine with its driver. It must be made inside the event loop."""

    def __init__(
        self,
        run: PreparedRun,
        broker: Broker,
        *,
        hold: bool = False,
        health_file: Path | None = None,
    ) -> None:
        self.machine = Coordinator(
            run.manifest,
            Topics(run.network),
            secrets.token_hex(8),
            in_thread,
            monotonic(),
            hold=hold,
            disk=run.disk,
            warnings=run.warnings,
        )
        self._network = run.network
        self._broker = broker
        self._connection = Connection(broker)
        self._driver = Driver(self.machine, self._connection, health_file)

    def progress(self) -> Progress:
        """Where the run stands."""
        return self.machine.progress(monotonic())

    def command(self, command: Command) -> None:
        """Pass a command on, without the broker."""
        self.machine.command(command, monotonic())
        self._driver.flush()

    def fail(self, error: RunError) -> None:
        """End the run as failed, unless it has ended."""
        self.machine.fail(error, monotonic())
        self._driver.flush()

    async def serve(self) -> Result:
        """Coordinate until the run ends."""
        await self._driver.serve()
        if self.machine.result is None:
            raise RunError("the coordinator ended without a result")
        return self.machine.result

    async def serve_others(self) -> Result:
        """`serve`, for agents that others start, perhaps under another network's name."""
        machine, connection = self.machine, self._connection
        explaining = asyncio.create_task(
            explain_waiting(
                self._broker,
                self._network,
                None,
                lambda: machine.phase == "gathering",
                lambda: connection.online,
            )
        )
        try:
            with fewer_collections(len(machine.manifest.members)):
                return await self.serve()
        finally:
            explaining.cancel()
            await asyncio.wait([explaining])


async def coordinate(
    scenario: Source, *, broker: str | Broker | None = None, state: Folder | None = None
) -> Result:
    """Be the coordinator for agents that run elsewhere.

    It adopts a running network of the same scenario. Cancelling it leaves the agents running.

    Parameters
    ----------
    scenario : path, mapping or Scenario
        As for `load`.
    broker : str or Broker, optional
        By default H2SYNC_BROKER, or else the broker on this machine.
    state : path, optional
        A folder in which the run outlasts a power cut. A run that is there goes on.

    Returns
    -------
    Result

    Raises
    ------
    InputError
        The scenario, the broker's settings or the state folder cannot be used.
    SpecificationError
        The design misses γ, or is not stable at the step and delay.
    RunError
        The run failed.

    Examples
    --------
    >>> import asyncio, h2sync
    >>> from h2sync.deploy import EmbeddedBroker
    >>> async def main():
    ...     async with EmbeddedBroker() as embedded:
    ...         result, _ = await asyncio.gather(
    ...             h2sync.coordinate(h2sync.demo().with_run(duration=1), broker=embedded.broker),
    ...             h2sync.serve_agents(list("123456"), broker=embedded.broker),
    ...         )
    ...     return result.steps
    >>> asyncio.run(main())
    100
    """
    loaded, address = load(scenario), Broker.from_url(broker)
    run = PreparedRun(planned(loaded))
    with run.kept_in(state):
        return await LocalCoordinator(run, address).serve_others()
