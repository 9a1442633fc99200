"""MATLAB's .mat files up to -v7."""

import io
import math
from collections.abc import Iterator
from functools import partial
from typing import Any

from h2sync.common.errors import ScenarioError

from ..checks import check_count
from .binary import (
    VARIABLE_BYTES,
    VARIABLES,
    Variables,
    Wanted,
    check_unpacked,
    foreign_parser,
    inflated_size,
    ready,
    with_fields,
)

_KIND = "a MATLAB .mat file"
_HEADER, _COMPRESSED = 128, 15


def mat_variables(data: bytes, wanted: Wanted) -> Variables:
    """The variables, or the fields of the struct that holds the `wanted` ones."""
    from scipy.io import whosmat

    if data.startswith((b"# Created by Octave", b"Octave-1")):
        raise ScenarioError(
            "is in Octave's own format: save it again with save('plant.mat', 'A', 'B', 'C', '-v7')"
        )
    variables, structs = {}, []
    with foreign_parser(_KIND):
        for count, part in enumerate(_parts(data), 1):
            check_count(count, VARIABLES, "variables")
            file: Any = io.BytesIO(part)
            try:
                listing = whosmat(file)
            except TypeError:  # An object, such as an ss model, which scipy cannot read.
                continue
            for name, shape, kind in listing:
                if not name.startswith("__"):
                    entries = 0 if kind == "sparse" else math.prod(shape)
                    variables[name] = partial(_load, part, name, entries)
                    structs += [name] if kind == "struct" and entries == 1 else []
    return with_fields(
        variables, lambda: {name: _fields(variables[name]()) for name in structs}, wanted
    )


def _parts(data: bytes) -> Iterator[bytes]:
    """Each variable as a file of its own, so that it can be measured and read alone."""
    if data[126:_HEADER] not in (b"IM", b"MI"):  # Version 4 has no header and no compression.
        yield data
        return
    start = _HEADER
    while start < len(data):
        end = start + 8 + _word(data, start + 4)
        if end > len(data):
            raise ScenarioError("was cut short: copy or save it again")
        yield data[:_HEADER] + data[start:end]
        start = end


def _word(data: bytes, start: int) -> int:
    return int.from_bytes(data[start : start + 4], "little" if data[126:128] == b"IM" else "big")


def _load(part: bytes, name: str, entries: int) -> Any:
    from scipy.io import loadmat

    check_unpacked(8 * entries, VARIABLE_BYTES, name)
    with foreign_parser(_KIND):
        if part[126:_HEADER] in (b"IM", b"MI") and _word(part, _HEADER) == _COMPRESSED:
            check_unpacked(inflated_size(part[_HEADER + 8 :], VARIABLE_BYTES), VARIABLE_BYTES, name)
        file: Any = io.BytesIO(part)
        value: Any = loadmat(file, variable_names=[name])[name]
        if hasattr(value, "check_format"):
            value.check_format(full_check=True)
        return value


def _fields(struct: Any) -> Variables:
    return ready({field: struct[field].item() for field in struct.dtype.names or ()})
