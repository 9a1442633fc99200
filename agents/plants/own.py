"""An agent's own plant: from the table that describes it to a guarded plant."""

import copy
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from h2sync.common.arrays import Array
from h2sync.common.errors import PlantError, SettingsError
from h2sync.wire import Broker
from h2sync.wire.messages.topics import Topics

from ..usercode.calls import DEFAULT_TIMEOUT, GuardedCalls
from ..usercode.checks import (
    BadValueError,
    Table,
    as_saved,
    as_signal,
    check_keys,
    check_size,
    parameters,
    positive,
    vector,
)
from ..usercode.code import Code, names_code
from ..usercode.fingerprint import identity_of, of_settings
from ..usercode.sharing import Parameters
from .angles import Angles, UnwrappedPlant
from .base import (
    LocalPlant,
    PlantFactory,
    PlantSetup,
    Recipe,
    StoppablePlant,
    World,
    advice_of,
    joined,
    whose,
    with_hidden,
    without_dead_time,
)
from .device import DeviceRecipe
from .function import FunctionRecipe
from .hardware import HardwareRecipe
from .ros2 import Ros2Recipe
from .world import GuardedWorld

_USES = '"linear", "device", "ros2", "model.fmu", "file.py:Name" or "module:Name"'


@dataclass(frozen=True, eq=False)
class OwnPlant:
    """The factory for a plant that a table describes. It can be sent to another process."""

    name: str
    recipe: Recipe
    u0: Array | None
    y0: Array | None
    timeout: float | None
    angles: Angles | None
    settings: str
    safe_u: Array | None = None

    @classmethod
    def from_table(
        cls,
        table: Table,
        folder: Path,
        broker: Broker | None,
        topics: Topics,
        outputs: Sequence[str] = (),
    ) -> "OwnPlant":
        """Check a table and the files that it names, or raise `SettingsError`.

        This runs the user's code, so a table must never come from the network. Paths count from
        `folder`, and `broker` is None in a simulation. `outputs` are the model's names for y.
        """
        name, recipe = _recipe(table, folder.absolute(), broker, topics)
        check_keys(table, name, ("use", "u0", "y0", "safe_u", "angles", "turn", *recipe.keys))
        timeout = positive(table, "timeout", DEFAULT_TIMEOUT) if "timeout" in recipe.keys else None
        u0, y0, angles = vector(table, "u0"), vector(table, "y0"), Angles.from_table(table, outputs)
        settings = of_settings({**table, "angles": angles.outputs} if angles else table)
        return cls(name, recipe, u0, y0, timeout, angles, settings, vector(table, "safe_u"))

    def __str__(self) -> str:
        return self.name

    def check(self, setup: PlantSetup) -> None:
        """Raise `SettingsError` unless the plant fits this run."""
        if self.u0 is not None:
            check_size("u0", len(self.u0), setup.B.shape[1], "input")
        if self.y0 is not None:
            check_size("y0", len(self.y0), len(setup.C1), "measured output")
        if self.safe_u is not None:
            check_size("safe_u", len(self.safe_u), setup.B.shape[1], "input")
        if self.angles is not None:
            self.angles.turns(len(setup.C1))
        self.recipe.check(without_dead_time(setup))

    @property
    def codes(self) -> Sequence[Code]:
        """The user's classes and functions behind it."""
        return self.recipe.codes

    @property
    def parameters(self) -> Parameters:
        """What that code is given."""
        return self.recipe.parameters

    def together(self, setups: Sequence[PlantSetup]) -> World | None:
        """The plants of these agents as one world, if they can be stepped faster that way."""
        if self.angles is not None or not isinstance(self.recipe, FunctionRecipe):
            return None
        self._check_fit(setups[0])
        setup = joined(setups)

        def subject(row: int | None) -> str:
            return f"the plant {self} of {whose(setup, row)}"

        make, ours = self.recipe.open_all, self.recipe.output is None
        return GuardedWorld(
            subject, make, setup, self.timeout, u0=self.u0, y0=self.y0, our_sensors=ours
        )

    def _check_fit(self, setup: PlantSetup) -> None:
        try:
            self.check(setup)
        except SettingsError as error:
            raise PlantError(f"the plant {self} does not fit the run: {error}") from None

    def __call__(self, setup: PlantSetup) -> LocalPlant:
        self._check_fit(setup)
        u0 = np.zeros(setup.B.shape[1]) if self.u0 is None else self.u0
        y0 = np.zeros(len(setup.C1)) if self.y0 is None else self.y0
        plant = _GuardedPlant(self, setup, u0, y0)
        if self.angles is None:
            return plant
        return UnwrappedPlant(plant, self.angles.turns(len(y0)), setup)


def identity(factory: PlantFactory | None) -> str:
    """Names a plant with its settings and its code, alike on every machine."""
    if isinstance(factory, OwnPlant):
        return identity_of(factory.name, factory.settings, factory.recipe.fingerprint())
    return "the nominal model" if factory is None else "a plant from Python"


def check_separate(plants: Mapping[str, PlantFactory | None]) -> None:
    """Raise `SettingsError` if two agents would command one device."""
    owners: dict[str, str] = {}
    for agent, plant in plants.items():
        if isinstance(plant, OwnPlant) and isinstance(plant.recipe, HardwareRecipe):
            topic = plant.recipe.u_topic(agent)
            if owners.setdefault(topic, agent) != agent:
                raise SettingsError(
                    f"agents {owners[topic]} and {agent} both have the u_topic {topic!r}: give "
                    "each its own, or write {agent} in it for the id"
                )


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
        if use in ("device", "ros2"):
            if broker is None:
                raise SettingsError(
                    "a device is real hardware, so it cannot be simulated: use `run`"
                )
            return use, Ros2Recipe(table) if use == "ros2" else DeviceRecipe(table, broker, topics)
        if use == "linear":
            from .linear import LinearRecipe

            return use, LinearRecipe(table)
        if use.lower().endswith(".fmu"):
            return Path(use).name, _fmu(table, folder / use)
    if not names_code(use):
        raise SettingsError(f"use is {use!r:.80}, but must be {_USES}")
    code = Code(use, folder)
    if isinstance(code.load(), type):
        return code.name, _ClassRecipe(table, code)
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


class _GuardedPlant(StoppablePlant):
    """Makes a plant, checks all that it returns, and shifts u and y by the operating point.

    `safe_u` is what the plant itself gets, with no shift. That last step is no part of the run, so
    after it `state` and `save` repeat what they gave before.
    """

    def __init__(self, own: OwnPlant, setup: PlantSetup, u0: Array, y0: Array) -> None:
        self._u0, self._y0, self._safe_u = u0, y0, own.safe_u
        self._no_disturbance = np.zeros(setup.E.shape[1])
        self._safe = False
        self._x: Array | None = None
        self._saved: bytes | None = None
        self._states, self._hidden = len(setup.A) - setup.hidden, setup.hidden
        self._visible: bool | None = None
        self._calls = GuardedCalls(
            f"the plant {own} of agent {setup.agent}", PlantError, own.timeout
        )
        self._plant = self._calls.start(own.recipe.open, without_dead_time(setup))
        self.advice = advice_of(self._plant)
        self._calls.explain_with(lambda: self.advice.if_blocked)

    def measure(self, d: Array) -> Array:
        y = self._calls.call("measure", self._plant.measure, d.copy())
        return self._checked(y, "y", len(self._y0)) - self._y0

    def advance(self, u: Array, d: Array) -> None:
        self._calls.call("advance", self._plant.advance, u + self._u0, d.copy())

    def state(self) -> Array | None:
        if self._visible is False or self._safe:
            return self._x
        x = self._calls.call("state", self._plant.state)
        self._visible = self._visible or x is not None
        self._x = (
            with_hidden(self._checked(x, "x", self._states), self._hidden)
            if self._visible
            else None
        )
        return self._x

    def save(self) -> bytes | None:
        try:
            if not self._safe:
                self._saved = as_saved(self._calls.call("save", self._plant.save))
            return self._saved
        except BadValueError as error:
            raise self._calls.fault(error) from None

    def restore(self, saved: bytes) -> None:
        self._calls.call("restore", self._plant.restore, saved)

    def make_safe(self, *, halted: bool) -> None:
        if halted or self._safe_u is not None:
            self._calls.call("advance", self._apply_safe_u)

    def close(self) -> None:
        self._calls.close(self._last_calls)

    def _apply_safe_u(self) -> None:
        if self._safe:
            return
        if isinstance(self._plant, StoppablePlant):
            self._plant.make_safe(halted=False)
        else:
            u = np.zeros_like(self._u0) if self._safe_u is None else self._safe_u.copy()
            self._plant.advance(u, self._no_disturbance.copy())
        self._safe = True

    def _last_calls(self) -> None:
        try:
            if self._safe_u is not None:
                self._apply_safe_u()
        finally:
            self._plant.close()

    def _checked(self, value: object, signal: str, size: int) -> Array:
        try:
            return as_signal(value, signal, size, finite=True)
        except BadValueError as error:
            raise self._calls.fault(error) from None


class _ClassRecipe(Recipe):
    """A subclass of `LocalPlant`, made with `Class(setup, **parameters)`."""

    keys = ("parameters", "timeout")

    def __init__(self, table: Table, code: Code) -> None:
        self._code, self.codes, self.parameters = code, [code], Parameters(parameters(table))
        code.check_class(LocalPlant, self.parameters.given)

    def check(self, setup: PlantSetup) -> None:
        """A class shows its sizes only by running."""

    def open(self, setup: PlantSetup) -> LocalPlant:
        given = self.parameters.copy_for(setup.agent)
        plant: LocalPlant = self._code.enter()(copy.deepcopy(setup), **given)
        return plant

    def fingerprint(self) -> str:
        return self._code.fingerprint()
