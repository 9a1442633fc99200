"""The protocol's random numbers. Each depends on its step alone, so blocks come at once."""

import hashlib
from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from h2sync.common.arrays import Array

_Words = NDArray[np.uint64]
_GOLDEN = 0x9E3779B97F4A7C15
_ROUNDS = (30, np.uint64(0xBF58476D1CE4E5B9)), (27, np.uint64(0x94D049BB133111EB))
_AT_ONCE = 12_288
"""Numbers in one pass, so that its arrays stay in the processor's cache."""

_SECTOR_BITS = 12
_FINE_BITS = 53 - _SECTOR_BITS
_MIDDLES = 2 * np.pi * (np.arange(2**_SECTOR_BITS) + 0.5) / 2**_SECTOR_BITS
_COSINES, _SINES = np.cos(_MIDDLES), np.sin(_MIDDLES)


class Streams:
    """One stream of numbers for each name. Draws are by step and stream."""

    def __init__(self, names: Iterable[str]) -> None:
        heads = b"".join(hashlib.sha256(name.encode()).digest()[:8] for name in names)
        self._keys = np.frombuffer(heads, ">u8").astype(np.uint64)
        self._rows = max(1, _AT_ONCE // max(1, len(self._keys)))

    def uniform(self, first: int, count: int) -> Array:
        """Numbers in (0, 1], for `count` steps from `first`."""
        draws = np.empty((count, len(self._keys)))
        counters = self._counters(count, 1)
        for row in range(0, count, self._rows):
            part = draws[row : row + self._rows]
            _to_uniform(_hashed(counters[: len(part)], first + row + 1), part)
        return draws

    def normal(self, first: int, count: int) -> Array:
        """Standard normal numbers, for `count` steps from `first`."""
        draws = np.empty((count, len(self._keys)))
        counters = self._counters(count, 2)
        for row in range(0, count, self._rows):
            part, index = draws[row : row + self._rows], 2 * (first + row)
            _to_uniform(_hashed(counters[: len(part)], index + 1), part)
            np.log(part, out=part)
            part *= -2
            np.sqrt(part, out=part)
            part *= _cosine(_hashed(counters[: len(part)], index + 2))
        return draws

    def _counters(self, count: int, stride: int) -> _Words:
        indices = np.arange(0, stride * min(count, self._rows), stride, dtype=np.uint64)
        return self._keys + (indices * np.uint64(_GOLDEN))[:, None]


def _hashed(counters: _Words, index: int) -> NDArray[np.int64]:
    """The top 53 bits of SplitMix64, `index` places further on."""
    z = counters + np.uint64(index * _GOLDEN % 2**64)
    shifted = np.empty_like(z)
    for shift, factor in _ROUNDS:
        z ^= np.right_shift(z, shift, out=shifted)
        z *= factor
    z ^= np.right_shift(z, 31, out=shifted)
    z >>= 11
    return z.view(np.int64)


def _to_uniform(bits: NDArray[np.int64], out: Array) -> None:
    bits += 1
    out[...] = bits
    out *= 2.0**-53


def _cosine(bits: NDArray[np.int64]) -> Array:
    """cos(2π (bits + 1) / 2⁵³) to rounding, from a table and a short series: np.cos is slower."""
    sector = bits >> _FINE_BITS
    bits &= 2**_FINE_BITS - 1
    bits -= 2 ** (_FINE_BITS - 1) - 1
    angle = bits.astype(np.float64)
    angle *= 2 * np.pi * 2.0**-53
    square = angle * angle
    sine = square * (-1 / 6)
    sine += 1
    sine *= angle
    sine *= _SINES.take(sector, mode="wrap")
    cosine = np.multiply(square, 1 / 24, out=angle)
    cosine -= 0.5
    cosine *= square
    cosine += 1
    cosine *= _COSINES.take(sector, mode="wrap")
    cosine -= sine
    return cosine
