"""Laws, parameters, goals, leaders and the keys for links: bad input, and round trips."""

import json

import pytest

from h2sync import api
from h2sync.scenario import Scenario, ScenarioError, load

CART = {"A": "[0 1; 0 0]", "B": "[0; 1]", "C": "eye(2)", "states": ["position", "speed"]}
PD = {"law": "u = -K*diff(y)"}
OBSERVER = {"law": "u = -K*diff(w)\nw' = y - w", "states": {"w": [0, 0]}}
CHAIN = {"family": "path", "size": 3, "directed": True}


def ring(controller=PD, agents=None, **tables):
    return {
        "plant": CART,
        "graph": {"family": "cycle", "size": 4},
        "run": {"step": 0.05, "duration": 1},
        "parameters": {"K": [1, 1.5]},
        "agents": {"all": {"controller": controller}} | (agents or {}),
    } | tables


def own(controller):
    return {"2": {"controller": controller}}


def links(**keys):
    return ring(links=keys)


def switches(*entries, **keys):
    return ring(links=keys, switches=[{"at": at, "edges": edges} for at, edges in entries])


BAD = {
    r"agents.all.controller.law: .*product of two signals.*\n.*\n +\^": ring(
        {"law": "u = y(1)*y(2)"}
    ),
    "'k' is unknown.*'K'": ring({"law": "u = -k*diff(y)"}),
    "at agent 2, .*1×3 matrix": ring(agents={"2": {"parameters": {"K": [1, 2, 3]}}}),
    "both law and use": ring(PD | {"use": "static"}),
    r"go under \[parameters\]": ring(PD | {"parameters": {"K": 1}}),
    "law is missing": ring({"states": {"v": 0}}),
    "law is 3, but must be text": ring({"law": 3}),
    "states.v is a matrix": ring(PD | {"states": {"v": "eye(2)"}}),
    "parameters has diff, which has a meaning": ring(parameters={"K": [1, 1], "diff": 1}),
    "parameters has 'k p'": ring(parameters={"K": [1, 1], "k p": 1}),
    "parameters.K must hold finite": ring(parameters={"K": [1, "inf"]}),
    'the leader 1 has no such state.*all.controller.leader = { w = "x" }': ring(
        OBSERVER, graph=CHAIN
    ),
    r"the reference has no such state.*\n.*diff.*\n +\^": ring(OBSERVER, reference={"pinned": [1]}),
    "agent 2, which it hears, has no such state": ring(OBSERVER, own(PD)),
    "w has size 2 at agent 1, but 1 at agent 2": ring(
        OBSERVER, own({"law": "u = diff(w)\nw+ = w", "states": {"w": 0}})
    ),
    "agent 2 runs the H2 controller, whose observer": ring(PD, own("h2")),
    r"agent 2 takes a sum of u.*v\+ = u": ring(
        PD, own({"law": "u = v\nv+ = diff(u)", "states": {"v": 0}})
    ),
    "design.integral": ring(
        {"law": "u = v\nv+ = -K*diff(y)", "states": {"v": 0}}, own("h2"), design={"integral": True}
    ),
    r"in real time.*run.delay = 1.*\n +u = -K\*diff\(y\)\n {11}\^{7}$": ring(
        run={"step": 0.05, "clock": "realtime"}
    ),
    "run.step is missing": ring(plant=CART | {"sensor_noise": 0}, run={}),
    "plant.D1 is singular": ring({"law": "u = F*diff(y)"}, plant=CART | {"sensor_noise": 0}),
    "goal.error takes leader.*no leader": ring(goal={"error": "x - leader(x)"}),
    "goal.error is missing": ring(goal={}),
    "graph.signed = true": ring(graph={"edges": [[1, 2, -1]]}),
    "graph.signed needs a goal": ring(graph={"edges": [[1, 2, -1]], "signed": True}),
    "graph.signed needs laws": ring("h2", graph={"edges": [[1, 2, -1]], "signed": True}),
    "no leader's samples reach agent '1'": ring(graph=CHAIN | {"size": 4, "leaders": [2, 3]}),
    "names every agent": ring(graph=CHAIN | {"leaders": [1, 2, 3]}),
    "leader and graph.leaders": ring(graph=CHAIN | {"leader": 1, "leaders": [1, 3]}),
    "no constant input.*free_offset = true": ring(agents={"2": {"offset": [0, 1]}}),
    "has free_offset": ring(
        agents={"2": {"free_offset": True}}, formations=[{"within": 1, "offsets": {2: [1, 0]}}]
    ),
    "only the H2 controller": links(missing="predict"),
    r"override\[1\]: .*no link between agents 1 and 3": links(
        override=[{"link": [1, 3], "loss": 0.1}]
    ),
    "only one from 1 to 2": ring(graph=CHAIN, outages=[{"from": 2, "to": 1, "duration": 1}]),
    "changes nothing": links(override=[{"agent": 1}]),
    r"links.burst = 1 cannot give links.override\[1\].loss": links(
        burst=1, override=[{"agent": 1, "loss": 0.8}]
    ),
    "every sample from agent . to agent . late.*run.delay = 4": links(latency=[0.1, 0.17]),
    "the least and the greatest": links(latency=[0.2, 0.1]),
    "links.every is 0.5": links(every=0.5),
    "links.quantum is 0": links(quantum=0),
    "plant.positions": links(range=3),
    "there are none": links(period=1),
    r"switches\[1\].edges: .*no link between agents 1 and 3": switches((0, [[1, 3]])),
    r"switches\[2\].at is 1 s, which is outside": switches((0, []), (1, []), period=1),
    "two switches have at = 0": switches((0, []), (0, [[1, 2]])),
    "lasts less than a step": switches((0, []), (0.001, [[1, 2]])),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_input_names_its_cause_before_anything_runs(message):
    with pytest.raises(api.H2SyncError, match=message) as raised:
        api.simulate(BAD[message])
    assert raised.value.exit_code == 2


def test_every_new_key_survives_being_written_and_read_as_json():
    scenario = load(
        ring(
            OBSERVER | {"leader": {"w": "x"}},
            {"3": {"parameters": {"K": [2, 1]}, "offset": [0, 1], "free_offset": True}},
            plant=CART | {"positions": ["y1"]},
            graph={"edges": [[1, 2], [2, 3, -1], [3, 4]], "leaders": [1, 4], "signed": True},
            goal={"error": "diff(x)"},
            links={
                "latency": [0, 0.1],
                "every": 2,
                "threshold": 0,
                "silence": "inf",
                "quantum": 0.1,
            }
            | {"range": 4, "period": 2, "override": [{"to": 2, "delay": 1, "latency": 0.01}]},
            switches=[{"at": 1, "edges": [[2, 3]]}],
            outages=[{"from": 2, "to": 3, "duration": 1}],
        )
    )
    again = Scenario.from_dict(json.loads(json.dumps(scenario.to_dict(), allow_nan=False)))
    assert again.to_dict() == scenario.to_dict()
    assert (again.links, again.switches, again.graph) == (
        scenario.links,
        scenario.switches,
        scenario.graph,
    )
    assert [each.law for each in again.agents.values()] == [e.law for e in scenario.agents.values()]
    assert scenario.warnings == ()


def test_a_parameter_that_nothing_names_gets_a_warning_and_cannot_be_swept():
    scenario = ring(parameters={"K": [1, 1.5], "Kp": 1})
    (warning,) = load(scenario).warnings
    assert "Kp has no effect" in warning
    for key in ("parameters.Kp", "agents.2.parameters.k"):
        with pytest.raises(ScenarioError, match="would have no effect"):
            api.sweep(scenario, {key: [1, 2]}, processes=1)


def test_a_sweep_varies_shared_parameters_their_entries_and_one_agents():
    def cost(**tables):
        return api.simulate(ring(**tables)).run_cost

    for key, value, expected in (
        ("parameters.K", [0.3, 0.5], cost(parameters={"K": [0.3, 0.5]})),
        ("parameters.K.2", 0.5, cost(parameters={"K": [1, 0.5]})),
        ("agents.2.parameters.K", [0, 1], cost(agents={"2": {"parameters": {"K": [0, 1]}}})),
    ):
        (row,) = api.sweep(ring(), {key: [value]}, seeds=1, processes=1).rows
        assert row["run_cost"] == pytest.approx(expected)
        assert expected != pytest.approx(cost())
