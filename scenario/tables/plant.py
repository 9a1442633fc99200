"""The table `[plant]`, whose record is `h2sync.design.Plant`."""

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from h2sync.common.errors import DesignError, ScenarioError
from h2sync.common.wording import brief, listing
from h2sync.design import Plant
from h2sync.design.model.conversions import labels, unpack
from h2sync.design.model.plant import Names

from .. import notes
from ..checks import located, seconds, table, used
from ..formats.text import resolve
from ..vectors import named_vector, position
from .plant_doubts import companion_polynomial, mind_coefficients, mind_coordinates, mind_dead_time
from .plant_file import (
    CONVENTIONS,
    FILE_KEYS,
    HABITS,
    NAMES,
    NUMBERS,
    TEXTBOOK_ONLY,
    WEIGHTS,
    PlantFile,
    checked_matrices,
    is_sample_time,
    with_realisation,
)

_SETTINGS = ("positions", "dt", "dead_time", "defaults")
_WRITTEN = ("A", "B", "C1", "E", "D1", "C2", "D2")
# A weight in the scenario says the same as these matrices of the file, so it overrides them.
_DISPLACES = {"process_noise": ("E", "D1", "D11"), "state_weight": ("C2", "D2", "D11")}
_WEIGHS = dict(zip(WEIGHTS, ("state", "output", "state", "input"), strict=True))


def read_plant(path: str | os.PathLike[str], **overrides: Any) -> Plant:
    """Read a plant from a file.

    Parameters
    ----------
    path : str or path-like
        A .mat, .npz, .json or .m file with A (n, n), B (n, m) and C (p, n), or with the `num`
        and `den` of a transfer function. A sample time such as `Ts` marks a discrete model.
    **overrides
        Keys of `[plant]`, such as `input_weight`, `dt` or `states`. They override the file's.

    Returns
    -------
    Plant
        The checked plant, in continuous time if it can be. Names in the file that look like slips
        are reported to the logger "h2sync".

    Raises
    ------
    ScenarioError
        If the file cannot be read, or holds no usable plant.

    Examples
    --------
    >>> from pathlib import Path
    >>> from h2sync.scenario import read_plant
    >>> _ = Path("cart.m").write_text("m = 2; A = [0 1; 0 0]; B = [0; 1/m]; C = [1 0];")
    >>> cart = read_plant("cart.m", states=["position", "speed"])
    >>> cart.B.tolist(), cart.states
    ([[0.0], [0.5]], ('position', 'speed'))
    """
    return build_plant({**overrides, "file": path}, Path())


def build_plant(section: object, folder: Path | None, step: float | None = None) -> Plant:
    """The plant that a table, a path, a model of python-control or scipy, or a `Plant` gives.

    `step` is the run's, at which a dead time is sampled.
    """
    plant = _undelayed(section, folder)
    given = section.get("dead_time") if isinstance(section, Mapping) else None
    dead_time = plant.dead_time if given is None else seconds(given, "plant.dead_time", zero=True)
    if not dead_time:
        return plant
    if (step := step or plant.dt) is None:
        raise ScenarioError(
            "run.step is missing: plant.dead_time is counted in steps, so give one that divides it"
        )
    mind_dead_time("plant.dead_time", dead_time, step)
    with located("plant"):
        return plant.with_dead_time(dead_time, step)


def _undelayed(section: object, folder: Path | None) -> Plant:
    if isinstance(section, Plant):
        return section
    if isinstance(section, str | os.PathLike):
        section = {"file": section}
    elif not isinstance(section, Mapping | list | tuple | int | float):
        section = {"system": section}
    if isinstance(section, Mapping):
        _refuse_habits(section)
        if section.get("positions") is not None:
            plant = _undelayed({**section, "positions": None}, folder)
            return _with_positions(plant, section["positions"])
    entries = table(section, "plant", (*NUMBERS, *NAMES, *_SETTINGS, "file", "system", *FILE_KEYS))
    by_name = {key: entries[key] for key in WEIGHTS if isinstance(entries.get(key), Mapping)}
    if by_name:
        # The names are known only once the rest is read. Its warnings come again below.
        with notes.collecting():
            plant = _undelayed(entries | dict.fromkeys(by_name, 1), folder)
        for key, value in by_name.items():
            per = _WEIGHS[key]
            entries[key] = named_vector(value, getattr(plant, f"{per}s"), f"plant.{key}", per)
    given = checked_matrices({key: entries[key] for key in entries if key in NUMBERS}, "plant.")
    keywords = {key: entries[key] for key in (*NAMES, "dt", "defaults") if key in entries}
    if "file" not in entries and (strays := [key for key in FILE_KEYS if key in entries]):
        raise ScenarioError(f"plant.{strays[0]} applies beside plant.file only: leave it out")
    if "system" in entries:
        if "file" in entries or given.keys() & {"A", "B", "C1", "D22", "num", "den"}:
            raise ScenarioError(
                "plant.system gives A, B, C and D: leave them, num, den and file out beside it"
            )
        with located("plant"):
            *model, keywords["dt"] = unpack(system := entries["system"], keywords.get("dt"))
            given |= dict(zip(("A", "B", "C1"), model, strict=True))
            return _plant(given, labels(system) | keywords, "", realised=True)
    if "file" not in entries:
        with located("plant"):
            return _plant(given, keywords, "give A, B and C, num and den, or a file with them")
    path = resolve(entries["file"], "plant.file", folder)
    with located(path), notes.about(path):
        file = PlantFile(path, entries)
        displaced = {name for key in given for name in _DISPLACES.get(key, ())}
        given = file.matrices(given, displaced) | given
        keywords["dt"] = file.sample_time(given.get("A"))
        plant = _plant(given, keywords, file.contents())
        file.mind_strays()
        return _with_names(plant, file.names())


def plant_table(plant: Plant) -> dict[str, Any]:
    """The table that gives this plant. Its weights have become part of the matrices."""
    names = used(**{key: list(getattr(plant.names, key)) for key in NAMES})
    names |= used(positions=[plant.outputs[index] for index in plant.positions])
    model = plant.undelayed
    matrices = {name: getattr(model, name) for name in _WRITTEN}
    if model.sampling is not None:
        matrices |= dict(zip(("A", "B", "E"), model.sampling.matrices, strict=True))
    io = plant.defaults == "io" and "io"
    settings = used(dt=model.fixed_step, dead_time=plant.dead_time, defaults=io)
    return {name: matrix.tolist() for name, matrix in matrices.items()} | names | settings


def describe_plant(plant: Plant) -> str:
    """The names of the plant's signals, in a line."""
    signals = {"state": plant.states, "input": plant.inputs, "output": plant.outputs}
    text = "; ".join(listing(list(names), noun) for noun, names in signals.items())
    return text + f"; dead time {plant.dead_time:g} s" * bool(plant.dead_time)


def _refuse_habits(section: Mapping[Any, Any]) -> None:
    times = {key: "dt" for key in map(str, section) if key != "dt" and is_sample_time(key)}
    for habit, key in (HABITS | times).items():
        if habit in section:
            raise ScenarioError(f"key {habit!r} in plant is unknown: did you mean {key!r}?")
    if found := [name for name in TEXTBOOK_ONLY if name in section]:
        raise ScenarioError(
            f"key {found[0]!r} in plant is a textbook's name. {CONVENTIONS}: use the latter"
        )


def _plant(
    given: dict[str, Any], keywords: dict[str, Any], cure: str, *, realised: bool = False
) -> Plant:
    """`realised` says that a program may have chosen the states."""
    transfer, given = "den" in given, with_realisation(given)
    for name in ("A", "B", "C1"):
        if name not in given:
            raise ScenarioError(f"plant.{name} is missing: {cure}")
    plant = Plant.from_matrices(**given, **keywords)
    if (den := companion_polynomial(given["A"])) is not None:
        if plant.dt is not None:
            mind_coefficients(den)
        unweighted = not (
            given.keys() & {"E", "process_noise"} and given.keys() & {"C2", "state_weight"}
        )
        chosen = transfer or ((realised or plant.dt is not None) and not plant.names.states)
        if chosen and unweighted and "defaults" not in keywords:
            mind_coordinates(plant)
    return plant


def _with_names(plant: Plant, stored: Mapping[str, list[str]]) -> Plant:
    """The plant with a file's names. These may be mere remarks, so a misfit is no error."""
    for key, names in stored.items():
        known = {name: getattr(plant.names, name) or None for name in NAMES}
        try:
            plant = replace(plant, names=Names.of(**known | {key: names}))
        except DesignError as error:
            notes.warn(f"its {key!r} are not used as names, because {error}")
    return plant


def _with_positions(plant: Plant, given: object) -> Plant:
    """The plant with the outputs that are a place. A state will do, if an output is just that."""
    listed = [given] if isinstance(given, str) else given
    if not (isinstance(listed, list | tuple) and listed):
        raise ScenarioError(
            f'plant.positions is {brief(given)}: list outputs by name, as in ["{plant.outputs[0]}"]'
        )
    found: list[int] = []
    for name in listed:
        if isinstance(name, str) and name in plant.states and name not in plant.outputs:
            unit = np.eye(len(plant.A))[plant.states.index(name)]
            rows = np.flatnonzero((unit == plant.C1).all(axis=1)).tolist()
            if not rows:
                raise ScenarioError(
                    f"plant.positions has the state {name!r}, which no output measures: name "
                    "outputs, or add a row for it to plant.C"
                )
            index = rows[0]
        else:
            index = position(name, plant.outputs, "plant.positions", "output")
        if index in found:
            raise ScenarioError(f"plant.positions has {name!r} twice: name each coordinate once")
        found.append(index)
    return replace(plant, names=replace(plant.names, positions=tuple(found)))
