"""What the kinds of plant share: reading their table, and fitting the nominal model."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from h2sync.common.arrays import Array
from h2sync.common.errors import SettingsError

from .base import LocalPlant, PlantSetup

Table = Mapping[str, Any]


class Recipe(ABC):
    """How to make one kind of plant. It is checked, and can be sent to another process.

    Bad settings raise `SettingsError`, from the constructor or from `check`.
    """

    keys: ClassVar[tuple[str, ...]]

    @abstractmethod
    def check(self, setup: PlantSetup) -> None:
        """Refuse a run whose sizes or clock do not fit, without starting the plant."""

    @abstractmethod
    def open(self, setup: PlantSetup) -> LocalPlant:
        """Start the plant."""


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
    if value == "inf":
        return np.inf
    if isinstance(value, bool) or not isinstance(value, int | float) or not value > 0:
        raise SettingsError(f"{key} is {value!r:.60}, but must be a number above zero")
    return float(min(value, 1e300)) if value < np.inf else np.inf


def parameters(table: Table) -> dict[str, Any]:
    """The table `parameters`, whose names and values are the plant's own affair."""
    given = table.get("parameters", {})
    if not isinstance(given, Mapping) or not all(isinstance(name, str) for name in given):
        raise SettingsError("parameters must be a table, such as {mass = 1.5}")
    return dict(given)


def check_size(key: str, size: int, needed: int, per: str) -> None:
    """Refuse a list that does not have one entry `per` something of the nominal model."""
    if size != needed:
        raise SettingsError(f"{key} has {size} entries, but needs {needed}: one per {per}")
