"""The certificate with loss and unlike agents."""

import json
from dataclasses import replace

import numpy as np
import pytest

from h2sync.design import DesignError, Graph, Options, Plant, TruePlant, design

RULES = ["predict", "hold", "zero"]


def lagging(lag):
    return {"A": [[0, 1, 0], [0, 0, 1], [0, 0, -1 / lag]], "B": [0, 0, 1 / lag]}


def as_fleet(tables):
    return {agent: TruePlant(**table) for agent, table in tables.items()}


CARS = as_fleet({str(k): lagging(lag) for k, lag in enumerate([0.25, 0.2, 0.3, 0.4, 0.5], 1)})


@pytest.mark.parametrize(
    ("family", "keywords", "figures"),
    [
        ("path", {}, (83.298450, 74.155784, 88.332130)),
        ("path", {"leader": 1}, (78.690707, 69.004290, 84.790905)),
        ("path", {"directed": True}, (65.062287, 64.515355, 82.576489)),
        ("cycle", {"directed": True}, (117.240729, 97.116615, 160.866837)),
    ],
)
def test_five_cars_have_the_reference_figures(car, car_gains, family, keywords, figures):
    graph, run = Graph.family(family, 5, **keywords), {"step": 0.02, "delay": 1, "loss": 0.2}
    alike, unlike = (design(car, graph, car_gains, **run, fleet=each) for each in (None, CARS))
    found = alike.actual.sampled_cost, unlike.actual.cost, unlike.actual.sampled_cost
    assert found == pytest.approx(figures, abs=1e-6)
    assert (alike.actual.cost, alike.missing, unlike.warnings) == (alike.cost, "predict", ())


@pytest.mark.parametrize(
    ("rule", "costs", "limit"),
    [
        ("predict", (22.765065, 23.398023, 27.917301), 0.999),
        ("hold", (23.682176, 25.362158, 34.976473), 0.952),
        ("zero", (22.759829, 23.287601, 26.193282), 0.999),
    ],
)
def test_the_papers_example_has_the_reference_figures(paper, ring, rule, costs, limit):
    found = [design(paper, ring, step=0.05, loss=p, missing=rule).actual for p in (0.1, 0.2, 0.5)]
    assert [each.sampled_cost for each in found] == pytest.approx(costs, abs=1e-6)
    assert found[0].max_loss == pytest.approx(limit, abs=5e-4)


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize(
    ("edges", "keywords", "integral"),
    [
        ([(1, 2, 1), (2, 1, 0.5), (2, 3, 2), (3, 1, 1)], {"directed": True}, False),
        ([(1, 2, 0.7)], {"pinned": {1: 2}}, True),
        ([(1, 2, 1), (2, 3, 0.5)], {"leader": 1}, False),
    ],
)
def test_cost_and_largest_loss_are_those_of_the_second_moments(
    by_hand, rule, edges, keywords, integral
):
    graph, plant = Graph.from_edges(edges, **keywords), Plant.from_matrices(0.3, 1, 1)
    tables = {"2": {"B": 1.3, "E": [[2, 0]]}} if graph.source else {}
    run = {"step": 0.05, "delay": 1, "loss": 0.15, "missing": rule, "fleet": as_fleet(tables)}
    found = design(plant, graph, Options(integral=integral), **run)
    exact = by_hand(found, 0.05, 1, rule, tables)
    assert found.actual.sampled_cost == pytest.approx(exact.lossy_cost(0.15), rel=1e-8)
    assert found.actual.cost == pytest.approx(by_hand(found, fleet=tables).cost(), rel=1e-8)
    assert np.isfinite(exact.lossy_cost(found.actual.max_loss))
    assert np.isinf(exact.lossy_cost(found.actual.max_loss + 1e-4))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_a_fleet_of_nominal_plants_has_the_nominal_costs(one_way, seed):
    found = design(*one_way, delay=seed % 2, fleet={"1": TruePlant()})
    assert (found.actual.cost, found.actual.sampled_cost) == pytest.approx(
        (found.cost, found.sampled_cost), rel=1e-7
    )


def test_too_much_loss_is_a_warning_and_no_refusal(paper, ring):
    found = design(paper, ring, step=0.05, loss=0.97, missing="hold", omitted=["bursts"])
    found.require()
    actual = json.loads(json.dumps(found.to_dict(), allow_nan=False))["actual"]
    assert (actual["stable"], actual["sampled_cost"]) == (False, None)
    assert actual["leaves_out"] == ["link timeouts", "bursts"]
    assert "not stable with links.loss = 0.97" in found.warnings[0]
    assert "0.952" in found.warnings[0]


@pytest.mark.slow
def test_a_long_chain_under_loss_is_stable_though_its_cost_is_vast(car, car_gains):
    chains = (Graph.family("path", cars, directed=True) for cars in (3, 40))
    short, long = (design(car, each, car_gains, step=0.02, loss=0.1) for each in chains)
    assert long.actual.stable
    assert long.actual.sampled_cost > long.sampled_cost > 1e5
    assert long.actual.max_loss == short.actual.max_loss


@pytest.mark.parametrize(
    "table", [{"B": [0, -1]}, {"C1": [1.1, 0]}, {"A": [[0, 1], [0, -0.2]]}], ids="BCA"
)
def test_an_agent_that_cannot_follow_the_reference_is_not_called_stable(cart, table):
    found = design(cart, Graph.family("path", 3, pinned=[1]), fleet=as_fleet({"2": table}))
    assert (found.stable, found.actual.stable, found.actual.cost) == (True, False, None)
    assert "own plants differ" in found.warnings[0]
    # Only the reversed input makes the followers' own loop unstable.
    assert ("settle behind a reference at rest" in found.warnings[0]) == ("B" not in table)


def test_integrators_make_up_for_a_drag_and_a_mass_that_differ(cart, by_hand):
    tables = {"2": {"A": [[0, 1], [0, -0.2]]}, "3": {"B": [0, 0.8]}}
    graph, options = Graph.family("path", 3, leader=1), Options(integral=True)
    found = design(cart, graph, options, step=0.02, fleet=as_fleet(tables))
    assert found.actual.sampled_cost == pytest.approx(by_hand(found, 0.02, fleet=tables).cost())
    adrift = design(cart, Graph.family("path", 3), options, step=0.02, fleet=as_fleet(tables))
    assert (adrift.actual.stable, adrift.actual.cost) == (True, None)
    assert "drift together" in adrift.actual.leaves_out[0]


@pytest.mark.parametrize(("lag", "stable"), [(0.05, True), (20, False)])
def test_a_plant_of_another_order_gets_a_verdict_and_no_cost(cart, ring, lag, stable):
    true = TruePlant(**lagging(lag), C1=[1, 0, 0], E=np.zeros((3, 3)))
    actual = design(cart, ring, fleet=dict.fromkeys("135", true)).actual
    assert (actual.stable, actual.cost, actual.sampled_cost) == (stable, None, None)
    assert "every agent's state" in actual.leaves_out[0]


def test_a_network_that_is_too_large_has_no_actual_and_says_why(cart, ring):
    assert design(cart, ring).to_dict()["actual"] is None
    found = design(cart, Graph.family("star", 1500), step=1e-4, loss=0.1)
    assert found.actual is None
    assert "does not cover the loss" in found.warnings[-1]
    assert "too large" in found.warnings[-1]


def test_the_default_rule_is_predict_unless_the_plant_grows(cart, ring):
    assert design(cart, ring).missing == "predict"
    assert design(replace(cart, A=[[0, 1], [1, 0]]), ring).missing == "hold"
    assert design(cart, ring, missing="zero").missing == "zero"


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"loss": 1}, "links.loss is 1"),
        ({"loss": np.nan}, "links.loss is nan"),
        ({"missing": "hlod"}, "did you mean 'hold'"),
        ({"fleet": {"7": TruePlant()}}, "'7', which is no agent"),
        ({"fleet": {"1": TruePlant(B=[1, 2, 3])}}, "agents.1.plant.B is 1×3, but it must be 2×1"),
    ],
)
def test_bad_loss_rules_and_fleets_are_refused(cart, ring, keywords, message):
    with pytest.raises(DesignError, match=message):
        design(cart, ring, **keywords)


def test_a_quick_certificate_searches_for_the_largest_loss_only_in_a_small_loop(cart):
    chains = (Graph.family("star", size, directed=True) for size in (3, 30))
    small, large = (design(cart, chain, step=0.05, loss=0.1) for chain in chains)
    assert small.to_dict(quick=True)["actual"].items() < small.to_dict()["actual"].items()
    quick = large.to_dict(quick=True)["actual"]
    assert (quick["max_loss"], quick["sampled_cost"]) == (None, large.actual.sampled_cost)
    assert "largest loss" in quick["leaves_out"][-1]
    assert large.to_dict()["actual"]["max_loss"] > 0.1
