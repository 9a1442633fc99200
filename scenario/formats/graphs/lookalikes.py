"""Ids that may be slips. Where only the edges name the agents, a slip silently adds one."""

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence

from h2sync.common.errors import ScenarioError
from h2sync.common.wording import listing

from ... import notes
from .links import Edge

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
