"""The plants and controllers that the options of `agent` name."""

import tomllib
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar

import click

from h2sync.agents.controllers.base import ControllerFactory
from h2sync.agents.controllers.own import STATIC_GAINS, OwnController
from h2sync.agents.plants.base import PlantFactory
from h2sync.agents.plants.own import OwnPlant, check_separate
from h2sync.common.errors import SettingsError
from h2sync.wire import Broker
from h2sync.wire.messages.topics import Topics

_Made = TypeVar("_Made")


def chosen_plants(
    ids: Sequence[str], use: str | None, options: Sequence[str], broker: Broker, topics: Topics
) -> dict[str, PlantFactory | None]:
    """Each agent's plant, or None for the nominal model."""

    def make(table: dict[str, Any], folder: Path) -> PlantFactory:
        if table.get("use") != "linear":
            return OwnPlant.from_table(table, folder, broker, topics)
        from h2sync.api.prepare import read_own_plant

        return read_own_plant(table, folder, broker, topics.network)

    plants = _chosen("plant", ids, use, options, make)
    check_separate(plants)
    return {name: plants.get(name) for name in ids}


def chosen_controllers(
    ids: Sequence[str], use: str | None, options: Sequence[str]
) -> dict[str, ControllerFactory]:
    """The controllers of those agents that do not use the H2 controller."""

    def make(table: dict[str, Any], folder: Path) -> ControllerFactory:
        if not any(isinstance(table.get(key), str) for key in STATIC_GAINS):
            return OwnController.from_table(table, folder)
        from h2sync.api.prepare import read_own_controller

        return read_own_controller(table, folder)

    return _chosen("controller", ids, use, options, make)


def _chosen(
    what: str,
    ids: Sequence[str],
    use: str | None,
    options: Sequence[str],
    make: Callable[[dict[str, Any], Path], _Made],
) -> dict[str, _Made]:
    def made(table: Mapping[str, Any], folder: Path) -> _Made:
        try:
            return make(_with_options(what, table, options), folder)
        except SettingsError as error:
            raise SettingsError(f"--{what}: {error}") from None

    if use is None:
        if options:
            raise click.UsageError(f"--{what}-option needs --{what}")
        return {}
    if not use.lower().endswith((".toml", ".json")):
        return dict.fromkeys(ids, made({"use": use}, Path()))

    from h2sync.scenario import load

    scenario, chosen = load(use), {}
    for name in ids:
        if name not in scenario.agents:
            raise SettingsError(f"{use} has no agent {name!r}")
        if (table := getattr(scenario.agents[name], what)) is not None:
            chosen[name] = made(table, scenario.folder or Path())
        elif options:
            raise SettingsError(f"{use} gives agent {name} no {what} for --{what}-option to change")
    return chosen


def _with_options(what: str, table: Mapping[str, Any], options: Sequence[str]) -> dict[str, Any]:
    table = dict(table)
    for option in options:
        key, equals, text = (part.strip() for part in option.partition("="))
        if not (key and equals):
            raise click.UsageError(f"--{what}-option {option!r} must be written KEY=VALUE")
        # The rest stays whole, because an FMU's names have dots of their own.
        head, dot, name = key.partition(".")
        if dot and head == "parameters" and isinstance(given := table.get(head, {}), Mapping):
            table[head] = {**given, name: _value(text)}
        else:
            table[key] = _value(text)
    return table


def _value(text: str) -> Any:
    """A TOML value. Anything else is text, which saves quoting names twice."""
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        return text
