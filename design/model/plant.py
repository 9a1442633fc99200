"""One agent's model."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from h2sync.common.arrays import Array, frozen
from h2sync.common.errors import DesignError
from h2sync.common.limits import DIMENSION
from h2sync.common.wording import counted

from .checks import as_array, as_matrix, size_of, weight_root

_NAMES = ("A", "B", "C1", "E", "D1", "C2", "D2")


@dataclass(frozen=True, eq=False)
class Plant:
    """The agent ẋ = A x + B u + E d, y = C1 x + D1 d, z = C2 x + D2 u.

    The matrices are read-only float arrays. D1 D1ᵀ and D2ᵀ D2 are positive definite, and cross
    terms are allowed. `from_matrices` builds E, D1, C2 and D2 from weights.
    """

    A: Array
    B: Array
    C1: Array
    E: Array
    D1: Array
    C2: Array
    D2: Array

    def __post_init__(self) -> None:
        A, B, C1 = _dynamics(self.A, self.B, self.C1)
        E, D1 = _noise(A, C1, self.E, self.D1)
        C2, D2 = _performance(A, B, self.C2, self.D2)
        if not _independent_rows(D1):
            raise DesignError(
                "plant.D1 is singular: D1·D1ᵀ must be positive definite, so that every "
                "measurement has noise. Set plant.sensor_noise to a positive number"
            )
        if not _independent_rows(D2.T):
            raise DesignError(
                "plant.D2 is singular: D2ᵀ·D2 must be positive definite, so that every "
                "input has a cost. Set plant.input_weight to a positive number"
            )
        for name, matrix in zip(_NAMES, (A, B, C1, E, D1, C2, D2), strict=True):
            object.__setattr__(self, name, matrix)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Plant) and all(
            np.array_equal(getattr(self, name), getattr(other, name)) for name in _NAMES
        )

    def __hash__(self) -> int:
        return hash(tuple(tuple(getattr(self, name).flat) for name in _NAMES))

    @classmethod
    def from_matrices(
        cls,
        A: ArrayLike,
        B: ArrayLike,
        C1: ArrayLike,
        *,
        E: ArrayLike | None = None,
        D1: ArrayLike | None = None,
        C2: ArrayLike | None = None,
        D2: ArrayLike | None = None,
        process_noise: ArrayLike | None = None,
        sensor_noise: ArrayLike | None = None,
        state_weight: ArrayLike | None = None,
        input_weight: ArrayLike | None = None,
        D11: ArrayLike | None = None,
        D22: ArrayLike | None = None,
    ) -> Self:
        """Build a plant from matrices and weights, each a number, a diagonal or a matrix.

        Without E and D1, `process_noise` W and `sensor_noise` V give E = [W^½ 0] and
        D1 = [0 V^½]. Without C2 and D2, `state_weight` X and `input_weight` R give C2 = [X^½; 0]
        and D2 = [0; R^½]. All four default to 1. Beside E, `sensor_noise` appends noise channels;
        beside C2, `input_weight` appends rows. The direct terms D11 (d to z) and D22 (u to y)
        must be zero.
        """
        _refuse_direct_terms(D11, D22)
        A, B, C1 = _dynamics(A, B, C1)
        states, inputs, outputs = len(A), B.shape[1], len(C1)

        if E is None and sensor_noise is None:
            sensor_noise = 1
        if C2 is None and input_weight is None:
            input_weight = 1
        E = _given_or_built(("E", "D1", "process_noise"), E, D1, process_noise, states)
        C2 = _given_or_built(("C2", "D2", "state_weight"), C2, D2, state_weight, states)
        E, D1 = _noise(A, C1, E, D1)
        C2, D2 = _performance(A, B, C2, D2)

        if sensor_noise is not None:
            root = weight_root("plant.sensor_noise", sensor_noise, outputs, "measured output")
            E, D1 = np.hstack([E, np.zeros((states, outputs))]), np.hstack([D1, root])
        if input_weight is not None:
            root = weight_root("plant.input_weight", input_weight, inputs, "input")
            C2, D2 = np.vstack([C2, np.zeros((inputs, states))]), np.vstack([D2, root])
        return cls(A, B, C1, frozen(E), frozen(D1), frozen(C2), frozen(D2))

    @classmethod
    def from_statespace(cls, system: Any, **keywords: ArrayLike | None) -> Self:
        """Build a plant from a continuous-time python-control or scipy `StateSpace` from u to y.

        The keywords are those of `from_matrices`.
        """
        if not all(hasattr(system, name) for name in "ABCD"):
            raise DesignError(
                f"plant is a {type(system).__name__}, not a state-space model: "
                "convert it with control.ss(...) or its to_ss()"
            )
        if getattr(system, "dt", None):
            raise DesignError(
                f"plant is a discrete-time model (dt = {system.dt}): give the continuous-time "
                "model, and set run.step to sample it"
            )
        _refuse_direct_terms(None, system.D if np.size(system.D) else None)
        return cls.from_matrices(system.A, system.B, system.C, **keywords)


def _dynamics(A: Any, B: Any, C1: Any) -> tuple[Array, Array, Array]:
    A = as_matrix("plant.A", A)
    if A.shape[0] != A.shape[1]:
        raise DesignError(f"plant.A is {size_of(A)}: A must be square, one row per state")
    B = _beside(A, "B", B, axis=0)
    C1 = _beside(A, "C1", C1, axis=1)
    sizes = (("A", len(A), "states"), ("B", B.shape[1], "inputs"), ("C1", len(C1), "outputs"))
    for name, count, noun in sizes:
        if count > DIMENSION:
            raise DesignError(
                f"plant.{name} has {count} {noun}, above the limit of {DIMENSION}: reduce the model"
            )
    return A, B, C1


def _beside(A: Array, name: str, value: Any, *, axis: int) -> Array:
    """A matrix that needs one row (axis 0) or one column (axis 1) per state."""
    matrix = as_matrix(f"plant.{name}", value, column=(axis == 0) == (len(A) > 1))
    if matrix.shape[axis] != len(A):
        noun = ("row", "column")[axis]
        raise DesignError(
            f"plant.{name} has {counted(matrix.shape[axis], noun)}, but A is {size_of(A)}: "
            f"{name} needs one {noun} per state"
        )
    return matrix


def _noise(A: Array, C1: Array, E: Any, D1: Any) -> tuple[Array, Array]:
    E = _beside(A, "E", E, axis=0)
    return E, _direct("D1", D1, ("C1", len(C1)), ("E", E.shape[1]))


def _performance(A: Array, B: Array, C2: Any, D2: Any) -> tuple[Array, Array]:
    C2 = _beside(A, "C2", C2, axis=1)
    return C2, _direct("D2", D2, ("C2", len(C2)), ("B", B.shape[1]))


def _direct(name: str, value: Any, rows: tuple[str, int], columns: tuple[str, int]) -> Array:
    """D1 or D2. As in MATLAB, a lone 0 stands for zeros of any size."""
    shape = (rows[1], columns[1])
    matrix = as_matrix(f"plant.{name}", 0 if value is None else value, column=shape[1] == 1)
    if matrix.size == 1 and not matrix.any():
        return frozen(np.zeros(shape))
    if matrix.shape != shape:
        raise DesignError(
            f"plant.{name} is {size_of(matrix)}, but it must be {shape[0]}×{shape[1]}: "
            f"{name} needs as many rows as {rows[0]} and as many columns as {columns[0]}"
        )
    return matrix


def _independent_rows(matrix: Array) -> bool:
    # Rows are scaled first, because a small weight or an odd unit is not a singularity.
    lengths = np.abs(matrix).max(axis=1, keepdims=True)
    if lengths.min() < 1e-100:
        return False
    return bool(np.linalg.matrix_rank(matrix / lengths, tol=1e-10) == len(matrix))


def _given_or_built(
    names: tuple[str, str, str], matrix: ArrayLike | None, direct: object, weight: Any, states: int
) -> ArrayLike:
    """E or C2 as given, or else the root of its weight."""
    name, direct_name, weight_name = names
    if matrix is None and direct is not None:
        raise DesignError(
            f"plant.{direct_name} is given without plant.{name}: give both, or only weights"
        )
    if matrix is not None and weight is not None:
        raise DesignError(
            f"plant.{weight_name} and plant.{name} are both given, but the first only serves "
            "to build the second: remove one"
        )
    if matrix is None:
        return weight_root(f"plant.{weight_name}", 1 if weight is None else weight, states, "state")
    return matrix


def _refuse_direct_terms(D11: ArrayLike | None, D22: ArrayLike | None) -> None:
    if D11 is not None and as_array("plant.D11", D11).any():
        raise DesignError(
            "plant.D11 is a direct term from d to z, which makes the H2 cost infinite: "
            "set it to zero, or pass d through a low-pass filter whose states are part of A"
        )
    if D22 is not None and as_array("plant.D22", D22).any():
        raise DesignError(
            "plant.D22 (D) is a direct term from u to y, which the protocol does not allow: "
            "subtract D·u from the measurement and set it to zero, or add the sensor's lag to A"
        )
