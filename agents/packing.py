"""Reading and multiplying packed numbers, at the speed that every step needs."""

import struct
from collections.abc import Callable

import numpy as np

from h2sync.common.arrays import Array

_KEPT = 256


class _Unpackers(dict[int, Callable[[bytes], tuple[float, ...]]]):
    def __missing__(self, size: int) -> Callable[[bytes], tuple[float, ...]]:
        if len(self) >= _KEPT:
            self.clear()
        self[size] = struct.Struct(f"<{size // 8}d").unpack
        return self[size]


UNPACK = _Unpackers()
"""By size in bytes, the function that gives the numbers."""


def product_with(matrix: Array) -> Callable[[bytes], Array]:
    """The function that multiplies a packed vector by `matrix`.

    At these sizes, joining bytes is several times faster than numpy's concatenate, and filling one
    array is faster than making a new one.
    """
    vector = np.zeros(matrix.shape[1])
    room, dot = vector.data.cast("B"), matrix.dot

    def product(packed: bytes) -> Array:
        room[:] = packed
        result: Array = dot(vector)
        return result

    return product
