"""Working out a change to a running network. These functions may take long, and touch no state."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from msgspec.structs import replace
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from h2sync.common.errors import DesignError, ScenarioError, SpecificationError
from h2sync.common.wording import listing
from h2sync.design import Graph, Options, cost, design, sampled_stable
from h2sync.scenario import Scenario
from h2sync.wire.messages.manifest import Change, Manifest
from h2sync.wire.messages.plan import Member
from h2sync.wire.messages.running import Command

from .planning import fingerprint, make_change, make_member

Edge = tuple[str, str, float]
_LARGEST_SPECTRUM = 2000


@dataclass(frozen=True)
class Draft:
    """A change that has no number and no step yet."""

    change: Change
    scenario: dict[str, Any]
    joining: dict[str, Member] = field(default_factory=dict)
    note: str | None = None


def amend(manifest: Manifest, reason: str, **fields: Any) -> Draft:
    """The latest revision with these fields changed."""
    latest = manifest.latest
    change = replace(latest, revision=replace(latest.revision, **fields), reason=reason)
    return Draft(change, manifest.scenario)


def draft_apply(manifest: Manifest, command: Command) -> Draft:
    """Design for a new scenario, at the running step and delay."""
    old, run, given = manifest.scenario, manifest.run, command.scenario or {}
    scenario = Scenario.from_dict({**given, "name": old["name"], "run": old["run"]})
    table = scenario.to_dict()
    for key in ("A", "B", "C1"):
        if table["plant"][key] != old["plant"][key]:
            raise ScenarioError(f"plant.{key} differs from the running one: start a new run")
    if scenario.plant.E.shape[1] != len(old["plant"]["E"][0]):
        raise ScenarioError("plant.E has another number of columns: start a new run")
    if table["steering"] != old["steering"]:
        raise ScenarioError("steering differs from the running one: use h2sync steer")
    members = {name: make_member(settings) for name, settings in scenario.agents.items()}
    for name in members.keys() & set(manifest.latest.agents):
        for key in ("offset", "u_min", "u_max", "disturbances"):
            if getattr(members[name], key) != getattr(manifest.members[name], key):
                raise ScenarioError(f"{key} of agent {name} cannot change while it runs")
    found = design(scenario.plant, scenario.graph, scenario.design, step=run.step, delay=run.delay)
    found.require()
    steering = manifest.latest.revision.steering
    reason = f"a new scenario, with {len(members)} agents"
    reason += "" if found.cost is None else f" and J = {found.cost:.6g}"
    change = make_change(scenario, found, fingerprint(table, run.step), steering, reason)
    own = set(command.own_plants)
    joining = {
        name: replace(each, own_plant=name in own)
        for name, each in members.items()
        if name not in manifest.latest.neighbours
    }
    return Draft(change, table, joining, _unchanged(old["run"] | {"step": run.step}, given))


def _unchanged(running: dict[str, Any], given: dict[str, Any]) -> str | None:
    """What an applied scenario's `[run]` asks for in vain."""
    asked = given["run"] if isinstance(given.get("run"), dict) else {}
    kept = [f"{key} = {value}" for key, value in running.items() if asked.get(key, value) != value]
    return f"apply does not change [run], so the run keeps {listing(kept)}" if kept else None


def review(
    manifest: Manifest, agents: list[str], edges: list[Edge]
) -> tuple[list[str], Draft | None]:
    """Check the gains on what is left of the graph. Return warnings, and new gains if needed."""
    scenario, run, latest = Scenario.from_dict(manifest.scenario), manifest.run, manifest.latest
    plant, options = scenario.plant, scenario.design
    F, G = np.array(latest.revision.F), np.array(latest.revision.G)

    def with_gains(found: Any, reason: str) -> Draft:
        draft = amend(manifest, reason, F=found.F.tolist(), G=found.G.tolist())
        return Draft(replace(draft.change, certificate=found.to_dict()), draft.scenario)

    if len(edges) == len(latest.edges):
        if not latest.certificate.get("graph_left", not latest.certificate):
            return [], None
        found = design(plant, scenario.graph, options, step=run.step, delay=run.delay)
        return [], with_gains(found, "the scenario's gains, as the graph is whole again")

    parts = _parts(agents, edges)
    warnings = []
    if len(parts) > 1:
        warnings.append(
            f"the graph has split into {len(parts)} parts, which cannot synchronise with each "
            f"other; the smallest is {listing(min(parts, key=len), 'agent')}"
        )
    modes = [mode for part in parts if len(part) > 1 for mode in _modes(part, edges)]
    if not modes:
        return warnings, None

    def judge(F: Any, G: Any) -> float:
        stable = sampled_stable(plant, F, G, modes, step=run.step, delay=run.delay)
        return float(cost(plant, F, G, modes)) if stable else np.inf

    gamma = options.gamma or np.inf
    best, draft = judge(F, G), None
    if not best < gamma:
        # Designing up to the whole graph's λN keeps the gains safe when the rest returns.
        largest = scenario.graph.lambdaN
        bounds = Options(
            sigma=options.sigma,
            epsilon=options.epsilon,
            lambda2=min(*modes, largest),
            lambdaN=largest,
        )
        try:
            found = design(plant, None, bounds, step=run.step, delay=run.delay)
            if (new := judge(found.F, found.G)) < best:
                why = "do not synchronise it" if np.isinf(best) else "miss γ on it"
                draft = with_gains(found, f"new gains for the graph that is left, as the old {why}")
                draft.change.certificate.update(graph_left=True, cost=new)
                best = new
        except (DesignError, SpecificationError) as error:
            warnings.append(f"no new gains were found: {error}")
    if np.isinf(best):
        warnings.append("no gains were found that synchronise the graph that is left")
    elif best >= gamma:
        warnings.append(
            f"γ = {gamma:g} is no longer met: the graph that is left has J = {best:.6g}"
        )
    return warnings, draft


def _parts(agents: list[str], edges: list[Edge]) -> list[list[str]]:
    index = {name: i for i, name in enumerate(agents)}
    rows, columns = ([index[str(edge[end])] for edge in edges] for end in (0, 1))
    matrix = coo_array((np.ones(len(edges)), (rows, columns)), shape=(len(agents), len(agents)))
    count, labels = connected_components(matrix, directed=False)
    return [[agents[i] for i in np.flatnonzero(labels == label)] for label in range(count)]


def _modes(part: list[str], edges: list[Edge]) -> list[float]:
    inside = set(part)
    graph = Graph.from_edges([edge for edge in edges if edge[0] in inside])
    if len(part) > _LARGEST_SPECTRUM:
        return [graph.lambda2, graph.lambdaN]
    return [float(mode) for mode in np.linalg.eigvalsh(graph.laplacian.toarray())[1:]]
