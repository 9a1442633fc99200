"""A scenario's disturbances and steering for all agents at once, with none of their code."""

import hashlib
import math
from collections import defaultdict
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from h2sync.common.arrays import Array
from h2sync.scenario import Scenario
from h2sync.wire import Disturbance


@dataclass(frozen=True)
class _Term:
    rows: NDArray[np.intp]
    disturbance: Disturbance
    first: int
    end: float
    keys: NDArray[np.uint64] | None


class Inputs:
    """d and the steering input, by step."""

    def __init__(self, scenario: Scenario, step: float) -> None:
        self._h = step
        self._shape = len(scenario.agents), scenario.plant.E.shape[1]
        self._steering = [(0, np.zeros(scenario.plant.B.shape[1]))]
        self._steering += [
            (self._steps(each.at), np.array(each.value)) for each in scenario.steering
        ]
        names = list(scenario.agents)
        alike: dict[tuple[Disturbance, ...], list[int]] = defaultdict(list)
        for row, settings in enumerate(scenario.agents.values()):
            alike[settings.disturbances].append(row)
        self._terms = []
        for disturbances, rows in alike.items():
            order = [
                (self._steps(each.at or 0), number) for number, each in enumerate(disturbances)
            ]
            clears = [
                at for at, each in zip(order, disturbances, strict=True) if each.kind == "clear"
            ]
            for (first, number), each in zip(order, disturbances, strict=True):
                if each.kind == "clear":
                    continue
                length = math.inf if each.duration is None else max(1, self._steps(each.duration))
                ends = [clear[0] for clear in clears if clear > (first, number)]
                end = min([first + (1 if each.kind == "impulse" else length), *ends])
                keys = None
                if each.kind == "noise":
                    streams = [f"{scenario.run.seed}/{names[row]}/{number}" for row in rows]
                    keys = _keys(streams, self._shape[1])
                self._terms.append(_Term(np.array(rows), each, first, end, keys))

    def disturbance(self, step: int) -> Array:
        """d at `step`, with one row per agent."""
        d = np.zeros(self._shape)
        for term in self._terms:
            if term.first <= step < term.end:
                value, kind = np.array(term.disturbance.value), term.disturbance.kind
                if term.keys is not None:
                    value = value * _normal(term.keys, step) / math.sqrt(self._h)
                elif kind == "sine":
                    turns = (term.disturbance.frequency or 0) * (step - term.first) * self._h
                    value = value * np.sin(2 * np.pi * turns)
                elif kind == "impulse":
                    value = value / self._h
                d[term.rows] += value
        return d

    def steering(self, step: int) -> Array:
        """The input that all agents add to u at `step`."""
        return next(value for first, value in reversed(self._steering) if first <= step)

    def _steps(self, seconds: float) -> int:
        return int(seconds / self._h + 0.5)


def _keys(streams: list[str], channels: int) -> NDArray[np.uint64]:
    texts = (f"{stream}/{channel}" for stream in streams for channel in range(channels))
    heads = b"".join(hashlib.sha256(text.encode()).digest()[:8] for text in texts)
    return np.frombuffer(heads, ">u8").astype(np.uint64).reshape(len(streams), channels)


def _normal(keys: NDArray[np.uint64], step: int) -> Array:
    counters = np.array([2 * step + 1, 2 * step + 2], dtype=np.uint64).reshape(2, 1, 1)
    z = keys + counters * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
        z = (z ^ (z >> np.uint64(shift))) * np.uint64(factor)
    radius, angle = ((z >> np.uint64(11)) + np.uint64(1)) * 2.0**-53
    draws: Array = np.sqrt(-2 * np.log(radius)) * np.cos(2 * np.pi * angle)
    return draws
