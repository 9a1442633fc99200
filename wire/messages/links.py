"""Who hears whom, and which samples an experiment has the receiver discard."""

from typing import Annotated, Literal, NamedTuple

from msgspec import Meta

from .codec import Count, Positive, Record, Token

REFERENCE = "reference"
"""The id under which pinned agents hear the reference. It has no process and no topic."""

MissingRule = Literal["hold", "zero", "predict"]
_Steps = Annotated[int, Meta(ge=1, le=2**63 - 1)]


class Link(NamedTuple):
    """One direction: `receiver` hears `sender`. An undirected edge is two links."""

    sender: str
    receiver: str
    weight: float


class Outage(Record, frozen=True, omit_defaults=True):
    """No sample passes between `agent` and `other`, or any neighbour, for `length` steps.

    It begins at step `first`, and again every `period` steps if that is given.
    """

    agent: Token
    other: Token | None
    first: Count
    length: _Steps
    period: _Steps | None = None


class LinkModel(Record, frozen=True, omit_defaults=True):
    """The samples that count as missing though they have come. The reference's never do."""

    loss: Annotated[float, Meta(ge=0, lt=1)] = 0.0
    burst: Annotated[float, Meta(ge=1, le=1e300)] | None = None
    outages: list[Outage] = []
    max_difference: list[Positive] | None = None
