"""Who hears whom: directed sources, leaders and pins."""

from dataclasses import replace

import networkx as nx
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse

from h2sync.design import DesignError, Graph, design

HEARS = np.array([[0, 0, 0], [2, 0, 0], [0, 0.5, 0]])
LAPLACIAN = np.diag(HEARS.sum(axis=1)) - HEARS
ARROWS = nx.DiGraph([(1, 2, {"weight": 2}), (2, 3, {"weight": 0.5})])
ONE_WAY, TURNED = {"directed": True}, {"directed": True, "transpose": True}


@pytest.mark.parametrize(
    "graph",
    [
        Graph.from_edges([(1, 2, 2), (2, 3, 0.5), (1, 2, 2)], **ONE_WAY),
        Graph.from_edges([(2, 1, 2), (3, 2, 0.5)], [1, 2, 3], **TURNED),
        Graph.from_edges([(1, 2, 2), (2, 3, 0.5), (3, 1)], leader=1, **ONE_WAY),
        Graph.from_matrix(HEARS + np.diag(1 - HEARS.sum(axis=1)), **ONE_WAY),
        Graph.from_matrix(sparse.coo_array(LAPLACIAN), **ONE_WAY),
        Graph.from_matrix(LAPLACIAN.T, **TURNED),
        Graph.from_matrix(nx.to_numpy_array(ARROWS), **TURNED),
        Graph.from_matrix(nx.laplacian_matrix(ARROWS), **TURNED),
        Graph.from_networkx(ARROWS, **ONE_WAY),
    ],
)
def test_every_spelling_of_a_chain_gives_the_same_links(graph):
    assert (graph.links, graph.leader, graph.notes) == ((("1", "2", 2), ("2", "3", 0.5)), "1", ())
    assert_array_equal(graph.laplacian.toarray(), LAPLACIAN)
    assert replace(graph) == graph


def test_a_pair_counts_once_with_its_larger_weight_and_pins_count_too():
    graph = Graph.from_edges([(1, 2, 1), (2, 1, 3)], pinned={2: 0.5}, **ONE_WAY)
    assert graph.pairs == (("1", "2", 3), ("reference", "2", 0.5))
    assert_array_equal(graph.laplacian.toarray(), [[3, -3], [-1, 1.5]])


def test_a_reference_may_join_parts_that_have_no_link():
    graph = Graph.from_edges([(1, 2), (3, 4)], pinned=[1, 3])
    assert graph.lambda2 == pytest.approx((3 - 5**0.5) / 2)


@pytest.mark.parametrize(
    ("family", "lambda2"),
    [("path", 4 * np.sin(np.pi / 2 / 5999) ** 2), ("star", 1)],
)
def test_a_large_led_graph_gives_the_closed_form_eigenvalue(family, lambda2):
    assert Graph.family(family, 3000, leader=1).lambda2 == pytest.approx(lambda2, rel=1e-8)


@pytest.mark.parametrize(
    ("edges", "keywords", "message"),
    [
        ([(1, 3), (2, 3)], ONE_WAY, "agents '1' and '2' hear nobody.*transpose"),
        ([(1, 2), (3, 2), (3, 4), (4, 3)], ONE_WAY, "leader '1' never reach agents '3' and '4'"),
        ([(1, 2), (2, 1), (3, 4), (4, 3)], ONE_WAY, "no agent's samples reach all"),
        ([(1, 2), (2, 3)], {"leader": 2, **ONE_WAY}, "leader '2' never reach agent '1'"),
        ([(1, 2), (2, 3)], {"pinned": [2], **ONE_WAY}, "reference never reach agent '1'"),
        ([(1, 2)], {"leader": 1, "pinned": [2]}, "both given"),
        ([("head", "tail")], {"leader": "haed"}, "did you mean 'head'"),
        ([("head", "tail")], {"pinned": ["tial"]}, "reference.pinned.*did you mean 'tail'"),
        ([(1, 2)], {"pinned": {1: 0}}, "weight 0"),
        ([(1, 2)], {"pinned": [1, "1"]}, "'1' twice"),
        ([(1, "reference")], {"pinned": [1]}, "rename it"),
        ([(1, 2)], {"directed": "yes"}, "true or false"),
        ([(1, 2, 1), (2, 1, 2)], {}, "graph.directed = true"),
    ],
)
def test_a_graph_that_cannot_synchronise_is_refused_with_its_cause(edges, keywords, message):
    with pytest.raises(DesignError, match=message):
        Graph.from_edges(edges, **keywords)


@pytest.mark.parametrize(
    ("matrix", "keywords", "message"),
    [
        (LAPLACIAN, {}, "Laplacian of a directed graph.*graph.directed = true$"),
        (LAPLACIAN.T, {}, "Laplacian of a directed graph.*graph.transpose = true"),
        (LAPLACIAN.T, ONE_WAY, "columns do sum to 0"),
        ([[0.5, 0.5, 0], [0.25, 0.5, 0.25], [0, 0.5, 0.5]], {}, "matrix of a directed graph"),
        ([[1001, -1000], [-1000, 1000]], {}, r"sums to 1 .*\[reference\]"),
        ([[0.3433, -0.3333], [-0.3333, 0.3333]], {}, "row 1 sums to 0.01"),
    ],
)
def test_a_matrix_of_another_kind_is_named_for_what_it_is(matrix, keywords, message):
    with pytest.raises(DesignError, match=message):
        Graph.from_matrix(matrix, **keywords)


@pytest.mark.parametrize("directed", [False, True])
@pytest.mark.parametrize("form", [".2f", ".4f", ".3g", ".5g"])
@pytest.mark.parametrize("scale", [1, 70])
def test_a_laplacian_that_was_rounded_for_print_is_read(directed, form, scale):
    exact = scale * (np.eye(3) - 1 / 3)
    printed = np.array([[float(format(entry, form)) for entry in row] for row in exact])
    graph = Graph.from_matrix(printed, directed=directed)
    assert graph.lambda2 == pytest.approx(-3 * printed[0, 1])


@pytest.mark.parametrize(
    ("build", "source", "said"),
    [
        (Graph.from_networkx, ARROWS, "graph.directed = true"),
        (Graph.from_matrix, HEARS, "triangular"),
        (Graph.from_matrix, HEARS + HEARS.T + np.diag([1, 0, 0]), "[reference]"),
        (Graph.from_edges, [(1, 1), (1, 2)], "[reference]"),
    ],
)
def test_a_source_that_may_mean_more_is_read_as_undirected_with_a_warning(
    cart, build, source, said
):
    (warning,) = design(cart, build(source)).warnings
    assert said in warning
    assert build(source, directed=False).notes == ()
