"""The table `[design]`: how the gains are chosen. Its record is `h2sync.design.Options`."""

from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np

from h2sync.common.arrays import Array
from h2sync.common.errors import ScenarioError
from h2sync.common.values import is_real
from h2sync.common.wording import brief
from h2sync.design import Options, Plant

from ..checks import choice, located, number, table
from ..formats.arrays import read_arrays
from ..formats.matrix import matrix
from ..formats.text import resolve

_GAINS = ("F", "G")
_NUMBERS = ("gamma", "sigma", "epsilon", "c", "lambda2", "lambdaN", "gain_margin")


def build_options(section: object, plant: Plant, folder: Path | None) -> Options:
    """The options that a table describes, with any gains checked against the plant."""
    if isinstance(section, Options):
        section = options_table(section)
    entries = table(section, "design", ("method", "integral", *_NUMBERS, *_GAINS, "file"))
    if "file" in entries:
        path = resolve(entries.pop("file"), "design.file", folder)
        with located(path):
            stored, names = read_arrays(path, _GAINS.__contains__)
            if not stored:
                raise ScenarioError(f"F and G are missing: the file holds {brief(names)}")
        entries = {**stored, **entries}
    states, inputs = plant.B.shape
    if entries.get("integral") is not None and entries["integral"] is not False:
        states, inputs = states + inputs, 2 * inputs
    shapes = {"F": (inputs, states), "G": (states, plant.C1.shape[0])}
    for key, value in entries.items():
        if key == "method":
            choice(value, "design.method", ("riccati", "refine"))
        elif key == "integral":
            entries[key] = _integral(value)
        elif key in _GAINS:
            entries[key] = _gain(value, key, shapes[key], larger=states > len(plant.A))
        else:
            entries[key] = number(value, f"design.{key}")
    with located("design"):
        return Options(**entries)


def options_table(options: Options) -> dict[str, Any]:
    """The table that gives these options."""
    values = {field.name: getattr(options, field.name) for field in fields(options)}
    return {key: np.asarray(value).tolist() for key, value in values.items() if value is not None}


def describe_options(options: Options) -> str:
    """The options in a line."""
    given = options.F is not None and options.method != "refine"
    text = "given gains" if given else options.method
    text += ", with integral action" if options.integral else ""
    text += "" if options.gain_margin is None else f"; gain margin {options.gain_margin:g}"
    return text + ("" if options.gamma is None else f"; γ = {options.gamma:g}")


def _integral(value: object) -> bool | float:
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if not is_real(value):
        raise ScenarioError(
            f"design.integral is {brief(value)}, but must be true, false or the drift as a number"
        )
    return number(value, "design.integral")


def _gain(value: object, key: str, shape: tuple[int, int], *, larger: bool) -> Array:
    gain = matrix(value, f"design.{key}")
    if gain.ndim < 2 and 1 in shape and gain.size == max(shape):
        return gain.reshape(shape)
    if gain.shape != shape:
        rows, columns = np.atleast_2d(gain).shape
        meaning = (
            "input and one column per state" if key == "F" else "state and one column per output"
        )
        raise ScenarioError(
            f"design.{key} is {rows}×{columns}, but must be {shape[0]}×{shape[1]}: "
            f"one row per {meaning}"
            + (". Integral action adds a state and an input for each input" if larger else "")
        )
    return gain
