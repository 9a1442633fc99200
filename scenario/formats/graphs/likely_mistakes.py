"""Warnings about links that were read soundly, but perhaps not as they were meant."""

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from h2sync.common.errors import ScenarioError
from h2sync.common.wording import counted, listing

from ... import notes
from .links import Edge, Keys, Links

_DIRECTION = (
    "but every link was read as going both ways: set graph.directed = true to keep the "
    "direction, or false if both ways are meant"
)


def mind_links(links: Links, keys: Keys) -> None:
    """Warn of what a `Graph` drops without a word: direction, loops and repeated edges."""
    if links.edges is None:
        _mind_matrix(links, keys)
        return
    if keys.directed is None and _has_one_way_link(links):
        notes.warn(f"it says that it is directed, {_DIRECTION}")
    if keys.directed and links.one_way and not any(links.one_way):
        notes.warn(
            "it says that it is undirected, so every link goes both ways in spite of "
            "graph.directed: give a directed source, or leave the key out"
        )
    _mind_loops([first for first, second, weight in links.edges if first == second and weight])
    _mind_repeats(links.edges, undirected=bool(links.one_way) and not any(links.one_way or ()))


def _has_one_way_link(links: Links) -> bool:
    edges = links.edges or []
    if not links.one_way or not any(links.one_way):
        return False
    pairs = {edge[:2] for edge in edges if edge[2]}
    return any(
        said and weight and (second, first) not in pairs
        for (first, second, weight), said in zip(edges, links.one_way, strict=True)
    )


def _mind_loops(agents: list[str]) -> None:
    if agents := list(dict.fromkeys(agents)):
        notes.warn(
            f"a link from an agent to itself changes nothing, and was dropped for "
            f"{listing(agents, 'agent')}: to pin an agent to a reference, list it in `pinned` "
            "under [reference]"
        )


def _mind_repeats(edges: list[Edge], *, undirected: bool) -> None:
    """Listing both directions is usual, and says the same. Parallel edges may be meant to add."""
    pairs = (edge[:2] for edge in edges if edge[2] and edge[0] != edge[1])
    counts = Counter((min(pair), max(pair)) for pair in pairs) if undirected else Counter(pairs)
    if repeated := [pair for pair, count in counts.items() if count > 1]:
        more = f" (as are {counted(len(repeated) - 1, 'other')})" if repeated[1:] else ""
        notes.warn(
            f"the edge {'–'.join(repeated[0])} is given {counts[repeated[0]]} times{more}, and "
            "counts once: if parallel edges are to add up, give one with the sum as its weight"
        )


def _mind_matrix(links: Links, keys: Keys) -> None:
    matrix: Any = sparse.csr_array(links.matrix, dtype=np.float64)
    above, below = sparse.triu(matrix, 1).count_nonzero(), sparse.tril(matrix, -1).count_nonzero()
    if keys.directed is None and not (above and below):
        notes.warn(f"the matrix is triangular, as that of a directed graph may be, {_DIRECTION}")
    if keys.weight:
        notes.warn("was read as a matrix, so graph.weight names no column: leave that key out")
    diagonal = matrix.diagonal()
    # The rows of an averaging matrix, and a diagonal of ones, plainly give each agent a share.
    averaging = any(np.allclose(matrix.sum(axis=axis), 1, atol=0.02) for axis in (0, 1))
    shares = (averaging and np.count_nonzero(diagonal) > 1) or (diagonal == 1).all()
    if _ends_in_totals(matrix):
        notes.warn(
            "the matrix's last row and column hold the sums of the others, but were read as one "
            "more agent: if they are totals, remove them"
        )
    elif matrix.min() >= 0 and not shares:
        ids = links.agents or keys.agents
        _mind_loops([ids[row] if ids else str(row + 1) for row in np.flatnonzero(diagonal)])


def _ends_in_totals(matrix: Any) -> bool:
    """Whether it ends as a pivot table does, with the grand total in the corner."""
    if matrix.shape[0] < 3 or not matrix[-1, -1] > 0:
        return False
    # A line with its total sums to twice that total. A spreadsheet may show rounded cells.
    lines = (matrix.sum(axis=1), matrix[:, [-1]]), (matrix.sum(axis=0), matrix[[-1], :])
    return all(np.allclose(sums, 2 * last.toarray().ravel(), 0.01, 0) for sums, last in lines)


_CURE = "spell them alike, or list all agents in graph.agents if they are two"
# Among more names than this, near ones are ordinary.
_NEAR_NAMES = 5_000


def refuse_lookalikes(agents: Sequence[str]) -> None:
    """Refuse ids that differ only as a spreadsheet's corrections make them differ."""
    seen: dict[str, str] = {}
    for agent in agents:
        plain = unicodedata.normalize("NFKC", agent).casefold().rstrip(".")
        if (first := seen.setdefault(plain, agent)) != agent:
            raise ScenarioError(f"{first!r} and {agent!r} look like one agent: {_CURE}")


def mind_lookalikes(agents: Sequence[str], edges: Sequence[Edge]) -> None:
    """Warn of ids that differ only in their spelling, or by one letter."""
    seen: dict[tuple[str, ...], str] = {}
    pairs = [(first, a) for a in agents if (first := seen.setdefault(_plain(a), a)) != a]
    if len(agents) <= _NEAR_NAMES:
        pairs += _near(list(seen.values()), Counter(end for edge in edges for end in edge[:2]))
    if pairs:
        shown = [f"{first!r} and {second!r}" for first, second in dict.fromkeys(pairs)]
        others = f" (so do {listing([f'({pair})' for pair in shown[1:]])})" if shown[1:] else ""
        notes.warn(f"{shown[0]} are two agents, but look like one{others}: {_CURE}")


def _plain(agent: str) -> tuple[str, ...]:
    """The id without case, accents, spacing and leading zeros. Its numbers stay apart."""
    if agent.isascii() and agent.isdigit():
        return (agent.lstrip("0"),)
    text = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", agent.casefold()))
    text = re.sub(r"^([*`'\"]+)(.+)\1$", r"\2", text)
    if re.fullmatch(r"[0-9]+\.0*", text):
        text = text.partition(".")[0]
    if re.fullmatch("[0-9][0-9o]+", text):
        text = text.replace("o", "0")
    parts = re.findall(r"^-|[0-9]+|[^0-9]+", text)
    plain = (p.lstrip("0") if p.isdigit() else re.sub(r"[\s_.-]", "", p) or None for p in parts)
    return (*("-" * text.startswith("-")), *(part for part in plain if part is not None))


def _near(agents: list[str], degree: Counter[str]) -> Iterator[tuple[str, str]]:
    """Pairs in which a letter is missing, replaced, or swapped with the next one."""
    known = {agent.casefold(): agent for agent in agents}
    replaced: dict[tuple[str, str], list[str]] = defaultdict(list)
    for agent in agents:
        for at in _letters(agent):
            before, after = agent[:at].casefold(), agent[at + 1 :].casefold()
            replaced[before, after].append(agent)
            swapped = before + after[:1] + agent[at].casefold() + after[1:]
            if after[:1].isalpha() and known.get(swapped, agent) > agent:
                yield agent, known[swapped]
    for (before, after), group in replaced.items():
        if before + after in known and len(group) == 1:
            yield group[0], known[before + after]
        # Three that differ in one place, or two that end in a and b, are a series.
        if (
            len(group) == 2
            and min(degree[agent] for agent in group) <= 2
            and len(before + after) > 3
        ):
            first, second = (ord(agent.casefold()[len(before)]) for agent in group)
            if after or abs(first - second) > 1:
                yield group[0], group[1]


def _letters(agent: str) -> Iterator[int]:
    """The places of letters within words of four or more. Short words and capitals are codes."""
    spaced = agent if agent.isupper() else re.sub(r"(?<=[^\W\d_])[A-Z]", "_", agent)
    for word in re.finditer(r"[^\W\d_]{4,}", spaced):
        yield from range(*word.span())
