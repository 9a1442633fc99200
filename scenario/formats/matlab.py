"""Matrices in MATLAB spelling. The text is parsed, and never run as code."""

import math
import re
from collections.abc import Callable

import numpy as np

from h2sync.common.arrays import Array
from h2sync.common.errors import ScenarioError
from h2sync.common.limits import MATLAB_CHARACTERS, MATRIX_SIDE
from h2sync.common.wording import brief

from ..values import check_count

_TOKEN = re.compile(r"([^\S\n]*)((?:\d+\.?\d*|\.\d+)(?:[eEdD][-+]?\d+)?|[A-Za-z_]\w*|\S|\n)")
_CONSTANTS = {"pi": math.pi, "inf": math.inf, "Inf": math.inf, "nan": math.nan, "NaN": math.nan}
_SHAPED: dict[str, Callable[[int, int], Array]] = {
    "eye": np.eye,
    "zeros": lambda rows, columns: np.zeros((rows, columns)),
    "ones": lambda rows, columns: np.ones((rows, columns)),
}
_FUNCTIONS = (*_SHAPED, "diag", "sqrt")
_BUDGET = 4 * MATRIX_SIDE**2


def parse_matlab(text: str) -> Array:
    """The matrix that `text` spells, such as `[0 1; -9.81/2 0]` or `0.1 * eye(3)`."""
    check_count(len(text), MATLAB_CHARACTERS, "characters of MATLAB spelling")
    text = re.sub(r"\.\.\..*\n", " ", text.replace("\r", ""))
    text = re.sub(r"%.*", "", text).replace("\u2212", "-").replace("\u2013", "-")
    text = re.sub(r"^\w+\s*=", "", text.strip())
    try:
        with np.errstate(all="ignore"):
            # The outer brackets are optional, and a further pair changes nothing.
            return _Parser(f"[{text}]").whole()
    except RecursionError:
        raise ScenarioError("brackets are nested too deeply") from None


class _Parser:
    """Recursive descent, with one method per level of precedence."""

    def __init__(self, text: str) -> None:
        found = _TOKEN.findall(text)
        self.tokens: list[str] = [token for _, token in found] + ["", ""]
        self.spaced = [bool(space) for space, _ in found] + [False, False]
        self.position = 0
        self.spent = 0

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

    def spend(self, entries: int) -> None:
        self.spent += entries
        check_count(self.spent, _BUDGET, "entries computed")

    def sum(self, *, in_row: bool) -> Array:
        value = self.product()
        # In a row, `1 -2` is two entries, while `1 - 2` and `1-2` are one.
        while not (in_row and self.spaced[self.position] and not self.spaced[self.position + 1]):
            if not (sign := self.take("+", "-")):
                break
            other = self.product()
            if 1 not in (value.size, other.size) and value.shape != other.shape:
                raise ScenarioError(f"the two sides of {sign} differ in shape")
            value = value + other if sign == "+" else value - other
            self.spend(value.size)
        return value

    def product(self) -> Array:
        value = self.signed(self.power)
        while operator := self.take("*", "/"):
            other = self.signed(self.power)
            if other.size != 1 and (operator == "/" or value.size != 1):
                raise ScenarioError(f"{operator} works only with a single number: write it out")
            value = value * other if operator == "*" else value / other
            self.spend(value.size)
        return value

    def signed(self, operand: Callable[[], Array]) -> Array:
        sign = self.take("+", "-")
        value = self.signed(operand) if sign else operand()
        self.spend(value.size if sign else 0)
        return -value if sign == "-" else value

    def power(self) -> Array:
        value = self.atom()
        while operator := self.take("'", "^"):
            if operator == "'":
                value = value.T
                continue
            exponent = self.signed(self.atom)
            if value.size != 1 or exponent.size != 1:
                raise ScenarioError("^ works only with single numbers")
            value = value**exponent
        return value

    def atom(self) -> Array:
        token = self.tokens[self.position]
        self.position += 1
        if token == "[":
            return self.rows()
        if token == "(":
            return self.arguments(most=1)[0]
        if token in _FUNCTIONS and self.take("("):
            return self.call(token, self.arguments(most=2 if token in _SHAPED else 1))
        if token in _CONSTANTS:
            return np.array([[_CONSTANTS[token]]])
        if re.match(r"\.?\d", token):
            return np.array([[float(token.lower().replace("d", "e"))]])
        if not token:
            raise ScenarioError("a [ is never closed")
        raise ScenarioError(
            f"found {brief(token)} where a number should be: MATLAB spelling may hold "
            f"numbers, + - * / ^ ', pi, {', '.join(_FUNCTIONS)}"
        )

    def arguments(self, most: int) -> list[Array]:
        values = [self.sum(in_row=False)]
        while len(values) < most and self.take(","):
            values.append(self.sum(in_row=False))
        if not self.take(")"):
            raise ScenarioError(f"found {brief(self.tokens[self.position])} where ) should be")
        return values

    def call(self, name: str, values: list[Array]) -> Array:
        if name == "sqrt":
            self.spend(values[0].size)
            return np.sqrt(values[0])
        if name == "diag":
            if 1 not in values[0].shape:
                raise ScenarioError("diag takes one row of numbers, as in diag([1 2])")
            self.spend(values[0].size ** 2)
            return np.diag(values[0].ravel())
        if any(
            value.size != 1 or value.item() not in range(1, MATRIX_SIDE + 1) for value in values
        ):
            raise ScenarioError(f"{name} takes whole numbers from 1 to {MATRIX_SIDE:,}")
        rows, columns = int(values[0].item()), int(values[-1].item())
        self.spend(rows * columns)
        return _SHAPED[name](rows, columns)

    def rows(self) -> Array:
        rows: list[list[Array]] = [[]]
        while not self.take("]"):
            if self.take(";", "\n"):
                rows.append([])
                continue
            rows[-1].append(self.sum(in_row=True))
            self.spend(rows[-1][-1].size)
            after = self.tokens[self.position]
            if not (self.take(",") or self.spaced[self.position] or after in ("]", ";", "\n", "")):
                raise ScenarioError(f"found {brief(after)} straight after a number")
        return _join([row for row in rows if row])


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
