"""Checks of what users' code returns."""

import math
from typing import Any

import numpy as np

from h2sync.common.arrays import Array
from h2sync.common.errors import RunError
from h2sync.common.limits import SIGNAL

_FLOAT = np.dtype(float)


class BadValueError(RunError):
    """A value cannot be used. The message lacks its subject: "gave y = [nan], which is …"."""


def as_signal(value: Any, signal: str, size: int | None, *, finite: bool) -> Array:
    """A copy of `value` as a vector of floats. A single row, column or number will do.

    With `size` None, it may have any size.
    """
    if type(value) is np.ndarray and value.dtype is _FLOAT and value.shape == (size,):
        vector: Array = value.copy()
    else:
        vector = _converted(value, signal, size)
    if finite and not math.hypot(*vector.tolist()) < SIGNAL:
        raise BadValueError(
            f"gave {signal} = {vector.tolist()!r:.120}, which is NaN or out of range"
        )
    return vector


def as_saved(value: object) -> bytes | None:
    """What `save` returned, if it may be that."""
    if not isinstance(value, bytes | None):
        raise BadValueError(f"returned {value!r:.60} from save, in place of bytes")
    return value


def _converted(value: Any, signal: str, size: int | None) -> Array:
    try:
        array = np.asarray(value)
    except Exception:  # noqa: BLE001
        array = np.asarray(None)
    if array.dtype.kind not in "iuf":
        raise BadValueError(f"gave {signal} = {value!r:.60}, which is not a vector of real numbers")
    if size not in (None, array.size) or max(array.shape, default=1) != array.size:
        wanted = "be a vector" if size is None else f"have shape ({size},)"
        raise BadValueError(f"gave {signal} with shape {array.shape}, but it must {wanted}")
    return array.astype(float).ravel()
