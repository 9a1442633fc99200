"""MATLAB scripts that only assign numbers and matrices to names. They are parsed, and never run."""

import re
from collections.abc import Iterator

from h2sync.common.arrays import Array
from h2sync.common.errors import ScenarioError
from h2sync.common.wording import brief

from ..location import located
from .matlab import evaluate, joined_lines, without_comments
from .matlab_functions import FUNCTIONS, Budget
from .printed import from_numpy
from .variables import Variables, ready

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
