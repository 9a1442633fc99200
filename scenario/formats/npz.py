"""NumPy's .npz archives. Pickled objects are never unpacked."""

import io
import zipfile
from functools import partial
from typing import Any

import numpy as np

from h2sync.common.errors import ScenarioError

from .binary import VARIABLE_BYTES, Variables, check_unpacked, foreign_parser, open_zip

_KIND = "a NumPy .npz file"


def npz_variables(data: bytes) -> Variables:
    """The arrays of an archive."""
    if not data.startswith(b"PK"):
        raise ScenarioError("is not an .npz file: write it with numpy.savez(file, A=A, B=B, …)")
    with foreign_parser(_KIND):
        archive = open_zip(data)
    return {
        member.filename.removesuffix(".npy"): partial(_load, archive, member)
        for member in archive.infolist()
    }


def sparse_matrix(data: bytes, variables: Variables) -> Any:
    """The matrix that `scipy.sparse.save_npz` wrote, or None for any other archive."""
    if not {"format", "shape", "data"} <= variables.keys():
        return None
    from scipy.sparse import load_npz

    with foreign_parser("a sparse matrix"):
        check_unpacked(
            sum(member.file_size for member in open_zip(data).infolist()), VARIABLE_BYTES
        )
        matrix = load_npz(io.BytesIO(data))  # type: ignore[arg-type, unused-ignore]
        if hasattr(matrix, "check_format"):
            # Indices out of range would crash scipy's compiled code.
            matrix.check_format(full_check=True)
        return matrix


def _load(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> Any:
    check_unpacked(member.file_size, VARIABLE_BYTES, member.filename.removesuffix(".npy"))
    with foreign_parser(_KIND), archive.open(member) as file:
        return np.lib.format.read_array(file, allow_pickle=False)
