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
