"""The names under which a plant's matrices are given, in a scenario or in a file."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from h2sync.common.errors import ScenarioError
from h2sync.design.model.conversions import realise

from ..formats.matrix import matrix

WEIGHTS = ("process_noise", "sensor_noise", "state_weight", "input_weight")
SPELLINGS = {"C": "C1", "D": "D22"}
NUMBERS = ("A", "B", "C1", "E", "D1", "C2", "D2", *WEIGHTS, "D11", "D22", *SPELLINGS, "num", "den")
NAMES = ("states", "inputs", "outputs")
FILE_KEYS = ("convention",)
HABITS = {"Q": "state_weight", "R": "input_weight", "W": "process_noise", "V": "sensor_noise"}

TEXTBOOK = {"B1": "E", "B2": "B", "C1": "C2", "C2": "C1", "D12": "D2", "D21": "D1"}
"""Our name for each matrix of the textbooks' generalised plant."""
TEXTBOOK_ONLY = ("B1", "B2", "D12", "D21")
CONVENTIONS = (
    "Textbooks write ẋ = A x + B1 d + B2 u, z = C1 x + D12 u, y = C2 x + D21 d, and the paper "
    "writes ẋ = A x + B u + E d, y = C1 x + D1 d, z = C2 x + D2 u, so that C1 and C2 change places"
)


def checked_matrices(entries: Mapping[str, Any], prefix: str) -> dict[str, Any]:
    """Each entry as an array, under its own name where it has two."""
    found: dict[str, Any] = {}
    for spelling, value in entries.items():
        name = SPELLINGS.get(spelling, spelling)
        array = matrix(value, prefix + spelling, square=name == "A")
        if name in found and not np.array_equal(found[name], array):
            raise ScenarioError(
                f"{prefix}{name[0]} and {prefix}{name} are two spellings of one matrix, but they "
                f"differ: give it once, as plant.{name}"
            )
        found[name] = array
    return found


def with_realisation(given: dict[str, Any]) -> dict[str, Any]:
    """The matrices, with A, B and C1 in place of a transfer function's `num` and `den`."""
    if given.keys().isdisjoint(("num", "den")):
        return given
    for name, other in (("num", "den"), ("den", "num")):
        if name not in given:
            raise ScenarioError(
                f"plant.{name} is missing: a transfer function needs it and {other}"
            )
    if clash := [name for name in ("A", "B", "C1") if name in given]:
        raise ScenarioError(f"plant.num and plant.den give A, B and C: leave plant.{clash[0]} out")
    rest = {name: value for name, value in given.items() if name not in ("num", "den")}
    return rest | dict(zip(("A", "B", "C1"), realise(given["num"], given["den"]), strict=True))
