"""Plants, graphs and options as users have them, and what they are told when one is wrong."""

import control
import networkx as nx
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal, sparse

from h2sync.design import DesignError, Graph, Options, Plant, design

MODEL = {"A": [[0, 1], [0, 0]], "B": [[0], [1]], "C1": [[1, 0]]}
ADJACENCY = np.array([[0, 2, 0], [2, 0, 0.5], [0, 0.5, 0]])
LAPLACIAN = np.array([[2, -2, 0], [-2, 2.5, -0.5], [0, -0.5, 0.5]])


def test_weights_may_be_numbers_diagonals_or_matrices():
    plant = Plant.from_matrices(
        **MODEL, process_noise=[4, 9], sensor_noise=0.25, state_weight=[[5, 4], [4, 5]]
    )
    assert_array_equal(plant.E, [[2, 0, 0], [0, 3, 0]])
    assert_array_equal(plant.D1, [[0, 0, 0.5]])
    assert_allclose(plant.C2, [[2, 1], [1, 2], [0, 0]])
    assert_array_equal(plant.D2, [[0], [0], [1]])


def test_weights_beside_singular_matrices_are_appended():
    plant = Plant.from_matrices(
        **MODEL, E=[0, 1], D1=0, C2=[1, 0], D2=0, sensor_noise=4, input_weight=9
    )
    assert_array_equal(np.vstack([plant.E, plant.D1]), [[0, 0], [1, 0], [0, 2]])
    assert_array_equal(np.hstack([plant.C2, plant.D2]), [[1, 0, 0], [0, 0, 3]])


@pytest.mark.parametrize("seed", range(5))
def test_a_plant_rebuilt_from_its_matrices_is_the_same(problem):
    plant, _ = problem
    names = ("A", "B", "C1", "E", "D1", "C2", "D2")
    again = Plant.from_matrices(**{name: getattr(plant, name).tolist() for name in names})
    assert {plant, again} == {plant}
    assert again != Plant.from_matrices(**MODEL)


def test_a_plant_cannot_be_changed_through_its_arrays():
    A = np.eye(1)
    plant = Plant.from_matrices(A, 1, 1)
    A[0, 0] = 5
    assert plant.A[0, 0] == 1
    with pytest.raises(ValueError, match="read-only"):
        plant.A[0, 0] = 5


@pytest.mark.parametrize("kind", [control.ss, signal.StateSpace])
def test_continuous_state_space_objects_are_read_and_others_refused(kind):
    system = kind(*MODEL.values(), 0)
    assert Plant.from_statespace(system, input_weight=2) == Plant.from_matrices(
        **MODEL, input_weight=2
    )
    with pytest.raises(DesignError, match="discrete-time"):
        Plant.from_statespace(kind(*MODEL.values(), 0, dt=True))
    with pytest.raises(DesignError, match="direct term from u to y"):
        Plant.from_statespace(kind(*MODEL.values(), 1))


def test_a_transfer_matrix_is_refused_with_the_way_to_convert_it():
    with pytest.raises(DesignError, match=r"control\.ss"):
        Plant.from_statespace(control.tf([[[1], [2]]], [[[1, 1], [1, 2]]]))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"B": [[0], [1], [2]]}, "plant.B has 3 rows, but A is 2×2: B needs one row per state"),
        ({"C1": [[1]]}, "plant.C1 has 1 column,"),
        ({"A": [[1, 2]]}, "plant.A is 1×2"),
        ({"A": [[1, 2], [3]]}, "plant.A has rows of different lengths"),
        ({"A": [[0, np.nan], [0, 0]]}, "plant.A has NaN in row 1, column 2"),
        ({"A": [[0, 10**400], [0, 0]]}, "plant.A .* must be finite"),
        ({"A": [[0, 1j], [0, 0]]}, "plant.A has complex"),
        ({"B": ["a", "b"]}, "plant.B holds something that is not a number"),
        ({"B": []}, "plant.B is empty"),
        ({"A": np.eye(501), "B": np.ones(501), "C1": np.ones(501)}, "limit of 500"),
        ({"A": sparse.identity(10**6)}, "plant.A has more than 2,000 rows"),
        ({"E": [0, 1], "D1": [[0]]}, "plant.D1 is singular.*plant.sensor_noise"),
        ({"C2": [1, 0]}, "plant.D2 is singular.*plant.input_weight"),
        ({"B": np.eye(2), "input_weight": [[1, 3], [3, 9]]}, "plant.D2 is singular"),
        ({"E": [0, 1], "D1": [[1, 1]]}, "plant.D1 is 1×2, but it must be 1×1"),
        ({"D1": 1}, "plant.D1 is given without plant.E"),
        ({"C2": [1, 0], "state_weight": 1}, "plant.state_weight and plant.C2 are both given"),
        ({"D11": [[0, 1]]}, "direct term from d to z.*low-pass"),
        ({"D22": 1}, "direct term from u to y.*subtract"),
        ({"input_weight": -1}, "plant.input_weight is negative"),
        ({"state_weight": [1, 2, 3]}, "plant.state_weight has size 3.*2 states"),
        ({"state_weight": [[1, 1], [0, 1]]}, "plant.state_weight is not symmetric"),
    ],
)
def test_a_bad_plant_is_refused_with_its_key_and_cause(change, message):
    with pytest.raises(DesignError, match=message):
        Plant.from_matrices(**{**MODEL, **change})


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


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "lmi"}, "design.method.*refine"),
        ({"gamma": 0}, "design.gamma"),
        ({"gamma": True}, "design.gamma"),
        ({"sigma": -1}, "design.sigma"),
        ({"epsilon": np.nan}, "design.epsilon"),
        ({"c": 0.125}, r"design.c .* below 2/λN² = 0.125"),
        ({"F": [1, 2]}, "design.F is given without design.G"),
        ({"F": [1, 2, 3], "G": [1, 2]}, "design.F is 1×3, but it must be 1×2"),
        ({"F": [1, 2], "G": [1, 2], "c": 0.1}, "design.c has no effect"),
        ({"lambda2": 1.1}, "design.lambda2 = 1.1 is no lower bound"),
        ({"lambdaN": 3.9}, "design.lambdaN = 3.9 is no upper bound"),
        ({"lambda2": 5, "lambdaN": 4}, "design.lambda2 = 5 is above"),
    ],
)
def test_bad_options_are_refused_with_their_key(paper, ring, options, message):
    with pytest.raises(DesignError, match=message):
        design(paper, ring, Options(**options))


@pytest.mark.parametrize(
    ("timing", "message"),
    [
        ({"step": 0}, "run.step"),
        ({"delay": -1}, "run.delay"),
        ({"delay": 1.5}, "run.delay"),
        ({"delay": 10**9, "step": 0.01}, "limit of 1,000,000"),
        ({"delay": 5000}, "set run.step"),
    ],
)
def test_a_bad_step_or_delay_is_refused_with_its_key(paper, ring, timing, message):
    with pytest.raises(DesignError, match=message):
        design(paper, ring, **timing)


def test_without_a_graph_both_bounds_are_needed_and_gamma_cannot_be_judged(paper):
    with pytest.raises(DesignError, match="graph is missing"):
        design(paper, None, Options(lambda2=1))
    with pytest.raises(DesignError, match=r"design\.gamma needs the graph"):
        design(paper, None, Options(lambda2=1, lambdaN=4, gamma=30))
