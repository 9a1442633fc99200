"""The search for a directed graph's gains, and their refinement."""

from dataclasses import replace

import numpy as np
import pytest

from h2sync.design import DesignError, Graph, Options, design


@pytest.mark.parametrize(
    ("family", "cars", "J"), [("path", 5, 49.10), ("cycle", 5, 72.02), ("path", 20, 296.12)]
)
def test_the_search_reaches_the_reference_costs_and_shows_progress(car, family, cars, J):
    stages, graph = [], Graph.family(family, cars, directed=True)
    found = design(car, graph, step=0.02, delay=1, progress=lambda *stage: stages.append(stage))
    found.require()
    assert found.cost <= 1.001 * J
    assert (found.method, found.c, found.bound, found.warnings) == ("riccati", None, None, ())
    assert len({share for what, share in stages if what == "Tuning the gains"}) > 10


def test_a_directed_graph_whose_links_all_go_both_ways_gets_the_papers_design(paper, ring):
    found = design(paper, Graph.from_edges(ring.links, directed=True))
    assert (found.bound, found.cost) == pytest.approx((36.589829, 21.618424))


@pytest.mark.slow
@pytest.mark.parametrize(("delay", "lead"), [(0, {}), (2, {"pinned": [1]})])
def test_refine_on_a_directed_graph_ends_at_a_minimum(cart, by_hand, delay, lead):
    graph, timing = Graph.family("cycle", 4, directed=True, **lead), {"step": 0.05, "delay": delay}
    found = design(cart, graph, Options(method="refine"), **timing)
    assert found.method == "refine"
    assert by_hand(found, **timing).cost() < design(cart, graph, **timing).sampled_cost
    draw = np.random.default_rng(1).standard_normal
    for _ in range(8):
        nearby = replace(found, F=found.F + 0.01 * draw((1, 2)), G=found.G + 0.01 * draw((2, 1)))
        assert by_hand(nearby, **timing).cost() > found.sampled_cost * (1 - 1e-5)


def test_refine_finds_gains_for_a_delay_too_long_for_the_tuned_ones(cart, by_hand):
    graph, timing = Graph.family("path", 3, directed=True), {"step": 0.25, "delay": 4}
    assert not design(cart, graph, **timing).stable
    assert by_hand(design(cart, graph, Options(method="refine"), **timing), **timing).settles()


@pytest.mark.parametrize(
    ("options", "agents", "message"),
    [
        (Options(c=0.1), 4, "design.c belongs to Theorem 7"),
        (Options(lambda2=0.1), 4, "design.lambda2 belongs to Theorem 7"),
        (Options(method="refine"), 500, "refinement has a limit of 1,500"),
    ],
)
def test_what_a_directed_graph_does_not_allow_is_refused(cart, options, agents, message):
    with pytest.raises(DesignError, match=message):
        design(cart, Graph.family("path", agents, directed=True), options)
