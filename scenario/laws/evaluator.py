"""The value of an expression that may hold signals: a matrix, or a linear form."""

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from h2sync.common.arrays import Array
from h2sync.common.errors import ScenarioError
from h2sync.common.laws import PAST_VALUES
from h2sync.common.limits import MAGNITUDE
from h2sync.common.wording import brief, suggest

from ..formats.arithmetic import FUNCTIONS, Budget, call, combine, join
from ..formats.expressions import (
    Brackets,
    Call,
    Chain,
    ExpressionError,
    Name,
    Negative,
    Node,
    Number,
    Operation,
    Range,
    Span,
)
from . import signals
from .scope import PAST, Labels, Scope
from .signals import NOT_LINEAR, OWN, Signal, Source, Term, Value, as_signal, described, entries

_PI = {"pi": np.full((1, 1), math.pi)}


class Delayed(NamedTuple):
    """One use of `past`: what it keeps, and for how many steps."""

    signal: Signal
    steps: int


class Evaluator:
    """Evaluates the expressions of one text, within one budget.

    `own` has the size and the labels of each signal that the text may name, and `operators` are
    the sums that it may take, with `past` if it may use that. `absent` says why a name that the
    user may expect is not there.
    """

    def __init__(
        self,
        scope: Scope,
        own: Mapping[str, tuple[int, Labels]],
        operators: Collection[str],
        absent: Mapping[str, str],
    ) -> None:
        self.delayed: list[Delayed] = []
        """Each use of `past` so far. Its number here is the name of its `Source`."""
        self.summed: dict[Source, Span] = {}
        """Each sum of an own signal so far, and where it first stands."""
        self._step = scope.step
        self._values: dict[str, Value] = {**_PI, **scope.model, **scope.parameters}
        self._own, self._operators, self._absent = own, operators, absent
        self._budget = Budget()
        self._ends: list[int] = []
        self._unknowns = False
        """Whether a NaN may stem from a value that is not known yet, and so be no fault."""

    def define(self, name: str, node: Node) -> None:
        """Let a name stand for an expression from now on."""
        self._values[name] = self.value(node)

    def value(self, node: Node) -> Value:
        with np.errstate(all="ignore"):
            return self._value(node)

    def _value(self, node: Node) -> Value:
        with _blaming(node.span):
            match node:
                case Number():
                    return self._finite(np.full((1, 1), node.value))
                case Name():
                    return self._named(node)
                case Call():
                    return self._call(node)
                case Brackets():
                    return self._brackets(node)
                case Negative():
                    return signals.negated(self._value(node.operand), self._budget)
                case Chain():
                    return self._chain(node)
                case Range():
                    raise ScenarioError("a range only picks entries, as in y(1:2)")

    def _named(self, node: Name) -> Value:
        name = node.name
        if name in self._own:
            size, labels = self._own[name]
            self._budget.spend(size * size)
            return Signal(size, {Source(OWN, name): Term(np.eye(size), node.span)}, labels)
        if name in self._values:
            value = self._values[name]
            self._unknowns |= not isinstance(value, Signal) and math.isnan(value.flat[0])
            return value
        if name == "end" and self._ends:
            return np.full((1, 1), float(self._ends[-1]))
        if name in self._operators or name in FUNCTIONS:
            raise ScenarioError(f"{name} is a function: write {name}(…)")
        if name in self._absent:
            raise ScenarioError(self._absent[name])
        known = [*self._own, *reversed(self._values), *self._operators, *FUNCTIONS]
        raise ScenarioError(
            f"{brief(name)} is unknown: give it a value under [parameters], or "
            f"{suggest(name, known)}"
        )

    def _call(self, node: Call) -> Value:
        name = node.function.name
        if name in self._own or name in self._values:
            return self._pick(self._value(node.function), node.arguments)
        if name in self._operators:
            return self._past(node) if name == PAST else self._sum(node)
        if name not in FUNCTIONS:
            known = [*self._operators, *self._own, *FUNCTIONS]
            unknown = f"{brief(name)} is unknown: {suggest(name, known)} ({NOT_LINEAR})"
            raise ExpressionError(self._absent.get(name, unknown), node.function.span)
        numbers = [self._constant(each, f"{name} takes no signal") for each in node.arguments]
        return self._finite(call(name, numbers, self._budget))

    def _sum(self, node: Call) -> Signal:
        kind = node.function.name
        if len(node.arguments) != 1:
            raise ScenarioError(f"{kind} takes one signal: stack several, as in {kind}([a; b])")
        signal = self._signal(node.arguments[0], kind)
        terms = {}
        for source, term in signal.terms.items():
            if source.kind == PAST:
                cure = f"put past outside, as in past({kind}(y), 0.1)"
                raise ExpressionError(f"{kind} cannot be taken of past: {cure}", term.span)
            if source.kind != OWN:
                cure = "; a law can keep the inner one in a state, as v+ = …, and share that"
                raise ExpressionError(
                    f"{kind} cannot be taken of {source.kind}: it takes only an agent's own "
                    f"signals{cure if PAST in self._operators else ''}",
                    term.span,
                )
            terms[Source(kind, source.name)] = Term(term.matrix, node.span)
            self.summed.setdefault(Source(kind, source.name), node.span)
        return Signal(signal.size, terms, signal.labels)

    def _past(self, node: Call) -> Signal:
        if len(node.arguments) != 2:
            raise ScenarioError("past takes a signal and a time in seconds, as in past(y, 0.1)")
        signal, time = self._signal(node.arguments[0], PAST), node.arguments[1]
        with _blaming(time.span):
            steps = self._steps(self._constant(time, "the time of past cannot be a signal"))
        if not steps:
            return signal
        source = Source(PAST, str(len(self.delayed)))
        self.delayed.append(Delayed(signal, steps))
        if (kept := sum(each.signal.size * each.steps for each in self.delayed)) > PAST_VALUES:
            raise ScenarioError(
                f"past would keep {kept:.3g} values, one per entry and step, but the limit is "
                f"{PAST_VALUES:,}: look back less far, or take a longer run.step"
            )
        self._budget.spend(signal.size**2)
        return Signal(signal.size, {source: Term(np.eye(signal.size), node.span)}, signal.labels)

    def _steps(self, time: Array) -> int:
        """A time in steps. One step stands in for a number of them that is not known yet."""
        if time.size != 1 or time.item() < 0:
            raise ScenarioError("the time of past must be one number of seconds, 0 or more")
        seconds = float(time.item())
        exact = seconds / self._step
        if math.isnan(exact):
            return int(seconds != 0)
        exact = min(exact, MAGNITUDE)
        if not math.isclose(exact, round(exact), rel_tol=1e-9):
            below, above = (self._step * near(exact) for near in (math.floor, math.ceil))
            raise ScenarioError(
                f"{seconds:.12g} s is {exact:.12g} steps of {self._step:.12g} s, but past needs a "
                f"whole number: use {below:.12g} or {above:.12g}, or a run.step that divides it"
            )
        return round(exact)

    def _brackets(self, node: Brackets) -> Value:
        rows = [[self._value(entry) for entry in row] for row in node.rows]
        numbers = [[each for each in row if not isinstance(each, Signal)] for row in rows]
        if list(map(len, numbers)) == list(map(len, rows)):
            return join(numbers, self._budget)
        for row in node.rows:
            if len(row) > 1:
                raise ExpressionError(
                    "signals are columns, and cannot stand side by side: stack them as [a; b], "
                    "and write a difference with two spaces or none, as [a - b]",
                    row[1].span,
                )
        parts = [as_signal(row[0], at[0].span) for row, at in zip(rows, node.rows, strict=True)]
        return signals.stack(parts, self._budget)

    def _chain(self, node: Chain) -> Value:
        value, end = self._value(node.first), node.first.span[1]
        for operation in node.operations:
            with _blaming(operation.span):
                value = self._finite(self._apply(value, (node.span[0], end), operation))
            end = max(each.span[1] for each in (operation, *operation.operands))
        return value

    def _apply(self, value: Value, span: Span, operation: Operation) -> Value:
        operator, operands, budget = operation.operator, operation.operands, self._budget
        match operator, operands:
            case "(", _:
                return self._pick(value, operands)
            case ".", (Name(name),):
                return self._entry(value, name)
            case "'", _:
                if isinstance(value, Signal):
                    raise ScenarioError(
                        "a signal is a column and has no transpose, and a derivative stands only "
                        "left of =. For a signal's rate, measure it or filter it with a state"
                    )
                return value.T
        other = self._value(operands[0])
        if operator == "*":
            return signals.multiply(value, other, budget)
        if operator not in ("+", "-"):
            return signals.by_entry(value, operator, other, budget)
        if not isinstance(value, Signal) and not isinstance(other, Signal):
            return combine(value, operator, other, budget)
        size = next(each.size for each in (value, other) if isinstance(each, Signal))
        other = signals.negated(other, budget) if operator == "-" else other
        first, second = as_signal(value, span, size), as_signal(other, operands[0].span, size)
        return signals.add(first, second, budget)

    def _entry(self, value: Value, name: str) -> Signal:
        if not isinstance(value, Signal) or not value.labels:
            raise ScenarioError("these entries have no names: pick one by its number, as in (1)")
        if name not in value.labels:
            raise ScenarioError(
                f"no entry is called {brief(name)}: {suggest(name, value.labels)} "
                "(plant.states, plant.outputs and plant.inputs give the names)"
            )
        return signals.picked(value, np.array([value.labels[name]]), self._budget)

    def _pick(self, value: Value, arguments: Sequence[Node]) -> Value:
        if isinstance(value, Signal):
            if len(arguments) != 1:
                raise ScenarioError("a signal takes one index, as in y(2), y(1:2) or y([1 3])")
            rows = self._indices(arguments[0], value.size)
            return signals.picked(value, rows.ravel("F"), self._budget)
        if len(arguments) > 2:
            raise ScenarioError("a matrix takes one index or two, as in K(2) or K(1, :)")
        if len(arguments) == 2:
            rows, columns = map(self._indices, arguments, value.shape)
            self._budget.spend(rows.size * columns.size)
            return value[np.ix_(rows.ravel("F"), columns.ravel("F"))]
        # As in MATLAB, one index counts down the columns, and a part of a row is a row.
        indices = self._indices(arguments[0], value.size)
        self._budget.spend(value.size)
        found = value.ravel("F")[indices]
        if isinstance(arguments[0], Range) and not arguments[0].parts:
            return found.reshape(-1, 1)
        if value.size > 1 and 1 in value.shape and 1 in indices.shape:
            return found.reshape((1, -1) if len(value) == 1 else (-1, 1))
        return found

    def _indices(self, node: Node, size: int) -> NDArray[np.intp]:
        """The places that an index means among `size`, counted from 0."""
        self._ends.append(size)
        complaint = "an index cannot be a signal: for a product write * before ("
        parts = node.parts if isinstance(node, Range) else (node,)
        numbers = [self._constant(part, complaint) for part in parts]
        self._ends.pop()
        with _blaming(node.span):
            if not all((part == np.round(part)).all() for part in numbers):
                raise ScenarioError(
                    "an index must be a whole number that depends on no step, gain or degree: "
                    "for a product write * before ("
                )
            places = self._range(numbers, size) if isinstance(node, Range) else numbers[0]
            self._budget.spend(places.size)
            if places.min() < 1 or places.max() > size:
                raise ScenarioError(f"this has {entries(size)}, so an index is from 1 to {size}")
        return places.astype(np.intp) - 1

    def _range(self, parts: Sequence[Array], size: int) -> Array:
        if any(part.size != 1 for part in parts):
            raise ScenarioError("a range is made of single numbers, as in 1:2")
        first, *between, last = [int(part.item()) for part in parts] or [1, size]
        stride = between[0] if between else 1
        if not stride or (last - first) * stride < 0:
            raise ScenarioError("this range is empty: write it from first to last, as in 1:2")
        # One more than there are entries is enough to show that a range is too long.
        count = min((last - first) // stride, size) + 1
        return np.array([float(first) + float(stride) * np.arange(count)])

    def _signal(self, node: Node, function: str) -> Signal:
        if not isinstance(value := self._value(node), Signal):
            message = f"{function} takes a signal, such as y, but this is {described(value)}"
            raise ExpressionError(message, node.span)
        return value

    def _constant(self, node: Node, complaint: str) -> Array:
        if isinstance(value := self._value(node), Signal):
            raise ExpressionError(f"{complaint}. {NOT_LINEAR}", node.span)
        return value

    def _finite(self, value: Value) -> Value:
        terms = value.terms.values() if isinstance(value, Signal) else [Term(value, (0, 0))]
        for term in terms:
            largest = np.abs(term.matrix).max()
            if largest > MAGNITUDE or (math.isnan(largest) and not self._unknowns):
                raise ScenarioError(
                    f"this gives {largest:.3g}, but every number must be real, and at most "
                    f"{MAGNITUDE:g} in size"
                )
        return value


@contextmanager
def _blaming(span: Span) -> Iterator[None]:
    """Give a complaint this place, unless it has one."""
    try:
        yield
    except ExpressionError:
        raise
    except ScenarioError as error:
        raise ExpressionError(str(error), span) from None
