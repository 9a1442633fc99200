"""What a lockstep run does about each fault, in memory."""

import json

import msgspec
import pytest

from h2sync.agents import LocalPlant
from h2sync.api import load, simulate
from h2sync.wire.messages.running import Command, Sample, Status
from helpers.memory_network import COORDINATOR, TOPICS, MemoryNetwork, manifest_of, undisturbed
from helpers.support import assert_same_states, paper

SHORT = {"checkpoint_every": 10, "window": 42}


@pytest.fixture(scope="module")
def manifest():
    return manifest_of(paper(duration=3, patience=8), **SHORT)


def running(manifest, step=55):
    net = MemoryNetwork(manifest).start_all()
    net.until_step(step)
    return net


def test_a_restarted_agent_keeps_the_disturbance_that_it_accepted(manifest):
    net, push = running(manifest), {"kind": "step", "value": [1, 0]}
    first = net.ask("disturb", json.dumps(push).encode(), "3").step
    net.kill("3")
    net.kill(COORDINATOR)
    net.start("3")
    net.start(COORDINATOR)
    result = net.result()
    assert (result.x, result.w) == undisturbed(manifest, [("3", push, first)])
    assert (result.x, result.w) != undisturbed(manifest)


def test_an_agent_takes_no_step_until_the_coordinator_has_its_disturbance(manifest):
    net, push = running(manifest), {"kind": "step", "value": [1, 0]}
    net.drop = lambda sender, receiver, topic: topic == TOPICS.of("checkpoint", "3")
    net.publish(TOPICS.of("disturb", "3"), json.dumps(push).encode())
    loop = net["3"].part.loop
    net.until(lambda: loop.schedule.entries)
    accepted_at = loop.acted
    net.wait(1)
    assert loop.acted == accepted_at
    net.drop = lambda *_: False
    result = net.result()
    first = net.answers("event", "3")[0].step
    assert (result.x, result.w) == undisturbed(manifest, [("3", push, first)])


def test_a_run_fails_and_says_so_when_every_copy_is_lost(manifest):
    net = running(manifest)
    net.kill_broker()
    net.kill("3")
    net.kill(COORDINATOR)
    net.start_broker()
    net.start("3")
    net.start(COORDINATOR)
    assert "agent 3 has restarted, and every copy of its checkpoint is lost" in net.failure()
    net.until(lambda: net["1"].finished)
    assert "every copy" in str(net["1"].error)


def test_a_stale_copy_of_a_checkpoint_counts_as_lost(manifest):
    net = running(manifest, 15)
    old = net.retained[TOPICS.of("checkpoint", "3")]
    net.until_step(150)
    net.kill("3")
    net.kill(COORDINATOR)
    net.retained[TOPICS.of("checkpoint", "3")] = old
    net.start("3")
    net.start(COORDINATOR)
    assert "every copy of its checkpoint is lost" in net.failure()


def test_an_agent_that_stays_away_ends_the_run_and_is_named(manifest):
    net = running(manifest)
    net.kill("4", will=False)
    assert "agent 4 stayed away for more than 8 s" in net.failure()


@pytest.mark.parametrize("who", ["coordinator", "broker"])
def test_agents_name_a_coordinator_or_broker_that_stays_away(manifest, who):
    net = running(manifest)
    net.kill_broker() if who == "broker" else net.kill(COORDINATOR)
    net.until(lambda: net["1"].finished)
    assert f"the {who} has been away for more than 8 s" in str(net["1"].error)


def test_samples_kept_for_neighbours_stay_bounded_without_a_coordinator(manifest):
    net = running(manifest)
    net.kill(COORDINATOR)
    net.wait(5)
    assert net["1"].part.loop.acted <= 55 + SHORT["window"]
    assert len(net["1"]._exchange.sent) <= SHORT["window"] + SHORT["checkpoint_every"]


def test_a_link_that_is_silent_from_the_start_fails_the_start_by_name(manifest):
    net = MemoryNetwork(manifest)
    net.drop = lambda sender, receiver, topic: (sender, receiver) == ("2", "3")
    assert "agent 3 does not hear agent 2" in net.start_all().failure()


def test_a_link_that_falls_silent_later_does_not_hang_the_run(manifest):
    net = running(manifest)
    net.drop = lambda sender, receiver, topic: (sender, receiver) == ("2", "3")
    assert "agent 3 gets no sample from agent 2" in net.failure()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["2", COORDINATOR])
@pytest.mark.parametrize("seed", range(5))
def test_of_two_processes_with_one_role_the_newcomer_leaves(manifest, name, seed):
    net = MemoryNetwork(manifest, seed, loss=0.1, overtake=0.2).start_all()
    net.until_step(20)
    first, second = net.nodes[name], net.start(name)
    net.nodes[name] = first
    net.until(lambda: second.machine.finished)
    assert "already" in str(second.machine.error)
    result = net.result()
    assert (result.x, result.w) == undisturbed(manifest)


def test_an_agent_that_wakes_after_it_was_replaced_leaves(manifest):
    net = running(manifest)
    frozen = net.nodes["2"]
    net.pause("2")
    net.wait(4)
    replacement = net.start("2")
    net.until_step(100)
    net.nodes["2"] = frozen
    net.resume("2")
    result = net.result()
    assert "already running" in str(frozen.machine.error)
    assert replacement.machine.error is None
    assert (result.x, result.w) == undisturbed(manifest)


def test_a_new_run_ignores_all_that_a_killed_run_left(manifest):
    net = running(manifest)
    for name in list(net.nodes):
        net.kill(name, will=False)
    net.publish(TOPICS.of("disturb", "1"), b"[5, 5]", retain=True)
    other = paper(duration=1) | {"plant": {"A": [[0]], "B": [[1]], "C": [[1]]}, "agents": {}}
    net.manifest = manifest_of(other)
    assert_same_states(net.start_all().result(), simulate(other))


def test_stop_ends_every_agent_at_one_step(manifest):
    net = running(manifest)
    step = net.ask("command", Command("stop").encode()).step
    assert 55 <= step < 300
    assert_same_states(net.result(), simulate(paper(duration=step * 0.01)))


def test_steering_sent_live_acts_as_if_it_had_been_scheduled(manifest):
    net = running(manifest)
    step = net.ask("steer", b"[0.7]").step
    scheduled = paper(duration=3) | {"steering": [{"at": step * 0.01, "value": [0.7]}]}
    assert_same_states(net.result(), simulate(scheduled))


def test_an_agent_that_apply_removes_leaves_and_the_rest_go_on(manifest):
    net = running(manifest)
    smaller = paper() | {"graph": {"family": "cycle", "size": 5}, "agents": {}}
    assert net.ask("command", Command("apply", 1, load(smaller).to_dict()).encode()).accepted
    net.until(lambda: net["6"].finished)
    assert net["6"].error is None
    assert not net.ended
    result = net.result()
    assert (result.x, result.w) == undisturbed(net.coordinator.manifest)
    assert list(result.x) == list("12345")


@pytest.mark.parametrize("told", [True, False])
def test_a_removal_that_is_pending_outlasts_the_broker_and_the_coordinator(told):
    def ring(size):
        return paper(duration=4) | {"graph": {"family": "cycle", "size": size}, "agents": {}}

    net = running(manifest_of(ring(4), checkpoint_every=10, window=202), 25)
    # After a restart, a change lies a whole window ahead.
    net.kill("2")
    net.start("2")
    net.until_step(40)
    net.drop = lambda sender, receiver, topic: (
        not told and topic == TOPICS.of("plan", "4") and len(net.coordinator.manifest.changes) > 1
    )
    answer = net.ask("command", Command("apply", None, load(ring(3)).to_dict()).encode())
    whole = net.coordinator.manifest
    assert answer.accepted
    assert answer.step > net["4"].part.loop.acted + 50
    assert (net["4"].part.loop.end == answer.step) == told
    net.kill(COORDINATOR)
    net.kill_broker()
    net.drop = lambda sender, receiver, topic: "/sample/" in topic
    net.start_broker()
    net.start(COORDINATOR, manifest_of(ring(3), checkpoint_every=10, window=202))
    net.wait(3)
    net.drop = lambda sender, receiver, topic: False
    result = net.result()
    assert (result.x, result.w) == undisturbed(whole)


class Forgetful(LocalPlant):
    def __init__(self, setup):
        self._y = setup.C1 @ setup.x0

    def measure(self, d):
        return self._y

    def advance(self, u, d):
        pass


def test_a_plant_that_cannot_save_its_state_cannot_restart(manifest):
    net = MemoryNetwork(manifest)
    for name in manifest.members:
        net.start(name, make_plant=Forgetful if name == "5" else None)
    net.start(COORDINATOR)
    net.until_step(30)
    net.kill("5")
    net.start("5", make_plant=Forgetful)
    assert "agent 5 has restarted, but its plant cannot save its state" in net.failure()


@pytest.mark.parametrize("joins", [False, True])
def test_a_checkpoint_that_overtakes_the_status_is_no_sign_of_a_restart(joins):
    net = MemoryNetwork(manifest_of(paper(duration="inf"), **SHORT))
    late = "7" if joins else "5"
    for name in "1234567"[: 6 + joins]:
        net.start(name, make_plant=Forgetful if name == late else None)
    net.start(COORDINATOR)
    if joins:
        net.until_step(30)
        larger = load(paper(duration="inf") | {"graph": {"family": "cycle", "size": 7}})
        net.publish(TOPICS.of("command"), Command("apply", None, larger.to_dict()).encode())
    status = TOPICS.of("status", late)
    net.drop = lambda sender, receiver, topic: topic == status and net[late].part is not None
    net.until(lambda: net[late].part is not None)
    net.wait(0.5)
    net.drop = lambda sender, receiver, topic: False
    net.until_step(500)
    assert net.coordinator.error is None


def test_an_unstable_plant_stops_the_run_before_rounding_swamps_it():
    growing = paper(duration=100, step=0.05) | {"plant": {"A": [[1]], "B": [[1]], "C": [[1]]}}
    growing["agents"] = {"all": {"x0": [1]}}
    reason = MemoryNetwork(manifest_of(growing)).start_all().failure()
    assert "diverged" in reason
    assert "A is unstable" in reason


def test_a_flood_of_samples_is_counted_and_does_not_crowd_out_a_plan(manifest):
    net = running(manifest)
    net.pause("3")
    run = net.coordinator.manifest.run.id
    for step in range(1000, 6000):
        flood = msgspec.msgpack.encode(Sample(1, run, step, bytes(16)))
        net.publish(TOPICS.of("sample", "2"), flood)
    net.publish(TOPICS.of("steer"), b"[0.7]")
    net.wait(1)
    net.resume("3")
    assert all(len(inbox.samples) <= 43 for inbox in net["3"]._exchange.senders.values())
    result = net.result()
    assert Status.decode(net.sent("status", "3")[-1]).dropped == 5000
    steering = [{"at": net.answers("reply")[0].step * 0.01, "value": [0.7]}]
    assert_same_states(result, simulate(paper(duration=3) | {"steering": steering}))
