"""The tables `[links]` and `[[outages]]`: which samples are lost, and what stands in for them."""

import math
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, cast, get_args

from h2sync.common.errors import ScenarioError
from h2sync.common.limits import LAST_STEP
from h2sync.common.wording import listing
from h2sync.design import Graph, Plant
from h2sync.wire.messages.links import REFERENCE, MissingRule

from ..checks import (
    choice,
    for_json,
    known_agent,
    listed,
    located,
    name_of,
    number,
    numbered_tables,
    required,
    seconds,
    table,
)
from ..notes import warn
from ..vectors import named_vector
from .phrases import first_few, named_values

_PAIR = 'two agents, as in ["1", "2"]'


@dataclass(frozen=True)
class LinkSettings:
    """The table `[links]`. A `missing` of None leaves the rule to the design.

    `max_difference` has one entry per measured output, which may be infinite.
    """

    loss: float = 0.0
    burst: float | None = None
    missing: MissingRule | None = None
    max_difference: tuple[float, ...] | None = None


def build_links(section: object, plant: Plant) -> LinkSettings:
    """What the links lose, and what stands in for it."""
    entries = table(section, "links", ("loss", "burst", "missing", "max_difference"))
    loss = number(entries.get("loss", 0), "links.loss")
    if not 0 <= loss < 1:
        percent = f": for {loss:g}%, write {loss / 100:g}" if 1 < loss < 100 else ""
        raise ScenarioError(
            f"links.loss is {loss:g}, but must be a probability from 0 to below 1{percent}"
        )
    burst = missing = largest = None
    if "burst" in entries:
        burst = _burst(entries["burst"], loss)
        if "loss" not in entries:
            warn("links.burst has no effect without links.loss: give the share that is lost")
    if "missing" in entries:
        rule = choice(entries["missing"], "links.missing", get_args(MissingRule))
        missing = cast(MissingRule, rule)
    if "max_difference" in entries:
        key, value = "links.max_difference", entries["max_difference"]
        largest = tuple(named_vector(value, plant.outputs, key, "output", rest=math.inf).tolist())
        if min(largest) <= 0:
            raise ScenarioError(f"{key} holds {min(largest):g}, but must be above 0")
    return LinkSettings(loss, burst, missing, largest)


def links_table(links: LinkSettings) -> dict[str, Any]:
    """The table that gives these settings. It is empty for the defaults."""
    entries = {
        "loss": links.loss if links.loss or links.burst else None,
        "burst": links.burst,
        "missing": links.missing,
        "max_difference": links.max_difference and list(map(for_json, links.max_difference)),
    }
    return {key: value for key, value in entries.items() if value is not None}


def describe_links(links: LinkSettings, plant: Plant) -> str:
    """The settings in a line. It is empty for the defaults."""
    largest = links.max_difference
    parts = [
        links.loss and f"{100 * links.loss:.3g}% lost",
        links.burst and f"in bursts of {links.burst:g}",
        largest and f"max_difference {named_values(largest, plant.outputs)}",
        links.missing and f'missing = "{links.missing}"',
    ]
    return ", ".join(str(part) for part in parts if part)


def _burst(value: object, loss: float) -> float:
    burst = number(value, "links.burst")
    if not 1 <= burst <= LAST_STEP:
        raise ScenarioError(
            f"links.burst is {burst:g}, but must be a finite number from 1: it is the mean "
            "number of samples lost in a row"
        )
    # At least one sample arrives between two bursts.
    if loss > burst / (burst + 1) * (1 + 1e-15):
        raise ScenarioError(
            f"links.burst = {burst:g} cannot give links.loss = {loss:g}: such bursts lose at "
            f"most {burst / (burst + 1):.4g} of the samples. Raise burst to "
            f"{math.ceil(loss / (1 - loss) * 100 - 1e-9) / 100:g} or more, or lower loss"
        )
    return burst


@dataclass(frozen=True)
class OutageSettings:
    """A time without samples between `agent` and `other`, or on all of `agent`'s links."""

    agent: str
    other: str | None
    at: float
    duration: float
    every: float | None = None


def build_outages(section: object, graph: Graph) -> tuple[OutageSettings, ...]:
    """The outages, in the order of the file."""
    tables = numbered_tables(section, "outages", ("link", "agent", "at", "duration", "every"))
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


def describe_outages(outages: Iterable[OutageSettings]) -> str:
    """The outages in a line."""
    return first_few(
        (f"link {each.agent}–{each.other}" if each.other else f"agent {each.agent}")
        + f" for {each.duration:g} s at {each.at:g} s"
        + (f", every {each.every:g} s" if each.every else "")
        for each in outages
    )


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
