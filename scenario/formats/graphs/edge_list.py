"""Edge lists, with or without titles, a header and weights."""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

from h2sync.common.errors import ScenarioError
from h2sync.common.wording import brief, listing, suggest

from ... import notes
from ..cells import TITLE_ROWS, Row, Table, folded, is_number, numbers, value_of
from .links import Edge, Fit, Keys, Links, Reading, warn_unweighted, weighted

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


_MISSING = re.compile(r"nan|-?inf|n/?a|null|none|#.*|[-–—]", re.IGNORECASE)
_TIMES = ("time", "timestamp", "ts", "unixtime", "date", "datetime", "year")
_WHOLE = re.compile(r"\d{1,15}([.,]0+)?|\d([.,]\d+)?[eE]\+0\d")


def as_edge_list(table: Table, keys: Keys, suffix: str) -> Reading:
    """Nearly any narrow table has this shape, so it is tried, and judged by the edges it gives."""
    try:
        with notes.collecting() as doubts:
            links = _links(table, keys)
    except ScenarioError as error:
        message = str(error)

        def refuse() -> Links:
            raise ScenarioError(message)

        return Reading(Fit.NONE, refuse)

    def read() -> Links:
        for doubt in doubts:
            notes.warn(doubt)
        return links

    return Reading(_fit(links.edges or []), read)


def _fit(edges: list[Edge]) -> Fit:
    """Loops, zero weights and ids such as 0.25 are what the rows of a matrix give."""
    odd = unusual = 0
    for first, second, weight in edges[:100]:
        fractions = [value_of(end) for end in (first, second) if is_number(end)]
        fractions = [value for value in fractions if not value.is_integer()]
        odd += first == second or weight <= 0 or any(value < 1 for value in fractions)
        unusual += bool(fractions)
    if 2 * odd > len(edges[:100]):
        return Fit.NONE if unusual else Fit.FAINT
    return Fit.ODD if odd or unusual else Fit.CLEAN


def _mismatch(table: Table) -> str:
    """How the names across the top differ from those down the side."""
    top = Counter(filter(None, table.rows[0].cells))
    side = Counter(row.cells[0] for row in table.rows[1:] if row.cells[0])
    findings = {
        "only the top has": [name for name in top if name not in side],
        "only the side has": [name for name in side if name not in top],
        "there is more than one": [name for name, count in (top | side).items() if count > 1],
    }
    said = [
        f"{what} {listing(list(map(brief, names)))}" for what, names in findings.items() if names
    ]
    return f", but {'; '.join(said)}" if said else ""


def _links(table: Table, keys: Keys) -> Links:
    table, marks = take_marks(table)
    layout = lay_out(table, keys)
    if not layout.rows:
        raise ScenarioError("holds no edges: write two agents on each line, and a weight if any")
    if keys.header is None and not (layout.header or marks.attributes or marks.arrows):
        layout = _mind_counts(layout)
    rows, (first, second) = layout.rows, layout.ends
    if not layout.named and not (layout.header or rows[0].cells)[0] and keys.form is None:
        raise ScenarioError(
            f"line {table.rows[0].line} begins with an empty cell. An edge needs two agents, and a "
            "matrix with names needs the same agents across the top as down the side"
            + _mismatch(table)
        )
    column = None if marks.attributes else _weight_column(layout, keys)
    _check_rows(layout, table.delimiter, keys)
    ids = _plain_ids({row.cells[end] for row in rows for end in (first, second)})
    ends = ((row.line, ids[row.cells[first]], ids[row.cells[second]]) for row in rows)
    if marks.attributes:
        named = replace(keys, weight=None) if type(keys.weight) is int else keys
        edges = weighted([(a, b, marks.attributes_of(line)) for line, a, b in ends], named)
    else:
        weights = _weights(layout, column, table.delimiter)
        if column is not None and keys.weight is None and weights:
            _mind_times(layout.header[column : column + 1], list(weights.values()))
        edges = [(a, b, weights.get(line, 1.0)) for line, a, b in ends]
    if layout.header and not layout.named:
        _mind_serial(layout)
    return Links(edges, one_way=marks.one_way(layout.header, rows, directed=bool(keys.directed)))


def _check_rows(layout: Layout, delimiter: str, keys: Keys) -> None:
    (first, second), last = layout.ends, max(layout.ends)
    width = max(len(layout.header), 3, last + 1)
    for line, cells in layout.rows:
        if len(cells) <= last or not (cells[first] and cells[second]):
            raise ScenarioError(
                f"line {line}: {brief(delimiter.join(cells))} is no edge, which needs two "
                "agents: complete it, or put # before it"
            )
        if len(cells) > width and keys.weight is None:
            raise ScenarioError(
                f"line {line} has {len(cells)} columns, but an edge has two agents and a "
                "weight, and a matrix is square, with any names in its first row and column. "
                "Quote any name or decimal comma that holds the delimiter, or set graph.weight to "
                "the weight's column number, or to false"
            )


def _weights(layout: Layout, column: int | None, delimiter: str) -> dict[int, float]:
    """The weight on each line that has one."""
    if column is None:
        return {}
    given = {line: cells[column] for line, cells in layout.rows if any(cells[column : column + 1])}
    if given or column < len(layout.header):
        warn_unweighted([f"line {row.line}" for row in layout.rows if row.line not in given])
    return dict(zip(given, numbers(list(given.items()), delimiter), strict=True))


def _mind_times(heading: list[str], weights: list[float]) -> None:
    """Temporal networks put the time of each contact where others put a weight."""
    name = folded("".join(heading))
    low, high = min(weights), max(weights)
    # Unix time from 1973 to 2096, in seconds or finer, or a date. Capacities are round numbers.
    unix = any(1e8 * unit <= low and high <= 4e9 * unit for unit in (1, 1e3, 1e6, 1e9))
    dates = low >= 19000101 and high <= 21001231
    if name in _TIMES or (
        name not in WEIGHTS and (unix or dates) and any(weight % 1e6 for weight in weights)
    ):
        notes.warn(
            f"the weights, such as {weights[0]:.15g}, look like times: set graph.weight = false to "
            "give all links the weight 1, or set it to their column's number if they are weights"
        )


def _weight_column(layout: Layout, keys: Keys) -> int | None:
    header, rows, ends, weight = layout.header, layout.rows, layout.ends, keys.weight
    if weight is False:
        return None
    if isinstance(weight, int):
        if weight - 1 in ends or all(len(row.cells) < weight for row in rows):
            raise ScenarioError(f"graph.weight is {weight}, but that column holds no weights")
        return weight - 1
    names = ["" if index in ends else folded(cell) for index, cell in enumerate(header)]
    if weight is not None and header:
        if not folded(weight) or folded(weight) not in names:
            raise ScenarioError(f"there is no column {brief(weight)}: {suggest(weight, header)}")
        return names.index(folded(weight))
    if not header:
        if weight is not None and any(len(row.cells) > 3 for row in rows):
            raise ScenarioError("the table has no header, so graph.weight must be a column number")
        return None if 2 in ends else 2
    if named := [names.index(name) for name in WEIGHTS if name in names]:
        return named[0]
    numeric = [
        index
        for index, name in enumerate(names)
        if name not in ("", "id", "index", *FLAGS)
        and any(is_number(cell) for row in rows for cell in row.cells[index : index + 1])
        # Of these three signs of a serial number, any two will do.
        and bool(SERIAL.fullmatch(name)) + (index < min(ends)) + _counts_up(rows, index) < 2
    ]
    if numeric and (len(header) > 3 or numeric != [2]):
        raise ScenarioError(
            "no column is called weight: set graph.weight to one of "
            f"{', '.join(brief(header[index]) for index in numeric[:20])}, or to false"
        )
    return 2 if numeric or len(header) == 2 else None


def _counts_up(rows: Sequence[Row], column: int) -> bool:
    """Whether the column numbers the rows, from 0 or from 1."""
    return len(rows) > 1 and any(
        all(row.cells[column : column + 1] == [str(n)] for n, row in enumerate(rows, start))
        for start in (0, 1)
    )


def _mind_serial(layout: Layout) -> None:
    """Below a header that names no ends, the first column may number the edges."""
    header, rows = layout.header, layout.rows
    if len(header) < 3 or folded(header[2]) in WEIGHTS:
        return
    seconds, thirds = ({"".join(row.cells[n : n + 1]) for row in rows} for n in (1, 2))
    serial = _counts_up(rows, 0) or (SERIAL.fullmatch(folded(header[0])) and seconds & thirds)
    if serial and len(thirds) > 1 and all(name.isdigit() or name in seconds for name in thirds):
        notes.warn(
            f"{brief(header[0])} and {brief(header[1])} were read as the ends of each edge, but "
            f"{brief(header[0])} may only number the edges: set graph.columns to the two columns "
            "that hold the agents"
        )


def _mind_counts(layout: Layout) -> Layout:
    """Many programs write the numbers of agents and of edges in the first line."""
    (line, cells), rest = layout.rows[0], layout.rows[1:]
    if len(cells) > 3 or len(rest) < 2 or not all(re.fullmatch(r"[0-9]{1,9}", c) for c in cells):
        return layout
    ids = {cell for row in rest for cell in row.cells[:2]}
    counts = [int(cell) for cell in cells]
    if len(counts) == 3:  # Rows, columns and entries, or a last 0 that says "no weights".
        counts = counts[1:] if counts[0] == counts[1] else [] if counts[2] else counts[:2]
    if not any(sorted(counts) == sorted([len(ids), edges]) for edges in (len(rest), len(rest) / 2)):
        return layout
    shown = f"line {line} ({' '.join(cells)})"
    if ids.isdisjoint(cells[:2]):
        notes.warn(
            f"{shown} names no agent of the other lines, and was skipped as the counts of agents "
            "and edges: set graph.header = true to confirm that"
        )
        return replace(layout, rows=rest)
    notes.warn(
        f"{shown} was read as an edge, but may be the counts of agents and edges: set "
        "graph.header = true to skip it, or false to keep it"
    )
    return layout


def _plain_ids(ids: set[str]) -> dict[str, str]:
    """Each id as itself, unless all are whole numbers, which numpy and pandas write as 1.0."""
    if all(map(_WHOLE.fullmatch, ids)):
        return {name: name if name.isdigit() else f"{value_of(name):.15g}" for name in ids}
    words = sorted(name for name in ids if not is_number(name))
    if len(words) < len(ids) and all(_MISSING.fullmatch(word) for word in words) and words:
        raise ScenarioError(f"{brief(words[0])} stands among numbered agents: fill in the number")
    return {name: name for name in ids}
