"""Matrix Market."""

import io
from typing import Any

import numpy as np

from h2sync.common.errors import ScenarioError
from h2sync.common.limits import AGENTS, EDGES

from ...checks import check_count
from ..binary import foreign_parser
from ..matrix import check_shape
from .links import Links


def matrix_market_links(text: str) -> Links:
    """The matrix in text that begins with the banner."""
    from scipy.io import mminfo, mmread
    from scipy.sparse import coo_array

    check_count(text.count("\n"), 2 * (EDGES + AGENTS), "lines")
    banner, *rest = (line.strip() for line in text.split("\n"))
    lines = [line.replace(",", ".") for line in rest if line and not line.startswith("%")]
    data = "\n".join(["%%MatrixMarket" + banner[14:], *lines, ""]).encode()
    with foreign_parser("Matrix Market"):
        rows, columns, entries, layout, field, _ = mminfo(io.BytesIO(data))
        if rows != columns or field == "complex":
            raise ScenarioError(f"is {field} and {rows}×{columns}, but a graph is real and square")
        check_count(rows, AGENTS, "agents")
        if layout == "array":
            check_shape((rows, columns), "the matrix")
            return Links(matrix=mmread(io.BytesIO(data)))
        check_count(entries, 2 * EDGES + AGENTS, "entries")
        stored: Any = mmread(io.BytesIO(data))
    # A "symmetric" file that lists both directions repeats entries, which scipy would add up.
    places = stored.row.astype(np.int64) * rows + stored.col
    _, first, same = np.unique(places, return_index=True, return_inverse=True)
    differing = (stored.data != stored.data[first][same]) & ~np.isnan(stored.data)
    for index in np.flatnonzero(differing):
        edge = f"{stored.row[index] + 1}–{stored.col[index] + 1}"
        raise ScenarioError(f"gives the edge {edge} different weights: keep one")
    kept = (stored.data[first], (stored.row[first], stored.col[first]))
    return Links(matrix=coo_array(kept, shape=stored.shape))
