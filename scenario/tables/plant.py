"""The table `[plant]`, and plant files."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from h2sync.common.errors import ScenarioError
from h2sync.common.wording import brief
from h2sync.design import Plant

from ..formats.arrays import read_arrays
from ..formats.matrix import matrix
from ..formats.text import resolve
from ..location import located
from ..values import table

MATRICES = ("A", "B", "C1", "E", "D1", "C2", "D2")
_WEIGHTS = ("process_noise", "sensor_noise", "state_weight", "input_weight")
_SPELLINGS = {"C": "C1", "D": "D22"}
_HABITS = {"Q": "state_weight", "R": "input_weight", "W": "process_noise", "V": "sensor_noise"}
_NAMES = (*MATRICES, *_WEIGHTS, "D11", "D22", *_SPELLINGS)
SAMPLE_TIMES = ("Ts", "dt")
# A weight in the scenario says the same as these matrices of the file, so it overrides them.
_DISPLACES = {"process_noise": ("E", "D1", "D11"), "state_weight": ("C2", "D2", "D11")}


def read_plant(path: str | os.PathLike[str], **overrides: Any) -> Plant:
    """The plant in a .mat, .npz or .json file. `overrides` are keys of `[plant]`."""
    return build_plant({**overrides, "file": path}, Path())


def build_plant(section: object, folder: Path | None) -> Plant:
    """The plant that a table, a path, a state-space model or a `Plant` describes."""
    if isinstance(section, Plant):
        return section
    if isinstance(section, str | os.PathLike):
        section = {"file": section}
    elif not isinstance(section, Mapping | list | tuple | int | float):
        section = {"system": section}
    for habit, key in _HABITS.items():
        if isinstance(section, Mapping) and habit in section:
            raise ScenarioError(f"key {habit!r} in plant is unknown: did you mean {key!r}?")
    entries = table(section, "plant", (*_NAMES, "file", "system"))
    file, system = entries.pop("file", None), entries.pop("system", None)
    given = _matrices(entries, "plant.")
    if system is not None:
        return _from_system(system, given, beside_file=file is not None)
    if file is None:
        _require(given, "give A, B and C, or a file that holds them")
        with located("plant"):
            return Plant.from_matrices(**given)
    path = resolve(file, "plant.file", folder)
    with located(path):
        stored, names = read_arrays(path, (*_NAMES, *SAMPLE_TIMES).__contains__)
        refuse_discrete(stored)
        displaced = {*given, *(name for key in given for name in _DISPLACES.get(key, ()))}
        kept = {
            name: value
            for name, value in stored.items()
            if name in _NAMES and _SPELLINGS.get(name, name) not in displaced and not _empty(value)
        }
        given = {**_matrices(kept, ""), **given}
        cure = f"the file holds {brief(names)}"
        if path.suffix.lower() == ".mat":
            cure += "; for an ss object, save the results of [A, B, C, D] = ssdata(sys)"
        _require(given, cure)
        return Plant.from_matrices(**given)


def _from_system(system: Any, given: dict[str, Any], *, beside_file: bool) -> Plant:
    if not all(hasattr(system, name) for name in "ABCD"):
        raise ScenarioError(
            f"plant.system is a {type(system).__name__}, but must be a StateSpace of "
            "python-control or scipy: convert a transfer function with control.ss or .to_ss()"
        )
    if beside_file or given.keys() & {"A", "B", "C1", "D22"}:
        raise ScenarioError("plant.system gives A, B, C and D: leave them, and file, out beside it")
    with located("plant"):
        return Plant.from_statespace(system, **given)


def _matrices(entries: Mapping[str, Any], prefix: str) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for spelling, value in entries.items():
        name, array = _SPELLINGS.get(spelling, spelling), matrix(value, prefix + spelling)
        if name in found and not np.array_equal(found[name], array):
            raise ScenarioError(
                f"{prefix}{name[0]} and {prefix}{name} are two spellings of one matrix, but they "
                f"differ: give it once, as plant.{name}"
            )
        found[name] = array
    return found


def _require(given: Mapping[str, Any], cure: str) -> None:
    for name in ("A", "B", "C1"):
        if name not in given:
            raise ScenarioError(f"plant.{name} is missing: {cure}")


def refuse_discrete(stored: Mapping[str, Any]) -> None:
    """Raise if a file's entries give a sample time."""
    for key in SAMPLE_TIMES:
        value = stored.get(key)
        if isinstance(value, np.ndarray) and value.size == 1:
            value = value.item()
        if isinstance(value, int | float) and value:
            raise ScenarioError(
                f"{key} = {brief(value)} marks a discrete-time model, but the design needs a "
                f"continuous one: convert it with d2c, or remove {key} if it means something else"
            )


def _empty(value: Any) -> bool:
    return value is None or 0 in getattr(value, "shape", ()) or (type(value) is list and not value)
