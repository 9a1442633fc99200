"""Graph files. The content tells the format, because such files often have no usable suffix."""

import io
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from h2sync.common.errors import MessageError, ScenarioError
from h2sync.common.limits import AGENTS, EDGES
from h2sync.common.wording import brief, suggest
from h2sync.wire.messages.topics import check_name

from ..values import check_count, listed, name_of
from .arrays import foreign_parser, read_arrays
from .document import parse_json
from .graph_tables import table_links
from .links import Links, Weight, attribute_links, inline_links
from .matlab import parse_matlab
from .matrix import check_shape, matrix
from .text import decode, read_bytes

_GML = re.compile(r"^[ \t]*graph\s*\[", re.MULTILINE)
_OTHER_FORMATS = re.compile(r"\*(vertices|network)\b|(strict )?(di)?graph\b[^\n]*\{", re.IGNORECASE)


def file_links(
    path: Path, form: str | None, weight: Weight, encoding: str | None, variable: str | None
) -> Links:
    """The graph in a file of any known format. The arguments are keys of `[graph]`."""
    if path.suffix.lower() in (".mat", ".npz"):
        return _stored_matrix(path, variable)
    if variable is not None:
        raise ScenarioError("graph.variable applies to .mat and .npz files only: leave it out")
    text = decode(read_bytes(path), encoding)
    start = text.lstrip()
    if start.startswith("<"):
        return _graphml(start, weight)
    if start[:14].lower() == "%%matrixmarket":
        return _matrix_market(start)
    if start.startswith("{"):
        return _json(parse_json(text), weight)
    if re.match(r"(\w+\s*=\s*)?\[\s*[-\d]", start):
        return Links(matrix=parse_matlab(start))
    if start.startswith("[") and path.suffix.lower() == ".json":
        if form is None:
            raise ScenarioError('holds a bare list: set graph.format to "edges" or "matrix"')
        return _json({form: parse_json(text)}, weight)
    if _GML.search(text):
        return _gml(text, weight)
    if _OTHER_FORMATS.match(start):
        raise ScenarioError("is in Pajek or DOT format: export it as GraphML, GML or an edge list")
    return table_links(text, form, weight)


def _stored_matrix(path: Path, variable: str | None) -> Links:
    names = read_arrays(path, lambda name: False)[1]
    if {"format", "shape", "data"} <= set(names) and path.suffix.lower() == ".npz":
        from scipy.sparse import load_npz

        read_arrays(path, lambda name: True)  # For its limit on the unpacked size.
        with foreign_parser("a sparse matrix"):
            return Links(matrix=load_npz(path))
    if variable is None and len(names) != 1:
        raise ScenarioError(f"holds {brief(names)}: set graph.variable to the graph's matrix")
    variable = variable or names[0]
    if variable not in names:
        raise ScenarioError(f"has no variable {brief(variable)}: {suggest(variable, names)}")
    value = read_arrays(path, lambda name: name == variable)[0][variable]
    return Links(matrix=value if hasattr(value, "nnz") else matrix(value, variable))


def _matrix_market(text: str) -> Links:
    from scipy.io import mminfo, mmread
    from scipy.sparse import coo_array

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
    row, column, value = np.unique([stored.row, stored.col, stored.data], axis=1)
    places = (row.astype(int), column.astype(int))
    if len(repeats := np.flatnonzero((np.diff(row) == 0) & (np.diff(column) == 0))):
        first, second = (index[repeats[0]] + 1 for index in places)
        raise ScenarioError(f"gives the edge {first}–{second} different weights: keep one")
    return Links(matrix=coo_array((value, places), shape=stored.shape))


def _graphml(text: str, weight: Weight) -> Links:
    import networkx

    if "<graphml" not in text:
        raise ScenarioError("is XML or HTML, but not GraphML")
    if "<!ENTITY" in text:
        raise ScenarioError("defines XML entities, which are not read: remove the DOCTYPE")
    with foreign_parser("GraphML"):
        graph = networkx.parse_graphml(re.sub(r"^<\?xml[^>]*>", "", text), force_multigraph=True)
    defaults = graph.graph.get("edge_default", {})
    edges = ((first, second, defaults | data) for first, second, data in graph.edges(data=True))
    return attribute_links({node: node for node in graph}, edges, weight)


def _gml(text: str, weight: Weight) -> Links:
    import networkx

    # Many files repeat an edge without declaring a multigraph, which networkx would refuse.
    text = _GML.sub("graph [ multigraph 1 ", text, count=1)
    # networkx reads 1e-3 as the number 1 and a key e, unless it has a decimal point.
    text = re.sub(r"(?<=\s)([-+]?\d+)(?=[eE][-+]?\d+[\s\]])", r"\1.0", text)
    with foreign_parser("GML"):
        graph = networkx.parse_gml(text, label=None)
    labels = {node: str(label) for node, label in graph.nodes(data="label", default="")}
    if len(set(labels.values())) < len(labels) or not all(map(_is_id, labels.values())):
        labels = {node: name_of(node) for node in graph}
    return attribute_links(labels, graph.edges(data=True), weight)


def _is_id(label: str) -> bool:
    try:
        check_name(label)
    except MessageError:
        return False
    return True


def _json(content: Mapping[str, Any], weight: Weight) -> Links:
    if "nodes" in content:
        import networkx

        with foreign_parser("node-link JSON"):
            graph = networkx.node_link_graph(
                {**content, "multigraph": True}, edges="links" if "links" in content else "edges"
            )
        return attribute_links({node: name_of(node) for node in graph}, graph.edges.data(), weight)
    agents = None
    if content.get("agents") is not None:
        agents = [name_of(agent) for agent in listed(content["agents"], "agents", "a list")]
    if "edges" in content:
        return Links(inline_links(content["edges"], "edges").edges, agents)
    if "matrix" in content:
        return Links(matrix=matrix(content["matrix"], "matrix"), agents=agents)
    raise ScenarioError(f"holds {brief(list(content))}, but a graph needs edges, matrix or nodes")
