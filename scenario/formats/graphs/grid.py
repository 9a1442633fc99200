"""The cells of a matrix in a table, and where its diagonal lies when cells are left empty."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import takewhile

import numpy as np

from h2sync.common.arrays import Array
from h2sync.common.limits import MATRIX_SIDE

from ... import notes
from ..cells import Row, Table, is_number, numbers, value_of
from ..matrix import check_shape
from .reading import Fit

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
