"""For a design's figure: the cost against step, delay and loss, and the frequency responses."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from h2sync.common.arrays import Array

from .analysis.sampled import SampledLoop
from .certificate import Certificate
from .model.graph import Graph
from .network.description import Conditions
from .network.figures import LAST_LOSS, Figures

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


@dataclass(frozen=True, eq=False)
class Response:
    """A gain against frequency, in rad/s. `name` is "peak gain" or "string gain"."""

    name: str
    frequencies: Array
    gains: Array
    peak: float


def responses(design: Certificate) -> list[Response]:
    """Those of the network that will run, without loss, as far as it has any."""
    source, found = design.actual or design, []
    if (figures := source.figures) is None or not (design.actual or design.shows_nominal):
        return []
    if source.peak_gain is not None and (response := figures.response()) is not None:
        found.append(Response("peak gain", *response, source.peak_gain))
    if source.string_gain is not None and (gain := figures.string_gains) is not None:
        found.append(
            Response("string gain", gain.angles / design.step, gain.values, source.string_gain)
        )
    return found


def curves(design: Certificate, graph: Graph) -> list[Curve]:
    if not design.shows_nominal:
        if design.actual is None:
            return [Curve("delay", design.delay, note="no certificate covers these controllers")]
        return [_by_own_delay(design.actual.figures), _by_loss(design.actual.figures)]
    loss = design.actual.loss if design.actual else 0.0
    found = [
        Curve("step", design.step, design.max_step),
        Curve("delay", design.delay, design.max_delay),
        Curve("loss", loss),
    ]
    if not design.synchronises:
        return [replace(curve, note="the agents do not synchronise") for curve in found]
    nominal = Figures(design.network(graph, Conditions(), design.step))
    lossy = _by_loss(design.actual.figures if design.actual else nominal)
    return [_by_step(design, found[0]), _by_delay(design, found[1]), lossy]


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


def _by_own_delay(figures: Figures) -> Curve:
    """Of a network with laws or a goal. A law is compiled for its step, so that has no curve."""
    delay = figures.network.delay
    curve = Curve("delay", delay, figures.max_delay)
    if not figures.network.has_cost:
        return replace(curve, note="these agents have no cost")
    if curve.margin is None and not figures.stable:
        return replace(curve, note="unstable, even without delay")

    def cost(delay: float) -> float:
        return figures.changed(delay=int(delay)).cost

    def small(trial: Figures) -> bool:
        return trial.affordable and trial.form.size <= _MOST_LOSSY_STATES

    last = max(20, 2 * delay) if curve.margin is None else int(curve.margin)
    while last and not small(figures.changed(delay=last)):
        last = last * 4 // 5
    if not last and curve.margin != 0:
        return replace(curve, note=_TOO_LARGE)
    return curve.through(np.linspace(0, last, _POINTS).round(), cost)


def _by_loss(figures: Figures) -> Curve:
    curve = Curve("loss", figures.network.loss)
    if figures.network.period > 1:
        return replace(curve, note="loss on top of a pattern is not covered")
    if figures.lossy is None or figures.lossy.size > _MOST_LOSSY_STATES:
        return replace(curve, note=_TOO_LARGE)
    if (most := figures.max_loss) is None:
        return replace(curve, note="unstable even without loss")

    def cost(loss: float) -> float:
        form = figures.at_loss(loss)
        return form.energy / (figures.network.step or 1) if form.stable else math.inf

    if not (figures.network.has_cost and math.isfinite(cost(0.0))):
        return replace(curve, note="these agents have no cost")
    curve = replace(curve, margin=most if most < LAST_LOSS else None)
    return curve.through(np.linspace(0, min(0.95, 0.99 * most), _POINTS), cost)
