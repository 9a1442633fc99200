"""The table `[reference]`: who hears the reference, its start, and the profile that it follows."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy import linalg

from h2sync.common.arrays import Array, frozen
from h2sync.common.errors import ScenarioError
from h2sync.common.limits import MAGNITUDE
from h2sync.common.wording import brief, counted, listing
from h2sync.design import Graph, Plant

from ..checks import listed, located, name_of, number, required, table
from ..formats.columns import read_columns
from ..formats.text import resolve
from ..notes import about
from ..vectors import state_vector
from .phrases import named_values
from .profile import (
    READING_KEYS,
    Profile,
    Reading,
    followed_names,
    inline_profile,
    mind_late_start,
    profile_entries,
    stored_profile,
)

_KEYS = ("pinned", "x0", "file", "encoding", "sheet", "profile", *READING_KEYS)
_PINS = 'the agents that hear the reference, as in ["1"], or with weights, { 1 = 2.0 }'


@dataclass(frozen=True, eq=False)
class ReferenceSettings:
    """The table `[reference]`. Who hears the reference is in the graph's `pinned`."""

    x0: Array
    profile: Profile | None = None


def build_pins(section: object) -> tuple[tuple[str, float], ...]:
    """Who hears the reference, with the weights. The graph checks that these agents exist."""
    if section is None:
        return ()
    given = required(table(section, "reference", _KEYS), "reference", "pinned", f"give {_PINS}")
    if isinstance(given, Mapping):
        pairs = list(given.items())
    else:
        ids = [given] if isinstance(given, str | int) else listed(given, "reference.pinned", _PINS)
        pairs = [(agent, 1.0) for agent in ids]
    pins: dict[str, float] = {}
    for key, value in pairs:
        agent = name_of(key, "reference.pinned: id")
        if agent in pins:
            raise ScenarioError(f"reference.pinned names agent {brief(agent)} twice: keep one")
        pins[agent] = weight = number(value, f"reference.pinned.{agent}")
        if not 0 < weight <= MAGNITUDE:
            raise ScenarioError(
                f"reference.pinned.{agent} is {weight:g}, but must be a finite weight above 0"
            )
    if not pins:
        raise ScenarioError(f"reference.pinned is empty: give {_PINS}")
    return tuple(pins.items())


def build_reference(
    section: object, plant: Plant, graph: Graph, duration: float, folder: Path | None
) -> ReferenceSettings | None:
    """The reference's start and profile, or None if nobody hears one."""
    if not graph.pinned:
        return None
    entries = table(section, "reference", _KEYS)
    profile, reading = None, Reading.of(entries, plant)
    if "file" in entries:
        if "profile" in entries:
            raise ScenarioError("reference has both file and profile: keep one")
        path = resolve(entries["file"], "reference.file", folder)
        if not isinstance(encoding := entries.get("encoding", ""), str):
            raise ScenarioError(f"reference.encoding is {brief(encoding)}, but must be text")
        with located(path), about(path):
            columns = read_columns(
                path,
                encoding=encoding or None,
                sheet=entries.get("sheet"),
                by_number=reading.by_number,
            )
            profile = stored_profile(columns, reading)
    elif stray := sorted(entries.keys() & {"encoding", "sheet"}):
        raise ScenarioError(f"reference.{stray[0]} applies to reference.file only: leave it out")
    elif "profile" in entries:
        with located("reference.profile"):
            profile = inline_profile(entries["profile"], reading)
    elif stray := sorted(entries.keys() & READING_KEYS):
        raise ScenarioError(f"reference.{stray[0]} needs reference.file or reference.profile")
    if profile is not None:
        mind_late_start(profile, duration)
    given = state_vector(entries.get("x0", {}), plant, "reference.x0", rest=np.nan)
    return ReferenceSettings(_start(given, profile, plant), profile)


def reference_table(
    reference: ReferenceSettings | None, plant: Plant, graph: Graph
) -> dict[str, Any]:
    """The table that gives this reference, with the profile's rows inline."""
    if reference is None:
        return {}
    entries: dict[str, Any] = {
        "pinned": dict(graph.pinned),
        "x0": reference.x0[: plant.order].tolist(),
    }
    if reference.profile is not None:
        entries |= profile_entries(reference.profile, plant)
    return entries


def describe_reference(reference: ReferenceSettings | None, plant: Plant, graph: Graph) -> str:
    """The reference in a line."""
    if reference is None:
        return ""
    start = named_values(
        [entry or None for entry in reference.x0[: plant.order].tolist()], plant.states
    )
    heard = listing([agent for agent, _ in graph.pinned], "agent")
    text = f"heard by {heard}; starts at {start or 'zero'}"
    if (profile := reference.profile) is not None:
        followed = listing(followed_names(profile, plant))
        rows = counted(len(profile.times), "row")
        text += f"; follows {rows} of {followed} until {profile.times[-1]:g} s"
    return text


def _start(given: Array, profile: Profile | None, plant: Plant) -> Array:
    """x0, from the entries that are given and from a profile's row at t = 0."""
    x0, outputs = np.array(given), {}
    if profile is not None and profile.times[0] == 0:
        for state, value in zip(profile.states, profile.values[0], strict=True):
            if state >= len(x0):
                outputs[state - len(x0)] = value
                continue
            if abs(given[state] - value) > 1e-12 * abs(value):
                raise ScenarioError(
                    f"reference.x0 has {plant.states[state]} = {given[state]:g}, but the profile "
                    f"has {value:g} at t = 0: make them agree, or leave that state out of x0"
                )
            x0[state] = value
    if outputs:
        x0[: plant.order] = _showing(plant.undelayed, x0[: plant.order], outputs)
    return frozen(np.nan_to_num(x0))


def _showing(plant: Plant, given: Array, outputs: Mapping[int, float]) -> Array:
    """A state with these outputs. Its entries that are NaN are chosen to be as near rest as any."""
    free, x = np.isnan(given), np.nan_to_num(given)
    C, wanted = plant.C1[list(outputs)], np.array(list(outputs.values()))
    if free.any():
        x[free] = np.linalg.lstsq(C[:, free], wanted - C @ x)[0]
        unseen = linalg.null_space(C[:, free])
        moving = np.hstack([plant.A[:, free] @ unseen, plant.B])
        x[free] += unseen @ np.linalg.lstsq(moving, -plant.A @ x)[0][: unseen.shape[1]]
    for row in np.flatnonzero(np.abs(C @ x - wanted) > 1e-9 * np.abs(C) @ np.abs(x))[:1]:
        raise ScenarioError(
            f"the profile has {plant.outputs[list(outputs)[row]]} = {wanted[row]:g} at t = 0, but "
            f"the states given there and in reference.x0 make it {C[row] @ x:g}: make them agree"
        )
    return x
