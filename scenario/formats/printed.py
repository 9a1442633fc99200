"""Matrices as MATLAB, Octave and numpy print them, turned into MATLAB spelling."""

import re
from typing import NamedTuple

from h2sync.common.errors import ScenarioError

_FACTOR = re.compile(
    r"(?:\w+ ?= ?)?(?:\d+[×x]\d+ )?"
    r"(?:(\d+(?:\.\d*)?[eE][-+]?\d+) *[*×]|10(?:\^?\{?(-?\d+)\}? *×|\^(-?\d+) *\*))"
)
_COLUMNS = re.compile(r"Columns? (\d{1,9})(?: (?:through|and|to) (\d{1,9}))?:?")
_CHATTER = re.compile(r">>.*|(\w+ *= *)?(\d+ ?[×x] ?\d+( [a-zA-Z][\w ]*)?)?|Diagonal Matrix")
_RAISED = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹⁻", "0123456789-")
_CALL = re.compile(r"(?:(?:np|numpy)\.)?(?:as)?(?:array|matrix)\s*\(")
_ROW = re.compile(r"\[([^\[\];]*)\]")
_OPENING = re.compile(
    rf"(?:\w+\s*=\s*)?(?:(?:[-+.\deE]+ *\* *)?\[\s*[-+.\d\[]|{_CALL.pattern}|kron\()"
)
_REMARKS = re.compile(r"(?:\s*+(?:[%#]|```)[^\n]*+)*+\s*+")


class Display(NamedTuple):
    """A common factor, and blocks of rows with the first and last column that each claims."""

    factor: float
    blocks: list[str]
    spans: list[tuple[int, int]]


def is_printed(text: str) -> bool:
    """Whether a file's text is one matrix in brackets, or a printout that no table can mean."""
    remarks = _REMARKS.match(text, 0, 100_000)
    start = text[remarks.end() if remarks else 0 :][:2000]
    lines = [_plain(line) for line in start.split("\n")[:20]]
    return bool(_OPENING.match(start)) or any(map(_is_heading, lines))


def from_numpy(text: str, *, square: bool) -> str | None:
    """MATLAB spelling for `array([[…]])`, or None for other text.

    Without the call, `[[1, 2], [3, 4]]` is MATLAB's for one row of two blocks. It is taken for
    two rows only where a `square` matrix is wanted.
    """
    call = _CALL.match(text)
    if call:
        end = text.rfind("]") + 1
        if not end or not re.fullmatch(
            r"(,\s*(dtype|shape)=[\w.'\" ,()]*)?\)\s*;?", text[end:].strip()
        ):
            raise ScenarioError("array( must hold one list of rows, and end with )")
        text = text[call.end() : end].strip()
    inner = text.rstrip("; \n")[1:-1]
    nested = text.startswith("[") and "[" in inner and not _ROW.sub("", inner).strip(", \n\t.")
    if (call or nested) and re.search(r"\.\.\.(,| *[-\d]|\n *\[)", text):
        raise ScenarioError(
            "numpy has left out entries (...): print with numpy.set_printoptions(threshold=10**7), "
            "or save the matrix to a file"
        )
    rows = [" ".join(row.split()) for row in _ROW.findall(inner if nested else text)]
    if call and not nested and not _ROW.fullmatch(text):
        raise ScenarioError("array( must hold one list of rows, and end with )")
    if call or (
        nested and square and all(len(re.findall(r"[^\s,]+", r)) == len(rows) for r in rows)
    ):
        return re.sub(r"\b(np|numpy)\.", "", ";".join(rows)).replace("**", "^")
    return None


def from_display(text: str) -> Display | None:
    """The parts of what MATLAB or Octave shows for a matrix, or None for other text."""
    lines = _below_titles([_plain(line) for line in text.split("\n")])
    factor, marked = 1.0, False
    blocks: list[list[str]] = [[]]
    spans: list[tuple[int, int]] = []
    for line in filter(None, lines):
        begun = bool(blocks[0])
        if (found := _FACTOR.fullmatch(line)) and not begun and factor == 1:
            factor, marked = float(found[1] or f"1e{found[2] or found[3]}"), True
        elif found := _COLUMNS.fullmatch(line):
            spans.append((int(found[1]), int(found[2] or found[1])))
            blocks += [[]] if begun else []
            marked = True
        elif not begun and _CHATTER.fullmatch(line):
            marked = marked or not line.endswith("=")
        elif line != ">>":
            blocks[-1].append(line)
    if not marked or "[" in text:
        return None
    return Display(factor, ["\n".join(block) for block in blocks], spans)


def _is_heading(line: str) -> bool:
    return bool(_FACTOR.fullmatch(line) or _COLUMNS.fullmatch(line))


def _below_titles(lines: list[str]) -> list[str]:
    """Without the words above a common factor or the first block of columns."""
    for index, line in enumerate(lines[:20]):
        if _is_heading(line):
            return lines[index:]
        if line and not (line[0].isalpha() or _CHATTER.fullmatch(line)):
            break
    return lines


def _plain(line: str) -> str:
    return " ".join(line.translate(_RAISED).strip(",; \t").split())
