"""Leaders, references, one-way links and integral action, against the protocol written by hand."""

import networkx as nx
import numpy as np
import pytest
from numpy.testing import assert_allclose

from h2sync import design as h2
from h2sync.design import DesignError, Graph, Options, Plant, SpecificationError, design
from h2sync.design.impulse_response import Decay


@pytest.mark.parametrize(
    ("family", "keywords", "figures"),
    [
        ("path", {}, (47.491639, 69.051295, 90.986692)),
        ("path", {"leader": 1}, (41.555184, 63.253016, 82.065179)),
        ("path", {"directed": True}, (41.555184, 52.615667, 61.640662)),
        ("cycle", {"directed": True}, (59.364548, 82.205374, 102.060648)),
        ("path", {"pinned": {1: 1, 3: 2}}, (65.301003, 108.749435, 155.714696)),
    ],
)
def test_five_cars_have_the_reference_figures(car, car_gains, family, keywords, figures):
    found = design(car, Graph.family(family, 5, **keywords), car_gains, step=0.02, delay=1)
    assert (found.floor, found.cost, found.sampled_cost) == pytest.approx(figures, abs=1e-6)
    assert found.warnings == ()


@pytest.mark.parametrize(("cars", "J"), [(10, 147.644028), (20, 636.047754), (40, 203399.308596)])
def test_a_long_chain_keeps_its_digits_and_warns_of_string_instability(car, car_gains, cars, J):
    found = design(car, Graph.family("path", cars, directed=True), car_gains, step=0.001)
    assert found.cost == pytest.approx(J, abs=1e-6, rel=1e-10)
    assert (found.lambda2, found.lambdaN) == (1, 1)
    assert ["string instability" in each for each in found.warnings] == [True] * (cars > 10)


def test_a_led_ring_keeps_the_papers_bound(paper):
    found = design(paper, Graph.family("cycle", 6, leader=1))
    figures = found.lambda2, found.lambdaN, *found.F.flat, found.bound, found.cost, found.floor
    expected = 0.267949, 3.732051, 0.578651, -1.544835, 41.845444, 20.561674, 17.265846
    assert figures == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("seed", range(6))
def test_followers_that_hear_each_other_both_ways_have_a_true_bound(problem, by_hand, seed):
    plant, graph = problem
    lead = {"leader": 0} if seed % 2 else {"pinned": {0: 2, 1: 0.5}}
    found = design(plant, Graph.from_edges(graph.edges, **lead), step=1e-3)
    assert found.cost == pytest.approx(by_hand(found).cost(), rel=1e-6)
    assert found.floor <= found.cost < found.bound


@pytest.mark.parametrize("seed", range(12))
def test_costs_on_a_directed_graph_are_those_of_the_whole_loop(one_way, by_hand, seed):
    found = design(*one_way, delay=seed % 4)
    assert (found.bound is None) != found.graph.modal
    assert found.floor <= found.cost == pytest.approx(by_hand(found).cost(), rel=1e-6)
    sampled = by_hand(found, found.step, found.delay).cost()
    assert found.sampled_cost == pytest.approx(sampled, rel=1e-6)
    assert sampled == pytest.approx(found.cost, rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_the_verdict_on_synchronising_agrees_with_a_simulation(one_way, by_hand, seed):
    plant, graph = one_way
    good, verdicts = design(plant, graph, step=1e-3), set()
    for share in (-100 / np.abs(good.F).max(), -1, 0.02, 0.3, 1):
        found = design(plant, graph, Options(F=share * good.F, G=good.G), step=1e-5)
        assert found.synchronises == found.stable == by_hand(found, 1e-5).settles()
        verdicts.add(found.synchronises)
    assert verdicts == {True, False}


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(0, 18, 3))
def test_margins_on_a_directed_graph_are_where_the_whole_loop_turns_unstable(
    one_way, by_hand, seed
):
    found = design(*one_way, step=1e-3, delay=seed % 2)
    limit = found.max_step
    around = [by_hand(found, share * limit, found.delay).settles() for share in (0.999, 1.001)]
    assert around == [True, False]
    given = Options(F=found.F, G=found.G)
    delay = design(*one_way, given, step=limit / 8).max_delay
    assert delay is None or by_hand(found, limit / 8, delay).settles()
    assert delay is None or not by_hand(found, limit / 8, delay + 1).settles()


@pytest.mark.slow
def test_long_delays_are_judged_rightly_for_complex_eigenvalues(cart, by_hand):
    ring = Graph.family("cycle", 3, directed=True)
    found = design(cart, ring, step=0.005)
    assert found.max_delay > 20
    for delay, stable in ((found.max_delay, True), (found.max_delay + 1, False)):
        assert by_hand(found, 0.005, delay).settles() == stable
        many = np.repeat(ring.eigenvalues, 50) * np.linspace(1, 1 + 1e-9, 100)
        assert h2.sampled_stable(cart, found.F, found.G, many, step=0.005, delay=delay) == stable


def test_a_one_way_ring_needs_gains_of_its_own(cart, by_hand):
    both_ways = design(cart, Graph.family("cycle", 8))
    ring = Graph.family("cycle", 8, directed=True)
    borrowed, own = design(cart, ring, Options(F=both_ways.F, G=both_ways.G)), design(cart, ring)
    assert (borrowed.synchronises, borrowed.cost, borrowed.lambda_range) == (False, None, None)
    assert not by_hand(borrowed, 0.01).settles()
    with pytest.raises(SpecificationError, match=r"λ = 0.292893 ± 0.707107j"):
        borrowed.require()
    own.require()
    assert by_hand(own, own.step).settles()


def test_the_papers_sums_refuse_a_chain_though_its_eigenvalues_are_real(cart):
    values = Graph.family("path", 4, directed=True).eigenvalues
    F, G = [-1, -2], [2, 1]
    assert h2.synchronises(cart, F, G, values)
    for add_up in (
        lambda: h2.cost(cart, F, G, values),
        lambda: h2.cost(cart, F, G, values.real),
        lambda: h2.sampled_cost(cart, F, G, values, step=0.01),
        lambda: h2.modal_bound(cart, F, values),
    ):
        with pytest.raises(DesignError, match="directed"):
            add_up()


def test_the_papers_sums_take_real_eigenvalues_of_a_complex_type(cart):
    real, F, G = np.array([1.0, 1, 3]), [-1, -2], [2, 1]
    for add_up in (
        lambda values: h2.cost(cart, F, G, values),
        lambda values: h2.sampled_cost(cart, F, G, values, step=0.01),
        lambda values: h2.modal_bound(cart, F, values),
    ):
        assert add_up(real + 0j) == add_up(real + 1e-16j) == add_up(real)
        with pytest.raises(DesignError, match="directed"):
            add_up(real + 1e-3j)


GRAPHS = [
    Graph.family("cycle", 4),
    Graph.family("path", 3, leader=2),
    Graph.family("cycle", 4, directed=True),
    Graph.family("path", 3, directed=True, pinned=[1]),
]


@pytest.mark.parametrize("graph", GRAPHS, ids=repr)
def test_integral_action_is_certified_with_the_input_held_over_the_step(car, by_hand, graph):
    found = design(car, graph, Options(integral=0.5), step=0.04, delay=1)
    assert (found.F.shape, found.G.shape, found.plant) == ((2, 4), (4, 2), car)
    assert found.floor <= found.cost == pytest.approx(by_hand(found).cost(), rel=1e-8)
    assert found.cost < (found.bound or np.inf)
    assert found.sampled_cost == pytest.approx(by_hand(found, 0.04, 1).cost(), rel=1e-8)


@pytest.mark.parametrize(
    ("A", "B", "C1", "cause"),
    [
        (-np.eye(2), np.eye(2), [1, 1], "2 inputs and 1 output"),
        ([[0, 1], [-1, -1]], [0, 1], [0, 1], "zero at s = 0"),
        (-np.eye(2), np.ones((2, 2)), np.eye(2), "cancel each other"),
    ],
)
def test_integral_action_is_refused_where_a_load_would_not_show(ring, A, B, C1, cause):
    with pytest.raises(DesignError, match=f"design.integral.*{cause}"):
        design(Plant.from_matrices(A, B, C1), ring, Options(integral=True))


@pytest.mark.parametrize("integral", [False, True])
@pytest.mark.parametrize("graph", GRAPHS, ids=repr)
def test_decay_gives_the_share_of_the_cost_that_is_still_to_come(cart, by_hand, graph, integral):
    found = design(cart, graph, Options(integral=integral), step=0.05, delay=1)
    A, response, C = by_hand(found, 0.05, 1).matrices()
    energy = 0.0
    for _ in range(1, 40):
        energy, response = energy + np.sum((C @ response) ** 2) / 0.05, A @ response
    decay = Decay(cart, graph, found)
    assert (decay.cost, decay.tail(40)) == pytest.approx(
        (found.sampled_cost, 1 - energy / found.sampled_cost)
    )


@pytest.mark.parametrize("lead", [{}, {"pinned": [0]}])
@pytest.mark.parametrize("chords", [0.0, 0.05])
def test_the_region_for_a_large_part_holds_its_eigenvalues(monkeypatch, cart, lead, chords):
    monkeypatch.setattr("h2sync.design.model.graph.QUICK_DIRECTED_PART", 10)
    shape = nx.gnp_random_graph(60, chords, seed=2, directed=True)
    nx.add_cycle(shape, range(60))
    graph = Graph.from_networkx(shape, directed=True, **lead)
    true = np.linalg.eigvals(graph.laplacian.toarray())
    true = np.sort_complex(true[np.abs(true) > 1e-9])
    assert true[0].real / 4 < graph.lambda2 <= true[0].real * (1 + 1e-9)
    assert graph.lambdaN >= true[-1].real * (1 - 1e-9)
    assert_allclose(graph.eigenvalues.real, true.real, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["path", "cycle"])
def test_a_huge_directed_graph_gets_sure_gains_and_no_exact_figures(car, family):
    found = design(car, Graph.family(family, 3000, directed=True))
    found.require()
    assert (found.cost, found.sampled_cost, found.bound) == (None, None, None)
    assert any("J was not computed" in each for each in found.warnings)
    true = 1 - np.exp(2j * np.pi * np.arange(1, 3000) / 3000) * (family == "cycle")
    assert np.linalg.eigvals(car.A + true[:, None, None] * (car.B @ found.F)).real.max() < 0
