"""The tables `[[outages]]`."""

from collections.abc import Collection, Iterable, Mapping
from typing import Any

from h2sync.common.errors import ScenarioError
from h2sync.common.wording import listing
from h2sync.design import Graph
from h2sync.wire.messages.links import REFERENCE

from ..location import located
from ..settings import OutageSettings
from ..values import for_json, known_agent, listed, name_of, numbered_tables, required, seconds

_KEYS = ("link", "agent", "at", "duration", "every")
_PAIR = 'two agents, as in ["1", "2"]'


def build_outages(section: object, graph: Graph) -> tuple[OutageSettings, ...]:
    """The outages, in the order of the file."""
    tables = numbered_tables(section, "outages", _KEYS)
    if not tables:
        return ()
    linked: dict[str, set[str]] = {agent: set() for agent in graph.agents}
    for sender, receiver, _ in graph.links:
        linked[sender].add(receiver)
        linked[receiver].add(sender)
    outages = []
    for place, entries in tables:
        with located(place):
            agent, other = _ends(entries, linked)
        at = seconds(entries.get("at", 0), f"{place}.at", zero=True)
        given = required(entries, place, "duration", "give seconds, or inf for the rest of the run")
        duration = seconds(given, f"{place}.duration", endless=True)
        every = seconds(entries["every"], f"{place}.every") if "every" in entries else None
        if every is not None and every < duration:
            raise ScenarioError(
                f"{place}.every is {every:g} s, but the outage lasts {duration:g} s, so it would "
                "never end: every is the time from one beginning to the next"
            )
        outages.append(OutageSettings(agent, other, at, duration, every))
    return tuple(outages)


def outage_tables(outages: Iterable[OutageSettings]) -> list[dict[str, Any]]:
    """The tables that give these outages."""
    return [
        {
            **({"agent": each.agent} if each.other is None else {"link": [each.agent, each.other]}),
            "at": each.at,
            "duration": for_json(each.duration),
            **({} if each.every is None else {"every": each.every}),
        }
        for each in outages
    ]


def _ends(entries: Mapping[str, Any], linked: Mapping[str, set[str]]) -> tuple[str, str | None]:
    if ("link" in entries) == ("agent" in entries):
        raise ScenarioError(f"give either link, with {_PAIR}, or agent, for all of its links")
    if "agent" in entries:
        return _agent(entries["agent"], linked), None
    ends = listed(entries["link"], "link", _PAIR)
    if len(ends) != 2:
        raise ScenarioError(f"link has {len(ends)} entries, but must be {_PAIR}")
    one, other = (_agent(end, linked) for end in ends)
    if other not in linked[one]:
        others = listing(sorted(linked[one]), "agent") if linked[one] else "no other agent"
        raise ScenarioError(
            f"the graph has no link between agents {one} and {other}: {one} is linked to {others}"
        )
    return one, other


def _agent(value: object, agents: Collection[str]) -> str:
    if name_of(value) == REFERENCE and REFERENCE not in agents:
        raise ScenarioError("a reference's samples are never lost: name a link between agents")
    return known_agent(value, agents)
