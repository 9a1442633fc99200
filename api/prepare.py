"""What every kind of run does first: design the gains, and find the agents' own plants."""

import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from h2sync.agents import PlantSetup
from h2sync.agents.plants.base import PlantFactory
from h2sync.agents.plants.own import OwnPlant
from h2sync.common.errors import ScenarioError, SettingsError
from h2sync.design import Design
from h2sync.design import design as design_gains
from h2sync.scenario import Scenario, load
from h2sync.scenario.tables.linear_plant import linear_table
from h2sync.wire import Broker
from h2sync.wire.messages.topics import Topics

Source = str | os.PathLike[str] | Mapping[str, Any] | Scenario
"""A scenario: its file, a mapping with the file's keys, or what `load` made of either."""


def design(scenario: Source, *, progress: Callable[[str, float], None] | None = None) -> Design:
    """The scenario's gains and certificate, at its step and delay.

    It returns even if γ is missed or the step is unstable; `Design.require` raises then.
    """
    loaded = load(scenario)
    step, delay = loaded.run.step, loaded.run.delay
    return design_gains(
        loaded.plant, loaded.graph, loaded.design, step=step, delay=delay, progress=progress
    )


def certified(scenario: Scenario, found: Design | None = None) -> Design:
    """The design, if it may run."""
    found = found or design(scenario)
    found.require()
    return found


def own_plants(scenario: Scenario, broker: Broker | None) -> dict[str, PlantFactory]:
    """A factory for each agent that has a plant of its own. `broker` is None in a simulation."""
    model, run = scenario.plant, scenario.run
    factories: dict[str, PlantFactory] = {}
    # The agents under [agents.all] share one table, whose files are read once.
    made: dict[int, OwnPlant] = {}
    for name, settings in scenario.agents.items():
        if (table := settings.plant) is None:
            continue
        if id(table) not in made:
            matrices = settings.x0, model.A, model.B, model.C1, model.E, model.D1
            setup = PlantSetup(name, run.step or 0.0, run.clock == "lockstep", *matrices)
            try:
                plant = read_own_plant(table, scenario.folder or Path(), broker, scenario.name)
                plant.check(setup)
            except (SettingsError, ScenarioError) as error:
                raise ScenarioError(f"agents.{name}.plant: {error}") from error
            made[id(table)] = plant
        factories[name] = made[id(table)]
    return factories


def read_own_plant(
    table: Mapping[str, Any], folder: Path, broker: Broker | None, network: str
) -> OwnPlant:
    """The plant that a table describes, whose matrices may be written as in `[plant]`."""
    if isinstance(use := table.get("use"), str) and use == "linear":
        table = linear_table(table, folder)
    return OwnPlant.from_table(table, folder, broker, Topics(network))
