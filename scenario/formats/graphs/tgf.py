"""The Trivial Graph Format: a node on each line, then a lone #, then an edge on each line."""

import re

from h2sync.common.errors import ScenarioError
from h2sync.common.limits import AGENTS, EDGES
from h2sync.common.wording import brief

from ... import notes
from ...checks import check_count
from ..cells import is_number, numbers
from .gml import is_id
from .links import Keys, Links, warn_unweighted

_DIVIDER = re.compile(r"^[ \t]*#[ \t]*$", re.MULTILINE)


def is_tgf(text: str, suffix: str) -> bool:
    """Whether the suffix says so, or else the content: labelled nodes, and edges between them."""
    divider = _DIVIDER.search(text)
    if divider is None or suffix == ".tgf":
        return divider is not None
    if text.count("\n", 0, divider.start()) > AGENTS:
        return False
    nodes = [cells for _, cells in _lines(text[: divider.start()], 1, 1)]
    edges = [cells for _, cells in _lines(text[divider.end() :][:10_000], 1, 2)][:100]
    ids = {cells[0] for cells in nodes}
    return (
        len(ids) == len(nodes) > 1
        and not any(label in ids for cells in nodes for label in "".join(cells[1:]).split()[:1])
        and bool(edges)
        and all(len(cells) > 1 and ids.issuperset(cells[:2]) for cells in edges)
    )


def tgf_links(text: str, keys: Keys) -> Links:
    """The graph. Agents are the labels if all can be ids, and an edge's number is its weight."""
    above, below = _DIVIDER.split(text, maxsplit=1)
    check_count(above.count("\n"), AGENTS, "agents")
    check_count(below.count("\n"), EDGES, "edges")
    labels: dict[str, str] = {}
    for line, (node, *label) in _lines(above, 1, 1):
        if node in labels:
            raise ScenarioError(f"line {line} lists the node {brief(node)} again: keep one")
        labels[node] = "".join(label).strip('"')
    if len(set(labels.values())) < len(labels) or not all(map(is_id, labels.values())):
        labels = {node: node for node in labels}
    rows = _lines(below, above.count("\n") + 1, 2)
    for line, cells in rows:
        if len(cells) < 2 or not labels.keys() >= set(cells[:2]):
            raise ScenarioError(f"line {line} is no edge between two of the nodes above the #")
    texts = [] if keys.weight is False else [(n, cells[2]) for n, cells in rows if cells[2:]]
    given = {line: cell for line, cell in texts if is_number(cell)}
    weights = dict(zip(given, numbers(list(given.items()), " "), strict=True))
    if weights:
        warn_unweighted([f"line {line}" for line, _ in rows if line not in weights])
    elif numbered := [line for line, cell in texts if re.search(r"\d", cell)]:
        notes.warn(
            f"the label in line {numbered[0]} is no plain number, so all weights are 1: write the "
            "weight alone, or set graph.weight = false"
        )
    edges = [(labels[cells[0]], labels[cells[1]], weights.get(line, 1.0)) for line, cells in rows]
    return Links(edges, list(labels.values()))


def _lines(text: str, first: int, ids: int) -> list[tuple[int, list[str]]]:
    """Each line's leading `ids` words, and the rest of it as one label."""
    lines = ((index, line.strip()) for index, line in enumerate(text.split("\n"), first))
    return [(index, line.split(None, ids)) for index, line in lines if line[:1] not in ("", "#")]
