"""Tables whose columns have names and hold numbers, such as a reference's profile."""

import re
import unicodedata
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import dropwhile
from pathlib import Path

import numpy as np

from h2sync.common.arrays import Array, frozen
from h2sync.common.errors import ScenarioError
from h2sync.common.limits import MAGNITUDE
from h2sync.common.wording import brief, suggest

from ..checks import located
from .cells import TITLE_ROWS, Row, Table, folded, is_number, numbers
from .delimited import Delimited
from .text import decode, read_bytes
from .xlsx import is_workbook, read_sheet

_BRACKETED = re.compile(r"[(\[]([^()\[\]]*)[)\]]$")
_SYMBOL = r"(?:[kcmμu]?(?:m|s|g|N|V|A|W|Pa|Hz|rad)|h|min|sec|seconds|deg|°C?|K|rpm|mph|kph|%|1)"
_UNIT = re.compile(rf"-?|[(\[].*[)\]]|{_SYMBOL}(?:\^?-?\d)?(?:[/*· ]?{_SYMBOL}(?:\^?-?\d)?){{0,3}}")


@dataclass(frozen=True)
class Columns:
    """A table below its header. A column is turned into numbers only when it is asked for.

    It is asked for by its heading, or by its number from 1.
    """

    names: tuple[str, ...]
    _units: tuple[str, ...]
    _rows: Sequence[Row]
    _delimiter: str
    _margin: int = 0

    @property
    def lines(self) -> list[int]:
        """Where in the file each row of data stands."""
        return [row.line for row in self._rows]

    def find(self, name: str) -> str | None:
        """The heading that means `name`, whatever its case, spacing and unit."""
        for same in (str, _bare, lambda text: folded(_bare(text)) or text):
            found = [heading for heading in self.names if same(heading) == same(name)]
            if len(found) > 1:
                raise ScenarioError(f"{len(found)} columns are called {brief(name)}: keep one")
            if found:
                return found[0]
        return None

    def unit(self, name: str | int) -> str:
        """The unit in the column's heading or in a row below it, or "" if there is none."""
        return self._units[self.index(name)]

    def cells(self, name: str | int) -> list[str]:
        """The column as it is written."""
        column = self.index(name)
        return ["".join(row.cells[column : column + 1]) for row in self._rows]

    def values(self, name: str | int) -> Array:
        """The column's numbers. Every row must have one."""
        cells = list(zip(self.lines, self.cells(name), strict=True))
        with located(f"column {brief(name)}"):
            for line in (line for line, cell in cells if not cell):
                raise ScenarioError(f"line {line} has no value: fill it in, or remove the line")
            # The other columns help to tell what a comma means.
            others = [
                (row.line, cell)
                for row in self._rows[:200]
                for cell in row.cells
                if is_number(cell)
            ]
            values = frozen(numbers(cells, self._delimiter, beside=others))
            for index in np.flatnonzero(np.abs(values) > MAGNITUDE):
                raise ScenarioError(f"line {cells[index][0]}: the limit is {MAGNITUDE:g} in size")
        return values

    def index(self, name: str | int) -> int:
        """Where the column stands among `names`."""
        if isinstance(name, int):
            first, last = self._margin + 1, self._margin + len(self.names)
            if not first <= name <= last:
                raise ScenarioError(f"there is no column {name}: they run from {first} to {last}")
            return name - first
        heading = self.find(name)
        if heading is None:
            raise ScenarioError(f"there is no column {brief(name)}: {suggest(name, self.names)}")
        return self.names.index(heading)


def read_columns(
    path: Path, *, encoding: str | None = None, sheet: object = None, by_number: bool = False
) -> Columns:
    """The columns of a text table or a workbook. `by_number` says that it needs no header."""
    data = read_bytes(path)
    if is_workbook(data):
        table = read_sheet(data, sheet, "reference.sheet")
    elif sheet is not None:
        raise ScenarioError("reference.sheet applies to .xlsx files only: leave it out")
    else:
        table = Delimited(decode(data, encoding)).table()
    return _numbered_columns(table) if by_number else named_columns(table)


def _numbered_columns(table: Table) -> Columns:
    """All from the first row that has a number. Headings count for their units alone."""
    rows = list(dropwhile(lambda row: not any(map(is_number, row.cells)), table.rows))
    if not rows:
        raise ScenarioError("has no rows of numbers")
    with suppress(ScenarioError):
        if (named := named_columns(table)).lines[0] >= rows[0].line:
            return named
    blank = ("",) * len(rows[0].cells)
    for row in (row for row in rows if len(row.cells) > len(blank)):
        raise ScenarioError(
            f"line {row.line} has {len(row.cells)} columns, but the first row has {len(blank)}: "
            "fill that in, and quote a decimal comma between commas"
        )
    return Columns(blank, blank, rows, table.delimiter, table.margin)


def named_columns(table: Table) -> Columns:
    """The columns below any titles, the header and a row of units."""
    header, units, rows = _split_header(table)
    rows = [row for row in rows if row.cells != header]
    if not rows:
        raise ScenarioError("has a header, but no rows of numbers below it")
    if table.delimiter == " ":
        header = re.findall(r"[^\n]+", re.sub(r"\n(?=[(\[])", " ", "\n".join(header)))
    for row in rows:
        if len(row.cells) > len(header):
            raise ScenarioError(
                f"line {row.line} has {len(row.cells)} columns, but the header names "
                f"{len(header)}: name every column, and quote a decimal comma between commas"
            )
    found = []
    for name, below in zip(header, units + [""] * len(header), strict=False):
        beside = _BRACKETED.search(_plain(name))
        found.append((beside[1] if beside else below.strip("()[]-")).strip())
    return Columns(tuple(header), tuple(found), rows, table.delimiter, table.margin)


def _split_header(table: Table) -> tuple[list[str], list[str], Sequence[Row]]:
    """The header, the units and the data. No row below the header is dropped for a bad cell."""
    rows, wordy = table.rows, []
    for index, row in enumerate(rows[:TITLE_ROWS]):
        count = sum(map(is_number, row.cells))
        if count > 1:
            break
        if not count:
            wordy.append(index)
    if wordy:
        wide = [index for index in wordy if len(rows[index].cells) > 1]
        last = wordy[-1]
        if last - 1 in wide and all(_UNIT.fullmatch(_plain(cell)) for cell in rows[last].cells):
            return rows[last - 1].cells, rows[last].cells, rows[last + 1 :]
        last = (wide or wordy)[-1]
        return rows[last].cells, [], rows[last + 1 :]
    # numpy.savetxt writes the header as a comment.
    if rows and table.comments and len(table.comments[-1].cells) >= len(rows[0].cells):
        return table.comments[-1].cells, [], rows
    raise ScenarioError(
        "has no header: name the columns in the first line, as in t,speed, or pick them by number "
        "with reference.columns, and convert units with reference.scale"
    )


def _plain(text: str) -> str:
    return unicodedata.normalize("NFKC", text[:200])


def _bare(name: str) -> str:
    return _BRACKETED.sub("", _plain(name)).strip() or name
