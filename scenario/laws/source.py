"""The text of a law or a goal: its tree, and errors that point into it."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache

from h2sync.common.errors import ScenarioError

from ..checks import check_count
from ..formats.arithmetic import FUNCTIONS
from ..formats.expressions import (
    Equation,
    ExpressionError,
    Name,
    Node,
    Span,
    children,
    parse_equations,
    parse_expression,
    without_comments,
)
from .scope import OPERATORS

LAW_CHARACTERS = 20_000
_FUNCTIONS = frozenset({*FUNCTIONS, *OPERATORS})
_SHOWN = 72


@lru_cache(maxsize=256)
def equations_of(text: str) -> tuple[Equation, ...]:
    """A law's equations. Tuning asks for the same ones many times."""
    return parse_equations(_code(text), _FUNCTIONS)


@lru_cache(maxsize=256)
def expression_of(text: str) -> Node:
    """The tree of a goal's error, or of what a leader offers."""
    return parse_expression(_code(text), _FUNCTIONS)


def names_in(node: Node) -> Iterator[Name]:
    """Every mention of a variable or a function, from left to right."""
    if isinstance(node, Name):
        yield node
    for child in children(node):
        yield from names_in(child)


@contextmanager
def marked(key: str, text: str) -> Iterator[None]:
    """Begin any complaint with `key`, and show the line of `text` that it points at."""
    try:
        yield
    except ExpressionError as error:
        number, excerpt = _excerpt(text, error.span)
        line = f", line {number}" if "\n" in text.strip() else ""
        raise ScenarioError(f"{key}{line}: {error}\n{excerpt}") from None
    except ScenarioError as error:
        raise ScenarioError(f"{key}: {error}") from None


def _code(text: str) -> str:
    check_count(len(text), LAW_CHARACTERS, "characters")
    return without_comments(text)


def _excerpt(text: str, span: Span) -> tuple[int, str]:
    """The number of the line in which the span begins, and that line with marks below."""
    # Taking comments away moves nothing to another line or column.
    before = without_comments(text)[: span[0]].split("\n")
    column, line = len(before[-1]), text.replace("\r", "").split("\n")[len(before) - 1].rstrip()
    start = max(min(column, len(line) - len(line.lstrip())), column - _SHOWN * 2 // 3)
    shown = "".join(each if each.isprintable() else " " for each in line[start : start + _SHOWN])
    marks = "^" * max(1, min(span[1] - span[0], len(shown) - (column - start)))
    left, right = "…" * bool(line[:start].strip()), "…" * (len(line) > start + _SHOWN)
    return len(before), f"    {left}{shown}{right}\n    {' ' * (len(left) + column - start)}{marks}"
