"""Laws, goals and each link's keys in recordings: replay, traces, export and figures."""

import csv

import numpy as np
import pytest

from h2sync.api import Network, export, load, load_recording, replay, simulate
from h2sync.wire.messages.running import Command
from helpers.memory_network import MemoryNetwork, manifest_of
from helpers.recordings import CLOSING, TARGET, Listener, at_row, convoy, nudge, pd_ring, rewrite
from helpers.studies import Consensus

FILTERED = {
    "states": {"v": 0},
    "law": "v' = -4*(v + [0.3 0.5]*sensed(y)) + 0.2*past(heard(u), 0.15) - 0.1*diff(v)\nu = v",
}
CONTROLLERS = {"PD": None, "filtered": FILTERED, "H2": "h2", "class": {"use": Consensus}}
HALVES = [[1, 2], [3, 4], [5, 6]], [[2, 3], [4, 5], [6, 1]]
LINKS = {
    "plain": {},
    "latency": {"links": {"latency": [0.02, 0.12], "loss": 0.2, "burst": 3}},
    "every": {"links": {"every": 3, "loss": 0.2, "quantum": 0.01}},
    "threshold": {"links": {"threshold": 0.05, "silence": 0.4, "loss": 0.3}},
    "range": {"links": {"range": 0.8, "every": 2, "missing": "zero"}},
    "override": {"links": {"override": [{"from": 1, "to": 2, "delay": 3, "loss": 0.5}]}},
    "switches": {
        "links": {"period": 1, "loss": 0.1},
        "switches": [{"at": 0, "edges": HALVES[0]}, {"at": 0.5, "edges": HALVES[1]}],
    },
}


def ring(controller="PD", links="plain", **run):
    scenario = pd_ring(CONTROLLERS[controller], **{"duration": 2, "delay": 1} | run) | LINKS[links]
    scenario["agents"]["3"] = {"u_min": -0.2, "u_max": 0.2, "offset": [0.3, 0]}
    return scenario | {"disturbances": [{"agent": 2, "kind": "noise", "value": [0.1, 0.1, 0.1]}]}


def simulated(scenario, path):
    return simulate(scenario, out=path, trace=True)


def by_agents(scenario, path):
    listener = Listener(net := MemoryNetwork(manifest_of(scenario)), path)
    net.start_all()
    return listener.finish()


@pytest.mark.parametrize("links", LINKS)
@pytest.mark.parametrize("controller", CONTROLLERS)
def test_a_simulation_replays_in_every_step(controller, links, tmp_path):
    result = simulated(ring(controller, links), tmp_path / "run.mcap")
    found = replay(tmp_path / "run.mcap")
    assert (found.difference, found.checked) == (None, 240)
    assert (found.missed, found.sent) == (result.missed, result.sent)
    assert found.run_cost == pytest.approx(result.run_cost)


@pytest.mark.slow
@pytest.mark.parametrize("clock", ["lockstep", "realtime"])
@pytest.mark.parametrize("links", LINKS)
@pytest.mark.parametrize("controller", ["PD", "filtered", "H2"])
def test_the_agents_run_replays_in_every_step(controller, links, clock, tmp_path):
    found = replay(by_agents(ring(controller, links, clock=clock), tmp_path / "run.mcap"))
    assert (found.difference, found.checked) == (None, 240)


@pytest.mark.parametrize("integral", [False, True])
def test_a_reference_and_integrators_replay_with_sparse_sending(integral, tmp_path):
    keys = {"design": {"integral": integral}, "links": {"every": 2, "quantum": 0.01, "loss": 0.2}}
    simulated(convoy() | TARGET | keys, tmp_path / "run.mcap")
    found = replay(tmp_path / "run.mcap")
    assert (found.difference, found.checked) == (None, found.recorded)


@pytest.mark.slow
@pytest.mark.parametrize("links", ["plain", "every", "threshold", "range", "override"])
@pytest.mark.parametrize("controller", ["PD", "filtered", "H2"])
def test_real_losses_and_a_restart_in_real_time_are_no_difference(controller, links, tmp_path):
    net = MemoryNetwork(manifest_of(ring(controller, links, clock="realtime", duration=10)))
    listener, chance = Listener(net, tmp_path / "run.mcap"), np.random.default_rng(0)
    net.start_all().until_step(1)
    net.drop = lambda sender, receiver, topic: "sample" in topic and chance.random() < 0.2
    net.until_step(60)
    net.kill("2")
    net.start("2")
    found = replay(listener.finish())
    assert found.difference is None
    assert found.checked > 0.6 * found.recorded


@pytest.mark.slow
@pytest.mark.parametrize("clock", ["lockstep", "realtime"])
def test_a_change_of_a_laws_matrices_and_of_the_graph_is_replayed(clock, tmp_path):
    scenario = ring("filtered", "every", clock=clock, duration=60 if clock == "lockstep" else 8)
    net = MemoryNetwork(manifest_of(scenario))
    listener = Listener(net, tmp_path / "run.mcap")
    net.start_all().until_step(10)
    law = FILTERED["law"].replace("0.15", "0.3").replace("0.3 0.5", "0.2 0.6")
    scenario["agents"]["all"] = {"controller": FILTERED | {"law": law}}
    scenario["graph"] = {"family": "complete", "size": 6}
    assert net.ask("command", Command("apply", scenario=load(scenario).to_dict()).encode()).accepted
    found = replay(listener.finish())
    assert found.difference is None
    assert found.checked > found.recorded - 6 * 10


class Prompt(Consensus):
    same_step = True

    def sample(self, y, u):
        self.steps = getattr(self, "steps", -1) + 1
        return None if self.steps % 4 == 3 else y


OBSERVER = {
    "states": {"xhat": [0, 0]},
    "law": "xhat' = A*xhat - diff(xhat)\nu = -[1 2]*(y - xhat)",
    "leader": {"xhat": "x"},
}
KINDS = {
    "a leader's offer": convoy() | {"agents": {"all": {"controller": OBSERVER}}},
    "the reference's offer": convoy() | TARGET | {"agents": {"all": {"controller": OBSERVER}}},
    "a prompt class": pd_ring({"use": Prompt}, delay=1) | LINKS["latency"],
    "two leaders": pd_ring() | {"graph": {"family": "path", "size": 6, "leaders": [1, 6]}},
    "a world": pd_ring() | {"world": {"use": "linear", "coupling": "[0 0; 2 0]"}},
    "dead time": pd_ring() | {"plant": pd_ring()["plant"] | {"dead_time": 0.1}},
    "a goal in a moving formation": convoy()
    | TARGET
    | CLOSING
    | {"goal": {"error": "y(1) - leader(y(1)) + u - mean(u)"}},
}


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_of_network_replays_to_its_results_figures(kind, tmp_path):
    result = simulated(KINDS[kind], tmp_path / "run.mcap")
    found = replay(tmp_path / "run.mcap")
    assert (found.difference, found.checked) == (None, found.recorded)
    costs = [found.run_cost, result.trace.cost()]
    assert costs == pytest.approx([result.run_cost] * 2)
    assert (found.disagreement, found.sent) == (pytest.approx(result.disagreement), result.sent)


@pytest.mark.slow
async def test_a_world_over_a_broker_is_no_agent_and_replays_as_own_plants_do(tmp_path):
    async with Network(
        KINDS["a world"], processes=1, hold=True, out=tmp_path / "w.mcap"
    ) as network:
        status = await network.status()
        assert (len(status["agents"]), status["world"]["online"]) == (6, True)
        await network.start()
        await network.result()
    found = replay(tmp_path / "w.mcap")
    assert (found.difference, found.checked) == (None, 360)
    assert "the own plant of agent 1" in found.unchecked[0]


def drop(key):
    return lambda row: row.pop(key)


@pytest.mark.parametrize(
    ("controller", "links", "step", "edit", "words"),
    [
        ("PD", "plain", 9, nudge("u"), "u1 is recorded as"),
        ("filtered", "plain", 9, nudge("w"), "w1 is recorded as"),
        ("PD", "every", 10, drop("unsent"), "holds back"),
        ("PD", "every", 9, lambda row: row.update(unsent=True), "though one was due"),
        ("H2", "switches", 9, drop("absent"), "from '3', which was not there"),
        ("H2", "switches", 9, lambda row: row.update(absent=["1", "3"]), "'1', which was there"),
        (
            "class",
            "override",
            9,
            lambda row: row.setdefault("missed", []).append("3"),
            "which no link model discards",
        ),
    ],
)
def test_a_changed_record_is_found(controller, links, step, edit, words, tmp_path):
    simulated(ring(controller, links), tmp_path / "run.mcap")
    changed = rewrite(
        tmp_path / "changed.mcap", at_row(step, "2", edit), "3", tmp_path / "run.mcap"
    )
    difference = replay(changed).difference
    assert (difference.step, words in difference.text) == (step, True), difference


def test_a_gap_costs_the_steps_around_it_and_is_no_difference(tmp_path):
    simulated(ring("filtered", "threshold"), tmp_path / "run.mcap")

    def blank(row):
        for key in row.keys() - {"id"}:
            del row[key]

    found = replay(
        rewrite(tmp_path / "gap.mcap", at_row(9, "2", blank), "3", tmp_path / "run.mcap")
    )
    assert (found.difference, found.recorded) == (None, 239)
    assert 180 < found.checked < 239


GOAL = {"goal": {"error": "diff(x(1)) + 0.5*y(2) + u"}}


def test_the_goals_error_is_in_the_trace_the_export_the_figure_and_the_replay(tmp_path):
    result = simulated(ring(links="every") | GOAL, tmp_path / "run.mcap")
    trace, recording = result.trace, load_recording(tmp_path / "run.mcap")
    place = trace.x[:, :, 0] - [0, 0, 0.3, 0, 0, 0]
    around = np.roll(place, 1, axis=1) + np.roll(place, -1, axis=1)
    expected = 2 * place - around + 0.5 * trace.x[:, :, 1] + trace.u[:, :, 0]
    assert trace.errors[:, :, 0] == pytest.approx(expected)
    assert recording.disagreement == pytest.approx(np.abs(expected).max(axis=1))
    found = replay(recording)
    assert (found.confirmed, result.has_goal) == (True, True)
    assert found.disagreement == pytest.approx(np.abs(expected[-1]).max())
    assert found.run_cost == pytest.approx(0.05 * (expected**2).sum())
    (axes,) = result.plot(view="errors").axes
    assert axes.lines[1].get_ydata() == pytest.approx(expected[:, 1])
    export(recording, tmp_path / "run.csv")
    with (tmp_path / "run.csv").open(newline="") as file:
        rows = [row for row in csv.DictReader(file) if row["agent"] == "2"]
    assert [float(row["error1"]) for row in rows] == pytest.approx(expected[:, 1])
    assert [float(row["sent"]) for row in rows] == [step % 3 == 0 for step in range(40)]


def test_a_result_that_does_not_follow_from_the_goal_is_found(tmp_path):
    simulated(ring() | GOAL, tmp_path / "run.mcap")

    def flatter(topic, message):
        if topic == "/result":
            message["disagreement"] /= 2

    found = replay(rewrite(tmp_path / "changed.mcap", flatter, "3", tmp_path / "run.mcap"))
    assert "the result's disagreement" in found.difference.text


def test_traces_figures_and_exports_show_which_links_were_there(tmp_path):
    result = simulated(ring(links="switches"), tmp_path / "run.mcap")
    first_half = np.arange(40) % 20 < 10
    for trace in result.trace, load_recording(tmp_path / "run.mcap").trace:
        assert (trace.links["2", "1"] == first_half).all()
        assert (trace.links["2", "3"] == ~first_half).all()
    export(tmp_path / "run.mcap", tmp_path / "run.npz")
    with np.load(tmp_path / "run.npz") as data:
        assert (data["linked"][:, data["links"].tolist().index(["2", "1"])] == first_half).all()
    links, _ = result.plot(view="links").axes
    assert links.get_yticklabels()[0].get_text() == "1 → 2"
    assert ((links.images[0].get_array()[1, :, 3] > 0) == first_half).all()
    assert (
        len(result.plot(view="plane", entries=[1, 2]).axes[0].collections[-1].get_segments()) == 3
    )


def test_an_older_reader_is_kept_from_a_run_with_a_law(tmp_path):
    from mcap.reader import make_reader

    simulated(ring(), tmp_path / "run.mcap")
    with (tmp_path / "run.mcap").open("rb") as file:
        channels = make_reader(file).get_summary().channels.values()
    assert {each.metadata["h2sync.format"] for each in channels} == {"3"}
