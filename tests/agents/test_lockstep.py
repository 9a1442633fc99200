"""What a lockstep run does about each fault, in memory."""

import json

import msgspec
import pytest

from h2sync.agents import LocalPlant
from h2sync.api import load, simulate
from h2sync.wire.messages.running import Command, Sample, Status
from support import assert_same_states, paper
from world import COORDINATOR, TOPICS, World, manifest_of, undisturbed

SHORT = {"checkpoint_every": 10, "window": 42}


@pytest.fixture(scope="module")
def manifest():
    return manifest_of(paper(duration=3, patience=8), **SHORT)


def running(manifest, step=55):
    world = World(manifest).start_all()
    world.until_step(step)
    return world


def test_a_restarted_agent_keeps_the_disturbance_that_it_accepted(manifest):
    world, push = running(manifest), {"kind": "step", "value": [1, 0]}
    first = world.ask("disturb", json.dumps(push).encode(), "3").step
    world.kill("3")
    world.kill(COORDINATOR)
    world.start("3")
    world.start(COORDINATOR)
    result = world.result()
    assert (result.x, result.w) == undisturbed(manifest, [("3", push, first)])
    assert (result.x, result.w) != undisturbed(manifest)


def test_an_agent_takes_no_step_until_the_coordinator_has_its_disturbance(manifest):
    world, push = running(manifest), {"kind": "step", "value": [1, 0]}
    world.drop = lambda sender, receiver, topic: topic == TOPICS.of("checkpoint", "3")
    world.publish(TOPICS.of("disturb", "3"), json.dumps(push).encode())
    loop = world["3"].part.loop
    world.until(lambda: loop.schedule.entries)
    accepted_at = loop.acted
    world.wait(1)
    assert loop.acted == accepted_at
    world.drop = lambda *_: False
    result = world.result()
    first = world.answers("event", "3")[0].step
    assert (result.x, result.w) == undisturbed(manifest, [("3", push, first)])


def test_a_run_fails_and_says_so_when_every_copy_is_lost(manifest):
    world = running(manifest)
    world.kill_broker()
    world.kill("3")
    world.kill(COORDINATOR)
    world.start_broker()
    world.start("3")
    world.start(COORDINATOR)
    assert "agent 3 has restarted, and every copy of its checkpoint is lost" in world.failure()
    world.until(lambda: world["1"].finished)
    assert "every copy" in str(world["1"].error)


def test_a_stale_copy_of_a_checkpoint_counts_as_lost(manifest):
    world = running(manifest, 15)
    old = world.retained[TOPICS.of("checkpoint", "3")]
    world.until_step(150)
    world.kill("3")
    world.kill(COORDINATOR)
    world.retained[TOPICS.of("checkpoint", "3")] = old
    world.start("3")
    world.start(COORDINATOR)
    assert "every copy of its checkpoint is lost" in world.failure()


def test_an_agent_that_stays_away_ends_the_run_and_is_named(manifest):
    world = running(manifest)
    world.kill("4", will=False)
    assert "agent 4 stayed away for more than 8 s" in world.failure()


@pytest.mark.parametrize("who", ["coordinator", "broker"])
def test_agents_name_a_coordinator_or_broker_that_stays_away(manifest, who):
    world = running(manifest)
    world.kill_broker() if who == "broker" else world.kill(COORDINATOR)
    world.until(lambda: world["1"].finished)
    assert f"the {who} has been away for more than 8 s" in str(world["1"].error)


def test_samples_kept_for_neighbours_stay_bounded_without_a_coordinator(manifest):
    world = running(manifest)
    world.kill(COORDINATOR)
    world.wait(5)
    assert world["1"].part.loop.acted <= 55 + SHORT["window"]
    assert len(world["1"]._exchange.sent) <= SHORT["window"] + SHORT["checkpoint_every"]


def test_a_link_that_is_silent_from_the_start_fails_the_start_by_name(manifest):
    world = World(manifest)
    world.drop = lambda sender, receiver, topic: (sender, receiver) == ("2", "3")
    assert "agent 3 does not hear agent 2" in world.start_all().failure()


def test_a_link_that_falls_silent_later_does_not_hang_the_run(manifest):
    world = running(manifest)
    world.drop = lambda sender, receiver, topic: (sender, receiver) == ("2", "3")
    assert "agent 3 gets no sample from agent 2" in world.failure()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["2", COORDINATOR])
@pytest.mark.parametrize("seed", range(5))
def test_of_two_processes_with_one_role_the_newcomer_leaves(manifest, name, seed):
    world = World(manifest, seed, loss=0.1, overtake=0.2).start_all()
    world.until_step(20)
    first, second = world.nodes[name], world.start(name)
    world.nodes[name] = first
    world.until(lambda: second.machine.finished)
    assert "already" in str(second.machine.error)
    result = world.result()
    assert (result.x, result.w) == undisturbed(manifest)


def test_an_agent_that_wakes_after_it_was_replaced_leaves(manifest):
    world = running(manifest)
    frozen = world.nodes["2"]
    world.pause("2")
    world.wait(4)
    replacement = world.start("2")
    world.until_step(100)
    world.nodes["2"] = frozen
    world.resume("2")
    result = world.result()
    assert "already running" in str(frozen.machine.error)
    assert replacement.machine.error is None
    assert (result.x, result.w) == undisturbed(manifest)


def test_a_new_run_ignores_all_that_a_killed_run_left(manifest):
    world = running(manifest)
    for name in list(world.nodes):
        world.kill(name, will=False)
    world.publish(TOPICS.of("disturb", "1"), b"[5, 5]", retain=True)
    other = paper(duration=1) | {"plant": {"A": [[0]], "B": [[1]], "C": [[1]]}, "agents": {}}
    world.manifest = manifest_of(other)
    assert_same_states(world.start_all().result(), simulate(other))


def test_stop_ends_every_agent_at_one_step(manifest):
    world = running(manifest)
    step = world.ask("command", Command("stop").encode()).step
    assert 55 <= step < 300
    assert_same_states(world.result(), simulate(paper(duration=step * 0.01)))


def test_steering_sent_live_acts_as_if_it_had_been_scheduled(manifest):
    world = running(manifest)
    step = world.ask("steer", b"[0.7]").step
    scheduled = paper(duration=3) | {"steering": [{"at": step * 0.01, "value": [0.7]}]}
    assert_same_states(world.result(), simulate(scheduled))


def test_an_agent_that_apply_removes_leaves_and_the_rest_go_on(manifest):
    world = running(manifest)
    smaller = paper() | {"graph": {"family": "cycle", "size": 5}, "agents": {}}
    assert world.ask("command", Command("apply", 1, load(smaller).to_dict()).encode()).accepted
    world.until(lambda: world["6"].finished)
    assert world["6"].error is None
    assert not world.ended
    result = world.result()
    assert (result.x, result.w) == undisturbed(world.coordinator.manifest)
    assert list(result.x) == list("12345")


@pytest.mark.parametrize("told", [True, False])
def test_a_removal_that_is_pending_outlasts_the_broker_and_the_coordinator(told):
    def ring(size):
        return paper(duration=4) | {"graph": {"family": "cycle", "size": size}, "agents": {}}

    world = running(manifest_of(ring(4), checkpoint_every=10, window=202), 25)
    # After a restart, a change lies a whole window ahead.
    world.kill("2")
    world.start("2")
    world.until_step(40)
    world.drop = lambda sender, receiver, topic: (
        not told and topic == TOPICS.of("plan", "4") and len(world.coordinator.manifest.changes) > 1
    )
    answer = world.ask("command", Command("apply", None, load(ring(3)).to_dict()).encode())
    whole = world.coordinator.manifest
    assert answer.accepted
    assert answer.step > world["4"].part.loop.acted + 50
    assert (world["4"].part.loop.end == answer.step) == told
    world.kill(COORDINATOR)
    world.kill_broker()
    world.drop = lambda sender, receiver, topic: "/sample/" in topic
    world.start_broker()
    world.start(COORDINATOR, manifest_of(ring(3), checkpoint_every=10, window=202))
    world.wait(3)
    world.drop = lambda sender, receiver, topic: False
    result = world.result()
    assert (result.x, result.w) == undisturbed(whole)


class Forgetful(LocalPlant):
    def __init__(self, setup):
        self._y = setup.C1 @ setup.x0

    def measure(self, d):
        return self._y

    def advance(self, u, d):
        pass


def test_a_plant_that_cannot_save_its_state_cannot_restart(manifest):
    world = World(manifest)
    for name in manifest.members:
        world.start(name, make_plant=Forgetful if name == "5" else None)
    world.start(COORDINATOR)
    world.until_step(30)
    world.kill("5")
    world.start("5", make_plant=Forgetful)
    assert "agent 5 has restarted, but its plant cannot save its state" in world.failure()


@pytest.mark.parametrize("joins", [False, True])
def test_a_checkpoint_that_overtakes_the_status_is_no_sign_of_a_restart(joins):
    world = World(manifest_of(paper(duration="inf"), **SHORT))
    late = "7" if joins else "5"
    for name in "1234567"[: 6 + joins]:
        world.start(name, make_plant=Forgetful if name == late else None)
    world.start(COORDINATOR)
    if joins:
        world.until_step(30)
        larger = load(paper(duration="inf") | {"graph": {"family": "cycle", "size": 7}})
        world.publish(TOPICS.of("command"), Command("apply", None, larger.to_dict()).encode())
    status = TOPICS.of("status", late)
    world.drop = lambda sender, receiver, topic: topic == status and world[late].part is not None
    world.until(lambda: world[late].part is not None)
    world.wait(0.5)
    world.drop = lambda sender, receiver, topic: False
    world.until_step(500)
    assert world.coordinator.error is None


def test_an_unstable_plant_stops_the_run_before_rounding_swamps_it():
    growing = paper(duration=100, step=0.05) | {"plant": {"A": [[1]], "B": [[1]], "C": [[1]]}}
    growing["agents"] = {"all": {"x0": [1]}}
    reason = World(manifest_of(growing)).start_all().failure()
    assert "diverged" in reason
    assert "A is unstable" in reason


def test_a_flood_of_samples_is_counted_and_does_not_crowd_out_a_plan(manifest):
    world = running(manifest)
    world.pause("3")
    run = world.coordinator.manifest.run.id
    for step in range(1000, 6000):
        flood = msgspec.msgpack.encode(Sample(1, run, step, bytes(16)))
        world.publish(TOPICS.of("sample", "2"), flood)
    world.publish(TOPICS.of("steer"), b"[0.7]")
    world.wait(1)
    world.resume("3")
    assert all(len(inbox.samples) <= 43 for inbox in world["3"]._exchange.senders.values())
    result = world.result()
    assert Status.decode(world.sent("status", "3")[-1]).dropped == 5000
    steering = [{"at": world.answers("reply")[0].step * 0.01, "value": [0.7]}]
    assert_same_states(result, simulate(paper(duration=3) | {"steering": steering}))
