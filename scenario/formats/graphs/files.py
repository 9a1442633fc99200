"""Graph files. The content tells the format, because such files often have no usable suffix."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

from h2sync.common.errors import ScenarioError
from h2sync.common.wording import brief, suggest

from ..arrays import BINARY_SUFFIXES, binary_variables
from ..binary import Variables
from ..cells import Row, cell_text, tabulate
from ..document import parse_json
from ..matlab import is_script, parse_matlab, script_variables
from ..matrix import matrix
from ..npz import sparse_matrix
from ..printed import is_printed
from ..text import decode, read_bytes
from ..xlsx import is_workbook, read_sheet
from . import gml
from .graphml import graphml_links
from .json_graph import json_links
from .links import Keys, Links
from .matrix_market import matrix_market_links
from .other_formats import check_declared, refuse_other_formats
from .tables import table_links, text_links
from .tgf import is_tgf, tgf_links

_SPARSE_PRINT = re.compile(r"^ +\(\d+, ?\d+\)\s+-?[\d.]+\S*$", re.MULTILINE)


def file_links(path: Path, keys: Keys) -> Links:
    """The graph in a file of any known format."""
    data, suffix = read_bytes(path), path.suffix.lower()
    if is_workbook(data):
        _refuse_key("variable", keys.variable, ".mat, .npz and .m")
        return table_links(read_sheet(data, keys.sheet, "graph.sheet"), keys)
    _refuse_key("sheet", keys.sheet, ".xlsx")
    if suffix in BINARY_SUFFIXES or data.startswith((b"MATLAB 5.0 MAT", b"MATLAB 7.3 MAT")):
        variables = binary_variables(data, suffix, lambda name: name == (keys.variable or name))
        if suffix == ".npz" and (stored := sparse_matrix(data, variables)) is not None:
            return _untabled(Links(matrix=stored), keys)
        return _variable_links(variables, keys)
    return content_links(decode(data, keys.encoding), keys, suffix)


def content_links(text: str, keys: Keys, suffix: str = "") -> Links:
    """The graph in the text of a file."""
    start = text.lstrip()
    if not start.startswith(("<", "{")) and not gml.OPENING.search(text):
        refuse_other_formats(text, suffix, keys)
    if not start.startswith(("<", "{")) and is_script(start):
        return _variable_links(script_variables(text), keys, scalars=False)
    _refuse_key("variable", keys.variable, ".mat, .npz and .m")
    if start.startswith("<"):
        return _untabled(graphml_links(start, keys), keys)
    if start[:14].lower() == "%%matrixmarket":
        return _untabled(matrix_market_links(start), keys)
    if start.startswith("{") or (suffix == ".json" and re.match(r"\[(?!\s*[-\d])", start)):
        return _untabled(json_links(parse_json(text), keys), keys)
    if is_printed(start):
        return _array_links(parse_matlab(start, square=True), keys)
    if gml.OPENING.search(text):
        return _untabled(gml.gml_links(text, keys), keys)
    if _SPARSE_PRINT.search(text, 0, 1000):
        raise ScenarioError("is the printout of a sparse matrix: print full(W), or save the matrix")
    if keys.form is None and is_tgf(text, suffix):
        return _untabled(tgf_links(text, keys), keys)
    return check_declared(text, text_links(text, keys, suffix))


def _refuse_key(key: str, value: object, formats: str) -> None:
    if value is not None:
        raise ScenarioError(f"graph.{key} applies to {formats} files only: leave it out")


def _untabled(links: Links, keys: Keys) -> Links:
    """The links of a file that is no table, where the keys for tables would do nothing."""
    _refuse_key("columns", keys.columns, "edge list")
    _refuse_key("header", keys.header, "text table and .xlsx")
    return links


def _variable_links(variables: Variables, keys: Keys, *, scalars: bool = True) -> Links:
    """The graph in the variable that is named, or in the only one. `scalars` count as others."""
    names = [name for name in variables if scalars or variables[name]().size > 1]
    if keys.variable is None and len(names) != 1:
        raise ScenarioError(f"holds {brief(names)}: set graph.variable to the graph's matrix")
    name = keys.variable or names[0]
    if name not in variables:
        raise ScenarioError(f"has no variable {brief(name)}: {suggest(name, list(variables))}")
    value = variables[name]()
    if hasattr(value, "nnz"):
        return _untabled(Links(matrix=value), keys)
    return _array_links(matrix(value, name), keys)


def _array_links(array: Any, keys: Keys) -> Links:
    """A square array is a matrix, and one of two or three columns a list of edges."""
    narrow = array.ndim == 2 and array.shape[1] in (2, 3) and array.shape[0] != array.shape[1]
    if array.ndim == 2 and (
        keys.form == "edges" or (keys.form is None and (narrow or keys.columns))
    ):
        _refuse_key("header", keys.header or None, "text table and .xlsx")
        # Fifteen digits undo the rounding of a common factor, so that ids stay whole.
        cells = [[cell_text(float(f"{value:.15g}")) for value in row] for row in array.tolist()]
        table = tabulate(Row(line, row) for line, row in enumerate(cells, 1))
        return table_links(table, replace(keys, form="edges", header=False))
    return _untabled(Links(matrix=array), keys)
