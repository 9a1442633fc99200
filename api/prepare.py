"""What every kind of run does first: design, compile the plan, and find the agents' own code."""

import logging
import os
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from h2sync.agents import PlantSetup
from h2sync.agents.controllers.base import ControllerFactory
from h2sync.agents.controllers.own import STATIC_GAINS, OwnController
from h2sync.agents.plants.base import PlantFactory
from h2sync.agents.plants.own import OwnPlant, check_separate
from h2sync.agents.plants.world import OwnWorld
from h2sync.agents.world_run import LocalWorld
from h2sync.common.errors import ScenarioError, SettingsError
from h2sync.common.wording import listing
from h2sync.design import Design, TruePlant
from h2sync.plan.compile import RunPlan, compile_plan, world_plan
from h2sync.plan.designing import design_scenario, recertified
from h2sync.scenario import Scenario, load, notes
from h2sync.scenario.formats.matrix import matrix
from h2sync.scenario.laws.network import needs_gains
from h2sync.scenario.tables.own_linear import linear_table, true_plant
from h2sync.scenario.vectors import named_vector
from h2sync.wire import Broker
from h2sync.wire.messages.topics import Topics

_log = logging.getLogger("h2sync")

Source = str | os.PathLike[str] | Mapping[str, Any] | Scenario
"""A scenario: its file, a mapping with the file's keys, or what `load` made of either."""


def design(
    scenario: Source,
    *,
    exact: bool | None = None,
    progress: Callable[[str, float], None] | None = None,
) -> Design:
    """Find a scenario's gains and their certificate, at its step and delay.

    It returns even if γ is missed or the step is unstable; `Design.require` raises then.

    Parameters
    ----------
    scenario : path, mapping or Scenario
        As for `load`.
    exact : bool, optional
        Whether to compute J and the sampled cost. By default, where that is quick.
    progress : callable, optional
        Called with the name of each stage and the fraction of it that is done.

    Returns
    -------
    Design
        Its `warnings` include those about the scenario's files, disturbances and moves. They
        also go to the logger "h2sync".

    Raises
    ------
    ScenarioError
        The scenario is bad, or one of its moves cannot be made.
    DesignError
        The plant is not stabilisable or detectable, or does not allow integral action.

    Examples
    --------
    >>> from h2sync.api import demo, design
    >>> found = design(demo())
    >>> round(found.cost, 4), found.verdict
    (21.6184, 'met_by_bound')
    """
    found = design_quietly(load(scenario), exact=exact, progress=progress)
    _log_warnings(found)
    return found


def design_quietly(
    scenario: Scenario,
    *,
    exact: bool | None = None,
    progress: Callable[[str, float], None] | None = None,
) -> Design:
    """`design`, for a caller that shows the warnings itself."""
    return plan_quietly(scenario, exact=exact, progress=progress).design


def plan_quietly(
    scenario: Scenario,
    *,
    exact: bool | None = None,
    progress: Callable[[str, float], None] | None = None,
) -> RunPlan:
    """The scenario's own design and plan, which may not be fit to run. It logs no warning."""
    with notes.collecting() as noted:
        fleet, others = _fleet(scenario)
    omitted = [f"the own plants of {listing(others, 'agent')}"] if others else []
    found = design_scenario(scenario, fleet=fleet, omitted=omitted, exact=exact, progress=progress)
    return compile_plan(scenario, found.with_notes(*noted))


def scenario_of(source: Source | RunPlan) -> Scenario:
    """`load`, but a plan will do too."""
    return source.scenario if isinstance(source, RunPlan) else load(source)


def planned(source: Source | RunPlan, found: Design | None = None) -> RunPlan:
    """The plan, if it may run. A design that is given may be another network's, with a warning."""
    if not isinstance(found, Design | None):
        raise ScenarioError(f"design= is a {type(found).__name__}: pass what design() returns")
    if found is not None:
        scenario = scenario_of(source)
        plan = compile_plan(scenario, _adopted(scenario, found))
    elif isinstance(source, RunPlan):
        plan, found = source, source.design
    else:
        plan = plan_quietly(load(source))
    plan.design.require()
    # Whoever gave a design or a plan has seen its own warnings.
    _log_warnings(plan.design, () if found is None else found.warnings)
    return plan


def certified(scenario: Scenario, found: Design | None = None) -> Design:
    """The design, if it may run."""
    return planned(scenario, found).design


def _log_warnings(found: Design, seen: Collection[str] = ()) -> None:
    for text in found.warnings:
        if text not in seen:
            _log.warning("%s", text)


def own_plants(scenario: Scenario, broker: Broker | None) -> dict[str, PlantFactory]:
    """A factory for each agent that has a plant of its own. `broker` is None in a simulation."""
    factories: dict[str, PlantFactory] = {}
    for table, names in _by_table(scenario, "plant"):
        # `design` has given these warnings.
        with notes.collecting():
            factories |= dict.fromkeys(names, _checked_plant(scenario, names[0], table, broker))
    try:
        check_separate(factories)
    except SettingsError as error:
        raise ScenarioError(str(error)) from error
    return factories


def own_controllers(scenario: Scenario) -> dict[str, ControllerFactory]:
    """A factory for each agent that has a controller of its own."""
    factories: dict[str, ControllerFactory] = {}
    for table, names in _by_table(scenario, "controller"):
        try:
            controller = read_own_controller(table, scenario.folder or Path())
            controller.check(len(scenario.plant.inputs), len(scenario.plant.outputs))
        except (SettingsError, ScenarioError) as error:
            raise ScenarioError(f"agents.{names[0]}.controller: {error}") from error
        if controller.same_step and scenario.run.clock == "realtime" and not scenario.run.delay:
            raise ScenarioError(
                f"agents.{names[0]}.controller: {controller} has same_step, so in real time its "
                "neighbours' samples have no time to arrive at run.delay = 0: set run.delay = 1 or "
                'more, or run.clock = "lockstep"'
            )
        factories |= dict.fromkeys(names, controller)
    return factories


def has_code(scenario: Scenario) -> bool:
    """Whether the scenario has a plant, a controller or a world of its own."""
    own = (each.plant or each.controller for each in scenario.agents.values())
    return scenario.world is not None or any(own)


def own_world(scenario: Scenario) -> OwnWorld | None:
    """The factory for the scenario's world, if it has one."""
    if scenario.world is None:
        return None
    try:
        return OwnWorld.from_table(scenario.world.table, scenario.folder or Path())
    except SettingsError as error:
        raise ScenarioError(f"world: {error}") from error


def local_world(scenario: Scenario) -> LocalWorld | None:
    """The scenario's world as a process on a broker needs it, if there is one."""
    make, plan = own_world(scenario), world_plan(scenario)
    return None if make is None or plan is None else LocalWorld(make, plan.digest)


def read_own_plant(
    table: Mapping[str, Any],
    folder: Path,
    broker: Broker | None,
    network: str,
    scenario: Scenario | None = None,
) -> OwnPlant:
    """The plant that a table describes, whose matrices may be written as in `[plant]`."""
    if _is_linear(table):
        nominal, step = (scenario.plant, scenario.run.step) if scenario else (None, None)
        table = linear_table(table, folder, nominal, step)
    outputs = scenario.plant.outputs if scenario else ()
    return OwnPlant.from_table(table, folder, broker, Topics(network), outputs=outputs)


def read_own_controller(table: Mapping[str, Any], folder: Path) -> OwnController:
    """The controller that a table describes, whose gains may be written as in `[plant]`."""
    if isinstance(use := table.get("use"), str) and use == "static":
        table = {k: matrix(v, k) if k in STATIC_GAINS else v for k, v in table.items()}
    return OwnController.from_table(table, folder)


def _is_linear(table: Mapping[str, Any]) -> bool:
    return isinstance(use := table.get("use"), str) and use == "linear"


def _by_table(scenario: Scenario, key: str) -> list[tuple[Mapping[str, Any], list[str]]]:
    """Each table with its agents. Those under [agents.all] share one, whose files are read once."""
    found: dict[int, tuple[Mapping[str, Any], list[str]]] = {}
    for name, settings in scenario.agents.items():
        if (table := getattr(settings, key)) is not None:
            found.setdefault(id(table), (table, []))[1].append(name)
    return list(found.values())


def _checked_plant(
    scenario: Scenario, name: str, table: Mapping[str, Any], broker: Broker | None
) -> OwnPlant:
    model, run = scenario.plant, scenario.run
    matrices = scenario.agents[name].x0, model.A, model.B, model.C1, model.E, model.D1
    try:
        by_name = {
            key: named_vector(table[key], names, key, per)
            for key, names, per in (("u0", model.inputs, "input"), ("y0", model.outputs, "output"))
            if isinstance(table.get(key), Mapping)
        }
        folder = scenario.folder or Path()
        plant = read_own_plant({**table, **by_name}, folder, broker, scenario.name, scenario)
        setup = PlantSetup(name, run.step or 0.0, run.clock == "lockstep", *matrices)
        plant.check(replace(setup, discrete=model.discrete, hidden=len(model.A) - model.order))
    except (SettingsError, ScenarioError) as error:
        raise ScenarioError(f"agents.{name}.plant: {error}") from error
    return plant


def _fleet(scenario: Scenario) -> tuple[dict[str, TruePlant], list[str]]:
    """The own plants that a certificate can cover, and the agents with others. It runs no code."""
    fleet: dict[str, TruePlant] = {}
    others = []
    for table, names in _by_table(scenario, "plant"):
        if not _is_linear(table):
            others += names
            continue
        try:
            _checked_plant(scenario, names[0], table, None)
        except ScenarioError as error:
            # The file may be on the agent's machine alone. Whoever runs the plant gets the error.
            notes.warn(f"the certificate leaves out a plant that cannot be read here: {error}")
            others += names
            continue
        given = linear_table(table, scenario.folder or Path(), scenario.plant, scenario.run.step)
        fleet |= dict.fromkeys(names, true_plant(given))
    return fleet, others


def _adopted(scenario: Scenario, found: Design) -> Design:
    """A design from elsewhere, with a warning for each way in which it is not this scenario's."""
    plant, run, noted = scenario.plant, scenario.run, list(scenario.warnings)
    if (found.plant.B.shape, len(found.plant.C1)) != (plant.B.shape, len(plant.C1)):
        raise ScenarioError(
            "design= is for a plant with other numbers of states, inputs or outputs, so its "
            "gains do not fit: leave it out, or pass this scenario's"
        )
    if found.method == "none" and needs_gains(scenario):
        raise ScenarioError(
            "design= has no gains, as it was made for agents with controllers of their own: "
            "leave it out"
        )
    if found.integral != bool(scenario.design.integral):
        has = "has" if found.integral else "lacks"
        noted.append(f"design= {has} integral action, and runs in place of the scenario's [design]")
    if not found.fits(plant, scenario.graph):
        noted.append(
            "design= was made for another plant or graph: its gains run, but its certificate is "
            "not this network's. To certify them here, give them as design.F and design.G"
        )
    if run.step not in (None, found.step) or run.delay != found.delay:
        noted.append(
            f"design= has a step of {found.step:g} s and a delay of {found.delay}, which run in "
            "place of the scenario's run.step and run.delay"
        )
    with notes.collecting():
        fleet = _fleet(scenario)[0]
    return recertified(scenario, found, fleet).with_notes(*noted)
