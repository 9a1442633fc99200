"""The tables `[[targets]]`, and the times that all moves have."""

from collections.abc import Iterable, Mapping
from itertools import pairwise
from typing import Any

from h2sync.common.errors import ScenarioError
from h2sync.design import Plant

from ..settings import ReferenceSettings, TargetSettings
from ..values import numbered_tables, required, seconds
from ..vectors import target_value

Span = tuple[float, float, str]
"""When a move begins and ends, in seconds, and its name in a message."""


def build_targets(
    section: object, plant: Plant, reference: ReferenceSettings | None
) -> tuple[TargetSettings, ...]:
    """The targets, sorted by time."""
    targets, spans = [], []
    for place, entries in numbered_tables(section, "targets", ("at", "within", "value")):
        if reference is None:
            raise ScenarioError(
                f"{place} needs a reference to move: add [reference] with the agents that hear "
                'it, as in pinned = ["1"]. A leader is moved by [[steering]]'
            )
        at, within = move_times(entries, place)
        given = required(entries, place, "value", f"give states, as in {{ {plant.states[0]} = 1 }}")
        value = target_value(given, plant.states, f"{place}.value")
        targets.append(TargetSettings(at, within, value))
        spans.append((at, at + within, place))
    if reference is not None and reference.profile is not None:
        spans.append((0.0, float(reference.profile.times[-1]), "the reference's profile"))
    refuse_overlap(spans)
    return tuple(sorted(targets, key=lambda target: target.at))


def target_tables(targets: Iterable[TargetSettings], plant: Plant) -> list[dict[str, Any]]:
    """The tables that give these targets."""

    def by_name(value: tuple[float | None, ...]) -> dict[str, float]:
        return {name: v for name, v in zip(plant.states, value, strict=True) if v is not None}

    return [
        {"at": each.at, "within": each.within, "value": by_name(each.value)} for each in targets
    ]


def move_times(entries: Mapping[str, Any], place: str) -> tuple[float, float]:
    """A move's `at` and `within`."""
    within = required(entries, place, "within", "give the seconds that the move may take")
    at = seconds(entries.get("at", 0), f"{place}.at", zero=True)
    return at, seconds(within, f"{place}.within")


def refuse_overlap(spans: Iterable[Span], whose: str = "") -> None:
    """Raise unless each move has ended when the next begins."""
    for (_, end, earlier), (at, _, later) in pairwise(sorted(spans)):
        if at < end * (1 - 1e-12):
            raise ScenarioError(
                f"{later} overlaps {earlier}{whose}: it begins at {at:g} s, but the other lasts "
                f"until {end:g} s. Begin it later, or shorten the other"
            )
