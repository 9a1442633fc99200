"""The tables `[agents.ID]` and `[[disturbances]]`: all that differs from agent to agent."""

import hashlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from h2sync.common.arrays import Array, frozen
from h2sync.common.errors import ScenarioError
from h2sync.common.limits import DISTURBANCES_IN_ALL, STATES_IN_ALL
from h2sync.common.wording import brief, listing, suggest
from h2sync.design import Graph, Plant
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
    required,
    seconds,
    table,
    used,
)
from ..formats.matrix import matrix
from ..laws.compiler import LawSettings
from ..laws.network import IDLE
from ..notes import warn
from ..vectors import named_vector, state_vector
from .goal import build_parameters, equation_text, named_numbers, parameters_table
from .phrases import first_few

_KEYS = ("x0", "offset", "u_min", "u_max", "plant", "controller", "parameters", "free_offset")
_LAW_KEYS = ("law", "states", "leader")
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
    law : LawSettings or None
        The agent's law as equations. `controller` is then None.
    parameters : mapping of str to ndarray
        What takes the place of the scenario's parameters at this agent.
    free_offset : bool
        Whether the offset moves by ẋ = A x.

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
    law: LawSettings | None = None
    parameters: Mapping[str, Array] = field(default_factory=dict)
    free_offset: bool = False

    @property
    def h2(self) -> bool:
        """Whether the agent runs the built-in H2 controller."""
        return self.controller is None and self.law is None


def build_agents(
    section: object,
    plant: Plant,
    graph: Graph,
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
        own = given.get(agent, {})
        values = {**defaults, **own}
        values["parameters"] = {**defaults.get("parameters", {}), **own.get("parameters", {})}
        if agent in graph.leaders and values.get("law") and "law" not in own:
            values["law"] = IDLE
        if agent in graph.leaders and "controller" not in own:
            _warn_of_local(agent, values.get("controller"))
        if "x0" not in values:
            values["x0"] = random_state(seed, agent, values["offset"], plant)
            drawn.add(agent)
        agents[agent] = AgentSettings(**values, disturbances=its_disturbances)
        _check_limits(agent, agents[agent])
    # An H2 leader has no input of its own either, but could not offer what a law shares.
    for sender, receiver, _ in graph.links if graph.leaders else ():
        if sender in graph.leaders and agents[sender].h2 and agents[receiver].law:
            agents[sender] = replace(agents[sender], law=IDLE)
    return agents, frozenset(drawn)


def _warn_of_local(leader: str, controller: Mapping[str, Any] | None) -> None:
    table = controller or {}
    if isinstance(use := table.get("use"), str) and use == "static" and "local" in table:
        warn(
            f"the leader {leader} runs static from [agents.all] too, so `local` acts on it beside "
            f'its steering, and may brake it: give [agents.{leader}] controller = "h2" to leave it '
            "to its steering alone, or its own static table to keep this"
        )


def random_state(seed: int, agent: str, offset: Array, plant: Plant) -> Array:
    """`offset` plus entries uniform in [-1, 1). A hash, unlike numpy's samplers, never changes.

    Nothing is drawn for a dead time, or with `defaults = "io"`.
    """
    drawn = plant.order * (plant.defaults != "io")
    digest = hashlib.shake_256(f"x0/{seed}/{agent}".encode()).digest(8 * drawn)
    x0 = np.array(offset)
    x0[:drawn] += (np.frombuffer(digest, ">u8") >> 11) * 2.0**-52 - 1.0
    return frozen(x0)


def agent_table(settings: AgentSettings, states: int) -> dict[str, Any]:
    """The table that gives these settings, apart from disturbances, own plant and controller."""
    entries: dict[str, Any] = {"x0": settings.x0[:states].tolist()}
    if settings.offset.any():
        entries["offset"] = settings.offset[:states].tolist()
    for key, limit in (("u_min", settings.u_min), ("u_max", settings.u_max)):
        if limit is not None:
            entries[key] = [for_json(entry) for entry in limit.tolist()]
    if law := settings.law:
        own_states = {name: list(initial) for name, initial in law.states}
        entries["controller"] = used(law=law.law, states=own_states, leader=dict(law.leader))
    own = parameters_table(settings.parameters)
    return entries | used(parameters=own, free_offset=settings.free_offset)


def _checked(section: object, place: str, plant: Plant, *, local: bool) -> dict[str, Any]:
    entries = table(section, place, _KEYS)
    law = None
    for key, value in entries.items():
        if key in ("x0", "offset"):
            entries[key] = state_vector(value, plant, f"{place}.{key}")
        elif key in ("u_min", "u_max"):
            free = np.inf if key == "u_max" else -np.inf
            entries[key] = named_vector(value, plant.inputs, f"{place}.{key}", "input", rest=free)
        elif key == "parameters":
            entries[key] = build_parameters(value, f"{place}.{key}")
        elif key == "free_offset":
            if not isinstance(value, bool | np.bool_):
                raise ScenarioError(f"{place}.{key} is {brief(value)}, but must be true or false")
            entries[key] = bool(value)
        elif key == "controller" and _is_law(value):
            law, entries[key] = _law(value, f"{place}.{key}"), None
        elif local:
            entries[key] = dict(value) if isinstance(value, Mapping) else {"use": value}
        else:
            raise ScenarioError(
                f"{place}.{key} may not come from the network: an agent picks its {key} locally"
            )
    if "controller" in entries:
        entries["law"] = law
    own = entries.get("controller") or {}
    if isinstance(own.get("use"), str) and own["use"] == _BUILT_IN:
        if len(own) > 1:
            raise ScenarioError(
                f"{place}.controller: {_BUILT_IN} takes no other key, as all agents share its "
                "gains: set them under [design]"
            )
        entries["controller"] = None
    return entries


def _is_law(controller: object) -> bool:
    return isinstance(controller, Mapping) and (
        controller.get("law") is not None
        or (controller.get("use") is None and any(key in controller for key in _LAW_KEYS))
    )


def _law(section: Mapping[str, Any], place: str) -> LawSettings:
    if section.get("use") is not None:
        raise ScenarioError(f"{place} has both law and use: keep one of them")
    if "parameters" in section:
        own = place.removesuffix("controller") + "parameters"
        raise ScenarioError(f"{place}: a law's parameters go under [parameters] or [{own}]")
    entries = table(section, place, (*_LAW_KEYS, "use"))
    example = "u = -K*diff(y)"
    text = required(entries, place, "law", f'give the equations, as in "{example}"')
    states = named_numbers(entries.get("states"), f"{place}.states", "{ v = 0, w = [0, 0] }")
    for name, initial in states.items():
        if initial.size != max(initial.shape, default=1):
            raise ScenarioError(
                f"{place}.states.{name} is a matrix, but a state is a column: give a flat list"
            )
    offers = table(entries.get("leader"), f"{place}.leader", states)
    return LawSettings(
        equation_text(text, f"{place}.law", example),
        tuple((name, tuple(initial.ravel().tolist())) for name, initial in states.items()),
        tuple((k, equation_text(v, f"{place}.leader.{k}", "x")) for k, v in offers.items()),
        place,
    )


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
        "Laws": _grouped(agents, lambda each: [_one_line(each.law.law)] if each.law else []),
    }


def describe_disturbances(agents: Mapping[str, AgentSettings]) -> str:
    """The kinds of disturbances, and whom they reach, in a line."""
    return _grouped(agents, lambda e: (f"{d.kind} at {d.at or 0:g} s" for d in e.disturbances))


def _one_line(law: str) -> str:
    return "; ".join(filter(None, map(str.strip, law.splitlines())))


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
