"""The messages that members repeat while they run. docs/protocol.md describes each key."""

from typing import Any, Literal

import msgspec
import numpy as np
from numpy.typing import NDArray

from .codec import FORMAT_VERSION, Count, Message, Number, Positive, Record, Text, Token, Vector
from .links import MissingRule

HEARTBEAT = 1.0
SILENCE = 3.0
"""A member that has said nothing for this many seconds is offline."""


class Sample(msgspec.Struct, frozen=True, gc=False):
    """The samples of consecutive steps, or a call for the neighbours' samples.

    `size` is the number of entries in one sample, or 0 for that of y and u.
    """

    v: Literal[1]
    run: str
    step: Count = 0
    data: bytes = b""
    need: dict[str, Count] | None = None
    size: Count = 0


class SparseSample(Sample, frozen=True, gc=False, omit_defaults=True):
    """The same from an agent that does not send at every step.

    `unsent` has the steps in `data` that only repeat what stands, and count as not sent. They
    travel in lockstep, and for `sensed`. In real time, `sparse` says that a step without a message
    is one that the sender's class chose not to send.
    """

    unsent: tuple[Count, ...] = ()
    sparse: bool = False


class Claim(Record, frozen=True):
    """Tells another process with the same role how old the sender was when they met."""

    instance: Token
    rank: Count
    age: Number


class Beacon(Message, frozen=True):
    """The coordinator's heartbeat. `heartbeat` is the time until the next, and the agents'."""

    instance: Token
    phase: Literal["gathering", "adopting", "ready", "running", "done", "failed", "offline"]
    run: Token | None = None
    start: Number | None = None
    stable: Count = 0
    reason: Text = ""
    rival: Claim | None = None
    heartbeat: Positive = HEARTBEAT


class LinkStatus(Record, frozen=True):
    """One link as its receiving end sees it. Latencies are in seconds.

    Of the `missed` samples, `discarded` are those that the link model took. They never make a link
    `down`. It is `shut` once `max_difference` has kept its samples out for the link timeout.
    """

    missed: Count = 0
    down: bool = False
    latency: Number | None = None
    worst: Number | None = None
    discarded: Count = 0
    shut: bool = False


class Status(Message, frozen=True):
    """An agent's heartbeat.

    An agent that has `diverged` is also `wild` if its signals left those of its neighbours behind.
    It is `halted` once its plant is safe, until a release. `haltable` is false if the broker would
    keep a halt from it, and None for an older agent that knows none.
    """

    instance: Token
    phase: Literal["idle", "checking", "ready", "running", "done", "failed", "offline"]
    count: Count = 0
    sent: Number = 0.0
    coordinator: Token | None = None
    plan: Count = 0
    run: Token | None = None
    fingerprints: list[Token] = []
    revision: Count = 0
    step: Count = 0
    earliest: Count = 0
    stable: Count = 0
    start: Number | None = None
    clock: Number | None = None
    round_trip: Number = 0.0
    lateness: Number | None = None
    worst_lateness: Number | None = None
    unheard: list[Token] = []
    awaited: list[Token] = []
    links: dict[Token, LinkStatus] = {}
    ignored: Count = 0
    dropped: Count = 0
    process: Text = ""
    plant: Text | None = None
    limited: bool = False
    diverged: bool = False
    reason: Text = ""
    rival: Claim | None = None
    features: list[Token] = []
    controller: Text | None = None
    wild: bool = False
    revisable: bool = True
    halted: bool = False
    haltable: bool | None = None


class Ack(Message, frozen=True):
    """The coordinator's answer to a status (`echo`, `clock`) or to a checkpoint (`saved`).

    `stored` is the serial of the agent's newest checkpoint on the coordinator's disk. If that
    write has failed, `unsaved` is the note for the answers that waited for it.
    """

    coordinator: Token
    instance: Token
    echo: Number | None = None
    clock: Number = 0.0
    saved: tuple[Count, Count] | None = None
    stored: tuple[Count, Count] | None = None
    unsaved: Text = ""


class Scheduled(Record, frozen=True):
    """An accepted disturbance, which acts from step `first` and before step `end`."""

    number: Count
    kind: Literal["impulse", "step", "sine", "noise", "clear"]
    value: Vector
    first: Count
    end: Count | None
    frequency: Positive | None = None


class Telemetry(Message, frozen=True):
    """One agent's signals for consecutive steps under one revision.

    `sent` holds its samples by row, unless they are just y − C1·offset and u. `rule` is what it
    does for a missing sample, and `memory` what that rule knew of each link before the first row.
    `controller` names the agent's own controller, if it has one. `turns` has a whole turn for each
    output that is an angle, and 0 for the others.

    For a law, w is its states at that step and `memory` is empty. `sent` is before any `threshold`
    or `quantum`, and repeats the last sample where a class gave None. `unsent` has the steps at
    which nothing was sent. `missed` and `absent` have, by sender, the steps j of `LinkModel` at
    which the link was judged so. `same_step` marks a class that acts within the step. In real
    time, `quiet` has the steps that were judged not sent though they are not between, and
    `unsensed` those whose sample had not come for `sensed`.
    """

    binary = True
    run: Token
    generation: Count
    revision: Count
    step: Count
    sizes: tuple[Count, Count, Count, Count, Count]
    data: bytes
    missed: dict[Token, list[Count]] = {}
    disturbances: list[Scheduled] = []
    sent: bytes = b""
    rule: MissingRule = "hold"
    memory: bytes = b""
    turns: Vector | None = None
    controller: Text | None = None
    unsent: list[Count] | msgspec.UnsetType = msgspec.UNSET
    absent: dict[Token, list[Count]] | msgspec.UnsetType = msgspec.UNSET
    quiet: dict[Token, list[Count]] | msgspec.UnsetType = msgspec.UNSET
    unsensed: dict[Token, list[Count]] | msgspec.UnsetType = msgspec.UNSET
    same_step: bool | msgspec.UnsetType = msgspec.UNSET

    def __post_init__(self) -> None:
        if not self.data or not sum(self.sizes) or len(self.data) % (8 * sum(self.sizes)):
            raise ValueError("data is not a whole number of rows")
        if len(self.sent) % (8 * self.count):
            raise ValueError("sent is not one sample per row")

    @property
    def count(self) -> int:
        """The number of steps."""
        return len(self.data) // (8 * sum(self.sizes))

    def signals(self) -> dict[str, NDArray[np.float64]]:
        """x, w, u, y and d, with one row per step. x has no columns where it is not visible."""
        rows = np.frombuffer(self.data, "<f8").reshape(self.count, -1)
        return dict(zip("xwuyd", np.hsplit(rows, np.cumsum(self.sizes[:-1])), strict=True))


class Command(Message, frozen=True):
    """An operator's request to the coordinator."""

    action: Literal["start", "stop", "apply"]
    id: Token | int | None = None
    scenario: dict[str, Any] | None = None
    own_plants: list[Token] = []
    own_controllers: list[Token] = []
    within: Positive | None = None


class Answer(Message, frozen=True):
    """Whether a disturbance, a command or a steering input was taken, and from which step."""

    accepted: bool
    step: Count | None = None
    reason: str | None = None
    id: Token | int | None = None
    run: Token | None = None
    kind: Token | None = None
    note: Text | None = None

    def noting(self, line: str) -> "Answer":
        """The answer with one more line in its note, unless that is empty."""
        note = "\n".join(filter(None, (line, self.note)))[:4000]
        return msgspec.structs.replace(self, note=note or None)

    def encode(self) -> bytes:
        """The payload, without the keys that do not apply."""
        table = msgspec.structs.asdict(self).items()
        return msgspec.json.encode({key: value for key, value in table if value is not None})


class Notice(Message, frozen=True):
    """A line of the coordinator's log."""

    level: Literal["info", "warning", "error"]
    text: Text
    run: Token | None = None
    step: Count = 0


def hello(run: str, need: dict[str, int] | None = None) -> bytes:
    """The payload of a sample message with no data: a sign of life, or a call for samples."""
    return msgspec.msgpack.encode(Sample(FORMAT_VERSION, run, need=need))
