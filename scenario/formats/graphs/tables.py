"""Graphs in tables. The readings say how well they fit, and this module alone chooses."""

from array import array

import numpy as np

from h2sync.common.errors import ScenarioError
from h2sync.common.limits import AGENTS, EDGES

from ... import notes
from ...checks import check_count
from ..cells import Table
from ..delimited import Delimited
from .adjacency_list import as_adjacency_list
from .adjacency_matrix import as_matrix, has_names_last
from .edge_list import as_edge_list, lay_out, split_arrow, take_marks
from .links import Fit, Keys, Links

# Where nothing fits, the first reading says what is wrong.
_READINGS = {"edges": as_edge_list, "matrix": as_matrix, "adjlist": as_adjacency_list}
_WORDS = {"edges": "an edge list", "matrix": "a matrix", "adjlist": "an adjacency list"}
FORMS = tuple(_READINGS)


def text_links(text: str, keys: Keys, suffix: str = "") -> Links:
    """The graph in a text table."""
    source = Delimited(text)
    if text.count("\n") > AGENTS:
        _refuse_oversize(source, keys)
    return table_links(source.table(), keys, suffix)


def table_links(table: Table, keys: Keys, suffix: str = "") -> Links:
    """The graph by the reading that fits best. A close second is a warning, and a tie an error."""
    if not table.rows:
        raise ScenarioError("holds no edges: write two agents on each line, and a weight if any")
    if form := keys.form or ("edges" if keys.columns else None):
        return _READINGS[form](table, keys, suffix).read()
    readings = {form: reading(table, keys, suffix) for form, reading in _READINGS.items()}
    best, second = sorted(readings, key=lambda form: -readings[form].fit)[:2]
    lead = readings[best].fit - readings[second].fit
    if readings[best].fit == Fit.NONE and has_names_last(table):
        raise ScenarioError(
            "is a matrix with its names in the last column: move them to the first, or remove "
            "them and list them in graph.agents"
        )
    if readings[best].fit > Fit.NONE and lead == 0:
        raise ScenarioError(
            f"is ambiguous, because it reads both as {_WORDS[best]} and as {_WORDS[second]}: "
            f'set graph.format to "{best}" or "{second}"'
        )
    if lead == 1:
        notes.warn(
            f"was read as {_WORDS[best]}, but may be {_WORDS[second]}: "
            f'set graph.format to "{best}" or "{second}"'
        )
    return readings[best].read()


def _refuse_oversize(source: Delimited, keys: Keys) -> None:
    """Count a long list's agents and edges first: as rows, each takes 30 times the memory."""
    head = source.table(200)
    if len(head.rows) < 2:
        return
    head, marks = take_marks(head)
    layout = lay_out(head, keys)
    first, second = (end + (0 if layout.squeezed else head.margin) for end in layout.ends)
    start, last = layout.rows[0].line if layout.rows else 0, max(first, second)
    ids: dict[str, int] = {}
    ends, short = array("q"), 0
    for line, cells in source.rows():
        cells = [cell for cell in cells if cell] if layout.squeezed else cells
        if marks.arrows and (parted := split_arrow(cells)):
            cells = parted[0:3:2]
        if len(cells) <= last and any(cells):
            # Only an adjacency list has such lines, and at most one for each agent.
            if (short := short + 1) > AGENTS:
                raise ScenarioError(
                    f"has over {AGENTS:,} lines, such as line {line}, that are no edge: write two "
                    "agents on each line"
                )
        elif line >= start and len(cells) > last and cells[first]:
            ends.append(ids.setdefault(cells[first], len(ids)))
            ends.append(ids.setdefault(cells[second], len(ids)))
            if len(ids) > AGENTS + 2:  # A repeated header adds two.
                raise ScenarioError(f"has more than the limit of {AGENTS:,} agents: use a part")
    count = len(ends) // 2
    if count > EDGES and not keys.directed:
        # An edge may be listed once in each direction.
        senders, receivers = np.frombuffer(ends, dtype=np.int64).reshape(-1, 2).T
        codes = np.sort(senders * len(ids) + receivers)
        senders, receivers = np.divmod(codes[np.diff(codes, prepend=-1) > 0], len(ids))
        pairs = np.sort(np.minimum(senders, receivers) * len(ids) + np.maximum(senders, receivers))
        count -= int(np.count_nonzero(np.diff(pairs) == 0))
    check_count(count, EDGES, "edges")
