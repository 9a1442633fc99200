"""The tables `[[disturbances]]`."""

from collections.abc import Mapping, Sequence
from typing import Any

from h2sync.common.errors import ScenarioError
from h2sync.common.limits import DISTURBANCES_IN_ALL
from h2sync.wire import Disturbance
from h2sync.wire.messages.links import REFERENCE
from h2sync.wire.messages.topics import ALL

from ..formats.matrix import matrix
from ..location import located
from ..values import check_count, known_agent, name_of, numbered_tables, seconds
from ..vectors import named_vector

_DISTURBANCE_KEYS = ("agent", "kind", "value", "at", "duration", "frequency")


def build_disturbances(
    section: object, agents: Sequence[str], channels: Sequence[str]
) -> dict[str, tuple[Disturbance, ...]]:
    """The disturbances that reach each agent, in the order of the file."""
    reaching: dict[str, list[Disturbance]] = {agent: [] for agent in agents}
    total = 0
    for place, entries in numbered_tables(
        section, "disturbances", _DISTURBANCE_KEYS, DISTURBANCES_IN_ALL
    ):
        with located(place):
            if "agent" not in entries:
                raise ScenarioError(f'agent is missing: give an id, or "{ALL}"')
            agent = name_of(entries.pop("agent"))
            if agent == REFERENCE and agent not in reaching:
                raise ScenarioError("no disturbance reaches a reference: steer it instead")
            if agent != ALL:
                known_agent(agent, reaching)
            if isinstance(entries.get("value"), Mapping):
                entries["value"] = named_vector(entries["value"], channels, "value", "channel")
            elif isinstance(entries.get("value"), str):
                entries["value"] = matrix(entries["value"], "value").squeeze()
            if "duration" in entries:
                entries["duration"] = seconds(entries["duration"], "duration", endless=True)
            disturbance = Disturbance.from_dict(entries, len(channels))
        targets = agents if agent == ALL else (agent,)
        total += len(targets)
        check_count(total, DISTURBANCES_IN_ALL, "disturbances of all agents together")
        for target in targets:
            reaching[target].append(disturbance)
    return {agent: tuple(found) for agent, found in reaching.items()}


def disturbance_tables(reaching: dict[str, tuple[Disturbance, ...]]) -> list[dict[str, Any]]:
    """Tables that give each agent its disturbances in order. What all share is written once."""
    queues = {agent: list(reversed(found)) for agent, found in reaching.items()}
    shared = set.intersection(*(set(found) for found in reaching.values()))
    tables = []
    while any(queues.values()):
        heads = {queue[-1] if queue else None for queue in queues.values()}
        if len(heads) == 1 and (head := heads.pop()):
            tables.append({"agent": ALL, **head.to_dict()})
            for queue in queues.values():
                queue.pop()
            continue
        before = len(tables)
        for agent, queue in queues.items():
            while queue and queue[-1] not in shared:
                tables.append({"agent": agent, **queue.pop().to_dict()})
        if len(tables) == before:
            # The shared ones come in different orders, so the rest is written agent by agent.
            shared = set()
    return tables
