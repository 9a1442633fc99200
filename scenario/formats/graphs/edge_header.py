"""The top of an edge list: titles, the header, and which columns hold the two ends."""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

from h2sync.common.errors import ScenarioError
from h2sync.common.wording import brief, suggest

from ..cells import TITLE_ROWS, Row, Table, folded, is_number
from .links import Keys

Ends = tuple[int, int]
WEIGHTS = ("weight", "weights", "value", "w", "gewicht", "poids", "peso")
SERIAL = re.compile(
    r"(line|edge|link|branch|arc|row|kante|leitung)?(id|no|nr|num|number|index|idx|name)?|unnamed0"
)
"""The folded heading of a column that numbers or names the edges."""

_SOURCES = (
    *("from", "source", "src", "start", "tail", "origin", "parent", "sender"),
    *("fbus", "von", "quelle", "de"),
)
_TARGETS = (
    *("to", "target", "dst", "dest", "destination", "end", "head", "child", "receiver"),
    *("tbus", "nach", "ziel"),
)
# These also count as one word of a longer heading, such as "from station".
_LOOSE_SOURCES = (*_SOURCES, "fr", "tx", "leader", "upstream", "begin", "anfang", "origen", "first")
_LOOSE_TARGETS = (
    *_TARGETS,
    *("rx", "follower", "downstream", "ende", "bis", "zu", "vers", "à", "destino", "second"),
)
_NOUNS = re.compile(r"node|agent|vertex|bus|id")
_TWINS = [tuple(pair) for pair in ("12", "01", "ab", "ij", "uv", "xy", "nm", "ft")]
# These may as well be agents' names, so they count as a header only if no edge names them.
_PAIRS = ({"u", "v"}, {"i", "j"}, {"a", "b"}, {"1", "2"}, {""})


@dataclass(frozen=True)
class Layout:
    """The rows of edges below the header. `named` says that a header or a key chose the ends."""

    header: list[str]
    rows: Sequence[Row]
    ends: Ends
    named: bool
    squeezed: bool


def lay_out(table: Table, keys: Keys) -> Layout:
    """Find the header and the ends. A row is dropped as a title only if no edge names its cells."""
    header: list[str] = []
    rows = table.rows
    if keys.header is not False:
        rows = _below_titles(rows, numbers=not keys.header)
        if is_indexed_list(rows):
            line, cells = rows[0]
            rows = [Row(line, ["", "from", "to", "weight"][: len(cells)]), *rows[1:]]
        header, below = _split_header(rows)
        if keys.header and not header and rows:
            header, below = rows[0].cells, rows[1:]
            # A line of counts names no column.
            header = [] if all(map(is_number, header)) else header
        rows = below
    if header and rows and not any(rows[0].cells[:2]) and not any(map(is_number, rows[0].cells)):
        rows = rows[1:]  # Units.
    # Columns may be aligned with several tabs, or set apart by empty ones.
    gaps = [row.cells[1:2] == [""] for row in rows]
    tabs = table.delimiter == "\t" and any(gaps) and all(row.cells[0] for row in rows)
    if squeezed := bool(rows) and (all(gaps) or tabs):
        header = [cell for cell in header if cell]
        rows = [Row(row.line, [cell for cell in row.cells if cell]) for row in rows]
    rows = [row for row in rows if row.cells != header]
    if not header and rows and table.comments and keys.header is None:
        header = _commented_header(table.comments[-1].cells, len(rows[-1].cells), keys)
    ends = _given_ends(keys.columns, header) if keys.columns else _ends(header, keys)
    return Layout(header, rows, ends or (0, 1), ends is not None, squeezed)


def named_ends(header: Sequence[str]) -> Ends | None:
    """The columns that a header plainly calls from and to, if it does."""
    words = [{folded(cell), _NOUNS.sub("", folded(cell))} for cell in header]
    sources = [index for index, word in enumerate(words) if word.intersection(_SOURCES)]
    targets = [index for index, word in enumerate(words) if word.intersection(_TARGETS)]
    return (sources[0], targets[0]) if sources and targets else None


def likely_ends(header: Sequence[str]) -> Ends | None:
    """The columns that a header calls from and to, or names as a pair such as Bus1 and Bus2."""
    return named_ends(header) or _implied_ends(header)


def is_indexed_list(rows: Sequence[Row]) -> bool:
    """Whether pandas wrote these edges with its own numbers for the rows and the columns."""
    if not rows or rows[0].cells not in (["", "0", "1"], ["", "0", "1", "2"]):
        return False
    width = len(rows[0].cells)
    return len(rows) != width and all(
        len(cells) == width and cells[0] == str(n) for n, (_, cells) in enumerate(rows[1:200])
    )


def is_edge_header(cells: Sequence[str]) -> bool:
    """Whether a row names two ends and also a weight or a serial number, as no agents' ids do."""
    ends = likely_ends(cells)
    others = [folded(cell) for index, cell in enumerate(cells) if ends and index not in ends]
    return any(name in WEIGHTS or (name and SERIAL.fullmatch(name)) for name in others)


def _ends(header: list[str], keys: Keys) -> Ends | None:
    if ends := named_ends(header):
        return ends
    ends = _implied_ends(header)
    return ends if ends is None or keys.directed else (min(ends), max(ends))


def _implied_ends(header: Sequence[str]) -> Ends | None:
    """The ends in headings such as "from station" and "to station", or "Bus1" and "Bus2"."""
    if len(header) > 100:
        return None
    spaced = (re.sub(r"(?<=[a-z])(?=[A-Z])", " ", cell).casefold() for cell in header)
    words = [re.findall(r"[^\W_]+", cell) for cell in spaced]
    halves: dict[tuple[str, ...], dict[int, int]] = defaultdict(dict)
    for index, heading in enumerate(words):
        for side, known in enumerate((_LOOSE_SOURCES, _LOOSE_TARGETS)):
            if set(heading) & set(known):
                halves[tuple(word for word in heading if word not in known)].setdefault(side, index)
    stems: dict[str, dict[str, int]] = defaultdict(dict)
    for index, name in enumerate(re.sub("(id|name)$", "", folded(cell)) for cell in header):
        if name and not is_number(header[index]):
            stems[name[:-1]][name[-1]] = index
    found = [(pair[0], pair[1]) for pair in halves.values() if len(pair) == 2]
    for stem, tails in stems.items():
        for first, second in _TWINS:
            if {first, second} == tails.keys() - (set() if stem else {"w"}):
                found.append((tails[first], tails[second]))
    names = [folded(cell) for cell in header]
    found += [
        (i, i + 1)
        for i, name in enumerate(names[1:])
        if name == names[i] and _NOUNS.fullmatch(name)
    ]
    # Of several such pairs, as in "node1, node2, x1, x2", the first holds the agents.
    ends = min(found, key=min, default=None)
    before = names[: min(ends)] if ends else []
    return ends if sum(not SERIAL.fullmatch(name) for name in before) < 2 else None


def _given_ends(columns: Sequence[str | int], header: list[str]) -> Ends:
    names, found = [folded(cell) for cell in header], []
    for column in columns:
        if isinstance(column, str) and folded(column) not in names:
            cure = suggest(column, header) if header else "without a header, give column numbers"
            raise ScenarioError(f"graph.columns: there is no column {brief(column)}: {cure}")
        found.append(names.index(folded(column)) if isinstance(column, str) else column - 1)
    if found[0] == found[1]:
        raise ScenarioError("graph.columns names one column twice: give those of the two ends")
    return found[0], found[1]


def _commented_header(cells: list[str], width: int, keys: Keys) -> list[str]:
    """A header that begins with #, if it says more than that the ends come first."""
    ends = _ends(cells, keys) if len(cells) == width else None
    usual = ends is None or ends == (0, 1) or (ends == (1, 0) and not keys.directed)
    return [] if usual else cells


def _below_titles(rows: Sequence[Row], *, numbers: bool) -> Sequence[Row]:
    """Without the rows of one cell at the top. `numbers` says that a lone count is one too."""
    for _ in range(TITLE_ROWS):
        if not rows or sum(map(bool, rows[0].cells)) > 1 or _named_later(rows[0].cells, rows[1:]):
            break
        if is_number(rows[0].cells[-1]) and not (numbers and rows[0].cells[0].isdigit()):
            break
        rows = rows[1:]
    return rows


def _split_header(rows: Sequence[Row]) -> tuple[list[str], Sequence[Row]]:
    """The header, if any, and the rows below it. Titles above it are dropped."""
    if not rows or (len(rows) == 1 and named_ends(rows[0].cells)):
        return [], []
    top = rows[: min(TITLE_ROWS, len(rows) - 1)]
    for index, row in enumerate(top):
        sure = is_edge_header(row.cells) and not any(map(is_number, row.cells))
        if (sure or named_ends(row.cells)) and not any(
            _named_later(above.cells, rows[index + 1 :], but=row.cells)
            for above in top[: index + (not sure)]
        ):
            return row.cells, rows[index + 1 :]
    width = Counter(len(row.cells) for row in rows[-50:][::-1]).most_common(1)[0][0]
    header: list[str] = []
    for index, row in enumerate(top):
        rest = rows[index + 1 :]
        pair = {_NOUNS.sub("", folded(cell)) for cell in row.cells[:2]}
        wordy = not any(map(is_number, row.cells[:2])) and (
            pair in _PAIRS
            or len(row.cells) == 1
            or not all(is_number(cell) for cell in row.cells[2:])
            or all(is_number(other.cells[0]) for other in rest[len(top) - index - 1 :] or rest)
        )
        if not wordy or _named_later(row.cells, rest, but=row.cells):
            return header, rows[index:]
        header = row.cells if len(row.cells) >= width else []
    return header, rows[len(top) :]


def _named_later(cells: list[str], rows: Sequence[Row], but: list[str] | None = None) -> bool:
    """Whether a row's first cells are agents of later edges, which shows that it is no title."""
    names = set(cells[:2]) - {""}
    return any(
        not names.isdisjoint(row.cells[:2])
        for row in rows
        if len(row.cells) > 1 and row.cells != but
    )
