"""Adjacency lists: an agent, and then its neighbours, on each line."""

from h2sync.common.errors import ScenarioError
from h2sync.common.limits import AGENTS, EDGES

from ...checks import check_count
from ..cells import Table
from .edge_list import named_ends
from .links import Fit, Keys, Links, Reading

Entry = tuple[str, list[str]]


def as_adjacency_list(table: Table, keys: Keys, suffix: str) -> Reading:
    """Its hallmarks are the suffix, or a colon after each agent. Otherwise it is only a guess."""
    rows = table.rows[1:] if keys.header else table.rows
    if len(rows) > AGENTS:
        return Reading(Fit.NONE, _too_long)
    colons = all(_has_colon(row.cells) for row in rows)
    entries = [_entry(row.cells, colon=colons) for row in rows]
    weighted = any(
        "." in name and name.replace(".", "").isdigit() for _, ns in entries for name in ns
    )
    gaps = not all(all(row.cells) for row in rows)
    if colons:
        fit = Fit.DECLARED
    elif weighted:
        fit = Fit.NONE
    elif suffix == ".adjlist" and not named_ends(rows[0].cells):
        # An edge list or a matrix may have been saved under this suffix too.
        fit = Fit.DECLARED if _is_regular(entries) and not _has_other_form(entries) else Fit.ODD
    else:
        fit = Fit.NONE if gaps else _guess(entries)
    return Reading(fit, lambda: _links(entries))


def _has_colon(cells: list[str]) -> bool:
    """Whether a colon follows the first word. One within an id, as in eth0:1, does not count."""
    return cells[0].endswith(":") or ": " in cells[0] or cells[1:2] == [":"]


def _entry(cells: list[str], *, colon: bool) -> Entry:
    if not colon:
        return cells[0], [cell for cell in cells[1:] if cell]
    agent, _, first = (cells[0] + " ").partition(": ")
    others = (cell.strip(" [],") for cell in (first, *cells[1:]))
    return agent.strip(), [cell for cell in others if cell not in ("", ":")]


def _is_regular(entries: list[Entry]) -> bool:
    """Whether no line repeats an agent, and each agent begins one line unless all are pairs."""
    once = len({agent for agent, _ in entries}) == len(entries)
    return all(len(others) < 2 for _, others in entries) or (
        once and all(len({agent, *others}) > len(others) for agent, others in entries)
    )


def _has_other_form(entries: list[Entry]) -> bool:
    """Whether it is the matrix of one edge, or has weights that begin no line of their own."""
    rows = [[agent, *others] for agent, others in entries]
    if rows == [["0", rows[0][-1]], [rows[0][-1], "0"]]:
        return True
    weighted = all(len(row) == 3 and row[2].isdecimal() for row in rows)
    return weighted and not {cell for row in rows for cell in row} <= {row[0] for row in rows}


def _guess(entries: list[Entry]) -> Fit:
    listed = {agent: set(others) for agent, others in entries}
    lengths = {len(others) for _, others in entries}
    if len(listed) < max(len(entries), 3) or lengths <= {1}:
        return Fit.NONE
    heard = {other for _, others in entries for other in others}
    for agent, others in entries:
        if not (others or agent in heard):
            return Fit.NONE
        if len(listed[agent]) < len(others) or agent in others or not listed.keys() >= set(others):
            return Fit.NONE
    if not all(agent in listed[other] for agent, others in entries for other in others):
        return Fit.FAINT
    # Every link is listed from both ends. With three columns, those may still be weighted edges.
    return Fit.ODD if lengths == {2} else Fit.TELLING


def _links(entries: list[Entry]) -> Links:
    check_count(sum(len(others) for _, others in entries), 2 * EDGES, "edges")
    edges = [(agent, other, 1.0) for agent, others in entries for other in others]
    listed = dict.fromkeys(agent for agent, _ in entries)
    # If some agents have no line, the list does not vouch for the spelling of the ids.
    complete = all(other in listed for _, other, _ in edges)
    if not complete and (alone := listed.keys() - {end for edge in edges for end in edge[:2]}):
        raise ScenarioError(f"the agent {min(alone)!r} has no link: add one, or remove its line")
    return Links(edges, list(listed) if complete else None)


def _too_long() -> Links:
    raise ScenarioError(f"has more than the limit of {AGENTS:,} agents: use a part")
