"""Vectors as lists, or as tables by the names of their entries."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from h2sync.common.arrays import Array, frozen
from h2sync.common.errors import ScenarioError
from h2sync.common.wording import brief, suggest

from .checks import number
from .formats.matrix import vector


def named_vector(
    value: object, names: Sequence[str], key: str, per: str, *, rest: float = 0.0
) -> Array:
    """A read-only vector with one entry `per` something. `rest` is for those that a table omits.

    An infinite `rest` marks a limit: entries may be infinite, and one number serves for all.
    """
    limit = math.isinf(rest)
    if not isinstance(value, Mapping):
        return vector(value, key, len(names), per, limit=limit)
    given = {
        position(name, names, key, per): number(entry, f"{key}.{name}")
        for name, entry in value.items()
    }
    found = np.full(len(names), rest)
    found[list(given)] = vector(list(given.values()), key, len(given), per, limit=limit)
    return frozen(found)


def target_value(value: object, names: Sequence[str], key: str) -> tuple[float | None, ...]:
    """The states of a target. Those that a table omits, or a list gives as None, are free."""
    if isinstance(value, list | tuple) and len(value) == len(names):
        value = dict(zip(names, value, strict=True)) if any(e is None for e in value) else value
    if isinstance(value, Mapping):
        value = {name: entry for name, entry in value.items() if entry is not None}
        if not value:
            raise ScenarioError(f"{key} names no state: give one, as in {{ {names[0]} = 1 }}")
    entries = named_vector(value, names, key, "state", rest=math.nan).tolist()
    return tuple(None if math.isnan(entry) else entry for entry in entries)


def position(name: object, names: Sequence[str], key: str, per: str) -> int:
    """Where `name` stands among `names`."""
    if name not in names:
        raise ScenarioError(f"{key}: {per} {brief(name)} is unknown: {suggest(name, names)}")
    return names.index(name)
