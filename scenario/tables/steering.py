"""The tables `[[steering]]`."""

from collections.abc import Iterable
from typing import Any

from h2sync.common.errors import ScenarioError
from h2sync.design import Graph, Plant
from h2sync.wire.messages.links import REFERENCE
from h2sync.wire.messages.topics import ALL

from ..location import located
from ..settings import Steering
from ..values import known_agent, name_of, numbered_tables, required, seconds
from ..vectors import named_vector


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
