"""A local search that needs only to rank points, so it copes with cliffs and plateaus."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy import optimize

from h2sync.common.arrays import Array

_PRECISION = 3e-5
"""The size of a simplex that has converged, beside the entries."""

_GAIN = 1e-6
"""A restart that improves the score by less, relatively, is the last."""


class Rank(NamedTuple):
    """Lower is better. `flaw` is 0 for a point that will do, and says how bad any other is."""

    flaw: int
    score: float

    @property
    def number(self) -> float:
        """One number with the same order. Differences in it are relative ones in the score."""
        return 2000 * self.flaw + math.asinh(min(max(self.score, -1e250), 1e250) * 1e30)


@dataclass(eq=False)
class Search:
    """The method of Nelder and Mead within bounds, restarted until that gains nothing.

    A simplex can flatten against a constraint, so each restart turns it another way. All draws are
    seeded. The search ends at the latest after `budget` points.
    """

    rank: Callable[[Array], Rank]
    low: Array
    high: Array
    budget: int
    ranks: dict[tuple[float, ...], Rank] = field(default_factory=dict)
    """Every point that was tried."""
    _random: np.random.Generator = field(default_factory=lambda: np.random.default_rng(0))

    @property
    def best(self) -> Array:
        return np.array(min(self.ranks, key=self.ranks.__getitem__))

    @property
    def exhausted(self) -> bool:
        return len(self.ranks) >= self.budget

    def tried(self, point: Array) -> Rank:
        if (key := tuple(np.clip(point, self.low, self.high).tolist())) not in self.ranks:
            self.ranks[key] = self.rank(np.array(key))
        return self.ranks[key]

    def run(self, start: Array) -> Array:
        """The best point. If none near the start will do, it also looks further away."""
        start = np.clip(start, self.low, self.high)
        sizes = np.where(start == 0, np.abs(start).max() or 1.0, np.abs(start))
        sizes = np.minimum(sizes, self.high - self.low)
        self._descend(start, sizes)
        if self.tried(self.best).flaw:
            scattered = sorted(self._scattered(start, sizes), key=self.tried)
            for point in scattered[:3]:
                if self.tried(self.best).flaw or self.tried(point) == self.tried(self.best):
                    self._descend(
                        point, np.minimum(np.abs(point) + 1e-3 * sizes, self.high - self.low)
                    )
        return self._rounded(self.best)

    def _descend(self, point: Array, sizes: Array) -> None:
        count, idle, turn = len(point), 0, np.eye(len(point))
        while idle < min(count, 2) and not self.exhausted:
            before = self.tried(point).number
            least = 0.1 * np.minimum(sizes, np.abs(point).max() or math.inf)
            point = self._simplex(point, np.maximum(np.abs(point), least), turn)
            idle = idle + 1 if self.tried(point).number > before - _GAIN else 0
            turn = np.linalg.qr(self._random.standard_normal((count, count)))[0]

    def _simplex(self, start: Array, sizes: Array, turn: Array) -> Array:
        sizes = np.minimum(sizes, self.high - self.low)

        def number(scaled: Array) -> float:
            # Beyond a bound is worse than on it, so the simplex keeps its volume.
            point = start + scaled * sizes
            outside = np.abs((point - np.clip(point, self.low, self.high)) / sizes).sum()
            return self.tried(point).number + float(outside)

        options = {
            "initial_simplex": np.vstack([np.zeros(len(start)), 0.25 * turn]),
            "xatol": _PRECISION,
            "fatol": math.inf,
            "maxfev": max(1, self.budget - len(self.ranks)),
            "adaptive": len(start) > 3,
        }
        found = optimize.minimize(number, 0 * start, method="Nelder-Mead", options=options)  # type: ignore[call-overload]
        return np.asarray(np.clip(start + found.x * sizes, self.low, self.high))

    def _scattered(self, start: Array, sizes: Array) -> list[Array]:
        """Multiples of the start, and points of any sign and size."""
        shape = 30 + 10 * len(start), len(start)
        wild = (
            sizes * 10 ** self._random.uniform(-3, 1.5, shape) * self._random.choice([-1, 1], shape)
        )
        inside = (self.low <= wild) & (wild <= self.high)
        bounded = np.isfinite(self.high - self.low)
        even = np.where(bounded, self.low, 0) + self._random.random(shape) * np.where(
            bounded, self.high - self.low, 0
        )
        points = np.where(inside, wild, np.where(bounded, even, -wild))
        multiples = np.outer(np.outer([1, -1], 10.0 ** np.arange(-4, 3)), start)
        return list(np.clip(np.vstack([multiples, points]), self.low, self.high))

    def _rounded(self, point: Array) -> Array:
        """The point with as few digits as leave it about as good, so that it can be typed in."""
        for digits in range(5, 10):
            short = np.clip([float(f"{entry:.{digits}g}") for entry in point], self.low, self.high)
            if self.tried(short).number <= self.tried(point).number + 1e-5:
                return short
        return point
