"""The tables `[agents.ID]` and `[[disturbances]]`: all that differs from agent to agent."""

import hashlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from h2sync.common.arrays import Array, frozen
from h2sync.common.errors import ScenarioError
from h2sync.common.limits import DISTURBANCES_IN_ALL, STATES_IN_ALL
from h2sync.common.wording import brief, listing, suggest
from h2sync.design import Plant
from h2sync.wire import Disturbance
from h2sync.wire.messages.links import REFERENCE
from h2sync.wire.messages.topics import ALL

from ..checks import (
    check_count,
    for_json,
    known_agent,
    located,
    name_of,
    numbered_tables,
    seconds,
    table,
)
from ..formats.matrix import matrix
from ..vectors import named_vector
from .phrases import first_few

_KEYS = ("x0", "offset", "u_min", "u_max", "plant", "controller")
_DISTURBANCE_KEYS = ("agent", "kind", "value", "at", "duration", "frequency")
_BUILT_IN = "h2"


@dataclass(frozen=True, eq=False)
class AgentSettings:
    """One agent's table, with the defaults filled in and the disturbances that reach it.

    Attributes
    ----------
    x0 : ndarray of shape (n,)
        The true initial state, `offset` included.
    offset : ndarray of shape (n,)
        The agent's place in the formation at the start.
    u_min, u_max : ndarray of shape (m,), or None
        The input limits. Entries may be infinite.
    disturbances : tuple of Disturbance
        In the order of the file.
    plant, controller : mapping or None
        The tables of the agent's own plant and controller. Whoever builds them checks them.

    Examples
    --------
    >>> from h2sync.scenario import demo
    >>> demo().agents["1"].x0.tolist()
    [1.0, -2.0]
    """

    x0: Array
    offset: Array
    u_min: Array | None = None
    u_max: Array | None = None
    disturbances: tuple[Disturbance, ...] = ()
    plant: Mapping[str, Any] | None = None
    controller: Mapping[str, Any] | None = None


def build_agents(
    section: object,
    plant: Plant,
    disturbances: Mapping[str, tuple[Disturbance, ...]],
    seed: int,
    *,
    local: bool,
) -> tuple[dict[str, AgentSettings], frozenset[str]]:
    """The settings of each agent in `disturbances`, and the ids of those whose x0 was drawn.

    Only a `local` scenario, which did not come over the network, may name plants and controllers.
    """
    states = plant.A.shape[0]
    check_count(states * len(disturbances), STATES_IN_ALL, "states of all agents together")
    if not isinstance(section, Mapping):
        raise ScenarioError("agents must hold one table per agent, such as [agents.1]")
    given: dict[str, dict[str, Any]] = {}
    for key, entries in section.items():
        agent = name_of(key)
        if agent != ALL and agent not in disturbances:
            hint = suggest(agent, disturbances)
            if agent in _KEYS:
                hint = "a default for every agent goes under [agents.all]"
            elif agent == REFERENCE:
                hint = "the reference's x0 goes under [reference]"
            raise ScenarioError(f"agents: the graph has no agent {brief(agent)}: {hint}")
        if agent in given:
            raise ScenarioError(f"agents.{agent} is given twice, as a number and as text")
        given[agent] = _checked(entries, f"agents.{agent}", plant, local=local)

    defaults = {"offset": frozen(np.zeros(states)), **given.get(ALL, {})}
    agents, drawn = {}, set()
    for agent, its_disturbances in disturbances.items():
        values = {**defaults, **given.get(agent, {})}
        if "x0" not in values:
            values["x0"] = random_state(seed, agent, values["offset"])
            drawn.add(agent)
        agents[agent] = AgentSettings(**values, disturbances=its_disturbances)
        _check_limits(agent, agents[agent])
    return agents, frozenset(drawn)


def random_state(seed: int, agent: str, offset: Array) -> Array:
    """`offset` plus entries uniform in [-1, 1). A hash, unlike numpy's samplers, never changes."""
    digest = hashlib.shake_256(f"x0/{seed}/{agent}".encode()).digest(8 * offset.size)
    return frozen(offset + ((np.frombuffer(digest, ">u8") >> 11) * 2.0**-52 - 1.0))


def agent_table(settings: AgentSettings) -> dict[str, Any]:
    """The table that gives these settings, apart from disturbances, own plant and controller."""
    entries = {"x0": settings.x0.tolist()}
    if settings.offset.any():
        entries["offset"] = settings.offset.tolist()
    for key, limit in (("u_min", settings.u_min), ("u_max", settings.u_max)):
        if limit is not None:
            entries[key] = [for_json(entry) for entry in limit.tolist()]
    return entries


def _checked(section: object, place: str, plant: Plant, *, local: bool) -> dict[str, Any]:
    entries = table(section, place, _KEYS)
    for key, value in entries.items():
        if key in ("x0", "offset"):
            entries[key] = named_vector(value, plant.states, f"{place}.{key}", "state")
        elif key in ("u_min", "u_max"):
            free = np.inf if key == "u_max" else -np.inf
            entries[key] = named_vector(value, plant.inputs, f"{place}.{key}", "input", rest=free)
        elif local:
            entries[key] = dict(value) if isinstance(value, Mapping) else {"use": value}
        else:
            raise ScenarioError(
                f"{place}.{key} may not come from the network: an agent picks its {key} locally"
            )
    own = entries.get("controller", {})
    if isinstance(own.get("use"), str) and own["use"] == _BUILT_IN:
        if len(own) > 1:
            raise ScenarioError(
                f"{place}.controller: {_BUILT_IN} takes no other key, as all agents share its "
                "gains: set them under [design]"
            )
        entries["controller"] = None
    return entries


def _check_limits(agent: str, settings: AgentSettings) -> None:
    if settings.u_min is None and settings.u_max is None:
        return
    low = -np.inf if settings.u_min is None else settings.u_min
    high = np.inf if settings.u_max is None else settings.u_max
    for index, (least, most) in enumerate(zip(*np.broadcast_arrays(low, high), strict=True), 1):
        if least > most or least == np.inf or most == -np.inf:
            raise ScenarioError(
                f"agents.{agent}: no value of input {index} lies between "
                f"u_min = {least:g} and u_max = {most:g}"
            )


def build_disturbances(
    section: object, agents: Sequence[str], channels: Sequence[str]
) -> dict[str, tuple[Disturbance, ...]]:
    """The disturbances that reach each agent, in the order of the file."""
    reaching: dict[str, list[Disturbance]] = {agent: [] for agent in agents}
    total = 0
    for place, entries in numbered_tables(
        section, "disturbances", _DISTURBANCE_KEYS, DISTURBANCES_IN_ALL
    ):
        with located(place):
            if "agent" not in entries:
                raise ScenarioError(f'agent is missing: give an id, or "{ALL}"')
            agent = name_of(entries.pop("agent"))
            if agent == REFERENCE and agent not in reaching:
                raise ScenarioError("no disturbance reaches a reference: steer it instead")
            if agent != ALL:
                known_agent(agent, reaching)
            if isinstance(entries.get("value"), Mapping):
                entries["value"] = named_vector(entries["value"], channels, "value", "channel")
            elif isinstance(entries.get("value"), str):
                entries["value"] = matrix(entries["value"], "value").squeeze()
            if "duration" in entries:
                entries["duration"] = seconds(entries["duration"], "duration", endless=True)
            disturbance = Disturbance.from_dict(entries, len(channels))
        targets = agents if agent == ALL else (agent,)
        total += len(targets)
        check_count(total, DISTURBANCES_IN_ALL, "disturbances of all agents together")
        for target in targets:
            reaching[target].append(disturbance)
    return {agent: tuple(found) for agent, found in reaching.items()}


def disturbance_tables(agents: Mapping[str, AgentSettings]) -> list[dict[str, Any]]:
    """Tables that give each agent its disturbances in order. What all share is written once."""
    queues = {agent: list(reversed(each.disturbances)) for agent, each in agents.items()}
    shared = set.intersection(*map(set, queues.values()))
    tables = []
    while any(queues.values()):
        heads = {queue[-1] if queue else None for queue in queues.values()}
        if len(heads) == 1 and (head := heads.pop()):
            tables.append({"agent": ALL, **head.to_dict()})
            for queue in queues.values():
                queue.pop()
            continue
        before = len(tables)
        for agent, queue in queues.items():
            while queue and queue[-1] not in shared:
                tables.append({"agent": agent, **queue.pop().to_dict()})
        if len(tables) == before:
            # The shared ones come in different orders, so the rest is written agent by agent.
            shared = set()
    return tables


def describe_agents(agents: Mapping[str, AgentSettings]) -> dict[str, str]:
    """A line for each key that some agents use, by its heading."""

    def having(has: Callable[[AgentSettings], object]) -> str:
        names = [name for name, settings in agents.items() if has(settings)]
        return _whom(agents, names) if names else ""

    return {
        "Offsets": having(lambda each: each.offset.any()),
        "Input limits": having(lambda each: each.u_min is not None or each.u_max is not None),
        "Own plants": _grouped(agents, lambda each: _uses(each.plant)),
        "Own controllers": _grouped(agents, lambda each: _uses(each.controller)),
    }


def describe_disturbances(agents: Mapping[str, AgentSettings]) -> str:
    """The kinds of disturbances, and whom they reach, in a line."""
    return _grouped(agents, lambda e: (f"{d.kind} at {d.at or 0:g} s" for d in e.disturbances))


def _uses(own: Mapping[str, Any] | None) -> list[str]:
    use = (own or {}).get("use")
    return [] if use is None else [str(getattr(use, "__name__", use))]


def _grouped(
    agents: Mapping[str, AgentSettings], kinds: Callable[[AgentSettings], Iterable[str]]
) -> str:
    groups: dict[str, list[str]] = {}
    for name, settings in agents.items():
        for kind in dict.fromkeys(kinds(settings)):
            groups.setdefault(kind, []).append(name)
    return first_few(f"{kind} for {_whom(agents, names)}" for kind, names in groups.items())


def _whom(agents: Mapping[str, AgentSettings], names: list[str]) -> str:
    return "all agents" if len(names) == len(agents) else listing(names, "agent")
