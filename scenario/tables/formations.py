"""The tables `[[formations]]`, and which formations a plant can hold."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from h2sync.common.arrays import Array
from h2sync.common.errors import ScenarioError
from h2sync.design import Graph, Plant

from ..location import located
from ..settings import AgentSettings, FormationSettings
from ..values import known_agent, numbered_tables, required
from ..vectors import named_vector
from .targets import Span, move_times, refuse_overlap

_FORM = "give the new offsets by agent, as in { 2 = [-10, 0] }"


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
            offset = named_vector(value, plant.states, name, "state")
            _refuse_drift(plant, {name: offset}, agents[agent].offset, "its offset at the start")
            offsets[agent] = tuple(offset.tolist())
            spans[agent].append((at, at + within, place))
        formations.append(FormationSettings(at, within, offsets))
    for agent, its_spans in spans.items():
        refuse_overlap(its_spans, f" for agent {agent}")
    return tuple(sorted(formations, key=lambda formation: formation.at))


def formation_tables(formations: Iterable[FormationSettings]) -> list[dict[str, Any]]:
    """The tables that give these changes."""
    return [
        {
            "at": each.at,
            "within": each.within,
            "offsets": {agent: list(offset) for agent, offset in each.offsets.items()},
        }
        for each in formations
    ]


def check_offsets(plant: Plant, graph: Graph, agents: Mapping[str, AgentSettings]) -> None:
    """Raise unless the plant can hold the formation that the agents start in."""
    offsets = {f"agents.{agent}.offset": settings.offset for agent, settings in agents.items()}
    if graph.pinned:
        _refuse_drift(plant, offsets, np.zeros(len(plant.A)), "the reference")
    else:
        first = next(iter(agents))
        _refuse_drift(plant, offsets, agents[first].offset, f"the offset of agent {first}")


def _refuse_drift(plant: Plant, offsets: Mapping[str, Array], base: Array, what: str) -> None:
    differences = np.array(list(offsets.values())) - base
    if not differences.any():
        return
    with np.errstate(all="ignore"):
        drift = differences @ plant.A.T
        rounding = (1e-9 * np.abs(differences) + 1e-14 * np.abs(base)) @ np.abs(plant.A).T
        broken = np.argwhere(~np.isfinite(drift) | (np.abs(drift) > rounding))
    if len(broken):
        row, state = broken[0]
        name = f" ({plant.states[state]})" if plant.named else ""
        raise ScenarioError(
            f"{list(offsets)[row]}: the plant cannot hold this formation. A times the "
            f"difference to {what} must be zero, but entry {state + 1}{name} is "
            f"{drift[row, state]:.6g}, so the agents would drift from their places. Offsets may "
            "differ only in directions that A maps to zero, such as a vehicle's position"
        )
