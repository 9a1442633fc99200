"""Working out a change to a running network. These functions may take long, and touch no state."""

from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any

from msgspec.structs import replace

from h2sync.common.wording import listing
from h2sync.design import Plant
from h2sync.plan.compile import compile_plan
from h2sync.plan.designing import design_scenario
from h2sync.plan.features import Application, check_applicable
from h2sync.scenario import Scenario
from h2sync.scenario.tables.plant import build_plant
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


def running_plant(manifest: Manifest) -> Plant:
    """The nominal plant of the run."""
    return build_plant(manifest.scenario["plant"], None, manifest.run.step)


def entry_names(manifest: Manifest, key: str) -> list[str]:
    """The names of the running plant's "states" or "inputs"."""
    letter, size = ("x", manifest.run.order) if key == "states" else ("u", manifest.run.sizes[1])
    given = manifest.scenario["plant"].get(key)
    return list(given) if given else [f"{letter}{number}" for number in range(1, size + 1)]


def draft_apply(manifest: Manifest, command: Command) -> Draft:
    """Design for a new scenario, at the running step and delay."""
    old, run, given = manifest.scenario, manifest.run, command.scenario or {}
    scenario = Scenario.from_dict({**given, "name": old["name"], "run": old["run"]})
    applied, latest = Application(manifest, scenario), manifest.latest
    check_applicable(applied)
    table, members = applied.new, applied.members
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
    reason += "" if found.cost is None or not found.runs_gains else f" and J = {found.cost:.6g}"
    change = compile_plan(scenario, found).change(table, reason)
    offsets = {
        name: members[name].offset
        for name in applied.staying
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


def _unchanged(running: dict[str, Any], given: dict[str, Any]) -> list[str]:
    """What an applied scenario's `[run]` asks for in vain."""
    asked = given["run"] if isinstance(given.get("run"), dict) else {}
    kept = [f"{key} = {value}" for key, value in running.items() if asked.get(key, value) != value]
    return [f"apply does not change [run], so the run keeps {listing(kept)}"] if kept else []
