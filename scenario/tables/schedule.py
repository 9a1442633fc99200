"""What a scenario schedules: `[[disturbances]]` and `[[steering]]`."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

from h2sync.common.errors import ScenarioError
from h2sync.common.limits import DISTURBANCES_IN_ALL, SCHEDULE_ENTRIES
from h2sync.common.wording import brief, suggest
from h2sync.wire import Disturbance
from h2sync.wire.messages.topics import ALL

from ..formats.matrix import matrix, vector
from ..location import located
from ..settings import Steering
from ..values import check_count, listed, name_of, seconds, table

_KEYS = ("agent", "kind", "value", "at", "duration", "frequency")


def build_disturbances(
    section: object, agents: Sequence[str], channels: int
) -> dict[str, tuple[Disturbance, ...]]:
    """The disturbances that reach each agent, in the order of the file."""
    reaching: dict[str, list[Disturbance]] = {agent: [] for agent in agents}
    total = 0
    for place, entry in _tables(section, "disturbances", DISTURBANCES_IN_ALL):
        entries = table(entry, place, _KEYS)
        with located(place):
            if "agent" not in entries:
                raise ScenarioError(f'agent is missing: give an id, or "{ALL}"')
            agent = name_of(entries.pop("agent"))
            if agent != ALL and agent not in reaching:
                hint = suggest(agent, agents)
                raise ScenarioError(f"the graph has no agent {brief(agent)}: {hint}")
            if isinstance(entries.get("value"), str):
                entries["value"] = matrix(entries["value"], "value").squeeze()
            if "duration" in entries:
                entries["duration"] = seconds(entries["duration"], "duration", endless=True)
            disturbance = Disturbance.from_dict(entries, channels)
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


def build_steering(section: object, inputs: int) -> tuple[Steering, ...]:
    """The steering entries, sorted by time."""
    steering = []
    for place, entry in _tables(section, "steering", SCHEDULE_ENTRIES):
        entries = table(entry, place, ("at", "value"))
        if "value" not in entries:
            raise ScenarioError(f"{place}.value is missing: give one number per input")
        value = vector(entries["value"], f"{place}.value", inputs, "input")
        at = seconds(entries.get("at", 0), f"{place}.at", zero=True)
        steering.append(Steering(at, tuple(value.tolist())))
    steering.sort(key=lambda entry: entry.at)
    for first, second in pairwise(steering):
        if first.at == second.at:
            raise ScenarioError(f"steering has two entries at {first.at:g} s: keep one")
    return tuple(steering)


def _tables(section: object, key: str, limit: int) -> list[tuple[str, object]]:
    entries = listed(section, key, f"a list of tables, each under [[{key}]] in double brackets")
    check_count(len(entries), limit, f"entries of {key}")
    return [(f"{key}[{index}]", entry) for index, entry in enumerate(entries, 1)]
