"""Outputs that are angles, whose values a whole number of turns apart mean the same."""

import numpy as np

from .arrays import Array


def nearest_turn(values: Array, to: Array, turns: Array) -> Array:
    """`values`, each moved by whole turns to lie within half a turn of `to`.

    `turns` holds the size of a turn for each entry, and 0 where the entry is no angle. An entry
    that need not move keeps every bit. All three broadcast.
    """
    count = np.rint((to - values) / np.where(turns > 0, turns, np.inf))
    moved: Array = np.where(count != 0, values + count * turns, values)
    return moved
