"""A run as it is kept on disk, and when it is written."""

import math
from collections.abc import Callable
from concurrent.futures import Future
from typing import Protocol

from h2sync.common.wording import listing
from h2sync.wire.messages.codec import Count, Message, Token
from h2sync.wire.messages.manifest import Manifest
from h2sync.wire.messages.plan import Checkpoint
from h2sync.wire.messages.running import Ack, Answer
from h2sync.wire.messages.world import WORLD

from .channel import Channel
from .run_state import RunState, needed

_INTERVAL = 0.5
_POLL = 0.005
_UNSAVED = (
    "this was accepted but not saved, as the state cannot be written ({}): a power cut would lose "
    "it until there is room in the state folder"
)


class Snapshot(Message, frozen=True):
    """All that the coordinator held at one moment. `answers` are encoded, of requests with an id.

    Lockstep checkpoints of one moment fit together. Each holds its agent's samples from
    `saved_through` or earlier, and none needs an older one. And an agent acts on a disturbance or
    a change only once the coordinator has it, so no checkpoint shows an effect without its cause.
    """

    binary = True
    manifest: Manifest
    checkpoints: dict[Token, Checkpoint]
    saved_through: Count
    begun: bool
    answers: list[bytes] = []
    resumed_at: Count | None = None

    @property
    def agents(self) -> list[str]:
        """Those that the run needs to go on."""
        manifest = self.manifest
        if manifest.run.lockstep:
            return [*needed(manifest, self.saved_through), *manifest.hosts]
        return [*manifest.latest.agents, *manifest.hosts]

    @property
    def step(self) -> int:
        """Where the run goes on. In real time, agents that are behind catch up alone."""
        steps = [self.checkpoints[name].at for name in self.agents if name in self.checkpoints]
        return (min if self.manifest.run.lockstep else max)(steps, default=0)

    @property
    def is_blank(self) -> bool:
        """Whether it holds nothing that its scenario would not give again."""
        disturbed = any(each.disturbed for each in self.checkpoints.values())
        return not (self.begun or disturbed or self.manifest.latest.revision.number)

    def precedes(self, run: str) -> bool:
        """Whether that run is this one, perhaps under the id that going back has given it."""
        return self.manifest.run.id.partition("~")[0] == run.partition("~")[0]

    def successor(self, instance: str, serial: int) -> str:
        """An id for going on from here, which sets aside all that live agents have done since."""
        return f"{self.manifest.run.id.partition('~')[0]}~{instance[:12]}.{serial}"


class Disk(Protocol):
    """Where one snapshot outlasts a power cut."""

    def read(self) -> Snapshot | None:
        """The newest snapshot that is whole."""

    def write(self, snapshot: Snapshot | None) -> Future[None]:
        """Replace it in the background, wholly or not at all. None removes it."""


class DiskCopy:
    """Keeps the disk up to date, and holds back answers until it has what they promise.

    Nothing else waits for the disk. If a write fails, the answers go out all the same, and say
    that they were not saved.
    """

    def __init__(self, disk: Disk, channel: Channel) -> None:
        self.latest = disk.read()
        """The snapshot that was last read or written."""
        self.wake = math.inf
        self._disk = disk
        self._channel = channel
        self._job: Future[None] | None = None
        self._writing: tuple[Snapshot, list[Answer]] | None = None
        self._written_at = -math.inf
        self._held: list[Answer] = []
        self._urgent: dict[str, Checkpoint] = {}
        self.unsaved = ""
        """While writing fails, the note for every answer that would promise the disk."""
        self._cleared = False

    def stored(self, name: str, checkpoint: Checkpoint) -> tuple[int, int] | None:
        """The serial of the newest checkpoint on disk from the process that sent this one."""
        kept = self.latest.checkpoints.get(name) if self.latest else None
        same = kept is not None and (kept.run, kept.instance) == (
            checkpoint.run,
            checkpoint.instance,
        )
        serial = kept.serial if kept and same else None
        if checkpoint.urgent and (serial is None or serial < checkpoint.serial):
            self._urgent[name] = checkpoint
        return serial

    def reply(self, answer: Answer) -> None:
        """Send an answer, but one that accepts only once the disk has the change."""
        on_its_way = self._writing[1] if self._writing else []
        if not answer.accepted:
            self._channel.reply(answer)
        elif answer.id is None or answer not in (*self._held, *on_its_way):
            self._held.append(answer)

    def tick(self, state: RunState, answers: Callable[[], list[Answer]], now: float) -> None:
        """Finish a write, and begin the next if it is due."""
        self.wake = math.inf
        if self._job is not None and self._job.done():
            self._finish(self._job, state, now)
        due = state.begun and now >= self._written_at + _INTERVAL * state.run.heartbeat
        if self._job is None and (due or self._held or self._urgent) and _fits(state):
            snapshot = _take(state, answers())
            self._writing, self._held, self._written_at = (snapshot, self._held), [], now
            self._job = self._disk.write(snapshot)
            self._check_resumable(snapshot, state, now)
        if self._job is not None:
            self.wake = now + _POLL

    def abandon(self) -> None:
        """The run gives way to `latest`, which lacks what the held answers would promise."""
        self._held, self._urgent = [], {}

    def close(self, *, clear: bool) -> bool:
        """Send what is held, and with `clear` remove the run. Return whether that is done."""
        for answer in (*(self._writing[1] if self._writing else ()), *self._held):
            self._channel.reply(answer)
        self._writing, self._held = None, []
        if clear and not self._cleared and (self._job is None or self._job.done()):
            self._job, self._cleared = self._disk.write(None), True
        return self._job is None or (self._job.done() and (self._cleared or not clear))

    def _finish(self, job: Future[None], state: RunState, now: float) -> None:
        if self._writing is None:
            return
        (self.latest, answers), self._job, self._writing = self._writing, None, None
        error = job.exception()
        cause = getattr(error, "strerror", None) or error
        if error is not None and not self.unsaved:
            text = "Control goes on, but a power cut would lose all since the last write"
            state.warn(f"the state cannot be written: {cause}. {text}", now, again=True)
        elif error is None and self.unsaved:
            state.say("info", "the state is being written again", now)
        self.unsaved = "" if error is None else _UNSAVED.format(cause)[:400]
        for answer in answers:
            self._channel.reply(answer.noting(self.unsaved))
        urgent, self._urgent = self._urgent, {}
        for name, checkpoint in urgent.items():
            if name not in state.manifest.members or state.saved(name) is None:
                continue
            if (serial := self.stored(name, checkpoint)) is not None:
                ack = Ack(
                    self._channel.instance, checkpoint.instance, stored=serial, unsaved=self.unsaved
                )
                self._channel.send("ack", ack, name)
            elif (saved := state.saved(name)) and saved.instance != checkpoint.instance:
                self._urgent.pop(name, None)

    def _check_resumable(self, snapshot: Snapshot, state: RunState, now: float) -> None:
        names = [name for name, each in snapshot.checkpoints.items() if not each.resumable]
        if state.run.world and WORLD in names:
            text = "the world has no save and restore"
            state.warn(f"this run cannot go on after a power cut: {text}", now)
        elif names and state.run.lockstep:
            state.warn(
                f"this run cannot go on after a power cut: at {listing(names, 'agent')}, the plant "
                "or the controller has no save and restore",
                now,
            )


def _fits(state: RunState) -> bool:
    """Whether the run could go on from what we hold. Just after an adoption it may not."""
    if not state.run.lockstep and state.begun:
        return True
    return not state.unlisted(pending=True) and all(map(state.can_restart, state.members()))


def _take(state: RunState, answers: list[Answer]) -> Snapshot:
    names = [*state.manifest.members, *state.manifest.hosts]
    return Snapshot(
        manifest=state.manifest,
        checkpoints={name: each for name in names if (each := state.saved(name))},
        saved_through=state.saved_through,
        begun=state.begun,
        answers=[answer.encode() for answer in answers],
        resumed_at=state.resumed_at,
    )
