"""The zero-order hold."""

import numpy as np
from scipy import linalg

from h2sync.common.arrays import Array


def exponentials(A: Array, step: float) -> tuple[Array, Array]:
    """Φ = e^{Ah} and S = ∫₀ʰ e^{As} ds, for any square A."""
    states = len(A)
    block = np.zeros((2 * states, 2 * states))
    block[:states] = np.hstack([A * step, np.eye(states)])
    with np.errstate(all="ignore"):
        top = np.asarray(linalg.expm(block), dtype=np.float64)[:states]
        return top[:, :states], top[:, states:] * step
