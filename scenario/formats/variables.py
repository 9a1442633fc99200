"""What every file of named matrices is reduced to."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from h2sync.common.errors import ScenarioError
from h2sync.common.limits import FILE_BYTES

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
