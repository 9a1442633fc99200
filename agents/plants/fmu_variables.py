"""An FMU's variables, found by name and checked against what they are used for."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from h2sync.common.arrays import Array
from h2sync.common.errors import SettingsError
from h2sync.common.wording import suggest

from ..usercode.checks import Table

_REAL = ("Real", "Float64", "Float32")
Role = Literal["read", "input", "start"]


@dataclass(frozen=True)
class Port:
    """One variable, which in FMI 3 may be an array. `kind` completes FMPy's get… and set…."""

    reference: int
    kind: str
    size: int

    def read(self, fmu: Any) -> list[float]:
        """The variable's entries, row by row."""
        count = [] if self.kind == "Real" else [self.size]
        return list(getattr(fmu, f"get{self.kind}")([self.reference], *count))

    def write(self, fmu: Any, values: list[Any]) -> None:
        """Set the variable's entries."""
        getattr(fmu, f"set{self.kind}")([self.reference], values)


@dataclass(frozen=True)
class Signal:
    """A vector that is spread over variables. None stands for an entry that goes nowhere."""

    ports: tuple[Port | None, ...]

    def __len__(self) -> int:
        return sum(port.size if port else 1 for port in self.ports)

    def read(self, fmu: Any) -> Array:
        """The whole vector."""
        return np.array([value for port in self.ports if port for value in port.read(fmu)])

    def write(self, fmu: Any, vector: Array) -> None:
        """Hand out the vector's first `len(self)` entries."""
        values, first = vector.tolist(), 0
        for port in self.ports:
            if port:
                port.write(fmu, values[first : first + port.size])
            first += port.size if port else 1


class Variables:
    """The variables of FMPy's model description, with the sizes that `parameters` give them."""

    def __init__(self, description: Any, parameters: Mapping[str, object]) -> None:
        self._all = {variable.name: variable for variable in description.modelVariables}
        self._enumeration = "Integer" if description.fmiVersion == "2.0" else "Int64"
        self._structure: dict[int, Any] = {}
        for name in filter(self.is_structural, parameters):
            port, values = self.setting(name, parameters[name])
            self._structure[port.reference] = next(iter(values), None)

    def is_structural(self, name: str) -> bool:
        """Whether a variable can only be set in FMI 3's configuration mode."""
        return name in self._all and self._all[name].causality == "structuralParameter"

    def having(self, causality: str, without: Collection[str] = ()) -> list[str]:
        """The real variables with this causality, in the FMU's order, each under its first name.

        Aliases are names with one value reference. Those of `without` are left out too.
        """
        real = {name: each for name, each in self._all.items() if each.type in _REAL}
        seen, names = {real[name].valueReference for name in without if name in real}, []
        for name, variable in real.items():
            if variable.causality == causality and variable.valueReference not in seen:
                seen.add(variable.valueReference)
                names.append(name)
        return names

    def signal(self, table: Table, key: str, role: Role, default: list[str]) -> Signal:
        """The variables that `table[key]` names."""
        names = names_in(table, key, default)
        ports: list[Port | None] = []
        for name in names:
            if key == "d" and not name:
                ports.append(None)
                continue
            port = self._port(name, key, role)
            if port.kind not in _REAL:
                raise SettingsError(f"{key}: {name!r} has type {port.kind}, but must be real")
            if role != "read" and port in ports:
                raise SettingsError(f"{key}: {name!r} is named twice")
            ports.append(port)
        return Signal(tuple(ports))

    def setting(self, name: str, value: object) -> tuple[Port, list[Any]]:
        """A parameter's variable, and its value as FMPy takes it."""
        port = self._port(name, "parameters", "start")
        values = np.array(value, dtype=object).ravel().tolist()
        kinds: tuple[type, ...] = (int, float) if port.kind in _REAL else (int,)
        kinds = {"Boolean": (bool,), "String": (str,), "Binary": (bytes,)}.get(port.kind, kinds)
        plain = [entry.item() if isinstance(entry, np.generic) else entry for entry in values]
        if port.kind.startswith("UInt") and any(type(each) is int and each < 0 for each in plain):
            raise SettingsError(f"parameters: {name!r} is {value!r:.60}, but cannot be negative")
        if len(plain) != port.size or any(type(entry) not in kinds for entry in plain):
            raise SettingsError(
                f"parameters: {name!r} is {value!r:.60}, but takes {port.size} of type {port.kind}"
            )
        return port, plain

    def _port(self, name: str, key: str, role: Role) -> Port:
        variable = self._all.get(name)
        if variable is None:
            raise SettingsError(f"{key}: there is no variable {name!r}: {suggest(name, self._all)}")
        if role == "input" and variable.causality != "input":
            inputs = ", ".join(self.having("input")[:20]) or "none"
            raise SettingsError(f"{key}: {name!r} is not an input. The real inputs are {inputs}")
        if role == "start" and (
            variable.start is None
            or variable.variability == "constant"
            or (key != "parameters" and self.is_structural(name))
        ):
            cure = ". Name the variables that take x0 in `start`, or give start = []"
            raise SettingsError(
                f"{key}: the FMU does not let {name!r} be set at the start"
                + cure * (key == "start")
            )
        kind = self._enumeration if variable.type == "Enumeration" else variable.type
        sides = zip(variable.dimensions, variable.shape or (), strict=True)
        shape = [self._structure.get(side.valueReference, size) for side, size in sides]
        return Port(variable.valueReference, kind, math.prod(shape))


def names_in(table: Table, key: str, default: list[str]) -> list[str]:
    """The list of names under `key`. One name is a list too."""
    names = table.get(key, default)
    names = [names] if isinstance(names, str) else names
    if not isinstance(names, list | tuple) or not all(isinstance(name, str) for name in names):
        raise SettingsError(f"{key} is {names!r:.60}, but must list names of the FMU's variables")
    return list(names)
