"""Checks that a plant's matrices fit each other."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from h2sync.common.arrays import Array, frozen
from h2sync.common.errors import DesignError
from h2sync.common.limits import DIMENSION
from h2sync.common.wording import counted

from .checks import as_array, as_matrix, size_of, weight_root


def dynamics(A: Any, B: Any, C1: Any) -> tuple[Array, Array, Array]:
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


def noise(A: Array, C1: Array, E: Any, D1: Any) -> tuple[Array, Array]:
    E = _beside(A, "E", E, axis=0)
    return E, _direct("D1", D1, ("C1", len(C1)), ("E", E.shape[1]))


def performance(A: Array, B: Array, C2: Any, D2: Any) -> tuple[Array, Array]:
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


def independent_rows(matrix: Array) -> bool:
    # Rows are scaled first, because a small weight or an odd unit is not a singularity.
    lengths = np.abs(matrix).max(axis=1, keepdims=True)
    if lengths.min() < 1e-100:
        return False
    return bool(np.linalg.matrix_rank(matrix / lengths, tol=1e-10) == len(matrix))


def given_or_built(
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


def refuse_direct_terms(D11: ArrayLike | None, D22: ArrayLike | None) -> None:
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
