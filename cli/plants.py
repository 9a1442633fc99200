"""What `agent --plant` and its options mean."""

import tomllib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import click

from h2sync.agents.plants.base import PlantFactory
from h2sync.agents.plants.own import OwnPlant
from h2sync.common.errors import SettingsError
from h2sync.wire import Broker
from h2sync.wire.messages.topics import Topics


def chosen_plants(
    ids: Sequence[str], use: str | None, options: Sequence[str], broker: Broker, topics: Topics
) -> dict[str, PlantFactory | None]:
    """Each agent's plant, or None for the nominal model."""
    if use is None:
        if options:
            raise click.UsageError("--plant-option needs --plant")
        return dict.fromkeys(ids)
    if not use.lower().endswith((".toml", ".json")):
        return dict.fromkeys(ids, _make({"use": use}, options, Path(), broker, topics))

    from h2sync.scenario import load

    scenario, plants = load(use), dict[str, PlantFactory | None]()
    for name in ids:
        if name not in scenario.agents:
            raise SettingsError(f"{use} has no agent {name!r}")
        table = scenario.agents[name].plant
        if table is None and options:
            raise SettingsError(f"{use} gives agent {name} no plant for --plant-option to change")
        folder = scenario.folder or Path()
        plants[name] = None if table is None else _make(table, options, folder, broker, topics)
    return plants


def _make(
    table: Mapping[str, Any], options: Sequence[str], folder: Path, broker: Broker, topics: Topics
) -> OwnPlant:
    table = dict(table)
    for option in options:
        key, equals, text = (part.strip() for part in option.partition("="))
        if not (key and equals):
            raise click.UsageError(f"--plant-option {option!r} must be written KEY=VALUE")
        # The rest stays whole, because an FMU's names have dots of their own.
        head, dot, name = key.partition(".")
        if dot and head == "parameters" and isinstance(given := table.get(head, {}), Mapping):
            table[head] = {**given, name: _value(text)}
        else:
            table[key] = _value(text)
    try:
        if table.get("use") != "linear":
            return OwnPlant.from_table(table, folder, broker, topics)
        from h2sync.api.prepare import read_own_plant

        return read_own_plant(table, folder, broker, topics.network)
    except SettingsError as error:
        raise SettingsError(f"--plant: {error}") from None


def _value(text: str) -> Any:
    """A TOML value. Anything else is text, which saves quoting names twice."""
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        return text
