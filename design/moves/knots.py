"""The least-effort way through conditions at knots, solved for all knots at once.

Between two knots the best input is Γᵀ (Φᵀ)^j λ, and it moves the state by the Gramian times λ. The
states at the knots stay unknowns, so nothing is ever carried through more than one leg. That is
what keeps an unstable plant accurate, whose Gramian over the whole move would be useless.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from h2sync.common.arrays import Array

from .legs import Steps
from .model import SampledModel

# Each state gets a fictitious input this weak, so that the equations can be solved even where
# the real one does not reach. Refinement takes it out again, and what it still does is the error.
_WEAK = 1e-14
_REFINEMENTS = 30
_EPSILON = float(np.finfo(np.float64).eps)


class Way(NamedTuple):
    """The state at the end of each leg, and each leg's costate.

    `error` is how far the inputs fall short of these states, relative to what is asked of them.
    """

    states: Array
    costates: Array
    error: float


def solve_knots(
    model: SampledModel, x0: Array, push: Array, lengths: Steps, rows: Any, values: Array
) -> Way:
    """The way from x0, by legs of these lengths, whose stacked states X have rows·X = values.

    `rows` is sparse and has full rank. The constant input `push` acts as well, and costs nothing.
    """
    count, n = len(lengths), len(x0)
    distinct, kind = np.unique(lengths, return_inverse=True)
    spans = [model.doublings.span(int(length)) for length in distinct]
    reaches = np.array([_reach(model, int(length)) for length in distinct])[kind]
    scale = reaches[np.argsort(lengths)[count // 2]]
    T = np.array([span.power for span in spans])[kind] * scale / scale[:, None]
    W = np.array([span.gramian for span in spans])[kind] / scale / scale[:, None]
    forced = np.array([span.total @ model.Gamma @ push for span in spans])[kind] / scale
    forced[0] += T[0] @ (x0 / scale)

    rows = sparse.csr_array(rows @ sparse.diags_array(np.tile(scale, count)))
    sizes = np.sqrt(rows.power(2).sum(axis=1))
    rows = sparse.diags_array(1 / sizes) @ rows
    gramians, carried = _blocks(W, 0), _blocks(T[1:], 1)
    dynamics = sparse.eye_array(count * n) - carried
    layout: Any = [[-gramians, dynamics, None], [dynamics.T, None, rows.T], [None, rows, None]]
    exact = sparse.block_array(layout, format="csc")
    wanted = np.concatenate([forced.ravel(), np.zeros(count * n), values / sizes])
    weak = np.zeros(len(wanted))
    weak[: count * n] = _WEAK * (reaches / scale).ravel() ** 2
    solve = splu(sparse.csc_array(exact - sparse.diags_array(weak))).solve

    solution, left = solve(wanted), np.inf
    for _ in range(_REFINEMENTS):
        residual = wanted - exact @ solution
        before, left = left, np.abs(residual[: count * n]).max()
        if not left < 0.95 * before:
            break
        solution += solve(residual)
    costates, states = solution[: count * n], solution[count * n : 2 * count * n]

    asked = dynamics @ states - forced.ravel()
    short = np.abs(asked - gramians @ costates) + _EPSILON * (abs(gramians) @ np.abs(costates))
    rounding = 64 * _EPSILON * (abs(dynamics) @ np.abs(states) + np.abs(forced).ravel())
    weight = (scale / reaches).ravel()
    size = max(np.abs(asked * weight).max(), 1e-300)
    error = float((np.maximum(short - rounding, 0) * weight).max() / size)
    states[np.abs(states * weight) <= 1e-13 * size] = 0
    return Way(states.reshape(count, n) * scale, costates.reshape(count, n) / scale, error)


def _reach(model: SampledModel, steps: int) -> Array:
    """How far an input of unit effort moves each state in these steps: its natural unit.

    Where effects cancel, it is their size that counts, and not the rounding that is left.
    """
    reach = np.abs(model.Gamma).max(axis=1)
    for span in model.doublings.up_to(steps):
        own = np.sqrt(np.abs(np.diag(span.gramian)))
        reach = np.maximum.reduce([reach, own, np.abs(span.power) @ own])
    driven = model.B.any(axis=1)
    for _ in model.A:
        driven = driven | model.A[:, driven].any(axis=1)
    driven &= reach > 0
    return np.where(driven, reach, reach[driven].min() if driven.any() else 1.0)


def _blocks(blocks: Array, below: int) -> Any:
    """A sparse matrix with these square blocks on the diagonal that lies `below` the main one."""
    count, n = len(blocks), blocks.shape[1]
    starts = np.concatenate([np.zeros(below, dtype=int), np.arange(count + 1)])
    side = (count + below) * n
    layout: Any = blocks, np.arange(count), starts
    matrix = sparse.bsr_array(layout, shape=(side, side), blocksize=(n, n)).tocsr()
    matrix.eliminate_zeros()
    return matrix
