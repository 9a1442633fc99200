"""A scenario's laws, goal, links and world, in the terms of the certificate's linear model."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import msgspec
import numpy as np

from h2sync.common.wording import counted
from h2sync.design import Design
from h2sync.design.limits import MAX_PERIOD
from h2sync.design.network.controllers import Controller, Equations, Static
from h2sync.design.network.description import Channel, Conditions, Coupling, Fate, Network
from h2sync.scenario.laws.network import agent_goals, agent_laws, static_gains
from h2sync.scenario.scenario import Scenario
from h2sync.wire.messages.disturbance import to_steps
from h2sync.wire.messages.links import LinkModel, Outage

from .links import link_model

_PREDICTION_TIMEOUTS = 10
"""The rule "predict" goes on for this many link timeouts."""

_HORIZON = 86_400.0
"""The seconds over which timeouts are counted in a run that does not end."""

_LIKELY, _UNLIKELY = 0.2, 0.01
"""Expected timeouts within a run: from which they get a warning, and at which they are cured."""


def conditions_of(scenario: Scenario, found: Design) -> Conditions | None:
    """All but the agents' own plants, or None if some agent runs a class."""
    controllers = _controllers(scenario, found)
    if not controllers.keys() >= set(found.uncovered):
        return None
    world, model = scenario.world, link_model(scenario, found.step)
    coupling = None
    if world is not None and world.coupling is not None:
        coupling = Coupling(world.coupling, world.links)
    channels, patterns = {}, tuple[str, ...]()
    if model is not None:
        repeating = {
            "outages": any(each.period for each in model.outages),
            "switches": bool(model.switches and model.period),
            "links.every": model.every > 1,
        }
        patterns = tuple(name for name, present in repeating.items() if present)
        channels = dict(_channels(scenario, found, model))
    return Conditions(
        loss=scenario.links.loss,
        controllers=controllers,
        goals=_shared(agent_goals(scenario, found.step, (found.F, found.G))),
        channels=channels,
        coupling=coupling,
        patterns=patterns,
    )


def with_equations(network: Network, scenario: Scenario, found: Design) -> Network:
    """The network with the laws and the goal of a scenario that differs only in its parameters."""
    controllers = _controllers(scenario, found)
    goals = _shared(agent_goals(scenario, found.step, (found.F, found.G)))
    nodes = (
        replace(
            node,
            controller=controllers.get(node.name, node.controller),
            goal=node.goal and goals[node.name],
        )
        for node in network.nodes
    )
    return replace(network, nodes=tuple(nodes))


def leaves_out_world(scenario: Scenario) -> bool:
    """Whether there is a world that the model cannot hold. It holds the linear one."""
    return scenario.world is not None and scenario.world.coupling is None


def _controllers(scenario: Scenario, found: Design) -> dict[str, Controller]:
    """Those of the agents with a law or with `static`. Equal ones are one object."""
    inputs, outputs = len(scenario.plant.inputs), len(scenario.plant.outputs)
    laws = _shared(agent_laws(scenario, found.step, (found.F, found.G)))
    models = {id(law): Equations(law, outputs, inputs) for law in laws.values()}
    controllers: dict[str, Controller] = {name: models[id(law)] for name, law in laws.items()}
    by_agent = static_gains(scenario)
    static = {id(gains): Static(gains["gain"], gains.get("local")) for gains in by_agent.values()}
    return controllers | {name: static[id(gains)] for name, gains in by_agent.items()}


def _shared(records: dict[str, Any]) -> dict[str, Any]:
    """The same, with one object for equal records: like agents are known by that."""
    distinct, by_object = dict[bytes, Any](), dict[int, Any]()
    for record in records.values():
        if id(record) not in by_object:
            by_object[id(record)] = distinct.setdefault(msgspec.msgpack.encode(record), record)
    return {name: by_object[id(record)] for name, record in records.items()}


def _timeout_steps(scenario: Scenario, found: Design, predicts: bool) -> int:
    """For how many steps the rule fills in for a link whose samples are missed."""
    steps = max(1, to_steps(min(scenario.run.link_timeout, found.step * 2**52), found.step))
    if found.missing == "zero":
        return 0
    return steps * (_PREDICTION_TIMEOUTS if predicts and found.missing == "predict" else 1)


def _channels(
    scenario: Scenario, found: Design, model: LinkModel
) -> Iterator[tuple[tuple[str, str], Channel]]:
    """Each link's own, unless `links.loss` says all."""
    if not (model.outages or model.latency or model.overrides or model.switches or model.every > 1):
        return
    run_steps = min(scenario.run.duration / found.step, 2.0**52)
    switches = [set(each.links) for each in model.switches]
    others = set(found.uncovered)
    patterns: dict[object, tuple[Fate, ...]] = {}
    for sender, receiver, _ in scenario.graph.links:
        faults = model.faults(sender, receiver)
        # An outage that ends is over in the long run, unless it is longer than the whole run.
        outages = tuple(each for each in faults.outages if each.period or each.length >= run_steps)
        there = tuple((sender, receiver) in each for each in switches)
        key = there, outages, _timeout_steps(scenario, found, receiver not in others)
        if key not in patterns:
            patterns[key] = _pattern(model, *key)
        own = any(each.loss is not None and each.fits(sender, receiver) for each in model.overrides)
        loss = faults.loss if own else None
        yield (sender, receiver), Channel(loss, faults.latency, faults.delay, patterns[key])


def _pattern(
    model: LinkModel, there: tuple[bool, ...], outages: tuple[Outage, ...], timeout: int
) -> tuple[Fate, ...]:
    """One period of what a link gives in the long run, by the rules of `LinkModel`.

    `there` says for each switch whether it has the link. A period that is too long gives an empty
    pattern, which stands for one that is left out.
    """
    if there and not (any(there) if model.period else there[-1]):
        return (Fate.NOTHING,)
    switching = model.period if model.period and not all(there) else 1
    endless = any(each.length >= (each.period or 0) for each in outages)
    if endless and switching == 1:
        return (Fate.NOTHING,)
    period = math.lcm(switching, model.every, *(each.period or 1 for each in outages))
    if period > MAX_PERIOD:
        return ()
    fates, streak, first_miss = [], 0, None
    # The first round only brings the streak to what it is in the long run.
    for step in range(period, 3 * period):
        if switching > 1 and not there[model.switch_at(step) or 0]:
            fates.append(Fate.NOTHING)
            streak, first_miss = 0, None
        elif step % model.every:
            fates.append(Fate.STAND_IN if timeout and streak <= timeout else Fate.NOTHING)
        elif endless or any((step - e.first) % (e.period or 1) < e.length for e in outages):
            first_miss = step if first_miss is None else first_miss
            streak = step + 1 - first_miss
            fates.append(Fate.STAND_IN if streak <= timeout else Fate.NOTHING)
        else:
            fates.append(Fate.FRESH)
            streak, first_miss = 0, None
    pattern = tuple(fates[period:])
    # A link that brings no sample times out for good, unless each switch starts it afresh.
    return pattern if Fate.FRESH in pattern or switching > 1 else (Fate.NOTHING,)


def timeout_warning(scenario: Scenario, found: Design) -> str | None:
    """Loss that is likely to time a link out within the run, which no certificate covers."""
    if found.actual is None or found.missing == "zero":
        return None
    network = found.actual.figures.network
    if not network.random or (model := link_model(scenario, found.step)) is None:
        return None
    sendings = min(scenario.run.duration, _HORIZON) / found.step / model.every
    others = set(found.uncovered)
    names, chances = [node.name for node in network.nodes], []
    for link, miss in zip(network.links, network.misses, strict=True):
        if 0 < miss < 1:
            faults = model.faults(names[link.sender], names[link.receiver])
            again = 1 - 1 / faults.burst if faults.burst and faults.loss else miss
            predicts = names[link.receiver] not in others
            timeout = _timeout_steps(scenario, found, predicts)
            chances.append((sendings * miss * (1 - again), again, timeout / model.every))
    streaks, stays, borne = np.array(chances).T

    def expected(factor: float) -> float:
        """Timeouts within the run, with a link timeout that is this many times as long."""
        return float(streaks @ stays ** np.ceil(borne * factor))

    if expected(1) < _LIKELY:
        return None
    now = _timeout_steps(scenario, found, False) * found.step
    enough = next(
        seconds
        for power in range(math.floor(math.log10(now)), 300)
        for seconds in (10.0**power, 2 * 10.0**power, 5 * 10.0**power)
        if seconds > now and expected(seconds / now) < _UNLIKELY
    )
    return (
        f"with this loss a link is likely to time out within the run, and then adds nothing: the "
        f"certificate and its largest loss do not cover that. run.link_timeout = "
        f"{scenario.run.link_timeout:g} s is {counted(round(now / found.step), 'step')}: set it "
        f"to {enough:g} s"
    )
