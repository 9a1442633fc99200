"""The matrices of an agent's own linear plant, in every spelling that `[plant]` takes."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from h2sync.common.errors import ScenarioError
from h2sync.design.model.checks import as_matrix
from h2sync.design.model.conversions import sample_time, to_continuous, unpack

from .. import notes
from ..formats.text import resolve
from ..location import located
from .plant_file import PlantFile
from .plant_keys import FILE_KEYS, WEIGHTS, checked_matrices, with_realisation

_MATRICES = ("A", "B", "C1", "E", "D1")
_NUMBERS = (*_MATRICES, "C", "D", "D22", "num", "den")
# The cost is the network's, so an agent's own plant has none.
_UNUSED = ("C2", "D2", "D11", *WEIGHTS)


def linear_table(table: Mapping[str, Any], folder: Path) -> dict[str, Any]:
    """The same table with continuous-time arrays, in place of a file, a model or other spelling."""
    entries = {key: value for key, value in table.items() if value is not None}
    given = checked_matrices({key: entries[key] for key in entries if key in _NUMBERS}, "")
    dt = entries.get("dt")
    if "system" in entries:
        if "file" in entries or given.keys() & {"A", "B", "C1", "num", "den"}:
            raise ScenarioError("system gives A, B and C: leave them, and file, out beside it")
        with located("system"):
            *model, dt = unpack(entries["system"], dt)
        given |= checked_matrices(dict(zip("ABC", model, strict=True)), "")
    elif "file" in entries:
        path = resolve(entries["file"], "file", folder)
        with located(path), notes.about(path):
            file = PlantFile(path, entries)
            if not file.holds_any(_NUMBERS):
                raise ScenarioError(f"holds none of A, B, C1, E and D1: {file.contents()}")
            given = file.matrices(given, _UNUSED) | given
            dt = file.sample_time(given.get("A"))
            file.mind_strays(relevant=_NUMBERS)
            given, dt = _continuous(given, dt), None
    with located("plant"):
        given = _continuous(given, dt)
    read = (*_NUMBERS, *FILE_KEYS, "dt", "file", "system")
    return {key: value for key, value in table.items() if key not in read} | given


def _continuous(given: dict[str, Any], dt: object) -> dict[str, Any]:
    given = with_realisation(given)
    if np.any(given.get("D22", 0)):
        raise ScenarioError("D must be zero: y cannot depend on the u of the same step")
    given = {name: value for name, value in given.items() if name != "D22"}
    if (step := sample_time(dt)) is None:
        return given
    if not given.keys() >= {"A", "B"}:
        raise ScenarioError("a discrete-time model needs both its own A and its own B")
    A = as_matrix("plant.A", given["A"])
    names = [name for name in ("B", "E") if name in given]
    inputs = [as_matrix(f"plant.{name}", given[name], column=len(A) > 1) for name in names]
    if any(len(matrix) != A.shape[1] for matrix in (A, *inputs)):
        raise ScenarioError("A must be square, and B and E need one row per state")
    return given | dict(zip(("A", *names), to_continuous(A, step, *inputs), strict=True))
