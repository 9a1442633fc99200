"""Turns users' numbers, matrices and weights into checked floats and read-only arrays."""

import math
import numbers
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from h2sync.common.arrays import Array, frozen
from h2sync.common.errors import DesignError
from h2sync.common.limits import DELAY, DIMENSION, MAGNITUDE, MATRIX_SIDE
from h2sync.common.wording import counted


def size_of(array: Array) -> str:
    return "×".join(map(str, array.shape))


def as_number(key: str, value: object, *, zero: bool = False) -> float:
    """A finite number above zero, or from zero if `zero` is set."""
    wanted = "zero or a positive number" if zero else "a positive number"
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise DesignError(f"{key} is {value!r:.40}, but it must be {wanted}")
    try:
        number = float(value)
    except OverflowError:
        number = math.inf
    if not math.isfinite(number) or number < 0 or (number == 0 and not zero):
        raise DesignError(f"{key} is {number:g}, but it must be {wanted}, and finite")
    if number > MAGNITUDE or 0 < number < 1 / MAGNITUDE:
        raise DesignError(
            f"{key} is {number:g}, outside {1 / MAGNITUDE:g} to {MAGNITUDE:g}: choose other units"
        )
    return number


def as_delay(value: object) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < 0:
        raise DesignError(f"run.delay is {value!r:.40}, but it must be a whole number of steps ≥ 0")
    if value > DELAY:
        raise DesignError(f"run.delay is above the limit of {DELAY:,} steps: use a longer step")
    return int(value)


def as_array(key: str, value: Any) -> Array:
    """A real, finite, non-empty number, vector or matrix."""
    if max(getattr(value, "shape", None) or (0,)) > MATRIX_SIDE:
        raise DesignError(f"{key} has more than {MATRIX_SIDE:,} rows or columns: reduce the model")
    try:
        array = np.asarray(value.toarray() if hasattr(value, "toarray") else value)
    except ValueError:
        raise DesignError(f"{key} has rows of different lengths: give each the same") from None
    if array.dtype.kind == "c":
        if np.any(array.imag):
            raise DesignError(f"{key} has complex entries: give a real state-space model")
        array = array.real
    if array.dtype.kind == "O" and all(isinstance(x, numbers.Real) for x in array.flat):
        array = np.clip(array, -1e300, 1e300).astype(np.float64)
    if array.dtype.kind not in "biuf":
        raise DesignError(f"{key} holds something that is not a number: give rows of numbers")
    if array.ndim > 2:
        raise DesignError(f"{key} has {array.ndim} dimensions: give a matrix, as a list of rows")
    if array.size == 0:
        raise DesignError(f"{key} is empty: give at least one row and one column")
    if max(array.shape, default=0) > MATRIX_SIDE:
        raise DesignError(f"{key} has more than {MATRIX_SIDE:,} rows or columns: reduce the model")
    array = frozen(array)
    table = np.atleast_2d(array)
    for row, column in np.argwhere(~(np.abs(table) <= MAGNITUDE))[:1]:
        entry = "NaN" if np.isnan(table[row, column]) else f"{table[row, column]:g}"
        raise DesignError(
            f"{key} has {entry} in row {row + 1}, column {column + 1}: "
            f"every entry must be finite, and at most {MAGNITUDE:g} in size"
        )
    return array


def as_matrix(key: str, value: Any, *, column: bool = False) -> Array:
    """A matrix. A flat list is one row, or one column if `column` is set."""
    array = as_array(key, value)
    if array.ndim == 2:
        return array
    return frozen(array.reshape((-1, 1) if column else (1, -1)))


def weight_root(key: str, value: Any, size: int, per: str) -> Array:
    """The symmetric square root of a weight given as a number, a diagonal or a matrix."""
    weight = as_array(key, value)
    if weight.size == 1:
        weight = weight.item() * np.eye(size)
    elif weight.size == size and size in weight.shape:
        weight = np.diag(weight.ravel())
    if weight.shape != (size, size):
        raise DesignError(
            f"{key} has size {size_of(weight)}, but the plant has {counted(size, per)}: "
            f"give a number, a diagonal of {size} or a {size}×{size} matrix"
        )
    rounding = 1e-12 * np.abs(weight).max()
    if np.abs(weight - weight.T).max() > rounding:
        raise DesignError(f"{key} is not symmetric: a weight must equal its transpose")
    diagonal = np.count_nonzero(weight) == np.count_nonzero(np.diag(weight))
    if diagonal:
        values, vectors, rounding = np.diag(weight), np.eye(size), 0.0
    else:
        values, vectors = np.linalg.eigh((weight + weight.T) / 2)
    if values.min() < -rounding:
        raise DesignError(
            f"{key} is {'indefinite' if values.max() > 0 else 'negative'}: it has the eigenvalue "
            f"{values.min():.6g}, but a weight must be positive semidefinite"
        )
    # The root of a rounding error is 1e-8, which would pass for a real weight.
    values = np.where(values > 1e-3 * rounding, values, 0.0)
    return frozen(vectors * np.sqrt(values) @ vectors.T)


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
    names: tuple[str, str, str],
    matrix: ArrayLike | None,
    direct: object,
    weight: Any,
    states: int,
    through: tuple[Array, str] | None = None,
) -> ArrayLike:
    """E or C2 as given, or else the root of its weight.

    `through` is C1 or Bᵀ, with a word for its rows. A weight is on those, unless it is by state.
    """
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
    if matrix is not None:
        return matrix
    key = f"plant.{weight_name}"
    weight = as_array(key, 1 if weight is None else weight)
    if through is None or (weight.size > 1 and states in weight.shape):
        return weight_root(key, weight, states, "state")
    return weight_root(key, weight, len(through[0]), through[1]) @ through[0]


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
