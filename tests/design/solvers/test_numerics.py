"""Inputs on which the usual libraries fail, or worse, quietly give a wrong answer."""

import math

import networkx as nx
import numpy as np
import pytest
from numpy.testing import assert_allclose

from h2sync.design import DesignError, Graph, Options, Plant, design, h2_cost, single_design

DOUBLE_INTEGRATOR = ([[0, 1], [0, 0]], [0, 1], [1, 0])


@pytest.mark.parametrize(
    ("A", "B", "C1", "cause"),
    [
        (np.eye(2), [1, 1], np.eye(2), "not stabilisable.*eigenvalue 1 "),
        (np.zeros((2, 2)), [1, 1], np.eye(2), "not stabilisable.*eigenvalue 0 "),
        ([[0, 2], [-2, 0]], [0, 0], [1, 0], "not stabilisable.*eigenvalue 0 ± 2j"),
        ([[3, -9], [1, -3]], [3, 1], [1, 0], "not stabilisable.*eigenvalue 0 "),
        ([[0, 1], [0, 0]], [0, 1], [0, 1], "not detectable.*eigenvalue 0 "),
    ],
)
def test_a_hidden_mode_that_does_not_decay_is_refused_by_name(ring, A, B, C1, cause):
    with pytest.raises(DesignError, match=cause):
        design(Plant.from_matrices(A, B, C1), ring)


def test_a_hidden_mode_that_decays_is_no_obstacle(ring, whole):
    plant = Plant.from_matrices(np.diag([1, -1]), [1, 0], [1, 0])
    result = design(plant, ring)
    assert result.cost == pytest.approx(whole(plant, ring, result.F, result.G).cost())


@pytest.mark.parametrize(
    ("weight", "key"), [("state_weight", "sigma"), ("process_noise", "epsilon")]
)
def test_a_pole_left_on_the_axis_is_refused_and_a_margin_cures_it(ring, weight, key):
    plant = Plant.from_matrices(0, 1, 1, **{weight: 0})
    with pytest.raises(DesignError, match=f"design.{key} > 0"):
        design(plant, ring, Options(**{key: 0}))
    assert design(plant, ring).stable


@pytest.mark.parametrize("weight", [1e-16, 1e16])
def test_extreme_input_weights_give_the_closed_form_gains(ring, weight):
    plant = Plant.from_matrices(*DOUBLE_INTEGRATOR, input_weight=weight)
    position = weight**-0.5
    expected = [[-position, -math.sqrt(1 / weight + 2 * position)]]
    assert_allclose(single_design(plant, sigma=0).F, expected, rtol=1e-9)
    result = design(plant, ring)
    assert result.stable
    assert result.floor <= result.cost < result.bound


def test_a_weight_beyond_double_precision_is_refused_with_the_cause(ring):
    with pytest.raises(DesignError, match=r"badly scaled.*input_weight"):
        design(Plant.from_matrices(*DOUBLE_INTEGRATOR, input_weight=1e-40), ring)


def test_a_weight_that_is_symmetric_but_for_rounding_is_accepted():
    plant = Plant.from_matrices(*DOUBLE_INTEGRATOR, state_weight=[[2, 1.0000000000000004], [1, 2]])
    assert_allclose(plant.C2.T @ plant.C2, [[2, 1], [1, 2]])


def test_an_indefinite_weight_is_refused():
    with pytest.raises(DesignError, match=r"plant\.state_weight is indefinite.*-1"):
        Plant.from_matrices(*DOUBLE_INTEGRATOR, state_weight=[[1, 2], [2, 1]])


def test_a_singular_gramian_still_gives_the_cost():
    assert h2_cost(-np.eye(3), [1, 1, 1], [1, 0, 0]) == pytest.approx(0.5)


@pytest.mark.parametrize("A", [[[0, 0], [0, 0]], [[0, 1], [-1, 0]], [[-0.1, 0.1], [0.3, -0.3]]])
def test_a_loop_with_a_pole_on_the_axis_costs_infinity(A):
    assert h2_cost(A, [1, 1], [1, 1]) == math.inf


@pytest.mark.slow
@pytest.mark.parametrize(
    "shape",
    [
        nx.random_regular_graph(5, 100, seed=1),
        nx.path_graph(4),
        nx.random_regular_graph(5, 2002, 1),
    ],
    ids=["regular", "path", "large regular"],
)
def test_extreme_eigenvalues_match_the_full_spectrum(shape):
    graph, expected = Graph.from_networkx(shape), nx.laplacian_spectrum(shape)
    assert (graph.lambda2, graph.lambdaN) == pytest.approx(expected[[1, -1]], rel=1e-9)


def chain(length, mode):
    return 4 * math.sin(math.pi * mode / (2 * length)) ** 2


@pytest.mark.parametrize(
    ("family", "size", "lambda2", "lambdaN"),
    [
        ("path", 5000, chain(5000, 1), chain(5000, 4999)),
        ("cycle", 5000, chain(5000, 2), 4),
        ("star", 5000, 1, 5000),
        ("grid", [50, 70], chain(70, 1), chain(70, 69) + chain(50, 49)),
    ],
)
def test_large_graphs_give_the_closed_form_eigenvalues_and_the_same_bits_each_time(
    family, size, lambda2, lambdaN
):
    first, second = Graph.family(family, size), Graph.family(family, size)
    assert (first.lambda2, first.lambdaN) == pytest.approx((lambda2, lambdaN), rel=1e-8)
    assert (first.lambda2, first.lambdaN) == (second.lambda2, second.lambdaN)
