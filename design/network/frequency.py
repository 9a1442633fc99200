"""A sampled loop's response to sines, and the highest peak of a gain over all frequencies."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import splu

from h2sync.common.arrays import Array

from .hidden_motion import Poles
from .loop import Loop

Responses = NDArray[np.complex128]
"""One transfer matrix for each angle, in radians per step."""

_DENSE = 24
_PER_DECADE = 24
_MOST_RESONANCES = 200
_REFINED = 6
# At π itself a held integrator has a zero, and a ratio of amplitudes may be 0/0.
_LAST = np.pi * (1 - 1e-6)


@dataclass(frozen=True, eq=False)
class Transfer:
    """The responses of a loop, from its inputs to z.

    The states are put in block triangular order, and no pivot leaves its block. So an amplitude far
    down a chain keeps its digits, however small it is beside those at the head.
    """

    loop: Loop

    @cached_property
    def _ordered(self) -> tuple[Any, Array, Any, Array]:
        loop = self.loop
        order = csgraph.reverse_cuthill_mckee(sparse.csr_array(loop.change))
        labels = np.empty(loop.states, dtype=np.intp)
        for label, part in enumerate(loop.parts):
            labels[part] = label
        order = order[np.argsort(labels[order], kind="stable")]
        change = sparse.csc_array(loop.change[order][:, order])
        return change, loop.E[order].toarray(), loop.C[:, order], loop.D.toarray()

    def __call__(self, angle: float) -> NDArray[np.complex128]:
        if not self.loop.states:
            return np.asarray(self.loop.D.toarray(), dtype=np.complex128)
        change, E, C, D = self._ordered
        shifted = np.expm1(1j * angle) * sparse.eye_array(len(E), format="csc") - change
        factors: Any = splu(shifted, permc_spec="NATURAL")
        return np.asarray(C @ factors.solve(E.astype(complex)) + D)


@dataclass(frozen=True, eq=False)
class Gain:
    """A gain as a function of angles, and the poles near which it may peak.

    One that is `steady` keeps its digits as the angle goes to zero. A ratio of two responses is
    not. It also peaks where its denominator dips, of which the poles say nothing.
    """

    at: Callable[[Array], Array]
    poles: Poles
    steady: bool = True

    @cached_property
    def angles(self) -> Array:
        """A logarithmic grid, and the resonances that are too sharp for it."""
        logs = np.log(1 + 0j + self.poles[np.abs(1 + self.poles) > 1e-3])
        lowest = float(np.clip(1e-3 * np.abs(logs).min(initial=1), 1e-14, 1e-3))
        plain = np.geomspace(lowest, _LAST, int(_PER_DECADE * np.log10(np.pi / lowest)))
        damping = -logs.real / np.maximum(logs.imag, 1e-300)
        sharp = logs[np.argsort(damping)[: min(_MOST_RESONANCES, np.sum(damping < 0.15))]]
        near = np.concatenate([sharp.imag + side * sharp.real for side in (-1, 0, 1)])
        plain = np.append(plain, [1e-3 * lowest] * self.steady)
        angles = np.union1d(plain, near[(near > lowest) & (near < _LAST)])
        return angles[np.diff(angles, prepend=0) > 1e-9 * angles]

    @cached_property
    def values(self) -> Array:
        return self.at(self.angles)

    def refined(self, index: int) -> float:
        """The top of the peak at this point of the grid, by golden-section search."""
        last, best = len(self.angles) - 1, float(self.values[index])
        low, high = self.angles[max(index - 1, 0)], self.angles[min(index + 1, last)]
        inner = float(self.angles[index])
        for _ in range(22 * (index > self.steady)):
            wider = high if high - inner > inner - low else low
            trial = inner + 0.381966 * (wider - inner)
            if (value := float(self.at(np.array([trial]))[0])) > best:
                inner, trial, best = trial, inner, value
            low, high = (low, trial) if trial > inner else (trial, high)
        return best


def peak(gains: Sequence[Gain]) -> float:
    """The largest value of any of the gains."""
    tops = []
    for gain in gains:
        padded = np.pad(gain.values, 1, constant_values=-1)
        found = np.flatnonzero((gain.values >= padded[:-2]) & (gain.values > padded[2:]))
        tops += [(float(gain.values[index]), gain, int(index)) for index in found]
    tops.sort(key=lambda top: -top[0])
    # A low bump on the grid may be the foot of a narrow peak, unless the poles have shown them all.
    likely = [top for top in tops if top[0] >= 0.9 * tops[0][0] or not top[1].steady]
    return max((gain.refined(index) for _, gain, index in likely[:_REFINED]), default=0.0)


def _norms(responses: Responses | Array) -> Array:
    """The largest singular value of each matrix."""
    if not responses.size:
        return np.zeros(len(responses))
    narrow = responses if responses.shape[1] >= responses.shape[2] else responses.mT
    squares = np.linalg.eigvalsh(narrow.conj().mT @ narrow)[:, -1]
    return np.asarray(np.sqrt(np.maximum(squares, 0)))


def disturbance_gain(loop: Loop, poles: Poles) -> Gain:
    """That from d to z of a stable loop."""
    if loop.states <= _DENSE:
        return small_gain(loop.matrix[: loop.states + loop.costs].toarray(), loop.states, poles)
    return Gain(partial(_sparse_gains, Transfer(loop)), poles)


def small_gain(matrix: Array, states: int, poles: Poles) -> Gain:
    """The same, for a dense system [Φ − I, E; C, D]."""
    if states > _DENSE:
        return disturbance_gain(Loop(sparse.csr_array(matrix), states, len(matrix) - states), poles)
    return Gain(partial(_dense_gains, matrix, states), poles)


def string_gain(steered: Loop, poles: Poles) -> Gain:
    """The largest ratio of a node's amplitude of u to that of the node before it.

    Each of the leader's inputs is steered alone.
    """
    return Gain(partial(_largest_ratios, Transfer(steered)), poles, steady=False)


def _dense_gains(matrix: Array, n: int, angles: Array) -> Array:
    shifted = np.expm1(1j * angles)[:, None, None] * np.eye(n) - matrix[:n, :n]
    return _norms(matrix[n:, :n] @ np.linalg.solve(shifted, matrix[:n, n:]) + matrix[n:, n:])


def _sparse_gains(transfer: Transfer, angles: Array) -> Array:
    return np.concatenate([_norms(transfer(angle)[None]) for angle in angles])


def _largest_ratios(transfer: Transfer, angles: Array) -> Array:
    responses = np.abs([transfer(angle) for angle in angles])
    inputs = responses.shape[-1]
    amplitudes = np.hypot.reduce(responses.reshape(len(angles), -1, inputs, inputs), axis=2)
    before, after = amplitudes[:, :-1], amplitudes[:, 1:]
    # What has died out along a chain, down to the smallest numbers, has no ratio.
    with np.errstate(all="ignore"):
        return np.asarray(np.where(after > 1e-250, after / before, 0).max(axis=(1, 2)))
