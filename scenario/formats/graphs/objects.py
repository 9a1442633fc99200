"""Graphs that come as Python objects: networkx's graphs and pandas' tables."""

from dataclasses import replace
from typing import Any

import numpy as np

from h2sync.common.errors import ScenarioError
from h2sync.common.limits import EDGES
from h2sync.common.wording import listing

from ... import notes
from ...checks import check_count
from ..cells import Row, cell_text, tabulate
from ..matrix import matrix
from .edge_list import likely_ends, named_ends
from .links import Keys, Links, inline_edges, network_links
from .tables import table_links


def is_network(value: object) -> bool:
    """Whether this is a networkx graph of any kind."""
    return hasattr(value, "is_multigraph")


def is_edge_frame(value: Any) -> bool:
    """Whether this is a pandas table whose header shows an edge list."""
    if not _is_frame(value):
        return False
    top, side = _labels(value.columns), _labels(value.index)
    ends = named_ends(top) if len(top) == len(side) else likely_ends(top)
    return ends is not None and set(top) != set(side)


def edge_links(value: Any, keys: Keys) -> Links:
    """What `graph.edges` holds: a list, a networkx graph, or a pandas table of edges."""
    if is_network(value):
        return network_links(value, _id, keys, from_file=False)
    if not _is_frame(value):
        if keys.weight or keys.columns:
            key = "weight" if keys.weight else "columns"
            raise ScenarioError(f"graph.{key} does not apply to a list of edges: leave it out")
        return Links(inline_edges(value, "graph.edges"))
    check_count(len(value), EDGES, "edges")
    cells = value.astype(object).where(value.notna(), None).to_numpy().tolist()
    named = not _is_default(_labels(value.columns))
    rows = [Row(line, list(map(cell_text, row))) for line, row in enumerate(cells, 1)]
    header = [Row(0, _labels(value.columns))] if named else []
    return table_links(tabulate(header + rows), replace(keys, form="edges", header=named))


def matrix_links(value: Any, keys: Keys) -> Links:
    """What `graph.matrix` holds. The labels of a pandas table order its rows, where they can."""
    if hasattr(value, "nnz"):
        return Links(matrix=value)
    if not _is_frame(value):
        return Links(matrix=matrix(value, "graph.matrix", square=True))
    values = matrix(value, "graph.matrix")
    side, top = _labels(value.index), _labels(value.columns)
    if len(side) != len(top) or (_is_default(side) and _is_default(top)):
        return Links(matrix=values)
    if sorted(side) == sorted(top) and len(set(side)) == len(side):
        values = values[:, _places(side, top)]
    elif not (_is_default(side) or _is_default(top)):
        if keys.agents is None:
            notes.warn(
                "the matrix has other labels across the top than down the side, and both were "
                "ignored: label them alike, or name the rows in graph.agents"
            )
        return Links(matrix=values)
    elif _is_default(side):
        side = top
    numbered = [str(row + 1) for row in range(len(side))]
    if sorted(side) == sorted(wanted := keys.agents or numbered):
        order = _places(wanted, side)
        return Links(matrix=values[np.ix_(order, order)])
    if keys.agents is None:
        notes.warn(
            f"the matrix's labels ({listing(side)}) are not used, and its rows are the agents 1 to "
            f"{len(side)}: list the labels in graph.agents to make them the ids"
        )
    return Links(matrix=values)


def _is_frame(value: object) -> bool:
    return hasattr(value, "columns") and hasattr(value, "iloc")


def _id(node: object) -> str:
    if isinstance(node, float | np.floating) and float(node).is_integer():
        return str(int(node))
    return str(node)


def _labels(index: Any) -> list[str]:
    return [_id(label) for label in index]


def _is_default(labels: list[str]) -> bool:
    return labels == [str(row) for row in range(len(labels))]


def _places(wanted: list[str], labels: list[str]) -> list[int]:
    places = {label: place for place, label in enumerate(labels)}
    return [places[label] for label in wanted]
