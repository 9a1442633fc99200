import json
import math
import struct

import numpy as np
import pytest
from scipy import io, sparse

from h2sync.scenario import ScenarioError, load, read_plant
from helpers.file_writers import write_variables as write

CART = {"A": np.array([[0, 1], [0, -0.5]]), "B": np.array([[0], [2]]), "C": np.array([[1, 0]])}


def spelled(text):
    plant = {"A": text, "B": [0, 1], "C": [1, 0]}
    return load({"plant": plant, "graph": {"edges": [[1, 2]]}}).plant.A.tolist()


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("[1 -2; 3 +4]", [[1, -2], [3, 4]]),
        ("[1 - 2, 1-2; -.5 1.]", [[-1, -1], [-0.5, 1]]),
        ("A = [1, 2  % first row\r\n 3, ... more\n 4;];", [[1, 2], [3, 4]]),
        ("1 2; 3 4", [[1, 2], [3, 4]]),
        ("[1e-3 1D2; −1 2*pi]", [[0.001, 100], [-1, 2 * math.pi]]),
        ("[-2^2 2^-1; 1/4*2 sqrt(9)]", [[-4, 0.5], [0.5, 3]]),
        ("[(1 -2) (3); 2 * -3 1 + 2*3]", [[-1, 3], [-6, 7]]),
        ("[1 2; 3 4]'", [[1, 3], [2, 4]]),
        ("0.5 * eye(2) - diag([1 2])", [[-0.5, 0], [0, -1.5]]),
        ("[zeros(2, 1) ones(2,1)]", [[0, 1], [0, 1]]),
        ("kron([1 2], [1; 3])", [[1, 2], [3, 6]]),
        ("blkdiag(2, exp(0)) + diag(5, -1)", [[2, 0], [5, 1]]),
        ("repmat([1 2], 2, 1).'.^2", [[1, 1], [4, 4]]),
        ("1./[1 2; 4 5] .* 2.*eye(2)", [[2, 0], [0, 0.4]]),
        ("[1 2\n%{\n9 9\n%}\n3 4] # remark", [[1, 2], [3, 4]]),
        ("A =\n\n   1.0e-03 *\n\n  1000 -2000\n     0  4000\n", [[1, -2], [0, 4]]),
    ],
)
def test_matlab_spelling_means_what_it_does_in_matlab(text, expected):
    assert spelled(text) == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[0 1; 0]", "row 2 has 1 entries"),
        ("[0 1; 0 0,5]", "decimals take a point"),
        ("[0 1; 0 0", "never closed"),
        ("[0 1; 0 0]]", "no matching"),
        ("[0 1; -k 0]", "found 'k'"),
        ("[0 1; 2i 0]", "found 'i'"),
        ("[0 1; 1.2.3]", "straight after"),
        ("[0 1; 1/0 0]", "finite"),
        ("[]", "empty"),
        ("eye(2) * eye(2)", "single number"),
        ("eye(1e9)", "from 1 to 2,000"),
        ("[" + "ones(2000) " * 100 + "]", "limit"),
        ("kron(ones(2000), ones(2000))", "limit"),
        ("1.2501.0e+03 *\n1 2\n", "straight after"),
        ("kron(1)", "takes 2"),
        ("[" * 2000, "nested too deeply"),
    ],
    ids=lambda value: value[:20],
)
def test_bad_matlab_spelling_names_the_matrix(text, message):
    with pytest.raises(ScenarioError, match=f"plant.A.*{message}"):
        spelled(text)


@pytest.fixture(params=[".mat", ".npz", ".json"])
def path(request, tmp_path):
    return tmp_path / f"plant{request.param}"


def test_a_file_gives_its_matrices_and_other_keys_are_ignored(path):
    extra = {"D": np.zeros((0, 0)), "Ts": 0, "notes": "text", "log": np.zeros((2, 3000, 2))}
    plant = read_plant(write(path, {**CART, **extra, "state_weight": [4, 9]}))
    assert plant.A.tolist() == [[0, 1], [0, -0.5]]
    assert plant.B.tolist() == [[0], [2]]
    assert plant.C2.tolist() == [[2, 0], [0, 3], [0, 0]]


def test_keys_override_the_file_and_weights_replace_its_matrices(path):
    write(path, {**CART, "E": np.ones((2, 1)), "D1": np.zeros((1, 1))})
    with pytest.raises(ScenarioError, match="sensor_noise"):
        load({"plant": path, "graph": {"family": "path", "size": 2}})
    assert read_plant(path, sensor_noise=4).D1.tolist() == [[0, 2]]
    plant = read_plant(path, C1="[0 1]", process_noise=4)
    assert (plant.C1.tolist(), plant.E.tolist()) == ([[0, 1]], [[2, 0, 0], [0, 2, 0]])


@pytest.mark.parametrize(
    ("variables", "message"),
    [
        ({**CART, "Ts": -1}, "discrete-time.*plant.dt"),
        ({**CART, "D": [[1]]}, "direct term from u to y"),
        ({**CART, "C1": [[0, 1]]}, "two spellings"),
        ({"A": CART["A"], "Bu": CART["B"]}, "plant.B is missing: the file holds .*'Bu'"),
    ],
)
def test_a_file_that_holds_no_usable_plant_says_why(path, variables, message):
    with pytest.raises(ScenarioError, match=f"{path.name}: .*{message}"):
        read_plant(write(path, variables))


def test_a_file_that_was_cut_short_is_refused(path):
    data = write(path, CART).read_bytes()
    path.write_bytes(data[:-20])
    with pytest.raises(ScenarioError, match=path.name):
        read_plant(path)


def test_a_mat_file_may_hold_a_struct_and_sparse_matrices(tmp_path):
    path = write(tmp_path / "p.mat", {"model": {**CART, "A": sparse.csc_array(CART["A"])}})
    assert read_plant(path).A.tolist() == [[0, 1], [0, -0.5]]


def test_an_ss_object_in_a_mat_file_is_skipped_or_else_explained(tmp_path):
    def element(kind, data):
        return struct.pack("=II", kind, len(data)) + data + bytes(-len(data) % 8)

    # MATLAB stores an object as an array of class 17: three names, then an opaque reference.
    path = tmp_path / "p.mat"
    io.savemat(path, {"reference": np.uint32(1)})
    names = b"".join(element(1, name) for name in (b"sys", b"MCOS", b"ss"))
    model = element(14, element(6, struct.pack("=II", 17, 0)) + names + path.read_bytes()[128:])
    path.write_bytes(path.read_bytes() + model)
    with pytest.raises(ScenarioError, match="ssdata"):
        read_plant(path)
    path.write_bytes(write(path, CART).read_bytes() + model)
    assert read_plant(path).B.tolist() == [[0], [2]]


def test_a_broken_hdf5_mat_file_is_refused_with_the_command_that_cures_it(tmp_path):
    (tmp_path / "p.mat").write_bytes(b"MATLAB 7.3 MAT-file".ljust(600))
    with pytest.raises(ScenarioError, match="'-v7'"):
        read_plant(tmp_path / "p.mat")


def test_pickled_objects_are_never_unpacked(tmp_path):
    objects = np.array([{}], dtype=object)
    assert read_plant(write(tmp_path / "p.npz", {**CART, "other": objects})).A.shape == (2, 2)
    with pytest.raises(ScenarioError, match="allow_pickle"):
        read_plant(write(tmp_path / "p.npz", {**CART, "A": objects}))


def test_a_small_file_of_a_huge_matrix_is_refused(tmp_path):
    with pytest.raises(ScenarioError, match="limit"):
        read_plant(write(tmp_path / "p.mat", {**CART, "A": sparse.csc_array((10**5, 10**5))}))


def test_every_public_plant_loads_with_weights(public, caplog):
    files = sorted(public.glob("plants/*.json"))
    assert len(files) == 20
    for file in files:
        plant = read_plant(file, process_noise=1, state_weight=1)
        stored = json.loads(file.read_text(encoding="utf-8"))
        assert (plant.A.tolist(), plant.C1.tolist()) == (stored["A"], stored["C1"])
        assert plant.E.shape[1] == len(stored["A"]) + len(stored["C1"])
    assert not caplog.messages
