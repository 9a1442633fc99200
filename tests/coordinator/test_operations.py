"""Sleep, absurd messages, wild agents and lost leaders, in memory."""

import numpy as np
import pytest
from msgspec.structs import replace

from h2sync.agents.plants.base import LocalPlant
from h2sync.api import RunError, ScenarioError, load, run, simulate
from h2sync.coordinator.heartbeat import ENDED, TRANSITIONS
from h2sync.monitor.status import View
from h2sync.wire.messages.plan import Checkpoint
from h2sync.wire.messages.running import Command, Status
from helpers.memory_network import COORDINATOR, TOPICS, MemoryNetwork, cars, manifest_of
from helpers.support import assert_same_states, paper

SHORT = {"checkpoint_every": 10, "window": 42}
REALTIME = {"clock": "realtime", "step": 0.05, "delay": 1}


def running(manifest, step=20):
    net = MemoryNetwork(manifest).start_all()
    net.until_step(step)
    return net


def cut(net, *links):
    ends = [set(link) for link in links]
    net.drop = lambda sender, receiver, topic: {sender, receiver} in ends


def snapshot(net):
    view = View(TOPICS)
    latest = {topic: payload for topic, payload in net.published if payload}
    for topic, payload in latest.items():
        view.feed(topic, payload, False, 0.0)
    return view.snapshot(0.0)


def test_every_phase_can_fail_and_none_follows_the_end():
    phases = {phase for phase, _ in TRANSITIONS}
    assert {TRANSITIONS[phase, "failure"] for phase in phases} == {"failed"}
    assert set(TRANSITIONS.values()) - phases == ENDED


@pytest.mark.parametrize("dropped", [False, True])
@pytest.mark.parametrize("first", [COORDINATOR, "3"])
def test_time_asleep_is_not_patience_spent(first, dropped):
    scenario = paper(duration=2, patience=8)
    net = running(manifest_of(scenario, **SHORT))
    for name in net.nodes:
        net.pause(name)
    net.wait(60)
    net.resume(first)
    net.wait(0.5)
    for name in net.nodes.keys() - {first}:
        net.resume(name)
    if dropped:
        net.kill_broker()
        net.after(0.5, net.start_broker)
    assert_same_states(net.result(), simulate(scenario))
    assert dropped or "offline" not in net.log()


def test_the_networks_clock_goes_on_while_the_coordinator_sleeps():
    net = running(manifest_of(paper(duration=20, **REALTIME)))
    net.pause(COORDINATOR)
    net.wait(10)
    net.resume(COORDINATOR)
    assert net.result().missed == 0
    assert 20 < net.now < 22


@pytest.mark.parametrize("clock", ["lockstep", "realtime"])
@pytest.mark.parametrize(
    ("change", "counted"),
    [
        ({"serial": (2**62, 2**62)}, 1),
        ({"serial": (1, 10**9)}, 1),
        ({"serial": (10**6, 1), "final": True}, 1),
        ({"at": 10**15, "step": 10**15}, 1),
        ({"serial": (1, 5000)}, 0),
        ({"serial": (50, 1)}, 0),
    ],
)
def test_an_absurd_checkpoint_does_not_keep_a_run_from_stopping(clock, change, counted):
    scenario = paper(duration="inf", step=0.05, clock=clock)
    net = running(manifest_of(scenario, **SHORT))
    real, ignored = Checkpoint.decode(net.sent("checkpoint", "3")[-1]), net.coordinator.ignored
    net.publish(TOPICS.of("checkpoint", "3"), replace(real, **change).encode())
    net.until_step(80)
    assert net.coordinator.ignored == ignored + counted
    step = net.ask("command", Command("stop").encode()).step
    assert_same_states(net.result(), simulate(paper(duration=step * 0.05, step=0.05)))


@pytest.mark.parametrize("count", [2**62, 5000])
def test_a_status_with_a_wrong_count_does_not_silence_its_agent(count):
    net = running(manifest_of(paper(duration=3), **SHORT))
    real = Status.decode(net.sent("status", "3")[-1])
    net.publish(TOPICS.of("status", "3"), replace(real, count=count).encode())
    step = net.ask("command", Command("stop").encode()).step
    assert net.result().steps == step


def test_checkpoints_are_found_on_a_broker_that_retains_nothing_for_wildcards():
    net = running(manifest_of(paper(duration=2), **SHORT), 55)
    topic = TOPICS.of("checkpoint", "3")
    net.kill("3")
    net.kill(COORDINATOR)
    net.wait(0.1)
    payload = net.retained.pop(topic)
    node = net.start(COORDINATOR)
    net.start("3")
    net.until(lambda: topic in node.machine.subscriptions, 2)
    node.machine.receive(topic, payload, True, net._time(node))
    assert_same_states(net.result(), simulate(paper(duration=2)))


class Spike(LocalPlant):
    """The nominal model, whose sensor reads `size` at step 40."""

    size = 1e30

    def __init__(self, setup):
        self._x, self._setup, self._step = setup.x0, setup, 0

    def measure(self, d):
        return self._setup.C1 @ self._x + self.size * (self._step == 40)

    def advance(self, u, d):
        setup, self._step = self._setup, self._step + 1
        self._x = self._x + setup.step * (setup.A @ self._x + setup.B @ u)


@pytest.mark.parametrize(("size", "limits"), [(1e30, {}), (9e14, {"u_min": -5, "u_max": 5})])
def test_in_real_time_a_wild_agent_alone_stops_and_is_named(size, limits):
    scenario = paper(duration=30, **REALTIME)
    scenario["agents"]["all"] = limits
    net = MemoryNetwork(manifest_of(scenario))
    for name in "123456":
        net.start(name, make_plant=type("Wild", (Spike,), {"size": size}) if name == "4" else None)
    net.start(COORDINATOR)
    result = net.result()
    assert (list(result.stopped), result.absent, result.steps) == (["4"], ["4"], 600)
    assert "at step 40" in result.stopped["4"]
    assert result.caveats[-1].endswith("they include those of agent 4, which dropped out")
    assert result.disagreement < 0.01


def growing(x0, **run):
    plant = {"A": [[1]], "B": [[1]], "C": [[1]]}
    agents = {"all": {"x0": [x0]}, "2": {"x0": [0.5 * x0]}}
    graph = {"family": "path", "size": 3}
    return paper(**{"duration": 60, "step": 0.05} | run) | {
        "plant": plant,
        "graph": graph,
        "agents": agents,
    }


def test_the_progress_of_a_stopped_realtime_run_does_not_pass_its_last_step():
    net = running(manifest_of(paper(**REALTIME)))
    last = net.ask("command", Command("stop").encode()).step
    net.kill("3", will=False)
    net.wait(1.5)
    progress = net.coordinator.progress(net._time(net.nodes[COORDINATOR]))
    assert (progress.phase, progress.step) == ("running", last)


def test_an_agent_that_has_left_and_stays_online_does_not_take_its_steps_again():
    def ring(size):
        return paper(**REALTIME) | {"graph": {"family": "cycle", "size": size}, "agents": {}}

    net = MemoryNetwork(manifest_of(ring(4), checkpoint_every=100))
    for name in "1234":
        net.start(name, stay=True)
    net.start(COORDINATOR)
    net.until_step(5)
    assert net.ask("command", Command("apply", scenario=load(ring(3)).to_dict()).encode()).accepted
    net.until(lambda: net["4"].part is None)
    sent = len(net.sent("telemetry", "4"))
    assert net.ask("steer", b"[1]").accepted
    assert list(net.result().x) == list("123")
    assert len(net.sent("telemetry", "4")) == sent


def test_a_network_that_diverges_as_a_whole_ends_the_run_in_real_time():
    assert (
        "A is unstable"
        in MemoryNetwork(manifest_of(growing(1, clock="realtime"))).start_all().failure()
    )


def test_the_guard_against_rounding_stops_at_the_same_step_whatever_the_states_size():
    with pytest.raises(RunError) as simulated:
        simulate(growing(1e-6))
    reasons = [
        MemoryNetwork(manifest_of(growing(x0))).start_all().failure() for x0 in (1, 1e-6, 1e6)
    ]
    steps = {
        text.partition("at step ")[2].partition(".")[0] for text in [*reasons, str(simulated.value)]
    }
    assert len(steps) == 1
    # The mean is about x0 e^t, and stops near 1e10 x0.
    assert int(steps.pop()) * 0.05 == pytest.approx(np.log(1e10), rel=0.1)


def test_the_guard_against_rounding_lets_small_states_follow_a_large_target():
    scenario = growing(1e-12, duration=20) | {"reference": {"pinned": list("123")}}
    net = MemoryNetwork(manifest_of(scenario)).start_all(hold=True)
    net.until(lambda: net.coordinator.phase == "ready")
    assert net.ask("goto", b'{"value": [100], "within": 2}').accepted
    net.ask("command", Command("start").encode())
    assert net.result().x["3"] == pytest.approx([100])


@pytest.mark.parametrize(("disturbed", "duration", "said"), [(0, 2, 1), (1, 2, 0), (0, 9, 0)])
def test_an_undisturbed_run_that_ends_further_apart_gets_a_caveat(disturbed, duration, said):
    net = running(manifest_of(paper(duration=duration, step=0.05)), 5)
    if disturbed:
        assert net.ask("disturb", b"[0.01, 0]", "2").accepted
    assert sum("further apart" in text for text in net.result().caveats) == said


@pytest.mark.parametrize("clock", ["lockstep", "realtime"])
def test_discarded_samples_cause_no_caveat_and_no_redesign(clock):
    outage = {"agent": "2", "at": 0, "duration": 4}
    scenario = paper(**REALTIME | {"clock": clock}) | {"links": {"loss": 0.3}, "outages": [outage]}
    net = running(manifest_of(scenario))
    result, expected = net.result(), simulate(scenario)
    assert_same_states(result, expected)
    assert result.missed == expected.missed > 0.3 * 12 * 400
    assert (result.caveats, net.log().count("\n")) == ([], 0)


def test_a_link_that_max_difference_shuts_gets_a_warning_that_names_the_key():
    scenario = paper(duration=5, **REALTIME) | {"links": {"max_difference": 50}}
    scenario["agents"]["3"]["x0"] = [1000, 1000]
    net = running(manifest_of(scenario))
    (warning,) = [text for text in net.result().warnings if "kept out" in text]
    assert "links.max_difference" in warning
    assert "3 → 2" in warning
    assert "down" not in net.log()


@pytest.mark.parametrize(
    ("victim", "said", "unreached"),
    [("1", "the leader 1 is lost", "234"), ("2", "no longer reach agents 3 and 4", "34")],
)
def test_agents_that_lose_their_leader_are_named_and_keep_controlling(victim, said, unreached):
    net = running(manifest_of(cars(4, duration=15, **REALTIME)))
    net.kill(victim)
    net.wait(4)
    assert said in net.log()
    assert snapshot(net)["unreached"] == list(unreached)
    result = net.result()
    assert any(said in text for text in result.warnings)
    assert result.x["3"][0] - result.x["4"][0] == pytest.approx(20, abs=0.05)


def test_a_one_way_link_that_falls_silent_is_named_with_its_direction():
    net = running(manifest_of(cars(3, duration=15, **REALTIME) | {"reference": {"pinned": [1]}}))
    cut(net, "23")
    net.wait(4)
    assert "down: link 2 → 3" in net.log()
    assert "the reference no longer reach agent 3" in net.log()
    assert (snapshot(net)["unreached"], snapshot(net)["pinned"]) == (["3"], {"1": 1})


@pytest.mark.parametrize("how", ["removed", "dead"])
def test_a_restarted_coordinator_keeps_the_misses_of_an_agent_that_is_gone(how):
    ring = paper(duration=12, **REALTIME)
    net = running(manifest_of(ring))
    cut(net, "56")
    net.wait(0.5)
    cut(net)
    net.wait(1)
    gone = net["6"].part.loop.reception.missed.total()
    assert gone >= 8
    if how == "removed":
        smaller = load(ring | {"graph": {"family": "cycle", "size": 5}, "agents": {}})
        assert net.ask("command", Command("apply", 1, smaller.to_dict()).encode()).accepted
        net.until(lambda: net["6"].finished)
    else:
        net.kill("6")
    net.wait(1)
    net.kill(COORDINATOR)
    net.retained.pop(TOPICS.of("checkpoint", "6"))
    net.start(COORDINATOR)
    result = net.result()
    finals = [[each for each in net.sent("checkpoint", name) if each][-1] for name in "12345"]
    assert result.missed == gone + sum(Checkpoint.decode(each).missed for each in finals)


def test_a_step_that_no_message_can_carry_is_refused_before_anything_starts():
    with pytest.raises(ScenarioError, match=r"run.step is 1e-16 s"):
        run(paper(step=1e-16, duration=1e-14))


@pytest.mark.parametrize("victim", [None, "2", COORDINATOR])
def test_links_that_were_shut_for_a_while_are_named_as_by_the_simulation(victim):
    scenario = paper(step=0.05, duration=6, link_timeout=1.5) | {"links": {"max_difference": 50}}
    scenario["disturbances"] = [
        {"agent": "3", "kind": "step", "value": [0, 1000], "at": 0.5, "duration": 1.75}
    ]
    net = running(manifest_of(scenario, **SHORT), 35)
    if victim:
        net.kill(victim)
        net.start(victim)
    found, expected = (
        [text for text in each.warnings if "kept out" in text]
        for each in (net.result(), simulate(scenario))
    )
    assert found == expected
    assert "2 → 3, 3 → 2, 3 → 4 and 4 → 3" in found[0]


def test_steering_an_agent_that_is_offline_gets_a_warning():
    net = running(manifest_of(paper(duration=30, **REALTIME)))
    net.kill("2")
    net.until(lambda: "offline: agent 2" in net.log())
    away, there = (
        net.ask("steer", b'{"value": [1], "agent": "%d", "id": %d}' % (name, name))
        for name in (2, 3)
    )
    assert away.accepted
    assert (away.note, there.note) == (
        "agent 2 is offline: it is steered only once it is back",
        None,
    )
