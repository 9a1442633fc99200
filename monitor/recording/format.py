"""Format version 1 of a recording: its channels, and the JSON on each. See docs/recordings.md."""

from typing import Annotated, Any

import msgspec
from msgspec import Meta, Struct, inspect

from h2sync.wire.messages.manifest import Manifest
from h2sync.wire.messages.running import Scheduled

Whole = Annotated[int, Meta(ge=0, le=2**62)]

VERSION = "1"
VERSION_KEY = "h2sync.format"
SIGNALS = "xwuyd"


class Row(Struct, omit_defaults=True, gc=False):
    """One agent at one step. With an id alone, it keeps the place of an agent that has no data."""

    id: str
    x: list[float] = []
    w: list[float] = []
    u: list[float] = []
    y: list[float] = []
    d: list[float] = []
    generation: Whole = 1
    revision: Whole = 0
    missed: tuple[str, ...] = ()


class Step(Struct, omit_defaults=True, gc=False):
    """The network at one step. Rows that come late are in a second message of that step."""

    step: Whole
    agents: list[Row]
    disagreement: float | None = None


class Acting(Scheduled, frozen=True, omit_defaults=True):
    """A disturbance, without the keys that do not apply: the schemas have no null."""

    end: int | None = None


class Disturbances(Struct):
    """All that acts on one agent from `step` until its next such message."""

    step: Whole
    agent: str
    generation: Whole
    disturbances: list[Acting]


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
    "/signals": Step,
    "/disturbances": Disturbances,
    "/events": Event,
    "/result": Document,
}
_SCALARS = {inspect.IntType: "integer", inspect.FloatType: "number", inspect.StrType: "string"}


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
    return {"type": "string" if isinstance(info, inspect.LiteralType) else _SCALARS[type(info)]}


def signal_sizes(manifest: Manifest) -> tuple[int, int, int, int, int]:
    """The lengths of x, w, u, y and d."""
    run = manifest.run
    return len(run.A), len(run.A), len(run.B[0]), len(run.C1), len(manifest.latest.revision.E[0])
