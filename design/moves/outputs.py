"""Moves that name outputs: coordinates in which each of those is a state."""

from collections.abc import Sequence

import numpy as np
from scipy import linalg

from h2sync.common.arrays import Array
from h2sync.common.errors import DesignError

from .segments import SampledModel, Segment


class DependentError(DesignError):
    """Some of the named states and outputs follow from the others."""


class Coordinates:
    """The `model` in the states T x, of which the `named` ones are the given `signals`.

    Signals count the entries of x, and then those of y = C1 x. Each output takes the place of the
    state that shows most in it.
    """

    def __init__(self, model: SampledModel, C1: Array, signals: Sequence[int]) -> None:
        n = len(model.A)
        self.model, self.named, self.T = model, list(signals), np.eye(n)
        outputs = [position for position, signal in enumerate(signals) if signal >= n]
        self._changed = bool(outputs)
        if not outputs:
            return
        rows = C1[[signals[position] - n for position in outputs]]
        free = np.setdiff1d(np.arange(n), signals)
        lengths = np.abs(rows).max(axis=1, keepdims=True)
        shown = rows[:, free] / np.where(lengths > 0, lengths, 1)
        if len(free) < len(rows) or np.linalg.matrix_rank(shown, tol=1e-10) < len(rows):
            raise DependentError
        places = free[linalg.qr(shown, mode="r", pivoting=True)[1][: len(rows)]]
        self.T[places] = rows
        for position, place in zip(outputs, places.tolist(), strict=True):
            self.named[position] = place
        self._back = np.asarray(np.linalg.inv(self.T), dtype=np.float64)
        A, B = _product(_product(self.T, model.A), self._back), _product(self.T, model.B)
        self.model = SampledModel(A, B, model.step, model.dt)

    def restored(self, segments: list[Segment]) -> list[Segment]:
        """Segments of `model`, in the plant's own states."""
        if not self._changed:
            return segments
        T, back = self.T, self._back
        return [
            each._replace(
                x=(back @ each.x).tolist(),
                drift=(back @ each.drift).tolist(),
                costate=each.costate and (T.T @ each.costate).tolist(),
                M=each.M and (back @ each.M @ T).tolist(),
            )
            for each in segments
        ]


def _product(left: Array, right: Array) -> Array:
    """With exact zeros where terms cancel, as the planner reads a model's structure from them."""
    product = left @ right
    return np.where(np.abs(product) <= 1e-14 * (np.abs(left) @ np.abs(right)), 0.0, product)
