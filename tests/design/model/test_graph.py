"""Graphs as users have them, and what they are told when one is wrong."""

import networkx as nx
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse

from h2sync.design import DesignError, Graph, design

ADJACENCY = np.array([[0, 2, 0], [2, 0, 0.5], [0, 0.5, 0]])
LAPLACIAN = np.array([[2, -2, 0], [-2, 2.5, -0.5], [0, -0.5, 0.5]])


@pytest.mark.parametrize(
    "graph",
    [
        Graph.from_edges([(1, 2, 2), (2, 3, 0.5)]),
        Graph.from_edges([(1, 2, 2), ("2", 1, 2), (2, 2, 7), (2, 3, 0.5), (1, 3, 0)]),
        Graph.from_edges(np.array([[1, 2, 2], [2, 3, 0.5]])),
        Graph.from_edges([(np.int64(1), np.int32(2), np.float32(2)), (2, 3, np.float32(0.5))]),
        Graph.from_matrix(ADJACENCY),
        Graph.from_matrix(ADJACENCY + np.eye(3)),
        Graph.from_matrix(np.tril(ADJACENCY).tolist()),
        Graph.from_matrix(LAPLACIAN),
        Graph.from_matrix(sparse.coo_matrix(LAPLACIAN)),
        Graph.from_networkx(nx.from_numpy_array(ADJACENCY, nodelist=[1, 2, 3])),
        Graph.from_networkx(nx.DiGraph([(1, 2, {"a": 2}), (2, 3, {"a": 0.5})]), weight="a"),
    ],
)
def test_every_spelling_of_a_graph_gives_the_same_one(graph):
    assert graph.agents == ("1", "2", "3")
    assert graph.edges == (("1", "2", 2.0), ("2", "3", 0.5))
    assert_array_equal(graph.laplacian.toarray(), LAPLACIAN)


def test_agents_keep_the_order_of_first_appearance_unless_listed():
    edges = [("b", "a", 2), ("a", "c", 0.5)]
    assert Graph.from_edges(edges).agents == ("b", "a", "c")
    assert list(Graph.from_edges(edges, ["c", "b", "a"]).laplacian.diagonal()) == [0.5, 2, 2.5]


@pytest.mark.parametrize(
    ("name", "size", "shape"),
    [
        ("cycle", 5, nx.cycle_graph(5)),
        ("cycle", 2, nx.path_graph(2)),
        ("path", 4, nx.path_graph(4)),
        ("star", 5, nx.star_graph(4)),
        ("complete", 4, nx.complete_graph(4)),
        ("grid", 9, nx.grid_2d_graph(3, 3)),
        ("grid", [2, 4], nx.grid_2d_graph(2, 4)),
    ],
)
def test_families_match_networkx(name, size, shape):
    expected = nx.laplacian_matrix(shape).toarray()
    assert_array_equal(Graph.family(name, size).laplacian.toarray(), expected)


@pytest.mark.parametrize(
    ("build", "arguments", "message"),
    [
        ("from_edges", [[(1, 2, -1)]], "'1'–'2' the negative weight -1"),
        ("from_edges", [[(1, 2, np.nan)]], "finite number"),
        ("from_edges", [[(1, 2, "x")]], "must be a number"),
        ("from_edges", [[(1, 2, 1), (2, 1, 3)]], "different weights, 1 and 3"),
        ("from_edges", [[(1, 2), (2, 3), (4, 5)]], r"2 parts.*smallest has 2 agents \('4', '5'\)"),
        ("from_edges", [[(1, 2), (2, 3, 0)]], "disconnected"),
        ("from_edges", [[(1, 2)], [1, 2, 3]], r"smallest has 1 agent \('3'\)"),
        ("from_edges", [[(1, 2)], [1, "1", 2]], "'1' twice"),
        ("from_edges", [[(1, 2)], [1, 3]], "'2', which is not among"),
        ("from_edges", [[(1, 2), "ab"]], "entry 2"),
        ("from_edges", [[]], "0 agents"),
        ("from_matrix", [[[0, 1], [2, 0]]], "different weights: 1 in row 1, column 2, but 2"),
        ("from_matrix", [[[0, -1], [-1, 0]]], "negative weight"),
        ("from_matrix", [[[2, -1], [-1, 1]]], "row 1 sums to 1"),
        ("from_matrix", [[[0, np.inf], [1, 0]]], "infinite"),
        ("from_matrix", [np.ones((2, 3))], "square"),
        ("from_matrix", [ADJACENCY, ["a"]], "3 rows for 1 agent"),
        ("family", ["ring", 6], "graph.family.*cycle"),
        ("family", ["cycle", 1], "graph.size"),
        ("family", ["cycle", 2.5], "graph.size"),
        ("family", ["grid", 6], r"\[rows, columns\]"),
        ("family", ["cycle", 10**12], "limit of 200,000 agents"),
        ("family", ["complete", 10**5], "limit of 2,000,000 edges"),
    ],
)
def test_a_bad_graph_is_refused_with_its_cause(build, arguments, message):
    with pytest.raises(DesignError, match=message):
        getattr(Graph, build)(*arguments)


def test_a_link_too_weak_for_double_precision_is_refused(paper):
    with pytest.raises(DesignError, match="weakly"):
        design(paper, Graph.from_edges([(1, 2), (2, 3, 1e-20)]))
