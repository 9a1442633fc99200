"""A linear plant that differs from the nominal model."""

from dataclasses import replace

import numpy as np
from scipy.linalg import expm

from h2sync.common.arrays import Array
from h2sync.common.errors import SettingsError

from ..usercode.checks import Table, numbers, vector
from .base import LinearPlant, LocalPlant, PlantSetup, Recipe

MATRICES = ("A", "B", "C1", "C", "E", "D1")


class LinearRecipe(Recipe):
    """The nominal model, with the matrices that the table gives in place of its own."""

    keys = (*MATRICES, "x0")

    def __init__(self, table: Table) -> None:
        if "C" in table and "C1" in table:
            raise SettingsError("C and C1 are two names for one matrix: give only one")
        self._x0 = vector(table, "x0")
        self._given = {
            "C1" if name == "C" else name: matrix
            for name in MATRICES
            if (matrix := numbers(table, name)) is not None
        }

    def check(self, setup: PlantSetup) -> None:
        self._model(setup)

    def open(self, setup: PlantSetup) -> LocalPlant:
        model = self._model(setup)
        n = len(model.A)
        both = expm(np.block([[model.A, np.eye(n)], [np.zeros((n, 2 * n))]]) * setup.step)
        kind = LinearPlant if self._x0 is None else _HiddenPlant
        return kind(model, np.array(both[:n, :n], float), np.array(both[:n, n:], float))

    def _model(self, setup: PlantSetup) -> PlantSetup:
        x0 = setup.x0 if self._x0 is None else self._x0
        n, m, (p, q) = len(x0), setup.B.shape[1], setup.D1.shape
        shapes = {"A": (n, n), "B": (n, m), "C1": (p, n), "E": (n, q), "D1": (p, q)}
        found = {}
        for name, shape in shapes.items():
            matrix: Array = self._given.get(name, getattr(setup, name))
            if matrix.ndim < 2 and 1 in shape and matrix.size == max(shape):
                matrix = matrix.reshape(shape)
            if matrix.shape != shape:
                whose = name if name in self._given else f"the nominal {name}"
                cure = "x0, A, B, C1 and E"
                raise SettingsError(
                    f"{whose} is {'×'.join(map(str, np.atleast_2d(matrix).shape))}, but must be "
                    f"{shape[0]}×{shape[1]}. A model of another order needs its own {cure}"
                )
            found[name] = matrix
        return replace(setup, x0=x0, **found)  # type: ignore[arg-type]


class _HiddenPlant(LinearPlant):
    def state(self) -> None:  # type: ignore[override]
        return None
