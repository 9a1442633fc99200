"""The tables `[links]`, `[[outages]]` and `[[switches]]`: what is sent, and what arrives."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, Literal, cast, get_args

from h2sync.common.errors import ScenarioError
from h2sync.common.limits import DELAY, EDGES, LAST_STEP, MAGNITUDE
from h2sync.common.wording import brief, counted, listing
from h2sync.design import Graph, Plant
from h2sync.wire.messages.links import REFERENCE, MissingRule, Override

from ..checks import (
    check_count,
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
    whole,
)
from ..notes import warn
from ..vectors import named_vector
from .phrases import first_few, named_values

Direction = Literal["both", "from", "to"]
_PAIR = 'two agents, as in ["1", "2"]'
_ENDS = ("link", "agent", "from", "to")
_FAULTS = ("loss", "burst", "latency")
_SENDING = ("every", "threshold", "silence", "quantum")
_KEYS = (*_FAULTS, "missing", "max_difference", *_SENDING, "range", "period", "override")


@dataclass(frozen=True)
class OverrideSettings:
    """Other values for some links, which are named as in an outage. None changes nothing."""

    agent: str
    other: str | None
    direction: Direction
    loss: float | None = None
    burst: float | None = None
    latency: tuple[float, float] | None = None
    delay: int | None = None


@dataclass(frozen=True)
class LinkSettings:
    """The table `[links]`. A `missing` of None leaves the rule to the design.

    `max_difference` has one entry per measured output, which may be infinite. `latency` is the
    least and the greatest. It, `silence` and `period` are in seconds, and `every` is in steps.
    """

    loss: float = 0.0
    burst: float | None = None
    missing: MissingRule | None = None
    max_difference: tuple[float, ...] | None = None
    latency: tuple[float, float] | None = None
    every: int = 1
    threshold: float | None = None
    silence: float | None = None
    quantum: float | None = None
    range: float | None = None
    period: float | None = None
    overrides: tuple[OverrideSettings, ...] = ()

    @property
    def lossy(self) -> bool:
        """Whether any link is given a loss."""
        return bool(self.loss) or any(each.loss for each in self.overrides)

    @property
    def bursty(self) -> bool:
        """Whether there is loss, and any link is given bursts."""
        return self.lossy and bool(self.burst or any(each.burst for each in self.overrides))


def build_links(section: object, plant: Plant, graph: Graph) -> LinkSettings:
    """When agents send, what the links lose, and what stands in for it."""
    if isinstance(section, Mapping) and "delay" in section:
        raise ScenarioError(
            "links.delay is unknown: run.delay is that of all links, in steps. For some links "
            "use [[links.override]], and for a time in seconds links.latency"
        )
    entries = table(section, "links", _KEYS)
    found = _faults(entries, "links")
    if "missing" in entries:
        rule = choice(entries["missing"], "links.missing", get_args(MissingRule))
        found["missing"] = cast(MissingRule, rule)
    if "max_difference" in entries:
        key, value = "links.max_difference", entries["max_difference"]
        largest = tuple(named_vector(value, plant.outputs, key, "output", rest=math.inf).tolist())
        if min(largest) <= 0:
            raise ScenarioError(f"{key} holds {min(largest):g}, but must be above 0")
        found["max_difference"] = largest
    if "every" in entries:
        found["every"] = whole(entries["every"], "links.every", 1, 10**9, " of steps")
    for key in entries.keys() & {"threshold", "quantum", "range"}:
        found[key] = _size(entries[key], f"links.{key}", zero=key == "threshold")
    for key in entries.keys() & {"silence", "period"}:
        found[key] = seconds(entries[key], f"links.{key}", endless=key == "silence")
    links = LinkSettings(**found, overrides=_overrides(entries.get("override", ()), graph))
    if links.range is not None and not plant.positions:
        raise ScenarioError(
            "links.range needs to know where the agents are: name the outputs that are a place, "
            f'as in plant.positions = ["{plant.outputs[0]}"]'
        )
    if links.silence is not None and links.threshold is None:
        warn("links.silence has no effect without links.threshold: give the change that is sent")
    bursts = links.burst or any(each.burst for each in links.overrides)
    if bursts and "loss" not in entries and not links.lossy:
        warn("links.burst has no effect without links.loss: give the share that is lost")
    if bursts:
        _check_bursts(links, graph)
    return links


def links_table(links: LinkSettings) -> dict[str, Any]:
    """The table that gives these settings. It is empty for the defaults."""
    overrides = [
        _ends_table(each.agent, each.other, each.direction)
        | _given(loss=each.loss, burst=each.burst, latency=_span(each.latency), delay=each.delay)
        for each in links.overrides
    ]
    return _given(
        loss=links.loss if links.loss or links.burst else None,
        burst=links.burst,
        missing=links.missing,
        max_difference=links.max_difference and list(map(for_json, links.max_difference)),
        latency=_span(links.latency),
        every=links.every if links.every > 1 else None,
        threshold=links.threshold,
        silence=links.silence and for_json(links.silence),
        quantum=links.quantum,
        range=links.range,
        period=links.period,
        override=overrides or None,
    )


def describe_links(links: LinkSettings, plant: Plant) -> str:
    """The settings in a line. It is empty for the defaults."""
    largest = links.max_difference
    parts = [
        links.loss and f"{100 * links.loss:.3g}% lost",
        links.burst and f"in bursts of {links.burst:g}",
        links.latency and f"latency {' to '.join(f'{t:g}' for t in sorted({*links.latency}))} s",
        links.every > 1 and f"sent every {links.every} steps",
        links.threshold is not None and f"sent on changes above {links.threshold:g}",
        links.quantum and f"rounded to {links.quantum:g}",
        links.range and f"range {links.range:g}",
        links.overrides and counted(len(links.overrides), "override"),
        largest and f"max_difference {named_values(largest, plant.outputs)}",
        links.missing and f'missing = "{links.missing}"',
    ]
    return ", ".join(str(part) for part in parts if part)


def _given(**entries: Any) -> dict[str, Any]:
    return {key: value for key, value in entries.items() if value is not None}


def _span(latency: tuple[float, float] | None) -> float | list[float] | None:
    return latency and (latency[0] if latency[0] == latency[1] else list(latency))


def _size(value: object, key: str, *, zero: bool) -> float:
    size = number(value, key)
    if not (1 / MAGNITUDE <= size <= MAGNITUDE or (zero and size == 0)):
        raise ScenarioError(
            f"{key} is {size:g}, but must be {'0, or ' * zero}a number from {1 / MAGNITUDE:g} to "
            f"{MAGNITUDE:g}: leave it out to do without"
        )
    return size


def _faults(entries: Mapping[str, Any], place: str) -> dict[str, Any]:
    """Those of loss, burst and latency that a table gives."""
    found: dict[str, Any] = {}
    if "loss" in entries:
        found["loss"] = loss = number(entries["loss"], f"{place}.loss")
        if not 0 <= loss < 1:
            cure = f": for {loss:g}%, write {loss / 100:g}" if 1 < loss < 100 else ""
            cure = ": a link that loses everything is an outage" if loss == 1 else cure
            raise ScenarioError(
                f"{place}.loss is {loss:g}, but must be a probability from 0 to below 1{cure}"
            )
    if "burst" in entries:
        found["burst"] = burst = number(entries["burst"], f"{place}.burst")
        if not 1 <= burst <= LAST_STEP:
            raise ScenarioError(
                f"{place}.burst is {burst:g}, but must be a finite number from 1: it is the mean "
                "number of samples lost in a row"
            )
    if "latency" in entries:
        value, key = entries["latency"], f"{place}.latency"
        value = value.tolist() if hasattr(value, "tolist") else value
        both = value if isinstance(value, list | tuple) else [value, value]
        found["latency"] = ends = tuple(seconds(end, key, zero=True) for end in both)
        if len(ends) != 2 or ends[0] > ends[1]:
            raise ScenarioError(
                f"{key} is {brief(value)}, but must be seconds: one number, or the least and the "
                "greatest, as in [0.005, 0.06]"
            )
    return found


def _overrides(section: object, graph: Graph) -> tuple[OverrideSettings, ...]:
    tables = numbered_tables(section, "links.override", (*_ENDS, *_FAULTS, "delay"))
    topology, overrides = _Topology(graph) if tables else None, []
    for place, entries in tables:
        assert topology is not None
        with located(place):
            ends = topology.ends(entries)
        values = _faults(entries, place)
        if "delay" in entries:
            values["delay"] = whole(entries["delay"], f"{place}.delay", 0, DELAY, " of steps")
        if not values:
            raise ScenarioError(f"{place} changes nothing: give loss, burst, latency or delay")
        overrides.append(OverrideSettings(*ends, **values))
    return tuple(overrides)


def _check_bursts(links: LinkSettings, graph: Graph) -> None:
    """Every link's bursts can give its loss. At least one sample arrives between two bursts."""
    naming: dict[str, list[tuple[int, Override]]] = {}
    for index, each in enumerate(links.overrides, 1):
        naming.setdefault(each.agent, []).append((index, Override(**vars(each))))
    for sender, receiver, _ in graph.links if naming else graph.links[:1]:
        (loss, loss_key), (burst, burst_key) = (links.loss, "links"), (links.burst, "links")
        for index, own in sorted([*naming.get(sender, ()), *naming.get(receiver, ())]):
            if own.fits(sender, receiver) and own.loss is not None:
                loss, loss_key = own.loss, f"links.override[{index}]"
            if own.fits(sender, receiver) and own.burst is not None:
                burst, burst_key = own.burst, f"links.override[{index}]"
        if burst and loss > burst / (burst + 1) * (1 + 1e-15):
            raise ScenarioError(
                f"{burst_key}.burst = {burst:g} cannot give {loss_key}.loss = {loss:g}: such "
                f"bursts lose at most {burst / (burst + 1):.4g} of the samples. Raise burst to "
                f"{math.ceil(loss / (1 - loss) * 100 - 1e-9) / 100:g} or more, or lower loss"
            )


@dataclass(frozen=True)
class OutageSettings:
    """A time without samples between `agent` and `other`, or on all of `agent`'s links.

    With a `direction`, it takes only the samples that go "from" `agent`, or "to" it.
    """

    agent: str
    other: str | None
    at: float
    duration: float
    every: float | None = None
    direction: Direction = "both"


def build_outages(section: object, graph: Graph) -> tuple[OutageSettings, ...]:
    """The outages, in the order of the file."""
    tables = numbered_tables(section, "outages", (*_ENDS, "at", "duration", "every"))
    if not tables:
        return ()
    topology, outages = _Topology(graph), []
    for place, entries in tables:
        with located(place):
            agent, other, direction = topology.ends(entries)
        at = seconds(entries.get("at", 0), f"{place}.at", zero=True)
        given = required(entries, place, "duration", "give seconds, or inf for the rest of the run")
        duration = seconds(given, f"{place}.duration", endless=True)
        every = seconds(entries["every"], f"{place}.every") if "every" in entries else None
        if every is not None and every < duration:
            raise ScenarioError(
                f"{place}.every is {every:g} s, but the outage lasts {duration:g} s, so it would "
                "never end: every is the time from one beginning to the next"
            )
        outages.append(OutageSettings(agent, other, at, duration, every, direction))
    return tuple(outages)


def outage_tables(outages: Iterable[OutageSettings]) -> list[dict[str, Any]]:
    """The tables that give these outages."""
    return [
        {
            **_ends_table(each.agent, each.other, each.direction),
            "at": each.at,
            "duration": for_json(each.duration),
            **({} if each.every is None else {"every": each.every}),
        }
        for each in outages
    ]


def describe_outages(outages: Iterable[OutageSettings]) -> str:
    """The outages in a line."""
    return first_few(
        _describe_ends(each.agent, each.other, each.direction)
        + f" for {each.duration:g} s at {each.at:g} s"
        + (f", every {each.every:g} s" if each.every else "")
        for each in outages
    )


@dataclass(frozen=True)
class SwitchSettings:
    """From `at` seconds on, only these edges of the graph are there."""

    at: float
    edges: tuple[tuple[str, str], ...]


def build_switches(
    section: object, graph: Graph, period: float | None
) -> tuple[SwitchSettings, ...]:
    """The switches, sorted by time."""
    tables = numbered_tables(section, "switches", ("at", "edges"))
    if not tables:
        if period is not None:
            raise ScenarioError(
                "links.period is the time after which the [[switches]] repeat, but there are none: "
                "give some. To send less often use links.every"
            )
        return ()
    topology, switches, total = _Topology(graph), [], 0
    for place, entries in tables:
        at = seconds(entries.get("at", 0), f"{place}.at", zero=True)
        if period is not None and at >= period:
            raise ScenarioError(
                f"{place}.at is {at:g} s, which is outside links.period = {period:g} s: give "
                "the switches of one period, from 0 to below its end"
            )
        form = 'a list of the graph\'s links, as in [["1", "2"], ["3", "4"]], or [] for none'
        edges = listed(required(entries, place, "edges", f"give {form}"), f"{place}.edges", form)
        check_count(total := total + len(edges), 10 * EDGES, "edges of all switches together")
        with located(f"{place}.edges"):
            pairs = [topology.pair(edge, "an edge", one_way=graph.directed) for edge in edges]
        switches.append(SwitchSettings(at, tuple(dict.fromkeys(pairs))))
    switches.sort(key=lambda switch: switch.at)
    for one, other in pairwise(switches):
        if one.at == other.at:
            raise ScenarioError(
                f"two switches have at = {one.at:g} s: give each its own time, or join their edges"
            )
    return tuple(switches)


def switch_tables(switches: Iterable[SwitchSettings]) -> list[dict[str, Any]]:
    """The tables that give these switches."""
    return [{"at": each.at, "edges": [list(edge) for edge in each.edges]} for each in switches]


def describe_switches(switches: Iterable[SwitchSettings], period: float | None) -> str:
    """The switches in a line."""
    text = first_few(f"{counted(len(each.edges), 'link')} at {each.at:g} s" for each in switches)
    return text + (f", every {period:g} s" if period else "")


def _ends_table(agent: str, other: str | None, direction: Direction) -> dict[str, Any]:
    if direction != "both":
        return {direction: agent} | ({} if other is None else {"to": other})
    return {"agent": agent} if other is None else {"link": [agent, other]}


def _describe_ends(agent: str, other: str | None, direction: Direction) -> str:
    if other is None:
        return f"agent {agent}" if direction == "both" else f"links {direction} agent {agent}"
    return f"link {agent}{'–' if direction == 'both' else ' → '}{other}"


class _Topology:
    """Reads the names of links, and refuses those that the graph lacks."""

    def __init__(self, graph: Graph) -> None:
        self._links = {link[:2] for link in graph.links}
        self._linked: dict[str, set[str]] = {agent: set() for agent in graph.agents}
        for sender, receiver in self._links:
            self._linked[sender].add(receiver)
            self._linked[receiver].add(sender)

    def ends(self, entries: Mapping[str, Any]) -> tuple[str, str | None, Direction]:
        """The links that a table names: an agent, perhaps another, and the direction."""
        keys = [key for key in _ENDS if key in entries]
        if keys == ["link"]:
            return *self.pair(entries["link"], "link"), "both"
        if keys == ["from", "to"]:
            return *self.pair([entries["from"], entries["to"]], "link", one_way=True), "from"
        if len(keys) != 1:
            raise ScenarioError(
                f"give either link, with {_PAIR}, or agent, for all of its links, or from and to, "
                "for one direction"
            )
        agent = self._agent(entries[keys[0]])
        if keys == ["agent"]:
            return agent, None, "both"
        outward = keys == ["from"]
        links = ((agent, other) if outward else (other, agent) for other in self._linked[agent])
        if self._links.isdisjoint(links):
            raise ScenarioError(f"the graph has no link {keys[0]} agent {agent}: name another")
        return agent, None, "from" if outward else "to"

    def pair(self, value: object, what: str, *, one_way: bool = False) -> tuple[str, str]:
        """Two linked agents. If `one_way`, the second hears the first."""
        ends = listed(value, what, _PAIR)
        if len(ends) != 2:
            raise ScenarioError(f"{what} has {len(ends)} entries, but must be {_PAIR}")
        one, other = map(self._agent, ends)
        if other not in (linked := self._linked[one]):
            others = listing(sorted(linked), "agent") if linked else "no other agent"
            raise ScenarioError(
                f"the graph has no link between agents {one} and {other}: "
                f"{one} is linked to {others}"
            )
        if one_way and (one, other) not in self._links:
            raise ScenarioError(
                f"the graph has no link from agent {one} to agent {other}, only one from {other} "
                f"to {one}: turn it round"
            )
        return one, other

    def _agent(self, value: object) -> str:
        if name_of(value) == REFERENCE and REFERENCE not in self._linked:
            raise ScenarioError("a reference's samples are never lost: name a link between agents")
        return known_agent(value, self._linked)
