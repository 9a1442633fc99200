"""Guards around the libraries that read binary formats for us."""

import io
import warnings
import zipfile
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import Any

from h2sync.common.errors import ScenarioError
from h2sync.common.limits import FILE_BYTES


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


Variables = Mapping[str, Callable[[], Any]]
"""Each name with the call that unpacks its value, so that what nobody needs is never unpacked."""

Wanted = Callable[[str], bool]

VARIABLES = 10_000
"""Names in one file."""

VARIABLE_BYTES = 4 * FILE_BYTES
"""One variable of a .mat or .npz file, unpacked. A struct may hold much beside the model."""


def with_fields(
    top: Variables, structs: Callable[[], dict[str, Variables]], wanted: Wanted
) -> Variables:
    """The variables, and if none is `wanted`, also the fields of the only struct that has one."""
    if any(map(wanted, top)):
        return top
    found = {name: fields for name, fields in structs().items() if any(map(wanted, fields))}
    if len(found) > 1:
        raise ScenarioError(f"holds several models ({', '.join(found)}): save one on its own")
    beside = {name: load for name, load in top.items() if name not in found}
    return {**beside, **next(iter(found.values()), {})}


def ready(values: Mapping[str, Any]) -> Variables:
    """Variables that are unpacked already."""
    return {name: partial(values.__getitem__, name) for name in values}
