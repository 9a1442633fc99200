"""Every agent's law and goal, and the rules on what linked agents share.

Linked laws get the same list of shared states, so that their samples have one layout. A law that
lacks one of those states gets it as a constant zero, of which no neighbour may take a sum.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, NoReturn, Protocol

import numpy as np
from msgspec import structs
from scipy.sparse import csgraph

from h2sync.common.arrays import Array
from h2sync.common.errors import ScenarioError
from h2sync.common.laws import LAW_STATES, Goal, Law, consecutive, error_size
from h2sync.common.wording import listing, suggest
from h2sync.design import Graph, Options, Plant
from h2sync.design.model.connectivity import laplacian_of
from h2sync.wire.messages.links import REFERENCE

from ..checks import check_count
from ..formats.expressions import ExpressionError, Span
from ..formats.matrix import matrix
from ..notes import warn
from .compiler import (
    GOAL_KEY,
    LawSettings,
    Outline,
    compile_goal,
    compile_law,
    goal_mentions,
    law_mentions,
    outline_goal,
    outline_law,
)
from .scope import GAINS, Scope
from .source import marked

IDLE = LawSettings("u = 0")
"""The law of a leader among laws: its input is its steering."""
CONTAINMENT = "diff(x)"
"""The error where several agents lead, unless the scenario has a goal."""

Gains = tuple[Array, Array]


class Agent(Protocol):
    """What this module reads of `AgentSettings`."""

    @property
    def law(self) -> LawSettings | None: ...
    @property
    def parameters(self) -> Mapping[str, Array]: ...
    @property
    def controller(self) -> Mapping[str, Any] | None: ...


class Links(Protocol):
    """What this module reads of `LinkSettings`."""

    @property
    def missing(self) -> str | None: ...


class Network(Protocol):
    """What this module reads of `Scenario`."""

    @property
    def plant(self) -> Plant: ...
    @property
    def graph(self) -> Graph: ...
    @property
    def design(self) -> Options: ...
    @property
    def agents(self) -> Mapping[str, Agent]: ...
    @property
    def parameters(self) -> Mapping[str, Array]: ...
    @property
    def goal(self) -> str | None: ...
    @property
    def links(self) -> Links: ...


def agent_laws(scenario: Network, step: float, gains: Gains | None = None) -> dict[str, Law]:
    """The matrices of each agent that has a law. Agents with equal laws share one object."""
    laws = _Equations(scenario, step, gains).laws() if _any_law(scenario) else {}
    return {name: laws[name] for name in scenario.agents if name in laws}


def agent_goals(scenario: Network, step: float, gains: Gains | None = None) -> dict[str, Goal]:
    """The error of each agent that hears another. It is empty if the scenario has no goal."""
    return _Equations(scenario, step, gains).goals() if goal_error(scenario) else {}


def goal_error(scenario: Network) -> str | None:
    """The text of the error: the scenario's own, or the default for several leaders."""
    return scenario.goal or (CONTAINMENT if len(scenario.graph.leaders) > 1 else None)


def needs_gains(scenario: Network) -> bool:
    """Whether an agent runs the H2 controller, or an equation names the design's F or G."""
    return any(map(_runs_h2, scenario.agents.values())) or _Equations(scenario).name_gains


def takes_sensed(scenario: Network) -> bool:
    """Whether any law takes that sum."""
    return _any_law(scenario) and any("sensed" in n for n in _Equations(scenario).mentions.values())


def used_parameters(scenario: Network) -> set[str]:
    """Those of `[parameters]` that some agent's law or goal takes from there."""
    return {
        name
        for agent, names in _Equations(scenario).mentions.items()
        for name in names
        if name in scenario.parameters and name not in scenario.agents[agent].parameters
    }


def named_by_agent(scenario: Network) -> dict[str, frozenset[str]]:
    """The names that each agent's law and goal take from outside."""
    return _Equations(scenario).mentions


def refuse_same_step(scenario: Network, agent: str, message: str) -> NoReturn:
    """Raise `ScenarioError`. If the agent has a law, show where it acts within the step."""
    _Equations(scenario).refuse_same_step(agent, message)
    raise ScenarioError(message)


def check_equations(scenario: Network) -> None:
    """Refuse all that is wrong with the laws and the goal whatever the step and the gains are."""
    graph, agents = scenario.graph, scenario.agents
    if graph.signed:
        if h2 := [name for name, each in agents.items() if _runs_h2(each)]:
            raise ScenarioError(
                f"graph.signed needs laws, but {listing(h2, 'agent')} would run the H2 controller, "
                'which takes positive weights: give one, as in controller = { law = "u = …" }'
            )
        if scenario.goal is None:
            raise ScenarioError(
                "graph.signed needs a goal, as such agents do not come together: say what should "
                'go to zero, as in [goal] error = "2*x - heard(x)"'
            )
    if scenario.links.missing == "predict" and all(each.law for each in agents.values()):
        raise ScenarioError(
            'links.missing is "predict", which only the H2 controller can do, but every agent runs '
            'a law: use "hold" or "zero"'
        )
    own = {name for each in agents.values() for name in each.parameters}
    if not (_any_law(scenario) or scenario.goal or scenario.parameters or own):
        return
    equations = _Equations(scenario)
    equations.check_links()
    equations.check_goal()
    named = set[str]().union(*equations.mentions.values())
    for name in sorted({*scenario.parameters, *own} - named):
        hint = suggest(name, named) if named else "a class takes its own, as controller.parameters"
        warn(f"the parameter {name} has no effect, as no law and no goal names it: {hint}")


def _any_law(scenario: Network) -> bool:
    return any(each.law is not None for each in scenario.agents.values())


def _runs_h2(agent: Agent) -> bool:
    return agent.law is None and agent.controller is None


def _runs_static(agent: Agent) -> bool:
    return isinstance(use := (agent.controller or {}).get("use"), str) and use == "static"


class _Equations:
    """A scenario's laws and goal. Without a step they can be checked, but not compiled."""

    def __init__(
        self, scenario: Network, step: float = math.nan, gains: Gains | None = None
    ) -> None:
        self._scenario, self._step, self._gains = scenario, step, gains
        self._agents, self._graph = scenario.agents, scenario.graph
        self._laws = {name: each.law for name, each in self._agents.items() if each.law}
        self._error = goal_error(scenario)
        self._senders: dict[str, list[str]] = {name: [] for name in self._agents}
        self._degrees = dict.fromkeys(self._agents, 0.0)
        for sender, receiver, weight in self._graph.node_links:
            self._senders[receiver].append(sender)
            self._degrees[receiver] += weight
        self._known: dict[object, Any] = {}

    @cached_property
    def mentions(self) -> dict[str, frozenset[str]]:
        """The names in each agent's law and goal."""
        in_goal = goal_mentions(self._error).everywhere if self._error else frozenset()
        in_law: dict[LawSettings | None, frozenset[str]] = {None: frozenset()}
        for name, law in self._laws.items():
            if law not in in_law:
                in_law[law] = law_mentions(law, self._key(name)).everywhere
        return {
            name: in_law[each.law] | (in_goal if self._senders[name] else frozenset())
            for name, each in self._agents.items()
        }

    @property
    def name_gains(self) -> bool:
        """Whether they name the design's F or G, and no parameter takes its place."""
        return any(
            (names & GAINS) - {*self._scenario.parameters, *self._agents[agent].parameters}
            for agent, names in self.mentions.items()
        )

    def check_links(self) -> None:
        """Every agent finds what it needs in the samples that it hears."""
        outlines = self._outlines
        for sender, receiver, _ in self._graph.node_links:
            if sender in outlines and outlines[sender].same_step:
                takes_u = receiver in outlines and "u" in outlines[receiver].summed
                if takes_u or _runs_h2(self._agents[receiver]):
                    self.refuse_same_step(sender, self._no_input(sender, receiver))
            if self._scenario.design.drift and sender != REFERENCE:
                self._check_integral(sender, receiver)
            if receiver in outlines:
                for state in outlines[receiver].summed_states:
                    self._check_offer(sender, receiver, state)
        for name in self._laws:
            sizes = _sizes(self._laws[name]) | self._shared[name]
            check_count(sum(sizes.values()), LAW_STATES, f"states of {self._key(name)}")

    def check_goal(self) -> None:
        """The error makes sense at every agent that hears another."""
        if (error := self._error) is None:
            return
        for name in self._hearing():
            sources = self._once(name, error, lambda scope: outline_goal(error, scope))
            if self._graph.source is None and any(each.kind == "leader" for each in sources):
                found = "several leaders" if self._graph.leaders else "no leader"
                raise ScenarioError(
                    f"{GOAL_KEY} takes leader(…), but the graph has {found}: give one "
                    "graph.leader or a [reference], or use diff(…) or mean(…)"
                )

    def laws(self) -> dict[str, Law]:
        """Each law's matrices, with those for what the leaders offer."""
        laws = {name: self._compiled(name) for name in self._laws}
        for leader in self._graph.leaders:
            if leader in laws:
                laws[leader] = structs.replace(laws[leader], offered=self._offered(leader, laws))
        return laws

    def goals(self) -> dict[str, Goal]:
        """Each error's matrices."""
        error = self._error or ""
        goals: dict[str, Goal] = {
            name: self._once(name, error, lambda scope: compile_goal(error, scope))
            for name in self._hearing()
        }
        sizes = {error_size(goal): name for name, goal in goals.items()}
        if len(sizes) > 1:
            found = " and ".join(f"{size} at agent {name}" for size, name in sizes.items())
            raise ScenarioError(
                f"{GOAL_KEY} must have as many entries at every agent, but has {found}: give "
                "their parameters the same sizes"
            )
        return goals

    def _hearing(self) -> Iterator[str]:
        return (name for name, senders in self._senders.items() if senders)

    def _key(self, name: str) -> str:
        return self._laws[name].key or f"agents.{name}.controller"

    @cached_property
    def _scope(self) -> Scope:
        scope = Scope.of(self._scenario.plant, for_gains=self.name_gains)
        if self._scenario.design.drift:
            n, p, m = scope.widths.values()
            larger = {"F": np.full((2 * m, n + m), math.nan), "G": np.full((n + m, p), math.nan)}
            scope = replace(scope, model={**scope.model, **larger})
        if math.isnan(self._step):
            return scope
        if self._gains is None and self.name_gains:
            raise ScenarioError(
                "a law or the goal names F or G, but there is no H2 design for this scenario: "
                "give them under [parameters]"
            )
        return scope.at(self._step, self._gains)

    def _once(self, name: str, what: object, work: Callable[[Scope], Any]) -> Any:
        """`work` in an agent's scope. Agents that would get the same result share it."""
        own, named = self._agents[name].parameters, self.mentions[name]
        values = tuple((key, v.shape, v.tobytes()) for key, v in own.items() if key in named)
        degree = self._degrees[name] if "degree" in named else math.inf
        if (key := (what, values, degree)) not in self._known:
            scope = self._scope.for_agent({**self._scenario.parameters, **own}, self._degrees[name])
            try:
                self._known[key] = work(scope)
            except ScenarioError as error:
                if not values and math.isinf(degree):
                    raise
                raise ScenarioError(f"at agent {name}, {error}") from None
        return self._known[key]

    @cached_property
    def _outlines(self) -> dict[str, Outline]:
        def outline(name: str) -> Any:
            law = self._laws[name]
            return self._once(name, law, lambda scope: outline_law(law, scope, self._key(name)))

        return {name: outline(name) for name in self._laws}

    @cached_property
    def _shared(self) -> dict[str, dict[str, int]]:
        """For each law, the states of which it, or any law linked to it, takes a sum."""
        names, laws = list(self._laws), self._laws
        links = [(a, b, 1.0) for a, b, _ in self._graph.links if a in laws and b in laws]
        parts = csgraph.connected_components(laplacian_of(names, links), directed=False)
        labels: list[int] = parts[1].tolist()
        groups: dict[int, dict[str, int]] = {label: {} for label in labels}
        owners = {}
        for name, label in zip(names, labels, strict=True):
            for state, size in _sizes(laws[name]).items():
                if state in self._outlines[name].summed and state not in groups[label]:
                    groups[label][state], owners[label, state] = size, name
        for name, label in zip(names, labels, strict=True):
            for state, size in _sizes(laws[name]).items():
                if groups[label].get(state, size) != size:
                    raise ScenarioError(
                        f"the shared state {state} has size {groups[label][state]} at agent "
                        f"{owners[label, state]}, but {size} at agent {name}: linked laws must "
                        "agree on it, so give both one size, or rename one"
                    )
        return {name: groups[label] for name, label in zip(names, labels, strict=True)}

    def _compiled(self, name: str) -> Law:
        law, shared = self._laws[name], self._shared[name]
        found: Law = self._once(
            name,
            (law, *shared.items(), "compiled"),
            lambda scope: compile_law(law, scope, self._key(name), shared),
        )
        return found

    def refuse_same_step(self, name: str, message: str) -> None:
        """Raise at the sum in u's equation, if the agent has a law with one."""
        if name in self._laws and (place := self._outlines[name].sum_in_input):
            self._refuse(name, place, message)

    def _refuse(self, name: str, place: Span, message: str) -> NoReturn:
        with marked(f"{self._key(name)}.law", self._laws[name].law):
            raise ExpressionError(message, place)

    def _no_input(self, sender: str, receiver: str) -> str:
        cause = f"the law of agent {sender} acts within the step, so its samples have no u"
        if receiver in self._laws:
            return (
                f"{cause}, but agent {receiver} takes a sum of u: keep it in a state in both "
                "laws, as v+ = u, and take the sum of v"
            )
        return (
            f"{cause}, but agent {receiver} runs the H2 controller, whose observer needs it: give "
            f"agent {receiver} a law too, or let {sender} act a step later, as in v+ = … and u = v"
        )

    def _check_integral(self, sender: str, receiver: str) -> None:
        """With integral action, the H2 controller's samples have two other signals for u."""
        heard = sender in self._laws and _runs_h2(self._agents[receiver])
        takes_u = receiver in self._laws and "u" in self._outlines[receiver].summed
        if heard or (takes_u and _runs_h2(self._agents[sender])):
            law, h2 = (sender, receiver) if heard else (receiver, sender)
            raise ScenarioError(
                f"with design.integral, the samples of the H2 controller at agent {h2} do not fit "
                f"those of the law at agent {law}: give both agents laws, or do without it"
            )

    def _check_offer(self, sender: str, receiver: str, state: str) -> None:
        """`sender` has something to give for a state of which `receiver` takes a sum."""
        law, theirs = self._laws[receiver], self._laws.get(sender)
        if theirs and state in _sizes(theirs):
            return
        taken = f"the law of agent {receiver} takes a sum of its state {state}"
        place = self._outlines[receiver].summed[state]
        if sender == REFERENCE or (theirs and sender in self._graph.leaders):
            if state not in dict(law.leader):
                whom = "the reference" if sender == REFERENCE else f"the leader {sender}"
                self._refuse(
                    receiver,
                    place,
                    f"{taken}, but {whom} has no such state: say what it offers in its place, from "
                    f'its x, y and u, as in {self._key(receiver)}.leader = {{ {state} = "x" }}',
                )
            if theirs and (both := _sizes(theirs).keys() & self._shared[sender].keys()):
                raise ScenarioError(
                    f"{taken}, but the law of the leader {sender} has only "
                    f"{listing(sorted(both))}: give it all of the shared states, or none"
                )
        # A class makes its own sample, whose size is checked when it runs.
        elif theirs or _runs_h2(self._agents[sender]) or _runs_static(self._agents[sender]):
            self._refuse(
                receiver,
                place,
                f"{taken}, but agent {sender}, which it hears, has no such state: linked agents "
                f"must agree on what they share, so give {sender} a law with {state}, or take "
                "sums of y and u only",
            )

    def _offered(self, leader: str, laws: Mapping[str, Law]) -> list[list[float]]:
        """What the laws that hear a leader ask of it, in place of the states that it lacks."""
        shared = self._shared[leader]
        parts = consecutive((state, shared[state]) for state in sorted(shared))
        rows: dict[str, list[list[float]]] = {}
        for name in (name for name in laws if leader in self._senders[name]):
            for state in dict(self._laws[name].leader).keys() - _sizes(self._laws[leader]).keys():
                wanted = laws[name].offered[parts[state]]
                if rows.setdefault(state, wanted) != wanted:
                    raise ScenarioError(
                        f"{self._key(name)}.leader.{state} asks something else of the leader "
                        f"{leader} at agent {name} than at another agent, but it sends one sample "
                        "to all: make them agree"
                    )
        if not rows:
            return []
        nothing = [0.0] * sum(self._scope.widths.values())
        return [row for state in parts for row in rows.get(state, [nothing] * shared[state])]


def _sizes(law: LawSettings) -> dict[str, int]:
    return {name: len(initial) for name, initial in law.states}


def static_gains(scenario: Network) -> dict[str, dict[str, Array]]:
    """`gain`, and `local` if it is given, for each agent that runs `static`.

    Agents with one table share one object. One whose gains do not fit is left out: it cannot run.
    """
    shape = scenario.plant.B.shape[1], len(scenario.plant.C1)
    tables = {name: e.controller or {} for name, e in scenario.agents.items() if _runs_static(e)}
    distinct = {id(table): table for table in tables.values()}
    gains = {key: _fitted(table, shape) for key, table in distinct.items()}
    return {name: found for name, table in tables.items() if (found := gains[id(table)])}


def static_laws(scenario: Network, step: float, delay: int) -> dict[str, Law]:
    """`static` as a law, with its lag."""
    if not (by_agent := static_gains(scenario)):
        return {}
    scope = Scope.of(scenario.plant).at(step)

    def compiled(gains: dict[str, Array]) -> Law:
        local = f" + local*past(y, {delay}*h)" * ("local" in gains)
        states = (("v", (0.0,) * scope.sizes["u"]),)
        settings = LawSettings(f"u = v\nv+ = -gain*diff(y){local}", states)
        return compile_law(settings, scope.for_agent(gains), "static")

    distinct = {id(gains): gains for gains in by_agent.values()}
    laws = {key: compiled(gains) for key, gains in distinct.items()}
    return {name: laws[id(gains)] for name, gains in by_agent.items()}


def _fitted(table: Mapping[str, Any], shape: tuple[int, int]) -> dict[str, Array]:
    gains = {}
    for key in (key for key in ("gain", "local") if table.get(key) is not None):
        gain = matrix(table[key], key)
        if gain.ndim == 0 and shape[0] == shape[1]:
            gain = gain * np.eye(shape[0])
        elif gain.ndim == 1 and 1 in shape and gain.size == max(shape):
            gain = gain.reshape(shape)
        if gain.shape != shape or not np.isfinite(gain).all():
            return {}
        gains[key] = gain
    return gains if "gain" in gains else {}
