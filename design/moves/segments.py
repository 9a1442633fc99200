"""Segments of a motion, and the state and input that they give at any step."""

from collections.abc import Sequence
from functools import cached_property
from itertools import takewhile
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from h2sync.common.arrays import Array

from ..model.plant import Plant
from ..solvers.linear_algebra import one_step
from ..solvers.stability import balancing, growth_rates, real_parts

Steps = NDArray[np.int64]
_ROUNDING = 1e-13


class Span(NamedTuple):
    """K steps of x⁺ = Φ x + Γ u + f. They give `power`·x + `total`·f + `gramian`·λ, for a
    constant f and the input u(j) = Γᵀ (Φᵀ)^(K−j−1) λ.
    """

    power: Array
    total: Array
    gramian: Array

    def then(self, later: "Span") -> "Span":
        """These steps, followed by those of `later`."""
        T = later.power
        gramian = T @ self.gramian @ T.T + later.gramian
        return Span(T @ self.power, T @ self.total + later.total, (gramian + gramian.T) / 2)


class Doublings:
    """The spans of 1, 2, 4, … steps. Any other takes a few products, however long it is."""

    def __init__(self, Phi: Array, Gamma: Array) -> None:
        self._spans = [Span(Phi, np.eye(len(Phi)), Gamma @ Gamma.T)]

    def up_to(self, steps: int) -> list[Span]:
        """One span for each binary digit of `steps`."""
        while len(self._spans) < steps.bit_length():
            self._spans.append(self._spans[-1].then(self._spans[-1]))
        return self._spans[: steps.bit_length()]

    def span(self, steps: int) -> Span:
        """The span of one step or more."""
        *shorter, found = self.up_to(steps)
        for digit, part in enumerate(shorter):
            if steps >> digit & 1:
                found = found.then(part)
        return found


class SampledModel:
    """ẋ = A x + B u, with u held over each step, or with `dt` a discrete model in delta form.

    Questions of rank are settled in the coordinates x / `units`, in which A is balanced.
    """

    def __init__(self, A: Array, B: Array, step: float, dt: float | None = None) -> None:
        self.A, self.B, self.step, self.dt = A, B, step, dt
        self.Phi, self.S = one_step(A, step, dt)
        self.Gamma = self.S @ B
        self.doublings = Doublings(self.Phi, self.Gamma)
        self.units = balancing(A)
        self.balanced = A * self.units / self.units[:, None]

    @classmethod
    def of(cls, plant: Plant, step: float) -> "SampledModel":
        return cls(plant.A, plant.B, step, plant.fixed_step)

    @cached_property
    def rates(self) -> list[float]:
        """How fast each growing mode grows, from the fastest."""
        return list(takewhile(lambda part: part > 0, real_parts(self.A, dt=self.dt)))

    @cached_property
    def growing(self) -> Array:
        """Orthonormal rows, in balanced coordinates, that are zero on all but the growing modes."""
        if not self.rates:
            return np.zeros((0, len(self.A)))
        bar = self.rates[-1] / 2

        def is_calm(real: float, imaginary: float) -> bool:
            return bool(growth_rates(np.array(real + 1j * imaginary), self.dt) < bar)

        _, Q, calm = linalg.schur(self.balanced, sort=is_calm)
        return np.asarray(Q[:, calm:].T, dtype=np.float64)

    @cached_property
    def calm(self) -> Array:
        """Φ without its growing modes."""
        keep = np.eye(len(self.A)) - self.growing.T @ self.growing
        keep = keep * self.units[:, None] / self.units
        return np.asarray(keep @ self.Phi @ keep)

    @cached_property
    def calm_doublings(self) -> Doublings:
        """The spans of `calm`."""
        return Doublings(self.calm, np.zeros_like(self.Gamma))


class Segment(NamedTuple):
    """A stretch of motion from step `first`, with the fields of the message of the same name.

    j steps into it, u = `input` + Γᵀ (Φᵀ)^(end−first−j−1) `costate`. x moves by `drift` in the
    first step under `input` alone. A segment with no costate has no end.
    """

    first: int
    x: list[float]
    input: list[float]
    drift: list[float]
    end: int | None = None
    costate: list[float] | None = None
    M: list[list[float]] | None = None


class AnySegment(Protocol):
    """A `Segment`, or the message."""

    @property
    def first(self) -> int: ...
    @property
    def x(self) -> list[float]: ...
    @property
    def input(self) -> list[float]: ...
    @property
    def drift(self) -> list[float]: ...
    @property
    def end(self) -> int | None: ...
    @property
    def costate(self) -> list[float] | None: ...
    @property
    def M(self) -> list[list[float]] | None: ...


def endless_segment(
    model: SampledModel, first: int, x: Array, u: Array, push: Array, rate: Array | None = None
) -> Segment:
    """The motion from x under the constant input u + `push`. `rate` is its ẋ, if that is known.

    What is zero but for rounding becomes exactly zero, or an unstable A would feed on it.
    """
    sizes = np.abs(model.A) @ np.abs(x) + np.abs(model.B) @ (np.abs(u) + np.abs(push))
    if rate is None:
        rate = model.A @ x + model.B @ (u + push)
    rate = np.where(np.abs(rate) <= _ROUNDING * sizes, 0.0, rate)
    M = None
    if model.rates and rate.any():
        excited = np.abs(model.growing @ (rate / model.units)).max()
        blur = np.abs(model.balanced).max() * np.abs(x / model.units).max()
        if excited <= _ROUNDING * (10 * (sizes / model.units).max() + blur / 100):
            M = model.calm.tolist()
    return Segment(first, x.tolist(), u.tolist(), (model.S @ rate).tolist(), M=M)


class SegmentTable:
    """Many segments, of one course or of several, to evaluate at many steps at once."""

    def __init__(self, model: SampledModel, segments: Sequence[AnySegment]) -> None:
        self._model = model
        self.firsts: Steps = np.array([segment.first for segment in segments], dtype=np.int64)
        self._ends = np.array([segment.end or 0 for segment in segments], dtype=np.int64)
        self._x = np.array([segment.x for segment in segments])
        self._input = np.array([segment.input for segment in segments])
        self._drift = np.array([segment.drift for segment in segments])
        self._costate = np.array(
            [segment.costate or [0.0] * len(segment.x) for segment in segments]
        )
        self._calm = np.array([segment.M is not None for segment in segments])
        self._moving = np.asarray(self._drift.any(axis=1) | self._costate.any(axis=1))

    def along(self, steps: Steps) -> tuple[Array, Array]:
        """x and u by step, where the segments are one course."""
        return self.at(self._segments_at(steps), steps)

    def inputs_along(self, steps: Steps) -> Array:
        """The u of `along`."""
        segments = self._segments_at(steps)
        u: Array = self._input[segments] + self._costates(segments, steps) @ self._model.Gamma
        return u

    def at(self, segments: Steps, steps: Steps) -> tuple[Array, Array]:
        """x and u, with one row for each pair of a segment's index and a step within it."""
        model = self._model
        x, u = self._x[segments], self._input[segments]
        moving = self._moving[segments]
        for calm in (False, True):
            rows = np.flatnonzero(moving & (self._calm[segments] == calm))
            if not len(rows):
                continue
            own, behind = segments[rows], None
            if self._ends[own].any():
                costates = self._costates(own, steps[rows])
                u[rows] += costates @ model.Gamma
                behind = costates @ model.Phi
            doublings = model.calm_doublings if calm else model.doublings
            done = steps[rows] - self.firsts[own]
            # A reference that grows may overflow at steps that no run reaches.
            with np.errstate(all="ignore"):
                x[rows] += _travelled(doublings, self._drift[own], behind, done)
        return x, u

    def _segments_at(self, steps: Steps) -> Steps:
        return np.searchsorted(self.firsts, steps, side="right") - 1

    def _costates(self, segments: Steps, steps: Steps) -> Array:
        """Each segment's costate, carried back from its end to just after the step."""
        costates: Array = self._costate[segments]
        left = np.maximum(self._ends[segments] - steps - 1, 0)
        for place, span in enumerate(self._model.doublings.up_to(int(left.max(initial=0)))):
            costates = np.where(_digit(left, place), costates @ span.power, costates)
        return costates


def _digit(steps: Steps, place: int) -> NDArray[np.bool_]:
    return (steps[:, None] >> place & 1).astype(bool)


def _travelled(doublings: Doublings, drift: Array, costate: Array | None, steps: Steps) -> Array:
    """How far x has come in `steps`, which end with this costate. Each binary digit is one span."""
    parts = []
    for place, span in enumerate(doublings.up_to(int(steps.max()))):
        taken, gained = _digit(steps, place), drift @ span.total.T
        if costate is not None:
            gained += costate @ span.gramian
            costate = np.where(taken, costate @ span.power, costate)
        parts.append((taken, span.power, gained))
    way = np.zeros_like(drift)
    for taken, power, gained in reversed(parts):
        way = np.where(taken, way @ power.T + gained, way)
    return way
