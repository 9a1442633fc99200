"""Random plants with cross terms on random graphs, against the whole network."""

import numpy as np
import pytest

from h2sync.design import Options, Plant, design, modal_bound, sampled_stable


@pytest.mark.parametrize("seed", range(40))
def test_cost_equals_the_whole_networks_and_lies_between_floor_and_bound(problem, whole, seed):
    plant, graph = problem
    share = np.random.default_rng(seed).uniform(0.05, 0.98)
    options = Options(c=share * 2 / graph.lambdaN**2 if seed % 2 else None)
    result = design(plant, graph, options, step=1e-3)
    assert result.cost == pytest.approx(whole(plant, graph, result.F, result.G).cost(), rel=1e-6)
    assert result.floor <= result.cost
    assert result.cost < modal_bound(plant, result.F, graph.eigenvalues) < result.bound


@pytest.mark.parametrize("seed", range(12))
def test_sampled_cost_equals_the_whole_networks(problem, whole, seed):
    plant, graph = problem
    result = design(plant, graph, delay=seed % 4)
    expected = whole(plant, graph, result.F, result.G).sampled_cost(result.step, result.delay)
    assert result.sampled_cost == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("seed", range(8))
def test_default_step_is_the_largest_within_one_percent(problem, whole, seed):
    plant, graph = problem
    result = design(plant, graph, delay=seed % 2)
    network = whole(plant, graph, result.F, result.G)

    def close(step):
        return network.stable(step, result.delay) and (
            abs(network.sampled_cost(step, result.delay) / result.cost - 1) <= 0.01
        )

    ladder = [digit / 10**power for power in range(1, 10) for digit in (10, 5, 2)]
    assert result.step == next(filter(close, ladder))


@pytest.mark.parametrize("seed", range(12))
def test_largest_step_and_delay_are_where_the_whole_network_turns_unstable(problem, whole, seed):
    plant, graph = problem
    result = design(plant, graph, step=1e-3, delay=seed % 3)
    network = whole(plant, graph, result.F, result.G)
    limit = result.max_step or 100
    assert all(network.stable(share * limit, result.delay) for share in (0.1, 0.5, 0.9999))
    assert network.stable(1.0001 * limit, result.delay) == (result.max_step is None)

    step = min(limit, 1) / 6
    delay = design(plant, graph, step=step).max_delay
    assert network.stable(step, 40 if delay is None else delay)
    assert delay is None or not network.stable(step, delay + 1)


def test_long_delays_are_judged_rightly_where_stability_comes_and_goes():
    # An oscillator is damped again whenever the delay is near a whole period.
    plant = Plant.from_matrices([[0, 1], [-1, -0.02]], [0, 1], [0, 1])
    F, G, values = np.array([[0, -0.05]]), [0, 1], np.linspace(1, 2, 60)
    A, B = plant.A, plant.B
    Phi = sum(np.linalg.matrix_power(0.2 * A, k) / np.prod(np.arange(1, k + 1)) for k in range(15))
    SB = np.linalg.solve(A, Phi - np.eye(2)) @ B

    def by_roots(value, delay):
        open_loop = np.poly(Phi)
        feedback = np.poly(Phi + value * SB @ F) - open_loop
        return np.abs(np.roots(np.polyadd([*open_loop, *[0] * delay], feedback))).max() < 1

    delays = range(28, 76, 2)
    expected = [all(by_roots(value, delay) for value in (1, 1.5, 2)) for delay in delays]
    assert np.count_nonzero(np.diff(expected)) >= 3
    assert [sampled_stable(plant, F, G, values, step=0.2, delay=d) for d in delays] == expected


def test_sampled_cost_keeps_its_digits_at_the_shortest_step(paper, ring):
    assert design(paper, ring, step=1e-9).sampled_cost == pytest.approx(21.618424, abs=1e-6)


def test_gains_with_little_margin_get_a_warning(paper, ring):
    # The largest stable step is 0.741 s.
    assert "little margin" in design(paper, ring, step=0.7).warnings[0]
    assert design(paper, ring, step=0.5).warnings == ()
