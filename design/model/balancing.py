"""Balanced coordinates, which depend on a plant's response from u to y alone.

They are those of LQG balancing, which unstable plants have too: the two Riccati equations with unit
weights on u and y have the same diagonal solution in them.
"""

from functools import lru_cache

import numpy as np

from h2sync.common.arrays import Array

from ..solvers.riccati import discrete_solution, stabilising_solution
from .plant import Plant

_LEAST = 1e-12
"""A state that is hardly reached or seen counts as this share of the one that is most."""


@lru_cache(maxsize=8)
def balancing_map(plant: Plant) -> tuple[Array, Array] | None:
    """T and its inverse, where T x is balanced. None unless stabilisable and detectable."""
    A, B, C1, dt = plant.A, plant.B, plant.C1, plant.fixed_step
    if dt is None:
        P, Q = stabilising_solution(A, B, C1.T @ C1), stabilising_solution(A.T, C1.T, B @ B.T)
    else:
        P, Q = discrete_solution(A, B, C1.T @ C1, dt), discrete_solution(A.T, C1.T, B @ B.T, dt)
    if P is None or Q is None or not (P.any() and Q.any()):
        return None
    seen, reached = _root(P), _root(Q)
    U, singular, Vt = np.linalg.svd(seen @ reached.T)
    scale = np.sqrt(np.maximum(singular, _LEAST * singular[0]))
    return U.T @ seen / scale[:, None], reached.T @ Vt.T / scale


def margin_weight(plant: Plant, *, control: bool) -> Array:
    """What σ, or else ε, multiplies in its Riccati equation. A dead time needs no margin."""
    if plant.dead_time:
        weight, order = np.eye(len(plant.A)), plant.order
        weight[plant.waiting] = 0
        weight[:order, :order] = margin_weight(plant.undelayed, control=control)
        return weight
    maps = balancing_map(plant) if plant.defaults == "io" else None
    if maps is None:
        return np.eye(len(plant.A))
    return np.asarray(maps[0].T @ maps[0] if control else maps[1] @ maps[1].T)


def _root(X: Array) -> Array:
    """A regular R with RᵀR = X, but for a floor. Each state keeps its digits, whatever its unit."""
    diagonal = np.abs(np.diag(X))
    units = np.sqrt(np.where(diagonal > 0, diagonal, _LEAST * diagonal.max()))
    values, vectors = np.linalg.eigh(X / np.outer(units, units))
    return np.asarray(np.sqrt(np.maximum(values, _LEAST))[:, None] * vectors.T * units)
