"""The matrices of an agent's own linear plant, in every spelling that `[plant]` takes."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from h2sync.common.errors import ScenarioError

from ..formats.arrays import read_arrays
from ..formats.matrix import matrix
from ..location import located
from .plant import SAMPLE_TIMES, refuse_discrete

_MATRICES = ("A", "B", "C1", "C", "E", "D1")


def linear_table(table: Mapping[str, Any], folder: Path) -> dict[str, Any]:
    """The same table with arrays for matrices, and with those of its `file` filled in."""
    entries = dict(table)
    if (file := entries.pop("file", None)) is not None:
        path = folder / str(file)
        with located(path):
            stored, _ = read_arrays(path, (*_MATRICES, "D", *SAMPLE_TIMES).__contains__)
            refuse_discrete(stored)
            if matrix(stored.get("D", 0), "D").any():
                raise ScenarioError("D must be zero: y cannot depend on the u of the same step")
            if stored.keys().isdisjoint(_MATRICES):
                raise ScenarioError("holds none of A, B, C1, E and D1")
        overridden = ("C", "C1") if entries.keys() & {"C", "C1"} else ()
        kept = [name for name in _MATRICES if name in stored and name not in overridden]
        entries = {name: stored[name] for name in kept} | entries
    return {
        key: matrix(value, key) if key in _MATRICES else value for key, value in entries.items()
    }
