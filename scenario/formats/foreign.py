"""Guards around the libraries that read binary formats for us."""

import io
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager

from h2sync.common.errors import ScenarioError


@contextmanager
def foreign_parser(kind: str, cure: str = "") -> Iterator[None]:
    """Report a library's failure to read a file as bad input. Their errors have no common type."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except ScenarioError:
        raise
    except Exception as error:  # noqa: BLE001
        raise ScenarioError(f"cannot be read as {kind}: {str(error)[:200]}{cure}") from None


def check_unpacked(size: int, limit: int, what: str = "it") -> None:
    """Refuse what would take more than `limit` bytes once it is unpacked."""
    if size > limit:
        raise ScenarioError(
            f"{what} unpacks to more than the limit of {limit // 2**20} MiB: save less in it"
        )


def inflated_size(packed: bytes, limit: int) -> int:
    """The true size of a zlib stream, counted in small pieces and only to just beyond `limit`."""
    stream, size = zlib.decompressobj(), 0
    for start in range(0, len(packed), 2**12):
        size += len(stream.decompress(packed[start : start + 2**12]))
        if size > limit or stream.eof:
            break
    return size


def open_zip(data: bytes) -> zipfile.ZipFile:
    """An archive whose members unpack to no more than the sizes that it states."""
    archive = zipfile.ZipFile(io.BytesIO(data))
    # Python stops at the stated size with these two methods, but not with bzip2 or LZMA.
    plain = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)
    if any(member.compress_type not in plain for member in archive.infolist()):
        raise ScenarioError("is packed by an unusual method: save it again from its own program")
    return archive
