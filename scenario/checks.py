"""The common checks of values, as a scenario needs them."""

import math
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from h2sync.common.errors import DesignError, MessageError, ScenarioError
from h2sync.common.limits import SCHEDULE_ENTRIES
from h2sync.common.values import Checks
from h2sync.common.wording import brief, suggest
from h2sync.wire.messages.topics import check_name

_CHECKS = Checks(ScenarioError)
check_count = _CHECKS.count
choice = _CHECKS.choice
listed = _CHECKS.listed
name_of = _CHECKS.name_of
number = _CHECKS.number
seconds = _CHECKS.seconds
table = _CHECKS.table
whole = _CHECKS.whole


def network_name(value: object) -> str:
    """The name of a network, fit to stand in a topic."""
    return check_name(name_of(value, "network name"), "network name")


def known_agent(value: object, agents: Collection[str]) -> str:
    """The id of one of `agents`."""
    agent = name_of(value)
    if agent not in agents:
        raise ScenarioError(f"the graph has no agent {brief(agent)}: {suggest(agent, agents)}")
    return agent


def numbered_tables(
    section: object, key: str, known: Collection[str], limit: int = SCHEDULE_ENTRIES
) -> list[tuple[str, dict[str, Any]]]:
    """Each table under `[[key]]`, with its place for messages, such as `targets[2]`."""
    entries = listed(section, key, f"a list of tables, each under [[{key}]] in double brackets")
    check_count(len(entries), limit, f"entries of {key}")
    places = [f"{key}[{index}]" for index in range(1, len(entries) + 1)]
    return [(place, table(each, place, known)) for place, each in zip(places, entries, strict=True)]


def required(entries: Mapping[str, Any], place: str, key: str, cure: str) -> Any:
    """The value of a key that has no default."""
    if key not in entries:
        raise ScenarioError(f"{place}.{key} is missing: {cure}")
    return entries[key]


def for_json(number: float) -> float | str:
    """A number as strict JSON holds it, which has no infinity."""
    return number if math.isfinite(number) else str(number)


def used(**entries: Any) -> dict[str, Any]:
    """The entries that are not empty, zero, false or None."""
    return {key: value for key, value in entries.items() if value}


@contextmanager
def located(place: object) -> Iterator[None]:
    """Turn any complaint about the input into a `ScenarioError` that begins with `place`."""
    try:
        yield
    except (ScenarioError, DesignError, MessageError) as error:
        message = str(error)
        if not isinstance(place, str) or not message.startswith(
            (f"{place}.", f"{place}:", f"{place} ")
        ):
            message = f"{place}: {message}"
        raise ScenarioError(message) from None
