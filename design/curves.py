"""The sampled cost against step, delay and loss, for a design's figure."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from h2sync.common.arrays import Array

from .actual import LAST_LOSS, certify, expected_cost
from .analysis.sampled import SampledLoop
from .analysis.true_network import TrueNetwork
from .certificate import Certificate
from .model.graph import Graph

_POINTS = 24
_MOST_LOSSY_STATES = 500
_TOO_LARGE = "the network is too large for this curve"


@dataclass(frozen=True, eq=False)
class Curve:
    """`costs` is infinite where the loop is unstable. Without values, `note` says why."""

    name: str
    chosen: float | None
    margin: float | None = None
    values: Array = field(default_factory=lambda: np.zeros(0))
    costs: Array = field(default_factory=lambda: np.zeros(0))
    note: str = ""

    def through(self, values: Array, cost: Callable[[float], float]) -> Curve:
        """The curve at these values, and at the chosen one."""
        values = np.union1d(values, [] if self.chosen is None else [self.chosen])
        return replace(self, values=values, costs=np.array([cost(float(x)) for x in values]))


def curves(design: Certificate, graph: Graph) -> list[Curve]:
    loss = design.actual.loss if design.actual else 0.0
    found = [
        Curve("step", design.step, design.max_step),
        Curve("delay", design.delay, design.max_delay),
        Curve("loss", loss),
    ]
    if not design.synchronises:
        return [replace(curve, note="the agents do not synchronise") for curve in found]
    return [_by_step(design, found[0]), _by_delay(design, found[1]), _by_loss(design, graph, loss)]


def _cost(design: Certificate, loop: SampledLoop) -> float:
    if (costs := design.topology.affordable(loop.size)) is None:
        return math.nan
    return costs.sampled_cost(loop) if loop.stable(design.topology.values) else math.inf


def _by_step(design: Certificate, curve: Curve) -> Curve:
    if design.plant.discrete:
        return replace(curve, note="a discrete model has one step")
    if design.topology.affordable(design.loop.size) is None:
        return replace(curve, note=_TOO_LARGE)
    last = 0.98 * curve.margin if curve.margin else 100 * design.step
    steps = np.union1d(
        np.geomspace(min(design.step, last / 30) / 2, last, _POINTS), np.linspace(last / 2, last, 8)
    )
    return curve.through(steps, lambda step: _cost(design, replace(design.loop, step=step)))


def _by_delay(design: Certificate, curve: Curve) -> Curve:
    if design.topology.affordable(design.loop.size) is None:
        return replace(curve, note=_TOO_LARGE)
    if curve.margin is None and not design.stable:
        return replace(curve, note="unstable at this step, even without delay")
    last = max(20, 2 * design.delay) if curve.margin is None else int(curve.margin)
    # Each step of delay adds states, so the curve may have to end before the margin.
    while last and design.topology.affordable(replace(design.loop, delay=last).size) is None:
        last = last * 4 // 5
    delays = np.linspace(0, last, _POINTS).round()
    return curve.through(
        delays, lambda delay: _cost(design, replace(design.loop, delay=int(delay)))
    )


def _by_loss(design: Certificate, graph: Graph, loss: float) -> Curve:
    curve, actual = Curve("loss", loss), design.actual
    timing = design.step, design.delay, design.missing
    nominal = TrueNetwork(design.plant, design.drift, graph, {}, design.F, design.G, *timing)
    network = actual._network if actual else nominal
    if network.size > _MOST_LOSSY_STATES:
        return replace(curve, note=_TOO_LARGE)
    actual = actual or certify(network, 0.0, None, (), None, lambda fraction: None)[0]
    if actual is None or actual.max_loss is None:
        return replace(curve, note="unstable even without loss")
    if not (network.visible and network.finite):
        return replace(curve, note="these agents have no cost")
    curve = replace(curve, margin=actual.max_loss if actual.max_loss < LAST_LOSS else None)
    losses = np.linspace(0, min(0.95, 0.99 * actual.max_loss), _POINTS)
    return curve.through(losses, lambda loss: expected_cost(network, loss))
