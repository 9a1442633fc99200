"""Graph formats that we do not read. As tables, most of them would give a wrong graph.

A file that shows itself to be of one is refused by that name, with the way to convert it.
"""

import re

from h2sync.common.errors import ScenarioError

from .links import Keys, Links

_EXPORT = "export it as GraphML, GML or an edge list"
_GEPHI = "open it in Gephi, and export it as GraphML"
_HEAD = 20_000
# Each format's name, the line by which it shows itself, and the cure.
_DECLARED = (
    ("Pajek", r"\*(vertices|network)\b", _EXPORT),
    ("DOT", r"(strict )?(di)?graph\b[^\n]*\{(?!['}])", _EXPORT),
    ("GDF", r"(node|edge)def>", _GEPHI),
    ("Netdraw VNA", r"\*(node|tie) data\b", _GEPHI),
    ("Tulip", r"\(tlp\s", _GEPHI),
    ("LEDA", r"leda\.graph\b", _EXPORT),
    ("DIMACS", r"p (edge|col|sp|max|min) \d+ \d+\s*$", "keep the edges' lines, less their letter"),
    ("TSPLIB", r"(node_coord|edge_weight|edge_data)_section\b", _EXPORT),
    ("graph6", r">>(graph|sparse|digraph)6<<", "read it with networkx, and write it as GraphML"),
    (
        "MATPOWER's case",
        r"\w+\.branch\s*=\s*\[",
        "copy the rows of mpc.branch that are in service to a file of their own, and read that "
        "with graph.columns = [1, 2] and graph.weight = false",
    ),
)
_DL = re.compile(r"^\s*dl[\s,]+(n[rcm]?|format)\b|^dl\s*$", re.IGNORECASE | re.MULTILINE)
# With no more than this above its data, a DL file is a table under a title.
_PLAIN_DL = re.compile(
    r"\s*dl[\s,]+n\s*=\s*(\d+)[\s,]+(format\s*=\s*(edgelist1|fullmatrix)\s+)?"
    r"(labels embedded:?\s+)?data:\s*\n",
    re.IGNORECASE,
)
_BIPARTITE = re.compile(r"\s*%\s*bip\b")
_INTERACTIONS = {"pp", "pd", "pr", "rc", "cr", "gl", "pm", "mp"}


def refuse_other_formats(text: str, suffix: str, keys: Keys) -> None:
    """Raise `ScenarioError` if the text or its suffix shows another format."""
    for name, line, cure in _DECLARED:
        # A case file lists its buses first, and they may be many.
        where = text if "branch" in line and ".branch" in text else text[:_HEAD]
        if re.search(rf"^[ \t]*{line}", where, re.IGNORECASE | re.MULTILINE):
            raise _refusal(name, cure)
    if suffix == ".lgl" and text.startswith("#"):
        raise _refusal("LGL", "read it with igraph, and write it as GraphML")
    if _DL.search(text, 0, _HEAD) and not _PLAIN_DL.match(text):
        raise _refusal("UCINET's DL", _GEPHI)
    if keys.columns is None and _is_sif(text, suffix):
        raise _refusal(
            "Cytoscape's SIF",
            "export it from there as GraphML or, if each line has one target, set "
            "graph.columns = [1, 3]",
        )


def check_declared(text: str, links: Links) -> Links:
    """The links of a table, unless its heading shows that they are not what it means."""
    ends = [{edge[end] for edge in links.edges or ()} for end in (0, 1)]
    if _BIPARTITE.match(text) and ends[0] & ends[1]:
        raise _refusal(
            "KONECT's bipartite",
            "its two columns number different nodes alike, so put a letter before each id of one",
        )
    agents = links.matrix.shape[0] if links.edges is None else len(ends[0] | ends[1])
    if (declared := _PLAIN_DL.match(text)) and declared[1] != str(agents):
        raise _refusal("UCINET's DL", _GEPHI)
    return links


def _is_sif(text: str, suffix: str) -> bool:
    """Whether the second word of each line is a kind of interaction, and no node."""
    lines = [line for line in text[:_HEAD].splitlines() if not line.startswith(("#", "%"))]
    rows = [line.split("\t") if "\t" in line else line.split() for line in lines]
    kinds = {row[1] for row in rows if len(row) > 2}
    nodes = {cell for row in rows for cell in (row if len(row) < 3 else (row[0], *row[2:]))}
    return bool(kinds) and kinds.isdisjoint(nodes) and (suffix == ".sif" or kinds <= _INTERACTIONS)


def _refusal(name: str, cure: str) -> ScenarioError:
    return ScenarioError(f"is in {name} format: {cure}")
