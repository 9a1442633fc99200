"""Tables in text: CSV in every dialect, and columns set apart by tabs, bars or spaces."""

import csv
import re
from collections.abc import Iterator, Sequence
from itertools import islice, takewhile

from h2sync.common.errors import ScenarioError
from h2sync.common.limits import AGENTS, EDGES

from ..checks import check_count
from .cells import COMMENT, TITLE_ROWS, WIDE_DIGITS, Row, Table, is_number, tabulate

_DECLARED = re.compile(r'^"?sep=(.)"?$', re.IGNORECASE | re.MULTILINE)
_SPACED_DECIMALS = re.compile(r"[^\s,]+\s+[^\s,]+(\s+-?\d+(,\d+)?)+")
_WORD = re.compile(r'"([^"]*)"|(\S+)')
# networkx.write_edgelist ends each line with a dictionary of attributes, which stays one cell.
_ATTRIBUTES = re.compile(r"[\s,;](\{('.*)?\})$")
# A comment stands apart, so that an id such as "bus #3" is refused and not cut short.
_TAIL = re.compile(r"\s[#%](\s|$)|(?<=\d)\s+#")
_OPENS = re.compile(r'(^|[,;|\t])"[^"]*+$')
_CLOSES = re.compile(r'[^"]*+"($|[,;|\t])')
_SPECIAL = re.compile(r'[#%/`"{]')
_FILLER = ',;|"\t '
_CHUNK = 2**20


class Delimited:
    """A text table. Its rows can be gone through one by one, before memory is spent on them."""

    def __init__(self, text: str) -> None:
        check_count(text.count("\n"), 2 * EDGES, "lines")
        text = text if text.isascii() else text.translate(WIDE_DIGITS)
        declared = _DECLARED.search(text, 0, _CHUNK)
        self._text = _DECLARED.sub("", text) if declared else text
        filled = (line for _, line in self._lines() if line.strip(_FILLER))
        data = (_without_tail(line)[0] for line in filled if not _is_comment(line))
        self._delimiter = declared[1] if declared else _delimiter(list(islice(data, 200)))

    def table(self, most: int | None = None) -> Table:
        """The whole table, or its first `most` rows."""
        return tabulate(islice(self.rows(), most), self._delimiter, self._comments())

    def rows(self) -> Iterator[Row]:
        """Each line that is no comment, with its empty cells."""
        delimiter, special = self._delimiter, _SPECIAL.search(self._text) is not None
        for index, line in self._lines():
            if len(line) > AGENTS:
                cells = line.count(delimiter) if delimiter != " " else len(line.split(None, AGENTS))
                check_count(cells, AGENTS, f"columns in line {index}")
            if not line.strip(_FILLER):
                if delimiter != " " and delimiter in line:
                    yield Row(index, [""] * (line.count(delimiter) + 1))
            elif not (special and _SPECIAL.search(line)):
                yield Row(index, _split(line, delimiter))
            elif not _is_comment(line):
                line, attributes = _without_tail(line)
                try:
                    yield Row(index, _split(line, delimiter) + attributes)
                except csv.Error as error:
                    raise ScenarioError(f"line {index}: {error}") from None

    def _lines(self) -> Iterator[tuple[int, str]]:
        return _rejoined(self._plain_lines()) if '"' in self._text else self._plain_lines()

    def _plain_lines(self) -> Iterator[tuple[int, str]]:
        text, start, index = self._text, 0, 1
        while start < len(text):
            end = text.find("\n", start + _CHUNK)
            end = len(text) if end < 0 else end
            lines = text[start:end].split("\n")
            yield from enumerate(lines, index)
            start, index = end + 1, index + len(lines)

    def _comments(self) -> list[Row]:
        """The comments above the data, as cells: one of them may be the header."""
        filled = ((index, line) for index, line in self._lines() if line.strip(_FILLER))
        found = []
        for index, line in islice(takewhile(lambda item: _is_comment(item[1]), filled), TITLE_ROWS):
            bare = line[:10_000].replace('"', "").strip().lstrip("#%/")
            found.append(Row(index, _split(bare, self._delimiter)))
        return found


def _rejoined(lines: Iterator[tuple[int, str]]) -> Iterator[tuple[int, str]]:
    """The lines, with those joined again that a break within a quoted cell has parted."""
    held: list[tuple[int, str]] = []
    for index, line in lines:
        odd = line.count('"') % 2
        if held and odd and _CLOSES.match(line):
            yield held[0][0], "\n".join([*(part for _, part in held), line])
            held = []
        elif held and '"' not in line and len(held) < TITLE_ROWS:
            held.append((index, line))
        else:
            yield from held
            held = [(index, line)] if odd and _OPENS.search(line) and not _is_comment(line) else []
            if not held:
                yield index, line
    yield from held


def _is_comment(line: str) -> bool:
    return COMMENT.match(line.strip().lstrip('"')) is not None


def _without_tail(line: str) -> tuple[str, list[str]]:
    """The line without a comment at its end, and any attributes that stood there."""
    if line.rstrip().endswith("}") and (attributes := _ATTRIBUTES.search(line.rstrip())):
        return line[: attributes.start()], [attributes[1]]
    comment = _TAIL.search(line)
    return line[: comment.start()] if comment else line, []


def _delimiter(lines: Sequence[str]) -> str:
    unquoted = [re.sub(r'"[^"]*"', "x", line) for line in lines]
    # The last lines count for more, because titles and headers stand at the top.
    last = unquoted[(len(lines) - 1) // 2 :] if len(lines) > 2 else unquoted[-1:]
    for mark in "\t;|,":
        if _is_rectangle(last, mark) and (
            any(mark in line.strip(mark + " ") for line in unquoted)
            or len({line.startswith(mark) for line in unquoted}) > 1
        ):
            return mark
    bare = [line.strip() for line in last]
    for mark in ";,|\t":
        if mark == "," and all(
            _SPACED_DECIMALS.fullmatch(line) or re.search(r"[^,\s] *\t", line)
            for line in bare
            if "," in line
        ):
            continue
        within = sum(mark in line.rstrip(mark) for line in bare)
        if 2 * within > len(bare) or (within and all(mark in line for line in bare)):
            # Tabs that only align columns, alone or among spaces, act as spaces do.
            aligned = mark == "\t" and any("\t" not in line for line in bare)
            return " " if aligned else mark
    return " "


def _is_rectangle(lines: Sequence[str], mark: str) -> bool:
    """Whether the mark gives each line as many cells, each a plain word, a number or empty."""
    counts = {line.count(mark) for line in lines}
    if len(counts) != 1 or not 0 < min(counts) <= AGENTS:
        return False
    cells = (cell for line in lines[:20] for cell in line.split(mark))
    return all(is_number(cell) or not re.search(r"[\s,;|]", cell) for cell in cells)


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        if '"' not in line:
            return line.rstrip("; \t").split()
        return [quoted.strip() or word for quoted, word in _WORD.findall(line.rstrip("; \t"))]
    if '"' in line:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    else:
        cells = line.split(delimiter)
    return [cell.strip() for cell in cells]
