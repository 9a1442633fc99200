"""Matrices in MATLAB spelling. The text is parsed, and never run as code."""

import math
import re
from collections.abc import Callable, Iterator, Mapping
from itertools import pairwise

import numpy as np

from h2sync.common.arrays import Array
from h2sync.common.errors import ScenarioError
from h2sync.common.limits import MATLAB_CHARACTERS, MATRIX_SIDE
from h2sync.common.wording import brief

from ..checks import check_count, located
from .binary import Variables, ready
from .printed import Display, from_display, from_numpy

_SHAPED: dict[str, Callable[[int, int], Array]] = {
    "eye": np.eye,
    "zeros": lambda rows, columns: np.zeros((rows, columns)),
    "ones": lambda rows, columns: np.ones((rows, columns)),
}
_BY_ENTRY = {"sqrt": np.sqrt, "exp": np.exp, "sin": np.sin, "cos": np.cos, "tan": np.tan}
# The least and the most arguments of each.
_ARGUMENTS = {
    **dict.fromkeys((*_SHAPED, "diag"), (1, 2)),
    **{"kron": (2, 2), "blkdiag": (1, 100), "repmat": (2, 3)},
    **dict.fromkeys(_BY_ENTRY, (1, 1)),
}
FUNCTIONS = tuple(_ARGUMENTS)


class Budget:
    """The entries that one text may compute, so that a short text cannot ask for much."""

    def __init__(self) -> None:
        self._spent = 0

    def spend(self, entries: int) -> None:
        """Count these entries, and refuse if they are too many."""
        self._spent += entries
        check_count(self._spent, 4 * MATRIX_SIDE**2, "entries computed")


def call(name: str, values: list[Array], budget: Budget) -> Array:
    """What MATLAB gives for one of `FUNCTIONS`."""
    least, most = _ARGUMENTS[name]
    if not least <= len(values) <= most:
        wanted = str(least) if least == most else f"{least} to {most}"
        raise ScenarioError(f"{name} has {len(values)} arguments, but takes {wanted}")
    first = values[0]
    if name in _BY_ENTRY:
        budget.spend(first.size)
        return np.asarray(_BY_ENTRY[name](first))
    if name in _SHAPED:
        rows, columns = _sides(name, values)
        budget.spend(rows * columns)
        return _SHAPED[name](rows, columns)
    if name == "diag":
        return _diagonal(values, budget)
    if name == "blkdiag":
        from scipy.linalg import block_diag

        budget.spend(sum(len(block) for block in values) * sum(block.shape[1] for block in values))
        return np.asarray(block_diag(*values), dtype=float)
    if name == "repmat":
        rows, columns = _sides(name, values[1:])
        budget.spend(rows * columns * first.size)
        return np.tile(first, (rows, columns))
    budget.spend(first.size * values[1].size)
    return np.asarray(np.kron(first, values[1]), dtype=float)


def _sides(name: str, values: list[Array]) -> tuple[int, int]:
    if any(value.size != 1 or not _is_whole(value.item(), 1) for value in values):
        raise ScenarioError(f"{name} takes whole numbers from 1 to {MATRIX_SIDE:,}")
    return int(values[0].item()), int(values[-1].item())


def _diagonal(values: list[Array], budget: Budget) -> Array:
    entries, shift = values[0], values[1] if values[1:] else np.zeros(1)
    if 1 not in entries.shape or shift.size != 1 or not _is_whole(abs(shift.item()), 0):
        raise ScenarioError("diag takes one row of numbers, as in diag([1 2]) or diag([1 2], -1)")
    budget.spend((entries.size + abs(int(shift.item()))) ** 2)
    return np.diag(entries.ravel(), int(shift.item()))


def _is_whole(value: float, least: int) -> bool:
    return least <= value <= MATRIX_SIDE and value.is_integer()


_TOKEN = re.compile(
    r"([^\S\n]*+)((?:\d+(?:\.(?![*/^])\d*)?|\.\d+)(?:[eEdD][-+]?\d+)?|[A-Za-z_]\w*|\.[*/^']|\S|\n)"
)
_CONSTANTS = {"pi": math.pi, "inf": math.inf, "Inf": math.inf, "nan": math.nan, "NaN": math.nan}


def parse_matlab(text: str, *, square: bool = False) -> Array:
    """The matrix that `text` spells or shows, such as `[0 1; -9.81/2 0]` or `0.1 * eye(3)`.

    `square` says that a square matrix is wanted, which settles what nested brackets mean.
    """
    text = without_comments(text)
    if display := from_display(text):
        return _displayed(display)
    text = re.sub(r"^\w+\s*=", "", text.strip()).strip()
    return evaluate(from_numpy(text, square=square) or text, {}, Budget())


def without_comments(text: str) -> str:
    """The text without MATLAB's and Octave's comments, and with plain minus signs."""
    check_count(len(text), MATLAB_CHARACTERS, "characters of MATLAB spelling")
    text = text.replace("\r", "").replace("\u2212", "-").replace("\u2013", "-")
    lines, depth = [], 0
    for line in text.split("\n"):
        depth += line.strip() in ("%{", "#{")
        lines.append("" if depth else re.split("[%#]|^```", line, maxsplit=1)[0])
        depth -= depth > 0 and line.strip() in ("%}", "#}")
    return "\n".join(lines)


def joined_lines(text: str) -> str:
    """The text with each line that ends in ... joined to the next."""
    parts = (line.partition("...") for line in text.split("\n"))
    return "".join(start + (" " if dots else "\n") for start, dots, _ in parts)[:-1]


def evaluate(text: str, variables: Mapping[str, Array], budget: Budget) -> Array:
    """The value of an expression without comments, which may use `variables`."""
    try:
        with np.errstate(all="ignore"):
            # The outer brackets are optional, and a further pair changes nothing.
            return _Parser(f"[{joined_lines(text)}]", variables, budget).whole()
    except RecursionError:
        raise ScenarioError("brackets are nested too deeply") from None


def _displayed(display: Display) -> Array:
    budget = Budget()
    blocks = [evaluate(block, {}, budget) for block in display.blocks]
    ends = np.cumsum([0] + [block.shape[1] for block in blocks]).tolist()
    if display.spans and display.spans != [(a + 1, b) for a, b in pairwise(ends)]:
        raise ScenarioError("the columns are not those that the headings name: paste all blocks")
    with np.errstate(all="ignore"):
        return _join([blocks]) * display.factor


class _Parser:
    """Recursive descent, with one method per level of precedence."""

    def __init__(self, text: str, variables: Mapping[str, Array], budget: Budget) -> None:
        found = _TOKEN.findall(text)
        self.tokens: list[str] = [token for _, token in found] + ["", ""]
        self.spaced = [bool(space) for space, _ in found] + [False, False]
        self.position = 0
        self.variables = variables
        self.budget = budget

    def whole(self) -> Array:
        value = self.atom()
        if self.tokens[self.position]:
            raise ScenarioError("a ] has no matching [")
        return value

    def take(self, *wanted: str) -> str:
        token = self.tokens[self.position]
        if token not in wanted:
            return ""
        self.position += 1
        return token

    def sum(self, *, in_row: bool) -> Array:
        value = self.product()
        # In a row, `1 -2` is two entries, while `1 - 2` and `1-2` are one.
        while not (in_row and self.spaced[self.position] and not self.spaced[self.position + 1]):
            if not (sign := self.take("+", "-")):
                break
            other = self.product()
            _check_alike(value, other, sign)
            value = value + other if sign == "+" else value - other
            self.budget.spend(value.size)
        return value

    def product(self) -> Array:
        value = self.signed(self.power)
        while operator := self.take("*", "/", ".*", "./"):
            other = self.signed(self.power)
            if other.size != 1 and (operator == "/" or (operator == "*" and value.size != 1)):
                raise ScenarioError(f"{operator} works only with a single number: write it out")
            _check_alike(value, other, operator)
            value = value * other if "*" in operator else value / other
            self.budget.spend(value.size)
        return value

    def signed(self, operand: Callable[[], Array]) -> Array:
        sign = self.take("+", "-")
        value = self.signed(operand) if sign else operand()
        self.budget.spend(value.size if sign else 0)
        return -value if sign == "-" else value

    def power(self) -> Array:
        value = self.atom()
        while operator := self.take("'", ".'", "^", ".^"):
            if "'" in operator:
                value = value.T
                continue
            exponent = self.signed(self.atom)
            if operator == "^" and (value.size != 1 or exponent.size != 1):
                raise ScenarioError("^ works only with single numbers")
            _check_alike(value, exponent, operator)
            self.budget.spend(max(value.size, exponent.size))
            value = value**exponent
        return value

    def atom(self) -> Array:
        token = self.tokens[self.position]
        self.position += 1
        if token == "[":
            return self.rows()
        if token == "(":
            return self.arguments(most=1)[0]
        if token in self.variables:
            return self.variables[token]
        if token in FUNCTIONS and self.take("("):
            return call(token, self.arguments(most=100), self.budget)
        if token in _CONSTANTS:
            return np.array([[_CONSTANTS[token]]])
        if re.match(r"\.?\d", token):
            return np.array([[float(token.lower().replace("d", "e"))]])
        if not token:
            raise ScenarioError("a [ is never closed")
        raise ScenarioError(
            f"found {brief(token)} where a number should be: MATLAB spelling may hold "
            f"numbers, + - * / ^ ', pi, {', '.join(FUNCTIONS)}"
        )

    def arguments(self, most: int) -> list[Array]:
        values = [self.sum(in_row=False)]
        while len(values) < most and self.take(","):
            values.append(self.sum(in_row=False))
        if not self.take(")"):
            raise ScenarioError(f"found {brief(self.tokens[self.position])} where ) should be")
        return values

    def rows(self) -> Array:
        rows: list[list[Array]] = [[]]
        while not self.take("]"):
            if self.take(";", "\n"):
                rows.append([])
                continue
            rows[-1].append(self.sum(in_row=True))
            self.budget.spend(rows[-1][-1].size)
            after = self.tokens[self.position]
            if not (self.take(",") or self.spaced[self.position] or after in ("]", ";", "\n", "")):
                raise ScenarioError(f"found {brief(after)} straight after a number")
        return _join([row for row in rows if row])


def _check_alike(first: Array, second: Array, operator: str) -> None:
    if 1 not in (first.size, second.size) and first.shape != second.shape:
        raise ScenarioError(f"the two sides of {operator} differ in shape")


def _join(rows: list[list[Array]]) -> Array:
    if not rows:
        raise ScenarioError("the matrix is empty")
    widths = [sum(block.shape[1] for block in row) for row in rows]
    for index, row in enumerate(rows):
        if len({block.shape[0] for block in row}) > 1:
            raise ScenarioError(f"the blocks of row {index + 1} differ in height")
        if widths[index] != widths[0]:
            raise ScenarioError(
                f"row {index + 1} has {widths[index]} entries, but row 1 has {widths[0]} "
                "(a comma separates entries: decimals take a point)"
            )
    return np.vstack([np.hstack(row) for row in rows])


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
