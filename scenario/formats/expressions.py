"""The grammar of MATLAB spelling: from text to a tree, whose nodes know their place in the text.

Matrices, scripts, control laws and goals are all read by this one parser. What a tree means is
decided elsewhere: in `arithmetic` for numbers, and in `scenario.laws` for signals.
"""

import re
from collections.abc import Callable, Collection
from typing import NamedTuple

from h2sync.common.errors import ScenarioError
from h2sync.common.limits import MATLAB_CHARACTERS
from h2sync.common.wording import brief

from ..checks import check_count

NESTING = 40
"""Brackets within brackets."""

NAME = re.compile(r"[^\W\d]\w*")
_NUMBER = re.compile(r"(?:\d+(?:\.(?![*/^])\d*)?|\.\d+)(?:[eEdD][-+]?\d+)?")
_TOKEN = re.compile(rf"{_NUMBER.pattern}|{NAME.pattern}|\.[*/^']|\S|\n")

Span = tuple[int, int]
"""The start and the end of a part of the text."""


class ExpressionError(ScenarioError):
    """A fault at one place of a text."""

    def __init__(self, message: str, span: Span = (0, 0)) -> None:
        super().__init__(message)
        self.span = span


class Number(NamedTuple):
    value: float
    span: Span


class Name(NamedTuple):
    name: str
    span: Span


class Call(NamedTuple):
    """`name(…)`: a function's value, or some entries of a variable."""

    function: Name
    arguments: tuple["Node", ...]
    span: Span


class Range(NamedTuple):
    """`a:b` or `a:step:b` among arguments. A lone `:` has no parts."""

    parts: tuple["Node", ...]
    span: Span


class Brackets(NamedTuple):
    rows: tuple[tuple["Node", ...], ...]
    span: Span


class Negative(NamedTuple):
    operand: "Node"
    span: Span


class Operation(NamedTuple):
    """What is done to the value so far: `* b`, `'`, `(1:2)` or `.speed`.

    `span` is that of the operator, or of all of the last two forms.
    """

    operator: str
    operands: tuple["Node", ...]
    span: Span


class Chain(NamedTuple):
    """A value and operations on it, from left to right. So a long sum is no deep tree."""

    first: "Node"
    operations: tuple[Operation, ...]
    span: Span


Node = Number | Name | Call | Range | Brackets | Negative | Chain


class Equation(NamedTuple):
    """`name = …`, or with a `mark` of ' or + after the name."""

    target: Name
    mark: str
    value: Node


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
    """The text with each line that ends in ... joined to the next. No character moves."""
    return re.sub(r"\.\.\..*\n?", lambda found: " " * len(found[0]), text)


def parse_expression(text: str, functions: Collection[str]) -> Node:
    """The tree of a text without comments that is one expression.

    `[a (1)]` has two entries, unless `a` is one of the `functions`.
    """
    return _Parser(text, functions).expression()


def parse_equations(text: str, functions: Collection[str]) -> tuple[Equation, ...]:
    """The equations of a text without comments. A line's end, a ; or a , ends each."""
    return _Parser(text, functions).equations()


def children(node: Node) -> tuple[Node, ...]:
    """The nodes straight below this one. The name of an entry, as in `.speed`, is none."""
    match node:
        case Call():
            return (node.function, *node.arguments)
        case Range():
            return node.parts
        case Brackets():
            return tuple(entry for row in node.rows for entry in row)
        case Negative():
            return (node.operand,)
        case Chain():
            operations = (each for each in node.operations if each.operator != ".")
            return (node.first, *(operand for each in operations for operand in each.operands))
    return ()


class _Parser:
    """Recursive descent, with one method per level of precedence."""

    def __init__(self, text: str, functions: Collection[str]) -> None:
        self._functions = functions
        text = joined_lines(text)
        found = list(_TOKEN.finditer(text))
        end = found[-1].end() if found else 0
        self._tokens = [each[0] for each in found] + ["", ""]
        self._spans = [each.span() for each in found] + [(end, end)] * 2
        self._at = 0
        self._open: list[int] = []
        """The tokens that opened the brackets around this place."""

    def expression(self) -> Node:
        self._skip("\n")
        node = self._sum()
        self._skip("\n", ";")
        if self._next:
            raise self._misplaced()
        return node

    def equations(self) -> tuple[Equation, ...]:
        equations = []
        self._skip("\n", ";", ",")
        while self._next:
            equations.append(self._equation())
            if self._next not in ("\n", ";", ",", ""):
                raise self._misplaced()
            self._skip("\n", ";", ",")
        return tuple(equations)

    def _equation(self) -> Equation:
        if not NAME.match(self._next):
            raise self._error(
                f"found {brief(self._next)} where an equation should begin: to go on with the "
                "line above, end that with ..."
            )
        target = self._name()
        mark = self._take("'", "+")
        if mark == "+" and self._next == "=" and not self._spaced():
            raise ExpressionError(
                f"+= could mean two things: for the value at the next step write "
                f"{target.name}+ = …, with a space before =",
                (self._spans[self._at - 1][0], self._spans[self._at][1]),
            )
        if not self._take("="):
            raise self._error(
                "an equation begins with a whole signal's name, as in u = …, v' = … or v+ = …: "
                "stack entries as [a; b], and give each derivative a state of its own"
            )
        return Equation(target, mark, self._sum())

    def _sum(self) -> Node:
        start, first, operations = self._at, self._product(), []
        # In a row, `1 -2` is two entries, while `1 - 2` and `1-2` are one.
        while self._next in ("+", "-") and not (self._new_entry() and not self._spaced(1)):
            operations.append(self._operation(self._product))
        return self._chain(start, first, operations)

    def _product(self) -> Node:
        start, first, operations = self._at, self._signed(self._power), []
        while self._next in ("*", "/", ".*", "./"):
            operations.append(self._operation(lambda: self._signed(self._power)))
        return self._chain(start, first, operations)

    def _signed(self, operand: Callable[[], Node]) -> Node:
        start, negative = self._at, False
        while sign := self._take("+", "-"):
            negative ^= sign == "-"
        node = operand()
        return Negative(node, self._since(start)) if negative else node

    def _power(self) -> Node:
        start, first, operations = self._at, self._atom(), []
        while True:
            at = self._at
            picks = not (isinstance(first, Number) or self._new_entry())
            if self._next in ("^", ".^"):
                operations.append(self._operation(lambda: self._signed(self._atom)))
            elif self._take("'", ".'"):
                operations.append(Operation("'", (), self._since(at)))
            elif picks and self._next == "(":
                operations.append(Operation("(", self._arguments(), self._since(at)))
            elif picks and self._next == "." and NAME.match(self._tokens[at + 1]):
                self._at += 1
                operations.append(Operation(".", (self._name(),), self._since(at)))
            else:
                return self._chain(start, first, operations)

    def _atom(self) -> Node:
        start, token = self._at, self._next
        if _NUMBER.match(token):
            self._at += 1
            return Number(float(token.lower().replace("d", "e")), self._spans[start])
        if NAME.match(token):
            name = self._name()
            if self._next == "(" and (token in self._functions or not self._new_entry()):
                return Call(name, self._arguments(), self._since(start))
            return name
        if token == "[":
            return self._brackets()
        if token == "(":
            self._enter()
            node = self._sum()
            self._leave(")")
            return node
        if token not in ("", "\n"):
            raise self._error(f"found {brief(token)} where a number or a name should be")
        if self._open and not token:
            raise self._unclosed()
        raise self._error("the line ends too early: to go on in the next one, end it with ...")

    def _arguments(self) -> tuple[Node, ...]:
        self._enter()
        arguments = [self._argument()]
        while self._take(","):
            arguments.append(self._argument())
        self._leave(")")
        return tuple(arguments)

    def _argument(self) -> Node:
        start = self._at
        if self._take(":"):
            return Range((), self._since(start))
        parts = [self._sum()]
        while len(parts) < 3 and self._take(":"):
            parts.append(self._sum())
        return Range(tuple(parts), self._since(start)) if parts[1:] else parts[0]

    def _brackets(self) -> Node:
        start = self._at
        self._enter()
        rows: list[list[Node]] = [[]]
        while self._next not in ("]", ""):
            if self._take(";", "\n"):
                rows.append([])
                continue
            rows[-1].append(self._sum())
            if not (self._take(",") or self._spaced() or self._next in ("]", ";", "\n", "")):
                raise self._misplaced()
        self._leave("]")
        return Brackets(tuple(tuple(row) for row in rows if row), self._since(start))

    def _name(self) -> Name:
        self._at += 1
        return Name(self._tokens[self._at - 1], self._spans[self._at - 1])

    def _operation(self, operand: Callable[[], Node]) -> Operation:
        at = self._at
        self._at += 1
        return Operation(self._tokens[at], (operand(),), self._spans[at])

    def _chain(self, start: int, first: Node, operations: list[Operation]) -> Node:
        return Chain(first, tuple(operations), self._since(start)) if operations else first

    def _enter(self) -> None:
        if len(self._open) == NESTING:
            raise self._error(f"brackets are nested too deeply: the limit is {NESTING} levels")
        self._open.append(self._at)
        self._at += 1

    def _leave(self, closing: str) -> None:
        if not self._take(closing):
            raise self._unclosed() if self._next in ("", "\n", ";", "]") else self._misplaced()
        self._open.pop()

    @property
    def _next(self) -> str:
        return self._tokens[self._at]

    def _take(self, *wanted: str) -> str:
        token = self._next
        if token not in wanted:
            return ""
        self._at += 1
        return token

    def _skip(self, *wanted: str) -> None:
        while self._take(*wanted):
            pass

    def _spaced(self, ahead: int = 0) -> bool:
        """Whether there is a space before the next token, or before one further ahead."""
        at = self._at + ahead
        return self._spans[at][0] > self._spans[at - 1][1]

    def _new_entry(self) -> bool:
        """Whether a space within square brackets may set the next token apart."""
        return bool(self._open) and self._tokens[self._open[-1]] == "[" and self._spaced()

    def _since(self, start: int) -> Span:
        return self._spans[start][0], self._spans[self._at - 1][1]

    def _error(self, message: str) -> ExpressionError:
        return ExpressionError(message, self._spans[self._at])

    def _unclosed(self) -> ExpressionError:
        opening = self._open[-1]
        return ExpressionError(f"a {self._tokens[opening]} is never closed", self._spans[opening])

    def _misplaced(self) -> ExpressionError:
        if opening := {"]": "[", ")": "("}.get(self._next):
            return self._error(f"a {self._next} has no matching {opening}")
        return self._error(
            f"found {brief(self._next)} straight after a value: "
            "put one of + - * / ^ between two values"
        )
