"""The type of every signal and matrix, and a few operations on them."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]


def frozen(values: Any) -> Array:
    """A read-only copy in C order, so that products round alike whatever the source was."""
    array = np.array(values, dtype=np.float64, order="C")
    array.flags.writeable = False
    return array


def nearest_turn(values: Array, to: Array, turns: Array) -> Array:
    """`values`, each moved by whole turns to lie within half a turn of `to`.

    `turns` holds the size of a turn for each entry, and 0 where the entry is no angle. An entry
    that need not move keeps every bit. All three broadcast.
    """
    count = np.rint((to - values) / np.where(turns > 0, turns, np.inf))
    moved: Array = np.where(count != 0, values + count * turns, values)
    return moved


# OpenBLAS shares a product of over 10,000 terms among its threads. Waking them, and moving the
# numbers to their caches and back, takes several times as long as the product.
_TERMS = 10_000


def inner(one: Array, other: Array) -> float:
    """The sum of the products of all their entries."""
    if one.size <= _TERMS:
        return float(np.vdot(one, other))
    one, other, total = one.ravel(), other.ravel(), 0.0
    for start in range(0, len(one), _TERMS):
        total += float(one[start : start + _TERMS].dot(other[start : start + _TERMS]))
    return total
