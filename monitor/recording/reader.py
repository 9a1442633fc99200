"""Opening a recording. All that is in the file is checked here, once, in a first pass.

The file may be cut short, damaged, or written by another program. The mcap library trusts each
length in a file, and gives nothing of a chunk that is cut. So `McapReader` reads the framing
itself, by https://mcap.dev/spec.
"""

import contextlib
import io
import struct
import zlib
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import Any, BinaryIO

import msgspec

from h2sync.common.errors import RecordingError
from h2sync.common.trace import SIGNALS
from h2sync.wire import Result
from h2sync.wire.messages.codec import DECODING_ERRORS
from h2sync.wire.messages.manifest import Manifest
from h2sync.wire.messages.running import Scheduled

from ..timeline import Timeline
from .format import (
    CHANNELS,
    VERSION_KEY,
    VERSIONS,
    ActiveDisturbances,
    AgentRow,
    Document,
    Event,
    StepSignals,
)

_MAGIC = b"\x89MCAP0\r\n"
_CHANNEL, _MESSAGE, _CHUNK, _DATA_END = 0x04, 0x05, 0x06, 0x0F
_HEAD = struct.Struct("<BQ")
_CHUNK_HEAD = struct.Struct("<16xQII")
_MESSAGE_HEAD = struct.Struct("<H20x")
_LARGEST_RECORD = 1 << 30
# A chunk may unpack to this size whatever its own, and beyond it by this factor.
_FREE_SIZE, _LARGEST_RATIO = 16 << 20, 200

_Records = Iterator[tuple[int, bytes]]
# Gaps take room in the arrays, and time in a replay, but none in the file.
_MOST_BLANKS = 2**28
_DECODE = {topic: msgspec.json.Decoder(kind).decode for topic, kind in CHANNELS.items()}


class McapReader:
    """Gives the topic and data of each of our messages. Afterwards `cut` says how it ended."""

    def __init__(self, path: Path) -> None:
        self.cut = False
        self._path = path

    def __iter__(self) -> Iterator[tuple[str, bytes]]:
        try:
            with self._path.open("rb") as file:
                yield from self._messages(file)
        except OSError as error:
            raise RecordingError(f"cannot read {self._path}: {error.strerror or error}") from None

    def _messages(self, file: BinaryIO) -> Iterator[tuple[str, bytes]]:
        if not _MAGIC.startswith(file.read(len(_MAGIC))):
            raise RecordingError(
                f"{self._path} is no MCAP file: give one that `h2sync record` or --out has written"
            )
        topics: dict[int, str] = {}
        try:
            for opcode, body in self._records(file):
                if opcode == _MESSAGE and (channel := _MESSAGE_HEAD.unpack_from(body)[0]) in topics:
                    yield topics[channel], body[_MESSAGE_HEAD.size :]
                elif opcode == _CHANNEL:
                    channel, topic, metadata = _channel(body)
                    if VERSION_KEY in metadata:
                        self._check_version(metadata[VERSION_KEY])
                        topics |= {channel: topic} if topic in CHANNELS else {}
        except RecordingError:
            raise
        except (ValueError, struct.error):
            raise RecordingError(
                f"{self._path} is damaged before byte {file.tell():,}, as a checksum or a length "
                "is wrong: use another copy, or save what is intact with `mcap recover`"
            ) from None

    def _records(self, file: BinaryIO) -> _Records:
        """The records of the data section, with those of its chunks in their place."""
        size = file.seek(0, 2)
        file.seek(max(0, size - len(_MAGIC)))
        closed = size > 2 * len(_MAGIC) and file.read() == _MAGIC
        left, checksum = size - file.seek(len(_MAGIC)), zlib.crc32(_MAGIC)
        while left >= _HEAD.size:
            opcode, length = _HEAD.unpack(head := file.read(_HEAD.size))
            left -= _HEAD.size + length
            if length > _LARGEST_RECORD or (left < 0 and closed):
                raise ValueError
            body = file.read(length + min(0, left))
            if left < 0:
                if opcode == _CHUNK:
                    yield from _salvage(body)
            elif opcode == _DATA_END:
                # What follows is an index, which no reader from the start needs.
                if struct.unpack_from("<I", body)[0] not in (0, checksum):
                    raise ValueError
                return
            else:
                checksum = zlib.crc32(body, zlib.crc32(head, checksum))
                yield from _unpack(body) if opcode == _CHUNK else [(opcode, body)]
        if closed:
            raise ValueError
        self.cut = True

    def _check_version(self, version: str) -> None:
        if version not in VERSIONS:
            raise RecordingError(
                f"{self._path} has format version {version[:20]!r}, but this h2sync reads "
                f"up to {VERSIONS[-1]}: upgrade h2sync"
            )


def _channel(body: bytes) -> tuple[int, str, dict[str, str]]:
    topic, at = _prefixed(body, 4)
    pairs, _ = _prefixed(body, _prefixed(body, at)[1])
    metadata, at = {}, 0
    while at < len(pairs):
        key, at = _prefixed(pairs, at)
        value, at = _prefixed(pairs, at)
        metadata[key.decode()] = value.decode()
    return int.from_bytes(body[:2], "little"), topic.decode(), metadata


def _prefixed(data: bytes, at: int) -> tuple[bytes, int]:
    """The bytes whose length stands at `at`, and where they end."""
    end = at + 4 + struct.unpack_from("<I", data, at)[0]
    if end > len(data):
        raise ValueError
    return data[at + 4 : end], end


def _unpack(chunk: bytes) -> _Records:
    size, checksum, _ = _CHUNK_HEAD.unpack_from(chunk)
    data = b"".join(_pieces(chunk))
    if len(data) != size or checksum not in (0, zlib.crc32(data)):
        raise ValueError
    return _split(data)


def _salvage(chunk: bytes) -> _Records:
    """The whole records in what is left of a chunk. No checksum covers them."""
    pieces: list[bytes] = []
    with contextlib.suppress(ValueError, struct.error):
        pieces.extend(_pieces(chunk))
    with contextlib.suppress(ValueError, struct.error):
        yield from _split(b"".join(pieces))


def _pieces(chunk: bytes) -> Iterator[bytes]:
    """A chunk's records, decompressed bit by bit, so that a false size takes no memory."""
    import lz4.frame
    import zstandard

    size, _, _ = _CHUNK_HEAD.unpack_from(chunk)
    method, at = _prefixed(chunk, _CHUNK_HEAD.size - 4)
    packed = io.BytesIO(chunk[at + 8 : at + 8 + struct.unpack_from("<Q", chunk, at)[0]])
    if size > min(_LARGEST_RECORD, _FREE_SIZE + _LARGEST_RATIO * len(chunk)):
        raise ValueError
    stream: Any = packed
    if method == b"zstd":
        stream = zstandard.ZstdDecompressor().stream_reader(packed, read_across_frames=True)
    elif method == b"lz4":
        stream = lz4.frame.open(packed)
    elif method:
        raise ValueError
    try:
        while size >= 0 and (piece := stream.read(1 << 16)):
            size -= len(piece)
            yield piece
    except (zstandard.ZstdError, RuntimeError, EOFError):
        raise ValueError from None


def _split(data: bytes) -> _Records:
    at = 0
    while at < len(data):
        opcode, length = _HEAD.unpack_from(data, at)
        at += _HEAD.size + length
        if not opcode or at > len(data):
            raise ValueError
        yield opcode, data[at - length : at]


class RecordingFile:
    """All of a recording but its signals, and what a second pass needs to know about those.

    The steps run from `first` to just before `end`. No row comes more than `lateness` steps after
    a later one. `disturbances` has, by agent and generation, what acts on it from each step,
    and `turns` which of its outputs are angles.
    """

    timeline: Timeline

    def __init__(self, path: Path) -> None:
        self.path = path
        self._events: list[Event] = []
        self.disturbances: dict[tuple[str, int], dict[int, list[Scheduled]]] = {}
        self.result: Result | None = None
        self.first = self.end = self.lateness = 0
        self.widest_w = self.widest_sample = 0
        self.has_misses = self.has_reports = False
        self.own_plants: set[str] = set()
        self.own_controllers: set[str] = set()
        self.turns: dict[tuple[str, int], list[float]] = {}
        self._messages = self._rows = self._numbers = 0
        self._repeated = False
        reader = McapReader(path)
        for topic, data in reader:
            try:
                self._take(topic, _DECODE[topic](data))
            except DECODING_ERRORS as error:
                raise RecordingError(
                    f"{path} has a faulty message on {topic}, so it was changed after h2sync wrote "
                    f"it: {str(error)[:300]}"
                ) from None
        self.cut = reader.cut
        self._conclude()

    @property
    def sizes(self) -> tuple[int, ...]:
        """The widths of x, w, u, y, d and of the samples, as arrays hold them."""
        n, w, m, p, q = self.timeline.sizes
        return n, self.widest_w if self._numbers else w, m, p, q, self.widest_sample

    @property
    def gapless(self) -> bool:
        """True if the count of rows shows that no member lacks any. False proves nothing."""
        revisions = self.timeline.revisions_in(range(self.first, self.end))
        due = sum(len(self.timeline.members[n]) * (rows.stop - rows.start) for n, rows in revisions)
        return self._rows == due and not self._repeated

    @cached_property
    def disturbed(self) -> tuple[tuple[int, int | None], ...]:
        """The first step and the end of each disturbance. Its latest report counts."""
        latest = {
            (agent, each.number, each.first): each
            for (agent, _), acting in self.disturbances.items()
            for entries in acting.values()
            for each in entries
        }
        return tuple({(each.first, each.end) for each in latest.values() if each.kind != "clear"})

    def acting(self, agent: str, generation: int, step: int) -> list[Scheduled]:
        """The disturbances that this process of an agent last reported, up to `step`."""
        reports = self.disturbances.get((agent, generation), {})
        since = step if step in reports else max((s for s in reports if s < step), default=-1)
        return reports.get(since, [])

    def steps(self) -> Iterator[StepSignals]:
        """Read the signals again. A file that is still being written ends where it did before."""
        messages = (data for topic, data in McapReader(self.path) if topic == "/signals")
        for _ in range(self._messages):
            yield _DECODE["/signals"](next(messages, b""))  # type: ignore[misc]

    def _take(self, topic: str, message: Any) -> None:
        if topic == "/manifest":
            manifest = msgspec.json.decode(message.json, type=Manifest)
            if hasattr(self, "timeline"):
                self.timeline.take(manifest)
            else:
                self.timeline = Timeline(manifest)
        elif not hasattr(self, "timeline"):
            raise ValueError("it comes before the manifest")
        elif isinstance(message, StepSignals):
            self._take_step(message)
        elif isinstance(message, Event):
            self._events.append(message)
        elif isinstance(message, ActiveDisturbances):
            channels = self.timeline.sizes[4]
            if any(len(each.value) not in (0, channels) for each in message.disturbances):
                raise ValueError("a disturbance does not have one entry per column of E")
            acting = self.disturbances.setdefault((message.agent, message.generation), {})
            acting[message.step] = list(message.disturbances)
        elif isinstance(message, Document):
            self.result = Result.decode(message.json.encode())

    def _take_step(self, message: StepSignals) -> None:
        step, sizes, places = message.step, self.timeline.sizes, self.timeline.places
        self._messages += 1
        count = 0
        for row in message.agents:
            found = len(row.x), len(row.w), len(row.u), len(row.y), len(row.d)
            if (
                found != sizes
                or row.sent
                or row.turns
                or row.own_controller
                or row.id not in places
            ):
                if not any(found):
                    continue
                self._check(row, step, found)
                self._numbers += sum(found) + len(row.sent) - sum(sizes)
            elif sizes[1] > self.widest_w:
                self.widest_w = sizes[1]
            self.has_misses = self.has_misses or bool(row.missed)
            self.has_reports = self.has_reports or row.reports
            count += 1
        if count:
            self.first = min(self.first, step) if self.end else step
            self._repeated = self._repeated or step < self.end
            self._rows += count
            self.end = max(self.end, step + 1)
            self.lateness = max(self.lateness, self.end - 1 - step)
            self._numbers += count * sum(sizes)

    def _check(self, row: AgentRow, step: int, found: tuple[int, ...]) -> None:
        n, w, *others = sizes = self.timeline.sizes
        if row.id not in self.timeline.places:
            raise ValueError(f"agent {row.id[:64]!r} at step {step} is no member")
        free = row.own_controller or row.id in self.timeline.with_laws
        fitting = found[0] in (0, n) and (found[1] == w or free)
        if not fitting or list(found[2:]) != others:
            wanted = ", ".join(f"{size} in {n}" for n, size in zip(SIGNALS, sizes, strict=True))
            raise ValueError(f"agent {row.id} at step {step} needs these entries: {wanted}")
        if not row.x:
            self.own_plants.add(row.id)
        if row.own_controller:
            self.own_controllers.add(row.id)
        if row.turns:
            if len(row.turns) != len(row.y):
                raise ValueError(f"agent {row.id} at step {step} needs one turn for each output")
            self.turns[row.id, row.generation] = row.turns
        self.widest_w = max(self.widest_w, len(row.w))
        self.widest_sample = max(self.widest_sample, len(row.sent))

    def _conclude(self) -> None:
        if not hasattr(self, "timeline"):
            if self.cut:
                raise RecordingError(
                    f"{self.path} ends before the start of any run: it was cut short"
                )
            raise RecordingError(f"{self.path} is an MCAP file, but holds no recording by h2sync")
        self.events = tuple(sorted(self._events, key=lambda event: event.step))
        self.own_plants |= {event.agent for event in self.events if event.kind == "plant"}
        if world := self.timeline.run.world:
            self.own_plants |= set(world.agents)
        if self.timeline.run.world is not None:
            self.own_plants |= self.timeline.places.keys()
        if self.result is not None and self.end:
            self.end = max(self.end, self.result.steps)
        cells = (self.end - self.first) * len(self.timeline.places) * (sum(self.sizes) + 3)
        if cells > 64 * self._numbers + _MOST_BLANKS:
            raise RecordingError(
                f"{self.path} spans {self.end - self.first:,} steps but has data for very few of "
                "them, so its arrays would not fit in memory"
            )
