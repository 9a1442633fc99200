"""The impulse experiments of `measure`: what runs, for how long, and what its energy is."""

import bisect
import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from h2sync.common.arrays import Array
from h2sync.common.errors import ScenarioError, SpecificationError
from h2sync.common.laws import Goal
from h2sync.common.wording import listing
from h2sync.design import Design, Graph, Options
from h2sync.design.impulse_response import Decay
from h2sync.plan.compile import compile_plan
from h2sync.plan.designing import design_scenario
from h2sync.plan.figures import GoalErrors
from h2sync.scenario import AgentSettings, Scenario
from h2sync.scenario.laws.network import goal_error, needs_gains
from h2sync.scenario.tables.links import LinkSettings
from h2sync.scenario.tables.reference import ReferenceSettings
from h2sync.wire import Disturbance
from h2sync.wire.messages.disturbance import to_steps
from h2sync.wire.messages.running import Telemetry

from .simulation import simulate


class Energy:
    """What a step costs: h Σ_pairs a_ij |z_i − z_j|², or with `goals` h Σ_agents |error|².

    A reference is taken to be at rest at zero.
    """

    def __init__(self, scenario: Scenario, step: float, goals: Mapping[str, Goal] | None) -> None:
        graph, self._plant, self._h = scenario.graph, scenario.plant, step
        self._errors = (
            GoalErrors(goals, graph.nodes, graph.node_links, graph.source) if goals else None
        )
        places = {name: place for place, name in enumerate(graph.nodes)}
        self._ends = np.array([(places[one], places[other]) for one, other, _ in graph.pairs]).T
        self._weights = np.array([weight for _, _, weight in graph.pairs])
        self._pinned = bool(graph.pinned)

    def by_step(self, rows: Array) -> Array:
        """`rows` is by step and agent, and holds x, u, and any integrators' rates."""
        plant = self._plant
        rows = np.pad(rows, ((0, 0), (0, int(self._pinned)), (0, 0)))
        x, u, rates = np.split(rows, np.cumsum(plant.B.shape), axis=2)
        if self._errors is not None:
            return np.asarray(
                self._h * np.sum(self._errors.of(x, x @ plant.C1.T, u) ** 2, axis=(1, 2))
            )
        z = np.concatenate([x @ plant.C2.T + u @ plant.D2.T, rates], axis=2)
        differences = z[:, self._ends[0]] - z[:, self._ends[1]]
        return np.asarray(self._h * np.sum(differences**2, axis=2) @ self._weights)


class Meter:
    """The `Energy` of one run, over its first `steps` steps so far.

    It holds a step only until every agent has reported it. After a gap it goes no further. With
    `integral`, z also has the integrators' rates.
    """

    def __init__(
        self,
        scenario: Scenario,
        run: str,
        step: float,
        integral: bool = False,
        goals: Mapping[str, Goal] | None = None,
    ) -> None:
        self.energy = 0.0
        self.steps = 0
        self._run, self._energy = run, Energy(scenario, step, goals)
        (n, m), (p, q) = scenario.plant.B.shape, scenario.plant.D1.shape
        self._rates, self._sizes = m * integral, (n, m, p, q)
        self._observing = {name for name, each in scenario.agents.items() if each.law is None}
        self._waiting: dict[str, Array] = dict.fromkeys(
            scenario.agents, np.zeros((0, n + m + self._rates))
        )

    def add(self, agent: str, batch: Telemetry) -> None:
        """Take a batch. Steps that a restarted agent repeats count once."""
        waiting, sizes = self._waiting.get(agent), (batch.sizes[0], *batch.sizes[2:])
        if waiting is None or (batch.run, sizes) != (self._run, self._sizes):
            return
        known = self.steps + len(waiting) - batch.step
        if known < 0:
            return
        signals, rates = batch.signals(), np.zeros((batch.count, self._rates))
        if self._rates and agent in self._observing:
            rates = np.frombuffer(batch.sent, "<f8").reshape(batch.count, -1)[:, -self._rates :]
        rows = np.hstack([signals["x"], signals["u"], rates])
        self._waiting[agent] = np.concatenate([waiting, rows[known:]])
        if not len(waiting) and (count := min(map(len, self._waiting.values()))):
            block = np.stack([rows[:count] for rows in self._waiting.values()], axis=1)
            self.energy += float(self._energy.by_step(block).sum())
            self._waiting = {name: rows[count:] for name, rows in self._waiting.items()}
            self.steps += count


TAIL = 1e-9
"""By default, the experiments last until no more than this share of the cost is still to come."""
# With balanced impulses only rounding excites the mean. Grown by this much, it is still far
# below the limit at which a run stops, and its own rounding far below the differences.
_MOST_GROWTH = math.log(1e21)
_UNBALANCED_GROWTH = math.log(1e7)
_LONGEST = 2**40
_MOST_SIMULATED = 2**20


class Experiment(NamedTuple):
    """The nominal network at rest, and one impulse: in `scenario`, or as μ(0) by agent."""

    scenario: Scenario
    integrators: dict[str, list[float]]


def common_growth(design: Design, graph: Graph) -> float:
    """How fast the agents grow together. A leader or a reference at rest keeps them from it."""
    return 0.0 if graph.source is not None else design.growth


def experiment_steps(
    decay: "Decay | SimulatedDecay", design: Design, graph: Graph, duration: float | None
) -> int:
    """The steps of one experiment: `duration` or enough, as far as an unstable A allows.

    The model sets this length, and nothing else of a measurement.
    """
    h, growth = design.step, common_growth(design, graph)
    longest = max(1, int(min(_LONGEST, _MOST_GROWTH / growth / h))) if growth > 0 else _LONGEST
    if isinstance(decay, SimulatedDecay):
        longest = decay.longest
    if duration is not None:
        return max(1, to_steps(min(duration, longest * h), h))
    enough = 1
    while enough < longest and decay.tail(enough) > TAIL:
        enough *= 2
    choices = range(1, min(enough, longest))
    return 1 + bisect.bisect_left(choices, True, key=lambda steps: decay.tail(steps) <= TAIL)


def has_equations(scenario: Scenario) -> bool:
    """Whether its cost is that of a law or a goal, and so not the H2 design's own."""
    return bool(goal_error(scenario)) or any(each.law for each in scenario.agents.values())


def experiment_count(scenario: Scenario, design: Design) -> int:
    """How many `experiments` there are."""
    graph, plant = scenario.graph, scenario.plant
    followers = [each for name, each in scenario.agents.items() if name not in graph.leaders]
    integrators = design.integral * len(plant.inputs) * sum(each.law is None for each in followers)
    return len(followers) * len(plant.channels) + integrators


def at_rest(scenario: Scenario, design: Design, steps: int) -> Scenario:
    """The nominal network in lockstep on ideal links, with its laws and nothing that moves it."""
    rest = np.zeros(len(scenario.plant.A))

    def calm(agent: AgentSettings) -> AgentSettings:
        law = agent.law
        if law is not None:
            law = replace(law, states=tuple((name, (0.0,) * len(v)) for name, v in law.states))
        return AgentSettings(rest, rest, law=law, parameters=agent.parameters)

    timing = {"step": design.step, "delay": design.delay, "duration": steps * design.step}
    return replace(
        scenario,
        run=replace(scenario.run, clock="lockstep", min_distance=None, **timing),  # type: ignore[arg-type]
        agents={name: calm(each) for name, each in scenario.agents.items()},
        reference=scenario.reference and ReferenceSettings(rest),
        links=LinkSettings(),
        steering=(),
        targets=(),
        formations=(),
        outages=(),
        switches=(),
        world=None,
    )


def experiments(scenario: Scenario, design: Design, steps: int) -> Iterator[Experiment]:
    """One for each channel and integrator of each agent that does not lead.

    If H2 agents would grow together, all of them also get what cancels the impulse's share in
    their common motion. That changes no difference between them.
    """
    plant, graph, calm = scenario.plant, scenario.graph, at_rest(scenario, design, steps)
    inputs = plant.B.shape[1]

    def struck_by(agent: str, value: Array) -> AgentSettings:
        impulses = (Disturbance("impulse", tuple(value.tolist()), at=0.0),) if value.any() else ()
        return replace(calm.agents[agent], disturbances=impulses)

    balanced = common_growth(design, graph) > 0 and not has_equations(scenario)
    shares = _shares(graph) if balanced else np.zeros(len(graph.agents))
    for struck, share in zip(graph.agents, shares, strict=True):
        if struck in graph.leaders:
            continue
        sizes = dict.fromkeys(graph.agents, -share) | {struck: 1 - share}
        for unit in np.eye(plant.E.shape[1]):
            agents = {name: struck_by(name, size * unit + 0.0) for name, size in sizes.items()}
            yield Experiment(replace(calm, agents=agents), {})
        integrators = inputs * (design.integral and calm.agents[struck].h2)
        for unit in math.sqrt(design.drift) * np.eye(inputs)[:integrators]:
            yield Experiment(calm, {name: (size * unit).tolist() for name, size in sizes.items()})


class SimulatedDecay:
    """As `Decay`, for laws and goals: the certified `cost`, and the tail that simulations give.

    `longest` is the most steps that an experiment may have, where something grows unseen.
    """

    def __init__(self, scenario: Scenario, design: Design) -> None:
        agents = scenario.agents
        classes = [name for name, each in agents.items() if each.controller is not None]
        if classes and (design.method == "none" or any(each.law for each in agents.values())):
            raise ScenarioError(
                f"measure runs laws and the H2 controller, but {listing(classes, 'agent')} would "
                "run something else: give a law there too, or use the run_cost of `simulate`"
            )
        calm = at_rest(scenario, design, 1)
        if needs_gains(calm):
            gains = Options(F=design.F, G=design.G, integral=design.drift or None)
            calm = replace(calm, design=gains)
        actual = design_scenario(calm, exact=True).actual
        if actual is None or actual.sampled_cost is None:
            cause = "is not stable" if actual and actual.stable is False else "has no certificate"
            raise SpecificationError(
                f"this network {cause} at run.step = {design.step:g} s and run.delay = "
                f"{design.delay}, so it has no cost to measure: `h2sync design` says more"
            )
        self.cost: float = actual.sampled_cost
        growth = actual.figures.growth * design.step
        self.longest = max(1, int(min(_MOST_SIMULATED, _UNBALANCED_GROWTH / max(growth, 1e-300))))
        steps = min(self.longest, 64 + math.ceil(16 * (actual.time_constant or 0) / design.step))
        while True:
            energies = self._simulated(scenario, design, steps)
            self._later = np.append(np.cumsum(energies[::-1])[::-1], 0.0)
            if self._later[steps * 7 // 8] <= TAIL / 100 * self._later[0]:
                break
            if steps == self.longest:
                self._later += max(0.0, self.cost - self._later[0])
                break
            steps = min(self.longest, 2 * steps)

    def tail(self, steps: int) -> float:
        """The share of the cost that comes after this many steps."""
        later = self._later
        return float(later[min(steps, len(later) - 1)] / later[0]) if later[0] > 0 else 0.0

    @staticmethod
    def _simulated(scenario: Scenario, design: Design, steps: int) -> Array:
        total, energy = np.zeros(steps), None
        for experiment in experiments(scenario, design, steps):
            if not experiment.integrators:
                plan = compile_plan(experiment.scenario, design)
                energy = energy or Energy(scenario, design.step, plan.goals)
                trace = simulate(plan, trace=True).trace
                assert trace is not None
                total += energy.by_step(np.concatenate([trace.x, trace.u], axis=2))
        return total


def _shares(graph: Graph) -> Array:
    """Each agent's weight in the common motion: πᵀ L = 0, and they add up to 1."""
    count = len(graph.agents)
    if not graph.directed:
        return np.full(count, 1 / count)
    equations = np.vstack([graph.laplacian.toarray().T[1:], np.ones(count)])
    return np.asarray(np.linalg.solve(equations, np.eye(count)[-1]), dtype=np.float64)
