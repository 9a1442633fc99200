"""The table `[world]`: one simulator that holds the plants of all agents."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from h2sync.common.arrays import Array, frozen
from h2sync.common.errors import ScenarioError
from h2sync.common.wording import counted
from h2sync.design import Graph, Plant

from ..checks import known_agent, located, table
from ..formats.matrix import matrix
from ..vectors import named_vector
from .agents import AgentSettings
from .graph import build_graph

_LINEAR_KEYS = ("use", "coupling", "graph", "safe_u")


@dataclass(frozen=True, eq=False)
class WorldSettings:
    """`table` is what `OwnWorld` is made from, and that checks the keys of a user's class.

    The linear world has the `coupling` K, and `links` that each hold j, i and b_ij in
    ẋ_i = A x_i + B u_i + E d_i + K Σ b_ij (x_j − x_i).
    """

    table: Mapping[str, Any]
    coupling: Array | None = None
    links: tuple[tuple[str, str, float], ...] = ()


def build_world(
    section: Any,
    plant: Plant,
    graph: Graph,
    agents: Mapping[str, AgentSettings],
    folder: Path | None,
) -> WorldSettings | None:
    """The world, if there is one. Without a `folder` it may name no code."""
    if section is None:
        return None
    entries = dict(section) if isinstance(section, Mapping) else {"use": section}
    if own := [name for name, each in agents.items() if each.plant is not None]:
        raise ScenarioError(
            f"[world] holds the plants of all agents, but agent {own[0]} has a plant of its own: "
            "remove one of the two"
        )
    if "safe_u" in entries:
        entries["safe_u"] = named_vector(entries["safe_u"], plant.inputs, "world.safe_u", "input")
    if not (isinstance(use := entries.get("use"), str) and use == "linear"):
        if folder is None:
            raise ScenarioError("world names code, which only a scenario from a file may do")
        return WorldSettings(entries)
    entries = table(entries, "world", _LINEAR_KEYS)
    if plant.discrete:
        raise ScenarioError(
            "the linear world couples continuous models, but the plant is discrete or has a dead "
            "time: give a continuous one, or write the world as a class"
        )
    coupling = _coupling(entries.get("coupling"), len(plant.A))
    links = _links(entries["graph"], graph, folder) if "graph" in entries else graph.links
    return WorldSettings(entries | {"coupling": coupling, "graph": links}, coupling, links)


def world_table(world: WorldSettings | None, graph: Graph) -> dict[str, Any] | None:
    """The table that gives the linear world. A user's class is left out, as own plants are."""
    if world is None or world.coupling is None:
        return None
    edges = [list(link) for link in world.links]
    written = {"use": "linear", "coupling": world.coupling.tolist()}
    if "safe_u" in world.table:
        written["safe_u"] = world.table["safe_u"].tolist()
    signed = {"signed": True} if any(link[2] < 0 for link in world.links) else {}
    own = {"graph": {"edges": edges, "directed": True, **signed}}
    return written if world.links == graph.links else written | own


def describe_world(world: WorldSettings | None) -> str:
    """The world in a line."""
    if world is None:
        return ""
    if world.coupling is None:
        return str(getattr(use := world.table.get("use"), "__name__", use))
    return f"linear, with {counted(len(world.links), 'one-way coupling')}"


def _coupling(given: object, states: int) -> Array:
    meaning = "K in ẋ_i = A x_i + B u_i + E d_i + K Σ b_ij (x_j − x_i)"
    if given is None:
        raise ScenarioError(f"world.coupling is missing: give the {meaning}")
    found = matrix(given, "world.coupling")
    if found.size == 1 and np.ndim(found) < 2:
        return frozen(found.item() * np.eye(states))
    if found.shape != (states, states):
        raise ScenarioError(
            f"world.coupling is {'×'.join(map(str, np.atleast_2d(found).shape))}, but must be "
            f"{states}×{states} as A is: it is the {meaning}"
        )
    return frozen(found)


def _links(section: Any, graph: Graph, folder: Path | None) -> tuple[tuple[str, str, float], ...]:
    if isinstance(section, str | Path):
        section = {"file": section}
    pinned = ()
    if isinstance(section, Mapping):
        if section.keys() & {"leader", "leaders"}:
            raise ScenarioError("world.graph has no leader: only [graph] says who hears whom")
        if "family" not in section:
            # Plants need not all be coupled. Pinning every agent lets the graph be in parts.
            section = {"agents": list(graph.agents), **section}
            pinned = section["agents"]
    with located("world"):
        coupled = build_graph(section, folder, pinned)
    with located("world.graph"):
        for agent in coupled.agents:
            known_agent(agent, graph.agents)
    return coupled.links
