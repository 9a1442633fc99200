"""The delay that `status` advises."""

import pytest

from h2sync.api import design, load
from h2sync.monitor.status import View
from h2sync.plan.compile import make_manifest
from h2sync.wire.messages.running import LinkStatus, Status
from helpers.memory_network import TOPICS
from helpers.recordings import pd_ring
from helpers.support import paper


def snapshot(scenario, latency):
    """The status of a network in which agent 1 has waited that long for a sample of agent 2."""
    scenario, view = load(scenario), View(TOPICS)
    manifest = make_manifest(scenario, design(scenario), "run")
    status = Status("a", "running", run="run", links={"2": LinkStatus(worst=latency)})
    view.feed(TOPICS.of("manifest"), manifest.encode(), False, 0)
    view.feed(TOPICS.of("status", "1"), status.encode(), False, 0)
    return view.snapshot(0)


@pytest.mark.parametrize("beyond", [0, 1])
def test_an_advised_delay_that_the_design_does_not_bear_is_called_unstable(beyond):
    needed = design(paper()).max_delay + beyond
    found = snapshot(paper(), (needed + 0.5) * load(paper()).run.step)
    assert found["delay_needed"] == needed
    assert [f"delay = {needed} is unstable" in text for text in found["warnings"]] == [
        True
    ] * beyond


def test_a_law_without_lag_needs_a_step_more_and_a_links_own_delay_counts():
    assert snapshot(pd_ring(), 0.12)["delay_needed"] == 3
    slow = {"links": {"override": [{"link": [1, 2], "delay": 2}]}}
    assert snapshot(pd_ring() | slow, 0.12)["delay_needed"] == 1
