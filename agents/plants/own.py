"""An agent's own plant: from the table that describes it to a guarded plant."""

import hashlib
import math
import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from h2sync.common.arrays import Array
from h2sync.common.errors import PlantError, SettingsError
from h2sync.common.wording import suggest
from h2sync.wire import Broker
from h2sync.wire.messages.topics import Topics

from .base import LocalPlant, PlantFactory, PlantSetup
from .code import ClassRecipe, Code
from .device import DeviceRecipe
from .guard import Guard
from .recipe import Recipe, Table, check_size, positive, vector

_TIMEOUT = 5.0
_USES = '"linear", "device", "model.fmu", "file.py:Name" or "module:Name"'


@dataclass(frozen=True, eq=False)
class OwnPlant:
    """The factory for a plant that a table describes. It can be sent to another process."""

    name: str
    recipe: Recipe
    u0: Array | None
    y0: Array | None
    timeout: float
    digest: str

    @classmethod
    def from_table(
        cls, table: Table, folder: Path, broker: Broker | None, topics: Topics
    ) -> "OwnPlant":
        """Check a table and the files that it names, or raise `SettingsError`.

        This runs the user's code, so a table must never come from the network. Paths count from
        `folder`, and `broker` is None in a simulation.
        """
        name, recipe = _recipe(table, folder.absolute(), broker, topics)
        known = ("use", "u0", "y0", *recipe.keys)
        for key in table:
            if key not in known:
                raise SettingsError(f"{name} has no key {key!r}: {suggest(str(key), known)}")
        timeout = positive(table, "timeout", _TIMEOUT if "timeout" in known else math.inf)
        return cls(name, recipe, vector(table, "u0"), vector(table, "y0"), timeout, _digest(table))

    def __str__(self) -> str:
        return self.name

    def check(self, setup: PlantSetup) -> None:
        """Raise `SettingsError` unless the plant fits this run."""
        if self.u0 is not None:
            check_size("u0", len(self.u0), setup.B.shape[1], "input")
        if self.y0 is not None:
            check_size("y0", len(self.y0), len(setup.C1), "measured output")
        self.recipe.check(setup)

    def __call__(self, setup: PlantSetup) -> LocalPlant:
        try:
            self.check(setup)
        except SettingsError as error:
            raise PlantError(f"the plant {self} does not fit the run: {error}") from None
        u0 = np.zeros(setup.B.shape[1]) if self.u0 is None else self.u0
        y0 = np.zeros(len(setup.C1)) if self.y0 is None else self.y0
        return Guard(self.name, self.recipe.open, setup, u0, y0, self.timeout)


def identity(factory: PlantFactory | None) -> str:
    """Names a plant with its settings, alike on every machine. It does not cover the code."""
    if isinstance(factory, OwnPlant):
        return f"{factory.name} (settings {factory.digest})"
    return "the nominal model" if factory is None else "a plant from Python"


def _digest(table: Table) -> str:
    def plain(value: object) -> object:
        if isinstance(value, np.ndarray | np.generic):
            value = value.tolist()
        if isinstance(value, Mapping):
            return sorted((str(key), plain(each)) for key, each in value.items())
        if isinstance(value, list | tuple):
            return [plain(each) for each in value]
        if isinstance(value, int | float):
            return repr(value).removesuffix(".0")
        return value if isinstance(value, str) else type(value).__name__

    # These hold paths or code, or have no part in the numbers.
    settings = {key: table[key] for key in table if key not in ("use", "output", "timeout")}
    return hashlib.sha256(repr(plain(settings)).encode()).hexdigest()[:8]


def _recipe(
    table: Table, folder: Path, broker: Broker | None, topics: Topics
) -> tuple[str, Recipe]:
    # The imports here bring scipy or FMPy, which other agents do without.
    use = table.get("use")
    if use is None:
        raise SettingsError(f"use is missing: give {_USES}")
    if isinstance(use, os.PathLike):
        use = os.fspath(use)
    if isinstance(use, str):
        if use == "device":
            return use, DeviceRecipe(table, broker, topics)
        if use == "linear":
            from .linear import LinearRecipe

            return use, LinearRecipe(table)
        if use.lower().endswith(".fmu"):
            return Path(use).name, _fmu(table, folder / use)
    if not (callable(use) or (isinstance(use, str) and (":" in use or use.endswith(".py")))):
        raise SettingsError(f"use is {use!r:.80}, but must be {_USES}")
    code = Code(use, folder)
    if isinstance(code.load(), type):
        return code.name, ClassRecipe(table, code)
    from .function import FunctionRecipe

    return code.name, FunctionRecipe(table, code, folder)


def _fmu(table: Table, path: Path) -> Recipe:
    try:
        from .fmu import FmuRecipe
    except ModuleNotFoundError as error:
        if error.name != "fmpy":
            raise
        raise SettingsError(
            f"{path.name} needs FMPy: install h2sync with its fmu extra, or `pip install fmpy`"
        ) from None
    return FmuRecipe(table, path)
