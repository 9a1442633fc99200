"""Reading the messages of an MCAP file that may be cut short, damaged, or somebody else's.

The mcap library takes each length in a file on trust, and gives nothing of a chunk that is cut.
So the framing is read here, by https://mcap.dev/spec.
"""

import contextlib
import io
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

from h2sync.common.errors import RecordingError

from .format import CHANNELS, VERSION_KEY, VERSIONS

_MAGIC = b"\x89MCAP0\r\n"
_CHANNEL, _MESSAGE, _CHUNK, _DATA_END = 0x04, 0x05, 0x06, 0x0F
_HEAD = struct.Struct("<BQ")
_CHUNK_HEAD = struct.Struct("<16xQII")
_MESSAGE_HEAD = struct.Struct("<H20x")
_LARGEST_RECORD = 1 << 30
# A chunk may unpack to this size whatever its own, and beyond it by this factor.
_FREE_SIZE, _LARGEST_RATIO = 16 << 20, 200

_Records = Iterator[tuple[int, bytes]]


class Container:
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
                f"{' and '.join(VERSIONS)}: upgrade h2sync"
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
    """A chunk's records, decompressed bit by bit, so that a lie about the size costs nothing."""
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
