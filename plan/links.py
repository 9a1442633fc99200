"""A scenario's links as the record that agents run on, with seconds turned into steps."""

import math
from collections import defaultdict
from collections.abc import Collection, Iterable
from itertools import pairwise

from msgspec.structs import replace

from h2sync.common.errors import ScenarioError
from h2sync.common.limits import LAST_STEP
from h2sync.scenario import Scenario
from h2sync.scenario.laws.network import refuse_same_step
from h2sync.wire.messages.disturbance import ROUNDED_TOO_FAR, to_steps
from h2sync.wire.messages.links import LinkFaults, LinkModel, Outage, Override, Switch


def link_model(scenario: Scenario, step: float) -> LinkModel | None:
    """When agents send and which samples count, or None if all are sent and all count."""
    links = scenario.links
    largest = links.max_difference or ()
    bounded = any(map(math.isfinite, largest))
    outages = [
        Outage(
            each.agent,
            each.other,
            _steps(each.at, step),
            _length(each.duration, step),
            None if each.every is None else _length(each.every, step),
            each.direction,
        )
        for each in scenario.outages
    ]
    silence = scenario.run.link_timeout / 2 if links.silence is None else links.silence
    period = None if links.period is None else _length(links.period, step)
    model = LinkModel(
        loss=links.loss,
        burst=links.burst if links.lossy else None,
        outages=outages,
        max_difference=[min(entry, 1e300) for entry in largest] if bounded else None,
        latency=links.latency,
        overrides=[Override(**vars(each)) for each in links.overrides],
        every=links.every,
        threshold=links.threshold,
        silence=None if links.threshold is None else _length(silence, step),
        quantum=links.quantum,
        range=links.range,
        positions=[] if links.range is None else list(scenario.plant.positions),
        switches=_switches(scenario, step, period),
        period=period,
    )
    return None if model == LinkModel() else model


def faults_by_link(model: LinkModel, links: Iterable[tuple[str, str, float]]) -> list[LinkFaults]:
    """`model.faults` for many links, each of which is tried only against what names its ends."""
    overrides, outages = defaultdict[str, list[int]](list), defaultdict[str, list[Outage]](list)
    for index, override in enumerate(model.overrides):
        overrides[override.agent].append(index)
    for outage in model.outages:
        outages[outage.agent].append(outage)
    plain = LinkModel(loss=model.loss, burst=model.burst, latency=model.latency)
    usual, found = plain.faults("", ""), []
    for sender, receiver, _ in links:
        own = [model.overrides[index] for index in sorted(overrides[sender] + overrides[receiver])]
        if (down := outages[sender] + outages[receiver]) or own:
            found.append(replace(plain, overrides=own, outages=down).faults(sender, receiver))
        else:
            found.append(usual)
    return found


def check_deadlines(
    scenario: Scenario, model: LinkModel | None, step: float, delay: int, same_step: Collection[str]
) -> None:
    """Refuse links on which no sample can arrive in time. `same_step` agents have a step less."""
    links = scenario.graph.links
    if scenario.run.clock == "realtime" and not delay:
        for receiver in (receiver for _, receiver, _ in links if receiver in same_step):
            refuse_same_step(
                scenario,
                receiver,
                f"agent {receiver} acts on its neighbours' samples within the step, so in real "
                "time they have no time to arrive at run.delay = 0: set run.delay = 1 or more, or "
                'run.clock = "lockstep"',
            )
    if model is None or not (model.latency or model.overrides):
        return
    hopeless = []
    for (sender, receiver, _), faults in zip(links, faults_by_link(model, links), strict=True):
        allowed = delay + faults.delay + (receiver not in same_step)
        if faults.latency and faults.late_share(allowed * step) == 1:
            enough = delay + math.ceil(faults.latency[1] / step * (1 - 1e-9)) - allowed
            hopeless.append((enough, sender, receiver, faults.latency[0], allowed * step))
    if hopeless:
        enough, sender, receiver, least, deadline = max(hopeless, key=lambda each: each[0])
        raise ScenarioError(
            f"links.latency makes every sample from agent {sender} to agent {receiver} late: one "
            f"takes {least:g} s or more, but has {deadline:g} s at a step of {step:g} s. With "
            f"run.delay = {enough} all of them arrive in time"
        )


def switch_warnings(scenario: Scenario, step: float) -> list[str]:
    """A sentence on the first switch whose length the step changes much, if there is one."""
    times = [each.at for each in scenario.switches]
    times += [scenario.links.period] if scenario.links.period else []
    for begin, end in pairwise(times):
        lasts = (_steps(end, step) - _steps(begin, step)) * step
        if end / step < LAST_STEP and abs(lasts - (end - begin)) > ROUNDED_TOO_FAR * (end - begin):
            return [
                f"the switch at {begin:g} s lasts {lasts:g} s and not {end - begin:g} s, at a step "
                f"of {step:g} s: give whole numbers of steps, or a shorter run.step"
            ]
    return []


def _switches(scenario: Scenario, step: float, period: int | None) -> list[Switch]:
    there = {link[:2] for link in scenario.graph.links}
    switches = []
    for each in scenario.switches:
        turned = () if scenario.graph.directed else [edge[::-1] for edge in each.edges]
        links = sorted(there.intersection([*each.edges, *turned]))
        switches.append(Switch(_steps(each.at, step), links))
    ends = [*(each.first for each in switches[1:]), period]
    for each, switch, end in zip(scenario.switches, switches, ends, strict=False):
        if end is not None and end <= switch.first:
            raise ScenarioError(
                f"the switch at {each.at:g} s lasts less than a step of {step:g} s, so it would "
                "have no effect: shorten run.step, or leave it out"
            )
    return switches


def _steps(seconds: float, step: float) -> int:
    return LAST_STEP if seconds / step >= LAST_STEP else to_steps(seconds, step)


def _length(seconds: float, step: float) -> int:
    return max(1, _steps(seconds, step))
