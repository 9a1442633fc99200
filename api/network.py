"""A whole network on this machine: broker, coordinator, and agents in processes of their own."""

import asyncio
import contextlib
import logging
import math
import os
import sys
import time
from collections import deque
from collections.abc import Callable, Coroutine, Iterator
from numbers import Integral
from pathlib import Path
from typing import Any

from msgspec.structs import replace

from h2sync.agents.plants.own import identity
from h2sync.common.errors import MessageError, RunError, ScenarioError, SettingsError
from h2sync.common.garbage import fewer_collections
from h2sync.common.wording import brief, listing
from h2sync.coordinator import Progress
from h2sync.coordinator.coordinator import Coordinator
from h2sync.coordinator.state_folder import holds_run
from h2sync.deploy.embedded import EmbeddedBroker, shortest_way
from h2sync.deploy.pool import AgentPool
from h2sync.design import Design
from h2sync.monitor.files import check_recording, next_part
from h2sync.monitor.proximity import ProximityWatch
from h2sync.monitor.recording.live import LiveRecorder
from h2sync.monitor.trace import check_trace_fits, memory_size
from h2sync.plan.compile import RunPlan
from h2sync.scenario import Scenario, load
from h2sync.wire import Broker, Result
from h2sync.wire.clock import monotonic
from h2sync.wire.messages.running import Answer, Command
from h2sync.wire.messages.world import WORLD
from h2sync.wire.transport.connection import Connection
from h2sync.wire.transport.runner import allow_open_files, check_sockets, run_blocking

from .coordination import Folder, LocalCoordinator, PreparedRun
from .prepare import Source, local_world, own_controllers, own_plants, planned, scenario_of
from .recording import Out
from .remote import Remote

_log = logging.getLogger("h2sync")
_POLL = 0.02
# Rounded down from measurements, so that only what cannot run is refused. A process that is
# forked shares the loaded libraries with the others.
_PROCESS_BYTES = 8e6 if sys.platform == "linux" else 30e6
_AGENT_BYTES = 60e3
_SPARE_FILES = 64


class LocalAgents:
    """Decides which agents the pool on this machine runs.

    `plants` and `controllers` hold the factories of the agents that have their own.
    """

    def __init__(self, coordinator: Coordinator, scenario: Scenario, broker: Broker) -> None:
        self.plants = own_plants(scenario, broker)
        self.controllers = own_controllers(scenario)
        self.world = local_world(scenario)
        self._coordinator = coordinator
        self._broker = broker
        self._elsewhere: set[str] = set()
        self._expected: set[str] = set()

    @contextlib.contextmanager
    def expecting(self, scenario: Scenario) -> Iterator[None]:
        """Hold the code of a scenario's new agents while it is being applied."""
        running = self._coordinator.wanted()
        ours = (running.keys() - self._elsewhere) & scenario.agents.keys()
        kinds: list[tuple[str, dict[str, Any], dict[str, Any]]] = [
            ("plant", self.plants, own_plants(scenario, self._broker)),
            ("controller", self.controllers, own_controllers(scenario)),
        ]
        for what, held, given in kinds:
            for name in sorted(ours):
                if identity(given.get(name)) != identity(held.get(name)):
                    raise MessageError(f"{what} of agent {name} cannot change while it runs")
        new = scenario.agents.keys() - running.keys()
        for _, held, given in kinds:
            for name in new:
                held.pop(name, None)
            held |= {name: given[name] for name in new & given.keys()}
        self._expected |= new
        try:
            yield
        finally:
            self._expected -= new

    def startable(self) -> list[str]:
        """The wanted agents, less those whose own code we lack."""
        return [
            name
            for name, member in self._coordinator.wanted().items()
            if (name in self.plants or not member.own_plant)
            and (name in self.controllers or not member.own_controller)
        ]

    def describe_lacking(self) -> str:
        """A sentence on the agents of a run from the disk that we cannot start, or an empty one."""
        wanted, startable = self._coordinator.wanted(), set(self.startable())
        if not (names := [name for name in wanted if name not in startable]):
            return ""
        return (
            f"the run in the state folder has {listing(names, 'agent')} with an own controller or "
            "plant, which this scenario lacks: start with the scenario that has it, which after an "
            "apply is the latest, or empty the folder to begin anew"
        )

    def supervise(self, pool: AgentPool) -> None:
        """Have the pool run the agents that we can start, less those that run elsewhere."""
        wanted, now = self._coordinator.wanted(), monotonic()
        for held in (self.plants, self.controllers):
            for name in held.keys() - wanted.keys() - self._expected:
                del held[name]
        hosts = [WORLD] if self.world else []
        new = {*wanted, *hosts} - pool.started
        online = {name for name in new if self._coordinator.is_online(name, now)}
        # One of ours may still be online from a change that was refused.
        self._elsewhere = (self._elsewhere & new) | (online - pool.pids.keys() if online else set())
        # One may have joined and died since we last looked.
        self._elsewhere |= {
            name
            for name in new - online
            if (last := self._coordinator.last_process(name)) is not None and last not in pool.names
        }
        others = self._elsewhere | online
        pool.supervise([name for name in (*self.startable(), *hosts) if name not in others])


def check_processes(processes: object) -> None:
    """Raise `ScenarioError` unless this is None or a number of processes."""
    if processes is not None and not (isinstance(processes, Integral) and int(processes) >= 1):
        raise ScenarioError(f"processes is {brief(processes)}, but must be at least 1, and whole")


def check_capacity(scenario: Scenario, processes: int | None, *, embedded: bool) -> None:
    """Raise `SettingsError` if the agents, and an `embedded` broker, cannot all run here."""
    agents, states = len(scenario.agents), len(scenario.plant.A)
    processes = min(processes or agents, agents)
    packed = agents * (_AGENT_BYTES + 64 * states**2)
    needed, room = packed + processes * _PROCESS_BYTES, memory_size()
    elsewhere = "run them on several machines, or use `h2sync simulate`"
    if needed > room:
        fitting = min(processes, int((room / 2 - packed) / _PROCESS_BYTES), 8)
        cure = f"pack them with --processes {fitting}" if fitting > 0 else elsewhere
        raise SettingsError(
            f"{agents:,} agents in {processes:,} processes need about {needed / 1e9:,.1f} GB of "
            f"memory, but this machine has {room / 1e9:,.1f} GB: {cure}"
        )
    check_sockets(math.ceil(agents / processes), f"give --processes {math.ceil(agents / 500)}")
    holder = "the broker" if embedded else "each process"
    try:
        allow_open_files((agents if embedded else math.ceil(agents / processes)) + _SPARE_FILES)
    except SettingsError as error:
        cure = elsewhere if embedded else "give more --processes"
        raise SettingsError(
            f"{holder} has a connection for each of its agents, so {error}, or {cure}"
        ) from None


class Network(Remote):
    """A running network, inside `async with`. Leaving the block ends every process.

    Entering returns once the run has started, or with `hold` once it is ready. It has all the
    methods of `Remote`.

    Parameters
    ----------
    scenario : path, mapping or Scenario
        As for `load`.
    broker : str or Broker, optional
        By default H2SYNC_BROKER, or else an embedded broker on loopback.
    processes : int, optional
        Pack the agents into this many processes, in place of one each.
    hold : bool
        Stand ready until `start`, so that disturbances can be placed exactly.
    design : Design, optional
        Saves computing the scenario's design again.
    out : path, optional
        Record the run to this MCAP file, which is whole once the block is left.
    force : bool
        Let `out` overwrite a file.
    state : path, optional
        A folder in which the run outlasts a power cut. A run that is there goes on, and if `out`
        exists, the rest is recorded beside it, as NAME.2.mcap.
    trace : bool
        Give the result a `trace` of every step.

    Raises
    ------
    InputError
        The scenario, a file or the state folder cannot be used, or the network or its trace is
        too large for this machine.
    SpecificationError
        The design misses γ, or is not stable at the step and delay.
    RunError
        The run failed.

    Examples
    --------
    >>> import asyncio, h2sync
    >>> async def main():
    ...     scenario = h2sync.demo().with_run(duration=2)
    ...     async with h2sync.Network(scenario, processes=1, hold=True) as network:
    ...         print(await network.disturb("3", [1, 0], at=0.5))
    ...         await network.start()
    ...         print((await network.result()).steps)
    >>> asyncio.run(main())
    {'3': 50}
    200
    """

    def __init__(
        self,
        scenario: Source | RunPlan,
        *,
        broker: str | Broker | None = None,
        processes: int | None = None,
        hold: bool = False,
        design: Design | None = None,
        out: Out | None = None,
        force: bool = False,
        state: Folder | None = None,
        trace: bool = False,
    ) -> None:
        self.scenario = loaded = scenario_of(scenario)
        check_processes(processes)
        super().__init__(loaded.name, broker or os.environ.get("H2SYNC_BROKER") or None)
        check_capacity(loaded, processes, embedded=self._given_broker is None)
        self._out = None if out is None else check_recording(out, force or holds_run(state))
        self._plan = planned(scenario if isinstance(scenario, RunPlan) else loaded, design)
        self.design = self._plan.design
        if trace:
            sizes = *loaded.plant.B.shape, len(loaded.plant.C1), loaded.plant.E.shape[1]
            check_trace_fits(self._plan.run.steps, len(loaded.agents), sizes)
        self._force = force
        self._processes = processes
        self._hold = hold
        self._state = None if state is None else Path(state).absolute()
        self._trace = trace
        self._local: tuple[LocalCoordinator, LocalAgents, AgentPool] | None = None
        self._recorder: LiveRecorder | None = None
        self._proximity: ProximityWatch | None = None
        # When the latest lines on disturbances were logged, so that a flood gets few.
        self._told: deque[float] = deque(maxlen=6)

    @property
    def progress(self) -> Progress:
        """Where the run stands."""
        return self._parts[0].progress()

    @property
    def pids(self) -> dict[str, int]:
        """The process id of each running agent, and under "world" that of a world."""
        return self._parts[2].pids

    async def start(self) -> None:
        """Let a run that is held go."""
        self._tell(Command("start"))
        await self.until(lambda progress: progress.phase != "ready")

    async def until(
        self, condition: Callable[[Progress], bool], timeout: float | None = None
    ) -> Progress:
        """Wait until a condition on the run's progress holds.

        Parameters
        ----------
        condition : callable
            Gets a `Progress`, about 50 times a second.
        timeout : float, optional
            In seconds.

        Returns
        -------
        Progress
            That for which it held.

        Raises
        ------
        TimeoutError
            The time is up.
        RunError
            The run ended first.
        """
        coordinator = self._parts[0]
        async with asyncio.timeout(timeout):
            while True:
                if ended := self._task.done():
                    self._task.result()
                progress = coordinator.progress()
                if progress.phase != "failed" and condition(progress):
                    return progress
                if ended:
                    raise RunError(f"the run ended before the condition held, with {progress}")
                await asyncio.wait([self._task], timeout=_POLL)

    async def result(self) -> Result:
        """Wait for the run to end, and return its result. A run that fails raises `RunError`."""
        self._check_open()
        result = await asyncio.shield(self._task)
        if self._proximity is not None:
            result = await self._proximity.concluded(result)
        return await self._recorder.traced(result) if self._recorder and self._trace else result

    def request_stop(self) -> None:
        """Have the run end at one agreed step, without waiting for that."""
        self._tell(Command("stop"))

    async def stop(self, *, timeout: float = 30.0) -> Result:
        """End the run at one agreed step, and return its result within `timeout` seconds."""
        self.request_stop()
        await asyncio.wait_for(asyncio.shield(self._task), timeout)
        return await self.result()

    async def apply(
        self, scenario: Source, *, within: float | None = None, timeout: float = 120.0
    ) -> int:
        """As `Remote.apply`, but it also starts the new agents."""
        loaded = load(scenario).with_name(self.name)
        with self._parts[1].expecting(loaded):
            return await super().apply(loaded, within=within, timeout=timeout)

    @property
    def _parts(self) -> tuple[LocalCoordinator, LocalAgents, AgentPool]:
        if self._local is None:
            raise self._not_open()
        return self._local

    def _overhear(self, agent: str, answer: Answer) -> None:
        now = time.monotonic()
        if len(self._told) == self._told.maxlen and now < self._told[0] + 1:
            return
        self._told.append(now)
        if answer.accepted:
            _log.info("agent %s takes the %s from step %s", agent, answer.kind, answer.step)
            if answer.note:
                _log.warning("%.400s", answer.note)
        else:
            _log.warning("agent %s refused a disturbance: %.300s", agent, answer.reason)

    def _tell(self, command: Command) -> None:
        coordinator = self._parts[0]
        if not self._task.done():
            coordinator.command(command)

    async def _open(self) -> None:
        scenario, stack = self.scenario, self._stack
        stack.enter_context(fewer_collections(len(scenario.agents)))
        prepared, watchers = PreparedRun(self._plan), [self._supervise]
        stack.enter_context(prepared.kept_in(self._state))
        out, nearby, alone = self._recording_path(prepared), None, self._given_broker is None
        if alone:
            embedded = EmbeddedBroker(clients=len(scenario.agents))
            self._given_broker = (await stack.enter_async_context(embedded)).broker
            stack.callback(setattr, self, "_given_broker", None)
            watchers.append(embedded.watch)
            nearby = shortest_way(embedded)
        await super()._open()
        coordinator = LocalCoordinator(prepared, self.broker, hold=self._hold)
        machine = coordinator.machine
        agents = LocalAgents(machine, scenario, self.broker)
        if lacking := agents.describe_lacking():
            # On a broker that others know, those agents may be started by hand.
            if alone:
                raise SettingsError(lacking)
            _log.warning("%s. Until then the run waits for `h2sync agent`", lacking)
        if out is not None or self._trace:
            recorder = LiveRecorder(
                out, self.broker, self.name, force=self._force, only=machine.leads
            )
            self._recorder = await stack.enter_async_context(recorder)
            # The run's last messages may still be on their way.
            stack.push_async_callback(lambda: recorder.ended(10.0 if machine.result else 0.3))
        if scenario.run.min_distance is not None:
            watch = self._proximity = ProximityWatch(self._plan, self._topics, machine.leads)
            listener = Connection(self.broker, watch.subscriptions, watch.feed)
            await (await stack.enter_async_context(listener)).ready(5.0)
        pool = AgentPool(
            nearby or self.broker,
            self.name,
            agents.plants,
            controllers=agents.controllers,
            world=agents.world,
        )
        self._local = coordinator, agents, await stack.enter_async_context(pool)
        pool.start(agents.startable(), self._processes)
        pool.start([WORLD] if agents.world else [])
        self._task = asyncio.create_task(self._conduct(watchers))
        stack.push_async_callback(self._end)
        await self.until(lambda progress: progress.phase not in ("gathering", "adopting"))

    async def __aexit__(self, *exception: object) -> None:
        try:
            await super().__aexit__(*exception)
        except RunError as error:
            error.result = self._parts[0].machine.result
            raise

    def _recording_path(self, prepared: PreparedRun) -> Path | None:
        """A run that goes on from the disk never overwrites its first part."""
        if self._out is None:
            return None
        if prepared.disk is None or prepared.disk.read() is None:
            return check_recording(self._out, self._force)
        if (path := next_part(self._out)) != self._out:
            prepared.warn(f"{self._out} is kept as it is, and the rest of the run goes to {path}")
        return path

    async def _conduct(self, watchers: list[Callable[[], Coroutine[Any, Any, None]]]) -> Result:
        serving = asyncio.create_task(self._parts[0].serve())
        tasks = [serving, *(asyncio.create_task(watch()) for watch in watchers)]
        try:
            done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
            if serving not in done:
                done.pop().result()
            result = serving.result()
            return replace(result, warnings=[*result.warnings, *self._parts[2].warnings])
        finally:
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)

    async def _supervise(self) -> None:
        coordinator, agents, pool = self._parts
        machine = coordinator.machine
        while True:
            heartbeat = machine.manifest.run.heartbeat
            await asyncio.sleep(5 * _POLL * heartbeat)
            if machine.phase in ("done", "failed"):
                continue
            needs_all = machine.manifest.run.lockstep or machine.phase != "running"
            if pool.errors and needs_all:
                # The agent's own report to the coordinator may still be on its way, and says more.
                await asyncio.sleep(1.5 * heartbeat)
                coordinator.fail(RunError(pool.errors[0]))
            else:
                agents.supervise(pool)

    async def _end(self) -> None:
        """Leave nothing of the run on the broker, and nothing unread in the task."""
        if not self._task.done():
            self._parts[0].fail(RunError("it was abandoned"))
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
    design: Design | None = None,
    state: Folder | None = None,
    trace: bool = False,
) -> Result:
    """Run a scenario over a real broker, with each agent in a process of its own.

    It blocks until the run has ended, and works in a notebook too.

    Parameters
    ----------
    scenario : path, mapping or Scenario
        As for `load`.
    broker : str or Broker, optional
        By default H2SYNC_BROKER, or else an embedded broker on loopback.
    processes : int, optional
        Pack the agents into this many processes.
    out : path, optional
        Record the run to this MCAP file.
    force : bool
        Let `out` overwrite a file.
    design : Design, optional
        Saves computing the scenario's design again.
    state : path, optional
        A folder in which the run outlasts a power cut. A run that is there goes on.
    trace : bool
        Give the result a `trace` of every step, for `Result.plot`.

    Returns
    -------
    Result
        In real time, its `stopped` names any agent whose signals went wild.

    Raises
    ------
    InputError
        The scenario, a file or the state folder cannot be used, or the network or its trace is
        too large for this machine.
    SpecificationError
        The design misses γ, or is not stable at the step and delay.
    RunError
        The run failed.

    Examples
    --------
    >>> import h2sync
    >>> result = h2sync.run(h2sync.demo().with_run(duration=1), processes=1, trace=True)
    >>> result.steps, result.missed, result.trace.x.shape
    (100, 0, (100, 6, 2))
    """

    async def main() -> Result:
        async with Network(
            scenario,
            broker=broker,
            processes=processes,
            design=design,
            out=out,
            force=force,
            state=state,
            trace=trace,
        ) as network:
            return await network.result()

    return run_blocking(main)
