"""Working out a change to a running network. These functions may take long, and touch no state."""

from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any

from msgspec.structs import replace

from h2sync.common.errors import ScenarioError
from h2sync.common.wording import listing
from h2sync.plan.compile import fingerprint, make_change, make_member
from h2sync.plan.designing import design_scenario
from h2sync.plan.motion import link_model, plan_motion
from h2sync.scenario import Scenario
from h2sync.wire.messages.links import LinkModel, Outage
from h2sync.wire.messages.manifest import Change, Manifest
from h2sync.wire.messages.plan import Member
from h2sync.wire.messages.running import Command


@dataclass(frozen=True)
class Draft:
    """A change that has no number and no step yet. `offsets` are those that agents must move to."""

    change: Change
    scenario: dict[str, Any]
    joining: dict[str, Member] = field(default_factory=dict)
    offsets: dict[str, list[float]] = field(default_factory=dict)
    notes: tuple[str, ...] = ()


def amend(manifest: Manifest, reason: str, **fields: Any) -> Draft:
    """The latest revision with these fields changed."""
    latest = manifest.latest
    change = replace(latest, revision=replace(latest.revision, **fields), reason=reason)
    return Draft(change, manifest.scenario)


def entry_names(manifest: Manifest, key: str) -> list[str]:
    """The names of the running plant's "states" or "inputs"."""
    letter, size = ("x", manifest.run.sizes[0]) if key == "states" else ("u", manifest.run.sizes[1])
    given = manifest.scenario["plant"].get(key)
    return list(given) if given else [f"{letter}{number}" for number in range(1, size + 1)]


def draft_apply(manifest: Manifest, command: Command) -> Draft:
    """Design for a new scenario, at the running step and delay."""
    old, run, given = manifest.scenario, manifest.run, command.scenario or {}
    scenario = Scenario.from_dict({**given, "name": old["name"], "run": old["run"]})
    table, latest = scenario.to_dict(), manifest.latest
    staying = [name for name in scenario.agents if name in latest.neighbours]
    _check_plant(manifest, scenario, table)
    _check_schedules(old, table, set(staying))
    _check_links(run.links, link_model(scenario, run.step), scenario)
    members = {name: make_member(settings) for name, settings in scenario.agents.items()}
    for name in staying:
        for key in ("u_min", "u_max", "disturbances"):
            if getattr(members[name], key) != getattr(manifest.members[name], key):
                raise ScenarioError(f"{key} of agent {name} cannot change while it runs")
    plants, controllers = set(command.own_plants), set(command.own_controllers)
    joining = {
        name: replace(each, own_plant=name in plants, own_controller=name in controllers)
        for name, each in members.items()
        if name not in latest.neighbours
    }
    known = manifest.members | joining
    uncovered = [name for name in members if known[name].own_controller]
    found = design_scenario(scenario, step=run.step, own_controllers=uncovered)
    found.require()
    reason = f"a new scenario, with {len(members)} agents"
    reason += "" if found.cost is None else f" and J = {found.cost:.6g}"
    motion = plan_motion(scenario, run.step)
    change = make_change(scenario, found, motion, fingerprint(table, run.step), reason)
    offsets = {
        name: members[name].offset
        for name in staying
        if table["agents"][name].get("offset") != old["agents"][name].get("offset")
    }
    notes = (*_unchanged(old["run"] | {"step": run.step}, given), *found.warnings)
    return Draft(_carry_over(latest, change, joining), table, joining, offsets, notes)


def _carry_over(latest: Change, change: Change, joining: Collection[str]) -> Change:
    """The scenario's change, with what has been steered and moved live. Newcomers have none."""

    def by_agent(old: dict[str, Any], new: dict[str, Any]) -> dict[str, Any]:
        gone = {*joining, *(latest.neighbours.keys() - change.neighbours.keys())}
        kept = {name: each for name, each in old.items() if name not in gone}
        return kept | {name: each for name, each in new.items() if name in joining}

    last = latest.revision
    revision = replace(
        change.revision,
        steering=last.steering,
        course=last.course,
        targets=last.targets,
        own_steering=by_agent(last.own_steering, change.revision.own_steering),
    )
    return replace(change, revision=revision, moves=by_agent(latest.moves, change.moves))


def _check_plant(manifest: Manifest, scenario: Scenario, table: dict[str, Any]) -> None:
    old, run = manifest.scenario, manifest.run
    for key in ("A", "B", "C1"):
        if table["plant"][key] != old["plant"][key]:
            raise ScenarioError(f"plant.{key} differs from the running one: start a new run")
    if scenario.plant.E.shape[1] != len(old["plant"]["E"][0]):
        raise ScenarioError("plant.E has another number of columns: start a new run")
    if bool(scenario.design.drift) != run.integral:
        raise ScenarioError("design.integral cannot be switched on or off: start a new run")
    if (scenario.reference is not None) != bool(run.course):
        raise ScenarioError("[reference] cannot be added or removed: start a new run")
    if table.get("links") != old.get("links"):
        raise ScenarioError("[links] differs from the running one: start a new run")


def _check_schedules(old: dict[str, Any], new: dict[str, Any], staying: set[str]) -> None:
    """What is scheduled stays, except for agents that come or go.

    A successor that has only the applied scenario must find the same reference in it.
    """
    others = (old["agents"].keys() | new["agents"].keys()) - staying

    def schedules(table: dict[str, Any]) -> dict[str, Any]:
        moves = [
            (agent, each["at"], each["within"], offset)
            for each in table.get("formations", ())
            for agent, offset in each["offsets"].items()
        ]
        return {
            "steering": [each for each in table["steering"] if each.get("agent") not in others],
            "reference": table.get("reference", {}) | {"pinned": None},
            "targets": table.get("targets"),
            "formations": sorted(move for move in moves if move[0] in staying),
        }

    cures = {
        "steering": "use h2sync steer",
        "reference": "only pinned may change; h2sync goto moves it",
        "targets": "use h2sync goto",
        "formations": "keep it, and change the agents' offsets",
    }
    before, after = schedules(old), schedules(new)
    for key, cure in cures.items():
        if before[key] != after[key]:
            raise ScenarioError(f"{key} differs from the running one: {cure}")


def _check_links(running: LinkModel | None, applied: LinkModel | None, scenario: Scenario) -> None:
    pairs = {frozenset(edge[:2]) for edge in scenario.graph.edges}

    def acting(model: LinkModel | None) -> list[Outage]:
        return [
            each
            for each in (model.outages if model else ())
            if frozenset((each.agent, each.other)) in pairs
            or (each.other is None and each.agent in scenario.agents)
        ]

    if acting(running) != acting(applied):
        raise ScenarioError("[[outages]] differ from the running ones: start a new run")


def _unchanged(running: dict[str, Any], given: dict[str, Any]) -> list[str]:
    """What an applied scenario's `[run]` asks for in vain."""
    asked = given["run"] if isinstance(given.get("run"), dict) else {}
    kept = [f"{key} = {value}" for key, value in running.items() if asked.get(key, value) != value]
    return [f"apply does not change [run], so the run keeps {listing(kept)}"] if kept else []
