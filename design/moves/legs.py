"""Legs of a motion, and the state and input that they give at any step."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from h2sync.common.arrays import Array

from .model import Doublings, SampledModel

Steps = NDArray[np.int64]
_ROUNDING = 1e-13


class Leg(NamedTuple):
    """A stretch of motion from step `first`, with the fields of the message of the same name.

    j steps into it, u = `input` + Γᵀ (Φᵀ)^(end−first−j−1) `costate`. x moves by `drift` in the
    first step under `input` alone. A leg with no costate has no end.
    """

    first: int
    x: list[float]
    input: list[float]
    drift: list[float]
    end: int | None = None
    costate: list[float] | None = None
    M: list[list[float]] | None = None


class AnyLeg(Protocol):
    """A `Leg`, or the message."""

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


def endless_leg(
    model: SampledModel, first: int, x: Array, u: Array, push: Array, rate: Array | None = None
) -> Leg:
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
    return Leg(first, x.tolist(), u.tolist(), (model.S @ rate).tolist(), M=M)


class LegTable:
    """Many legs, of one course or of several, to evaluate at many steps at once."""

    def __init__(self, model: SampledModel, legs: Sequence[AnyLeg]) -> None:
        self._model = model
        self.firsts: Steps = np.array([leg.first for leg in legs], dtype=np.int64)
        self._ends = np.array([leg.end or 0 for leg in legs], dtype=np.int64)
        self._x = np.array([leg.x for leg in legs])
        self._input = np.array([leg.input for leg in legs])
        self._drift = np.array([leg.drift for leg in legs])
        self._costate = np.array([leg.costate or [0.0] * len(leg.x) for leg in legs])
        self._calm = np.array([leg.M is not None for leg in legs])
        self._moving = np.asarray(self._drift.any(axis=1) | self._costate.any(axis=1))

    def along(self, steps: Steps) -> tuple[Array, Array]:
        """x and u by step, where the legs are one course."""
        return self.at(self._legs_at(steps), steps)

    def inputs_along(self, steps: Steps) -> Array:
        """The u of `along`."""
        legs = self._legs_at(steps)
        u: Array = self._input[legs] + self._costates(legs, steps) @ self._model.Gamma
        return u

    def at(self, legs: Steps, steps: Steps) -> tuple[Array, Array]:
        """x and u, with one row for each pair of a leg's index and a step within that leg."""
        model = self._model
        x, u = self._x[legs], self._input[legs]
        moving = self._moving[legs]
        for calm in (False, True):
            rows = np.flatnonzero(moving & (self._calm[legs] == calm))
            if not len(rows):
                continue
            own, behind = legs[rows], None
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

    def _legs_at(self, steps: Steps) -> Steps:
        return np.searchsorted(self.firsts, steps, side="right") - 1

    def _costates(self, legs: Steps, steps: Steps) -> Array:
        """Each leg's costate, carried back from its end to just after the step."""
        costates: Array = self._costate[legs]
        left = np.maximum(self._ends[legs] - steps - 1, 0)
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
