"""Rows with noise: telling that a course chases it, and a course that may miss the rows."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from h2sync.common.arrays import Array

from .least_effort import Move, UnreachableError, least_effort
from .segments import Segment, SegmentTable

_SOFTEST = 1e12
_ROUNDS = 60
_WINDOW = 16
"""Rows over which the input is averaged, to see what is left of it without the noise."""


def within_tolerance(move: Move, tolerance: Array) -> tuple[Move, list[Segment]]:
    """A smooth course that misses no row by more than `tolerance`, and the rows that it has.

    It is the plant's own smoothing spline: each row pulls at the course as a spring does. All begin
    soft, and those that are missed too far are stiffened. The last row is met exactly.
    """
    softness = np.broadcast_to(np.where(tolerance > 0, _SOFTEST, 0.0), move.values.shape).copy()
    for _ in range(_ROUNDS):
        segments = least_effort(move, softness=softness)
        passed = SegmentTable(move.model, segments).along(move.steps)[0][:, list(move.named)]
        missed = np.abs(passed - move.values) / np.where(tolerance > 0, tolerance, np.inf)
        if missed.max() <= 1:
            return replace(move, values=passed), segments
        softness /= np.where(missed > 0.9, np.minimum((missed / 0.6) ** 2, 100), 1)
    raise UnreachableError


class Chatter(NamedTuple):
    """The input's `peak`, its `smooth` peak over several rows, and a tolerance for each column."""

    peak: float
    smooth: float
    tolerance: list[float]


def find_chatter(move: Move, segments: list[Segment]) -> Chatter | None:
    """Whether the input mostly serves small wiggles of the rows, such as their rounding."""
    if len(move.steps) < 3 * _WINDOW:
        return None
    # A start or a stop may be abrupt for good reason, so the ends are left out.
    u = SegmentTable(move.model, segments).inputs_along(move.steps[_WINDOW // 2 : -_WINDOW // 2])
    window = np.hanning(_WINDOW + 2)
    smooth = np.array([np.convolve(each, window / window.sum(), "valid") for each in u.T])
    peak, calm = float(np.abs(u).max()), float(np.abs(smooth).max())
    if not (peak > 2.5 * calm and np.square(np.diff(u, axis=0)).mean() > u.var(axis=0).mean()):
        return None
    wiggles, spans = _wiggles(move), np.ptp(move.values, axis=0)
    noisy = (wiggles > 1e-12 * spans) & (wiggles < 0.05 * np.abs(move.values).max(axis=0))
    if not noisy.any():
        return None
    return Chatter(peak, calm, [_rounded_up(each) for each in np.where(noisy, wiggles, 0)])


def _wiggles(move: Move) -> Array:
    """How far a row lies at most from the cubic through its four neighbours, by column."""
    times = np.lib.stride_tricks.sliding_window_view(move.steps - move.first, 5).astype(float)
    values = np.lib.stride_tricks.sliding_window_view(move.values, 5, axis=0)
    others, left = (0, 1, 3, 4), values[:, :, 2].copy()
    for one in others:
        shares = [
            (times[:, 2] - times[:, k]) / (times[:, one] - times[:, k]) for k in others if k != one
        ]
        left -= np.prod(shares, axis=0)[:, None] * values[:, :, one]
    return np.asarray(np.abs(left).max(axis=0))


def _rounded_up(value: float) -> float:
    """To one digit, and a little beyond."""
    unit = 10.0 ** math.floor(math.log10(value or 1))
    return float(f"{math.ceil(1.05 * value / unit) * unit:.1g}")
