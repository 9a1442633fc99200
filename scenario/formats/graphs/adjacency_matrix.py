"""Adjacency and Laplacian matrices as tables: bare, or with names on top, at the side or both."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import takewhile

import numpy as np

from h2sync.common.arrays import Array
from h2sync.common.errors import ScenarioError
from h2sync.common.limits import MATRIX_SIDE

from ... import notes
from ..cells import TITLE_ROWS, Row, Table, is_number, numbers, value_of
from ..matrix import check_shape
from .edge_list import is_edge_header, is_indexed_list, likely_ends, named_ends
from .links import Fit, Keys, Links, Reading

_DASHES = frozenset(("", "-", "--", "–", "—", "\u2212", "·", "."))
# These mean "no link" only on the diagonal, or where they fill a whole triangle.
_BLANKS = _DASHES | {"nan", "na", "n/a", "#n/a", "none", "null", "inf", "∞", "x", "*", "/", "\\"}


def is_gap(cell: str) -> bool:
    """Whether the cell is empty, or holds what people write for an entry that does not exist."""
    return cell.casefold() in _BLANKS


def is_entry(cell: str) -> bool:
    """Whether the cell can stand in a matrix."""
    return is_number(cell) or is_gap(cell)


@dataclass(frozen=True)
class Grid:
    """Rows in a square of `size`, in which cells that are missing are empty.

    `order` gives, for each row, the column that belongs to the same agent.
    """

    rows: Sequence[Row]
    size: int
    order: list[int] | None = None

    @cached_property
    def cells(self) -> list[list[str]]:
        """The square, with its columns in the order of its rows."""
        rows = [row.cells for row in self.rows] + [[]] * (self.size - len(self.rows))
        square = [cells + [""] * (self.size - len(cells)) for cells in rows]
        return [[cells[i] for i in self.order] for cells in square] if self.order else square

    @cached_property
    def values(self) -> Array:
        """The numbers, to judge the square by. Any other cell is 0."""
        known = {cell for cells in self.cells for cell in cells}
        value = {cell: value_of(cell) if is_number(cell) else 0.0 for cell in known}
        return np.array([[value[cell] for cell in cells] for cells in self.cells]).clip(-1e99, 1e99)

    def is_numeric(self) -> bool:
        """Whether all cells are entries."""
        return all(map(is_entry, {cell for cells in self.cells for cell in cells}))

    def is_symmetric(self) -> bool:
        """Whether it equals its transpose, and holds more than a diagonal."""
        return np.array_equal(self.values, self.values.T) and bool(np.triu(self.values, 1).any())

    def is_hollow(self) -> bool:
        """Whether the diagonal is that of an adjacency matrix or of a Laplacian."""
        if not all(is_entry(cells[i]) for i, cells in enumerate(self.cells)):
            return False
        diagonal = self.values.diagonal()
        beside = self.values - np.diag(diagonal)
        return not diagonal.any() or bool(beside.min() < 0 and beside.max() <= 0)

    def has_no_diagonal(self) -> bool:
        """Whether no cell of the diagonal holds a number."""
        return all(is_gap(cells[i]) for i, cells in enumerate(self.cells))

    def matrix(self, delimiter: str) -> Array:
        """The checked numbers. A word that stands for no entry where one must be is refused."""
        check_shape((self.size, self.size), "the matrix")
        lines = [row.line for row in self.rows] + [0] * (self.size - len(self.rows))
        gaps = np.array([[cell.casefold() in _BLANKS for cell in cells] for cells in self.cells])
        spare = np.eye(self.size, dtype=bool)
        for triangle in (np.tri(self.size, dtype=bool), np.tri(self.size, dtype=bool).T):
            if gaps[triangle & ~spare].all():
                spare = triangle
        cells = [
            (line, "0" if cell in _DASHES or unused else cell)
            for line, row, skipped in zip(lines, self.cells, (gaps & spare).tolist(), strict=True)
            for cell, unused in zip(row, skipped, strict=True)
        ]
        values = np.array(numbers(cells, delimiter)).reshape(self.size, self.size)
        if ((values == 0) & ~gaps & ~spare).any():
            for row, column in np.argwhere(gaps & ~spare & ~(gaps.T & ~spare.T))[:1]:
                notes.warn(
                    f"row {row + 1}, column {column + 1} of the matrix is empty, though other "
                    "zeros are written out, and was read as no link: fill it in"
                )
        return values


def place(body: Sequence[Row], table: Table, names: int) -> tuple[Grid, Fit, str] | None:
    """The square that these gappy rows lie in, how well it fits, and any doubt about it.

    The table has dropped empty rows and columns, such as the first of a triangle without its
    diagonal. Their delimiters, or a header of `names`, may show that they were there.
    """
    if shifted := _flush_left(body):
        return shifted, Fit.SURE, ""
    # An edge list in which some weights are missing is ragged too, but it fills two columns.
    widest = max(len(row.cells) for row in body)
    if len(body) > 3 and widest in (2, 3) and all(all(row.cells) for row in body):
        return None
    written = all(any(row.cells[i : i + 1]) for i, row in enumerate(body))
    empty = [Row(line, []) for line in table.blank if body[0].line < line < body[-1].line]
    tight, rows = _square(body, names), body if written else sorted([*body, *empty])
    plain, framed = _square(rows, names), _framed([*body, *empty], table, names or table.width)
    # Zeros may lie beside an empty diagonal, but a Laplacian's degrees or dashes do not.
    hollow = plain is not None and plain.is_hollow()
    firm = plain and written and hollow and (plain.values.min() < 0 or plain.has_no_diagonal())
    if framed and not firm:
        return framed, Fit.SURE, _doubt(framed.size) if written and hollow and not names else ""
    if tight and tight.is_symmetric():
        return tight, Fit.SURE if tight.size > 3 or tight.is_hollow() else Fit.SHAPE, ""
    if plain is None:
        return None
    if hollow:
        # A spreadsheet stores no last column that is empty, so only an empty first row is left.
        unsure = (
            written and not firm and not table.margin and body[0].line == 2 and 1 in table.blank
        )
        doubt = _doubt(plain.size, "with") if unsure else ""
        return plain, Fit.SURE if plain.size > 3 else Fit.ODD, doubt
    if triangle := _triangle(rows, table):
        return triangle, Fit.ODD, "" if names == triangle.size else _doubt(triangle.size)
    return (plain, Fit.SHAPE, "") if plain.size == len(rows) > 3 else None


def _flush_left(rows: Sequence[Row]) -> Grid | None:
    """An upper triangle whose rows begin with the diagonal, as spaces cannot mark empty cells."""
    size = len(rows)
    if size < 3 or any(len(cells) != size - i or not cells[0] for i, (_, cells) in enumerate(rows)):
        return None
    grid = Grid([Row(line, [""] * i + cells) for i, (line, cells) in enumerate(rows)], size)
    return grid if grid.is_hollow() else None


def _framed(rows: list[Row], table: Table, size: int) -> Grid | None:
    """The square without a diagonal that the file's own empty cells draw, if they draw one."""
    if not len(rows) <= size <= MATRIX_SIDE + 1:
        return None
    first, last = min(rows).line, max(rows).line
    above, below = (
        len(list(takewhile(table.blank.__contains__, lines)))
        for lines in (range(first - 1, 0, -1), range(last + 1, last + size))
    )
    # An empty row and an empty column together only set the table off from the sheet's corner.
    if above + len(rows) + below != size or (above and table.margin):
        return None
    inner = [Row(line, [""] * table.margin + cells) for line, cells in sorted(rows)]
    if max(len(row.cells) for row in inner) > size:
        return None
    grid = Grid([Row(first, [])] * above + inner, size)
    return grid if grid.has_no_diagonal() else None


def _triangle(rows: Sequence[Row], table: Table) -> Grid | None:
    """The square around a triangle that has no diagonal, and nothing to show where it would be."""
    size, below_gap = len(rows) + 1, rows[0].line - 1 in table.blank
    lower = all(len(row.cells) <= i + 1 for i, row in enumerate(rows))
    upper = all(not any(row.cells[:i]) and len(row.cells) < size for i, row in enumerate(rows))
    if upper and size > 3 and not (lower and (below_gap or not table.margin)):
        return Grid([Row(line, ["", *cells]) for line, cells in rows], size)
    if lower and (size > 3 or below_gap):
        return Grid([Row(rows[0].line, []), *rows], size)
    return None


def _square(rows: Sequence[Row], names: int) -> Grid | None:
    """The smallest square around the rows, unless they are too few or too many for one."""
    width = max(len(row.cells) for row in rows)
    size = max(len(rows), width)
    size = names if names == size + 1 else size
    if size > MATRIX_SIDE + 1 or len(rows) < size - 2:
        return None
    return Grid(rows, size)


def _doubt(size: int, having: str = "without") -> str:
    return (
        f"was read as a triangle {having} its diagonal, of {size} agents: to settle that, put "
        "the agents' names above the columns, or fill the whole square"
    )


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


def has_names_last(table: Table) -> bool:
    """Whether the table ends in a square of entries with a word after each row."""
    size = len(table.rows[-1].cells) - 1
    return 1 < size <= len(table.rows) <= size + TITLE_ROWS and all(
        len(cells) == size + 1 and all(map(is_entry, cells[:-1])) and not is_entry(cells[-1])
        for _, cells in table.rows[-size:]
    )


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
