"""The H2 controller and laws, as arithmetic on recorded numbers. NaN is a value that is not known.

Each step is in two parts. `command` gives the input before steering and limits. `advance` then
takes what the links added, and gives the state of the next step.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from h2sync.agents.controllers.base import ControllerSetup
from h2sync.common.arrays import Array
from h2sync.common.laws import Law, as_matrix, layout
from h2sync.wire.messages.plan import Run


class Pairs(NamedTuple):
    """By neighbour, our sample and theirs: as the links gave them, and as a sensor did."""

    linked: dict[str, Array]
    sensed: dict[str, Array]


class _Past:
    """Values by step. Those before `start`, if that is known, are zero."""

    def __init__(self, start: int | None) -> None:
        self._start = start
        self._values: dict[int, Array] = {}

    def put(self, step: int, value: Array, keep: int) -> None:
        self._values[step] = value
        self._values.pop(step - keep - 1, None)

    def at(self, step: int, size: int) -> Array:
        if len(value := self._values.get(step, np.zeros(0))) == size:
            return value
        return np.full(size, 0.0 if self._start is not None and step < self._start else np.nan)


def times(matrix: Array, vector: Array) -> Array:
    """The product, which is unknown only in the rows that take an unknown entry."""
    unknown = np.isnan(vector)
    if not unknown.any():
        return matrix @ vector
    return np.where(matrix[:, unknown].any(axis=1), np.nan, matrix @ np.where(unknown, 0, vector))


class H2Replay:
    """The paper's protocol. `start` is the agent's first step, if its state is known from there."""

    same_step = False

    def __init__(self, run: Run, integrators: list[float] | None, start: int | None) -> None:
        n, m, p = run.sizes
        self._run, self._m, self._size = run, m, n + m * run.integral
        self.sample_size = p + m * (1 + run.integral)
        self.initial = np.concatenate(
            [np.zeros(self._size), integrators or [0.0] * m * run.integral]
        )
        self._states = _Past(start)
        self._estimates: dict[str, Array] = {}
        self._r = np.zeros(m)

    def revise(self, setup: ControllerSetup, law: Law | None, *, fresh: bool) -> None:
        """Take a revision's gains. Links that are new to us are `fresh`, or else not known."""
        Phi, S, B, C, m = setup.Phi, setup.S, setup.B, setup.C1, self._m
        if setup.integral:
            Phi = np.block([[Phi, S @ B], [np.zeros((m, len(Phi))), np.eye(m)]])
            S, B = block_diag(S, setup.step * np.eye(m)), block_diag(B, np.eye(m))
            C = np.hstack([C, np.zeros((len(C), m))])
        self._setup, self._C = setup, C
        self._transition, self._intake = Phi - S @ setup.G @ C, S @ np.hstack([setup.G, B])
        blank = np.full(self._size, 0.0 if fresh else np.nan)
        self._estimates = {name: self._estimates.get(name, blank) for name in setup.neighbours}

    def predict(self, name: str, own: Array, steering: Array | None) -> Array:
        """The difference to a neighbour that has the shared steering, and reacts to us alone."""
        estimate, setup = self._estimates[name], self._setup
        inputs = own[len(self._C) :] + setup.listeners.get(name, 0.0) * (setup.F @ estimate)
        inputs[: self._m] -= 0.0 if steering is None else steering
        return np.concatenate([self._C @ estimate, inputs])

    def command(self, step: int, w: Array, y: Array, pairs: Pairs) -> Array:
        """The input of `step`, at which the state is w."""
        delay = self._run.delay
        self._states.put(step, w[: self._size], delay)
        both = self._setup.F @ self._states.at(step - delay, self._size)
        self._r = both[self._m :]
        return both[: self._m] + w[self._size :] if self._run.integral else both

    def sample(self, w: Array, x: Array, y: Array, u: Array, excess: Array | None) -> Array:
        """What the agent sends. Without `excess`, which limits cut off, r is not known."""
        if not self._run.integral:
            return np.concatenate([y, u])
        r = np.nan * u if excess is None else np.where(excess * self._r > 0, 0.0, self._r)
        return np.concatenate([y, u - w[self._size :], r])

    def advance(self, step: int, w: Array, u: Array, sample: Array, pairs: Pairs) -> Array:
        """The state of the next step."""
        state = self._transition @ w[: self._size]
        for name, weight in self._setup.neighbours.items():
            taken = self._intake @ (pairs.linked[name][0] - pairs.linked[name][1])
            self._estimates[name] = self._transition @ self._estimates[name] + taken
            state = state + weight * taken
        if not self._run.integral:
            return state
        return np.concatenate([state, w[self._size :] + self._run.step * sample[-self._m :]])


class LawReplay:
    """A law, by the equations of `Law`. `start` is as for `H2Replay`."""

    def __init__(self, run: Run, law: Law, start: int | None) -> None:
        _, m, p = run.sizes
        self._run, self._law = run, law
        self.same_step, self.initial = law.same_step, np.array(law.initial, dtype=float)
        own = layout(law, p, m).own
        self._shared = [i - p - m for name in law.shared for i in range(*own[name].indices(2**31))]
        self.sample_size = p + m + len(self._shared)
        self._summed = np.delete(np.arange(self.sample_size), range(p, p + m * law.same_step))
        self._sums, self._stored = _Past(start), _Past(start)

    def revise(self, setup: ControllerSetup, law: Law | None, *, fresh: bool) -> None:
        """Take a revision's matrices and neighbours."""
        n, m, p = self._run.sizes
        law = law or self._law
        if law.lags != self._law.lags:
            self._stored = _Past(None)
        self._law, self._at = law, layout(law, p, m)
        self._weights: Mapping[str, float] = setup.neighbours
        self._input, self._next, self._store = (
            as_matrix(rows, self._at.width) for rows in (law.input, law.next, law.stored)
        )
        self._offered = as_matrix(law.offered, n + p + m)

    def offer(self, x: Array, y: Array, u: Array) -> Array:
        """What a leader or the reference sends in place of the shared states."""
        return times(self._offered, np.concatenate([x, y, u]))

    def command(self, step: int, w: Array, y: Array, pairs: Pairs) -> Array:
        """The input of `step`, at which the law's states are w."""
        sums, delay, lags = np.zeros((3, self.sample_size)), self._run.delay, self._law.lags
        for name, weight in self._weights.items():
            ours, theirs = pairs.linked[name]
            sums[:2] += weight * np.array([ours - theirs, theirs])
            if name in pairs.sensed:
                sums[2] += weight * (pairs.sensed[name][0] - pairs.sensed[name][1])
        self._sums.put(step, sums[:, self._summed].ravel(), delay)
        past = [self._stored.at(step - lag, len(lags))[i] for i, lag in enumerate(lags)]
        summed = self._sums.at(step - delay, 3 * len(self._summed))
        self._z = np.concatenate([y, np.zeros(len(self._input)), w, summed, past])
        return times(self._input, self._z)

    def sample(self, w: Array, x: Array, y: Array, u: Array, excess: Array | None) -> Array:
        """What the agent sends."""
        leads = len(self._offered) and not self._weights
        shared = self.offer(x, y, u) if leads else w[self._shared]
        return np.concatenate([y, np.zeros(len(u)) if self.same_step else u, shared])

    def advance(self, step: int, w: Array, u: Array, sample: Array, pairs: Pairs) -> Array:
        """The law's states at the next step, given u as it was applied."""
        self._z[self._at.u] = u
        self._stored.put(step, times(self._store, self._z), max(self._law.lags, default=0))
        return times(self._next, self._z)
