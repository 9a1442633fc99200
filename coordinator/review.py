"""Judging the gains on what is left of a graph. It may take long, and touches no state."""

from msgspec.structs import replace

from h2sync.design import Design
from h2sync.design import degraded_graph as remainder
from h2sync.plan.designing import design_scenario
from h2sync.scenario import Scenario
from h2sync.wire.messages.manifest import Manifest

from .drafts import Draft, amend

Edge = tuple[str, str, float]


def review(
    manifest: Manifest, agents: list[str], edges: list[Edge], *, judge: bool
) -> tuple[list[str], Draft | None]:
    """Warnings on the graph that is left and, with `judge`, new gains if it needs them."""
    scenario, run, latest = Scenario.from_dict(manifest.scenario), manifest.run, manifest.latest

    def with_gains(found: Design, reason: str, **marks: bool) -> Draft:
        draft = amend(manifest, reason, F=found.F.tolist(), G=found.G.tolist())
        certificate = found.to_dict(quick=True) | marks
        return Draft(replace(draft.change, certificate=certificate), draft.scenario)

    if (len(agents), len(edges)) == (len(latest.agents), len(latest.edges)):
        # Gains that were taken over without their certificate may be those of a smaller graph.
        if not (judge and latest.certificate.get("graph_left", not latest.certificate)):
            return [], None
        found = design_scenario(scenario, step=run.step)
        return [], with_gains(found, "the scenario's gains, as the graph is whole again")

    left = remainder.review(
        *(scenario.plant, scenario.graph, scenario.design, latest.revision.F, latest.revision.G),
        agents=agents,
        links=replace(latest, edges=edges).links,
        step=run.step,
        delay=run.delay,
        judge=judge,
    )
    if left.design is None:
        return left.warnings, None
    return left.warnings, with_gains(left.design, left.reason, graph_left=True)
