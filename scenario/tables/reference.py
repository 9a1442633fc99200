"""The table `[reference]`: who hears the reference, its start, and the profile that it follows."""

import difflib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from h2sync.common.arrays import Array, frozen
from h2sync.common.errors import ScenarioError
from h2sync.common.limits import MAGNITUDE, SECONDS
from h2sync.common.wording import brief, counted, listing, suggest
from h2sync.design import Graph, Plant

from ..checks import check_count, listed, located, name_of, number, required, table
from ..formats.columns import Columns, read_columns
from ..formats.text import resolve
from ..notes import about, warn
from ..vectors import named_vector
from .phrases import named_values

ROWS = 100_000
_TIME = "t"
_SECONDS = {
    **dict.fromkeys(("", "s", "sec", "secs", "second", "seconds"), 1.0),
    **{"ms": 1e-3, "us": 1e-6, "μs": 1e-6, "min": 60.0, "h": 3600.0},
}
_EVERYDAY_UNITS = ("km/h", "km/hr", "kmh", "kmph", "kph", "mph", "mi/h", "knots")
_FORM = "a profile has a column t, in seconds, and one for each state to follow"
_KEYS = ("pinned", "x0", "file", "encoding", "sheet", "profile")
_PINS = 'the agents that hear the reference, as in ["1"], or with weights, { 1 = 2.0 }'


@dataclass(frozen=True, eq=False)
class Profile:
    """The rows that a reference passes through: at `times[i]`, its `states` have `values[i]`."""

    times: Array
    states: tuple[int, ...]
    values: Array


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


def reference_table(
    reference: ReferenceSettings | None, plant: Plant, graph: Graph
) -> dict[str, Any]:
    """The table that gives this reference, with the profile's rows inline."""
    if reference is None:
        return {}
    entries: dict[str, Any] = {"pinned": dict(graph.pinned), "x0": reference.x0.tolist()}
    if reference.profile is not None:
        entries["profile"] = profile_table(reference.profile, plant.states)
    return entries


def describe_reference(reference: ReferenceSettings | None, plant: Plant, graph: Graph) -> str:
    """The reference in a line."""
    if reference is None:
        return ""
    start = named_values([entry or None for entry in reference.x0.tolist()], plant.states)
    heard = listing([agent for agent, _ in graph.pinned], "agent")
    text = f"heard by {heard}; starts at {start or 'zero'}"
    if (profile := reference.profile) is not None:
        followed = listing([plant.states[state] for state in profile.states])
        rows = counted(len(profile.times), "row")
        text += f"; follows {rows} of {followed} until {profile.times[-1]:g} s"
    return text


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


def stored_profile(columns: Columns, states: Sequence[str]) -> Profile:
    """The profile in a table as a spreadsheet saves it."""
    # A heading that is spelled exactly as one name belongs to no other.
    meaning = {
        heading: name for name in ("time", _TIME, *states) if (heading := columns.find(name))
    }
    meaning |= {name: name for name in (_TIME, *states) if name in columns.names}
    names, values = [], []
    for heading in columns.names:
        if heading not in meaning and _is_remark(columns, heading, states):
            warn(f"column {brief(heading)} is no state, and is left out")
            continue
        name = meaning.get(heading, heading)
        names.append(_TIME if name == "time" and name not in states else name)
        unit = columns.unit(heading)
        if names[-1] == _TIME and unit.lower() not in _SECONDS:
            raise ScenarioError(f"the times are in {brief(unit)}: give them in seconds")
        if unit.lower() in _EVERYDAY_UNITS:
            warn(f"column {brief(heading)} is in {unit}, and is taken as it is: check the model's")
        values.append(
            columns.values(heading) * (_SECONDS[unit.lower()] if names[-1] == _TIME else 1)
        )
    return _profile(names, np.array(values).T, states, "line", columns.lines)


def _is_remark(columns: Columns, heading: str, states: Sequence[str]) -> bool:
    """Whether a column has no heading, as pandas' index, or holds text and is no misspelt state."""
    if not heading:
        return True
    try:
        columns.values(heading)
    except ScenarioError:
        return not difflib.get_close_matches(heading.casefold(), map(str.casefold, states))
    return False


def inline_profile(section: object, states: Sequence[str]) -> Profile:
    """The profile in a table of lists, by column."""
    if not isinstance(section, Mapping) or not section:
        raise ScenarioError(f"give a table of lists, as in {{ t = [0, 5], {states[0]} = [0, 1] }}")
    names = [str(name) for name in section]
    columns = [
        [number(entry, f"an entry of {name}") for entry in listed(column, str(name), "a list")]
        for name, column in section.items()
    ]
    for name, column in zip(names, columns, strict=True):
        if len(column) != len(columns[0]):
            raise ScenarioError(
                f"{name} has {len(column)} entries, but {names[0]} has {len(columns[0])}"
            )
    return _profile(names, np.array(columns).T, states, "row", range(1, len(columns[0]) + 1))


def profile_table(profile: Profile, states: Sequence[str]) -> dict[str, list[float]]:
    """What `inline_profile` reads."""
    names = [states[state] for state in profile.states]
    return {_TIME: profile.times.tolist()} | dict(
        zip(names, profile.values.T.tolist(), strict=True)
    )


def _profile(
    names: Sequence[str], values: Array, states: Sequence[str], unit: str, places: Sequence[int]
) -> Profile:
    check_count(len(values), ROWS, "rows of a profile")
    columns: dict[str, Array] = {}
    for name, column in zip(names, values.T, strict=True):
        if name != _TIME and name not in states:
            hint = suggest(name, [_TIME, *states])
            raise ScenarioError(f"column {brief(name)} is unknown, as {_FORM}: {hint}")
        if name in columns:
            raise ScenarioError(f"there are two columns for {name}: keep one")
        columns[name] = column
    if _TIME not in columns or len(columns) < 2:
        raise ScenarioError(f"the columns are {brief(list(names))}, but {_FORM}")
    times = columns.pop(_TIME)
    for row in np.flatnonzero(~(np.abs(values) <= MAGNITUDE).all(axis=1))[:1]:
        raise ScenarioError(
            f"{unit} {places[row]} must hold finite numbers, at most {MAGNITUDE:g} in size"
        )
    for row in np.flatnonzero((times < 0) | (times > SECONDS))[:1]:
        raise ScenarioError(
            f"{unit} {places[row]}: t is {times[row]:g}, but must be the seconds since the "
            f"start of the run, from 0 to {SECONDS:g}"
        )
    for row in np.flatnonzero(np.diff(times) <= 0)[:1]:
        raise ScenarioError(
            f"{unit} {places[row + 1]}: t = {times[row + 1]:g} follows t = {times[row]:g}, but "
            "the times must rise: sort the rows, and keep one for each time"
        )
    if not times.any():
        raise ScenarioError("there is no row after t = 0: add one, or give reference.x0 instead")
    followed = sorted(columns, key=states.index)
    rows = np.column_stack([columns[name] for name in followed])
    return Profile(frozen(times), tuple(map(states.index, followed)), frozen(rows))
