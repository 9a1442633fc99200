"""What MATLAB spelling means where all is numbers."""

import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from h2sync.common.arrays import Array
from h2sync.common.errors import ScenarioError
from h2sync.common.limits import MATRIX_SIDE
from h2sync.common.wording import brief

from ..checks import check_count
from .expressions import (
    Brackets,
    Call,
    Chain,
    Name,
    Negative,
    Node,
    Number,
    joined_lines,
    parse_expression,
)

_CONSTANTS = {"pi": math.pi, "inf": math.inf, "Inf": math.inf, "nan": math.nan, "NaN": math.nan}
_OPERATORS = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "^": np.power}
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


def evaluate(text: str, variables: Mapping[str, Array], budget: Budget) -> Array:
    """The value of an expression without comments, which may use `variables`."""
    # The outer brackets are optional, and a further pair changes nothing.
    tree = parse_expression(f"[{joined_lines(text)}]", set(FUNCTIONS) - set(variables))
    if not isinstance(tree, Brackets):
        raise ScenarioError("a ] has no matching [")
    with np.errstate(all="ignore"):
        return _value(tree, variables, budget)


def _value(node: Node, variables: Mapping[str, Array], budget: Budget) -> Array:
    def of(part: Node) -> Array:
        return _value(part, variables, budget)

    match node:
        case Number(number):
            return np.array([[number]])
        case Name(name) if name in variables:
            return variables[name]
        case Name(name) if name in _CONSTANTS:
            return np.array([[_CONSTANTS[name]]])
        case Call(Name(name), arguments) if name in FUNCTIONS and name not in variables:
            return call(name, [of(each) for each in arguments], budget)
        case Name(name) | Call(Name(name)):
            raise _foreign(name)
        case Brackets(rows):
            return join([[of(entry) for entry in row] for row in rows], budget)
        case Negative(operand):
            value = of(operand)
            budget.spend(value.size)
            return -value
        case Chain(first, operations):
            value = of(first)
            for operator, operands, _ in operations:
                if operator in ("(", "."):
                    raise _foreign(operator)
                value = combine(value, operator, of(operands[0]), budget) if operands else value.T
            return value
    raise _foreign(":")


def _foreign(token: str) -> ScenarioError:
    return ScenarioError(
        f"found {brief(token)} where a number should be: MATLAB spelling may hold "
        f"numbers, + - * / ^ ', pi, {', '.join(FUNCTIONS)}"
    )


def combine(first: Array, operator: str, second: Array, budget: Budget) -> Array:
    """An operation that works entry by entry, as * / and ^ do only with a single number."""
    if operator == "^" and (first.size != 1 or second.size != 1):
        raise ScenarioError("^ works only with single numbers")
    if second.size != 1 and (operator == "/" or (operator == "*" and first.size != 1)):
        raise ScenarioError(f"{operator} works only with a single number: write it out")
    if 1 not in (first.size, second.size) and first.shape != second.shape:
        raise ScenarioError(
            f"the two sides of {operator} differ in shape: {shape(first)} and {shape(second)}"
        )
    budget.spend(max(first.size, second.size))
    return np.asarray(_OPERATORS[operator[-1]](first, second))


def join(rows: Sequence[Sequence[Array]], budget: Budget) -> Array:
    """The matrix that has these rows of blocks."""
    if not rows:
        raise ScenarioError("the matrix is empty")
    budget.spend(sum(block.size for row in rows for block in row))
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


def shape(matrix: Array) -> str:
    """A matrix's shape as it stands in a message."""
    return "×".join(map(str, matrix.shape))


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
