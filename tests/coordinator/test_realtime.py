"""The realtime clock, in memory. Every process has a clock of its own, hours from the others."""

import numpy as np
import pytest
from scipy.linalg import expm

from h2sync.api import design, load, simulate
from h2sync.wire.messages.running import Command, Status, Telemetry
from support import assert_same_states, paper
from world import COORDINATOR, World, manifest_of, undisturbed

H = 0.05


def realtime(**run):
    return paper(**{"clock": "realtime", "step": H, "delay": 1, "duration": 40} | run)


def running(scenario, step=20, **conditions):
    world = World(manifest_of(scenario), **conditions).start_all()
    world.until_step(step)
    return world


def status(world, agent):
    return Status.decode(world.sent("status", agent)[-1])


def apply(world, scenario):
    return world.ask("command", Command("apply", None, load(scenario).to_dict()).encode())


def cut(world, *links):
    ends = [set(link) for link in links]
    world.drop = lambda sender, receiver, topic: {sender, receiver} in ends


def test_with_no_miss_both_clocks_give_the_same_numbers():
    result = running(realtime(duration=5), latency=0.08).result()
    assert result.missed == 0
    assert (result.x, result.w) == undisturbed(manifest_of(realtime(duration=5, clock="lockstep")))


@pytest.mark.slow
def test_agents_keep_in_step_although_their_clocks_drift():
    # Left alone, these clocks would part by several steps.
    world = running(realtime(duration=200, delay=0), drift=1e-3, latency=0.02)
    result = world.result()
    assert result.missed == 0
    assert result.rounds_per_second == pytest.approx(1 / H, rel=2e-3)


def test_status_gives_the_latency_that_made_samples_late():
    world = running(realtime(), 100, latency=0.12)
    link = status(world, "1").links["2"]
    assert link.missed > 50
    assert link.latency == pytest.approx(0.12, abs=2e-3)


def test_a_missing_sample_holds_the_last_difference_until_the_link_times_out():
    scenario = realtime(duration=8, delay=0, link_timeout=0.5) | {"links": {"missing": "hold"}}
    world = running(scenario, loss=0.2)
    cut(world, "12")
    world.wait(2)
    assert status(world, "1").links["2"].down
    cut(world)
    result = world.result()

    missed = {
        (int(agent) - 1, int(other) - 1, step)
        for agent in result.x
        for batch in map(Telemetry.decode, world.sent("telemetry", agent))
        for other, steps in batch.missed.items()
        for step in steps
    }
    assert result.missed == len(missed) > 300
    found = design(scenario)
    A, B, C1 = found.plant.A, found.plant.B, found.plant.C1
    block = expm(np.block([[A, np.eye(2)], [np.zeros((2, 4))]]) * H)
    Phi, S = block[:2, :2], block[:2, 2:]
    x = np.array([agent["x0"] for agent in scenario["agents"].values()], dtype=float)
    w, held = np.zeros((6, 2)), {}
    for step in range(160):
        y, u = x @ C1.T, w @ found.F.T
        total = np.zeros((6, 2))
        for i, j in [(i, (i + turn) % 6) for i in range(6) for turn in (1, -1)]:
            if (i, j, step) not in missed:
                held[i, j] = step, np.hstack([y[i] - y[j], u[i] - u[j]])
            matched, difference = held.get((i, j), (step, 0))
            total[i] += difference * (step - matched <= 10)
        x = x @ Phi.T + u @ (S @ B).T
        w = w @ Phi.T + (total[:, 1:] @ B.T + (total[:, :1] - w @ C1.T) @ found.G.T) @ S.T
    np.testing.assert_allclose(list(result.x.values()), x, atol=1e-10)


def test_a_paused_agent_catches_up_from_the_samples_that_waited():
    world = running(realtime())
    world.pause("3")
    world.wait(4)
    world.resume("3")
    result = world.result()
    assert status(world, "3").links["2"].missed <= 80 <= status(world, "2").links["3"].missed + 2
    assert result.steps == 800
    assert result.disagreement < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("with_broker", [False, True])
def test_agents_go_on_alone_and_a_new_coordinator_adopts_them(with_broker):
    world = running(realtime())
    run = world.coordinator.manifest.run.id
    world.kill(COORDINATOR)
    world.wait(10)
    assert world["1"].part.loop.acted > 200
    if with_broker:
        world.retained.clear()
    world.start(COORDINATOR)
    result = world.result()
    assert "adopted" in world.log()
    assert (result.run, result.missed) == (run, 0)
    assert_same_states(result, simulate(realtime()))


def test_a_coordinator_with_another_scenario_begins_a_new_run():
    world = running(realtime())
    world.kill(COORDINATOR)
    world.start(COORDINATOR, manifest_of(realtime(duration=2, delay=2)))
    assert_same_states(world.result(), simulate(realtime(duration=2, delay=2)))
    assert "another scenario" in world.log()


def test_a_restarted_agent_rejoins_and_the_network_synchronises():
    world = running(realtime(duration=60))
    world.kill("4")
    world.wait(6)
    assert "offline: agent 4" in world.log()
    assert "the gains hold" in world.log()
    world.start("4")
    result = world.result()
    assert "online again: agent 4" in world.log()
    assert result.absent == []
    assert result.disagreement < 1e-6


def test_a_run_ends_without_an_agent_that_is_gone_and_names_it():
    world = running(realtime(duration=10))
    world.kill("4")
    assert world.result().absent == ["4"]


def test_the_coordinator_says_when_the_graph_has_split():
    world = running(realtime())
    cut(world, "12", "34")
    world.wait(4)
    assert "split into 2 parts" in world.log()
    assert "the smallest is agents 2 and 3" in world.log()


def test_the_coordinator_says_when_gamma_is_no_longer_met():
    # With a slow plant, the weak mode of a path costs more than a lost edge saves.
    scenario = realtime() | {"plant": {"A": [[0.05]], "B": [[1]], "C": [[1]]}, "agents": {}}
    scenario["graph"] = {"edges": [[1, 2, 1], [2, 3, 0.01], [3, 1, 0.05]]}
    scenario["design"] = {"gamma": design(scenario).cost * 1.0001}
    world = running(scenario)
    cut(world, "13")
    world.wait(5)
    assert "no longer met" in world.log()


def test_gains_that_no_longer_hold_are_redesigned_and_later_restored():
    scenario = realtime(duration=30) | {
        "plant": {"A": [[0.3]], "B": [[1]], "C": [[1]]},
        "agents": {},
    }
    world = running(scenario, 5)
    first = world["1"].part.loop.revisions[-1].F[0][0]
    path_mode = 2 - 2 * np.cos(np.pi / 6)
    assert 0.3 + path_mode * first > 0
    cut(world, "16")
    world.wait(5)
    assert "new gains for the graph that is left" in world.log()
    assert 0.3 + path_mode * world["1"].part.loop.revisions[-1].F[0][0] < 0
    cut(world)
    world.wait(5)
    assert world["1"].part.loop.revisions[-1].F[0][0] == first


def test_apply_switches_every_agent_at_one_step():
    world = running(realtime(duration=60), loss=0.02)
    world.start("7")
    edges = [[1, 2, 2.0], [2, 3], [3, 4], [4, 5], [5, 7], [7, 1], [2, 5]]
    answer = apply(world, paper() | {"graph": {"edges": edges}, "agents": {}})
    assert answer.accepted, answer.reason
    result = world.result()
    assert sorted(result.x) == list("123457")
    assert result.disagreement < 1e-6
    assert world["6"].finished
    assert world["6"].error is None
    for agent in result.x:
        batches = map(Telemetry.decode, world.sent("telemetry", agent))
        assert min(batch.step for batch in batches if batch.revision == 1) == answer.step


@pytest.mark.slow
@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"design": {"gamma": 17}}, "below the floor"),
        ({"design": {"F": [[-1, 1]], "G": [[0.5], [0.5]]}}, "do not synchronise"),
        ({"graph": {"family": "cycle", "size": 7}}, "agent 7 did not answer"),
        ({"graph": {"family": "complete", "size": 6}}, "agent 1 does not hear agent 4"),
        ({"plant": paper()["plant"] | {"B": [[0], [2]]}}, "plant.B differs"),
        ({"agents": {"2": {"u_max": 1}}}, "u_max of agent 2"),
    ],
)
@pytest.mark.parametrize("clock", ["realtime", "lockstep"])
def test_a_change_that_fails_leaves_the_run_as_it_was(clock, change, cause):
    scenario = realtime(duration=15, clock=clock)
    world = running(scenario)
    cut(world, "14")
    answer = apply(world, paper() | change)
    assert not answer.accepted
    assert cause in answer.reason
    assert_same_states(world.result(), simulate(scenario))


@pytest.mark.slow
def test_a_new_coordinator_needs_the_applied_scenario_only_if_the_broker_lost_it():
    world = running(realtime(duration=60))
    star = realtime(duration=60) | {"graph": {"family": "star", "size": 6}}
    assert apply(world, star).accepted
    world.wait(1)
    for lost, scenario, adopts in [(False, None, True), (True, None, False), (True, star, True)]:
        world.kill(COORDINATOR)
        if lost:
            world.retained.clear()
        world.start(COORDINATOR, scenario and manifest_of(scenario))
        world.until(lambda: world.coordinator.phase == "running" or world.ended)
        if adopts:
            assert len(world.coordinator.manifest.latest.edges) == 5
        else:
            assert "the scenario that was applied last" in str(world.coordinator.error)
    assert world.result().missed == 0


def test_apply_says_which_run_settings_it_leaves():
    world = running(realtime())
    assert apply(world, realtime()).note is None
    assert apply(world, realtime(delay=3)).note.endswith("the run keeps delay = 1")


def test_a_new_coordinator_adopts_an_applied_scenario_only_at_the_running_step():
    def scenario(input_weight, **run):
        plant = {"A": [[0, 1], [0, 0]], "B": [0, 1], "C": [1, 0], "sensor_noise": 100}
        return {
            "plant": plant | {"input_weight": input_weight},
            "graph": {"family": "cycle", "size": 3},
            "run": {"clock": "realtime", "duration": 60} | run,
        }

    assert (design(scenario(1e4)).step, design(scenario(0.3)).step) == (0.1, 0.02)
    world = running(scenario(1e4))
    first = world.coordinator.manifest.run
    assert apply(world, scenario(0.3)).accepted
    world.wait(1)
    for lost, run, adopts in [(False, {}, True), (True, {}, False), (True, {"step": 0.1}, True)]:
        world.kill(COORDINATOR)
        if lost:
            world.retained.clear()
        world.start(COORDINATOR, manifest_of(scenario(0.3, **run)))
        world.until(lambda: world.coordinator.phase == "running" or world.ended)
        if adopts:
            assert world.coordinator.manifest.run.is_same(first)
            assert "it keeps its own [run] settings: realtime, step 0.1 s" in world.log()
        else:
            assert "or with --clock, --step" in str(world.coordinator.error)
    result = world.result()
    assert (result.steps, result.missed) == (600, 0)


def test_the_misses_of_an_agent_that_left_and_came_back_still_count():
    ring = realtime(duration=30)
    world = running(ring)
    cut(world, "56")
    world.wait(0.5)
    cut(world)
    world.wait(2)
    missed = sum(world[name].part.loop.reception.missed.total() for name in "56")
    assert missed >= 16
    assert apply(world, ring | {"graph": {"family": "cycle", "size": 5}, "agents": {}}).accepted
    world.until(lambda: world["6"].finished)
    world.wait(2)
    world.start("6")
    assert apply(world, ring).accepted
    assert world.result().missed == missed


@pytest.mark.parametrize(("latency", "expected"), [(0.01, 0), (0.2, 1)])
def test_a_result_says_when_many_samples_were_missed(latency, expected):
    caveats = running(realtime(duration=5), latency=latency).result().caveats
    assert sum("raise run.delay or run.step" in caveat for caveat in caveats) == expected


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_broker_outage_during_adoption_does_not_move_the_clock(seed):
    world = running(realtime(), seed=seed)
    world.kill(COORDINATOR)
    world.kill("6")
    world.wait(4)
    world.start(COORDINATOR)
    world.until(lambda: world.coordinator.phase == "adopting")
    world.wait(0.3)
    world.kill_broker()
    world.after(4, world.start_broker)
    world.until(lambda: world.ended)
    assert world.result().steps == 800
    assert 40 < world.now < 45


def test_an_agent_that_returns_does_not_split_the_graph():
    for pause in (2.0, 2.3, 2.6):
        world = running(realtime(duration=10))
        world.kill("3")
        world.wait(pause)
        world.start("3")
        world.result()
        assert "online again" in world.log()
        assert "down:" not in world.log()
