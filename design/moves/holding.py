"""The states from which a constant input keeps some entries of x where they are."""

from collections.abc import Sequence

import numpy as np

from h2sync.common.arrays import Array
from h2sync.common.errors import DesignError

from .model import SampledModel

_RANK = 1e-10


class UnholdableError(DesignError):
    """No constant input keeps the named states at their values."""


class Holding:
    """The conditions `rows`·x = `values` under which the `named` states can stay at `wanted`.

    They stay if ẋ is a motion that never shows in them. It must not grow either: else a cart
    would keep its place while its pendulum falls. The rows are independent.
    """

    def __init__(self, model: SampledModel, named: Sequence[int], wanted: Array) -> None:
        self._model = model
        states, units = len(model.A), model.units
        self._unseen = _unseen_motions(model, named)
        # Each row is the equation of one state, so scaling by row takes the stiffness out.
        size = _or_one(np.abs(np.hstack([model.balanced, model.B / units[:, None]])).max(axis=1))
        self._A = model.A / (units * size)[:, None]
        self._B = model.B / (units * size)[:, None]
        self._seen = _complement(self._unseen / size[:, None])
        unaided = _complement(np.hstack([self._B, self._unseen / size[:, None]]))

        free = [state for state in range(states) if state not in named]
        lengths = _or_one(np.linalg.norm(self._A[:, free], axis=0))
        left = -unaided @ self._A[:, named] @ wanted
        U, singular, Vt = _significant(unaided @ self._A[:, free] / lengths)
        rounding = 1e-9 * np.linalg.norm(np.abs(self._A[:, named]) @ np.abs(wanted))
        if np.linalg.norm(left - U @ (U.T @ left)) > rounding:
            raise UnholdableError
        further = np.zeros((len(singular), states))
        further[:, free] = Vt * lengths
        self.rows = np.vstack([np.eye(states)[list(named)], further])
        self.values = np.concatenate([wanted, U.T @ left / singular])

    def input_at(self, x: Array) -> tuple[Array, Array]:
        """The least constant input that holds a state which meets the conditions, and its ẋ."""
        model = self._model
        size = float(np.abs(self._B).max()) or 1.0
        U, singular, Vt = _significant(self._seen @ self._B / size)
        pull = self._seen @ self._A @ x
        pull[np.abs(pull) <= 1e-13 * (np.abs(self._seen) @ np.abs(self._A) @ np.abs(x))] = 0
        u = 0.0 - Vt.T @ (U.T @ pull / singular) / size
        rate = (model.A @ x + model.B @ u) / model.units
        return u, self._unseen @ (self._unseen.T @ rate) * model.units


def _unseen_motions(model: SampledModel, named: Sequence[int]) -> Array:
    """Orthonormal columns, in balanced coordinates, for all that neither shows nor grows."""
    A = model.balanced
    rows = np.eye(len(A))[list(named)]
    explored = 0
    while explored < len(rows) < len(A):
        row = rows[explored]
        rows = _extended(rows, row @ A, float(np.linalg.norm(np.abs(row) @ np.abs(A))))
        explored += 1
    for row in model.growing:
        rows = _extended(rows, row, 1.0)
    return _complement(rows.T).T


def _extended(rows: Array, new: Array, size: float) -> Array:
    for _ in range(2):
        new = new - rows.T @ (rows @ new)
    length = np.linalg.norm(new)
    return np.vstack([rows, _cleaned(new / length)]) if length > _RANK * size else rows


def _complement(columns: Array) -> Array:
    """Orthonormal rows that are zero on all of these columns, whatever their lengths."""
    U, singular, _ = np.linalg.svd(columns / _or_one(np.linalg.norm(columns, axis=0)))
    return _cleaned(U[:, int((singular > _RANK).sum()) :].T)


def _significant(matrix: Array) -> tuple[Array, Array, Array]:
    U, singular, Vt = np.linalg.svd(matrix, full_matrices=False)
    kept = singular > _RANK
    return U[:, kept], singular[kept], Vt[kept]


def _cleaned(unit_vectors: Array) -> Array:
    return np.where(np.abs(unit_vectors) < 1e-15, 0.0, unit_vectors)


def _or_one(sizes: Array) -> Array:
    return np.where(sizes > 0, sizes, 1.0)
