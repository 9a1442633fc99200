"""Working with packed numbers, at the speed that every step needs."""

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


def product_with(matrix: Array) -> Callable[[bytes], bytes]:
    """From a packed vector to its packed product with `matrix`, for one thread at a time.

    At these sizes, making arrays would take twice as long as the product.
    """
    given, found, dot = np.empty(matrix.shape[1]), np.empty(len(matrix)), matrix.dot
    room = given.data.cast("B")

    def product(vector: bytes) -> bytes:
        room[:] = vector
        dot(given, found)
        return found.tobytes()

    return product
