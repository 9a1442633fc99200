"""Compact tables for notebooks. Every cell is text: nothing in it is markup or mathematics."""

from collections.abc import Iterable, Sequence
from html import escape
from numbers import Integral

from .values import is_real

_MOST_ROWS = 30
_MOST_ENTRIES = 8
_LONGEST_TEXT = 600


def table(
    rows: Iterable[Sequence[object]],
    *,
    title: str = "",
    header: Sequence[str] = (),
    notes: Iterable[str] = (),
) -> str:
    """A table of `rows`, with `notes` below it. Of a long one, the middle is left out.

    A cell may be text, a number, None, a truth value, a vector or a matrix.
    """
    listed = list(rows)
    if len(listed) > _MOST_ROWS:
        listed[_MOST_ROWS - 6 : -5] = [[f"… {len(listed) - _MOST_ROWS + 1:,} more"]]
    head = f"<thead>{_row(header, 'th')}</thead>" if header else ""
    body = "".join(_row(row, "td") for row in listed)
    above = f"<p><b>{_text(title)}</b></p>" if title else ""
    below = "".join(f"<p><small>{_text(note)}</small></p>" for note in notes)
    # The classes are those by which MathJax 2 and 3 skip an element.
    return (
        f'<div class="tex2jax_ignore mathjax_ignore">{above}'
        f"<table>{head}<tbody>{body}</tbody></table>{below}</div>"
    )


def cell(value: object) -> str:
    """A value as plain text, with numbers to six digits."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if value is None:
        return "–"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if is_real(value):
        return f"{value:,}" if isinstance(value, Integral) else f"{value:.6g}"
    if isinstance(value, list | tuple):
        more = ", …" * (len(value) > _MOST_ENTRIES)
        return f"[{', '.join(map(cell, value[:_MOST_ENTRIES]))}{more}]"
    return str(value)


def _row(values: Sequence[object], tag: str) -> str:
    cells = (f'<{tag} style="text-align:left">{_text(cell(each))}</{tag}>' for each in values)
    return f"<tr>{''.join(cells)}</tr>"


def _text(text: str) -> str:
    short = text if len(text) <= _LONGEST_TEXT else f"{text[:_LONGEST_TEXT]}…"
    # A viewer that ignores the classes still finds no formula across two elements.
    return escape(short).replace("$", "<span>$</span>")
