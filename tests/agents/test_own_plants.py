"""Agents' own plants across restarts and changes, in memory."""

import json
from pathlib import Path

import pytest

from h2sync.agents.plants.own import OwnPlant
from h2sync.api import load
from h2sync.wire.messages.running import Command
from helpers.memory_network import COORDINATOR, TOPICS, MemoryNetwork, manifest_of
from helpers.support import paper

SHORT = {"checkpoint_every": 10, "window": 42}
SLOW = {"use": "linear", "A": [[-2, 2], [-1, 0.9]]}
PUSHED = {"disturbances": [{"agent": 2, "kind": "step", "value": [1, 0]}]}


def plant(table):
    return table and OwnPlant.from_table(table, Path(), None, TOPICS)


def start(scenario, table=SLOW, **options):
    """A network whose agent 2 has the plant of `table`."""
    net = MemoryNetwork(manifest_of(scenario, **SHORT))
    for name in net.manifest.members:
        net.start(name, make_plant=plant(table) if name == "2" else None)
    net.start(COORDINATOR, **options)
    return net


def restart(net, table):
    net.kill("2")
    return net.start("2", make_plant=plant(table)).machine


def apply(net, scenario, own_plants=()):
    command = Command("apply", None, load(scenario).to_dict(), list(own_plants))
    return net.ask("command", command.encode())


@pytest.mark.parametrize("other", [None, SLOW | {"A": [[-2, 2], [-1, 0.8]]}])
def test_a_lockstep_agent_with_another_plant_leaves_and_the_right_one_goes_on(other):
    expected = start(paper(duration=2)).result()
    net = start(paper(duration=2))
    net.until_step(55)
    wrong = restart(net, other)
    net.until(lambda: wrong.finished)
    assert "start it again with the plant that it had" in str(wrong.error)
    net.start("2", make_plant=plant(SLOW | {"A": [[-2.0, 2.0], [-1.0, 0.9]]}))
    result = net.result()
    assert (result.x, result.caveats) == (expected.x, expected.caveats)


def test_a_plant_may_be_exchanged_before_the_start():
    net = start(paper(duration=1), None, hold=True)
    net.until(lambda: net.coordinator.phase == "ready")
    restart(net, SLOW)
    net.wait(1)
    net.ask("command", Command("start").encode())
    assert net.result().x == start(paper(duration=1)).result().x


def test_in_real_time_another_plant_starts_anew_and_the_caveat_stays():
    net = start(paper(clock="realtime", step=0.05, duration=40))
    net.until_step(55)
    restart(net, None)
    result = net.result()
    assert result.disagreement < 1e-6
    assert "another plant runs at agent 2" in result.caveats[0]


@pytest.mark.slow
def test_a_restart_long_after_the_noise_weights_changed_gives_the_same_numbers():
    def play(kill):
        scenario = paper(duration=20) | PUSHED
        net = start(scenario)
        net.until_step(20)
        louder = scenario | {"plant": scenario["plant"] | {"E": [[0, 0], [1, 0]]}}
        assert apply(net, louder).accepted
        # So many revisions that the coordinator forgets the first.
        for _ in range(18):
            assert net.ask("steer", json.dumps([0]).encode()).accepted
        assert net.coordinator.manifest.changes[0].revision.number > 0
        if kill:
            restart(net, SLOW)
        return net.result().x

    assert play(kill=True) == play(kill=False)


def test_an_agent_that_lacks_the_scenarios_plant_is_named():
    scenario = paper(duration=1)
    for name in "23":
        scenario["agents"][name]["plant"] = SLOW
    net = start(scenario)
    assert "the nominal model runs at agent 3, in place" in net.result().caveats[1]
    assert "the nominal model runs at agent 3" in net.log()


def test_apply_refuses_a_new_agent_that_lacks_the_scenarios_plant():
    net = start(paper(duration="inf"))
    net.until_step(20)
    larger = paper(duration="inf") | {"graph": {"family": "cycle", "size": 7}}
    net.start("7")
    assert "gives agent 7 another plant" in apply(net, larger, "7").reason
    net.kill("7")
    net.start("7", make_plant=plant(SLOW))
    assert apply(net, larger, "7").accepted


def test_there_is_no_disagreement_before_a_hidden_state_has_been_measured():
    net = start(paper(duration=1), SLOW | {"x0": [50, 0]}, hold=True)
    net.ask("command", Command("start").encode())
    net.until(lambda: net.coordinator.progress(0).disagreement is not None)
    assert net.coordinator.progress(0).disagreement > 10
