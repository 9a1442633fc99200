"""The tables of phases, as the protocol page shows them and as a run goes through them."""

import itertools
import re

import pytest

from h2sync.agents import agent as agent_phases
from h2sync.coordinator import heartbeat as coordinator_phases
from h2sync.wire.messages.running import Status
from helpers.memory_network import MemoryNetwork, manifest_of
from helpers.support import ROOT, paper


@pytest.mark.parametrize(
    ("role", "table"),
    [("Agent", agent_phases.TRANSITIONS), ("Coordinator", coordinator_phases.TRANSITIONS)],
)
def test_the_protocol_page_shows_the_table_that_the_code_uses(role, table):
    page = (ROOT / "docs" / "protocol.md").read_text()
    shown = {}
    for row in page.partition(f"| {role} in |")[2].partition("\n\n")[0].splitlines()[2:]:
        sources, [event], [target] = (re.findall("`(.*?)`", cell) for cell in row.split("|")[1:4])
        shown |= {(source, event): target for source in sources}
    assert shown == table


def test_an_agent_reports_each_phase_of_a_run_in_order():
    net = MemoryNetwork(manifest_of(paper(duration=0.5))).start_all()
    net.result()
    net.until(lambda: net["1"].finished)
    reported = [Status.decode(payload).phase for payload in net.sent("status", "1")]
    phases = [phase for phase, _ in itertools.groupby(reported)]
    assert phases == ["idle", "checking", "ready", "running", "done"]
    assert net["1"].phase == "offline"
