"""What a control loop goes on from after a restart."""

from dataclasses import dataclass, field
from typing import NamedTuple

import msgspec

from h2sync.common.arrays import Array
from h2sync.wire.messages.plan import LastStep, Revision
from h2sync.wire.messages.running import Scheduled

from .sending import LastSent

Channels = tuple[list[list[float]], list[list[float]]]
"""E and D1."""


class SavedStep(NamedTuple):
    """A step that awaited its neighbours' samples. Checkpoints hold it as a list."""

    revision: int
    sample: bytes
    x: bytes
    uyd: bytes
    """u, y and d joined."""


class LinkState(msgspec.Struct, omit_defaults=True):
    """What a receiver knows of one link.

    `last` is the last sample accepted, and `came_at` the step of the last that was sent. `streak`
    is the steps from the first miss, at `missed_from`, to the latest. `silent` is the same for
    samples that failed to come. `sparse` says that the sender's class has kept a sample back.
    `waiting` is the buffer of a link with a delay: our frame, theirs, and whether that was unsent.
    """

    last: bytes | None = None
    came_at: int | None = None
    streak: int = 0
    missed_from: int = 0
    silent: int = 0
    silent_from: int = 0
    out_of_range: bool = False
    sparse: bool = False
    waiting: list[tuple[bytes, bytes | None, bool]] = []


@dataclass(frozen=True)
class Position:
    """Where the plant and the controller stood. Without `controller` or `w`, that starts afresh.

    `frames` has each pending step's frame and whether it was unsent, unless all are just their
    samples. If `open`, the newest of those steps has yet to move the plant.
    """

    acted: int
    absorbed: int
    stage: int
    pending: list[SavedStep]
    channels: Channels
    y: Array | None
    plant: bytes
    controller: bytes | None
    w: Array | None
    frames: list[tuple[bytes, bool]] = field(default_factory=list)
    open: bool = False
    links: dict[str, LinkState] = field(default_factory=dict)
    last_sent: LastSent | None = None
    last_step: LastStep | None = None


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
    sent: int | None = None
