"""Measuring the H2 cost of a network of real agent processes."""

import asyncio
import bisect
import contextlib
import logging
import math
import os
import time
from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from h2sync.common.arrays import Array
from h2sync.common.errors import MessageError, RunError, ScenarioError, SpecificationError
from h2sync.deploy.embedded import EmbeddedBroker, shortest_way
from h2sync.deploy.pool import AgentPool
from h2sync.design import Design, Graph
from h2sync.design.impulse_response import Decay
from h2sync.plan.compile import compile_plan
from h2sync.scenario import AgentSettings, Scenario, load
from h2sync.scenario.tables.links import LinkSettings
from h2sync.scenario.tables.reference import ReferenceSettings
from h2sync.wire import Broker, Disturbance
from h2sync.wire.messages.disturbance import to_steps
from h2sync.wire.messages.running import Telemetry
from h2sync.wire.messages.topics import Topics
from h2sync.wire.transport.connection import Connection
from h2sync.wire.transport.runner import run_blocking

from .coordination import LocalCoordinator, PreparedRun
from .network import check_processes
from .prepare import Source, certified


class Meter:
    """h Σ_steps Σ_pairs a_ij |z_i − z_j|² of one run, over its first `steps` steps so far.

    It holds a step only until every agent has reported it. After a gap it goes no further. A
    reference is taken to be at rest at zero. With `integral`, z also has the integrators' rates.
    """

    def __init__(self, scenario: Scenario, run: str, step: float, integral: bool = False) -> None:
        self.energy = 0.0
        self.steps = 0
        self._run = run
        self._h = step
        self._plant = plant = scenario.plant
        (p, n), (m, q) = plant.C1.shape, (plant.B.shape[1], plant.E.shape[1])
        self._rates = m * integral
        self._sizes = n, n + 2 * self._rates, m, p, q
        places = {name: place for place, name in enumerate(scenario.graph.nodes)}
        edges = scenario.graph.pairs
        self._ends = np.array([(places[one], places[other]) for one, other, _ in edges]).T
        self._weights = np.array([weight for _, _, weight in edges])
        self._waiting: dict[str, Array] = dict.fromkeys(
            scenario.agents, np.zeros((0, len(plant.C2) + self._rates))
        )

    def add(self, agent: str, batch: Telemetry) -> None:
        """Take a batch. Steps that a restarted agent repeats count once."""
        waiting = self._waiting.get(agent)
        if waiting is None or (batch.run, batch.sizes) != (self._run, self._sizes):
            return
        known = self.steps + len(waiting) - batch.step
        if known < 0:
            return
        signals = batch.signals()
        z = signals["x"][known:] @ self._plant.C2.T + signals["u"][known:] @ self._plant.D2.T
        if self._rates:
            sent = np.frombuffer(batch.sent, "<f8").reshape(batch.count, -1)
            z = np.hstack([z, sent[known:, -self._rates :]])
        self._waiting[agent] = np.concatenate([waiting, z])
        if not len(waiting) and (count := min(map(len, self._waiting.values()))):
            block = np.array([rows[:count] for rows in self._waiting.values()])
            block = np.concatenate([block, np.zeros_like(block[:1])])
            differences = block[self._ends[0]] - block[self._ends[1]]
            self.energy += self._h * float(self._weights @ np.sum(differences**2, axis=(1, 2)))
            self._waiting = {name: rows[count:] for name, rows in self._waiting.items()}
            self.steps += count


TAIL = 1e-9
"""By default, the experiments last until no more than this share of the cost is still to come."""
# With balanced impulses only rounding excites the mean. Grown by this much, it is still far
# below the limit at which a run stops, and its own rounding far below the differences.
_MOST_GROWTH = math.log(1e21)
_LONGEST = 2**40


class Experiment(NamedTuple):
    """The nominal network at rest, and one impulse: in `scenario`, or as μ(0) by agent."""

    scenario: Scenario
    integrators: dict[str, list[float]]


def common_growth(design: Design, graph: Graph) -> float:
    """How fast the agents grow together. A leader or a reference at rest keeps them from it."""
    return 0.0 if graph.source is not None else design.growth


def experiment_steps(decay: Decay, design: Design, graph: Graph, duration: float | None) -> int:
    """The steps of one experiment: `duration` or enough, as far as an unstable A allows.

    The model sets this length, and nothing else of a measurement.
    """
    h, growth = design.step, common_growth(design, graph)
    longest = max(1, int(min(_LONGEST, _MOST_GROWTH / growth / h))) if growth > 0 else _LONGEST
    if duration is not None:
        return max(1, to_steps(min(duration, longest * h), h))
    enough = 1
    while enough < longest and decay.tail(enough) > TAIL:
        enough *= 2
    choices = range(1, min(enough, longest))
    return 1 + bisect.bisect_left(choices, True, key=lambda steps: decay.tail(steps) <= TAIL)


def experiment_count(scenario: Scenario, design: Design) -> int:
    """How many `experiments` there are."""
    channels = len(scenario.plant.channels) + design.integral * len(scenario.plant.inputs)
    return (len(scenario.agents) - (scenario.graph.leader is not None)) * channels


def experiments(scenario: Scenario, design: Design, steps: int) -> Iterator[Experiment]:
    """One for each channel and integrator of each agent but the leader.

    If the agents would grow together, all of them also get what cancels the impulse's share in
    their common motion. That changes no difference between them.
    """
    plant, graph = scenario.plant, scenario.graph
    rest, inputs = np.zeros(len(plant.A)), plant.B.shape[1]
    calm = replace(
        scenario,
        run=replace(scenario.run, clock="lockstep", step=design.step, duration=steps * design.step),
        agents=dict.fromkeys(scenario.agents, AgentSettings(rest, rest)),
        reference=scenario.reference and ReferenceSettings(rest),
        links=LinkSettings(),
        steering=(),
        targets=(),
        formations=(),
        outages=(),
    )

    def struck_by(value: Array) -> AgentSettings:
        impulses = (Disturbance("impulse", tuple(value.tolist()), at=0.0),) if value.any() else ()
        return AgentSettings(rest, rest, disturbances=impulses)

    growing = common_growth(design, graph) > 0
    shares = _shares(graph) if growing else np.zeros(len(graph.agents))
    for struck, share in zip(graph.agents, shares, strict=True):
        if struck == graph.leader:
            continue
        sizes = dict.fromkeys(graph.agents, -share) | {struck: 1 - share}
        for unit in np.eye(plant.E.shape[1]):
            agents = {name: struck_by(size * unit + 0.0) for name, size in sizes.items()}
            yield Experiment(replace(calm, agents=agents), {})
        for unit in math.sqrt(design.drift) * np.eye(inputs)[: inputs * design.integral]:
            yield Experiment(calm, {name: (size * unit).tolist() for name, size in sizes.items()})


def left_out(scenario: Scenario) -> list[str]:
    """What the scenario has and the nominal model lacks."""
    agents, links = scenario.agents.values(), scenario.links
    reference = scenario.reference
    features = {
        "own plants": any(each.plant is not None for each in agents),
        "own controllers": any(each.controller is not None for each in agents),
        "input limits": any(each.u_min is not None or each.u_max is not None for each in agents),
        "offsets": any(each.offset.any() for each in agents),
        "disturbances": any(each.disturbances for each in agents),
        "steering": scenario.steering,
        "moves": scenario.targets or scenario.formations or (reference and reference.profile),
        "loss": links.loss,
        "outages": scenario.outages,
        "max_difference": links.max_difference,
        "realtime clock": scenario.run.clock != "lockstep",
    }
    return [name for name, present in features.items() if present]


def _shares(graph: Graph) -> Array:
    """Each agent's weight in the common motion: πᵀ L = 0, and they add up to 1."""
    count = len(graph.agents)
    if not graph.directed:
        return np.full(count, 1 / count)
    equations = np.vstack([graph.laplacian.toarray().T[1:], np.ones(count)])
    return np.asarray(np.linalg.solve(equations, np.eye(count)[-1]), dtype=np.float64)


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
        The energy of the agents' differences, added up over all experiments.
    sampled_cost : float
        What the certificate predicts for it.
    cost, bound, floor : float or None
        J in continuous time, and its bounds from above and below.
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
    are of the nominal model and the H2 controller, in lockstep and without loss. It blocks, and
    works in a notebook too.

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
        The gains do not synchronise the agents at this step and delay, or miss γ.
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
        if self._design.method == "none":
            raise SpecificationError(
                "measure runs the H2 controller, but no gains were found for it: leave out the "
                "agents' own controllers to see why. `simulate` gives their run_cost"
            )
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
        return Measurement(
            measured_cost=energy,
            sampled_cost=self._decay.cost if design.sampled_cost is None else design.sampled_cost,
            cost=design.cost,
            bound=design.bound,
            floor=design.floor,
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
            meter = Meter(experiment.scenario, run.manifest.run.id, design.step, design.integral)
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
        if features := left_out(self._scenario):
            found.append(
                "this is the cost of the nominal model in lockstep, without the scenario's "
                + ", ".join(features)
            )
        if tail > 10 * TAIL:
            cause = "as the duration asks"
            graph = self._scenario.graph
            longest = experiment_steps(self._decay, self._design, graph, float("inf"))
            if common_growth(self._design, graph) > 0 and self._steps == longest:
                cause = "before the unstable A lets rounding take over"
            found.append(
                f"the experiments end after {self._steps * self._design.step:.4g} s, {cause}; "
                f"the model expects {100 * tail:.3g}% of the cost to come later"
            )
        return tuple(found)
