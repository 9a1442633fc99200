"""The type of every signal and matrix."""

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
