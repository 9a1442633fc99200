"""Random graphs and plants, written in each format and spelling, come back as they were."""

import random
import re

import numpy as np
import pandas as pd
import pytest
from scipy import signal, sparse

from h2sync.scenario import ScenarioError, notes, read_graph, read_plant
from h2sync.scenario.formats.columns import read_columns
from helpers import file_writers as writers

ROUNDS = 40
TIMES = {"discrete": ["Ts", "dt"], "respelled": ["ts", "sample_time", "SamplingPeriod"]}
STRUCTS = ("struct.mat", "struct73.mat")


@pytest.mark.parametrize("write", writers.NAMED + writers.NUMBERED)
@pytest.mark.parametrize("directed", [False, True])
def test_a_graph_comes_back_or_the_doubt_is_named(tmp_path, write, directed):
    draw, doubted = random.Random(f"{write.__name__} {directed}"), []
    for _ in range(ROUNDS):
        graph = writers.random_graph(draw, directed=directed, numbered=write in writers.NUMBERED)
        path = write(draw, tmp_path, graph)
        expected = {(a, b): weight for a, b, weight in graph.to_directed().edges(data="weight")}
        try:
            found = read_graph(path, directed=directed)
        except ScenarioError as error:
            said = [str(error)]
        else:
            said = found.notes
            if not said:
                links = {(a, b): weight for a, b, weight in found.links}
                assert links == pytest.approx(expected), path.read_bytes()
        doubted += said[:1]
        assert all(re.match(rf"{re.escape(str(path))}: .*: \w", text) for text in said)
    # Only small tables and those with empty cells can mean two things.
    tables = (writers.edge_list, writers.bare_matrix, writers.gappy_matrix, writers.named_matrix)
    assert len(doubted) <= (ROUNDS // 5 if write in tables else 0), doubted


@pytest.mark.parametrize("directed", [False, True])
def test_a_graph_comes_back_from_any_python_object(with_graph, directed):
    draw = random.Random(directed)
    for _ in range(8):
        graph = writers.random_graph(draw, directed=directed, numbered=True)
        matrix, order = writers.heard(graph), draw.sample(list(graph), len(graph))
        edges = list(graph.edges(data="weight"))
        frame = pd.DataFrame(matrix, index=list(graph), columns=list(graph)).loc[order, order[::-1]]
        sources = [
            *({"matrix": each} for each in (matrix, sparse.coo_array(matrix), frame)),
            *({"edges": each} for each in (graph, edges, pd.DataFrame(edges, columns=[*"uvw"]))),
        ]
        for source in sources:
            scenario = with_graph(source | {"directed": directed})
            assert set(scenario.graph.links) == set(graph.to_directed().edges(data="weight"))
            assert not scenario.warnings


@pytest.mark.parametrize("spelling", [".4f", ".4g", ".2f", ".3e"])
def test_a_laplacian_comes_back_however_it_was_rounded(with_file, spelling):
    draw = np.random.default_rng(3)
    for size in range(4, 12):
        weights = np.triu(draw.uniform(0.3, 3, (size, size)), 1)
        laplacian = np.diag((weights + weights.T).sum(axis=1)) - weights - weights.T
        text = "\n".join(",".join(format(value, spelling) for value in row) for row in laplacian)
        scenario = with_file(text)
        assert scenario.graph.laplacian.toarray() == pytest.approx(laplacian, abs=0.005 * size)
        assert not scenario.warnings


def test_a_profile_comes_back_from_any_table(tmp_path):
    draw = random.Random(4)
    for _ in range(ROUNDS):
        rows = [[t / 4, round(draw.uniform(-30, 30), 2)] for t in range(draw.randint(2, 9))]
        top = draw.choice([[["t", "speed"]], [["t", "speed"], ["s", "m/s"]], [["T(s)", "Speed"]]])
        columns = read_columns(writers.table(draw, tmp_path, top + rows))
        assert np.column_stack([columns.values("t"), columns.values("speed")]).tolist() == rows


def random_plant(draw):
    n, m, p = draw.integers(1, 5), draw.integers(1, 3), draw.integers(1, 3)
    shapes = {"A": (n, n), "B": (n, m), "C": (p, n)}
    return {name: draw.normal(size=shape).round(4) for name, shape in shapes.items()}


@pytest.mark.parametrize("name", ["p.mat", "p73.mat", "p.npz", "p.json", "p.m", *STRUCTS])
@pytest.mark.parametrize("form", ["plain", "lower", "discrete", "respelled", "textbook"])
def test_a_plant_comes_back_from_a_file(tmp_path, name, form):
    draw = np.random.default_rng([len(name), len(form)])
    for _ in range(6):
        model, keys = random_plant(draw), {}
        variables = dict(model)
        if form == "lower":
            variables = {key.lower(): value for key, value in model.items()}
        elif form in TIMES:
            held = signal.cont2discrete((*model.values(), 0), 0.05)
            variables = dict(zip("ABC", held, strict=False)) | {draw.choice(TIMES[form]): 0.05}
        elif form == "textbook":
            variables = {"A": model["A"], "B2": model["B"], "C2": model["C"]}
            keys = {"convention": form}
        with notes.collecting() as said:
            plant = read_plant(writers.write_variables(tmp_path / name, variables), **keys)
        assert ["plant.dt" in text for text in said] == [True] * (form == "respelled")
        for found, expected in zip((plant.A, plant.B, plant.C1), model.values(), strict=True):
            assert found == pytest.approx(expected, abs=1e-9 * (form in TIMES), rel=0)


@pytest.mark.parametrize(
    "spell",
    [
        writers.spelled,
        writers.computed,
        writers.displayed,
        writers.in_octave,
        repr,
        np.ndarray.tolist,
    ],
)
def test_a_plant_comes_back_from_any_spelling(with_plant, spell):
    draw = np.random.default_rng(1)
    for _ in range(20):
        model = random_plant(draw)
        plant = with_plant({name: spell(value) for name, value in model.items()}).plant
        for found, expected in zip((plant.A, plant.B, plant.C1), model.values(), strict=True):
            assert found == pytest.approx(expected, abs=1e-12)


@pytest.mark.parametrize("name", ["p.mat", "p73.mat", "p.npz", "p.json", "p.m"])
def test_a_transfer_function_keeps_its_response(tmp_path, name):
    draw = np.random.default_rng(2)
    for order in range(1, 6):
        num, den = draw.normal(size=draw.integers(1, order + 1)), draw.normal(size=order + 1)
        plant = read_plant(writers.write_variables(tmp_path / name, {"num": num, "den": den}))
        response = plant.C1 @ np.linalg.solve(2j * np.eye(order) - plant.A, plant.B)
        assert response.item() == pytest.approx(np.polyval(num, 2j) / np.polyval(den, 2j))
