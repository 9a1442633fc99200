"""The inner product of two signals, on one core."""

import numpy as np

from h2sync.common.arrays import Array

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
