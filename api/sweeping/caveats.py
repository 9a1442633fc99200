"""Why a run's cost per second need not tend to the certificate's sampled cost."""

from collections.abc import Iterator

from h2sync.scenario import AgentSettings, Scenario

_SO = "so run_cost per second need not match it"


def caveats(scenario: Scenario) -> Iterator[str]:
    """A sentence for each difference between what the two figures measure."""
    agents, leader = scenario.agents, scenario.graph.leader
    if any(each.controller is not None for each in agents.values()):
        return
    if not all(_has_unit_noise(each) for name, each in agents.items() if name != leader):
        yield (
            "sampled_cost is the cost per second under noise of value 1 on every channel of every "
            f"agent. These runs have other disturbances, {_SO}"
        )
    if leader is not None and agents[leader].disturbances:
        yield f"sampled_cost leaves out the leader's disturbances, which these runs have, {_SO}"
    if scenario.design.integral:
        yield (
            "with integral action, sampled_cost also counts a drifting load and the integrators' "
            f"rates. A run has no such load and counts no rates, {_SO}"
        )


def _has_unit_noise(agent: AgentSettings) -> bool:
    found = agent.disturbances
    lasting = [each for each in found if each.kind == "noise" and not (each.at or each.duration)]
    return len(found) == len(lasting) == 1 and set(found[0].value) <= {1, -1}
