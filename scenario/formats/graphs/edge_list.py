"""Edge lists, with or without titles, a header and weights."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

from h2sync.common.errors import ScenarioError
from h2sync.common.wording import brief, listing, suggest

from ... import notes
from ..cells import Row, Table, folded, is_number, numbers, value_of
from .attributes import warn_unweighted, weighted
from .edge_header import SERIAL, WEIGHTS, Layout, lay_out
from .edge_marks import FLAGS, take_marks
from .links import Edge, Keys, Links
from .reading import Fit, Reading

_MISSING = re.compile(r"nan|-?inf|n/?a|null|none|#.*|[-–—]", re.IGNORECASE)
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
