"""Replay of runs with leaders, references, moves, lossy links and users' controllers."""

import json
import random

import numpy as np
import pytest
from mcap.reader import make_reader

from h2sync import api
from h2sync.agents import Controller
from h2sync.monitor.recording import loader
from helpers.memory_network import COORDINATOR, TOPICS, MemoryNetwork, manifest_of
from helpers.recordings import CLOSING, TARGET, Listener, at_row, convoy, nudge, rewrite
from helpers.support import paper
from promises import release

BOTH_WAYS = {"graph": {"family": "path", "size": 3}}
SLOPE = {"disturbances": [{"agent": "2", "kind": "step", "value": [-1, 0, 0], "at": 0.5}]}
OUTAGE = {"outages": [{"link": ["1", "2"], "at": 0.5, "duration": 0.5, "every": 1.5}]}
FEATURES = {
    "a steered leader": {"steering": [{"agent": "1", "at": 1, "value": [1]}]},
    "a leader on two-way links": {"graph": BOTH_WAYS["graph"] | {"leader": "2"}},
    "a target and a formation": TARGET | CLOSING,
    "a steered reference": TARGET | {"steering": [{"agent": "reference", "at": 3, "value": [1]}]},
    "integral action": TARGET | CLOSING | SLOPE | {"design": {"integral": True}},
    "loss with predict": BOTH_WAYS | TARGET | {"links": {"loss": 0.3}},
    "bursts with hold": OUTAGE | {"links": {"loss": 0.3, "burst": 4, "missing": "hold"}},
    "outages with zero": BOTH_WAYS | OUTAGE | {"links": {"missing": "zero"}},
    "max_difference": {"links": {"max_difference": 0.8}},
}


def scenario_with(feature, **run):
    scenario = convoy(**run) | FEATURES[feature]
    scenario["agents"]["3"] |= {"u_min": [-3], "u_max": [3]}
    return scenario


def play(scenario, path, deaf=lambda topic, payload: False, **options):
    net = MemoryNetwork(manifest := manifest_of(scenario))
    listener = Listener(net, path, deaf)
    net.start(COORDINATOR)
    for agent in manifest.members:
        net.start(agent, **options)
    return listener.finish()


def versions(path):
    with path.open("rb") as file:
        channels = make_reader(file).get_summary().channels.values()
        return {channel.metadata["h2sync.format"] for channel in channels}


class Pull(Controller):
    """It sends a sample of its own form, and shows a wide state at agent 2 alone."""

    def __init__(self, setup):
        self.u, self.shown = np.zeros(1), setup.agent == "2"

    def act(self, y):
        return self.u

    def sample(self, y, u):
        return y[:1] + 2 * y[1:]

    def receive(self, own, heard):
        self.u = sum((each - own for each in heard.values() if each is not None), np.zeros(1))

    def state(self):
        return np.array([1e6, *self.u, 3, 4, 5]) if self.shown else None


@pytest.mark.parametrize("clock", ["lockstep", pytest.param("realtime", marks=pytest.mark.slow)])
@pytest.mark.parametrize("feature", FEATURES)
def test_a_run_is_confirmed_bit_for_bit_with_the_figures_of_its_simulation(
    feature, clock, tmp_path
):
    scenario = scenario_with(feature, clock=clock)
    recording = play(scenario, tmp_path / "run.mcap")
    found, expected = api.replay(recording), api.simulate(scenario)
    assert (found.difference, found.deviation, found.unchecked) == (None, 0, ())
    assert found.checked == 3 * 80
    assert (found.x, found.w) == (recording.result.x, recording.result.w)
    assert found.missed == expected.missed
    assert bool(found.missed) == ("links" in scenario)
    for key in ("run_cost", "reference", "tracking_error", "disagreement"):
        value = getattr(expected, key)
        assert getattr(found, key) == (value and pytest.approx(value, rel=1e-8, abs=1e-9))
    assert versions(tmp_path / "run.mcap") == {"2"}


@pytest.mark.slow
@pytest.mark.parametrize("feature", FEATURES)
def test_a_simulation_is_confirmed_by_the_agents_step_code_in_parts_of_any_length(
    feature, tmp_path, monkeypatch
):
    result = api.simulate(scenario_with(feature), out=tmp_path / "run.mcap")
    whole = api.replay(api.load_recording(tmp_path / "run.mcap"))
    assert (whole.confirmed, whole.checked, whole.missed) == (True, 240, result.missed)
    monkeypatch.setattr(loader, "_NUMBERS_IN_A_BLOCK", 150)
    parted = api.replay(tmp_path / "run.mcap")
    assert (parted.checked, parted.deviation, parted.x) == (240, whole.deviation, whole.x)
    assert parted.run_cost == pytest.approx(whole.run_cost, rel=1e-12)


def test_the_run_cost_is_the_weighted_sum_over_the_linked_pairs(tmp_path):
    scenario = paper(duration=1)
    scenario["graph"] = {"edges": [[1, 2, 2], [2, 1, 0.5], [2, 3, 1]], "directed": True}
    scenario["agents"] = {"2": {"offset": [1, 1]}}
    api.simulate(scenario, out=tmp_path / "run.mcap")
    run = api.load_recording(tmp_path / "run.mcap")
    z = np.dstack([run.x[:, :, 1] - [0, 1, 0], run.u[:, :, 0]])
    expected = 0.01 * (2 * ((z[:, 0] - z[:, 1]) ** 2).sum() + ((z[:, 1] - z[:, 2]) ** 2).sum())
    assert api.replay(run).run_cost == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize("clock", ["lockstep", "realtime"])
def test_a_sample_that_the_link_model_discards_cannot_have_been_used(clock, tmp_path):
    source = tmp_path / "run.mcap"
    step, agent, sender = play(scenario_with("loss with predict", clock=clock), source).missed[5]
    struck = at_row(step, agent, lambda row: row["missed"].remove(sender))
    found = api.replay(rewrite(tmp_path / "altered.mcap", struck, "2", source)).difference
    assert (found.step, found.agent) == (step, agent)
    assert f"used a sample of '{sender}' that the link model discards" in found.text


def test_in_lockstep_no_other_sample_can_have_been_missed(tmp_path):
    source = tmp_path / "run.mcap"
    api.simulate(scenario_with("outages with zero"), out=source)
    added = at_row(5, "2", lambda row: row.update(missed=["1"], rule="zero"))
    found = api.replay(rewrite(tmp_path / "altered.mcap", added, "2", source)).difference
    assert (found.step, found.agent) == (5, "2")
    assert "no link model discards" in found.text


def test_bursts_that_would_take_for_ever_to_trace_back_are_refused(tmp_path):
    def far_on(topic, message):
        if topic == "/signals":
            message["step"] += 2**60
        elif topic == "/manifest":
            message["run"]["links"] = {"loss": 0.5, "burst": 1}

    with pytest.raises(api.RecordingError, match="record such a run from its start"):
        api.replay(rewrite(tmp_path / "late.mcap", far_on))


@pytest.mark.parametrize("signal", ["w", "u", "sent"])
def test_an_altered_value_is_found_under_integral_action(signal, tmp_path):
    source = tmp_path / "run.mcap"
    api.simulate(scenario_with("integral action"), out=source)
    altered = rewrite(tmp_path / "altered.mcap", at_row(50, "3", nudge(signal)), "2", source)
    found = api.replay(altered).difference
    assert (found.step, found.agent) == (50, "3")


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("feature", ["loss with predict", "bursts with hold", "integral action"])
def test_lost_telemetry_costs_a_lossy_run_only_the_steps_near_it(
    feature, seed, tmp_path, monkeypatch
):
    rng, path = random.Random(seed), tmp_path / "run.mcap"
    scenario = scenario_with(feature, clock="realtime")
    recording = play(scenario, path, lambda topic, _: "telemetry" in topic and rng.random() < 0.05)
    whole = api.replay(recording)
    assert recording.gaps
    assert (whole.difference, whole.deviation, whole.run_cost) == (None, 0, None)
    assert whole.checked > 0.65 * whole.recorded
    monkeypatch.setattr(loader, "_NUMBERS_IN_A_BLOCK", 100)
    parted = api.replay(path)
    assert (parted.checked, parted.unchecked) == (whole.checked, whole.unchecked)


def test_an_agent_is_replayed_by_the_rule_that_it_ran_with(tmp_path):
    manifest = manifest_of(convoy(clock="realtime") | BOTH_WAYS)
    assert manifest.run.missing == "predict"
    net, rng = MemoryNetwork(manifest), random.Random(0)
    publish = net.publish

    def as_to_an_older_agent(topic, payload, *rest):
        if topic == TOPICS.of("plan", "2"):
            payload = payload.replace(b"\xa7missing\xa7predict", b"\xa7missing\xa4hold")
        publish(topic, payload, *rest)

    net.publish = as_to_an_older_agent
    listener = Listener(net, tmp_path / "run.mcap")
    net.start_all().until_step(1)
    net.drop = lambda sender, receiver, topic: "sample" in topic and rng.random() < 0.3
    recording = listener.finish()
    rules = {agent: rule for (_, agent), (rule, _) in recording.rules.items()}
    assert rules == {"1": "predict", "2": "hold", "3": "predict"}
    found = api.replay(recording)
    assert (found.difference, found.deviation, found.checked) == (None, 0, 240)
    assert versions(tmp_path / "run.mcap") == {"1", "2"}


def test_a_run_with_nothing_new_keeps_format_version_1(tmp_path):
    play(paper(duration=0.5, clock="realtime"), tmp_path / "run.mcap")
    assert versions(tmp_path / "run.mcap") == {"1"}


def test_live_targets_and_steering_are_replayed(tmp_path):
    net = MemoryNetwork(manifest_of(convoy(clock="realtime", duration=8) | TARGET))
    listener = Listener(net, tmp_path / "run.mcap")
    net.start_all().until_step(45)
    assert net.ask("goto", json.dumps({"value": {"speed": 18}, "within": 1}).encode()).accepted
    assert net.ask("steer", json.dumps({"value": [0.5], "agent": "2"}).encode()).accepted
    recording = listener.finish()
    found = api.replay(recording)
    assert (found.confirmed, found.deviation, found.checked) == (True, 0, 480)
    assert found.reference == pytest.approx(recording.result.reference)
    assert recording.trace.reference[[0, 42, -1], 1] == pytest.approx([20, 22, 18])


@pytest.mark.parametrize("how", ["simulated", "run"])
def test_under_an_own_controller_the_plants_are_checked_from_the_recorded_inputs(how, tmp_path):
    scenario, path = convoy() | CLOSING | {"links": {"loss": 0.2}}, tmp_path / "run.mcap"
    scenario["agents"]["all"] = {"controller": Pull}
    result = api.simulate(scenario, out=path if how == "simulated" else None)
    if how == "run":
        play(scenario, path, make_controller=Pull)
    recording = api.load_recording(path)
    assert np.isnan(recording.w[:, [0, 2]]).all()
    assert recording.w[:, 1, [0, 4]].tolist() == [[1e6, 5]] * 80
    found = api.replay(recording)
    assert (found.confirmed, found.checked, found.w["2"]) == (True, 240, None)
    assert found.run_cost == pytest.approx(result.run_cost)
    assert found.unchecked[0].startswith("the own controller of agent 1, agent 2, agent 3,")
    altered = rewrite(tmp_path / "altered.mcap", at_row(20, "2", nudge("u")), "2", path)
    assert api.replay(altered).difference.step == 21


def test_replay_loads_no_code_that_a_recording_names(tmp_path):
    (tmp_path / "law.py").write_text(
        "import pathlib\nfrom h2sync.agents import Controller\n"
        "pathlib.Path(__file__).with_name('loaded').touch()\n"
        "class Idle(Controller):\n"
        "    def __init__(self, setup): pass\n"
        "    def act(self, y): return [0.0]\n"
        "    def receive(self, own, heard): pass\n"
    )
    scenario = convoy()
    scenario["agents"]["2"]["controller"] = {"use": f"{tmp_path / 'law.py'}:Idle"}
    api.simulate(scenario, out=tmp_path / "run.mcap")
    (tmp_path / "loaded").unlink()
    found = api.replay(tmp_path / "run.mcap")
    assert (found.confirmed, found.checked) == (True, 240)
    assert [found.w[car] is None for car in "123"] == [False, True, False]
    assert not (tmp_path / "loaded").exists()


def test_headings_a_whole_turn_apart_are_replayed_and_shown_as_agreeing(tmp_path):
    def compass(t, x):
        return (x + np.pi) % (2 * np.pi) - np.pi

    plant = {"use": lambda t, x, u, d: u, "output": compass, "angles": [1]}
    scenario = {
        "plant": {"A": [[0]], "B": [[1]], "C1": [[1]]},
        "graph": {"edges": [[1, 2]]},
        "run": {"step": 0.05, "duration": 2},
        "agents": {"1": {"x0": [3.1], "plant": plant}, "2": {"x0": [-3.1], "plant": plant}},
    }
    api.simulate(scenario, out=tmp_path / "run.mcap")
    recording = api.load_recording(tmp_path / "run.mcap")
    assert api.replay(recording).confirmed
    assert recording.disagreement[0] == pytest.approx(np.pi - 3.1)
    assert np.abs(recording.trace.errors[-1]).max() < np.pi - 3.1


@pytest.mark.slow
async def test_the_release_confirms_a_run_that_it_knows_and_refuses_any_other(h2sync, tmp_path):
    try:
        old = release.unpack(tmp_path / "release")
    except release.NoHistoryError as error:
        pytest.skip(str(error))
    play(paper(duration=0.5), tmp_path / "plain.mcap")
    play(scenario_with("a steered leader"), tmp_path / "led.mcap")
    net = MemoryNetwork(manifest_of(convoy(clock="realtime") | BOTH_WAYS))
    listener = Listener(net, tmp_path / "missed.mcap")
    net.start_all().until_step(60)
    net.drop = lambda sender, receiver, topic: "sample" in topic and receiver == "2"
    assert listener.finish().missed
    plain = await h2sync("replay", "plain.mcap", env=old).ends()
    assert release.loaded_release(plain.stderr, old)
    for name in ("led.mcap", "missed.mcap"):
        assert "format version '2'" in (await h2sync("replay", name, env=old).ends(2)).stderr
