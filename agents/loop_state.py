"""What a control loop goes on from after a restart."""

from dataclasses import dataclass, field
from typing import NamedTuple

from h2sync.common.arrays import Array
from h2sync.wire.messages.plan import Revision
from h2sync.wire.messages.running import Scheduled

Channels = tuple[list[list[float]], list[list[float]]]
"""E and D1."""


class SavedStep(NamedTuple):
    """A step that awaited its neighbours' samples. Checkpoints hold it as a list."""

    revision: int
    sample: bytes
    x: bytes
    uyd: bytes
    """u, y and d joined."""


@dataclass(frozen=True)
class Position:
    """Where the plant and the controller stood. Without `controller` or `w`, that starts afresh."""

    acted: int
    absorbed: int
    stage: int
    pending: list[SavedStep]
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
