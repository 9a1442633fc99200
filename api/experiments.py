"""The impulse experiments whose energies add up to the sampled cost."""

import bisect
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from h2sync.common.arrays import Array
from h2sync.design import Design, Graph
from h2sync.design.impulse_response import Decay
from h2sync.scenario import AgentSettings, Scenario
from h2sync.scenario.settings import LinkSettings, ReferenceSettings
from h2sync.wire import Disturbance
from h2sync.wire.messages.disturbance import to_steps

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
