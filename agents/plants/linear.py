"""Linear plants that differ from the nominal model, or that are coupled to each other."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import expm
from scipy.sparse.linalg import expm_multiply

from h2sync.common.arrays import Array
from h2sync.common.errors import SettingsError

from ..usercode.checks import Table, numbers, vector
from .base import LinearPlant, LocalPlant, PlantSetup, Recipe, World, WorldSetup, with_hidden

MATRICES = ("A", "B", "C1", "C", "E", "D1")
_DENSE = 1200
"""With more states and inputs than this in a world, its exponential is too large to keep."""


class LinearRecipe(Recipe):
    """The nominal model, with the matrices that the table gives in place of its own.

    With `dt` they are those of a discrete model, x⁺ = x + dt (A x + B u + E d). Its last states
    then hold the inputs of `dead_steps` steps.
    """

    keys = (*MATRICES, "x0", "dt", "dead_steps")

    def __init__(self, table: Table) -> None:
        if "C" in table and "C1" in table:
            raise SettingsError("C and C1 are two names for one matrix: give only one")
        self._x0 = vector(table, "x0")
        self._dt: float | None = table.get("dt")
        self._dead_steps: int = table.get("dead_steps", 0)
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
        shown = len(setup.A) * (self._x0 is None)
        if self._dt is not None:
            return _PartlyShown(model, np.eye(n) + self._dt * model.A, self._dt * np.eye(n), shown)
        both = expm(np.block([[model.A, np.eye(n)], [np.zeros((n, 2 * n))]]) * setup.step)
        return _PartlyShown(
            model, np.array(both[:n, :n], float), np.array(both[:n, n:], float), shown
        )

    def _model(self, setup: PlantSetup) -> PlantSetup:
        if self._dt is not None and not math.isclose(self._dt, setup.step, rel_tol=1e-9):
            raise SettingsError(
                "it is a discrete model that holds at its own sample time alone: set run.step = "
                f"{self._dt:.12g}, or give the continuous model"
            )
        if setup.discrete and not self._given.keys() >= {"A", "B"}:
            raise SettingsError("beside a discrete model, it needs both its own A and its own B")
        x0 = setup.x0 if self._x0 is None else self._x0
        x0 = with_hidden(x0, self._dead_steps * setup.B.shape[1])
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


class _PartlyShown(LinearPlant):
    """Its first `shown` states are the nominal model's."""

    def __init__(self, setup: PlantSetup, Phi: Array, S: Array, shown: int) -> None:
        super().__init__(setup, Phi, S)
        self._shown = shown

    def state(self) -> Array | None:  # type: ignore[override]
        return super().state()[: self._shown] if self._shown else None


class CoupledPlants(World):
    """ẋ_i = A x_i + B u_i + E d_i + K Σ b_ij (x_j − x_i), exactly for u and d held over the step.

    `coupling` is K. Each of the `links` is j, i and b_ij.
    """

    def __init__(
        self, setup: WorldSetup, coupling: Array, links: Sequence[tuple[str, str, float]]
    ) -> None:
        self._setup, self._x = setup, setup.x0
        rows = {agent: row for row, agent in enumerate(setup.agents)}
        ends = [rows[link[1]] for link in links], [rows[link[0]] for link in links]
        weights = sparse.csr_array(([link[2] for link in links], ends), shape=(len(rows),) * 2)
        laplacian: Any = sparse.diags_array(weights.sum(axis=1)) - weights
        A: Any = sparse.kron(sparse.eye_array(len(rows)), setup.A) - sparse.kron(
            laplacian, coupling
        )
        # The second half of the state is the held B u + E d.
        size = self._x.size
        blocks: Any = [[A, sparse.eye_array(size)], [None, sparse.csr_array((size, size))]]
        held: Any = sparse.block_array(blocks)
        self._rates = sparse.csr_array(held * setup.step)
        self._update = expm(self._rates.toarray())[:size] if 2 * size <= _DENSE else None

    def measure(self, d: Array) -> Array:
        y: Array = self._x.dot(self._setup.C1.T) + d.dot(self._setup.D1.T)
        return y

    def advance(self, u: Array, d: Array) -> None:
        both = np.concatenate([self._x, u.dot(self._setup.B.T) + d.dot(self._setup.E.T)]).ravel()
        x = expm_multiply(self._rates, both) if self._update is None else self._update.dot(both)
        self._x = np.reshape(x[: self._x.size], self._x.shape)

    def state(self) -> Array:
        return self._x

    def save(self) -> bytes:
        return self._x.astype("<f8").tobytes()

    def restore(self, saved: bytes) -> None:
        self._x = np.frombuffer(saved, "<f8").reshape(self._x.shape)
