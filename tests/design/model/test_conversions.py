"""Discrete models, transfer functions and names."""

import control
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal

from h2sync.design import DesignError, Plant, design

CART = [[0, 1], [0, 0]], [0, 1], [1, 0]


@pytest.mark.parametrize("seed", range(10))
def test_a_held_model_gives_back_the_continuous_one(problem):
    plant, _ = problem
    inputs = np.hstack([plant.B, plant.E])
    A, held, *_ = signal.cont2discrete((plant.A, inputs, plant.C1, 0), 0.1)
    B, E = np.split(held, [plant.B.shape[1]], axis=1)
    again = Plant.from_matrices(A, B, plant.C1, E=E, D1=plant.D1, dt=0.1)
    assert_allclose(
        np.hstack([again.A, again.B, again.E]), np.hstack([plant.A, inputs]), atol=1e-11
    )


def test_a_discrete_model_keeps_the_default_noise_and_sets_the_step(cart, ring):
    plant = Plant.from_matrices([[1, 0.1], [0, 1]], [0.005, 0.1], [1, 0], dt=0.1)
    assert_array_equal(plant.E, cart.E)
    assert (design(plant, ring).step, design(plant, ring, step=0.05).step) == (0.1, 0.05)
    assert design(plant, ring).cost == pytest.approx(design(cart, ring).cost)


@pytest.mark.parametrize("dt", [1e-4, 0.1])
@pytest.mark.parametrize("seed", range(4))
def test_rounding_in_the_logarithm_is_not_taken_for_growth(ring, seed, dt):
    T = np.random.default_rng(seed).standard_normal((2, 2))
    A = T @ [[1, dt], [0, 1]] @ np.linalg.inv(T)
    assert design(Plant.from_matrices(A, dt * np.eye(2), np.eye(2), dt=dt), ring).growth == 0


@pytest.mark.parametrize(
    "A", [[[0, 1], [0, 0.5]], [[-0.5, 0], [0, 1]], [[0.5, 1], [-1, -1.5]], [[3, -9], [1, -3]]]
)
def test_a_discrete_model_with_no_continuous_one_holds_at_its_own_step_alone(A):
    plant = Plant.from_matrices(A, [0, 1], [1, 0], dt=0.1)
    Phi, S = plant.hold(0.1)
    assert plant.discrete
    np.testing.assert_allclose(Phi, A, atol=1e-15)
    np.testing.assert_allclose(S @ plant.B, [[0], [1]], atol=1e-15)
    with pytest.raises(DesignError, match=r"own sample time alone: set run\.step = 0\.1,"):
        plant.hold(0.05)


@pytest.mark.parametrize(
    "plant",
    [
        Plant.from_transfer([0, 2, 6], [2, 6, 4, 0]),
        Plant.from_statespace(control.tf([1, 3], [1, 3, 2, 0])),
        Plant.from_statespace(signal.TransferFunction([1, 3], [1, 3, 2, 0])),
        Plant.from_statespace(signal.ZerosPolesGain([-3], [0, -1, -2], 1)),
    ],
)
def test_a_transfer_function_gets_the_companion_form_with_its_markov_parameters(plant):
    assert_allclose(plant.A, [[0, 1, 0], [0, 0, 1], [0, -2, -3]])
    assert_allclose(np.hstack([plant.B.T, plant.C1]), [[0, 1, 0, 1, 0, 0]])


def test_a_discrete_transfer_function_has_the_response_of_its_source():
    source = control.tf([1, 3], [1, 3, 2, 0])
    plant = Plant.from_statespace(control.c2d(source, 0.1))
    response = plant.C1 @ np.linalg.solve(2j * np.eye(3) - plant.A, plant.B)
    assert (plant.dt, response.item()) == (0.1, pytest.approx(source(2j)))


@pytest.mark.parametrize("kind", [control.ss, signal.StateSpace])
def test_a_sample_time_must_be_known_and_must_not_contradict_the_model(kind):
    assert pytest.approx(2) == Plant.from_statespace(kind(1, 0.2, 1, 0, dt=True), dt=0.1).B
    for system, message in (
        (kind(1, 1, 1, 0, dt=0.2), "has the sample time 0.2"),
        (kind(1, 1, 1, 0), "is continuous"),
    ):
        with pytest.raises(DesignError, match=message):
            Plant.from_statespace(system, dt=0.1)
    with pytest.raises(DesignError, match=r"unknown.*set plant\.dt"):
        Plant.from_matrices(1, 1, 1, dt=-1)


@pytest.mark.parametrize(
    ("num", "den", "message"),
    [([1, 1], [1, 2], "strictly proper"), ([0], [1, 2], "zero"), (np.eye(2), [1, 2, 3], "rows")],
)
def test_a_transfer_function_that_is_no_plant_is_refused(num, den, message):
    with pytest.raises(DesignError, match=message):
        Plant.from_transfer(num, den)


@pytest.mark.parametrize(
    ("keywords", "channels"),
    [
        ({}, ["process: x1", "process: x2", "sensor: y1"]),
        ({"process_noise": [0, 1], "outputs": ["r"]}, ["process: x1", "process: x2", "sensor: r"]),
        ({"E": [0, 1], "sensor_noise": 1, "states": ["s", "v"]}, ["process: v", "sensor: s"]),
        ({"E": [1, 1], "D1": 1}, ["d1"]),
        (
            {"E": [[0, 0], [1, 2]], "sensor_noise": 1},
            ["process: x2 (d1)", "process: x2 (d2)", "sensor: y1"],
        ),
    ],
)
def test_channels_are_named_after_what_they_disturb(keywords, channels):
    assert list(Plant.from_matrices(*CART, **keywords).channels) == channels


@pytest.mark.parametrize(
    ("states", "message"),
    [(["a"], "1 name, but.*2 states"), (["a", "a"], "twice"), (["a", 2], "text"), (5, "a list")],
)
def test_bad_names_are_refused(states, message):
    with pytest.raises(DesignError, match=f"plant.states.*{message}"):
        Plant.from_matrices(*CART, states=states)
