"""What laws, goals, leaders, offsets and each link's keys do in a simulation."""

import numpy as np
import pytest

from h2sync import api
from helpers.random_laws import Prompt, held
from helpers.recordings import pd_ring
from helpers.support import paper

PROTOCOL = {
    "states": {"w": [0, 0]},
    "law": "w+ = Phi*w + S*(B*diff(u) + G*(diff(y) - C*w))\nu = F*w",
}
PD = {"law": "u = -[1 1.5]*diff(y)"}
SPRING = {"A": [[0, 1], [-2, -0.5]], "B": [0, 4], "C": [[1, 0]]}
HALVES = [[1, 2], [3, 4], [5, 6]], [[2, 3], [4, 5], [6, 1]]


@pytest.mark.parametrize("delay", [0, 2])
def test_the_papers_protocol_as_equations_gives_the_built_in_controllers_x(delay):
    tables = paper(step=0.05, duration=10, delay=delay)
    tables |= {"links": {"loss": 0.2, "missing": "hold"}, "steering": [{"at": 1, "value": [1]}]}
    built_in = api.simulate(tables, trace=True)
    tables["agents"]["all"] = {"controller": PROTOCOL}
    typed = api.simulate(tables, trace=True)
    np.testing.assert_allclose(typed.trace.x, built_in.trace.x, rtol=0, atol=1e-10)
    assert typed.run_cost == pytest.approx(built_in.run_cost)
    assert typed.caveats == []


def test_a_law_without_lag_is_stable_where_static_is_not():
    tables = {"plant": {"A": 0, "B": 1, "C": 1}, "graph": {"family": "complete", "size": 5}}
    tables |= {"run": {"step": 0.02, "duration": 4}}
    law = api.simulate(tables | {"agents": {"all": {"controller": {"law": "u = -10.2*diff(y)"}}}})
    static = {"use": "static", "gain": 10.2}
    assert law.disagreement < 1e-12
    assert api.simulate(tables | {"agents": {"all": {"controller": static}}}).disagreement > 1


def test_a_same_step_class_has_the_timing_of_a_law():
    law = api.simulate(pd_ring({"law": "u = -[0.2 0.4]*diff(y)"}))
    np.testing.assert_allclose(*(list(r.x.values()) for r in (api.simulate(pd_ring(Prompt)), law)))


def test_an_unstable_law_that_explodes_is_named_as_the_cause():
    with pytest.raises(api.RunError, match="Check the controller's signs and gains"):
        api.simulate(pd_ring({"law": "u = [1 1]*diff(y)"}, duration=100))


@pytest.mark.parametrize("controller", ["h2", {"law": "u = -diff(y)"}])
def test_followers_end_evenly_spaced_between_two_leaders(controller):
    result = api.simulate(
        {
            "plant": {"A": 0, "B": 1, "C": 1},
            "graph": {"family": "path", "size": 5, "leaders": [1, 5]},
            "agents": {"all": {"controller": controller}, "1": {"x0": [0]}, "5": {"x0": [8]}},
            "run": {"step": 0.05, "duration": 400},
        }
    )
    assert np.ravel(list(result.x.values())) == pytest.approx([0, 2, 4, 6, 8], abs=1e-6)
    assert (result.disagreement < 1e-6, result.tracking_error, result.caveats) == (True, None, [])


def test_a_balanced_signed_graph_ends_in_two_opposite_camps():
    result = api.simulate(
        {
            "plant": {"A": 0, "B": 1, "C": 1},
            "graph": {"edges": [[1, 2], [2, 3, -1], [3, 4], [4, 1, -1]], "signed": True},
            "agents": {"all": {"controller": {"law": "u = heard(y) - 2*y"}}}
            | {str(agent): {"x0": [x]} for agent, x in enumerate([4, 2, -1, 3], 1)},
            "goal": {"error": "heard(x) - 2*x"},
            "run": {"step": 0.05},
        }
    )
    assert np.ravel(list(result.x.values())) == pytest.approx([1, 1, -1, -1])
    assert result.disagreement < 1e-9


def test_a_constant_input_holds_an_offset_against_a_spring_also_after_a_move():
    trace = api.simulate(
        {
            "plant": SPRING,
            "graph": {"family": "path", "size": 3},
            "agents": {"all": {"x0": [0, 0]}, "2": {"offset": [3, 0], "x0": [3, 0]}},
            "formations": [{"at": 2, "within": 3, "offsets": {2: [-1, 0], 3: [2, 0]}}],
            "run": {"step": 0.05, "duration": 8},
        },
        trace=True,
    ).trace
    for step, places in ((39, [0, 3, 0]), (-1, [0, -1, 2])):
        assert trace.x[step, :, 0] == pytest.approx(places, abs=1e-9)
        assert trace.u[step, :, 0] == pytest.approx(np.multiply(places, 2 / 4), abs=1e-9)
    assert np.abs(trace.w).max() < 1e-9


def test_a_free_offset_swings_as_the_plant_would_and_the_agent_joins_it():
    A = np.array([[0, 1.0], [-1, 0]])
    result = api.simulate(
        {
            "plant": {"A": A, "B": [0, 1], "C": [[1, 0]]},
            "graph": {"family": "path", "size": 2},
            "agents": {"all": {"x0": [0, 0]}, "2": {"offset": [1, 0.5], "free_offset": True}},
            "run": {"step": 0.05, "duration": 100},
        }
    )
    apart = np.subtract(result.x["2"], result.x["1"])
    assert apart == pytest.approx(held(A, 100)[0] @ [1, 0.5], abs=1e-6)
    assert result.disagreement < 1e-6


def test_a_goal_on_a_hidden_state_says_that_it_is_unknown():
    tables = pd_ring() | {"goal": {"error": "diff(x)"}}
    tables["agents"]["2"] = {"plant": {"use": "linear", "x0": [1, 0]}}
    result = api.simulate(tables)
    assert result.run_cost is None
    assert "not visible" in result.caveats[-1]
    assert api.simulate(tables | {"goal": {"error": "diff(y)"}}).run_cost > 0


def test_every_and_threshold_send_less_and_miss_nothing():
    def run(**links):
        return api.simulate(pd_ring(duration=60) | {"links": links})

    assert (run().sent, run(every=5).sent, run(every=5).missed) == (7200, 1440, 0)
    sparse = run(threshold=1e6)
    assert (sparse.sent, sparse.missed) == (6 * 120, 0)


LINKS = {
    "one bad link": {"links": {"loss": 0.1, "override": [{"link": [1, 2], "loss": 0.6}]}},
    "latency": {"links": {"latency": [0.02, 0.06]}, "run": {"delay": 1}},
    "a link's delay": {"links": {"loss": 0.2, "override": [{"agent": 1, "delay": 2}]}},
    "every": {"links": {"every": 4}},
    "switches": {
        "links": {"period": 1},
        "switches": [{"at": 0, "edges": HALVES[0]}, {"at": 0.5, "edges": HALVES[1]}],
    },
    "a periodic outage": {"outages": [{"from": 1, "to": 2, "duration": 0.4, "every": 1}]},
}


@pytest.mark.parametrize("case", LINKS)
def test_the_mean_cost_of_seeded_runs_is_the_certified_one(case):
    tables = pd_ring(PD) | LINKS[case]
    tables["run"] = {"step": 0.05, "duration": 500, "link_timeout": 1e3} | LINKS[case].get(
        "run", {}
    )
    tables["agents"]["all"]["x0"] = [0, 0]
    tables["disturbances"] = [{"agent": "all", "kind": "noise", "value": [1, 1, 1]}]
    scenario = api.load(tables)
    design = api.design(scenario)
    runs = (api.simulate(scenario.with_run(seed=seed), design=design) for seed in range(8))
    costs = np.array([each.run_cost / 500 for each in runs])
    error = costs.std(ddof=1) / len(costs) ** 0.5
    assert error < 0.015 * costs.mean()
    assert abs(costs.mean() - design.actual.sampled_cost) < 4 * error
