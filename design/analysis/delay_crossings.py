"""Stability under a long delay, from the gain crossovers of the sampled loop.

A delay of d steps adds d states per input, so eigenvalues soon cost too much. But a pole of
x⁺ = Φ x + λ S B F x(k − d) lies at e^{iθ} only if λ μ(θ) = e^{iθd} for an eigenvalue μ of
F (e^{iθ} I − Φ)⁻¹ S B. The angles θ where |λ μ| = 1 do not depend on d, so they settle all delays.
A complex λ has crossings at negative angles too. They mirror those of its conjugate.
"""

from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np
from numpy.typing import NDArray

from h2sync.common.arrays import Array

from ..solvers.stability import ROUNDING, batches
from .modes import Points


@dataclass(frozen=True, eq=False)
class Crossings:
    """A pole of mode `mode` crosses the unit circle at each delay (phase + 2πk)/angle.

    It leaves the circle where `direction` is 1, and enters it where that is −1. `saturated` marks
    the modes whose gain is still above 1 at the Nyquist frequency; no long delay suits those.
    """

    mode: NDArray[np.intp]
    angle: Array
    phase: Array
    direction: Array
    saturated: NDArray[np.bool_]

    @classmethod
    def of(cls, change: Array, SB: Array, F: Array, values: Points) -> Self:
        """`change` is Φ − I, and `values` are the modes' eigenvalues λ."""
        sizes = np.abs(values)
        grid = _angles(change, SB @ F, np.sort(sizes))
        loci = partial(_loci, change, SB, F, sizes.max())
        levels = -np.log(sizes)
        gains = _log_gain(loci(grid))
        found = []
        for part in batches(len(values), int(np.sqrt(gains.size)) + 1):
            flips = np.diff(gains > levels[part, None, None], axis=1)
            found.append(np.argwhere(flips) + np.array([part.start, 0, 0]))
        mode, index, locus = np.concatenate(found).T

        low, high = grid[index], grid[index + 1]
        at_low, at_high = gains[index, locus] - levels[mode], gains[index + 1, locus] - levels[mode]
        direction = np.where(at_low > 0, 1.0, -1.0)
        for _ in range(8):
            angle = low * (high / low) ** (at_low / (at_low - at_high))
            response = loci(angle)[np.arange(len(angle)), locus]
            excess = _log_gain(response) - levels[mode]
            left = (excess > 0) == (at_low > 0)
            low, at_low = np.where(left, angle, low), np.where(left, excess, at_low)
            high, at_high = np.where(left, high, angle), np.where(left, at_high, excess)
        turn = np.angle(values)[mode]
        phase = np.concatenate([np.angle(response) + turn, np.angle(response) - turn]) % (2 * np.pi)
        saturated = gains[-1].max() > levels
        return cls(np.tile(mode, 2), np.tile(angle, 2), phase, np.tile(direction, 2), saturated)

    def poles_gained(self, delay: int) -> Array:
        """Per mode, how many more poles are outside the circle than without delay."""
        passes = np.floor((self.angle * delay - self.phase) / (2 * np.pi)) + 1
        gained = np.bincount(self.mode, self.direction * passes, len(self.saturated))
        return np.where(self.saturated, np.inf, gained)

    def margin(self) -> float:
        """The delay at which the first pole leaves the circle, not rounded to whole steps."""
        if self.saturated.any():
            return 0.0
        return float(np.min(self.phase / self.angle, where=self.direction > 0, initial=np.inf))


def _angles(change: Array, feedback: Array, values: Array) -> Array:
    """A logarithmic grid up to π, crowded where resonances and notches can hide crossings."""
    closed = np.linalg.eigvals(change + values[[0, -1], None, None] * feedback).ravel()
    lowest = float(np.clip(1e-4 * np.abs(closed).min(), 1e-18, 1e-4))
    poles = np.concatenate([np.linalg.eigvals(change), closed])
    sharp = np.angle(1 + poles[poles.imag > 10 * np.abs(poles.real + np.abs(poles) ** 2 / 2)])
    offsets = np.logspace(-8.1, -1.1, 15)
    crowd = np.outer(sharp, 1 + np.concatenate([offsets, -offsets])).ravel()
    plain = np.geomspace(lowest, np.pi, int(60 * np.log10(np.pi / lowest)))
    return np.unique(np.concatenate([plain, crowd[(crowd > lowest) & (crowd < np.pi)]]))


def _loci(
    change: Array, SB: Array, F: Array, value: float, angles: Array
) -> NDArray[np.complex128]:
    """The eigenvalues μ at each angle, in order of size.

    They are recovered from the loop closed at λ = `value`, because integrators make the open
    loop singular to working precision at small angles.
    """
    closed, identity = change + value * SB @ F, np.eye(len(change))
    loci = np.empty((len(angles), min(F.shape)), dtype=np.complex128)
    for part in batches(len(angles), max(SB.shape)):
        shifted = np.expm1(1j * angles[part, None, None]) * identity - closed
        try:
            response = np.linalg.solve(shifted, SB)
        except np.linalg.LinAlgError:  # These gains leave an integrator where it was.
            response = np.linalg.solve(shifted + ROUNDING * np.abs(closed).max() * identity, SB)
        # Both products have the same non-zero eigenvalues.
        loci[part] = np.linalg.eigvals(F @ response if len(F) <= len(change) else response @ F)
    remainder = 1 + value * loci
    loci /= np.where(remainder == 0, ROUNDING, remainder)
    return np.take_along_axis(loci, np.argsort(np.abs(loci), axis=1), axis=1)


def _log_gain(loci: NDArray[np.complex128]) -> Array:
    return np.log(np.abs(loci) + 1e-300)
