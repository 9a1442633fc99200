"""Operators' requests: reading them from `command`, `steer` and `goto`."""

import contextlib
from collections.abc import Mapping
from concurrent.futures import Future
from dataclasses import dataclass
from typing import Any

from h2sync.common.errors import InputError, MessageError
from h2sync.common.wording import brief, suggest
from h2sync.scenario.checks import name_of
from h2sync.scenario.vectors import named_vector, target_value
from h2sync.wire.messages.codec import decode_request, request_id
from h2sync.wire.messages.disturbance import check_keys, check_time, check_vector
from h2sync.wire.messages.links import REFERENCE
from h2sync.wire.messages.manifest import Manifest
from h2sync.wire.messages.running import Command
from h2sync.wire.messages.topics import ALL

from .drafts import Draft, entry_names, running_plant


@dataclass
class Request:
    """A change that was asked for, and how far it has come.

    A "gains" request comes from the coordinator itself. `value` is a steering input, for `agent`
    or else for all, and `target` has None for each state that is free.
    """

    action: str
    token: str | int | None = None
    command: Command | None = None
    value: list[float] | None = None
    agent: str | None = None
    target: list[float | None] | None = None
    at: float | None = None
    within: float | None = None
    draft: Draft | None = None
    job: Future[Draft] | None = None
    deadline: float | None = None


def read_request(kind: str, payload: bytes, manifest: Manifest) -> Request:
    """The request in a message on the topic of that kind. Bad input raises `InputError`."""
    if kind == "command":
        command = Command.decode(payload)
        return Request(command.action, command.id, command, within=command.within)
    given = decode_request(payload)
    table = given if isinstance(given, dict) else {"value": given}
    check_keys(table, ("value", "at", "id", "v", "agent" if kind == "steer" else "within"))
    request = Request(kind, request_id(given), at=check_time(table, "at", zero=True))
    if kind == "steer":
        request.value = _steering(table.get("value"), manifest)
        if table.get("agent") not in (None, ALL):
            request.agent = name_of(table["agent"])
    else:
        request.target = _target(table.get("value"), manifest)
        request.within = check_time(table, "within")
    return request


def request_token(payload: bytes) -> str | int | None:
    """The id in a request that is refused, if it has one that can be read."""
    with contextlib.suppress(MessageError):
        return request_id(decode_request(payload))
    return None


def check_steered(agent: str, manifest: Manifest) -> None:
    """Raise `InputError` unless the run has this agent, or this is its reference."""
    known = [*manifest.latest.agents, *[REFERENCE] * bool(manifest.run.course)]
    if agent not in known:
        raise InputError(f"the run has no agent {brief(agent)}: {suggest(agent, known)}")


def _steering(value: Any, manifest: Manifest) -> list[float]:
    names = entry_names(manifest, "inputs")
    if isinstance(value, Mapping):
        value = named_vector(value, names, "value", "input")
    return list(check_vector(value, len(names), "input"))


def _target(value: Any, manifest: Manifest) -> list[float | None]:
    if not manifest.run.course:
        led = manifest.latest.all_leaders
        cure = "Its leader is moved by `steer --agent`" if led else "Use `steer`"
        raise MessageError(
            f"goto moves the reference, and this run has none. {cure}, or start a run with "
            '[reference] and the agents that hear it, as in pinned = ["1"]'
        )
    plant = running_plant(manifest)
    if value is None:
        raise MessageError(f'value is missing: give states, as in {{"{plant.states[0]}": 1}}')
    target = list(target_value(value, plant, "value"))
    check_vector([entry for entry in target if entry is not None], None, "state")
    return target
