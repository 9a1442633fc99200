"""The cells of a matrix in a table, and where its diagonal lies when cells are left empty."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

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

    A triangle without its diagonal has an empty first row or first column, which the table has
    dropped. Its delimiters, or a header of `names`, show whether one was there.
    """
    first, last = body[0].line, body[-1].line
    # An edge list in which some weights are missing is ragged too, but it fills two columns.
    widest = max(len(row.cells) for row in body)
    if len(body) > 3 and widest in (2, 3) and all(all(row.cells) for row in body):
        return None
    tight = _square(body, names)
    if tight and tight.is_symmetric():
        return tight, Fit.SURE if tight.size > 3 or tight.is_hollow() else Fit.SHAPE, ""
    empty = [Row(line, []) for line in table.blank if first < line < last]
    written = all(any(row.cells[i : i + 1]) for i, row in enumerate(body))
    rows = body if written or len(empty) > MATRIX_SIDE else sorted([*body, *empty])
    plain = _square(rows, names)
    lower = _square([Row(first, []), *rows], names)
    upper = _square([*(Row(line, ["", *cells]) for line, cells in rows), Row(last, [])], names)
    if plain is None or lower is None or upper is None:
        return None
    wide = len(rows) + 1 == (names or table.width)
    shifted = None
    if wide and table.margin == 0 and first - 1 in table.blank and lower.is_hollow():
        shifted = lower
    elif wide and table.margin == 1 and last + 1 in table.blank and upper.is_hollow():
        shifted = upper
    if plain.is_hollow() and (written or not shifted):
        doubt = _doubt(plain.size, "with") if shifted else ""
        return plain, Fit.SURE if plain.size > 3 else Fit.ODD, doubt
    if shifted:
        return shifted, Fit.SURE, ""
    for grid in (upper, lower) if table.margin and first - 1 not in table.blank else (lower, upper):
        one_sided = not (np.triu(grid.values).any() and np.tril(grid.values).any())
        filled = any(
            len(row.cells) == i + 1 and all(row.cells) for i, row in enumerate(rows[1:], 1)
        )
        if grid.size == len(rows) + 1 > 3 and one_sided and (filled or not rows[-1].cells[0]):
            return grid, Fit.ODD, "" if names == grid.size else _doubt(grid.size, "without")
    return (plain, Fit.SHAPE, "") if plain.size == len(rows) > 3 else None


def _square(rows: Sequence[Row], names: int) -> Grid | None:
    """The smallest square around the rows, unless they are too few or too many for one."""
    width = max(len(row.cells) for row in rows)
    size = max(len(rows), width)
    size = names if names == size + 1 else size
    if size > MATRIX_SIDE + 1 or len(rows) < size - 2:
        return None
    return Grid(rows, size)


def _doubt(size: int, having: str) -> str:
    return (
        f"was read as a triangle {having} its diagonal, of {size} agents: to settle that, write "
        "the zeros of the diagonal, or put the agents' names above the columns"
    )
