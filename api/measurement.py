"""Measuring the H2 cost of a network of real agent processes."""

import asyncio
import contextlib
import logging
import os
import time
from collections.abc import Callable
from dataclasses import asdict, dataclass
from typing import Any

from h2sync.common.errors import MessageError, RunError, ScenarioError, SpecificationError
from h2sync.deploy.embedded import EmbeddedBroker, shortest_way
from h2sync.deploy.pool import AgentPool
from h2sync.design import Design
from h2sync.design.impulse_response import Decay
from h2sync.plan.compile import compile_plan
from h2sync.plan.features import unmeasured
from h2sync.scenario import Scenario, load
from h2sync.wire import Broker
from h2sync.wire.messages.running import Telemetry
from h2sync.wire.messages.topics import Topics
from h2sync.wire.transport.connection import Connection
from h2sync.wire.transport.runner import run_blocking

from .coordination import LocalCoordinator, PreparedRun
from .experiments import (
    TAIL,
    Experiment,
    Meter,
    SimulatedDecay,
    common_growth,
    experiment_count,
    experiment_steps,
    experiments,
    has_equations,
)
from .network import check_processes
from .prepare import Source, certified

_log = logging.getLogger("h2sync")
_ATTEMPTS = 3
_POLL = 0.05
_STRAGGLERS = 2.0

OnProgress = Callable[[float], None]


@dataclass(frozen=True)
class Measurement:
    """A measured cost beside the predicted ones, which are as in `Design`.

    Attributes
    ----------
    measured_cost : float
        The energy of the agents' differences, or of the goal's error, over all experiments.
    sampled_cost : float
        What the certificate predicts for it.
    cost, bound, floor : float or None
        J in continuous time, and its bounds from above and below. None for a law or a goal.
    step : float
        The step, in seconds.
    delay : int
        The delay, in steps.
    experiments, steps : int
        The number of runs, and the length of each.
    tail : float
        The share of the sampled cost that the model expects after those steps. It is not part of
        `measured_cost`.
    caveats : tuple of str
        What the experiments left out of the scenario, or cut off.
    warnings : tuple of str
        Those of the design.

    Examples
    --------
    >>> from h2sync.api import measure
    >>> plant, graph = {"A": 0, "B": 1, "C": 1}, {"family": "path", "size": 2}
    >>> found = measure({"plant": plant, "graph": graph, "run": {"step": 0.2}}, processes=1)
    >>> found.experiments, found.tail < 1e-8
    (4, True)
    """

    measured_cost: float
    sampled_cost: float
    cost: float | None
    bound: float | None
    floor: float | None
    step: float
    delay: int
    experiments: int
    steps: int
    tail: float
    caveats: tuple[str, ...]
    warnings: tuple[str, ...] = ()

    def to_dict(self) -> dict[str, Any]:
        """The object that `--json` prints."""
        return asdict(self)


def measure(
    scenario: Source,
    *,
    broker: str | Broker | None = None,
    processes: int | None = None,
    duration: float | None = None,
    design: Design | None = None,
    progress: OnProgress | None = None,
) -> Measurement:
    """Measure the sampled H2 cost on real agent processes, with one run for each impulse.

    Every agent but a leader gets an impulse on each channel of d, and on each integrator. The runs
    are of the nominal model, with the scenario's laws or else the H2 controller, in lockstep and on
    ideal links. It blocks, and works in a notebook too.

    Parameters
    ----------
    scenario : path, mapping or Scenario
        As for `load`.
    broker : str or Broker, optional
        By default H2SYNC_BROKER, or else a broker of its own.
    processes : int, optional
        How many processes the agents share, as for `Network`.
    duration : float, optional
        Seconds per experiment. By default, until 1e-9 of the cost is left.
    design : Design, optional
        Saves computing the scenario's design again.
    progress : callable, optional
        Called now and then with the fraction that is done.

    Returns
    -------
    Measurement

    Raises
    ------
    ScenarioError
        The scenario, `duration` or `processes` is bad.
    SpecificationError
        The gains do not synchronise the agents at this step and delay, or miss γ. Or a law is
        not stable.
    RunError
        An experiment failed.

    Examples
    --------
    >>> from h2sync.api import measure
    >>> plant, graph = {"A": 0, "B": 1, "C": 1}, {"family": "path", "size": 2, "directed": True}
    >>> found = measure({"plant": plant, "graph": graph, "run": {"step": 0.2}}, processes=1)
    >>> round(found.measured_cost / found.sampled_cost, 6)
    1.0
    """
    bench = CostMeasurement(load(scenario), design, duration, progress)
    return run_blocking(lambda: bench.measure(broker, processes))


class CostMeasurement:
    """The experiments for one scenario. One set of agent processes serves them all."""

    def __init__(
        self,
        scenario: Scenario,
        design: Design | None,
        duration: float | None,
        progress: OnProgress | None,
    ) -> None:
        if duration is not None and not duration > 0:
            raise ScenarioError(f"duration is {duration}, but must be above 0 seconds")
        self._scenario = scenario
        self._design = certified(scenario, design)
        self._decay: Decay | SimulatedDecay
        if has_equations(scenario):
            self._decay = SimulatedDecay(scenario, self._design)
        elif self._design.method == "none":
            raise SpecificationError(
                "measure runs the H2 controller, but no gains were found for it: leave out the "
                "agents' own controllers to see why. `simulate` gives their run_cost"
            )
        else:
            self._decay = Decay(scenario.plant, scenario.graph, self._design)
        self._steps = experiment_steps(self._decay, self._design, scenario.graph, duration)
        self._count = experiment_count(scenario, self._design)
        self._progress = progress or (lambda fraction: None)
        self._topics = Topics(scenario.name)
        self._meter: Meter | None = None

    async def measure(self, broker: str | Broker | None, processes: int | None) -> Measurement:
        """Start the agents, run every experiment, and end the agents."""
        scenario, design = self._scenario, self._design
        check_processes(processes)
        _log.info(
            "%s impulse experiments of %s steps (%.4g s) each",
            *(f"{self._count:,}", f"{self._steps:,}", self._steps * design.step),
        )
        energy = 0.0
        async with contextlib.AsyncExitStack() as stack:
            self._watch: asyncio.Task[None] | None = None
            if not (broker or os.environ.get("H2SYNC_BROKER")):
                embedded = EmbeddedBroker(clients=len(scenario.agents))
                broker = shortest_way(await stack.enter_async_context(embedded))
                self._watch = asyncio.create_task(embedded.watch())
                stack.callback(self._watch.cancel)
            self._broker = Broker.from_url(broker)
            listener = Connection(self._broker, [self._topics.of("telemetry", "+")], self._receive)
            await (await stack.enter_async_context(listener)).ready()
            self._pool = AgentPool(self._broker, scenario.name, {}, stay=True)
            (await stack.enter_async_context(self._pool)).start(list(scenario.agents), processes)
            for done, experiment in enumerate(experiments(scenario, design, self._steps)):
                energy += await self._energy(experiment, done)
        self._progress(1.0)
        tail = self._decay.tail(self._steps)
        plain = isinstance(self._decay, Decay)
        return Measurement(
            measured_cost=energy,
            sampled_cost=(design.sampled_cost if plain else None) or self._decay.cost,
            cost=design.cost if plain else None,
            bound=design.bound if plain else None,
            floor=design.floor if plain else None,
            step=design.step,
            delay=design.delay,
            experiments=self._count,
            steps=self._steps,
            tail=tail,
            caveats=self._caveats(tail),
            warnings=design.warnings,
        )

    def _receive(self, topic: str, payload: bytes, retained: bool) -> None:
        if self._meter is not None:
            with contextlib.suppress(MessageError):
                self._meter.add(self._topics.split(topic)[1], Telemetry.decode(payload))

    async def _energy(self, experiment: Experiment, done: int) -> float:
        design = self._design
        plan = compile_plan(experiment.scenario, design)
        for _ in range(_ATTEMPTS):
            run = PreparedRun(plan, experiment.integrators)
            local = LocalCoordinator(run, self._broker)
            meter = Meter(
                experiment.scenario, run.manifest.run.id, design.step, design.integral, plan.goals
            )
            self._meter = meter
            await self._serve(local, meter, done)
            deadline = time.monotonic() + _STRAGGLERS
            while meter.steps < self._steps and time.monotonic() < deadline:
                await asyncio.sleep(_POLL)
            if meter.steps == self._steps:
                return meter.energy
            _log.warning("experiment %d lacks telemetry from step %d", done + 1, meter.steps)
        raise RunError(
            f"experiment {done + 1} was incomplete {_ATTEMPTS} times: check that nobody stops it, "
            f"and that the broker lets this user read {self._topics.of('telemetry', '+')}"
        )

    async def _serve(self, local: LocalCoordinator, meter: Meter, done: int) -> None:
        serving = asyncio.create_task(local.serve())
        try:
            while not (await asyncio.wait([serving], timeout=_POLL))[0]:
                if self._watch is not None and self._watch.done():
                    self._watch.result()
                if self._pool.errors:
                    local.fail(RunError(self._pool.errors[0]))
                self._pool.supervise(self._scenario.agents)
                self._progress((done + meter.steps / self._steps) / self._count)
            serving.result()
        finally:
            if not serving.done():
                # This takes the run's retained messages off the broker.
                local.fail(RunError("it was abandoned"))
                await asyncio.wait([serving], timeout=0.5)
            serving.cancel()
            await asyncio.gather(serving, return_exceptions=True)

    def _caveats(self, tail: float) -> tuple[str, ...]:
        found = []
        if features := unmeasured(self._scenario):
            found.append(
                "this is the cost of the nominal model in lockstep, without the scenario's "
                + ", ".join(features)
            )
        if tail > 10 * TAIL:
            cause = "as the duration asks"
            graph = self._scenario.graph
            longest = experiment_steps(self._decay, self._design, graph, float("inf"))
            if isinstance(self._decay, SimulatedDecay) and self._steps == longest:
                cause = "which is as long as they can be"
            elif common_growth(self._design, graph) > 0 and self._steps == longest:
                cause = "before the unstable A lets rounding take over"
            found.append(
                f"the experiments end after {self._steps * self._design.step:.4g} s, {cause}; "
                f"the model expects {100 * tail:.3g}% of the cost to come later"
            )
        return tuple(found)
