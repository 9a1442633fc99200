"""Adjacency and Laplacian matrices as tables: bare, or with names on top, at the side or both."""

import re
from collections.abc import Sequence

from h2sync.common.errors import ScenarioError
from h2sync.common.limits import MATRIX_SIDE

from ... import notes
from ..cells import TITLE_ROWS, Row, Table, is_number, value_of
from ..matrix import check_shape
from .edge_header import is_edge_header, is_indexed_list, likely_ends, named_ends
from .grid import Grid, is_entry, is_gap, place
from .links import Keys, Links
from .reading import Fit, Reading

_FACTOR = re.compile(r"(\w+ ?= ?)?[-+\d.,eE^]+ ?[*×]")
# A line such as "W = 3×3" may happen to have one word for each column.
_PROMPT = re.compile(r"=|>>>?|\d+×\d+")
_FIRST_ROW = (
    "its first row and column were read as {}, but may be {}: set graph.header to true or false"
)


def as_matrix(table: Table, keys: Keys, suffix: str) -> Reading:
    """Its hallmarks are the same names on two sides, or an empty or Laplacian diagonal."""
    if len(table.rows) > MATRIX_SIDE + TITLE_ROWS:
        size = len(table.rows[-1].cells)
        fit = Fit.SHAPE if size > MATRIX_SIDE else Fit.NONE
        return Reading(fit, lambda: _refuse(size))
    if is_indexed_list(table.rows):
        return Reading(Fit.NONE, _refuse)
    found = None if keys.header is False else _labelled(table, keys)
    return found or _gappy(table, keys) or _full(table, keys) or Reading(Fit.NONE, _refuse)


def _refuse(size: int = 0) -> Links:
    check_shape((size, size), "the matrix")
    raise ScenarioError("is not a square table of numbers, with or without agents' names")


def _labelled(table: Table, keys: Keys) -> Reading | None:
    """A matrix whose rows begin with names, which a header may repeat in any order."""
    rows = table.rows
    widest = table.width - table.margin
    for start in range(max(0, len(rows) - widest), min(TITLE_ROWS, len(rows) - 1)):
        body, header = rows[start:], rows[start - 1].cells if start else []
        names = [row.cells[0] for row in body]
        size, top = len(names), [cell.casefold() for cell in header[-len(names) :]]
        if max(len(row.cells) for row in body) > size + 1 or len(header) > size + 1:
            continue
        # A symmetric matrix repeats its first row down its first column, just as names do.
        corner = header[0] if len(header) > size else ""
        if (is_number(corner) and not keys.header) or not all(names):
            continue
        inner = [Row(row.line, row.cells[1:]) for row in body]
        if top == [f"v{name}" for name in names]:  # R calls its columns V1, V2, …
            top = names
        if len(set(top)) == size and sorted(top) == sorted(name.casefold() for name in names):
            places = {name: index for index, name in enumerate(top)}
            grid = Grid(inner, size, [places[name.casefold()] for name in names])
        elif size > 2 and sum(map(bool, header)) < 2 and not any(map(is_entry, names)):
            grid = Grid(inner, size)
            full = all(len(row.cells) == size for row in inner) and is_number(inner[-1].cells[0])
            # A spreadsheet stores no last column that is empty.
            wide = widest == size + 1 or (widest == size and grid.has_no_diagonal())
            # A title above a triangle passes for the name of an empty first row.
            if widest == size and not inner[0].cells and Grid(inner[1:], size).is_hollow():
                continue
            if not (full or (wide and grid.is_numeric() and grid.is_hollow())):
                continue
        else:
            continue
        # An edge list has at most three columns, and so can look like a matrix of two agents.
        if max(len(row.cells) for row in (*body, Row(0, header))) <= 3:
            framed = len(header) > size
            written = all(is_number(cells[i]) for i, cells in enumerate(grid.cells))
            if not ((framed or written) and grid.is_hollow()):
                continue
        titles = rows[: max(start - 1, 0)]
        if keys.header or header[1:] != names or not all(map(is_number, names)):
            return _reading(Fit.SURE, grid, table, names, titles)
        return _mirrored(table, keys, grid, header, titles)
    return None


def _mirrored(
    table: Table, keys: Keys, grid: Grid, header: list[str], titles: Sequence[Row]
) -> Reading | None:
    """The same numbers across the top as down the side are names, or a symmetric matrix's own."""
    corner, *names = header
    values = [value_of(name) for name in names]
    whole, bare = all(value.is_integer() for value in values), grid.has_no_diagonal()
    if (corner and is_gap(corner) and bare) or (not whole and (bare or min(values) < 1)):
        return None
    if whole and (corner or not bare or _is_numbering(names)):
        return _reading(Fit.SURE, grid, table, names, titles)
    if titles and len(titles[-1].cells) == len(header):
        return None
    if 0 in values and values != sorted(values):
        return _gappy(table, keys, _FIRST_ROW.format("weights", "the agents' names"))
    doubt = _FIRST_ROW.format("the agents' names", "weights")
    return _reading(Fit.SURE, grid, table, names, titles, doubt)


def _is_numbering(names: list[str]) -> bool:
    numberings = ([str(first + n) for n in range(len(names))] for first in (0, 1))
    return len(names) > 2 and names in numberings


def _gappy(table: Table, keys: Keys, doubt: str = "") -> Reading | None:
    """A matrix with empty cells: on the diagonal, in one triangle, or for every zero."""
    rows, start = table.rows, len(table.rows)
    while start > bool(keys.header) and all(map(is_entry, rows[start - 1].cells)):
        start -= 1
    body, header = rows[start:], rows[start - 1].cells if start else []
    if not body or all(len(row.cells) == len(body[0].cells) > 1 and all(row.cells) for row in body):
        return None
    names = header if len(header) > 1 and all(header) else []
    placed = None if named_ends(header) else place(body, table, len(names))
    if placed is None:
        return None
    grid, fit, own_doubt = placed
    return _reading(fit, grid, table, names, rows[:start], doubt or own_doubt)


def _full(table: Table, keys: Keys) -> Reading | None:
    """A square with every cell filled, perhaps below a row of names."""
    size = len(table.rows[-1].cells)
    body, above = table.rows[-size:], table.rows[:-size]
    header = above[-1].cells if above else []
    if size < 2 or len(body) < size or any(len(row.cells) != size for row in body):
        return None
    if any(len(row.cells) > 1 and all(map(is_number, row.cells)) for row in above[:-1]):
        return None
    grid = Grid(body, size)
    below_numbers = len(header) > 1 and is_number(header[-1]) and not keys.header
    if named_ends(header):
        fit = Fit.NONE
    elif not grid.is_numeric():
        # A few words in a wide table are slips in a matrix, which are reported by line.
        slips = sum(not is_entry(cell) for row in body for cell in row.cells)
        fit = Fit.SHAPE if size > max(3, slips) else Fit.NONE
    elif size > 3:
        fit = Fit.SURE if grid.is_hollow() or grid.is_symmetric() else Fit.SHAPE
    else:
        fit = _small_fit(grid, keys, below_numbers=below_numbers)
        fit = Fit.NONE if fit < Fit.SURE and is_edge_header(header) else fit
    ends = likely_ends(header) if fit == Fit.SHAPE and len(header) == size else None
    if ends and all(row.cells[end].isdigit() for row in body for end in ends):
        fit = Fit.NONE
    return _reading(fit, grid, table, header, above)


def _small_fit(grid: Grid, keys: Keys, *, below_numbers: bool) -> Fit:
    """Up to three columns wide, a square could also be edges."""
    hollow, symmetric = grid.is_hollow(), grid.is_symmetric()
    if below_numbers:
        return Fit.CLEAN if grid.size == 3 and hollow and symmetric else Fit.NONE
    if hollow and (symmetric or grid.size == 3):
        return Fit.SURE
    if not (hollow or all(is_number(cell) for cells in grid.cells for cell in cells)):
        return Fit.NONE
    if grid.size == 2:
        # As edges, these would be negative ids, or a loop and a link.
        if hollow and (grid.values.min() < 0 or (keys.directed and not grid.values.any(1).all())):
            return Fit.SURE
        return (Fit.FAINT, Fit.SHAPE, Fit.ODD)[hollow + bool(keys.directed)]
    return Fit.CLEAN if symmetric else Fit.SHAPE


def _reading(
    fit: Fit, grid: Grid, table: Table, names: list[str], titles: Sequence[Row], doubt: str = ""
) -> Reading:
    def read() -> Links:
        if doubt:
            notes.warn(doubt)
        for line, cells in titles:
            text = " ".join(cells).strip()
            if _FACTOR.fullmatch(text) or (is_number(text) and value_of(text) != grid.size):
                notes.warn(
                    f"line {line} ({text}) was skipped as a title: if it is a common factor, "
                    "multiply the entries by it; otherwise remove it, or put # before it"
                )
        named = len(names) == grid.size and not any(map(_PROMPT.fullmatch, names))
        agents = names if named else None
        return Links(matrix=grid.matrix(table.delimiter), agents=agents)

    return Reading(fit, read)
