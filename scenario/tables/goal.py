"""The tables `[parameters]` and `[goal]`: the numbers that equations name, and the error."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from h2sync.common.arrays import Array, frozen
from h2sync.common.errors import ScenarioError
from h2sync.common.limits import MAGNITUDE
from h2sync.common.wording import brief

from ..checks import check_count, required, table
from ..formats.expressions import NAME
from ..formats.matrix import matrix
from ..laws.scope import RESERVED
from .phrases import first_few

PARAMETERS = 1000


def build_parameters(section: object, key: str = "parameters") -> dict[str, Array]:
    """Each parameter as a matrix. A flat list is a row."""
    return {
        name: frozen(np.atleast_2d(value))
        for name, value in named_numbers(section, key, "{ T = 0.7, K = [0.2, 0.7] }").items()
    }


def named_numbers(section: object, key: str, example: str) -> dict[str, Array]:
    """The arrays in a table whose keys are names for equations to use."""
    if section is None:
        return {}
    if not isinstance(section, Mapping):
        raise ScenarioError(f"{key} is {brief(section)}, but must be a table, as in {example}")
    check_count(len(section), PARAMETERS, f"entries of {key}")
    found = {}
    for name, value in section.items():
        if not isinstance(name, str) or not NAME.fullmatch(name):
            raise ScenarioError(
                f"{key} has {brief(name)}, which an equation cannot name: begin with a letter, "
                "and use only letters, digits and _"
            )
        if name in RESERVED:
            raise ScenarioError(f"{key} has {name}, which has a meaning of its own: rename it")
        if value is None:
            continue
        found[name] = matrix(value, f"{key}.{name}")
        if not found[name].size or not (np.abs(found[name]) <= MAGNITUDE).all():
            raise ScenarioError(
                f"{key}.{name} must hold finite numbers, at most {MAGNITUDE:g} in size"
            )
    return found


def parameters_table(parameters: Mapping[str, Array]) -> dict[str, Any]:
    """The table that gives these parameters: each a number, a flat list or a list of rows."""
    return {
        name: value.item() if value.size == 1 else (value[0] if len(value) == 1 else value).tolist()
        for name, value in parameters.items()
    }


def describe_parameters(parameters: Mapping[str, Array]) -> str:
    """The parameters in a line."""
    return first_few(f"{name} = {brief(v)}" for name, v in parameters_table(parameters).items())


def build_goal(section: object) -> str | None:
    """The text of the goal's error, if there is a goal."""
    if section is None:
        return None
    entries = table(section, "goal", ("error",))
    error = required(entries, "goal", "error", 'give what should go to zero, as in "diff(x)"')
    return equation_text(error, "goal.error", "diff(x)")


def equation_text(value: object, key: str, example: str) -> str:
    """The text of a law or of an expression."""
    if not isinstance(value, str) or not value.strip():
        raise ScenarioError(f'{key} is {brief(value)}, but must be text, as in "{example}"')
    return value
