"""How far agents are from each other."""

import numpy as np
from numpy.typing import ArrayLike

from .arrays import Array


def spread(rows: ArrayLike) -> float:
    """The largest distance of any entry from the mean of the rows, which are the agents."""
    return float(_from_mean(np.asarray(rows, dtype=float)[None])[0][0])


def spread_by_step(values: Array) -> Array:
    """`spread` at each step, for values by step, agent and entry.

    Agents that are NaN are left out, and a step with fewer than two others gives NaN.
    """
    largest, count = _from_mean(values)
    return np.where(count > 1, largest, np.nan)


def _from_mean(values: Array) -> tuple[Array, Array]:
    count = (~np.isnan(values[:, :, 0])).sum(axis=1)
    with np.errstate(all="ignore"):
        mean = np.nansum(values, axis=1) / count[:, None]
        return np.fmax.reduce(np.abs(values - mean[:, None]), axis=(1, 2)), count
