"""Tables in Excel workbooks. Only stored values are read: no formula, macro or link is followed."""

import io
import re
import unicodedata
from collections.abc import Iterator
from contextlib import closing
from typing import Any

from h2sync.common.errors import ScenarioError
from h2sync.common.limits import EDGES, FILE_BYTES, MATRIX_SIDE
from h2sync.common.wording import brief, listing, suggest

from .. import notes
from ..checks import check_count
from .binary import check_unpacked, foreign_parser, open_zip
from .cells import COMMENT, TITLE_ROWS, Row, Table, cell_text, tabulate
from .delimited import Delimited

# A row is filled up to its last cell, so a few far cells would otherwise cost gigabytes.
_CELLS = 4 * EDGES
_ROWS = 2**20


def is_workbook(data: bytes) -> bool:
    """Whether this is an .xlsx file, under whatever name."""
    return data.startswith(b"PK\x03\x04") and b"xl/workbook" in data


def read_sheet(data: bytes, sheet: object, key: str) -> Table:
    """The table on `sheet`, a name or a number. Without one, the first sheet that has a table."""
    with foreign_parser("an .xlsx workbook"):
        formulas = _inspect(data)
        with closing(_open(data, values=True)) as book:
            title, table = _choose(book, sheet, key)
            if formulas:
                with closing(_open(data, values=False)) as written:
                    _refuse_uncomputed(book[title], written[title])
    if all(len(row.cells) == 1 for row in table.rows):
        # Text that was pasted into the first column.
        lines = {row.line: row.cells[0] for row in table.rows}
        text = "\n".join(lines.get(line, "") for line in range(1, max(lines, default=0) + 1))
        return Delimited(text).table()
    return table


def _inspect(data: bytes) -> bool:
    """Refuse what would blow up when it is unpacked, and tell whether any cell has a formula."""
    formulas = False
    with open_zip(data) as archive:
        check_unpacked(sum(member.file_size for member in archive.infolist()), FILE_BYTES)
        for member in archive.infolist():
            with archive.open(member) as file:
                content = file.read(member.file_size).replace(b"\0", b"")
            if b"<!ENTITY" in content:
                raise ScenarioError("defines XML entities, which are not read: save it again")
            formulas = formulas or re.search(rb"[<:]f[ >/]", content) is not None
    return formulas


def _open(data: bytes, *, values: bool) -> Any:
    from openpyxl import load_workbook

    return load_workbook(io.BytesIO(data), read_only=True, data_only=values, keep_links=False)


def _choose(book: Any, sheet: object, key: str) -> tuple[str, Table]:
    titles: list[str] = [page.title for page in book.worksheets]
    if type(sheet) is int and 1 <= sheet <= len(titles):
        sheet = titles[sheet - 1]
    if sheet is not None:
        if str(sheet) not in titles:
            raise ScenarioError(f"{key} {brief(sheet)} is unknown: {suggest(sheet, titles)}")
        return str(sheet), _table(book[str(sheet)])
    check_count(len(titles), 1000, f"sheets to search without {key}")
    shown = [title for title in titles if book[title].sheet_state == "visible"] or titles
    filled = [title for title in shown if _has_columns(book[title])] or shown[:1]
    if len(filled) > 1:
        notes.warn(
            f"the sheets {listing([brief(title) for title in filled])} all hold tables, and the "
            f"first was read: set {key} to the one that is meant"
        )
    return filled[0], _table(book[filled[0]])


def _cells(page: Any) -> Iterator[tuple[int, tuple[Any, ...]]]:
    # The size that a sheet states may be wrong, and cells beyond it would be dropped.
    page.reset_dimensions()
    count = 0
    for index, row in enumerate(page.iter_rows(), 1):
        count += len(row)
        if index > _ROWS or count > _CELLS:
            check_count(index, _ROWS, "rows")
            check_count(count, _CELLS, "cells")
        # Empty rows matter only within a matrix.
        if row or index < 2 * MATRIX_SIDE:
            yield index, row


def _has_columns(page: Any) -> bool:
    """Whether the sheet holds more than a column of notes."""
    lines = 0
    for _, row in _cells(page):
        filled = sum(cell.value is not None for cell in row)
        lines += filled
        if filled > 1 or lines > TITLE_ROWS:
            return filled > 1
    return False


def _table(page: Any) -> Table:
    rows: list[Row] = []
    comments: list[Row] = []
    begun = False
    for index, row in _cells(page):
        cells = [_text(cell.value) for cell in row]
        first = next(filter(None, cells), "")
        if first == "#" or not COMMENT.match(first):
            rows.append(Row(index, cells))
            begun = begun or bool(first)
        elif not begun:
            comments.append(Row(index, [cell.lstrip("#%/ ") for cell in cells if cell]))
    return tabulate(rows, ",", comments)


def _text(value: object) -> str:
    text = cell_text(value)
    return text if text.isascii() else unicodedata.normalize("NFC", text.replace("\xa0", " "))


def _refuse_uncomputed(values: Any, formulas: Any) -> None:
    """A program that writes a formula stores no result, and the cell would pass for empty."""
    for (_, stored), (_, written) in zip(_cells(values), _cells(formulas), strict=True):
        for value, formula in zip(stored, written, strict=True):
            if formula.data_type == "f" and value.value is None and value.data_type == "n":
                raise ScenarioError(
                    f"cell {formula.coordinate} holds a formula without its result: open the "
                    "workbook in a spreadsheet program and save it again, or write the number"
                )
