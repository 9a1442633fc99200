"""The table `[reference]`."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from h2sync.common.arrays import Array, frozen
from h2sync.common.errors import ScenarioError
from h2sync.common.limits import MAGNITUDE
from h2sync.common.wording import brief
from h2sync.design import Graph, Plant

from ..formats.columns import read_columns
from ..formats.text import resolve
from ..location import located
from ..notes import about
from ..settings import Profile, ReferenceSettings
from ..values import listed, name_of, number, required, table
from ..vectors import named_vector
from .profile import inline_profile, profile_table, stored_profile

_KEYS = ("pinned", "x0", "file", "encoding", "sheet", "profile")
_PINS = 'the agents that hear the reference, as in ["1"], or with weights, { 1 = 2.0 }'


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
    section: object, plant: Plant, graph: Graph, folder: Path | None
) -> ReferenceSettings | None:
    """The reference's start and profile, or None if nobody hears one."""
    if not graph.pinned:
        return None
    entries = table(section, "reference", _KEYS)
    profile = None
    if "file" in entries:
        if "profile" in entries:
            raise ScenarioError("reference has both file and profile: keep one")
        path = resolve(entries["file"], "reference.file", folder)
        if not isinstance(encoding := entries.get("encoding", ""), str):
            raise ScenarioError(f"reference.encoding is {brief(encoding)}, but must be text")
        with located(path), about(path):
            columns = read_columns(path, encoding=encoding or None, sheet=entries.get("sheet"))
            profile = stored_profile(columns, plant.states)
    elif stray := sorted(entries.keys() & {"encoding", "sheet"}):
        raise ScenarioError(f"reference.{stray[0]} applies to reference.file only: leave it out")
    elif "profile" in entries:
        with located("reference.profile"):
            profile = inline_profile(entries["profile"], plant.states)
    given = named_vector(entries.get("x0", {}), plant.states, "reference.x0", "state", rest=np.nan)
    return ReferenceSettings(_start(given, profile, plant), profile)


def reference_table(reference: ReferenceSettings, plant: Plant, graph: Graph) -> dict[str, Any]:
    """The table that gives this reference, with the profile's rows inline."""
    entries: dict[str, Any] = {"pinned": dict(graph.pinned), "x0": reference.x0.tolist()}
    if reference.profile is not None:
        entries["profile"] = profile_table(reference.profile, plant.states)
    return entries


def _start(given: Array, profile: Profile | None, plant: Plant) -> Array:
    """x0, from the entries that are given and from a profile's row at t = 0."""
    x0 = np.nan_to_num(given)
    if profile is not None and profile.times[0] == 0:
        for state, value in zip(profile.states, profile.values[0], strict=True):
            if abs(given[state] - value) > 1e-12 * abs(value):
                raise ScenarioError(
                    f"reference.x0 has {plant.states[state]} = {given[state]:g}, but the profile "
                    f"has {value:g} at t = 0: make them agree, or leave that state out of x0"
                )
            x0[state] = value
    return frozen(x0)
