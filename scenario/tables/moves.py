"""The tables that move the group: `[[targets]]`, `[[formations]]` and `[[steering]]`."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

from h2sync.common.errors import ScenarioError
from h2sync.common.wording import listing
from h2sync.design import Graph, Plant
from h2sync.wire.messages.links import REFERENCE
from h2sync.wire.messages.topics import ALL

from ..checks import known_agent, located, name_of, numbered_tables, required, seconds
from ..vectors import named_vector, signal_indices, state_vector, target_value
from .agents import AgentSettings
from .offsets import holding_input
from .phrases import first_few, named_values
from .reference import ReferenceSettings

Span = tuple[float, float, str]
"""When a move begins and ends, in seconds, and its name in a message."""
_FORM = "give the new offsets by agent, as in { 2 = [-10, 0] }"


@dataclass(frozen=True)
class TargetSettings:
    """The states that the reference has `within` seconds after `at`. An entry of None is free.

    If it names an output, the states are followed by an entry for each output.
    """

    at: float
    within: float
    value: tuple[float | None, ...]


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
        value = target_value(given, plant, f"{place}.value")
        targets.append(TargetSettings(at, within, value))
        spans.append((at, at + within, place))
    if reference is not None and reference.profile is not None:
        spans.append((0.0, float(reference.profile.times[-1]), "the reference's profile"))
    refuse_overlap(spans)
    return tuple(sorted(targets, key=lambda target: target.at))


def target_tables(targets: Iterable[TargetSettings], plant: Plant) -> list[dict[str, Any]]:
    """The tables that give these targets."""
    return [{"at": e.at, "within": e.within, "value": _by_name(e, plant)} for e in targets]


def _by_name(target: TargetSettings, plant: Plant) -> dict[str, float]:
    given = dict(enumerate(target.value))
    values = {name: given.get(index) for name, index in signal_indices(plant).items()}
    return {name: value for name, value in values.items() if value is not None}


def describe_targets(targets: Iterable[TargetSettings], plant: Plant) -> str:
    """The targets in a line."""
    return first_few(
        f"{named_values(list(named.values()), list(named))} within {e.within:g} s, from {e.at:g} s"
        for e in targets
        for named in [_by_name(e, plant)]
    )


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


@dataclass(frozen=True)
class FormationSettings:
    """The offsets that some agents have `within` seconds after `at`."""

    at: float
    within: float
    offsets: Mapping[str, tuple[float, ...]]


def build_formations(
    section: object, plant: Plant, agents: Mapping[str, AgentSettings]
) -> tuple[FormationSettings, ...]:
    """The changes of formation, sorted by time. Those of different agents may overlap."""
    formations = []
    spans: dict[str, list[Span]] = defaultdict(list)
    for place, entries in numbered_tables(section, "formations", ("at", "within", "offsets")):
        at, within = move_times(entries, place)
        given = required(entries, place, "offsets", _FORM)
        if not isinstance(given, Mapping) or not given:
            raise ScenarioError(f"{place}.offsets names no agent: {_FORM}")
        offsets: dict[str, tuple[float, ...]] = {}
        for key, value in given.items():
            with located(f"{place}.offsets"):
                agent = known_agent(key, agents)
            name = f"{place}.offsets.{agent}"
            if agent in offsets:
                raise ScenarioError(f"{name} is given twice, as a number and as text")
            offset = state_vector(value, plant, name)
            if agents[agent].free_offset:
                raise ScenarioError(
                    f"{name}: agent {agent} has free_offset, so its offset moves by itself and "
                    "cannot be moved: leave one of the two out"
                )
            change = offset - agents[agent].offset
            holding_input(plant, change * (abs(change) > 1e-14 * abs(offset)), name)
            offsets[agent] = tuple(offset.tolist())
            spans[agent].append((at, at + within, place))
        formations.append(FormationSettings(at, within, offsets))
    for agent, its_spans in spans.items():
        refuse_overlap(its_spans, f" for agent {agent}")
    return tuple(sorted(formations, key=lambda formation: formation.at))


def formation_tables(formations: Iterable[FormationSettings], states: int) -> list[dict[str, Any]]:
    """The tables that give these changes."""
    return [
        {
            "at": each.at,
            "within": each.within,
            "offsets": {agent: list(offset[:states]) for agent, offset in each.offsets.items()},
        }
        for each in formations
    ]


def describe_formations(formations: Iterable[FormationSettings]) -> str:
    """The changes of formation in a line."""
    return first_few(
        f"{listing(list(each.offsets), 'agent')} within {each.within:g} s, from {each.at:g} s"
        for each in formations
    )


@dataclass(frozen=True)
class Steering:
    """An input that is added to u, until the next entry for the same agents.

    Attributes
    ----------
    at : float
        When it begins, in seconds.
    value : tuple of float
        One number per input.
    agent : str or None
        None for the steering that all share. One agent's, or the reference's, comes on top.

    Examples
    --------
    >>> from h2sync.scenario import demo, load
    >>> load(demo().to_dict() | {"steering": [{"at": 5, "value": {"u1": 2}}]}).steering
    (Steering(at=5.0, value=(2.0,), agent=None),)
    """

    at: float
    value: tuple[float, ...]
    agent: str | None = None


def build_steering(section: object, plant: Plant, graph: Graph) -> tuple[Steering, ...]:
    """The steering entries, sorted by time."""
    steerable = dict.fromkeys([*graph.agents, *([REFERENCE] if graph.pinned else [])])
    found: dict[tuple[float, str], Steering] = {}
    for place, entries in numbered_tables(section, "steering", ("agent", "at", "value")):
        given = required(entries, place, "value", "give one number per input")
        value = tuple(named_vector(given, plant.inputs, f"{place}.value", "input").tolist())
        at = seconds(entries.get("at", 0), f"{place}.at", zero=True)
        with located(place):
            agent = name_of(entries.get("agent", ALL))
            if agent == REFERENCE and agent not in steerable:
                raise ScenarioError("there is no reference to steer: add [reference]")
            own = None if agent == ALL else known_agent(agent, steerable)
        if (at, own or "") in found:
            whose = "" if own is None else f" for agent {own}"
            raise ScenarioError(f"steering has two entries at {at:g} s{whose}: keep one")
        found[at, own or ""] = Steering(at, value, own)
    return tuple(found[key] for key in sorted(found))


def steering_tables(steering: Iterable[Steering]) -> list[dict[str, Any]]:
    """The tables that give these entries."""
    return [
        {"at": each.at, "value": list(each.value)} | ({"agent": each.agent} if each.agent else {})
        for each in steering
    ]


def describe_steering(steering: Iterable[Steering], plant: Plant) -> str:
    """The steering entries in a line."""
    return first_few(
        f"{named_values(each.value, plant.inputs)} at {each.at:g} s for {each.agent or 'all'}"
        for each in steering
    )
