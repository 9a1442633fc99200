"""The impulse experiments whose energies add up to the sampled cost."""

import bisect
import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from h2sync.design import Design
from h2sync.design.decay import Decay
from h2sync.scenario import AgentSettings, Scenario
from h2sync.wire import Disturbance
from h2sync.wire.messages.disturbance import to_steps

TAIL = 1e-9
"""By default, the experiments last until no more than this share of the cost is still to come."""
# With balanced impulses only rounding excites the mean. Grown by this much, it is still far
# below the limit at which a run stops, and its own rounding far below the differences.
_MOST_GROWTH = math.log(1e21)
_LONGEST = 2**40


def experiment_steps(decay: Decay, design: Design, duration: float | None) -> int:
    """The steps of one experiment: `duration` or enough, as far as an unstable A allows.

    The model sets this length, and nothing else of a measurement.
    """
    h, growth = design.step, design.growth
    longest = max(1, int(min(_LONGEST, _MOST_GROWTH / growth / h))) if growth > 0 else _LONGEST
    if duration is not None:
        return max(1, to_steps(min(duration, longest * h), h))
    enough = 1
    while enough < longest and decay.tail(enough) > TAIL:
        enough *= 2
    choices = range(1, min(enough, longest))
    return 1 + bisect.bisect_left(choices, True, key=lambda steps: decay.tail(steps) <= TAIL)


def experiments(scenario: Scenario, design: Design, steps: int) -> Iterator[Scenario]:
    """One scenario for each agent and channel: the nominal model at rest, and a unit impulse.

    With an unstable A, all agents also get −1/N of it. That changes no difference between them,
    and keeps their mean from growing.
    """
    states, channels = scenario.plant.E.shape
    run = replace(scenario.run, clock="lockstep", step=design.step, duration=steps * design.step)
    common = -1 / len(scenario.agents) if design.growth > 0 else 0.0

    def settings(channel: int, size: float) -> AgentSettings:
        value = tuple(size if index == channel else 0.0 for index in range(channels))
        impulses = (Disturbance("impulse", value, at=0.0),) if size else ()
        return AgentSettings(np.zeros(states), np.zeros(states), disturbances=impulses)

    for struck in scenario.agents:
        for channel in range(channels):
            agents = dict.fromkeys(scenario.agents, settings(channel, common))
            agents[struck] = settings(channel, 1 + common)
            yield replace(scenario, run=run, agents=agents, steering=())


def left_out(scenario: Scenario) -> list[str]:
    """What the scenario has and the nominal model lacks."""
    agents = scenario.agents.values()
    features = {
        "own plants": any(each.plant is not None for each in agents),
        "input limits": any(each.u_min is not None or each.u_max is not None for each in agents),
        "offsets": any(each.offset.any() for each in agents),
        "disturbances": any(each.disturbances for each in agents),
        "steering": bool(scenario.steering),
        "realtime clock": scenario.run.clock != "lockstep",
    }
    return [name for name, present in features.items() if present]
