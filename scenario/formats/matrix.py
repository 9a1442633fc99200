"""Matrices and vectors, however they are written inline."""

from typing import Any

import numpy as np

from h2sync.common.arrays import Array, frozen
from h2sync.common.errors import ScenarioError
from h2sync.common.limits import MAGNITUDE, MATRIX_SIDE
from h2sync.common.wording import brief

from ..checks import located, number
from .matlab import parse_matlab


def matrix(value: Any, key: str, *, square: bool = False) -> Array:
    """A number, a list, a list of rows, an array or MATLAB spelling, as an array of floats.

    `square` says that a square matrix is wanted, which settles what nested brackets mean.
    """
    if isinstance(value, str):
        with located(key):
            value = parse_matlab(value, square=square)
    if hasattr(value, "shape"):
        check_shape(value.shape, key)
        array = np.asarray(value.toarray() if hasattr(value, "toarray") else value)
        if array.dtype.kind == "c" and not array.imag.any():
            array = array.real
        if array.dtype.kind not in "biuf":
            found = "complex numbers" if array.dtype.kind == "c" else "more than numbers"
            raise ScenarioError(f"{key} holds {found}, but must be a real matrix")
        return np.array(array, dtype=float, order="C")
    if not isinstance(value, list | tuple):
        return np.array(number(value, key))
    if not any(map(_is_row, value)):
        check_shape((len(value),), key)
        return np.array(_entries(value, f"{key} entry"))
    for index, row in enumerate(value, 1):
        if not _is_row(row):
            raise ScenarioError(f"{key} row {index} is {brief(row)}, but must be a list of numbers")
        if len(row) != len(value[0]):
            raise ScenarioError(
                f"{key} row {index} has {len(row)} entries, but row 1 has {len(value[0])}"
            )
    check_shape((len(value), len(value[0])), key)
    return np.array([_entries(row, f"{key} row {i}, column") for i, row in enumerate(value, 1)])


def check_shape(shape: tuple[int, ...], key: str) -> None:
    """Refuse what is no matrix, or too large a one."""
    if len(shape) > 2:
        raise ScenarioError(f"{key} has {len(shape)} dimensions, but a matrix has 2")
    if any(side > MATRIX_SIDE for side in shape):
        raise ScenarioError(
            f"{key} is {'×'.join(map(str, shape))}: the limit is {MATRIX_SIDE:,} rows or columns"
        )


def vector(value: object, key: str, size: int, per: str, *, limit: bool = False) -> Array:
    """A read-only vector with one entry `per` something.

    A `limit` may hold infinite entries, and a single number serves for all of them.
    """
    array = matrix(value, key)
    if array.ndim == 2 and 1 not in array.shape:
        raise ScenarioError(f"{key} is a matrix, but must be a list with one number per {per}")
    if limit and array.size == 1 and not isinstance(value, list | tuple):
        array = np.full(size, array.item())
    if array.size != size:
        raise ScenarioError(f"{key} has {array.size} entries, but needs {size}: one per {per}")
    if not ((np.abs(array) <= MAGNITUDE) | (limit & np.isinf(array))).all():
        raise ScenarioError(f"{key} must hold finite numbers, at most {MAGNITUDE:g} in size")
    return frozen(array.ravel())


def _is_row(value: object) -> bool:
    return isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim > 0)


def _entries(row: Any, place: str) -> list[float]:
    return [
        entry if type(entry) is float else number(entry, f"{place} {index}")
        for index, entry in enumerate(row, 1)
    ]
