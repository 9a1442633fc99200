"""Matrices and scripts in MATLAB spelling. The text is parsed, and never run as code."""

import re
from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from h2sync.common.arrays import Array
from h2sync.common.errors import ScenarioError
from h2sync.common.wording import brief

from ..checks import located
from .arithmetic import FUNCTIONS, Budget, evaluate, join
from .binary import Variables, ready
from .expressions import joined_lines, without_comments
from .printed import Display, from_display, from_numpy


def parse_matlab(text: str, *, square: bool = False) -> Array:
    """The matrix that `text` spells or shows, such as `[0 1; -9.81/2 0]` or `0.1 * eye(3)`.

    `square` says that a square matrix is wanted, which settles what nested brackets mean.
    """
    text = without_comments(text)
    if display := from_display(text):
        return _displayed(display)
    text = re.sub(r"^\w+\s*=", "", text.strip()).strip()
    return evaluate(from_numpy(text, square=square) or text, {}, Budget())


def _displayed(display: Display) -> Array:
    budget = Budget()
    blocks = [evaluate(block, {}, budget) for block in display.blocks]
    ends = np.cumsum([0] + [block.shape[1] for block in blocks]).tolist()
    if display.spans and display.spans != [(a + 1, b) for a, b in pairwise(ends)]:
        raise ScenarioError("the columns are not those that the headings name: paste all blocks")
    with np.errstate(all="ignore"):
        return join([blocks], budget) * display.factor


_MATRIX = rf"\[\s*+[-+.\d\[]|\b(?:{'|'.join(FUNCTIONS)}|array)\("
_ASSIGNS_MATRIX = re.compile(
    rf"(?:^|;)[ \t]*+[A-Za-z]\w*+ *+=\s*+[^\n%#=]*?(?:{_MATRIX})", re.MULTILINE
)
_ASSIGNMENT = re.compile(r"([A-Za-z]\w*)\s*=(.*)", re.DOTALL)
_HARMLESS = re.compile(r"(clear|clc|close|format)( \w+)*|import numpy( as np)?")


def is_script(text: str) -> bool:
    """Whether a line near the top of the text assigns a matrix to a name."""
    lines = (line for line in text[:20_000].split("\n") if not line.lstrip().startswith(("%", "#")))
    return _ASSIGNS_MATRIX.search("\n".join(lines)) is not None


def script_variables(text: str) -> Variables:
    """The last value of each name. A later line may use the names above it."""
    values: dict[str, Array] = {}
    budget = Budget()
    for statement in _statements(joined_lines(without_comments(text))):
        if found := _ASSIGNMENT.fullmatch(statement):
            name, expression = found[1], found[2].strip()
            with located(name):
                expression = from_numpy(expression, square=True) or expression
                values[name] = evaluate(expression, values, budget)
        elif not _HARMLESS.fullmatch(statement):
            raise ScenarioError(
                f"{brief(statement)} is no plain assignment, and a script is never run: remove "
                "it, or run the script in MATLAB and save the matrices"
            )
    return ready(values)


def _statements(text: str) -> Iterator[str]:
    depth = start = 0
    text = re.sub(r"=\s+", "= ", text)
    for mark in re.finditer(r"[\[\]();,\n]|\Z", text):
        depth += (mark[0] in ("[", "(")) - (mark[0] in ("]", ")"))
        if not mark[0] or (depth <= 0 and mark[0] in ";,\n"):
            statement = text[start : mark.start()].strip()
            start = mark.end()
            if statement:
                yield statement
