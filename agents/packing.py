"""Reading packed numbers, at the speed that every step needs."""

import struct
from collections.abc import Callable

_KEPT = 256


class _Unpackers(dict[int, Callable[[bytes], tuple[float, ...]]]):
    def __missing__(self, size: int) -> Callable[[bytes], tuple[float, ...]]:
        if len(self) >= _KEPT:
            self.clear()
        self[size] = struct.Struct(f"<{size // 8}d").unpack
        return self[size]


UNPACK = _Unpackers()
"""By size in bytes, the function that gives the numbers."""
