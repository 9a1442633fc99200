"""Scenarios that differ from a given one in some keys, such as `links.loss`."""

import contextlib
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from h2sync.common.errors import ScenarioError
from h2sync.common.wording import brief, suggest
from h2sync.wire.messages.topics import ALL

from .laws.network import named_by_agent
from .scenario import TABLES, Scenario, build_scenario

_OWN = ("plant", "controller")
_LISTS = [each.key for each in TABLES if each.repeated]
_SPELLINGS = {"C": "C1", "C1": "C"}
_PART = re.compile(r"""(?:"([^"]+)"|'([^']+)'|([^."']+))(?:\.(?!$)|$)""")


class Variation:
    """Writes new values into the tables that a scenario came from, and checks the outcome."""

    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario
        self._folder = (scenario.folder or Path()).absolute()
        self._written = _written(scenario)
        self._tables = self._as_given(scenario) or self._written

    def with_values(self, values: Mapping[str, Any]) -> Scenario:
        """The scenario with these values by key. Raises `ScenarioError` if that is none."""
        tables = self._tables
        # A whole table comes before its keys, and a default before the agents that inherit it.
        for key in sorted(values, key=lambda key: (ALL not in split_key(key), len(split_key(key)))):
            path = split_key(key)
            if len(path) > 1:
                tables = self._opened(tables, path)
                if path[0] == "plant" and _SPELLINGS.get(path[1], "") in tables["plant"]:
                    path[1] = _SPELLINGS[path[1]]
            tables = _with(tables, path, values[key], key)
        return replace(build_scenario(tables, self._folder), folder=self._folder)

    def check_effect(self, key: str) -> None:
        """Refuse a default or a parameter that no agent takes: every row would be the same."""
        path, agents = split_key(key), self._tables.get("agents") or {}
        if len(path) > 1 and "parameters" in (path[0], *path[2:3] * (path[0] == "agents")):
            self._check_parameter(key, path)
            return
        if len(path) > 2 and path[:2] == ["agents", ALL]:
            own = {str(name) for name in agents if (agents[name] or {}).get(path[2]) is not None}
            if own >= set(self._written["agents"]):
                raise ScenarioError(
                    f"{key} would have no effect, because every agent has its own {path[2]}: "
                    "vary one agent's, or give it under [agents.all] alone"
                )

    def _check_parameter(self, key: str, path: Sequence[str]) -> None:
        shared, named = path[0] == "parameters", named_by_agent(self._scenario)
        if not shared and (len(path) < 4 or path[1] not in (ALL, *named)):
            return
        name, agents = path[1 if shared else 3], self._scenario.agents
        whom = named if shared or path[1] == ALL else {path[1]: named[path[1]]}
        if not (users := [agent for agent, names in whom.items() if name in names]):
            known = {
                *self._scenario.parameters,
                *(k for e in agents.values() for k in e.parameters),
            }
            hint = suggest(name, known) if known - {name} else "only laws and the goal take them"
            raise ScenarioError(
                f"{key} would have no effect, as no equation there names it: {hint}"
            )
        if shared and all(name in agents[agent].parameters for agent in users):
            raise ScenarioError(
                f"{key} would have no effect, because every agent has its own {name}: vary one "
                "agent's, or give it under [parameters] alone"
            )

    def _as_given(self, scenario: Scenario) -> Mapping[str, Any] | None:
        """The user's own tables, if they still give this scenario.

        They have keys such as `graph.size` and `plant.sensor_noise`, which `to_dict` has resolved.
        """
        with contextlib.suppress(ScenarioError):
            first = build_scenario(scenario.given, self._folder)
            was, now = asdict(first.run), asdict(scenario.run)
            changed = {key: value for key, value in now.items() if value != was[key]}
            same = first.with_run(**changed).with_name(scenario.name)
            if same.to_dict() == scenario.to_dict() and _own_uses(same) == _own_uses(scenario):
                run = scenario.given.get("run")
                run = run if isinstance(run, Mapping) else {} if run is None else now
                return {**scenario.given, "name": scenario.name, "run": {**run, **changed}}
        return None

    def _opened(self, tables: Mapping[str, Any], path: Sequence[str]) -> Mapping[str, Any]:
        """The tables, with what `path` leads through written as a table and not in shorthand."""
        top, section = path[0], tables.get(path[0])
        if top == "agents" and len(path) > 3:
            agents = {str(name): each for name, each in (section or {}).items()}
            own = {**(agents.get(ALL) or {}), **(agents.get(path[1]) or {})}.get(path[2])
            if path[2] == "parameters":
                return tables
            if path[2] in _OWN and not isinstance(own, Mapping | None):
                own = {"use": own}
            return _with(tables, path[:3], own, top)  # type: ignore[no-any-return]
        if section is None and top in _LISTS:
            return {**tables, top: []}
        if section is None or isinstance(section, Mapping | list | tuple):
            return tables
        if isinstance(section, str | os.PathLike):
            return {**tables, top: {"file": section}}
        if top == "plant" and all(hasattr(section, name) for name in "ABCD"):
            return {**tables, top: {"system": section}}
        return {**tables, top: self._written.get(top)}


def split_key(key: object) -> list[str]:
    """The names in a dotted key. Quotes keep a name whole, as in `agents."10.0.0.7".u_max`."""
    parts, at = list[str](), 0
    # Messages name a table of a list as targets[2], so that spelling serves as well.
    text = re.sub(r"^(\w+)\[(\d+)\]", r"\1.\2", key) if isinstance(key, str) else ""
    while found := _PART.match(text, at):
        parts.append(found[1] or found[2] or found[3].strip())
        if (at := found.end()) == len(text):
            # An FMU's parameters have dots of their own.
            if parts[0] == "agents" and len(parts) > 5 and parts[2:4] == ["plant", "parameters"]:
                parts[4:] = [".".join(parts[4:])]
            return parts
    raise ScenarioError(f"{brief(key)} is no key: write it with its table, as in links.loss")


def _with(holder: Any, path: Sequence[str], value: Any, key: str) -> Any:
    """A copy of `holder` with `value` at `path`. Nothing that was given is changed."""
    if not path:
        return value
    name, rest = path[0], path[1:]
    holder = holder.tolist() if hasattr(holder, "tolist") else holder
    if isinstance(holder, list | tuple):
        if name not in map(str, range(1, len(holder) + 1)):
            choice = f"by its number from 1 to {len(holder)}" if holder else "but it has none"
            raise ScenarioError(f"{key}: {brief(name)} must name an entry of a list, {choice}")
        entries = list(holder)
        entries[int(name) - 1] = _with(entries[int(name) - 1], rest, value, key)
        return entries
    if not isinstance(holder, Mapping | None):
        raise ScenarioError(f"{key}: {brief(holder)} is no table, so it has no key {brief(name)}")
    table = dict(holder or {})
    # From Python, an agent's id may be a number.
    spelled = next((each for each in table if str(each) == name), name)
    table[spelled] = _with(table.get(spelled), rest, value, key)
    return table


def _written(scenario: Scenario) -> dict[str, Any]:
    tables = scenario.to_dict()
    for name, settings in scenario.agents.items():
        entries = tables["agents"][name]
        entries |= {key: own for key in _OWN if (own := getattr(settings, key)) is not None}
        if name in scenario.drawn:
            del entries["x0"]
    return tables


def _own_uses(scenario: Scenario) -> list[object]:
    tables = (getattr(each, key) for each in scenario.agents.values() for key in _OWN)
    return [table and {key: id(value) for key, value in table.items()} for table in tables]
