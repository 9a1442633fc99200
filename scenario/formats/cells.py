"""Text tables as people and spreadsheets save them: rows of cells, and the numbers in them."""

import csv
import re
from collections.abc import Sequence
from dataclasses import dataclass

from h2sync.common.errors import ScenarioError
from h2sync.common.limits import EDGES
from h2sync.common.wording import brief

from ..values import check_count

# A spreadsheet's error, such as #REF!, is a broken cell and no comment.
_COMMENT = re.compile(r"#(?![A-Z/0]+[!?]|N/A)|%|//|```")
_NUMBER = re.compile(r"[-+\u2212]?(\d+([.,]\d*)?|[.,]\d+)([eE][-+]?\d+)?")
_THOUSANDS = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")
_SPACED_DECIMALS = re.compile(r"[^\s,]+\s+[^\s,]+(\s+-?\d+(,\d+)?)+")
_WIDE_DIGITS = str.maketrans("０１２３４５６７８９．－", "0123456789.-")
_WORD = re.compile(r'"([^"]*)"|(\S+)')
# networkx.write_edgelist ends each line with a dictionary of attributes.
_ATTRIBUTES = re.compile(r"[\s,;]\{('.*)?\}$")


@dataclass(frozen=True, slots=True)
class Row:
    """The trimmed cells of one line, without the empty ones at its end."""

    line: int
    cells: list[str]


def is_number(cell: str) -> bool:
    """Whether the cell is a number, with either a decimal point or a decimal comma."""
    return _NUMBER.fullmatch(cell) is not None


def split_rows(text: str, weight: str) -> tuple[list[Row], str]:
    """The rows that hold anything, and the delimiter, which is " " for any run of spaces."""
    check_count(text.count("\n"), 2 * EDGES, "lines")
    lines, delimiter = [], ""
    text = text.translate(_WIDE_DIGITS)
    for index, line in enumerate(text.split("\n"), 1):
        bare = line.strip()
        if declared := re.fullmatch(r'"?sep=(.)"?', line, re.IGNORECASE):
            delimiter = declared[1]
        elif bare.strip(',;|"\t ') and not _COMMENT.match(bare.lstrip('"')):
            lines.append((index, _without_tail(line, weight)))
    delimiter = delimiter or _delimiter([line for _, line in lines[:200]])
    rows = []
    for index, line in lines:
        try:
            cells = _split(line, delimiter)
        except csv.Error as error:
            raise ScenarioError(f"line {index}: {error}") from None
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            rows.append(Row(index, cells))
    # A table need not start in the sheet's first column.
    margin = min((next(i for i, cell in enumerate(row.cells) if cell) for row in rows), default=0)
    return [Row(row.line, row.cells[margin:]) for row in rows] if margin else rows, delimiter


def numbers(cells: Sequence[tuple[int, str]], delimiter: str) -> list[float]:
    """The values of (line, cell) pairs. They are read together, to tell what a comma means."""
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
        mark for mark, found in marked.items() if not all(_THOUSANDS.fullmatch(c) for _, c in found)
    } or {"," if delimiter == ";" and marked[","] else "."}
    for mark, found in marked.items():
        if found and mark not in decimal:
            line, cell = found[0]
            raise ScenarioError(
                f"line {line}: {cell} is ambiguous, because {mark!r} may mark decimals or "
                f"thousands here: write {cell.replace(mark, '')} or {cell}0"
            )
    return [float(cell.replace(",", ".").replace("\u2212", "-")) for _, cell in cells]


def _without_tail(line: str, weight: str) -> str:
    if attributes := "{" in line and _ATTRIBUTES.search(line.rstrip()):
        value = re.search(rf"'{re.escape(weight)}': (?:np\.\w+\()?([^,)}}]+)", attributes[0])
        return line[: attributes.start() + 1] + (value[1] if value else "")
    # A comment stands apart, so that an id such as "bus #3" is refused and not cut short.
    if comment := re.search(r"\s[#%](\s|$)|(?<=\d)\s+#", line):
        return line[: comment.start()]
    return line


def _delimiter(lines: Sequence[str]) -> str:
    bare = [re.sub(r'"[^"]*"', "x", line).strip() for line in lines]
    # The last lines count for more, because titles and headers stand at the top.
    bare = bare[(len(bare) - 1) // 2 :] if len(bare) > 2 else bare[-1:]
    for mark in ";,|\t":
        if mark == "," and all(
            _SPACED_DECIMALS.fullmatch(line) or re.search(r"[^,\s] *\t", line)
            for line in bare
            if "," in line
        ):
            continue
        if 2 * sum(mark in line.rstrip(mark) for line in bare) > len(bare):
            # Tabs that only align columns, alone or among spaces, act as spaces do.
            aligned = mark == "\t" and any("\t" not in line for line in bare)
            return " " if aligned else mark
    return " "


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        return [quoted.strip() or word for quoted, word in _WORD.findall(line.rstrip("; \t"))]
    if '"' in line:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    else:
        cells = line.split(delimiter)
    return [cell.strip() for cell in cells]
