"""A whole network on this machine: broker, coordinator, and agents in processes of their own."""

import asyncio
import logging
import os
import time
from collections import deque
from collections.abc import Callable, Coroutine
from typing import Any

from h2sync.common.errors import RunError, ScenarioError
from h2sync.coordinator import Progress
from h2sync.deploy import EmbeddedBroker
from h2sync.deploy.pool import AgentPool
from h2sync.design import Design
from h2sync.monitor.files import check_recording
from h2sync.scenario import load
from h2sync.wire import Broker, Result
from h2sync.wire.messages.running import Answer, Command

from .blocking import run_blocking
from .coordination import LocalCoordinator
from .local_agents import LocalAgents
from .prepare import Source, certified, own_plants
from .recording import Out, recording
from .remote import Remote

_log = logging.getLogger("h2sync")
_POLL = 0.02


class Network(Remote):
    """A running network, inside `async with`. Leaving the block ends every process.

    Args:
        broker: By default H2SYNC_BROKER, or else an embedded broker on loopback.
        processes: Pack the agents into this many processes, in place of one each.
        hold: Stand ready at step 0 until `start`, so that disturbances can be placed exactly.
        design: Saves computing the scenario's design again.
        out: Record the run to this MCAP file, which is whole once the block is left.
        force: Let `out` overwrite a file.

    Entering returns once the run has started, or with `hold` once it is ready.
    """

    def __init__(
        self,
        scenario: Source,
        *,
        broker: str | Broker | None = None,
        processes: int | None = None,
        hold: bool = False,
        design: Design | None = None,
        out: Out | None = None,
        force: bool = False,
    ) -> None:
        self.scenario = load(scenario)
        if processes is not None and processes < 1:
            raise ScenarioError(f"processes is {processes}, but must be at least 1")
        self._out = None if out is None else check_recording(out, force)
        self._force = force
        self.design = certified(self.scenario, design)
        super().__init__(self.scenario.name, broker or os.environ.get("H2SYNC_BROKER") or None)
        self._processes = processes
        self._hold = hold
        # When the latest lines on disturbances were logged, so that a flood gets few.
        self._told: deque[float] = deque(maxlen=6)

    @property
    def progress(self) -> Progress:
        """Where the run stands."""
        return self._coordinator.progress()

    @property
    def pids(self) -> dict[str, int]:
        """The process id of each running agent."""
        return self._pool.pids

    async def start(self) -> None:
        """Let a run that is held go."""
        self._tell(Command("start"))
        await self.until(lambda progress: progress.phase != "ready")

    async def until(
        self, condition: Callable[[Progress], bool], timeout: float | None = None
    ) -> Progress:
        """Wait until `condition(progress)` holds, and return that progress.

        Raises `TimeoutError` after `timeout` seconds, and `RunError` if the run ends first.
        """
        async with asyncio.timeout(timeout):
            while True:
                if ended := self._task.done():
                    self._task.result()
                progress = self.progress
                if progress.phase != "failed" and condition(progress):
                    return progress
                if ended:
                    raise RunError(f"the run ended before the condition held, with {progress}")
                await asyncio.wait([self._task], timeout=_POLL)

    async def result(self) -> Result:
        """Wait for the run to end. A run that fails raises `RunError`."""
        return await asyncio.shield(self._task)

    def request_stop(self) -> None:
        """Have the run end at one agreed step, without waiting for that."""
        self._tell(Command("stop"))

    async def stop(self, *, timeout: float = 30.0) -> Result:
        """End the run at one agreed step, and return its result."""
        self.request_stop()
        return await asyncio.wait_for(self.result(), timeout)

    async def apply(self, scenario: Source, *, timeout: float = 120.0) -> int:
        """Switch to another scenario's gains, graph and agents, and start the new agents."""
        loaded = load(scenario).with_name(self.name)
        with self._crew.expecting(loaded.agents, own_plants(loaded, self.broker)):
            return await super().apply(loaded, timeout=timeout)

    def _overhear(self, agent: str, answer: Answer) -> None:
        now = time.monotonic()
        if len(self._told) == self._told.maxlen and now < self._told[0] + 1:
            return
        self._told.append(now)
        if answer.accepted:
            _log.info("agent %s takes the %s from step %s", agent, answer.kind, answer.step)
        else:
            _log.warning("agent %s refused a disturbance: %.300s", agent, answer.reason)

    def _tell(self, command: Command) -> None:
        if not self._task.done():
            self._coordinator.machine.command(command, time.monotonic())
            self._coordinator.shell.flush()

    async def _open(self) -> None:
        scenario, stack = self.scenario, self._stack
        watchers = []
        if self._given_broker is None:
            embedded = EmbeddedBroker(clients=len(scenario.agents))
            self._given_broker = (await stack.enter_async_context(embedded)).broker
            watchers.append(embedded.watch)
        await super()._open()
        self._coordinator = LocalCoordinator(scenario, self.design, self.broker, hold=self._hold)
        self._crew = LocalAgents(self._coordinator.machine, own_plants(scenario, self.broker))
        if self._out is not None:
            machine = self._coordinator.machine
            await stack.enter_async_context(
                recording(self._out, self.broker, self.name, self._force, machine)
            )
        self._pool = await stack.enter_async_context(
            AgentPool(self.broker, self.name, self._crew.plants)
        )
        self._pool.start(list(scenario.agents), self._processes)
        self._task = asyncio.create_task(self._conduct([self._supervise, *watchers]))
        stack.push_async_callback(self._end)
        await self.until(lambda progress: progress.phase not in ("gathering", "adopting"))

    async def _conduct(self, watchers: list[Callable[[], Coroutine[Any, Any, None]]]) -> Result:
        serving = asyncio.create_task(self._coordinator.serve())
        tasks = [serving, *(asyncio.create_task(watch()) for watch in watchers)]
        try:
            done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
            if serving not in done:
                done.pop().result()
            return serving.result()
        finally:
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)

    async def _supervise(self) -> None:
        machine, pool = self._coordinator.machine, self._pool
        while True:
            await asyncio.sleep(5 * _POLL)
            if machine.phase in ("done", "failed"):
                continue
            needs_all = machine.manifest.run.lockstep or machine.phase != "running"
            if pool.errors and needs_all:
                # The agent's own report to the coordinator may still be on its way.
                await asyncio.sleep(0.5)
                machine.fail(RunError(pool.errors[0]), time.monotonic())
                self._coordinator.shell.flush()
            else:
                self._crew.supervise(pool)

    async def _end(self) -> None:
        """Leave nothing of the run on the broker, and nothing unread in the task."""
        if not self._task.done():
            self._coordinator.machine.fail(RunError("it was abandoned"), time.monotonic())
            self._coordinator.shell.flush()
            await asyncio.wait([self._task], timeout=0.5)
        self._task.cancel()
        await asyncio.gather(self._task, return_exceptions=True)


def run(
    scenario: Source,
    *,
    broker: str | Broker | None = None,
    processes: int | None = None,
    out: Out | None = None,
    force: bool = False,
) -> Result:
    """Run a `Network` to its end. It blocks, and works in a notebook too."""

    async def main() -> Result:
        network = Network(scenario, broker=broker, processes=processes, out=out, force=force)
        async with network:
            return await network.result()

    return run_blocking(main)
