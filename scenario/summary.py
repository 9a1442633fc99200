"""A scenario in a few rows of words, for notebooks."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from h2sync.common.wording import counted, listing

from .settings import AgentSettings

if TYPE_CHECKING:
    from .scenario import Scenario


def summary(scenario: "Scenario") -> list[tuple[str, str]]:
    """One row for each table that says anything."""
    plant, run = scenario.plant, scenario.run
    signals = {"state": plant.states, "input": plant.inputs, "output": plant.outputs}
    step = "chosen by the design" if run.step is None else f"{run.step:g} s"
    rows = {
        "Plant": "; ".join(listing(list(names), noun) for noun, names in signals.items()),
        "Graph": _graph(scenario),
        "Reference": _reference(scenario),
        "Design": _design(scenario),
        "Run": f"{run.clock}, {run.duration:g} s; step {step}; delay {run.delay}; seed {run.seed}",
        "Offsets": _agents(scenario, lambda each: each.offset.any()),
        "Input limits": _agents(scenario, lambda e: e.u_min is not None or e.u_max is not None),
        "Own plants": _own(scenario, lambda each: each.plant),
        "Own controllers": _own(scenario, lambda each: each.controller),
        "Targets": _some(
            f"{_named(each.value, plant.states)} within {each.within:g} s, from {each.at:g} s"
            for each in scenario.targets
        ),
        "Formations": _some(
            f"{listing(list(move.offsets), 'agent')} within {move.within:g} s, from {move.at:g} s"
            for move in scenario.formations
        ),
        "Steering": _some(
            f"{_named(each.value, plant.inputs)} at {each.at:g} s for {each.agent or 'all'}"
            for each in scenario.steering
        ),
        "Disturbances": _disturbances(scenario),
        "Links": _links(scenario),
        "Outages": _some(
            (f"link {each.agent}–{each.other}" if each.other else f"agent {each.agent}")
            + f" for {each.duration:g} s at {each.at:g} s"
            + (f", every {each.every:g} s" if each.every else "")
            for each in scenario.outages
        ),
    }
    return [(label, text) for label, text in rows.items() if text]


def _some(phrases: Iterable[str]) -> str:
    found = list(phrases)
    return "; ".join(found if len(found) <= 4 else [*found[:3], f"and {len(found) - 3:,} more"])


def _named(values: Sequence[float | None], names: Sequence[str]) -> str:
    given = zip(names, values, strict=True)
    return listing([f"{name} = {value:g}" for name, value in given if value is not None])


def _graph(scenario: "Scenario") -> str:
    graph = scenario.graph
    links = counted(len(graph.edges), "one-way link" if graph.directed else "two-way link")
    led = "" if graph.leader is None else f", led by agent {graph.leader}"
    return f"{counted(len(graph.agents), 'agent')} and {links}{led}"


def _reference(scenario: "Scenario") -> str:
    if (reference := scenario.reference) is None:
        return ""
    states = scenario.plant.states
    start = _named([entry or None for entry in reference.x0.tolist()], states) or "zero"
    heard = listing([agent for agent, _ in scenario.graph.pinned], "agent")
    text = f"heard by {heard}; starts at {start}"
    if (profile := reference.profile) is not None:
        followed = listing([states[state] for state in profile.states])
        rows = counted(len(profile.times), "row")
        text += f"; follows {rows} of {followed} until {profile.times[-1]:g} s"
    return text


def _design(scenario: "Scenario") -> str:
    options = scenario.design
    given = options.F is not None and options.method != "refine"
    text = "given gains" if given else options.method
    text += ", with integral action" if options.integral else ""
    return text + ("" if options.gamma is None else f"; γ = {options.gamma:g}")


def _whom(scenario: "Scenario", names: list[str]) -> str:
    return "all agents" if len(names) == len(scenario.agents) else listing(names, "agent")


def _agents(scenario: "Scenario", has: Callable[[AgentSettings], object]) -> str:
    names = [name for name, settings in scenario.agents.items() if has(settings)]
    return _whom(scenario, names) if names else ""


def _grouped(scenario: "Scenario", kinds: Callable[[AgentSettings], Iterable[str]]) -> str:
    groups: dict[str, list[str]] = {}
    for name, settings in scenario.agents.items():
        for kind in dict.fromkeys(kinds(settings)):
            groups.setdefault(kind, []).append(name)
    return _some(f"{kind} for {_whom(scenario, names)}" for kind, names in groups.items())


def _own(scenario: "Scenario", table: Callable[[AgentSettings], Mapping[str, Any] | None]) -> str:
    def uses(settings: AgentSettings) -> list[str]:
        use = (table(settings) or {}).get("use")
        return [] if use is None else [str(getattr(use, "__name__", use))]

    return _grouped(scenario, uses)


def _disturbances(scenario: "Scenario") -> str:
    return _grouped(scenario, lambda e: (f"{d.kind} at {d.at or 0:g} s" for d in e.disturbances))


def _links(scenario: "Scenario") -> str:
    links = scenario.links
    parts = [
        links.loss and f"{100 * links.loss:.3g}% lost",
        links.burst and f"in bursts of {links.burst:g}",
        links.max_difference
        and f"max_difference {_named(links.max_difference, scenario.plant.outputs)}",
        links.missing and f'missing = "{links.missing}"',
    ]
    return ", ".join(str(part) for part in parts if part)
