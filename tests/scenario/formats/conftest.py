import pytest

from h2sync.scenario import load

CART = {"A": [[0, 1], [0, 0]], "B": [0, 1], "C": [1, 0]}


@pytest.fixture
def with_graph():
    """The scenario of carts on this graph."""
    return lambda graph, **tables: load({"plant": CART, "graph": graph, **tables})


@pytest.fixture
def with_file(tmp_path, with_graph):
    """The scenario of carts on the graph in a file with this text."""

    def with_file(text, name="graph.txt", **keys):
        (tmp_path / name).write_text(text, encoding="utf-8")
        return with_graph({"file": tmp_path / name, **keys})

    return with_file


@pytest.fixture
def with_plant():
    """The scenario of two agents with this plant."""
    return lambda plant, **tables: load({"plant": plant, "graph": {"edges": [[1, 2]]}, **tables})
