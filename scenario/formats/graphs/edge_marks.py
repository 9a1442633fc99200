"""What an edge list may hold beside its columns: arrows, brackets, attributes, directions."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

from h2sync.common.errors import ScenarioError

from ..cells import Row, Table, folded, is_number

_ARROWS = {"->": True, "-->": True, "=>": True, "→": True, "<->": False, "--": False, "↔": False}
_BACKWARDS = ("<-", "<--", "←")
_ARROW = re.compile(r"(.*?\S)\s?(<->|-->|<--|->|<-|=>|[→↔←])\s?(\S.*)")
_ONE_WAY = ("directed", "isdirected", "oneway", "unidirectional", "gerichtet")
_TWO_WAY = ("undirected", "mutual", "twoway", "bidirectional", "ungerichtet")
FLAGS = (*_ONE_WAY, *_TWO_WAY)
"""The folded headings of columns that answer whether an edge is directed."""
_REVERSED = (*_BACKWARDS, "backward", "backwards", "reverse", "reversed")
_KINDS = dict.fromkeys((*_ONE_WAY, *_REVERSED, "arc", "forward"), True) | _ARROWS
_KINDS |= dict.fromkeys((*_TWO_WAY, "both"), False)
_ANSWERS = dict.fromkeys(("true", "yes", "y", "1", "wahr", "ja"), True)
_ANSWERS |= dict.fromkeys(("false", "no", "n", "0", "falsch", "nein"), False)
# The collections SNAP and KONECT say so in a comment.
_SAYS_DIRECTED = re.compile(r"\s*(directed\b|asym\b)", re.IGNORECASE)
_ATTRIBUTE = re.compile(r"'([^']{1,100})': (?:np\.\w{1,20}\()?'?([^,)}']*)")


@dataclass(frozen=True)
class Marks:
    """By line: whether its arrow is one-way, and networkx's dictionary of attributes."""

    arrows: dict[int, bool]
    attributes: dict[int, str]
    says_directed: bool

    def attributes_of(self, line: int) -> dict[str, str]:
        """The line's attributes, each as text."""
        return dict(_ATTRIBUTE.findall(self.attributes.get(line, "")))

    def one_way(
        self, header: list[str], rows: Sequence[Row], *, directed: bool
    ) -> list[bool] | None:
        """Whether the file calls each row's edge directed, or None if it does not say."""
        if self.arrows:
            return [self.arrows.get(row.line, True) for row in rows]
        for column, name in enumerate(map(folded, header)):
            if not (name in FLAGS or name.endswith(("type", "kind", "direction", "dir"))):
                continue
            answers = {word: yes == (name in _ONE_WAY) for word, yes in _ANSWERS.items()}
            words = _KINDS | answers if name in FLAGS else _KINDS
            cells = ["".join(row.cells[column : column + 1]) for row in rows]
            cells = [folded(cell) or cell for cell in cells]
            for row, cell in zip(rows, cells, strict=True):
                if directed and cell in _REVERSED:
                    raise ScenarioError(
                        f"line {row.line} marks its edge as {cell!r}: swap its two agents, so "
                        "that the second hears the first, and mark it as directed"
                    )
            if not words.keys().isdisjoint(cells):
                return [words.get(cell, True) for cell in cells]
        return [True] * len(rows) if self.says_directed else None


def take_marks(table: Table) -> tuple[Table, Marks]:
    """The table without its marks, and the marks."""
    rows, arrows, attributes = [], {}, {}
    pointed = any(split_arrow(row.cells) for row in (*table.rows[:100], table.rows[-1]))
    tuples = all(_is_tuple(row.cells) for row in table.rows)
    for row in table.rows:
        if tuples:
            row = Row(row.line, [cell.strip("()' ") for cell in row.cells])
        if row.cells[-1].startswith("{") and len(row.cells) == 3:
            attributes[row.line] = row.cells[-1]
            row = Row(row.line, row.cells[:-1])
        if pointed and (cells := split_arrow(row.cells)):
            first, arrow, second, *rest = cells
            ends = [second, first] if arrow in _BACKWARDS else [first, second]
            arrows[row.line] = _ARROWS.get(arrow, True)
            row = Row(row.line, ends + rest)
        rows.append(row)
    said = any(_SAYS_DIRECTED.match(" ".join(comment.cells)) for comment in table.comments)
    return replace(table, rows=rows), Marks(arrows, attributes, said)


def _is_tuple(cells: list[str]) -> bool:
    """Whether the row is an edge as Python prints it, such as (1, 2)."""
    opens, closes = cells[0].startswith("("), cells[-1].endswith(")")
    return opens and closes and len(cells) > 1 and ")" not in cells[0] and "(" not in cells[-1]


def split_arrow(cells: list[str]) -> list[str]:
    """The cells with the arrow as the second, or nothing if the row has none."""
    if len(cells) > 2 and (cells[1] in _ARROWS or cells[1] in _BACKWARDS):
        return cells
    # Between ids, an arrow stands in one cell only if no other cell could be an agent.
    found = len(cells[0]) < 140 and _ARROW.fullmatch(cells[0])
    if found and len(cells) < 3 and all(map(is_number, cells[1:])):
        return [*found.groups(), *cells[1:]]
    return []
