"""The agent that was written from the protocol page, on one-way links."""

import contextlib
import subprocess
import sys

import pytest

from h2sync.api import simulate
from helpers.memory_network import cars
from helpers.support import ROOT, assert_same_states, eventually, write


@contextlib.contextmanager
def foreign_agent(name, mosquitto):
    script = ROOT / "examples" / "conformance" / "agent.py"
    with subprocess.Popen([sys.executable, script, name, "127.0.0.1", str(mosquitto.port)]) as own:
        try:
            yield own
        finally:
            own.kill()


async def test_it_leads_and_follows_in_a_one_way_chain(mosquitto, h2sync, tmp_path):
    scenario = cars(4, duration=12, delay=1)
    scenario["steering"] = [{"agent": "1", "at": 1, "value": [0.5]}]
    path = write(tmp_path / "scenario.json", scenario)
    coordinator = h2sync("coordinator", path, "--broker", mosquitto.url, "--json")
    h2sync("agent", "2", "4", "--broker", mosquitto.url)
    with foreign_agent("1", mosquitto) as leader, foreign_agent("3", mosquitto) as follower:
        assert_same_states(await coordinator.json(), simulate(scenario))
        await eventually(lambda: (leader.poll(), follower.poll()) == (0, 0))


@pytest.mark.slow
async def test_a_run_that_needs_a_feature_which_it_lacks_does_not_start(
    mosquitto, h2sync, tmp_path
):
    path = write(tmp_path / "scenario.json", cars(2) | {"design": {"integral": True}})
    coordinator = h2sync("coordinator", path, "--broker", mosquitto.url)
    h2sync("agent", "1", "--broker", mosquitto.url)
    with foreign_agent("2", mosquitto):
        await coordinator.ends(1)
    error = coordinator.stderr.partition("error:")[2]
    assert "agent 2" in error
    assert "integral action" in error
