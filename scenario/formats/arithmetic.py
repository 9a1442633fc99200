"""What MATLAB spelling means where all is numbers."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from h2sync.common.arrays import Array
from h2sync.common.errors import ScenarioError
from h2sync.common.wording import brief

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
from .matlab import FUNCTIONS, Budget, call

_CONSTANTS = {"pi": math.pi, "inf": math.inf, "Inf": math.inf, "nan": math.nan, "NaN": math.nan}
_OPERATORS = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "^": np.power}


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
