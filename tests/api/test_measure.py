import signal
import sys

import numpy as np
import pytest

from h2sync import api
from h2sync.api.experiments import Meter
from h2sync.wire.messages.running import Telemetry
from helpers.support import eventually, listener, paper, write


def scalar(a, **run):
    return {
        "plant": {"A": [[a]], "B": [[1]], "C1": [[1]]},
        "graph": {"edges": [["a", "b", 2.0], ["b", "c", 1.5]]},
        "run": {"step": 0.05} | run,
    }


def simulated_energy(scenario, duration):
    """The impulse experiments in one process, added up edge by edge."""
    loaded, total = api.load(scenario), 0.0
    plant, names = loaded.plant, list(loaded.agents)
    for agent in names:
        for value in np.eye(plant.E.shape[1]).tolist():
            steps = []
            changes = {
                "run": scenario["run"] | {"duration": duration},
                "agents": {"all": {"x0": [0] * len(plant.A)}},
                "disturbances": [{"agent": agent, "kind": "impulse", "value": value}],
            }
            api.simulate(scenario | changes, on_step=lambda _, each, to=steps: to.append(each))
            z = np.array([each["x"] @ plant.C2.T + each["u"] @ plant.D2.T for each in steps])
            for one, other, weight in loaded.graph.edges:
                total += weight * np.sum((z[:, names.index(one)] - z[:, names.index(other)]) ** 2)
    return total * loaded.run.step


@pytest.mark.slow
async def test_the_papers_example_measures_what_was_predicted(h2sync, mosquitto, tmp_path):
    path = write(tmp_path / "paper.json", paper())
    async with listener(mosquitto.port, "h2sync/demo/sample/1") as client:
        found = await h2sync(
            "measure", path, "--step", 0.05, "--json", "--broker", mosquitto.url
        ).json()
    assert found["measured_cost"] == pytest.approx(22.354247, abs=1e-5)
    predicted = [found[key] for key in ("sampled_cost", "cost", "bound", "floor")]
    assert predicted == pytest.approx([22.354247, 21.618424, 36.589829, 20.719015], abs=1e-6)
    assert (found["experiments"], found["caveats"]) == (12, [])
    assert len(client.heard) > 11 * found["steps"]


def test_the_nominal_model_is_measured_with_its_delay_and_it_says_what_it_left_out():
    extras = {
        "agents": {"a": {"u_max": [0.01], "offset": [2]}},
        "disturbances": [{"agent": "b", "kind": "step", "value": [1, 0]}],
        "steering": [{"at": 0, "value": [1]}],
    }
    fractions = []
    found = api.measure(scalar(0, delay=2) | extras, processes=1, progress=fractions.append)
    assert found.measured_cost == pytest.approx(simulated_energy(scalar(0, delay=2), 60), rel=1e-7)
    assert "offsets, disturbances, steering, input limits" in found.caveats[0]
    assert fractions == sorted(fractions)
    assert fractions[-1] == 1


def test_an_unstable_plant_is_measured_for_longer_than_a_run_of_it_could_last():
    scenario = scalar(1) | {"design": {"F": [[-0.8]], "G": [[3]]}}
    found = api.measure(scenario, processes=1)
    with pytest.raises(api.RunError, match="diverged"):
        simulated_energy(scenario, found.steps * found.step)
    assert found.measured_cost == pytest.approx(api.design(scenario).sampled_cost, rel=1e-7)


def test_short_experiments_report_what_they_measured_and_what_they_cut_off():
    found = api.measure(scalar(0), processes=1, duration=1)
    assert found.measured_cost == pytest.approx(simulated_energy(scalar(0), 1), rel=1e-9)
    assert found.tail == pytest.approx(1 - found.measured_cost / found.sampled_cost)
    assert found.tail > 0.1
    assert "of the cost to come later" in found.caveats[0]


def test_repeated_steps_count_once_and_a_gap_stops_the_count():
    meter = Meter(api.load(scalar(0)), "run", 0.5)

    def report(agent, first, count, x):
        rows = np.tile([x, 0.0, 0, 0, 0, 0], (count, 1)).tobytes()
        meter.add(agent, Telemetry("run", 1, 0, first, (1, 1, 1, 1, 2), rows))

    for batch in [("a", 0, 3, 1), ("a", 1, 4, 1), ("b", 0, 9, 0), ("c", 0, 9, 0), ("a", 6, 3, 1)]:
        report(*batch)
    assert (meter.steps, meter.energy) == (5, 0.5 * 5 * 2.0)


@pytest.mark.parametrize(("option", "value", "code"), [("--step", 2, 3), ("--duration", 0, 2)])
async def test_what_cannot_be_measured_is_refused(option, value, code, h2sync, tmp_path):
    refused = await h2sync("measure", write(tmp_path / "s.json", paper()), option, value).ends(code)
    assert option[2:] in refused.stderr


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="needs Unix signals")
async def test_an_interrupted_measurement_gives_no_cost_and_leaves_no_process(h2sync, tmp_path):
    psutil = pytest.importorskip("psutil")
    command = h2sync("measure", write(tmp_path / "paper.json", paper(step=1e-4)), "--json")
    await command.says("to go")
    children = psutil.Process(command.pid).children(recursive=True)
    command.process.send_signal(signal.SIGINT)
    assert (await command.ends(1)).stdout == ""
    assert children
    await eventually(lambda: not psutil.wait_procs(children, timeout=0)[1])


@pytest.mark.slow
@pytest.mark.parametrize(
    "tables",
    [
        scalar(1) | {"graph": scalar(1)["graph"] | {"leader": "b"}},
        scalar(0.5) | {"graph": {"edges": [[1, 2, 3], [2, 3], [3, 1, 2]], "directed": True}},
        scalar(0, delay=1)
        | {
            "graph": {"family": "path", "size": 2, "directed": True},
            "design": {"integral": 2},
            "reference": {"pinned": {1: 2}, "x0": [5]},
            "targets": [{"within": 1, "value": [1]}],
            "links": {"loss": 0.3},
        },
        scalar(0.2) | {"graph": {"family": "path", "size": 2}, "design": {"integral": True}},
    ],
    ids=["a leader", "a one-way ring", "a reference and integral action", "integral action"],
)
def test_every_kind_of_network_measures_its_certificate(tables):
    found = api.measure(tables, processes=1)
    assert found.measured_cost == pytest.approx(api.design(tables).sampled_cost, rel=1e-6)
    assert any("moves, loss" in text for text in found.caveats) == ("links" in tables)


@pytest.mark.slow
def test_a_law_with_a_goal_is_measured_on_agents_that_were_given_nothing():
    law = {"law": "v' = -4*(v + k*sensed(y)) + past(heard(u), 0.2)\nu = v", "states": {"v": 1}}
    found = api.measure(
        {
            "plant": {"A": 0, "B": 1, "C": 1, "E": 1, "sensor_noise": 0},
            "graph": {"family": "path", "size": 3, "directed": True},
            "parameters": {"k": 1},
            "agents": {"all": {"controller": law}, "3": {"parameters": {"k": 2}}},
            "goal": {"error": "diff(x) + 0.5*u"},
            "links": {"every": 2},
            "run": {"step": 0.1},
        },
        processes=1,
    )
    assert found.measured_cost == pytest.approx(found.sampled_cost, rel=1e-8)
    assert (found.cost, found.bound, found.experiments) == (None, None, 4)
    assert found.caveats[0].endswith("links.every")


def test_an_unstable_law_has_no_cost_to_measure():
    scenario = scalar(0) | {"agents": {"all": {"controller": {"law": "u = diff(y)"}}}}
    with pytest.raises(api.SpecificationError, match="not stable"):
        api.measure(scenario)
