"""Named matrices in .mat, .npz and .json files."""

import io
import math
import warnings
import zipfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from h2sync.common.errors import ScenarioError
from h2sync.common.limits import MATRIX_SIDE

from ..values import check_count
from .document import parse_json
from .text import decode, read_bytes

Wanted = Callable[[str], bool]
_ENTRIES = 4 * MATRIX_SIDE**2
_NOT_V7 = (b"MATLAB 7.3", b"\x89HDF", b"# Created by Octave", b"Octave-1")


def read_arrays(path: Path, wanted: Wanted) -> tuple[dict[str, Any], list[str]]:
    """The `wanted` variables of a file, and the names of all. The others are never unpacked."""
    data = read_bytes(path)
    suffix = path.suffix.lower()
    if data.startswith(b"PK") and suffix != ".xlsx":
        with foreign_parser("a NumPy .npz file"):
            return _npz(data, wanted)
    if data.startswith(b"MATLAB") or suffix == ".mat":
        with foreign_parser("a MATLAB .mat file"):
            return _mat(data, wanted)
    if suffix == ".npz":
        raise ScenarioError("is not an .npz file: write it with numpy.savez(file, A=A, B=B, …)")
    text = decode(data)
    if suffix != ".json" and not text.lstrip().startswith("{"):
        raise ScenarioError("matrices are read from .mat, .npz and .json files, and this is none")
    content = parse_json(text)
    if not isinstance(content, Mapping):
        raise ScenarioError('must hold one object with named matrices, such as {"A": [[0]], …}')
    return {name: value for name, value in content.items() if wanted(name)}, list(content)


@contextmanager
def foreign_parser(kind: str) -> Iterator[None]:
    """Report a library's failure to read a file as bad input. Their errors have no common type."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except ScenarioError:
        raise
    except Exception as error:  # noqa: BLE001
        raise ScenarioError(f"cannot be read as {kind}: {str(error)[:200]}") from None


def _npz(data: bytes, wanted: Wanted) -> tuple[dict[str, Any], list[str]]:
    found = {}
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        members = {member.filename.removesuffix(".npy"): member for member in archive.infolist()}
        chosen = [name for name in members if wanted(name)]
        check_count(sum(members[name].file_size for name in chosen) // 8, _ENTRIES, "entries")
        for name in chosen:
            with archive.open(members[name]) as file:
                found[name] = np.lib.format.read_array(file, allow_pickle=False)
    return found, list(members)


def _mat(data: bytes, wanted: Wanted) -> tuple[dict[str, Any], list[str]]:
    from scipy.io import loadmat, whosmat

    if data.startswith(_NOT_V7) or data[512:].startswith(b"\x89HDF"):
        raise ScenarioError(
            "is in MATLAB's HDF5 format (-v7.3) or in Octave's own: "
            "save it again with save('plant.mat', 'A', 'B', 'C', '-v7')"
        )
    file: Any = io.BytesIO(data)
    try:
        listing = whosmat(file)
    except TypeError:
        # scipy cannot list a file that holds an object, such as an ss model, but can skip it.
        variables = loadmat(file)
        names = [name for name in variables if not name.startswith("__") and name != "None"]
        return _unpacked({name: variables[name] for name in names}, wanted), names
    chosen = [entry for entry in listing if wanted(entry[0])]
    chosen = chosen or [entry for entry in listing if entry[2] == "struct"]
    entries = sum(math.prod(shape) for _, shape, kind in chosen if kind != "sparse")
    check_count(entries, _ENTRIES, "entries")
    load = [name for name, _, _ in chosen]
    variables = loadmat(file, variable_names=load)
    return _unpacked({name: variables[name] for name in load}, wanted), [e[0] for e in listing]


def _unpacked(variables: dict[str, Any], wanted: Wanted) -> dict[str, Any]:
    """The wanted variables, or else the wanted fields of the only struct that has any."""
    if found := {name: value for name, value in variables.items() if wanted(name)}:
        return found
    structs = {
        name: {field: value[field].item() for field in value.dtype.names if wanted(field)}
        for name, value in variables.items()
        if value.size == 1 and any(map(wanted, value.dtype.names or ()))
    }
    if len(structs) > 1:
        raise ScenarioError(f"holds several models ({', '.join(structs)}): save one on its own")
    return next(iter(structs.values()), {})
