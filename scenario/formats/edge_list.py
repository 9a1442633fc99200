"""Edge lists, with or without titles, a header and weights."""

import re
from collections import Counter
from collections.abc import Sequence

from h2sync.common.errors import ScenarioError
from h2sync.common.wording import brief, suggest

from .cells import Row, is_number, numbers
from .links import Links, Weight

_SOURCES = (
    *("from", "source", "src", "start", "tail", "origin", "parent", "sender"),
    *("fbus", "von", "quelle", "de"),
)
_TARGETS = (
    *("to", "target", "dst", "dest", "destination", "end", "head", "child", "receiver"),
    *("tbus", "nach", "ziel"),
)
_WEIGHTS = ("weight", "weights", "value", "w", "gewicht", "poids", "peso")
_NOUNS = re.compile(r"node|agent|vertex|bus|id")
# These may as well be agents' names, so they count as a header only if no edge names them.
_PAIRS = ({"u", "v"}, {"i", "j"}, {"a", "b"}, {"1", "2"}, {""})
_MISSING = re.compile(r"nan|-?inf|n/?a|null|none|#.*", re.IGNORECASE)


def edge_links(rows: Sequence[Row], delimiter: str, weight: Weight) -> Links:
    """The edges in rows that may begin with titles and a header."""
    rows = [_without_attributes(row, weight) for row in rows]
    header, rows = _split_header(rows)
    # Columns may be aligned with several tabs, or set apart by empty ones.
    gaps = [row.cells[1:2] == [""] for row in rows]
    if all(gaps) or (delimiter == "\t" and any(gaps) and all(row.cells[0] for row in rows)):
        header = [cell for cell in header if cell]
        rows = [Row(row.line, [cell for cell in row.cells if cell]) for row in rows]
    first, second = end_columns(header) or (0, 1)
    rows = [row for row in rows if row.cells != header]
    column = _weight_column(header, rows, (first, second), weight)
    width = max(len(header), 3)
    for row in rows:
        if len(row.cells) <= max(first, second) or not (row.cells[first] and row.cells[second]):
            raise ScenarioError(
                f"line {row.line}: {brief(delimiter.join(row.cells))} is no edge, which needs two "
                "agents: complete it, or put # before it"
            )
        if len(row.cells) > width and weight is None:
            raise ScenarioError(
                f"line {row.line} has {len(row.cells)} columns, but an edge has two agents and a "
                "weight, and a matrix is square. Quote any name or decimal comma that holds the "
                "delimiter, or set graph.weight to the weight's column number, or to false"
            )
    weighted = {
        row.line: row.cells[column]
        for row in rows
        if column is not None and column < len(row.cells) and row.cells[column]
    }
    weights = dict(zip(weighted, numbers(list(weighted.items()), delimiter), strict=True))
    ids = _plain_ids({row.cells[end] for row in rows for end in (first, second)})
    return Links(
        [
            (ids[row.cells[first]], ids[row.cells[second]], weights.get(row.line, 1.0))
            for row in rows
        ]
    )


def _without_attributes(row: Row, weight: Weight) -> Row:
    if not row.cells[-1].startswith("{"):
        return row
    name = re.escape(weight if isinstance(weight, str) else "weight")
    value = re.search(rf"'{name}': (?:np\.\w+\()?([^,)}}]+)", row.cells[-1])
    return Row(row.line, row.cells[:-1] + ([value[1]] if value else []))


def _split_header(rows: Sequence[Row]) -> tuple[list[str], Sequence[Row]]:
    """The header, if any, and the rows below it. Titles above it are dropped."""
    top = rows[: min(20, len(rows) - 1)]
    for index, row in enumerate(top):
        rest = rows[index + 1 :]
        if end_columns(row.cells) and not any(
            named_later(above.cells, rest, but=row.cells) for above in top[: index + 1]
        ):
            return row.cells, rest
    width = Counter(len(row.cells) for row in rows[-50:][::-1]).most_common(1)[0][0]
    header: list[str] = []
    for index, row in enumerate(top):
        rest = rows[index + 1 :]
        pair = {_NOUNS.sub("", _folded(cell)) for cell in row.cells[:2]}
        wordy = not any(map(is_number, row.cells[:2])) and (
            pair in _PAIRS
            or len(row.cells) == 1
            or not all(is_number(cell) for cell in row.cells[2:])
            or all(is_number(other.cells[0]) for other in rest[len(top) - index - 1 :] or rest)
        )
        if not wordy or named_later(row.cells, rest, but=row.cells):
            return header, rows[index:]
        header = row.cells if len(row.cells) >= width else []
    return header, rows[len(top) :]


def named_later(cells: list[str], rows: Sequence[Row], but: list[str] | None = None) -> bool:
    """Whether a row's first cells are agents of later edges, which shows that it is no title."""
    names = set(cells[:2]) - {""}
    return any(
        not names.isdisjoint(row.cells[:2])
        for row in rows
        if len(row.cells) > 1 and row.cells != but
    )


def _folded(cell: str) -> str:
    return re.sub(r"[\W_]", "", cell.casefold())


def end_columns(header: Sequence[str]) -> tuple[int, int] | None:
    """The columns that a header names as the two ends of an edge, if it does."""
    words = [{_folded(cell), _NOUNS.sub("", _folded(cell))} for cell in header]
    sources = [index for index, word in enumerate(words) if word.intersection(_SOURCES)]
    targets = [index for index, word in enumerate(words) if word.intersection(_TARGETS)]
    return (sources[0], targets[0]) if sources and targets else None


def _weight_column(
    header: list[str], rows: Sequence[Row], ends: tuple[int, int], weight: Weight
) -> int | None:
    if weight is False:
        return None
    if isinstance(weight, int):
        if weight - 1 in ends or all(len(row.cells) < weight for row in rows):
            raise ScenarioError(f"graph.weight is {weight}, but that column holds no weights")
        return weight - 1
    folded = [_folded(cell) for cell in header]
    if weight is not None and header:
        if _folded(weight) not in folded:
            raise ScenarioError(f"there is no column {brief(weight)}: {suggest(weight, header)}")
        return folded.index(_folded(weight))
    if not header:
        if weight is not None and any(len(row.cells) > 3 for row in rows):
            raise ScenarioError("the table has no header, so graph.weight must be a column number")
        return 2
    if named := [folded.index(name) for name in _WEIGHTS if name in folded]:
        return named[0]
    numeric = [
        index
        for index, name in enumerate(folded)
        if index not in ends
        and name not in ("", "id", "index")
        and any(is_number(cell) for row in rows for cell in row.cells[index : index + 1])
    ]
    if numeric and (len(header) > 3 or numeric != [2]):
        raise ScenarioError(
            "no column is called weight: set graph.weight to one of "
            f"{', '.join(brief(header[index]) for index in numeric)}, or to false"
        )
    return 2 if numeric or len(header) == 2 else None


def _plain_ids(ids: set[str]) -> dict[str, str]:
    """Each id as itself, unless all are whole numbers, which numpy and pandas write as 1.0."""
    if all(re.fullmatch(r"\d{1,15}([.,]0+)?|\d([.,]\d+)?[eE]\+0\d", name) for name in ids):
        return {
            name: name if name.isdigit() else f"{float(name.replace(',', '.')):.15g}"
            for name in ids
        }
    words = sorted(name for name in ids if not is_number(name))
    if len(words) < len(ids) and all(_MISSING.fullmatch(word) for word in words) and words:
        raise ScenarioError(f"{brief(words[0])} stands among numbered agents: fill in the number")
    return {name: name for name in ids}
