"""Keeping a course between its rows.

Least effort alone lets a named state sag or swing far between two rows. Where it leaves the range
of their values, the move is planned again with more knots, which lie on a shape-preserving cubic
(PCHIP) through the rows. Effort then counts from the input that would hold the curve's value, so
that a state between equal rows has no reason to sag.
"""

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from h2sync.common.arrays import Array
from h2sync.common.errors import DesignError

from .least_effort import HoldConditions, Move, UnholdableError, least_effort
from .segments import SampledModel, Segment, SegmentTable, Steps

SLACK = 0.05
"""A state may leave the range of two rows by this share of its largest size at any row."""
_AIM = SLACK / 2
_ROUNDS = 24
_MOST_KNOTS = 2_000
"""Knots that may be added, beside four for each row."""
_SAMPLES = 400_000
_GOLDEN = (5**0.5 - 1) / 2


class Stray(NamedTuple):
    """The named state at this `position` has `value` at `step`, between rows `low` and `high`."""

    position: int
    step: int
    value: float
    low: float
    high: float


def keep_between_rows(move: Move, segments: list[Segment]) -> tuple[list[Segment], Stray | None]:
    """The move's `segments` if they do not stray, or better ones, or else they and their worst."""
    bounds = _Bounds(move, segments)
    steps, values, excess = bounds.survey(segments)
    if excess.max(initial=0) <= SLACK:
        return segments, None
    if better := _reshaped(move, bounds, steps[excess.max(axis=1) > _AIM]):
        return better, None
    row, position = np.unravel_index(excess.argmax(), excess.shape)
    interval = np.searchsorted(move.steps, steps[row]), position
    figures = values[row, position], bounds.low[interval], bounds.high[interval]
    return segments, Stray(int(position), int(steps[row]), *map(float, figures))


class _Bounds:
    """The range of each named state between each two rows.

    The input can lead only some named states along a curve of their own: those are `led`. One that
    drives such a state, as speed drives position, must move as that one needs, and is not judged.
    """

    def __init__(self, move: Move, segments: list[Segment]) -> None:
        self._move, named = move, list(move.named)
        self.levels = np.vstack([move.x0[named], move.values])
        self.low = np.minimum(self.levels[:-1], self.levels[1:])
        self.high = np.maximum(self.levels[:-1], self.levels[1:])
        rounding = 1e-9 * np.abs([segment.x for segment in segments]).max()
        self.sizes = np.abs(self.levels).max(axis=0) + rounding + 1e-300
        self.led, self.lag = _led_states(move.model, named)
        self._judged = ~_drivers(move.model.A, [named[position] for position in self.led])[named]
        self._judged[self.led] = True

    def survey(self, segments: list[Segment], density: int = 1) -> tuple[Steps, Array, Array]:
        """Steps within the move, the named states there, and how far each is out, by its size."""
        table = SegmentTable(self._move.model, segments)
        steps = _steps_between(table.firsts, density)
        parts = np.array_split(steps, 1 + len(steps) * len(self._move.x0) // _SAMPLES)
        values = np.vstack([table.along(part)[0][:, list(self._move.named)] for part in parts])
        interval = np.minimum(np.searchsorted(self._move.steps, steps), len(self.low) - 1)
        beyond = np.maximum(values - self.high[interval], self.low[interval] - values)
        excess = np.nan_to_num(beyond / self.sizes, nan=np.inf) * self._judged
        if density == 1 and 0.8 * SLACK < excess.max() <= SLACK:
            return self.survey(segments, 16)
        return steps, values, excess


def _steps_between(knots: Steps, density: int) -> Steps:
    """All steps, or where they are too many, some that no oscillation or quick transient evades."""
    gaps = np.diff(knots)
    counts = np.minimum(gaps, density * int(np.clip(_SAMPLES // len(gaps), 16, 256)))
    place = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
    offsets = (place + place * _GOLDEN % 1) * np.repeat(gaps / counts, counts)
    found = [np.repeat(knots[:-1], counts) + offsets.astype(np.int64) + 1]
    sparse = np.flatnonzero(gaps > counts)
    widest = 4 * (gaps[sparse] / counts[sparse]).max(initial=1)
    for near in np.unique(np.geomspace(1, widest, 1 + int(4 * np.log2(widest))).astype(np.int64)):
        inside = sparse[gaps[sparse] > near]
        found += [knots[inside] + near, knots[inside + 1] - near]
    return np.unique(np.concatenate(found))


def _led_states(model: SampledModel, named: list[int]) -> tuple[list[int], int]:
    """The positions of named states that inputs move independently, the most remote first.

    With them comes the number of steps in which no input shows in them yet, as under dead time.
    """
    A, B = model.balanced, model.B / model.units[:, None]
    size = float(np.abs(A).max()) or 1.0
    reached, degrees = B.any(axis=1), np.zeros(len(A), dtype=int)
    while (more := A[:, reached].any(axis=1) & ~reached).any():
        degrees[more], reached = degrees.max() + 1, reached | more
    # At a generic point of the plane, the response has its full rank.
    point = (0.7 + 0.4j) * size if model.dt is None else (1.01 * np.exp(0.3j) - 1) / model.dt
    response = np.linalg.solve(point * np.eye(len(A)) - A, B)[named]
    led: list[int] = []
    for position in np.argsort(-degrees[named], kind="stable").tolist():
        rows = response[[*led, position]]
        lengths = np.abs(rows).max(axis=1, keepdims=True)
        if lengths.all() and np.linalg.matrix_rank(rows / lengths, tol=1e-9) > len(led):
            led.append(position)
    return led, 0 if model.dt is None else int(degrees[named][led].max(initial=0))


def _drivers(A: Array, states: list[int]) -> NDArray[np.bool_]:
    """Which states act on these, directly or not."""
    found = A[states].any(axis=0)
    while (more := A[found].any(axis=0) & ~found).any():
        found = found | more
    return np.asarray(found)


def _reshaped(move: Move, bounds: _Bounds, straying: Steps) -> list[Segment] | None:
    """Segments that stay within the bounds. Each round halves the pieces that are still off."""
    from scipy.interpolate import PchipInterpolator

    led, rows, free = bounds.led, move.steps, move.first + bounds.lag
    if not led:
        return None
    times, levels = np.append(move.first, rows), bounds.levels[:, led]
    if move.first < free < rows[0]:
        times, levels = np.insert(times, 1, free), np.vstack([levels[0], levels])
    curve = PchipInterpolator(times - move.first, levels)
    near = _AIM * np.maximum((bounds.high - bounds.low)[:, led], bounds.sizes[led] / 5)
    holding = holding_inputs(move.model, [move.named[position] for position in led])
    shaped, knots, best = np.zeros(len(rows), dtype=np.bool_), rows, None
    for _ in range(_ROUNDS):
        starts = np.append(move.first, knots[:-1])
        values = np.full((len(knots), len(move.named)), np.nan)
        values[:, led] = curve(knots - move.first)
        values[np.searchsorted(knots, rows)] = move.values
        middles = np.minimum((starts + knots) / 2 + bounds.lag, rows[-1]) - move.first
        base = curve(middles) @ holding - move.push
        try:
            segments = least_effort(replace(move, steps=knots, values=values), base=base)
        except DesignError:
            break
        steps, found, excess = bounds.survey(segments)
        if excess.max() <= SLACK:
            best = segments
        interval, out = np.searchsorted(rows, steps), excess.max(axis=1) > _AIM
        shaped[np.searchsorted(rows, straying)] = shaped[interval[out]] = True
        off = np.abs(found[:, led] - curve(steps - move.first)) > near[interval]
        # Under dead time, what strays comes from the input of an earlier piece.
        wrong = steps[out | shaped[interval] & off.any(axis=1)], steps[out] - bounds.lag
        pieces = np.unique(np.searchsorted(knots, np.concatenate(wrong)))
        low, high = np.maximum(starts[pieces], free), knots[pieces]
        # A knot at every step would leave the input ringing, unseen in the named states.
        added = (low + (high - low) // 2)[high - low >= 4]
        if not added.size or len(knots) + len(added) > _MOST_KNOTS + 5 * len(rows):
            break
        knots = np.union1d(knots, added)
    return best


def holding_inputs(model: SampledModel, states: list[int]) -> Array:
    """For each state, the input that holds it at 1 and the others at 0; zero if none does."""
    inputs = np.zeros((len(states), model.B.shape[1]))
    for row, unit in zip(inputs, np.eye(len(states)), strict=True):
        with suppress(UnholdableError):
            holding = HoldConditions(model, states, unit)
            row[:] = holding.input_at(np.linalg.lstsq(holding.rows, holding.values)[0])[0]
    return inputs
