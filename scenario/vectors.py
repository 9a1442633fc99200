"""Vectors as lists, or as tables by the names of their entries."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from h2sync.common.arrays import Array, frozen
from h2sync.common.errors import ScenarioError
from h2sync.common.wording import brief, suggest
from h2sync.design import Plant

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


def state_vector(value: object, plant: Plant, key: str, *, rest: float = 0.0) -> Array:
    """A whole x. The hidden states of a dead time, which no user gives, are `rest`."""
    given = named_vector(value, plant.states, key, "state", rest=rest)
    return frozen(np.append(given, np.full(len(plant.A) - plant.order, rest)))


def signal_indices(plant: Plant) -> dict[str, int]:
    """What a move may name, with its index among the entries of x and then of y."""
    states = {name: index for index, name in enumerate(plant.states)}
    outputs = enumerate(plant.outputs, len(plant.A))
    return states | {name: index for index, name in outputs if name not in states}


def own_name(name: Any, plant: Plant) -> Any:
    """The name of the state that is x2, say, by default. Any other stays as it is."""
    index = _numbered(name, "state", plant.order)
    return name if index is None or name in signal_indices(plant) else plant.states[index]


def _numbered(name: object, per: str, count: int) -> int | None:
    letter = {"state": "x", "input": "u", "output": "y"}.get(per)
    found = re.fullmatch(rf"{letter}([1-9]\d{{0,3}})", name) if isinstance(name, str) else None
    return int(found[1]) - 1 if found and int(found[1]) <= count else None


def target_value(value: object, plant: Plant, key: str) -> tuple[float | None, ...]:
    """An entry for each state, and for each output too if one is named.

    Those that a table omits, or a list of the states gives as None, are free.
    """
    signals, states = signal_indices(plant), plant.states
    if isinstance(value, list | tuple) and len(value) == len(states):
        value = dict(zip(states, value, strict=True)) if any(e is None for e in value) else value
    if isinstance(value, Mapping):
        value = {own_name(name, plant): e for name, e in value.items() if e is not None}
        for name in (name for name in value if name not in signals):
            raise ScenarioError(f"{key}: state {brief(name)} is unknown: {suggest(name, signals)}")
        if not value:
            raise ScenarioError(f"{key} names no state: give one, as in {{ {states[0]} = 1 }}")
    names = list(signals) if isinstance(value, Mapping) else states
    entries = zip(
        names, named_vector(value, names, key, "state", rest=math.nan).tolist(), strict=True
    )
    given = {signals[name]: entry for name, entry in entries if not math.isnan(entry)}
    size = len(plant.A) + len(plant.C1) * (max(given) >= len(plant.A))
    return tuple(map(given.get, range(size)))


def position(name: object, names: Sequence[str], key: str, per: str) -> int:
    """Where `name` stands among `names`. A default name such as x2 serves as well."""
    if name not in names and (index := _numbered(name, per, len(names))) is not None:
        return index
    if name not in names:
        raise ScenarioError(f"{key}: {per} {brief(name)} is unknown: {suggest(name, names)}")
    return names.index(name)
