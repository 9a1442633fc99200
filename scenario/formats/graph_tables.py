"""Graphs in text tables. An adjacency or Laplacian matrix is told from an edge list here."""

from collections.abc import Sequence

import numpy as np

from h2sync.common.arrays import Array
from h2sync.common.errors import ScenarioError

from .cells import Row, is_number, numbers
from .delimited import Delimited
from .edge_list import edge_links, end_columns, named_later
from .links import Links, Weight
from .matrix import check_shape


def table_links(text: str, form: str | None, weight: Weight) -> Links:
    """The graph in a table. `form` is "edges" or "matrix", or None to tell from the content."""
    table = Delimited(text).table()
    rows, delimiter = table.rows, table.delimiter
    for _ in range(20):
        if rows and sum(map(bool, rows[0].cells)) < 2 and not named_later(rows[0].cells, rows[1:]):
            rows = rows[1:]
    if not rows or (len(rows) == 1 and end_columns(rows[0].cells)):
        raise ScenarioError("holds no edges: write two agents on each line, and a weight if any")
    if form != "edges" and (
        found := _labelled_matrix(rows, delimiter) or _bare_matrix(rows, delimiter, form)
    ):
        return found
    if form == "matrix":
        raise ScenarioError("is not a square table of numbers, with or without agents' names")
    if form is None and not rows[0].cells[0] and not end_columns(rows[0].cells):
        raise ScenarioError(
            f"line {rows[0].line} begins with an empty cell. An edge needs two agents, and a "
            "matrix with names needs the same agents across the top as down the side"
        )
    return edge_links(rows, delimiter, weight)


def _labelled_matrix(rows: Sequence[Row], delimiter: str) -> Links | None:
    """A matrix whose rows begin with names, which a header may repeat in any order."""
    widest = max(len(row.cells) for row in rows)
    for start in range(max(0, len(rows) - widest), min(20, len(rows) - 1)):
        body, header = rows[start:], rows[start - 1].cells if start else []
        names = [row.cells[0] for row in body]
        size, top = len(names), [cell.casefold() for cell in header[-len(names) :]]
        if max(len(row.cells) for row in body) > size + 1 or len(header) > size + 1:
            continue
        # A symmetric matrix repeats its first row down its first column, just as names do.
        if len(header) > size and is_number(header[0]):
            continue
        if len(set(top)) == size and sorted(top) == sorted(name.casefold() for name in names):
            order = [top.index(name.casefold()) for name in names]
        elif size > 2 and not header and all(len(row.cells) == size + 1 for row in body):
            order = list(range(size))
            if any(map(is_number, names)) or not is_number(body[-1].cells[1]):
                continue
        else:
            continue
        # An edge list has at most three columns, and so can look like a matrix of two agents.
        narrow = max(len(row.cells) for row in (*body, Row(0, header))) <= 3
        if narrow and not all(_is_zero(row.cells, 1 + order[i]) for i, row in enumerate(body)):
            continue
        values = _values([Row(row.line, row.cells[1:]) for row in body], delimiter)
        return Links(matrix=values[:, order], agents=names)
    return None


def _bare_matrix(rows: Sequence[Row], delimiter: str, form: str | None) -> Links | None:
    """A square table, perhaps below a row of names."""
    size = len(rows[-1].cells)
    body, above = rows[-size:], rows[:-size]
    header = above[-1].cells if above else []
    if size < 2 or len(body) < size or any(len(row.cells) != size for row in body):
        return None
    if any(all(map(is_number, row.cells)) for row in above[:-1]):
        return None
    words = sum(not is_number(cell) for row in body for cell in row.cells)
    # A few words in a wide table are slips in a matrix, which are reported by line.
    if form is None and (end_columns(header) or words > (size - 1 if size > 3 else 0)):
        return None
    values = _values(body, delimiter)
    if form or _is_matrix(values, below_numbers=bool(header) and is_number(header[-1])):
        return Links(matrix=values, agents=header if len(header) == size else None)
    return None


def _is_zero(cells: list[str], column: int) -> bool:
    return column < len(cells) and is_number(cells[column]) and not cells[column].strip("0.,")


def _values(rows: Sequence[Row], delimiter: str) -> Array:
    size = len(rows)
    check_shape((size, size), "the matrix")
    cells = [(row.line, cell or "0") for row in rows for cell in (row.cells + [""] * size)[:size]]
    return np.array(numbers(cells, delimiter)).reshape(size, size)


def _is_matrix(values: Array, *, below_numbers: bool) -> bool:
    """Whether a square table is a matrix. Up to three columns wide, it could also be edges."""
    hollow = not values.diagonal().any() or not np.round(values.sum(axis=1), 9).any()
    symmetric = np.array_equal(values, values.T)
    if len(values) == 2:
        return hollow and symmetric and not below_numbers
    if len(values) > 3 or (hollow and not below_numbers):
        return True
    if symmetric and (hollow or not below_numbers):
        raise ScenarioError(
            "is ambiguous, because it reads both as weighted edges and as the matrix of three "
            'agents: set graph.format to "edges" or "matrix"'
        )
    return False
