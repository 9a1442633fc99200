"""An agent's own linear plant, `use = "linear"`, whose matrices are written as in `[plant]`."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from h2sync.common.errors import ScenarioError
from h2sync.design import Plant, TruePlant
from h2sync.design.model.checks import as_matrix
from h2sync.design.model.conversions import (
    dead_steps,
    delayed,
    sample_time,
    to_continuous,
    to_differences,
    unpack,
)
from h2sync.design.model.fleet import Matrices
from h2sync.design.solvers.linear_algebra import one_step

from .. import notes
from ..checks import located, seconds
from ..formats.text import resolve
from .plant_doubts import mind_dead_time
from .plant_file import FILE_KEYS, WEIGHTS, PlantFile, checked_matrices, with_realisation

# The cost is the network's, so it has none of its own.
_NUMBERS = ("A", "B", "C1", "E", "D1", "C", "D", "D22", "num", "den")
_COST = ("C2", "D2", "D11", *WEIGHTS)
_MATRICES = ("A", "B", "C1", "E", "D1")


def linear_table(
    table: Mapping[str, Any], folder: Path, nominal: Plant | None = None, step: float | None = None
) -> dict[str, Any]:
    """The table with arrays in place of a file or a model.

    They are in continuous time. Or else `dt` stays, and they are in delta form, with the states of
    any dead time last. Only beside the `nominal` plant and the run's `step` can it have one.
    """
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
            given = file.matrices(given, _COST) | given
            dt = file.sample_time(given.get("A"))
            file.mind_strays(relevant=_NUMBERS)
    with located("plant"):
        given = _converted(given, dt, nominal and nominal.undelayed)
        if nominal is not None and (nominal.discrete or "dead_time" in entries):
            # A plant with states of its own has its own dead time, if any.
            dead_time = entries.get("dead_time", 0 if "x0" in entries else nominal.dead_time)
            dead_time = seconds(dead_time, "dead_time", zero=True)
            given = _sampled(given, nominal, dead_time, step)
        elif "dead_time" in entries:
            raise ScenarioError("dead_time needs the run's step: give this plant in the scenario")
    read = (*_NUMBERS, *FILE_KEYS, "dt", "dead_time", "file", "system")
    return {key: value for key, value in table.items() if key not in read} | given


def true_plant(table: Mapping[str, Any]) -> TruePlant:
    """What a certificate needs of a `linear_table`."""
    matrices = {key: table.get(key) for key in _MATRICES}
    # With an x0 of its own, a linear plant has other states than those that the cost weighs.
    return TruePlant(**matrices, visible="x0" not in table, dt=table.get("dt"))


def _converted(given: dict[str, Any], dt: object, nominal: Plant | None) -> dict[str, Any]:
    """Beside a discrete `nominal` plant, the matrices are discrete too unless `dt` is 0."""
    given = with_realisation(given)
    if np.any(given.get("D22", 0)):
        raise ScenarioError("D must be zero: y cannot depend on the u of the same step")
    given = {name: value for name, value in given.items() if name != "D22"}
    if dt is None and nominal is not None and nominal.sampling is not None:
        given, dt = dict(zip("AB", nominal.sampling.matrices, strict=False)) | given, nominal.dt
    if (step := sample_time(dt)) is None:
        if nominal is not None and nominal.discrete and not given.keys() >= {"A", "B"}:
            raise ScenarioError("a continuous model needs both its own A and its own B here")
        return given
    if not given.keys() >= {"A", "B"}:
        raise ScenarioError("a discrete-time model needs both its own A and its own B")
    A = as_matrix("plant.A", given["A"])
    names = [name for name in ("B", "E") if name in given]
    inputs = [as_matrix(f"plant.{name}", given[name], column=len(A) > 1) for name in names]
    if any(len(matrix) != A.shape[1] for matrix in (A, *inputs)):
        raise ScenarioError("A must be square, and B and E need one row per state")
    as_it_is = nominal is not None and nominal.discrete
    converted = None if as_it_is else to_continuous(A, step, *inputs)
    matrices = converted or to_differences(A, step, *inputs)
    return (
        given
        | dict(zip(("A", *names), matrices, strict=True))
        | ({} if converted else {"dt": step})
    )


def _sampled(
    given: dict[str, Any], nominal: Plant, dead_time: float, step: float | None
) -> dict[str, Any]:
    """All matrices in delta form at the run's step, with the dead time's states."""
    if step is None:
        raise ScenarioError("dead_time is counted in steps: give a run.step that divides it")
    own = Matrices.of(nominal.undelayed, true_plant(given), "plant")
    rate = one_step(own.A, step, given.get("dt"))[1] / step
    if dead_time != nominal.dead_time:
        mind_dead_time("an agent's own dead_time", dead_time, step)
    steps = dead_steps(dead_time, step, *own.B.shape)
    A, B = delayed(rate @ own.A, rate @ own.B, step, steps)
    more = (0, len(A) - len(own.A))
    C1, E = np.pad(own.C1, ((0, 0), more)), np.pad(rate @ own.E, (more, (0, 0)))
    return {"A": A, "B": B, "C1": C1, "E": E, "D1": own.D1, "dt": step, "dead_steps": steps}
