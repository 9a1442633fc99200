"""A reference's profile: its rows from a file or a table, and the keys for reading them."""

import difflib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from h2sync.common.arrays import Array, frozen
from h2sync.common.errors import ScenarioError
from h2sync.common.limits import MAGNITUDE, SECONDS
from h2sync.common.wording import brief, suggest
from h2sync.design import Plant

from ..checks import check_count, listed, number
from ..formats.columns import Columns
from ..formats.times import Times, is_time, read_times
from ..notes import warn
from ..vectors import own_name, signal_indices

ROWS = 100_000
READING_KEYS = ("columns", "scale", "tolerance", "from_first")
_TIME = "t"
_SECONDS = {
    **dict.fromkeys(("", "s", "sec", "secs", "second", "seconds"), 1.0),
    **{"ms": 1e-3, "us": 1e-6, "μs": 1e-6, "min": 60.0, "h": 3600.0},
}
_EVERYDAY_UNITS = ("km/h", "km/hr", "kmh", "kmph", "kph", "mph", "mi/h", "knots")
_FORM = "a profile has a column t, in seconds, and one for each state or output to follow"
_FROM_FIRST = "set reference.from_first = true to count time from the first row"


@dataclass(frozen=True, eq=False)
class Profile:
    """The rows that a reference passes through: at `times[i]`, its `states` have `values[i]`.

    An index beyond the states is that of an output. `tolerance` is empty, or says for each column
    by how much a row may be missed.
    """

    times: Array
    states: tuple[int, ...]
    values: Array
    tolerance: tuple[float, ...] = ()


@dataclass(frozen=True)
class Reading:
    """How to read a table for a plant. `columns` has a heading or a number for each name."""

    plant: Plant
    columns: Mapping[str, str | int]
    scale: Mapping[str, float]
    tolerance: Mapping[str, float] | float
    from_first: bool

    @classmethod
    def of(cls, entries: Mapping[str, Any], plant: Plant) -> Self:
        """From the keys of `[reference]`."""
        columns = _by_name(entries, "columns", plant, '"heading"')
        for name, column in columns.items():
            if not (isinstance(column, str) or (type(column) is int and column > 0)):
                raise ScenarioError(
                    f"reference.columns.{name} is {brief(column)}, but must be a heading, or the "
                    "column's number from 1"
                )
        if "columns" in entries and (_TIME not in columns or len(columns) < 2):
            raise ScenarioError(f"reference.columns names {brief(list(columns))}, but {_FORM}")
        scale = {
            name: number(value, f"reference.scale.{name}")
            for name, value in _by_name(entries, "scale", plant, "0.5").items()
        }
        for name, factor in scale.items():
            if not 0 < (factor if name == _TIME else abs(factor)) <= MAGNITUDE:
                raise ScenarioError(
                    f"reference.scale.{name} is {factor:g}, but must be finite and "
                    + ("above 0" if name == _TIME else "not 0")
                )
        tolerance: Mapping[str, float] | float
        if isinstance(given := entries.get("tolerance", 0), Mapping):
            by_name = _by_name(entries, "tolerance", plant, "0.001").items()
            tolerance = {name: _tolerance(v, f"reference.tolerance.{name}") for name, v in by_name}
        else:
            tolerance = _tolerance(given, "reference.tolerance")
        if not isinstance(from_first := entries.get("from_first", False), bool | np.bool_):
            raise ScenarioError(
                f"reference.from_first is {brief(from_first)}, but must be true or false"
            )
        return cls(plant, columns, scale, tolerance, bool(from_first))

    @property
    def by_number(self) -> bool:
        """Whether no heading is needed."""
        return bool(self.columns) and all(isinstance(e, int) for e in self.columns.values())

    @property
    def cure(self) -> str:
        """For a table whose headings are not the plant's names."""
        return (
            f"pick columns by heading or number with reference.columns = {{ t = 1, "
            f'{self.plant.states[-1]} = "heading" }}, and convert units with reference.scale'
        )


def _by_name(entries: Mapping[str, Any], key: str, plant: Plant, example: str) -> dict[str, Any]:
    given, names = entries.get(key, {}), [_TIME, *signal_indices(plant)]
    if not isinstance(given, Mapping):
        raise ScenarioError(
            f"reference.{key} is {brief(given)}, but must be a table by name, as in "
            f"{{ {plant.states[-1]} = {example} }}"
        )
    found = {own_name(name, plant): value for name, value in given.items()}
    for name in (name for name in found if name not in names):
        raise ScenarioError(f"reference.{key}: {brief(name)} is unknown: {suggest(name, names)}")
    return found


def _tolerance(value: object, key: str) -> float:
    if not 0 <= (tolerance := number(value, key)) <= MAGNITUDE:
        raise ScenarioError(f"{key} is {tolerance:g}, but must be finite, and 0 or more")
    return tolerance


def stored_profile(table: Columns, reading: Reading) -> Profile:
    """The profile in a table as a spreadsheet saves it."""
    picked = list(reading.columns.items()) or _picked_by_heading(table, reading.plant)
    _check_names([name for name, _ in picked], reading)
    _refuse_twice([table.index(column) for _, column in picked], picked)
    values: dict[str, Array] = {}
    for name, column in picked:
        unit = "" if name in reading.scale else table.unit(column)
        if name != _TIME:
            values[name] = table.values(column)
            if unit.lower() in _EVERYDAY_UNITS:
                warn(
                    f"column {brief(column)} is in {unit}, and is taken as it is: check the "
                    "model's unit, and give the factor in reference.scale"
                )
        elif is_time((cells := table.cells(column))[0]):
            times = read_times(cells, "line", table.lines)
        elif unit.lower() in _SECONDS:
            times = Times(table.values(column) * _SECONDS[unit.lower()])
        else:
            raise ScenarioError(
                f"the times are in {brief(unit)}: give them in seconds, or the factor as "
                "reference.scale = { t = … }"
            )
    return _profile(times, values, reading, "line", table.lines)


def _picked_by_heading(table: Columns, plant: Plant) -> list[tuple[str, str | int]]:
    names = list(signal_indices(plant))
    # A heading that is spelled exactly as one name belongs to no other, and a state comes first.
    order = *names[plant.order :], "time", _TIME, *plant.states
    meaning = {heading: name for name in order if (heading := table.find(name))}
    meaning |= {name: name for name in (_TIME, *names) if name in table.names}
    picked: list[tuple[str, str | int]] = []
    for heading in table.names:
        if heading not in meaning and _is_remark(table, heading, names):
            warn(f"column {brief(heading)} is no state, and is left out")
            continue
        name = meaning.get(heading, own_name(heading, plant))
        picked.append((_TIME if name == "time" and name not in names else name, heading))
    return picked


def _is_remark(table: Columns, heading: str, names: Sequence[str]) -> bool:
    """Whether a column has no heading, as pandas' index, or holds text and is no misspelt state."""
    if not heading:
        return True
    try:
        table.values(heading)
    except ScenarioError:
        return not difflib.get_close_matches(heading.casefold(), map(str.casefold, names))
    return False


def inline_profile(section: Any, reading: Reading) -> Profile:
    """The profile in a table of lists by column, or in a pandas table."""
    if hasattr(section, "reset_index") and hasattr(section, "columns"):
        section = _frame_columns(section, reading)
    if not isinstance(section, Mapping) or not section:
        example = f"{{ t = [0, 5], {reading.plant.states[0]} = [0, 1] }}"
        raise ScenarioError(f"give a table of lists, as in {example}")
    headings, given = [str(heading) for heading in section], list(section.values())
    picked = list(reading.columns.items()) or [(own_name(e, reading.plant), e) for e in headings]
    _check_names([name for name, _ in picked], reading)
    indices = [_index(column, headings) for _, column in picked]
    _refuse_twice(indices, picked)
    columns = {name: _entries(given[i], name) for (name, _), i in zip(picked, indices, strict=True)}
    first, count = picked[0][0], len(columns[picked[0][0]])
    for name, column in columns.items():
        if len(column) != count:
            raise ScenarioError(f"{name} has {len(column)} entries, but {first} has {count}")
    rows, times = range(1, count + 1), None
    if count and is_time(columns[_TIME][0]):
        times = read_times(columns.pop(_TIME), "row", rows)
    values = {
        name: np.array([number(entry, f"an entry of {name}") for entry in column])
        for name, column in columns.items()
    }
    return _profile(times or Times(values.pop(_TIME)), values, reading, "row", rows)


def _frame_columns(frame: Any, reading: Reading) -> dict[Any, Any]:
    """A pandas table's columns, and last its index if that holds the times."""
    if not frame.columns.is_unique:
        raise ScenarioError("two columns have the same heading: keep one")
    columns, index = dict(frame.items()), frame.index
    wanted = reading.columns.get(_TIME, _TIME)
    if wanted not in columns and (index.name == wanted or index.dtype.kind in "mM"):
        columns[wanted] = index
    return columns


def _entries(column: Any, name: str) -> list[Any]:
    # `tolist` would turn numpy's times into plain numbers of nanoseconds.
    if getattr(getattr(column, "dtype", None), "kind", "") in ("m", "M") and np.ndim(column) == 1:
        return list(column)
    return listed(column, name, "a list")


def _index(column: str | int, headings: list[str]) -> int:
    if isinstance(column, int) and column <= len(headings):
        return column - 1
    if column not in headings:
        raise ScenarioError(f"there is no column {brief(column)}: {suggest(column, headings)}")
    return headings.index(str(column))


def _refuse_twice(indices: list[int], picked: Sequence[tuple[str, str | int]]) -> None:
    time = indices[[name for name, _ in picked].index(_TIME)]
    if indices.count(time) > 1:
        raise ScenarioError("reference.columns takes the column of t twice: pick another")


def _check_names(names: list[str], reading: Reading) -> None:
    known = [_TIME, *signal_indices(reading.plant)]
    for name in names:
        if name not in known:
            raise ScenarioError(
                f"column {brief(name)} is unknown, as {_FORM}: {suggest(name, known).rstrip('.')} "
                f"(or {reading.cure})"
            )
        if names.count(name) > 1:
            raise ScenarioError(f"there are two columns for {name}: keep one")
    if _TIME not in names or len(names) < 2:
        raise ScenarioError(f"the columns are {brief(names)}, but {_FORM}: {reading.cure}")
    tolerances = reading.tolerance if isinstance(reading.tolerance, Mapping) else {}
    for key, given in (("scale", reading.scale), ("tolerance", tolerances)):
        for name in (e for e in given if e not in names or (key, e) == ("tolerance", _TIME)):
            raise ScenarioError(
                f"reference.{key} has {name}, which the profile does not follow: leave it out"
            )


def _profile(
    given: Times, columns: dict[str, Array], reading: Reading, unit: str, places: Sequence[int]
) -> Profile:
    check_count(len(given.seconds), ROWS, "rows of a profile")
    if given.dated and not reading.from_first:
        raise ScenarioError(f"the times are dates: {_FROM_FIRST}")
    signals = signal_indices(reading.plant)
    followed = sorted(columns, key=signals.__getitem__)
    with np.errstate(all="ignore"):
        times = given.seconds - (given.seconds[:1] if reading.from_first else 0)
        times = times * reading.scale.get(_TIME, 1)
        values = np.column_stack([columns[e] * reading.scale.get(e, 1) for e in followed])
    finite = (np.abs(np.column_stack([times, values])) <= MAGNITUDE).all(axis=1)
    for row in np.flatnonzero(~finite)[:1]:
        raise ScenarioError(
            f"{unit} {places[row]} must hold finite numbers, at most {MAGNITUDE:g} in size"
        )
    for row in np.flatnonzero(np.diff(times) <= 0)[:1]:
        raise ScenarioError(
            f"{unit} {places[row + 1]}: t = {times[row + 1]:g} follows t = {times[row]:g}, but "
            "the times must rise: sort the rows, and keep one for each time"
        )
    for row in np.flatnonzero((times < 0) | (times > SECONDS))[:1]:
        raise ScenarioError(
            f"{unit} {places[row]}: t is {times[row]:g}, but must be the seconds since the "
            f"start of the run, from 0 to {SECONDS:g}: {_FROM_FIRST}, and give any other unit in "
            "reference.scale"
        )
    if not times.any():
        raise ScenarioError("there is no row after t = 0: add one, or give reference.x0 instead")
    allowed = reading.tolerance
    tolerance = [allowed.get(e, 0.0) if isinstance(allowed, Mapping) else allowed for e in followed]
    states = tuple(signals[name] for name in followed)
    return Profile(frozen(times), states, frozen(values), tuple(tolerance) * any(tolerance))


def mind_late_start(profile: Profile, duration: float) -> None:
    """Warn of times that seem to come from a clock which did not start with the run."""
    first, span = profile.times[0], np.ptp(profile.times)
    if first > 1e7 or (first > max(duration, span) and span):
        warn(
            f"the reference's profile begins at t = {first:.10g} s, so the run will hardly see it "
            f"move: {_FROM_FIRST}"
        )


def followed_names(profile: Profile, plant: Plant) -> list[str]:
    """The names of the profile's columns, without t."""
    names = {index: name for name, index in signal_indices(plant).items()}
    return [names[index] for index in profile.states]


def profile_entries(profile: Profile, plant: Plant) -> dict[str, Any]:
    """The keys of `[reference]` that give this profile, with its rows inline."""
    names = followed_names(profile, plant)
    columns = dict(zip(names, profile.values.T.tolist(), strict=True))
    entries: dict[str, Any] = {"profile": {_TIME: profile.times.tolist()} | columns}
    if profile.tolerance:
        entries["tolerance"] = dict(zip(names, profile.tolerance, strict=True))
    return entries
