"""The format of a recording: its channels, and the JSON on each. See docs/recordings.md."""

from typing import Annotated, Any

import msgspec
from msgspec import Meta, Struct, inspect

from h2sync.wire.messages.links import MissingRule
from h2sync.wire.messages.running import Scheduled

Whole = Annotated[int, Meta(ge=0, le=2**62)]

VERSIONS = ("1", "2", "3")
VERSION_KEY = "h2sync.format"


class AgentRow(Struct, omit_defaults=True, gc=False):
    """One agent at one step. With an id alone, it keeps the place of an agent that has no data.

    Version 2 adds five keys. `sent` is its sample, unless that follows from y and u. `rule` is
    what it did about `missed`, and `memory` what it would put in place of missing samples.
    `turns` has a whole turn for each output that is an angle.

    Version 3 adds the last five, which are as in `Telemetry`: whether the sample stayed `unsent`,
    the neighbours whose link was `absent`, or in real time `quiet` or `unsensed`, and `same_step`.
    """

    id: str
    x: list[float] = []
    w: list[float] = []
    u: list[float] = []
    y: list[float] = []
    d: list[float] = []
    generation: Whole = 1
    revision: Whole = 0
    missed: tuple[str, ...] = ()
    sent: list[float] = []
    rule: MissingRule = "hold"
    memory: bytes = b""
    own_controller: bool = False
    turns: list[float] = []
    unsent: bool = False
    absent: tuple[str, ...] = ()
    quiet: tuple[str, ...] = ()
    unsensed: tuple[str, ...] = ()
    same_step: bool = False

    @property
    def reports(self) -> bool:
        """Whether it has any key of version 3."""
        return bool(self.unsent or self.absent or self.quiet or self.unsensed or self.same_step)


class StepSignals(Struct, omit_defaults=True, gc=False):
    """The network at one step. Rows that come late are in a second message of that step."""

    step: Whole
    agents: list[AgentRow]
    disagreement: float | None = None


class ActiveDisturbance(Scheduled, frozen=True, omit_defaults=True):
    """A disturbance, without the keys that do not apply: the schemas have no null."""

    end: int | None = None


class ActiveDisturbances(Struct):
    """All that acts on one agent from `step` until its next such message."""

    step: Whole
    agent: str
    generation: Whole
    disturbances: list[ActiveDisturbance]


class Event(Struct):
    """Something that happened during a run. `agent` is empty where it concerns no single one."""

    step: Whole
    kind: str
    agent: str
    text: str


class Document(Struct):
    """A message of the protocol. As text, viewers do not take its matrices for signals."""

    json: str


CHANNELS: dict[str, type[Struct]] = {
    "/manifest": Document,
    "/signals": StepSignals,
    "/disturbances": ActiveDisturbances,
    "/events": Event,
    "/result": Document,
}
SCHEMA_NAMES = {
    "/manifest": "h2sync.Document",
    "/signals": "h2sync.Step",
    "/disturbances": "h2sync.Disturbances",
    "/events": "h2sync.Event",
    "/result": "h2sync.Document",
    "/format": "h2sync.Event",
}
_SCALARS = {inspect.IntType: "integer", inspect.FloatType: "number", inspect.BoolType: "boolean"}


def json_schema(kind: type[Struct]) -> bytes:
    """A schema with one plain type per key. msgspec's own has unions, which viewers lack."""
    return msgspec.json.encode(_describe(inspect.type_info(kind)))


def _describe(info: inspect.Type) -> dict[str, Any]:
    if isinstance(info, inspect.StructType):
        properties = {field.name: _describe(field.type) for field in info.fields}
        return {"type": "object", "properties": properties}
    if isinstance(info, inspect.CollectionType):
        return {"type": "array", "items": _describe(info.item_type)}
    if isinstance(info, inspect.UnionType):
        return _describe(info.types[0])
    return {"type": _SCALARS.get(type(info), "string")}
