"""Reading the messages of an MCAP file that may be cut short, damaged, or somebody else's."""

from collections.abc import Generator, Iterator
from pathlib import Path
from typing import Any, BinaryIO

from h2sync.common.errors import RecordingError

from .format import CHANNELS, VERSION, VERSION_KEY

_MAGIC = b"\x89MCAP0\r\n"
_LARGEST_CHUNK = 1 << 30


class _Exact:
    """A file that gives all the bytes asked for, or none: a length in it may be anything."""

    def __init__(self, file: BinaryIO, size: int) -> None:
        self._file = file
        self._size = size

    def read(self, count: int) -> bytes:
        if not 0 <= count <= self._size - self._file.tell():
            raise EOFError
        return self._file.read(count)


class Container:
    """Gives the topic and data of each of our messages. Afterwards `cut` says how it ended."""

    def __init__(self, path: Path) -> None:
        self.cut = False
        self._path = path

    def __iter__(self) -> Iterator[tuple[str, bytes]]:
        try:
            with self._path.open("rb") as file:
                self.cut = yield from self._scan(file)
        except OSError as error:
            raise RecordingError(f"cannot read {self._path}: {error.strerror or error}") from None

    def _scan(self, file: BinaryIO) -> Generator[tuple[str, bytes], None, bool]:
        head, size = file.read(len(_MAGIC)), file.seek(0, 2)
        if not _MAGIC.startswith(head):
            raise RecordingError(
                f"{self._path} is no MCAP file: give one that `h2sync record` or --out has written"
            )
        file.seek(max(0, size - len(_MAGIC)))
        closed = size > 2 * len(_MAGIC) and file.read() == _MAGIC
        file.seek(0)
        try:
            yield from self._messages(_Exact(file, size))
        except (RecordingError, OSError):
            raise
        except Exception as error:  # noqa: BLE001
            # The library and its decompressors have no common error.
            if isinstance(error, EOFError) and not closed:
                return True
            raise RecordingError(
                f"{self._path} is damaged before byte {file.tell():,}, as a checksum or a length "
                "is wrong: use another copy, or save what is intact with `mcap recover`"
            ) from None
        return False

    def _messages(self, stream: Any) -> Iterator[tuple[str, bytes]]:
        from mcap.records import Channel, Chunk, DataEnd, Message
        from mcap.stream_reader import StreamReader, breakup_chunk

        topics: dict[int, str] = {}
        reader = StreamReader(stream, emit_chunks=True, validate_crcs=True, record_size_limit=None)
        for outer in reader.records:
            if isinstance(outer, DataEnd):
                # What follows is an index, which no reader from the start needs.
                return
            records = [outer]
            if isinstance(outer, Chunk):
                if outer.uncompressed_size > _LARGEST_CHUNK:
                    raise ValueError
                records = breakup_chunk(outer, validate_crc=True)
            for record in records:
                if isinstance(record, Message) and record.channel_id in topics:
                    yield topics[record.channel_id], record.data
                elif isinstance(record, Channel) and VERSION_KEY in record.metadata:
                    self._check_version(record.metadata[VERSION_KEY])
                    if record.topic in CHANNELS:
                        topics[record.id] = record.topic
        raise ValueError

    def _check_version(self, version: str) -> None:
        if version != VERSION:
            raise RecordingError(
                f"{self._path} has format version {version[:20]!r}, but this h2sync reads "
                f"{VERSION}: upgrade h2sync"
            )
