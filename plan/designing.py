"""A scenario's design, told of all that the scenario adds to the nominal network."""

from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import replace

from h2sync.design import Design, TruePlant, design
from h2sync.design.model.fleet import as_fleet
from h2sync.scenario.laws.network import needs_gains
from h2sync.scenario.scenario import Scenario

from .certifying import conditions_of, leaves_out_world, timeout_warning
from .features import uncertified


def design_scenario(
    scenario: Scenario,
    *,
    step: float | None = None,
    own_controllers: Collection[str] | None = None,
    fleet: Mapping[str, TruePlant] | None = None,
    omitted: Iterable[str] = (),
    exact: bool | None = None,
    progress: Callable[[str, float], None] | None = None,
) -> Design:
    """The gains and their certificate, with the scenario's warnings. It plans no moves.

    `step` and `own_controllers` take the place of the scenario's. `fleet` holds the agents' own
    linear plants, and `omitted` words the others. The seed has no effect.
    """
    agents, links = scenario.agents, scenario.links
    if own_controllers is None:
        own_controllers = {name for name, each in agents.items() if not each.h2}
    others = [name for name, each in agents.items() if name in own_controllers or each.law]
    found = design(
        scenario.plant,
        scenario.graph,
        scenario.design,
        step=step or scenario.run.step,
        delay=scenario.run.delay,
        exact=exact,
        progress=progress,
        missing=links.missing,
        omitted=[*uncertified(scenario), *omitted, *["the world"] * leaves_out_world(scenario)],
        uncovered=others,
    )
    found = replace(found, loss=links.loss, gains_named=bool(others) and needs_gains(scenario))
    if not (found.runs_gains or found.gains_named):
        found = replace(found, notes=scenario.graph.notes)
    return certified(scenario, found, fleet, progress).with_notes(*scenario.warnings)


def certified(
    scenario: Scenario,
    found: Design,
    fleet: Mapping[str, TruePlant] | None = None,
    progress: Callable[[str, float], None] | None = None,
) -> Design:
    """These gains with the `actual` of the scenario's network, if that is linear and not plain."""
    if (conditions := conditions_of(scenario, found)) is None:
        return found
    conditions = replace(conditions, fleet=as_fleet(scenario.plant, scenario.graph, fleet or {}))
    found = found.with_actual(conditions, progress)
    return found.with_notes(*filter(None, [timeout_warning(scenario, found)]))


def recertified(scenario: Scenario, found: Design, fleet: Mapping[str, TruePlant]) -> Design:
    """A design from elsewhere, for a network whose laws, goal, links or world may be others.

    `Design.with_links` serves one that has only `links.loss`, whose certificate may be dear.
    """
    others = tuple(name for name, each in scenario.agents.items() if not each.h2)
    ours = replace(found, uncovered=others, actual=None)
    if (conditions := conditions_of(scenario, ours)) is None:
        return ours
    if replace(conditions, loss=0.0) and found.fits(scenario.plant, scenario.graph):
        ours = replace(ours, loss=scenario.links.loss, rule=scenario.links.missing)
        return certified(scenario, ours, fleet)
    if found.uncovered or (found.actual and found.actual.figures.network.has_goal):
        found = ours
    return found.with_links(scenario.links.loss, scenario.links.missing)
