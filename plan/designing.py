"""A scenario's design, told of all that the scenario adds to the nominal network."""

from collections.abc import Callable, Collection, Iterable, Mapping

from h2sync.design import Design, TruePlant, design
from h2sync.scenario.scenario import Scenario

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
    found = design(
        scenario.plant,
        scenario.graph,
        scenario.design,
        step=step or scenario.run.step,
        delay=scenario.run.delay,
        exact=exact,
        progress=progress,
        loss=links.loss,
        missing=links.missing,
        fleet=fleet or None,
        omitted=[*uncertified(scenario), *omitted],
        uncovered=[name for name in agents if name in own_controllers],
    )
    return found.with_notes(*scenario.warnings)
