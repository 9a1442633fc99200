"""The agent that was written from the protocol page, on one-way links and with laws."""

import contextlib
import subprocess
import sys

import pytest

from h2sync.api import load, simulate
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


OBSERVER = {
    "states": {"v": [0.1, 0, 0]},
    "law": "v' = A*v + diff(y) - C'*C*diff(v) - v\nu = -[1 2 1]*diff(v)",
    "leader": {"v": "x"},
}


@pytest.mark.parametrize(
    ("law", "delay"), [(None, 1), pytest.param(OBSERVER, 0, marks=pytest.mark.slow)]
)
async def test_it_runs_laws_and_serves_their_goal(mosquitto, h2sync, tmp_path, law, delay):
    scenario = load(ROOT / "examples" / "cruise.toml").with_name("demo")
    scenario = scenario.with_run(duration=3, delay=delay).to_dict()
    for agent in list(scenario["agents"].values())[1:] if law else ():
        agent["controller"] = law
    if law:
        del scenario["agents"]["1"]["controller"]
    path = write(tmp_path / "scenario.json", scenario)
    coordinator = h2sync("coordinator", path, "--broker", mosquitto.url, "--json")
    h2sync("agent", "2", "4", "5", "--broker", mosquitto.url)
    with foreign_agent("1", mosquitto), foreign_agent("3", mosquitto):
        result, expected = await coordinator.json(), simulate(scenario)
    assert_same_states(result, expected)
    assert result["disagreement"] == pytest.approx(expected.disagreement, abs=1e-9)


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
