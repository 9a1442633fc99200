"""Judging the gains on what is left of a network."""

from dataclasses import replace

import pytest

from h2sync.design import Graph, Options, Plant, design
from h2sync.design.degraded_graph import review


def without(found, agents=(), links=(), options=None, **keywords):
    graph = found.graph
    return review(
        *(found.plant, graph, options or Options(integral=found.integral), found.F, found.G),
        agents=[agent for agent in graph.agents if agent not in agents],
        links=[link for link in graph.links if link[:2] not in links],
        step=found.step,
        delay=found.delay,
        **keywords,
    )


@pytest.mark.parametrize(
    ("keywords", "lost", "said"),
    [
        ({"directed": True}, "4", None),
        ({"directed": True}, "1", "the leader 1 is lost"),
        ({"directed": True}, "2", "the leader 1 no longer reach agents 3 and 4"),
        ({"pinned": [1]}, "1", "the reference no longer reach agents 2, 3 and 4"),
        ({"pinned": [1, 4]}, "2", None),
        ({}, "2", "2 parts, which cannot synchronise with each other; the smallest is agent 1"),
    ],
)
def test_it_says_who_is_cut_off_and_keeps_gains_that_still_work(cart, keywords, lost, said):
    found = design(cart, Graph.family("path", 4, **keywords), Options(integral=True), step=0.01)
    for judge in (True, False):
        result = without(found, [lost], judge=judge)
        assert [said in each for each in result.warnings] == [True] * bool(said)
        assert result.design is None


def test_two_way_links_that_fail_one_way_get_gains_that_suit_both_graphs(cart, by_hand):
    ring = Graph.family("cycle", 8)
    found = design(cart, ring, step=0.01)
    result = without(found, links=[(to, sender) for sender, to, _ in ring.edges])
    assert (result.warnings, "do not synchronise" in result.reason) == ([], True)
    assert result.design.cost == pytest.approx(by_hand(result.design).cost())
    assert by_hand(replace(result.design, graph=ring), 0.01).settles()


def test_parts_that_have_split_get_gains_that_hold_each_together():
    graph = Graph.from_edges([(1, 2, 0.01), (1, 3), (2, 3), (3, 4), (4, 5)], leader=5)
    found = design(Plant.from_matrices(1, 1, 1), graph, step=1e-4)
    found = replace(found, F=found.F * 0 - 1.1 / graph.lambda2)
    result = without(found, ["3"])
    assert "agents 1 and 2" in result.warnings[0]
    assert 1 + 0.02 * found.F.item() > 0 > 1 + 0.02 * result.design.F.item()
    assert result.design.to_dict()["stable"]


def test_it_says_when_no_gains_will_do_or_gamma_is_lost(cart):
    found = design(cart, Graph.family("path", 4, directed=True), step=0.01)
    assert "no gains were found" in without(replace(found, step=50), ["4"]).warnings[0]
    assert "γ = 1 is no longer met" in without(found, ["4"], options=Options(gamma=1)).warnings[0]
