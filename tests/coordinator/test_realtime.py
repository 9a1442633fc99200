"""The realtime clock, in memory. Every process has a clock of its own, hours from the others."""

import numpy as np
import pytest
from scipy.linalg import expm

from h2sync.api import design, load, simulate
from h2sync.wire.messages.running import Command, Status, Telemetry
from helpers.memory_network import COORDINATOR, MemoryNetwork, manifest_of, undisturbed
from helpers.support import assert_same_states, paper

H = 0.05


def realtime(**run):
    return paper(**{"clock": "realtime", "step": H, "delay": 1, "duration": 40} | run)


def running(scenario, step=20, **conditions):
    net = MemoryNetwork(manifest_of(scenario), **conditions).start_all()
    net.until_step(step)
    return net


def status(net, agent):
    return Status.decode(net.sent("status", agent)[-1])


def apply(net, scenario):
    return net.ask("command", Command("apply", None, load(scenario).to_dict()).encode())


def cut(net, *links):
    ends = [set(link) for link in links]
    net.drop = lambda sender, receiver, topic: {sender, receiver} in ends


def test_with_no_miss_both_clocks_give_the_same_numbers():
    result = running(realtime(duration=5), latency=0.08).result()
    assert result.missed == 0
    assert (result.x, result.w) == undisturbed(manifest_of(realtime(duration=5, clock="lockstep")))


@pytest.mark.slow
def test_agents_keep_in_step_although_their_clocks_drift():
    # Left alone, these clocks would part by several steps.
    net = running(realtime(duration=200, delay=0), drift=1e-3, latency=0.02)
    result = net.result()
    assert result.missed == 0
    assert result.rounds_per_second == pytest.approx(1 / H, rel=2e-3)


def test_status_gives_the_latency_that_made_samples_late():
    net = running(realtime(), 100, latency=0.12)
    link = status(net, "1").links["2"]
    assert link.missed > 50
    assert link.latency == pytest.approx(0.12, abs=2e-3)


def test_a_missing_sample_holds_the_last_difference_until_the_link_times_out():
    scenario = realtime(duration=8, delay=0, link_timeout=0.5) | {"links": {"missing": "hold"}}
    net = running(scenario, loss=0.2)
    cut(net, "12")
    net.wait(2)
    assert status(net, "1").links["2"].down
    cut(net)
    result = net.result()

    missed = {
        (int(agent) - 1, int(other) - 1, step)
        for agent in result.x
        for batch in map(Telemetry.decode, net.sent("telemetry", agent))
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
    net = running(realtime())
    net.pause("3")
    net.wait(4)
    net.resume("3")
    result = net.result()
    assert status(net, "3").links["2"].missed <= 80 <= status(net, "2").links["3"].missed + 2
    assert result.steps == 800
    assert result.disagreement < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("with_broker", [False, True])
def test_agents_go_on_alone_and_a_new_coordinator_adopts_them(with_broker):
    net = running(realtime())
    run = net.coordinator.manifest.run.id
    net.kill(COORDINATOR)
    net.wait(10)
    assert net["1"].part.loop.acted > 200
    if with_broker:
        net.retained.clear()
    net.start(COORDINATOR)
    result = net.result()
    assert "adopted" in net.log()
    assert (result.run, result.missed) == (run, 0)
    assert_same_states(result, simulate(realtime()))


def test_a_coordinator_with_another_scenario_begins_a_new_run():
    net = running(realtime())
    net.kill(COORDINATOR)
    net.start(COORDINATOR, manifest_of(realtime(duration=2, delay=2)))
    assert_same_states(net.result(), simulate(realtime(duration=2, delay=2)))
    assert "another scenario" in net.log()


def test_a_restarted_agent_rejoins_and_the_network_synchronises():
    net = running(realtime(duration=60))
    net.kill("4")
    net.wait(6)
    assert "offline: agent 4" in net.log()
    assert "the gains hold" in net.log()
    net.start("4")
    result = net.result()
    assert "online again: agent 4" in net.log()
    assert result.absent == []
    assert result.disagreement < 1e-6


def test_a_run_ends_without_an_agent_that_is_gone_and_names_it():
    net = running(realtime(duration=10))
    net.kill("4")
    assert net.result().absent == ["4"]


def test_the_coordinator_says_when_the_graph_has_split():
    net = running(realtime())
    cut(net, "12", "34")
    net.wait(4)
    assert "split into 2 parts" in net.log()
    assert "the smallest is agents 2 and 3" in net.log()


def test_the_coordinator_says_when_gamma_is_no_longer_met():
    # With a slow plant, the weak mode of a path costs more than a lost edge saves.
    scenario = realtime() | {"plant": {"A": [[0.05]], "B": [[1]], "C": [[1]]}, "agents": {}}
    scenario["graph"] = {"edges": [[1, 2, 1], [2, 3, 0.01], [3, 1, 0.05]]}
    scenario["design"] = {"gamma": design(scenario).cost * 1.0001}
    net = running(scenario)
    cut(net, "13")
    net.wait(5)
    assert "no longer met" in net.log()


def test_gains_that_no_longer_hold_are_redesigned_and_later_restored():
    scenario = realtime(duration=30) | {
        "plant": {"A": [[0.3]], "B": [[1]], "C": [[1]]},
        "agents": {},
    }
    net = running(scenario, 5)
    first = net["1"].part.loop.revisions[-1].F[0][0]
    path_mode = 2 - 2 * np.cos(np.pi / 6)
    assert 0.3 + path_mode * first > 0
    cut(net, "16")
    net.wait(5)
    assert "new gains for the graph that is left" in net.log()
    assert 0.3 + path_mode * net["1"].part.loop.revisions[-1].F[0][0] < 0
    cut(net)
    net.wait(5)
    assert net["1"].part.loop.revisions[-1].F[0][0] == first


def test_apply_switches_every_agent_at_one_step():
    net = running(realtime(duration=60), loss=0.02)
    net.start("7")
    edges = [[1, 2, 2.0], [2, 3], [3, 4], [4, 5], [5, 7], [7, 1], [2, 5]]
    answer = apply(net, paper() | {"graph": {"edges": edges}, "agents": {}})
    assert answer.accepted, answer.reason
    result = net.result()
    assert sorted(result.x) == list("123457")
    assert result.disagreement < 1e-6
    assert net["6"].finished
    assert net["6"].error is None
    for agent in result.x:
        batches = map(Telemetry.decode, net.sent("telemetry", agent))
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
    net = running(scenario)
    cut(net, "14")
    answer = apply(net, paper() | change)
    assert not answer.accepted
    assert cause in answer.reason
    assert_same_states(net.result(), simulate(scenario))


@pytest.mark.slow
def test_a_new_coordinator_needs_the_applied_scenario_only_if_the_broker_lost_it():
    net = running(realtime(duration=60))
    star = realtime(duration=60) | {"graph": {"family": "star", "size": 6}}
    assert apply(net, star).accepted
    net.wait(1)
    for lost, scenario, adopts in [(False, None, True), (True, None, False), (True, star, True)]:
        net.kill(COORDINATOR)
        if lost:
            net.retained.clear()
        net.start(COORDINATOR, scenario and manifest_of(scenario))
        net.until(lambda: net.coordinator.phase == "running" or net.ended)
        if adopts:
            assert len(net.coordinator.manifest.latest.edges) == 5
        else:
            assert "the scenario that was applied last" in str(net.coordinator.error)
    assert net.result().missed == 0


def test_apply_says_which_run_settings_it_leaves():
    net = running(realtime())
    assert apply(net, realtime()).note is None
    assert apply(net, realtime(delay=3)).note.endswith("the run keeps delay = 1")


def test_a_new_coordinator_adopts_an_applied_scenario_only_at_the_running_step():
    def scenario(input_weight, **run):
        plant = {"A": [[0, 1], [0, 0]], "B": [0, 1], "C": [1, 0], "sensor_noise": 100}
        return {
            "plant": plant | {"input_weight": input_weight},
            "graph": {"family": "cycle", "size": 3},
            "run": {"clock": "realtime", "duration": 60} | run,
        }

    assert (design(scenario(1e4)).step, design(scenario(0.3)).step) == (0.1, 0.02)
    net = running(scenario(1e4))
    first = net.coordinator.manifest.run
    assert apply(net, scenario(0.3)).accepted
    net.wait(1)
    for lost, run, adopts in [(False, {}, True), (True, {}, False), (True, {"step": 0.1}, True)]:
        net.kill(COORDINATOR)
        if lost:
            net.retained.clear()
        net.start(COORDINATOR, manifest_of(scenario(0.3, **run)))
        net.until(lambda: net.coordinator.phase == "running" or net.ended)
        if adopts:
            assert net.coordinator.manifest.run.is_same(first)
            assert "it keeps its own [run] settings: realtime, step 0.1 s" in net.log()
        else:
            assert "or with --clock, --step" in str(net.coordinator.error)
    result = net.result()
    assert (result.steps, result.missed) == (600, 0)


def test_the_misses_of_an_agent_that_left_and_came_back_still_count():
    ring = realtime(duration=30)
    net = running(ring)
    cut(net, "56")
    net.wait(0.5)
    cut(net)
    net.wait(2)
    missed = sum(net[name].part.loop.reception.missed.total() for name in "56")
    assert missed >= 16
    assert apply(net, ring | {"graph": {"family": "cycle", "size": 5}, "agents": {}}).accepted
    net.until(lambda: net["6"].finished)
    net.wait(2)
    net.start("6")
    assert apply(net, ring).accepted
    assert net.result().missed == missed


@pytest.mark.parametrize(("latency", "expected"), [(0.01, 0), (0.2, 1)])
def test_a_result_says_when_many_samples_were_missed(latency, expected):
    caveats = running(realtime(duration=5), latency=latency).result().caveats
    assert sum("raise run.delay or run.step" in caveat for caveat in caveats) == expected


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_broker_outage_during_adoption_does_not_move_the_clock(seed):
    net = running(realtime(), seed=seed)
    net.kill(COORDINATOR)
    net.kill("6")
    net.wait(4)
    net.start(COORDINATOR)
    net.until(lambda: net.coordinator.phase == "adopting")
    net.wait(0.3)
    net.kill_broker()
    net.after(4, net.start_broker)
    net.until(lambda: net.ended)
    assert net.result().steps == 800
    assert 40 < net.now < 45


def test_an_agent_that_returns_does_not_split_the_graph():
    for pause in (2.0, 2.3, 2.6):
        net = running(realtime(duration=10))
        net.kill("3")
        net.wait(pause)
        net.start("3")
        net.result()
        assert "online again" in net.log()
        assert "down:" not in net.log()
