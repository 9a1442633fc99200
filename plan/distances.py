"""How close agents come to each other: in a run, and in the formations that a scenario plans."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from msgspec.structs import replace
from numpy.typing import NDArray

from h2sync.common.arrays import Array
from h2sync.common.errors import ScenarioError
from h2sync.design.moves.segments import SampledModel, SegmentTable
from h2sync.scenario import Scenario
from h2sync.wire.messages.plan import Segment
from h2sync.wire.messages.result import Closest, Result

from .motion import moving_steps

_NUMBERS_AT_ONCE = 1 << 20
_ROUNDING = 1 - 1e-9
"""Agents that are to keep just the least distance may fall short of it by rounding."""


def places(C1: Array, positions: Sequence[int], x: Array, y: Array) -> Array:
    """Where the agents are: C1 x where x is visible, which is free of noise, and elsewhere y."""
    rows = list(positions)
    return np.where(np.isnan(x[..., :1]), y[..., rows], x @ C1[rows].T)


class ClosestApproach:
    """Takes the agents' places block by block. `found` is the closest pair so far, if any."""

    def __init__(self, agents: Iterable[str], found: Closest | None = None) -> None:
        self.found = found
        self._agents = list(agents)

    def add(self, t: NDArray[Any], points: Array) -> None:
        """Take `points` by step, agent and coordinate, at the times `t`. NaN is no data.

        Sweep and prune: sorted along the widest axis, an agent is compared with the next, the
        next but one and so on, until those lie further off along that axis than the closest pair.
        """
        if not points.size:
            return
        spans = np.fmax.reduce(points, axis=1) - np.fmin.reduce(points, axis=1)
        axis = int(np.nansum(spans, axis=0).argmax())
        order = np.argsort(points[:, :, axis], axis=1, kind="stable")
        points = np.take_along_axis(points, order[:, :, None], axis=1)
        rows = np.arange(len(points))
        for gap in range(1, points.shape[1]):
            apart = points[rows, gap:] - points[rows, :-gap]
            distances = np.sqrt(np.einsum("sac,sac->sa", apart, apart))
            distances[np.isnan(distances)] = math.inf
            index, place = np.unravel_index(distances.argmin(), distances.shape)
            row, least = rows[index], float(distances[index, place])
            if (least, t[row]) < self._best:
                one, other = sorted(order[row, [place, place + gap]].tolist())
                self.found = Closest(least, [self._agents[one], self._agents[other]], float(t[row]))
            rows = rows[(apart[:, :, axis] < self._best[0]).any(axis=1)]
            if not len(rows):
                break

    @property
    def _best(self) -> tuple[float, float]:
        """Of equal distances, the earliest counts."""
        return (math.inf, -math.inf) if self.found is None else (self.found.distance, self.found.t)


def describe_closest(closest: Closest | None, min_distance: float | None) -> list[str]:
    """A sentence on an approach that is closer than `run.min_distance`, if this one is."""
    if closest is None or min_distance is None or closest.distance >= min_distance * _ROUNDING:
        return []
    return [f"{closest}, which is below run.min_distance = {min_distance:g}"]


def with_closest(result: Result, closest: Closest | None, min_distance: float | None) -> Result:
    """The result with its closest approach, and a caveat if that is too close."""
    if closest is None:
        return result
    caveats = [*result.caveats, *describe_closest(closest, min_distance)]
    return replace(result, closest=closest, caveats=caveats).with_trace(result.trace)


def distance_warnings(
    scenario: Scenario, step: float, moves: Mapping[str, Sequence[Segment]]
) -> list[str]:
    """A sentence on offsets, or moves between them, that come closer than `run.min_distance`."""
    plant, least = scenario.plant, scenario.run.min_distance
    if least is None:
        return []
    if not plant.positions:
        raise ScenarioError(
            "run.min_distance needs to know which outputs are a place: name them, as in "
            f'[plant] positions = ["{plant.outputs[0]}"]'
        )
    names, C = list(scenario.agents), plant.C1[list(plant.positions)]
    offsets = np.array([each.offset for each in scenario.agents.values()]) @ C.T
    model = SampledModel.of(plant, step)
    tables = {name: SegmentTable(model, segments) for name, segments in moves.items() if segments}
    spans = {(each.first, each.end): each for segments in moves.values() for each in segments}
    steps = np.union1d([0], moving_steps(list(spans.values()), 0))
    steps = steps[steps * step <= scenario.run.duration]
    approach = ClosestApproach(names)
    for part in np.array_split(steps, 1 + len(steps) * offsets.size // _NUMBERS_AT_ONCE):
        points = np.tile(offsets, (len(part), 1, 1))
        for column, name in enumerate(names):
            if name in tables and (begun := part >= tables[name].firsts[0]).any():
                points[begun, column] += tables[name].along(part[begun])[0] @ C.T
        approach.add(part * step, points)
    found = approach.found
    if found is None or found.distance >= least * _ROUNDING:
        return []
    who = "agents {} and {}".format(*found.agents)
    below = f"which is below run.min_distance = {least:g}"
    if found.t == 0:
        return [f"the offsets of {who} are {found.distance:.3g} apart, {below}: spread them out"]
    return [
        f"a change of formation takes {who} within {found.distance:.3g} of each other at "
        f"{found.t:.6g} s, {below}: lead them round each other with a formation in between"
    ]
