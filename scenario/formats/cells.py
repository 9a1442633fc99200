"""What every table is reduced to: rows of cells. Also the numbers in those cells."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from h2sync.common.errors import ScenarioError
from h2sync.common.wording import brief

from .. import notes

# A spreadsheet's error, such as #REF!, is a broken cell and no comment.
COMMENT = re.compile(r"#(?![A-Z/0]+[!?]|N/A)|%|//|```")
WIDE_DIGITS = str.maketrans("０１２３４５６７８９．－", "0123456789.-")
TITLE_ROWS = 20
"""Titles and headers are looked for in this many rows."""

_NUMBER = re.compile(r"[-+\u2212]?(\d+([.,]\d*)?|[.,]\d+)([eE][-+]?\d+)?")
_THOUSANDS = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")


class Row(NamedTuple):
    """The trimmed cells of one line."""

    line: int
    cells: list[str]


@dataclass(frozen=True)
class Table:
    """The rows that hold anything, without the empty cells at their ends.

    Empty rows and columns mean nothing in a list, but in a matrix they may be zeros. So the
    table remembers them: `margin` columns on the left, the `blank` lines that hold only
    delimiters, and the `width` in cells before anything was cut.
    """

    rows: Sequence[Row]
    delimiter: str = ","
    comments: Sequence[Row] = ()
    margin: int = 0
    width: int = 0
    blank: frozenset[int] = frozenset()


def tabulate(lines: Iterable[Row], delimiter: str = ",", comments: Sequence[Row] = ()) -> Table:
    """The table in these lines, whose lists of cells it takes over."""
    rows, blank, width = [], set(), 0
    for row in lines:
        cells = row.cells
        width = max(width, len(cells))
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            rows.append(row)
        else:
            blank.add(row.line)
    # A table need not start in the sheet's first column.
    margin = 0
    if rows and not any(row.cells[0] for row in rows):
        margin = min(next(i for i, cell in enumerate(row.cells) if cell) for row in rows)
        rows = [Row(row.line, row.cells[margin:]) for row in rows]
    return Table(rows, delimiter, comments, margin, width, frozenset(blank))


def cell_text(value: object) -> str:
    """A value from a spreadsheet or an array, as a text file would hold it."""
    if isinstance(value, float):
        return str(int(value)) if value.is_integer() and abs(value) < 1e15 else repr(float(value))
    return "" if value is None else str(value).translate(WIDE_DIGITS).strip()


def folded(cell: str) -> str:
    """A name without its case, spaces and punctuation."""
    return re.sub(r"[\W_]", "", cell.casefold())


def is_number(cell: str) -> bool:
    """Whether the cell is a number, with either a decimal point or a decimal comma."""
    return _NUMBER.fullmatch(cell) is not None


def value_of(cell: str) -> float:
    """The value of a cell that `is_number`. Only `numbers` can tell whether it is ambiguous."""
    return float(cell.replace(",", ".").replace("\u2212", "-"))


def numbers(
    cells: Sequence[tuple[int, str]], delimiter: str, beside: Sequence[tuple[int, str]] = ()
) -> list[float]:
    """The values of (line, cell) pairs.

    They are read together, and with the numbers `beside` them, to tell what a comma means.
    """
    marked: dict[str, list[tuple[int, str]]] = {",": [], ".": []}
    for line, cell in cells:
        if not is_number(cell):
            raise ScenarioError(
                f"line {line}: {brief(cell)} is not a number: write digits alone, with no unit "
                "and no thousands separator"
            )
        for mark, found in marked.items():
            if mark in cell:
                found.append((line, cell))
    # In 1,234 and 1.234 the mark may group thousands. Other cells, or the delimiter, settle it.
    decimal = {
        mark
        for mark, found in marked.items()
        if any(mark in cell and not _THOUSANDS.fullmatch(cell) for _, cell in (*found, *beside))
    }
    if not decimal and delimiter == ";" and marked["."] and not marked[","]:
        line, cell = marked["."][0]
        notes.warn(
            f"line {line}: {cell} was read with a decimal point, but beside semicolons a point "
            f"may mark thousands: write {cell.replace('.', '')} or {cell}0"
        )
    decimal = decimal or {"," if delimiter == ";" and marked[","] else "."}
    for mark, found in marked.items():
        if found and mark not in decimal:
            line, cell = found[0]
            raise ScenarioError(
                f"line {line}: {cell} is ambiguous, because {mark!r} may mark decimals or "
                f"thousands here: write {cell.replace(mark, '')} or {cell}0"
            )
    return [value_of(cell) for _, cell in cells]
