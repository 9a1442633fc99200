"""The sampled nominal model, over one step and over many."""

from functools import cached_property
from itertools import takewhile
from typing import NamedTuple

import numpy as np
from scipy import linalg

from h2sync.common.arrays import Array

from ..analysis.sampled import discretise
from ..solvers.stability import balancing, real_parts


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
    """ẋ = A x + B u, with u held over each step.

    Questions of rank are settled in the coordinates x / `units`, in which A is balanced.
    """

    def __init__(self, A: Array, B: Array, step: float) -> None:
        self.A, self.B, self.step = A, B, step
        self.Phi, self.S = discretise(A, step)
        self.Gamma = self.S @ B
        self.doublings = Doublings(self.Phi, self.Gamma)
        self.units = balancing(A)
        self.balanced = A * self.units / self.units[:, None]

    @cached_property
    def rates(self) -> list[float]:
        """How fast each growing mode grows, from the fastest."""
        return list(takewhile(lambda part: part > 0, real_parts(self.A)))

    @cached_property
    def growing(self) -> Array:
        """Orthonormal rows, in balanced coordinates, that are zero on all but the growing modes."""
        if not self.rates:
            return np.zeros((0, len(self.A)))
        bar = self.rates[-1] / 2
        _, Q, calm = linalg.schur(self.balanced, sort=lambda real, imaginary: real < bar)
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
