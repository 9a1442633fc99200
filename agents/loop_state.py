"""What a control loop goes on from after a restart."""

from dataclasses import dataclass, field

from h2sync.common.arrays import Array
from h2sync.wire.messages.plan import Revision
from h2sync.wire.messages.running import Scheduled

Channels = tuple[list[list[float]], list[list[float]]]
"""E and D1."""

Pending = tuple[int, bytes, bytes, bytes]
"""A step that awaits samples: its revision's number, its sample, x, and u, y and d joined."""


@dataclass(frozen=True)
class Position:
    """Where the plant and the controller stood. Without `controller` or `w`, that starts afresh."""

    acted: int
    absorbed: int
    stage: int
    pending: list[Pending]
    channels: Channels
    y: Array | None
    plant: bytes
    controller: bytes | None
    w: Array | None


@dataclass(frozen=True)
class LoopState:
    """All but `position` is kept even where the plant cannot go on."""

    revisions: list[Revision] = field(default_factory=list)
    schedule: tuple[list[Scheduled], int] | None = None
    missed: dict[str, int] = field(default_factory=dict)
    discarded: dict[str, int] = field(default_factory=dict)
    limited: bool = False
    position: Position | None = None
    refusals: dict[str, int] = field(default_factory=dict)
    once_shut: list[str] = field(default_factory=list)
