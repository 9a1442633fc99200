"""Every kind of plant, against the built-in one or a closed form."""

import asyncio
import math
import os
import re
import signal

import numpy as np
import pytest

from h2sync.agents import LocalPlant
from h2sync.api import MessageError, Network, Remote, RunError, run, simulate
from h2sync.api.network import LocalAgents
from h2sync.wire.messages.running import Telemetry
from helpers.support import DEADLINE, assert_same_states, eventually, listener, write

KINDS = ["linear", "class", "function", "fmi2", "fmi3"]
NOMINAL_ONLY = "the certificate covers the nominal model only"


@pytest.fixture
def table(request, code):
    def find(kind):
        plain = {"linear": "linear", "class": code("Paper"), "function": code("slope")}
        return plain.get(kind) or request.getfixturevalue(kind)

    return find


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_the_linear_model_in_any_form_follows_the_built_in_plant(kind, table, disturbed):
    def states(scenario):
        found = []
        simulate(scenario, on_step=lambda step, signals: found.append(signals["x"].copy()))
        return found

    own = disturbed({"1": table(kind), "4": table(kind)})
    np.testing.assert_allclose(states(own), states(disturbed()), rtol=0, atol=1e-7)


async def test_all_kinds_share_one_run_over_the_broker(table, disturbed, h2sync, tmp_path):
    scenario = disturbed({str(number): table(kind) for number, kind in enumerate(KINDS, 1)})
    result = await h2sync("run", write(tmp_path / "mixed.json", scenario), "--json").json()
    assert_same_states(result, simulate(disturbed()), 1e-7)
    assert result["caveats"] == [f"another plant runs at agents 1, 2, 3, 4 and 5: {NOMINAL_ONLY}"]


@pytest.mark.slow
async def test_killed_agents_of_all_kinds_go_on_from_their_saved_state(table, disturbed, caplog):
    caplog.set_level("INFO", "h2sync")
    plants = {str(number): table(kind) for number, kind in enumerate(KINDS, 1)}
    async with Network(disturbed(plants, duration=math.inf), processes=1) as network:
        await network.until(lambda progress: progress.step > 550, DEADLINE)
        os.kill(network.pids["1"], signal.SIGKILL)
        await network.until(lambda _: caplog.text.count("has restarted") >= 6, DEADLINE)
        resumed = network.progress.step
        await network.until(lambda progress: progress.step > resumed, DEADLINE)
        result = await network.stop()
    assert len(re.findall("from its checkpoint at step [1-9]", caplog.text)) == 6
    assert_same_states(result, simulate(disturbed(duration=result.steps / 100)), 1e-6)


async def test_a_lockstep_restart_is_refused_where_the_plant_cannot_save(code, disturbed):
    async with Network(disturbed({"3": code("Hidden")}, duration=math.inf)) as network:
        await network.until(lambda progress: progress.step > 10, DEADLINE)
        os.kill(network.pids["3"], signal.SIGKILL)
        with pytest.raises(RunError, match="agent 3 has restarted, but its plant cannot save"):
            await asyncio.wait_for(network.result(), DEADLINE)


@pytest.mark.parametrize("how", [simulate, run])
def test_the_disagreement_is_taken_on_y_where_a_state_is_hidden(how, code, disturbed):
    result, nominal = how(disturbed({"2": code("Hidden")})), simulate(disturbed())
    outputs = np.array([x[0] for x in nominal.x.values()])
    assert result.x["2"] is None
    assert result.x["1"] == pytest.approx(nominal.x["1"])
    assert result.y["2"] == pytest.approx([nominal.x["2"][0]])
    assert result.disagreement == pytest.approx(np.abs(outputs - outputs.mean()).max())


async def test_telemetry_has_y_but_no_x_for_a_hidden_state(code, disturbed, mosquitto):
    async with (
        listener(mosquitto.port, "h2sync/demo/telemetry/2") as client,
        Network(disturbed({"2": code("Hidden")}), broker=mosquitto.url) as network,
    ):
        await network.result()
    assert {Telemetry.decode(message.payload).sizes for message in client.heard} == {
        (0, 2, 1, 1, 2)
    }


def test_the_operating_point_is_added_to_u_and_taken_from_y(code, disturbed):
    plant = {
        "use": code("slope_at_operating_point"),
        "output": code("output_at_operating_point"),
        "u0": [7],
        "y0": 100,
    }
    limited, nominal = disturbed({"1": plant}), disturbed()
    for scenario in (limited, nominal):
        scenario["agents"]["1"] |= {"u_min": -0.1, "u_max": 0.1}
    assert_same_states(simulate(limited), simulate(nominal), 1e-7)


@pytest.mark.parametrize(
    ("plant", "expected"),
    [
        ({"use": "linear", "A": "[-3]"}, 2 * math.exp(-3)),
        ({"use": "linear", "B": [[4]], "u0": 1}, 4 - 2 * math.exp(-1)),
        (lambda t, x, u, d: -(x**3), 2 / 3),
        ({"use": lambda t, x, u, d, rate: rate * t, "parameters": {"rate": 6}}, 5),
        ({"use": lambda t, x, u, d: 1e7 * (t - x), "method": "Radau"}, 1),
    ],
)
def test_a_plant_that_differs_follows_its_closed_form(alone, plant, expected):
    assert simulate(alone(plant, [2])).x["1"] == pytest.approx([expected], rel=1e-6)


@pytest.mark.parametrize("kind", ["linear", "file", "function"])
def test_a_plant_of_another_order_starts_from_its_own_x0(alone, kind, tmp_path):
    model = {"A": [[0, 1], [-1, 0]], "B": [0, 1], "C": [1, 0], "E": np.zeros((2, 2))}
    np.savez(tmp_path / "spring.npz", **model)
    plant = {
        "linear": {"use": "linear", **model},
        "file": {"use": "linear", "file": tmp_path / "spring.npz"},
        "function": {"use": lambda t, x, u, d: [x[1], -x[0]], "output": lambda t, x: x[0]},
    }[kind]
    result = simulate(alone(plant | {"x0": [1, 0]}, [5]))
    assert result.x["1"] is None
    assert result.y["1"] == pytest.approx([math.cos(1)])


def test_a_class_from_a_notebook_reaches_its_process_and_is_closed(alone, tmp_path):
    class Counter(LocalPlant):
        def __init__(self, setup):
            self.file, self.steps = tmp_path / setup.agent, 0

        def measure(self, d):
            return self.steps

        def advance(self, u, d):
            self.steps += 1

        def close(self):
            self.file.write_text(str(os.getpid()))

    assert run(alone(Counter, [0])).y == {"1": [10], "2": [10]}
    assert len({(tmp_path / agent).read_text() for agent in "12"} | {str(os.getpid())}) == 3


def test_a_plant_that_changes_its_arguments_harms_nobody(code, disturbed):
    class Scribbler(LocalPlant):
        def __init__(self, setup):
            self.x, self.h = setup.x0, setup.step
            setup.C1[:] = 99

        def measure(self, d):
            d[:] = 99
            return self.x[:1]

        def advance(self, u, d):
            self.x += self.h * (u + d)
            u[:] = 99

        def state(self):
            return self.x

    seen = []
    simulate(disturbed({"1": Scribbler}), on_step=lambda step, signals: seen.append(signals))
    assert seen[0]["x"][0].tolist() == [1, -2]
    assert max(np.abs(signals[name]).max() for signals in seen for name in "xud") < 50


@pytest.mark.slow
async def test_agents_pick_their_plants_on_the_command_line(
    code, disturbed, fmi3, h2sync, mosquitto, tmp_path
):
    weak = {"use": "linear", "B": [0, 0.5]}
    path = write(tmp_path / "scenario.json", disturbed({"1": weak, "2": weak, "4": weak}))
    fmu = [fmi3["use"], "-o", "d=noise", "-o", 'x=["body.x"]', "-o", "parameters.shaft.life=9"]
    agents = [
        ["1", "--plant", "linear", "--plant-option", "B=[0; 0.5]"],
        ["2", "--plant", code("slope"), "-o", "parameters.gain=0.5"],
        ["3", "--plant", *fmu],
        ["4", "5", "6", "--plant", path],
    ]
    started = [h2sync("agent", *words, "--broker", mosquitto.url) for words in agents]
    nominal = write(tmp_path / "nominal.json", disturbed())
    result = await h2sync("coordinator", nominal, "--broker", mosquitto.url, "--json").json()
    assert_same_states(result, simulate(path), 1e-7)
    assert result["x"]["1"] != pytest.approx(simulate(nominal).x["1"], rel=1e-3)
    for agent in started:
        await agent.ends(0)


async def test_a_coordinators_scenario_cannot_give_an_agent_a_plant(
    code, disturbed, h2sync, mosquitto, tmp_path
):
    path = write(tmp_path / "scenario.json", disturbed({"1": code("Hidden")}))
    environment = {"PYTHONPROFILEIMPORTTIME": "1"}
    agent = h2sync("agent", *"123456", "--broker", mosquitto.url, env=environment)
    result = await h2sync("coordinator", path, "--broker", mosquitto.url, "--json").json()
    assert_same_states(result, simulate(disturbed()))
    assert [caveat.partition(",")[0] for caveat in result["caveats"]] == [
        "the nominal model runs at agent 1"
    ]
    imported = {line.split("|")[-1].strip() for line in (await agent.ends(0)).stderr.splitlines()}
    assert "numpy" in imported
    assert not imported & {"scipy", "fmpy"}


async def test_apply_keeps_running_plants_and_starts_new_agents_with_theirs(alone):
    def scenario(size, pole):
        return alone({"use": "linear", "A": [[pole]]}, [1]) | {
            "graph": {"family": "path", "size": size},
            "run": {"step": 0.1, "duration": "inf"},
        }

    async with Network(scenario(2, -2)) as network:
        with pytest.raises(MessageError, match="plant of agent 1 cannot change"):
            await network.apply(scenario(2, -3))
        await network.apply(scenario(3, -2))
        assert "another plant runs at agents 1, 2 and 3" in (await network.stop()).caveats[0]


@pytest.mark.slow
async def test_a_run_leaves_a_new_agent_to_the_process_that_has_its_plant(alone, h2sync, tmp_path):
    scenario = alone({"use": "linear", "A": [[-2]]}, [1]) | {"run": {"duration": "inf"}}
    path = write(tmp_path / "larger.json", scenario | {"graph": {"family": "path", "size": 3}})
    async with Network(scenario) as network:
        at = ["--broker", network.broker]
        await h2sync("agent", "3", "--plant", path, *at).says("waiting for the coordinator")
        await h2sync("apply", path, *at).ends()
        assert "3" not in network.pids
        assert "another plant runs at agents 1, 2 and 3" in (await network.stop()).caveats[0]


@pytest.mark.slow
@pytest.mark.parametrize("noticed", [True, False], ids=["seen at work", "gone before a look"])
async def test_a_run_does_not_replace_an_agent_from_elsewhere_that_is_away(
    alone, h2sync, monkeypatch, noticed
):
    scenario, pools = alone(None, [1]) | {"run": {"duration": "inf"}}, []
    supervise = LocalAgents.supervise

    def look(agents, pool):
        if noticed:
            supervise(agents, pool)
            pools.append(pool)

    monkeypatch.setattr(LocalAgents, "supervise", look)
    async with Network(scenario) as network:
        own = ["agent", "3", "--plant", "linear", "-o", "A=[[-2]]", "--broker", network.broker]
        third = h2sync(*own)

        async def online():
            return "3" in (await network.status())["agents"]

        await eventually(online)
        await network.apply(scenario | {"graph": {"family": "path", "size": 3}})
        await third.says("runs from step")
        third.kill()
        await network.until(lambda progress: "3" in progress.offline, DEADLINE)
        noticed, pools = True, []
        assert "3" not in (await eventually(lambda: pools))[0].started
        await h2sync(*own).says("runs from step")
        assert "3" not in network.pids
        assert "another plant runs at agent 3" in (await network.stop()).caveats[0]


async def test_a_run_forgets_the_plant_of_an_agent_that_was_removed(alone):
    def path(size, **agents):
        graph = {"family": "path", "size": size}
        return alone(None, [1]) | {"graph": graph, "run": {"duration": "inf"}, "agents": agents}

    async with (
        Network(path(3, **{"3": {"plant": {"use": "linear", "A": [[-2]]}}})) as network,
        Remote(broker=network.broker) as remote,
    ):
        await remote.apply(path(2))
        await eventually(lambda: "3" not in network.pids)
        await remote.apply(path(3))

        async def third():
            found = (await remote.status())["agents"].get("3", {})
            return found.get("online") and found

        assert (await eventually(third))["plant"] is None


@pytest.mark.slow
async def test_what_a_plant_prints_stays_out_of_the_json(alone, h2sync, tmp_path):
    source = "print('loading')\ndef slope(t, x, u, d):\n    print('step')\n    return u - x\n"
    (tmp_path / "talks.py").write_text(source)
    path = write(tmp_path / "scenario.json", alone({"use": "talks.py:slope"}, [1]))
    for command in (h2sync("simulate", path, "--json"), h2sync("run", path, "--json")):
        assert (await command.json())["steps"] == 10
        assert "loading" in command.stderr
