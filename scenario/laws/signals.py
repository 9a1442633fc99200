"""Signals as linear forms, and the operations that keep them linear."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import accumulate
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from h2sync.common.arrays import Array
from h2sync.common.errors import ScenarioError
from h2sync.common.limits import MATRIX_SIDE

from ..checks import check_count
from ..formats.arithmetic import Budget, combine, shape
from ..formats.expressions import ExpressionError, Span
from .scope import Labels, agreed

OWN = "own"
NOT_LINEAR = "A law that is not linear can be a Python class, as controller.use names one"


class Source(NamedTuple):
    """What a signal is made from: an own signal, one of its sums, or the nth use of `past`."""

    kind: str
    name: str


class Term(NamedTuple):
    """The matrix by which a source enters a signal, and where the text first brings it in."""

    matrix: Array
    span: Span


@dataclass(frozen=True, eq=False)
class Signal:
    """A column that is the sum of its terms.

    A term stays when its matrix is zero. So what depends on what follows from the text alone,
    and no value of a parameter changes a law's timing or its sample.
    """

    size: int
    terms: Mapping[Source, Term]
    labels: Labels = field(default_factory=dict)


Value = Array | Signal


def described(value: Value) -> str:
    """A value as it stands in a message."""
    if isinstance(value, Signal):
        return f"a signal of {entries(value.size)}"
    return "a number" if value.size == 1 else f"a {shape(value)} matrix"


def entries(count: int) -> str:
    return "1 entry" if count == 1 else f"{count:,} entries"


def as_signal(value: Value, span: Span, size: int | None = None) -> Signal:
    """The value where only a signal may stand. Zero is one, and a lone 0 has any `size`."""
    if isinstance(value, Signal):
        return value
    if value.any():
        raise ExpressionError(
            "this is a constant term, but all must be linear in the signals. A constant distance "
            "is an agent's offset, and a constant input is [[steering]] or the u0 of an own "
            f"plant. {NOT_LINEAR}",
            span,
        )
    if value.shape[1] != 1:
        raise ExpressionError(f"this is {described(value)}, but a signal is a column", span)
    return Signal(size if size and value.size == 1 else len(value), {})


def mapped(signal: Signal, change: Callable[[Array], Array], size: int, labels: Labels) -> Signal:
    """The signal of `size` entries that a linear `change` of the rows gives."""
    terms = {source: Term(change(each.matrix), each.span) for source, each in signal.terms.items()}
    return Signal(size, terms, labels)


def width(signal: Signal) -> int:
    """The columns of all the signal's terms together, and at least 1: what one row costs."""
    return sum(term.matrix.shape[1] for term in signal.terms.values()) or 1


def negated(value: Value, budget: Budget) -> Value:
    return multiply(np.full((1, 1), -1.0), value, budget)


def add(first: Signal, second: Signal, budget: Budget) -> Signal:
    if first.size != second.size:
        raise ScenarioError(
            f"the left side has {entries(first.size)} and the right side has {second.size}, but "
            "they must be equally long: pick entries, as in y(1:2), or multiply by a matrix"
        )
    budget.spend(second.size * width(second))
    terms = dict(first.terms)
    for source, term in second.terms.items():
        known = terms.get(source)
        terms[source] = Term(known.matrix + term.matrix, known.span) if known else term
    return Signal(first.size, terms, agreed([first.labels, second.labels]))


def multiply(first: Value, second: Value, budget: Budget) -> Value:
    """MATLAB's *: a matrix product, unless one side is a single number."""
    if isinstance(first, Signal):
        if isinstance(second, Signal):
            raise ScenarioError(f"this is a product of two signals. {NOT_LINEAR}")
        if second.size != 1 and (first.size, second.shape[1]) != (1, 1):
            raise ScenarioError(
                f"{described(first)} cannot be multiplied by {described(second)} on its right: "
                "a signal is a column, so put the matrix first"
            )
        first, second = second, first
    if first.size == 1:
        return by_entry(second, ".*", first, budget)
    if not isinstance(second, Signal) and second.size == 1:
        return combine(first, "*", second, budget)
    rows, columns = (second.size, width(second)) if isinstance(second, Signal) else second.shape
    if first.shape[1] != rows:
        cure = "transpose it with '" if len(first) == rows else f"it needs {rows}"
        raise ScenarioError(
            f"{described(first)} cannot multiply {described(second)}, as it has the wrong number "
            f"of columns: {cure}"
        )
    # Each entry of a large product takes far longer than one of a sum.
    budget.spend(len(first) * columns * (1 + rows // 250))
    if isinstance(second, Signal):
        return mapped(second, first.__matmul__, len(first), {})
    return first @ second


def by_entry(first: Value, operator: str, second: Value, budget: Budget) -> Value:
    """One of / .* ./ ^ and .^"""
    if isinstance(second, Signal):
        if operator != ".*" or isinstance(first, Signal):
            raise ScenarioError(
                f"{operator} with a signal on its right is not linear. {NOT_LINEAR}"
            )
        return by_entry(second, operator, first, budget)
    if "/" in operator and not second.all():
        raise ScenarioError("this divides by zero")
    if not isinstance(first, Signal):
        return combine(first, operator, second, budget)
    if "^" in operator:
        raise ScenarioError(f"this is a power of a signal. {NOT_LINEAR}")
    if second.size != 1 and (operator == "/" or second.shape != (first.size, 1)):
        column = "" if operator == "/" else f" or a {first.size}×1 column (' turns a row into one)"
        raise ScenarioError(
            f"{operator} takes a number{column} beside {described(first)}, not {described(second)}"
        )
    budget.spend(first.size * width(first))
    operation = np.divide if "/" in operator else np.multiply
    return mapped(first, lambda matrix: operation(matrix, second), first.size, first.labels)


def stack(parts: Sequence[Signal], budget: Budget) -> Signal:
    """The signals one below the other."""
    *starts, size = accumulate((part.size for part in parts), initial=0)
    check_count(size, MATRIX_SIDE, "entries of a signal")
    terms: dict[Source, Term] = {}
    for part, start in zip(parts, starts, strict=True):
        for source, (matrix, span) in part.terms.items():
            if source not in terms:
                budget.spend(size * matrix.shape[1])
                terms[source] = Term(np.zeros((size, matrix.shape[1])), span)
            terms[source].matrix[start : start + part.size] = matrix
    labels = (
        {name: start + index for name, index in part.labels.items()}
        for part, start in zip(parts, starts, strict=True)
    )
    return Signal(size, terms, agreed(labels))


def picked(signal: Signal, rows: NDArray[np.intp], budget: Budget) -> Signal:
    """Some entries of a signal, counted from 0."""
    check_count(len(rows), MATRIX_SIDE, "entries of a signal")
    budget.spend(len(rows) * width(signal))
    places = {row: place for place, row in enumerate(rows.tolist())}
    labels = {name: places[row] for name, row in signal.labels.items() if row in places}
    return mapped(signal, lambda matrix: matrix[rows], len(rows), labels)
