"""Refined gains, against the whole network."""

import numpy as np
import pytest

from h2sync.design import Graph, Options, Plant, design, sampled_cost


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(8))
def test_refine_never_does_worse_and_synchronises(problem, whole, seed):
    plant, graph = problem
    start = design(plant, graph, delay=seed % 3)
    result = design(plant, graph, Options(method="refine"), delay=seed % 3)
    network = whole(plant, graph, result.F, result.G)
    assert (result.method, result.bound, result.step) == ("refine", None, start.step)
    assert network.stable(result.step, result.delay)
    assert result.floor <= network.cost()
    assert network.sampled_cost(result.step, result.delay) <= start.sampled_cost


@pytest.mark.slow
@pytest.mark.parametrize("delay", [0, 3])
def test_refine_ends_at_a_minimum_of_the_sampled_cost(delay):
    draw = np.random.default_rng(5).standard_normal
    sizes = {"A": (2, 2), "B": (2, 2), "C1": (2, 2), "E": (2, 4), "D1": (2, 4), "C2": (4, 2)}
    plant = Plant.from_matrices(
        **{name: draw(size) for name, size in sizes.items()}, D2=draw((4, 2))
    )
    graph = Graph.family("path", 4)
    result = design(plant, graph, Options(method="refine"), step=0.02, delay=delay)
    for _ in range(30):
        F, G = result.F + 1e-3 * draw((2, 2)), result.G + 1e-3 * draw((2, 2))
        nearby = sampled_cost(plant, F, G, graph.eigenvalues, step=0.02, delay=delay)
        assert nearby > result.sampled_cost * (1 - 1e-7)


def test_refine_finds_stable_gains_at_a_step_too_long_for_the_riccati_ones(paper, ring, whole):
    assert not design(paper, ring, step=1).stable
    result = design(paper, ring, Options(method="refine"), step=1)
    result.require()
    assert whole(paper, ring, result.F, result.G).stable(1, 0)


def test_refine_keeps_the_gains_synchronising_within_the_eigenvalue_bounds():
    options = Options(method="refine", lambda2=0.2, lambdaN=4)
    result = design(Plant.from_matrices(1, 1, 1), Graph.family("complete", 4), options)
    assert 1 + 0.2 * result.F.item() < 0


def test_refine_does_not_spend_the_stability_margin_on_the_last_digits(whole):
    # A cart and pole under a local feedback. Its optimum is unstable at 1.1 times the step.
    A = [[0, 1, 0, 0], [1.82, 3.53, -34.36, -7.15], [0, 0, 0, 1], [4.55, 8.82, -61.4, -17.86]]
    plant = Plant.from_matrices(A, B=[0, 1.82, 0, 4.55], C1=[[1, 0, 0, 0], [0, 0, 1, 0]])
    graph = Graph.family("cycle", 10)
    result = design(plant, graph, Options(method="refine"), step=0.1)
    assert whole(plant, graph, result.F, result.G).stable(0.2, 0)
    assert result.warnings == ()
