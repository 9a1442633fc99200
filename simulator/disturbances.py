"""A scenario's disturbances, for all agents and many steps at once."""

import hashlib
import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from h2sync.common.arrays import Array
from h2sync.scenario import Scenario
from h2sync.wire import Disturbance
from h2sync.wire.messages.disturbance import to_steps

_Words = NDArray[np.uint64]
_GOLDEN = 0x9E3779B97F4A7C15
_ROUNDS = (30, np.uint64(0xBF58476D1CE4E5B9)), (27, np.uint64(0x94D049BB133111EB))
_AT_ONCE = 12_288
"""Numbers in one pass, so that its arrays stay in the processor's cache."""

_SECTOR_BITS = 12
_FINE_BITS = 53 - _SECTOR_BITS
_MIDDLES = 2 * np.pi * (np.arange(2**_SECTOR_BITS) + 0.5) / 2**_SECTOR_BITS
_COSINES, _SINES = np.cos(_MIDDLES), np.sin(_MIDDLES)


class Streams:
    """One stream of numbers for each name. Draws are by step and stream."""

    def __init__(self, names: Iterable[str]) -> None:
        heads = b"".join(hashlib.sha256(name.encode()).digest()[:8] for name in names)
        self._keys = np.frombuffer(heads, ">u8").astype(np.uint64)
        self._rows = max(1, _AT_ONCE // max(1, len(self._keys)))

    def uniform(self, first: int, count: int) -> Array:
        """Numbers in (0, 1], for `count` steps from `first`."""
        draws = np.empty((count, len(self._keys)))
        counters = self._counters(count, 1)
        for row in range(0, count, self._rows):
            part = draws[row : row + self._rows]
            _to_uniform(_hashed(counters[: len(part)], first + row + 1), part)
        return draws

    def normal(self, first: int, count: int) -> Array:
        """Standard normal numbers, for `count` steps from `first`."""
        draws = np.empty((count, len(self._keys)))
        counters = self._counters(count, 2)
        for row in range(0, count, self._rows):
            part, index = draws[row : row + self._rows], 2 * (first + row)
            _to_uniform(_hashed(counters[: len(part)], index + 1), part)
            np.log(part, out=part)
            part *= -2
            np.sqrt(part, out=part)
            part *= _cosine(_hashed(counters[: len(part)], index + 2))
        return draws

    def _counters(self, count: int, stride: int) -> _Words:
        indices = np.arange(0, stride * min(count, self._rows), stride, dtype=np.uint64)
        return self._keys + (indices * np.uint64(_GOLDEN))[:, None]


def _hashed(counters: _Words, index: int) -> NDArray[np.int64]:
    """The top 53 bits of SplitMix64, `index` places further on."""
    z = counters + np.uint64(index * _GOLDEN % 2**64)
    shifted = np.empty_like(z)
    for shift, factor in _ROUNDS:
        z ^= np.right_shift(z, shift, out=shifted)
        z *= factor
    z ^= np.right_shift(z, 31, out=shifted)
    z >>= 11
    return z.view(np.int64)


def _to_uniform(bits: NDArray[np.int64], out: Array) -> None:
    bits += 1
    out[...] = bits
    out *= 2.0**-53


def _cosine(bits: NDArray[np.int64]) -> Array:
    """cos(2π (bits + 1) / 2⁵³) to rounding, from a table and a short series: np.cos is slower."""
    sector = bits >> _FINE_BITS
    bits &= 2**_FINE_BITS - 1
    bits -= 2 ** (_FINE_BITS - 1) - 1
    angle = bits.astype(np.float64)
    angle *= 2 * np.pi * 2.0**-53
    square = angle * angle
    sine = square * (-1 / 6)
    sine += 1
    sine *= angle
    sine *= _SINES.take(sector, mode="wrap")
    cosine = np.multiply(square, 1 / 24, out=angle)
    cosine -= 0.5
    cosine *= square
    cosine += 1
    cosine *= _COSINES.take(sector, mode="wrap")
    cosine -= sine
    return cosine


class Disturbances:
    """d, by step, channel and agent."""

    def __init__(self, scenario: Scenario, step: float) -> None:
        self._shape = scenario.plant.E.shape[1], len(scenario.agents)
        alike: dict[tuple[Disturbance, ...], list[int]] = defaultdict(list)
        for column, settings in enumerate(scenario.agents.values()):
            alike[settings.disturbances].append(column)
        reached: dict[tuple[Disturbance, int, float], list[tuple[int, int]]] = defaultdict(list)
        for disturbances, columns in alike.items():
            for number, first, end in _times(disturbances, step):
                reached[disturbances[number], first, end] += [(each, number) for each in columns]
        names = list(scenario.agents)
        self._terms = [
            _Term(*when, step, sorted(agents), names, scenario.run.seed)
            for when, agents in reached.items()
        ]

    def block(self, first: int, count: int) -> Array | None:
        """d for `count` steps from `first`, or None if nothing acts then."""
        d = None
        for term in self._terms:
            start, stop = max(first, term.first), int(min(first + count, term.end))
            if start >= stop:
                continue
            values = term.values(start, stop - start)
            if d is None and values.shape == (count, *self._shape) and term.columns is None:
                d = values
                continue
            d = np.zeros((count, *self._shape)) if d is None else d
            rows = d[start - first : stop - first]
            if term.columns is None:
                rows += values
            else:
                # An agent may have the same disturbance twice, which `+=` would count once.
                places: Any = slice(None), slice(None), term.columns
                np.add.at(rows, places, values)
        return d


class _Term:
    """One disturbance, from step `first` and before `end`, on the agents that it reaches.

    `agents` holds the column of each, and the number that the disturbance has there. `columns` is
    None if it reaches every agent once.
    """

    def __init__(
        self,
        disturbance: Disturbance,
        first: int,
        end: float,
        step: float,
        agents: list[tuple[int, int]],
        names: list[str],
        seed: int,
    ) -> None:
        self.first, self.end = first, end
        columns = [column for column, _ in agents]
        everywhere = len(columns) == len(names) == len(set(columns))
        self.columns = None if everywhere else np.array(columns)
        self._turns = (disturbance.frequency or 0.0) * step
        divisor = {"impulse": step, "noise": math.sqrt(step)}.get(disturbance.kind, 1.0)
        self._value: Array = np.array(disturbance.value)[:, None] / divisor
        self._noise = None
        if disturbance.kind == "noise":
            self._channels = np.flatnonzero(self._value)
            self._sizes = np.repeat(self._value[self._channels], len(agents))
            self._agents = len(agents)
            self._noise = Streams(
                f"{seed}/{names[column]}/{number}/{channel}"
                for channel in self._channels.tolist()
                for column, number in agents
            )

    def values(self, first: int, count: int) -> Array:
        """The signal by step, channel and agent, or something that broadcasts to that."""
        if self._noise is not None:
            draws = self._noise.normal(first, count)
            draws *= self._sizes
            draws = draws.reshape(count, len(self._channels), self._agents)
            if len(self._channels) == len(self._value):
                return draws
            values = np.zeros((count, len(self._value), self._agents))
            values[:, self._channels] = draws
            return values
        if self._turns:
            since = np.arange(first - self.first, first - self.first + count)
            wave: Array = np.sin(2 * np.pi * self._turns * since)
            return wave[:, None, None] * self._value
        return self._value


def _times(disturbances: Sequence[Disturbance], step: float) -> Iterator[tuple[int, int, float]]:
    """The number, first step and end of each but the clears, which end those before them."""
    order = [(to_steps(each.at or 0, step), number) for number, each in enumerate(disturbances)]
    clears = [at for at, each in zip(order, disturbances, strict=True) if each.kind == "clear"]
    for (first, number), each in zip(order, disturbances, strict=True):
        if each.kind != "clear":
            length = math.inf if each.duration is None else max(1, to_steps(each.duration, step))
            ends = [clear[0] for clear in clears if clear > (first, number)]
            yield number, first, min([first + (1 if each.kind == "impulse" else length), *ends])
