"""Runge–Kutta steps for many plants at once, each a column of x.

A step of the run is mostly a single step of the solver, so setting up `solve_ivp` for it would
take longer than the step. The adaptive method and its control of the step size are those of
scipy's "RK45": the pair of orders 5 and 4 by Dormand and Prince.
"""

import math
from collections.abc import Callable

import numpy as np

from h2sync.common.arrays import Array

Slope = Callable[[float, Array], Array]
"""ẋ from the time since the step began, and from an x that it is free to change."""

_Tableau = tuple[list[tuple[int, float, Array]], Array]
_TIMES = (1 / 5, 3 / 10, 4 / 5, 8 / 9, 1.0, 1.0)
_WEIGHTS = np.array(
    [
        [1 / 5, 0, 0, 0, 0, 0, 0],
        [3 / 40, 9 / 40, 0, 0, 0, 0, 0],
        [44 / 45, -56 / 15, 32 / 9, 0, 0, 0, 0],
        [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729, 0, 0, 0],
        [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656, 0, 0],
        [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84, 0],
        [-71 / 57600, 0, 71 / 16695, -71 / 1920, 17253 / 339200, -22 / 525, 1 / 40],
    ]
)
"""A row for each stage after the first, and then one for the error."""


class StalledError(Exception):
    """No step is short enough, this long after the start."""

    def __init__(self, elapsed: float) -> None:
        self.elapsed = elapsed


class DormandPrince:
    """Integrates over `span` seconds. Each column meets the tolerances by itself."""

    def __init__(self, span: float, rtol: float, atol: float) -> None:
        self._span, self._atol = span, atol
        self._rtol = max(rtol, 100 * math.ulp(1.0))
        self._whole = _scaled(span)

    def whole_step(self, slope: Slope, x: Array, first: Array) -> tuple[Array, Array | None]:
        """One step over the span, from x and its slope `first`.

        It returns the next x, and unless all columns pass, their errors. Those below 1 pass.
        """
        after, _, error = _stages(slope, x, first, 0.0, self._whole)
        # Mostly the error is so small that its scale need not be worked out.
        if error.dot(error) < self._atol**2:
            return after, None
        errors = self._norms(error, x, after)
        return after, None if errors.max() < 1 else errors

    def subdivide(self, slope: Slope, x: Array, first: Array, error: float) -> Array:
        """x at the end of the span, in shorter steps, after the whole one failed with `error`."""
        now, size, rejected = 0.0, self._span, False
        while now < self._span:
            factor = 0.9 * error**-0.2 if error else 10.0
            if error < 1:
                size, rejected = size * min(factor, 1.0 if rejected else 10.0), False
            else:
                size, rejected = size * max(0.2, factor), True
            if size < (least := 10 * math.ulp(now)):
                if rejected:
                    raise StalledError(now)
                size = least
            end = min(now + size, self._span)
            after, last, estimate = _stages(slope, x, first, now, _scaled(size := end - now))
            if (error := float(self._norms(estimate, x, after).max())) < 1:
                now, x, first = end, after, last
        return x

    def _norms(self, error: Array, x: Array, after: Array) -> Array:
        scale = self._atol + self._rtol * np.maximum(np.abs(x), np.abs(after))
        norms: Array = np.sqrt(np.add.reduce((error.reshape(x.shape) / scale) ** 2) / len(x))
        return norms


def _stages(
    slope: Slope, x: Array, first: Array, start: float, tableau: _Tableau
) -> tuple[Array, Array, Array]:
    """The next x, its slope, and the estimate of its error as one vector."""
    shape, (stages, error_weights) = x.shape, tableau
    known = np.zeros((8, *shape))
    known[0], known[1], flat = x, first, known.reshape(8, -1)
    for row, time, weights in stages:
        known[row] = slope(start + time, weights.dot(flat).reshape(shape))
    return weights[:7].dot(flat[:7]).reshape(shape), known[7], error_weights.dot(flat)


def classical_step(slope: Slope, x: Array, start: float, size: float) -> Array:
    """One step of the classical method of fourth order."""
    first = slope(start, x.copy())
    second = slope(start + size / 2, x + size / 2 * first)
    third = slope(start + size / 2, x + size / 2 * second)
    return x + size / 6 * (first + 2 * (second + third) + slope(start + size, x + size * third))


def _scaled(size: float) -> _Tableau:
    """For a step of this size. The weights are on x and then on the seven slopes."""
    weights = np.hstack([[[1.0]] * 6 + [[0.0]], size * _WEIGHTS])
    return [(i + 2, time * size, weights[i]) for i, time in enumerate(_TIMES)], weights[6]
