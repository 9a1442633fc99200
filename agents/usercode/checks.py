"""Checks of the table that describes a plant or a controller, and of what users' code returns.

A fault in a table raises `SettingsError`, and one in a returned value `BadValueError`.
"""

import math
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from h2sync.common.arrays import Array
from h2sync.common.errors import RunError, SettingsError
from h2sync.common.limits import SIGNAL
from h2sync.common.values import is_real
from h2sync.common.wording import suggest

Table = Mapping[str, Any]
_FLOAT = np.dtype(float)


def check_keys(table: Table, owner: str, known: Collection[str]) -> None:
    """Refuse a key that `owner` does not take."""
    for key in table:
        if key not in known:
            raise SettingsError(f"{owner} has no key {key!r}: {suggest(str(key), known)}")


def numbers(table: Table, key: str) -> Array | None:
    """The finite numbers under `key`, in any shape, or None without that key."""
    if key not in table:
        return None
    try:
        array = np.asarray(table[key])
    except ValueError:
        raise SettingsError(f"{key} has rows of different lengths") from None
    if array.dtype.kind not in "iuf" or not array.size or not np.isfinite(array).all():
        raise SettingsError(f"{key} is {table[key]!r:.60}, but must be a list of finite numbers")
    return array.astype(float)


def vector(table: Table, key: str) -> Array | None:
    """The list of numbers under `key`, or None without that key. One number is a list too."""
    array = numbers(table, key)
    if array is not None and array.size != max(array.shape, default=1):
        raise SettingsError(f"{key} is a matrix, but must be a list of numbers")
    return None if array is None else array.ravel()


def positive(table: Table, key: str, default: float) -> float:
    """The number above zero under `key`."""
    value = table.get(key, default)
    if isinstance(value, str) and value == "inf":
        return np.inf
    if not is_real(value) or not value > 0:
        raise SettingsError(f"{key} is {value!r:.60}, but must be a number above zero")
    return float(min(value, 1e300)) if value < np.inf else np.inf


def parameters(table: Table) -> dict[str, Any]:
    """The table `parameters`, whose names and values are the user's own affair."""
    given = table.get("parameters", {})
    if not isinstance(given, Mapping) or not all(isinstance(name, str) for name in given):
        raise SettingsError("parameters must be a table, such as {mass = 1.5}")
    return dict(given)


def check_size(key: str, size: int, needed: int, per: str) -> None:
    """Refuse a list that does not have one entry `per` something of the nominal model."""
    if size != needed:
        raise SettingsError(f"{key} has {size} entries, but needs {needed}: one per {per}")


class BadValueError(RunError):
    """A value cannot be used. The message lacks its subject: "gave y = [nan], which is …"."""

    row: int | None = None
    """That of the agent concerned, in a value for many."""


def as_signal(value: Any, signal: str, size: int | None, *, finite: bool) -> Array:
    """A copy of `value` as a vector of floats. A single row, column or number will do.

    With `size` None, it may have any size.
    """
    try:
        vector: Array = np.array(value)
    except Exception:  # noqa: BLE001
        vector = np.array(None)
    if vector.dtype is not _FLOAT or vector.ndim != 1 or size not in (None, len(vector)):
        vector = _converted(value, signal, size)
    if finite and not math.hypot(*vector.tolist()) < SIGNAL:
        raise _out_of_range(signal, vector)
    return vector


def as_rows(value: Any, signal: str, shape: tuple[int, int]) -> Array:
    """A copy of `value` with a finite row for each agent. Rows of one entry may be numbers."""
    rows: Array = _real(value, signal, "an array").astype(float)
    if rows.shape != shape:
        if shape[1] > 1 or rows.shape != shape[:1]:
            raise BadValueError(
                f"gave {signal} with shape {rows.shape}, but it must have shape {shape}: one row "
                "for each agent"
            )
        rows = rows[:, None]
    entries = rows.ravel("K")
    if not np.vdot(entries, entries) < SIGNAL**2:
        row = int(np.argmax(np.nan_to_num(np.abs(rows), nan=np.inf).max(axis=1)))
        raise _out_of_range(signal, rows[row], row)
    return rows


def as_saved(value: object) -> bytes | None:
    """What `save` returned, if it may be that."""
    if not isinstance(value, bytes | None):
        raise BadValueError(f"returned {value!r:.60} from save, in place of bytes")
    return value


def _out_of_range(signal: str, value: Array, row: int | None = None) -> BadValueError:
    error = BadValueError(f"gave {signal} = {value.tolist()!r:.120}, which is NaN or out of range")
    error.row = row
    return error


def _real(value: Any, signal: str, form: str) -> NDArray[Any]:
    try:
        array = np.asarray(value)
    except Exception:  # noqa: BLE001
        array = np.asarray(None)
    if array.dtype.kind not in "iuf":
        raise BadValueError(f"gave {signal} = {value!r:.60}, which is not {form} of real numbers")
    return array


def _converted(value: Any, signal: str, size: int | None) -> Array:
    array = _real(value, signal, "a vector")
    if size not in (None, array.size) or max(array.shape, default=1) != array.size:
        wanted = "be a vector" if size is None else f"have shape ({size},)"
        raise BadValueError(f"gave {signal} with shape {array.shape}, but it must {wanted}")
    return array.astype(float).ravel()
