"""Plants as users have them, and what they are told when one is wrong."""

from dataclasses import asdict, replace

import control
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal, sparse

from h2sync.design import DesignError, Plant

MODEL = {"A": [[0, 1], [0, 0]], "B": [[0], [1]], "C1": [[1, 0]]}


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
        Plant.from_matrices(**{**MODEL, **change}).require_regular()


def test_a_plant_as_a_dictionary_is_its_seven_matrices():
    plant = Plant.from_matrices(**MODEL)
    assert len(plant.channels) == 3
    assert list(vars(plant)) == list(asdict(plant)) == ["A", "B", "C1", "E", "D1", "C2", "D2"]
    assert Plant.from_matrices(**asdict(plant)) == plant


def test_replace_keeps_a_plants_names_and_sample_time():
    plant = Plant.from_matrices(0.5, 1, 1, dt=0.1, states=["level"])
    assert (replace(plant, B=2).states, replace(plant, B=2).dt) == (("level",), 0.1)
