"""Files of named matrices. The content tells the format."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from h2sync.common.errors import ScenarioError

from .binary import Variables, Wanted, ready
from .document import parse_json
from .mat import mat_variables
from .mat73 import is_mat73, mat73_variables
from .matlab import is_script, script_variables
from .npz import npz_variables
from .text import decode, read_bytes
from .xlsx import is_workbook

BINARY_SUFFIXES = (".mat", ".npz")
_FORMATS = "matrices are read from .mat, .npz, .json and .m files, and this is none"


def read_arrays(path: Path, wanted: Wanted) -> tuple[dict[str, Any], list[str]]:
    """The `wanted` variables of a file, and the names of all. The others are never unpacked."""
    variables = open_variables(path, wanted)
    return {name: load() for name, load in variables.items() if wanted(name)}, list(variables)


def open_variables(path: Path, wanted: Wanted) -> Variables:
    """The variables of a file. If none is `wanted`, also the fields of a struct with one."""
    data, suffix = read_bytes(path), path.suffix.lower()
    if is_workbook(data):
        raise ScenarioError(f"is a spreadsheet: {_FORMATS}")
    if data.startswith((b"PK", b"MATLAB")) or is_mat73(data) or suffix in BINARY_SUFFIXES:
        return binary_variables(data, suffix, wanted)
    text = decode(data)
    if suffix == ".json" or text.lstrip().startswith("{"):
        content = parse_json(text)
        if not isinstance(content, Mapping):
            raise ScenarioError('must hold one object with named matrices, such as {"A": [[0]], …}')
        # Remarks in an object of their own, such as meta.Ts, may still call for a warning.
        tables = {name: value for name, value in content.items() if isinstance(value, Mapping)}
        inner = {f"{name}.{key}": tables[name][key] for name in tables for key in tables[name]}
        return ready({**content, **inner})
    if suffix == ".m" or (suffix != ".toml" and is_script(text)):
        return script_variables(text)
    raise ScenarioError(_FORMATS)


def binary_variables(data: bytes, suffix: str, wanted: Wanted) -> Variables:
    """The variables of a .mat or .npz file."""
    if is_mat73(data):
        return mat73_variables(data, wanted)
    if data.startswith(b"PK") or (suffix == ".npz" and not data.startswith(b"MATLAB")):
        return npz_variables(data)
    return mat_variables(data, wanted)
