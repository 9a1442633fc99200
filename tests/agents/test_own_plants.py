"""Agents' own plants across restarts and changes, in memory."""

import json
from pathlib import Path

import pytest

from h2sync.agents.plants.own import OwnPlant
from h2sync.api import load
from h2sync.wire.messages.running import Command
from support import paper
from world import COORDINATOR, TOPICS, World, manifest_of

SHORT = {"checkpoint_every": 10, "window": 42}
SLOW = {"use": "linear", "A": [[-2, 2], [-1, 0.9]]}
PUSHED = {"disturbances": [{"agent": 2, "kind": "step", "value": [1, 0]}]}


def plant(table):
    return table and OwnPlant.from_table(table, Path(), None, TOPICS)


def start(scenario, table=SLOW, **options):
    """A network whose agent 2 has the plant of `table`."""
    world = World(manifest_of(scenario, **SHORT))
    for name in world.manifest.members:
        world.start(name, make_plant=plant(table) if name == "2" else None)
    world.start(COORDINATOR, **options)
    return world


def restart(world, table):
    world.kill("2")
    return world.start("2", make_plant=plant(table)).machine


def apply(world, scenario, own_plants=()):
    command = Command("apply", None, load(scenario).to_dict(), list(own_plants))
    return world.ask("command", command.encode())


@pytest.mark.parametrize("other", [None, SLOW | {"A": [[-2, 2], [-1, 0.8]]}])
def test_a_lockstep_agent_with_another_plant_leaves_and_the_right_one_goes_on(other):
    expected = start(paper(duration=2)).result()
    world = start(paper(duration=2))
    world.until_step(55)
    wrong = restart(world, other)
    world.until(lambda: wrong.finished)
    assert "start it again with the plant that it had" in str(wrong.error)
    world.start("2", make_plant=plant(SLOW | {"A": [[-2.0, 2.0], [-1.0, 0.9]]}))
    result = world.result()
    assert (result.x, result.caveats) == (expected.x, expected.caveats)


def test_a_plant_may_be_exchanged_before_the_start():
    world = start(paper(duration=1), None, hold=True)
    world.until(lambda: world.coordinator.phase == "ready")
    restart(world, SLOW)
    world.wait(1)
    world.ask("command", Command("start").encode())
    assert world.result().x == start(paper(duration=1)).result().x


def test_in_real_time_another_plant_starts_anew_and_the_caveat_stays():
    world = start(paper(clock="realtime", step=0.05, duration=40))
    world.until_step(55)
    restart(world, None)
    result = world.result()
    assert result.disagreement < 1e-6
    assert "another plant runs at agent 2" in result.caveats[0]


@pytest.mark.slow
def test_a_restart_long_after_the_noise_weights_changed_gives_the_same_numbers():
    def play(kill):
        scenario = paper(duration=20) | PUSHED
        world = start(scenario)
        world.until_step(20)
        louder = scenario | {"plant": scenario["plant"] | {"E": [[0, 0], [1, 0]]}}
        assert apply(world, louder).accepted
        # So many revisions that the coordinator forgets the first.
        for _ in range(18):
            assert world.ask("steer", json.dumps([0]).encode()).accepted
        assert world.coordinator.manifest.changes[0].revision.number > 0
        if kill:
            restart(world, SLOW)
        return world.result().x

    assert play(kill=True) == play(kill=False)


def test_an_agent_that_lacks_the_scenarios_plant_is_named():
    scenario = paper(duration=1)
    for name in "23":
        scenario["agents"][name]["plant"] = SLOW
    world = start(scenario)
    assert "the nominal model runs at agent 3, in place" in world.result().caveats[1]
    assert "the nominal model runs at agent 3" in world.log()


def test_apply_refuses_a_new_agent_that_lacks_the_scenarios_plant():
    world = start(paper(duration="inf"))
    world.until_step(20)
    larger = paper(duration="inf") | {"graph": {"family": "cycle", "size": 7}}
    world.start("7")
    assert "gives agent 7 another plant" in apply(world, larger, "7").reason
    world.kill("7")
    world.start("7", make_plant=plant(SLOW))
    assert apply(world, larger, "7").accepted


def test_there_is_no_disagreement_before_a_hidden_state_has_been_measured():
    world = start(paper(duration=1), SLOW | {"x0": [50, 0]}, hold=True)
    world.ask("command", Command("start").encode())
    world.until(lambda: world.coordinator.progress(0).disagreement is not None)
    assert world.coordinator.progress(0).disagreement > 10
