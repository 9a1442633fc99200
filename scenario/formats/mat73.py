"""MATLAB's -v7.3 files, which are HDF5.

HDF5 can point to other files, and can ask for code to be loaded. So only hard links are followed,
only data that lies in the file itself is read, and only with the filters that MATLAB uses.
"""

import io
import math
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from h2sync.common.errors import ScenarioError
from h2sync.common.limits import AGENTS, FILE_BYTES

from ..checks import check_count
from .binary import (
    VARIABLES,
    Variables,
    Wanted,
    check_unpacked,
    foreign_parser,
    inflated_size,
    with_fields,
)

_SIGNATURE = b"\x89HDF"
_OLDER = "save it again with save('plant.mat', 'A', 'B', 'C', '-v7')"
_DEFLATE, _SHUFFLE, _CHECKSUM = 1, 2, 3
_parser = partial(foreign_parser, "a MATLAB -v7.3 file", f"; {_OLDER}")


def is_mat73(data: bytes) -> bool:
    """Whether this is HDF5, with or without MATLAB's header."""
    return data.startswith((b"MATLAB 7.3", _SIGNATURE)) or data[512:516] == _SIGNATURE


def mat73_variables(data: bytes, wanted: Wanted) -> Variables:
    """The variables, or the fields of the struct that holds the `wanted` ones."""
    try:
        import h5py
    except ImportError:
        raise ScenarioError(
            f"is a -v7.3 file, which needs h5py: pip install 'h2sync[hdf5]', or {_OLDER}"
        ) from None
    with _parser():
        # The file lies in memory, so it needs no closing, and the variables keep it alive.
        file = h5py.File(io.BytesIO(data), "r")
        variables = _members(file)
        inside = {name: file[name] for name in variables if _is_inside(file, name)}
        if data.startswith(_SIGNATURE) and not any(map(_class, inside.values())):
            raise ScenarioError(
                "is HDF5, but not from MATLAB, so it does not say whether its matrices are stored "
                f"by row or by column: use numpy.savez, or {_OLDER}"
            )
        structs = {name: node for name, node in inside.items() if _is_struct(node)}
        return with_fields(
            variables, lambda: {name: _members(node) for name, node in structs.items()}, wanted
        )


def _members(group: Any) -> Variables:
    check_count(len(group), VARIABLES, "variables")
    return {name: partial(_load, group, name) for name in group if not name.startswith("#")}


def _is_inside(group: Any, name: str) -> bool:
    import h5py

    return isinstance(group.get(name, getlink=True), h5py.HardLink)


def _child(group: Any, name: str, variable: str) -> Any:
    if not _is_inside(group, name):
        raise ScenarioError(
            f"{variable} is a link to another place, which is not followed: {_OLDER}"
        )
    return group[name]


def _class(node: Any) -> str:
    kind = node.attrs.get("MATLAB_class", "")
    return kind.decode() if isinstance(kind, bytes) else str(kind)


def _is_struct(node: Any) -> bool:
    return not hasattr(node, "dtype") and "MATLAB_sparse" not in node.attrs


def _load(group: Any, name: str) -> Any:
    with _parser():
        return _value(_child(group, name, name), name)


def _value(node: Any, name: str, *, in_cell: bool = False) -> Any:
    if "MATLAB_sparse" in node.attrs:
        return _sparse(node, name)
    if _is_struct(node) or "MATLAB_object_decode" in node.attrs:
        raise ScenarioError(f"{name} is a struct or an object, but must be a matrix")
    if node.attrs.get("MATLAB_empty"):
        return np.zeros((0, 0))
    array = _array(node, name)
    if _class(node) == "char":
        return np.array(["".join(map(chr, row)) for row in np.atleast_2d(array.T)[:1000, :1000]])
    if _class(node) == "cell" and not in_cell and array.size <= 500:
        cells = np.empty(array.size, dtype=object)
        for index, reference in enumerate(array.flat):
            target = node.file[reference]
            check_unpacked(getattr(target, "nbytes", FILE_BYTES) * array.size, FILE_BYTES, name)
            cells[index] = _value(target, name, in_cell=True)
        return cells
    # MATLAB stores a matrix column by column.
    return array.T


def _sparse(group: Any, name: str) -> Any:
    starts = _array(_child(group, "jc", name), name).ravel().astype(np.int64)
    shape = (int(group.attrs["MATLAB_sparse"]), len(starts) - 1)
    check_count(max(shape), AGENTS, f"rows or columns of {name}")
    if "data" not in list(group):
        return sparse.csc_array(shape)
    values, rows = (_array(_child(group, part, name), name).ravel() for part in ("data", "ir"))
    matrix = sparse.csc_array((values, rows.astype(np.int64), starts), shape=shape)
    matrix.check_format(full_check=True)
    return matrix


def _array(dataset: Any, name: str) -> Any:
    """The dataset's entries, once it is sure that reading them is safe."""
    layout = dataset.id.get_create_plist()
    if dataset.is_virtual or layout.get_external_count():
        raise ScenarioError(f"{name} is stored in another file, which is not followed: {_OLDER}")
    filters = [layout.get_filter(index)[0] for index in range(layout.get_nfilters())]
    if filters != [known for known in (_SHUFFLE, _DEFLATE, _CHECKSUM) if known in filters]:
        raise ScenarioError(f"{name} is packed by a method that MATLAB does not use: {_OLDER}")
    kind = dataset.dtype
    if kind.hasobject and (kind.metadata or {}).keys() != {"ref"}:
        raise ScenarioError(f"{name} holds more than numbers, but must be a real matrix")
    # A smaller type is widened to floats afterwards.
    check_unpacked(dataset.size * max(kind.itemsize, 8), FILE_BYTES, name)
    if dataset.chunks:
        _check_chunks(dataset, name, deflated=_DEFLATE in filters)
    array = np.asarray(dataset[()])
    return array["real"] + 1j * array["imag"] if kind.names == ("real", "imag") else array


def _check_chunks(dataset: Any, name: str, *, deflated: bool) -> None:
    """HDF5 unpacks whole chunks, and trusts none to be as small as it says."""
    size = math.prod(dataset.chunks) * dataset.dtype.itemsize
    count = math.prod(
        -(-side // part) for side, part in zip(dataset.shape, dataset.chunks, strict=True)
    )
    check_unpacked(count * size, 2 * FILE_BYTES, name)
    check_count(count, 100_000, f"chunks of {name}")
    chunks: list[Any] = []
    dataset.id.chunk_iter(chunks.append)
    for chunk in chunks[: count + 1] if deflated else ():
        skipped, packed = dataset.id.read_direct_chunk(chunk.chunk_offset)
        stored_raw = skipped >> dataset.shuffle & 1
        if len(chunks) > count or (not stored_raw and inflated_size(packed, size) > size):
            raise ScenarioError(f"{name} unpacks to more than the size that it states: {_OLDER}")
