"""A plant that is an FMI 2 or FMI 3 co-simulation FMU, run by FMPy."""

import contextlib
import ctypes
import logging
import tempfile
from functools import cache
from pathlib import Path
from typing import Any

import fmpy
from fmpy import fmi2, fmi3

from h2sync.common.arrays import Array
from h2sync.common.errors import PlantError, SettingsError

from ..usercode.tables import Table, check_size, parameters
from .base import LocalPlant, PlantSetup
from .fmu_ports import Variables, names_in
from .recipe import Recipe

_log = logging.getLogger("h2sync.agent")


class FmuRecipe(Recipe):
    """An FMU, with u, d, y and perhaps x mapped to its variables by name."""

    keys = ("u", "d", "y", "x", "start", "parameters", "timeout")

    def __init__(self, table: Table, path: Path) -> None:
        self.path = path
        variables = Variables(_describe(path))
        taken = names_in(table, "d", [])
        inputs = [name for name in variables.having("input") if name not in taken]
        self.d = variables.signal(table, "d", "input", [])
        self.u = variables.signal(table, "u", "input", inputs)
        self.y = variables.signal(table, "y", "read", variables.having("output"))
        self.x = variables.signal(table, "x", "read", [])
        self.start = variables.signal(table, "start", "start", names_in(table, "x", []))
        self.settings = [variables.setting(*entry) for entry in parameters(table).items()]
        if set(self.u.ports) & set(self.d.ports):
            raise SettingsError("u and d name the same input: each needs its own")

    def check(self, setup: PlantSetup) -> None:
        n, m, (p, q) = len(setup.A), setup.B.shape[1], setup.D1.shape
        check_size("u, the list of the FMU's inputs,", len(self.u), m, "input")
        check_size("y, the list of the FMU's outputs,", len(self.y), p, "measured output")
        for key, signal in (("x", self.x), ("start", self.start)):
            check_size(key, len(signal) or n, n, "state")
        if len(self.d) > q:
            raise SettingsError(f"d has {len(self.d)} entries, but E has only {q} columns")

    def open(self, setup: PlantSetup) -> LocalPlant:
        with contextlib.ExitStack() as stack:
            return _FmuPlant(self, setup, stack)


class _FmuPlant(LocalPlant):
    """Co-simulation forbids reading between setting an input and stepping.

    So d cannot reach y through the FMU within a step, and D1 d is added here.
    """

    def __init__(self, recipe: FmuRecipe, setup: PlantSetup, stack: contextlib.ExitStack) -> None:
        self._recipe, self._setup, self._steps = recipe, setup, 0
        mapped = [
            bool(port) for port in recipe.d.ports for _ in range(port.size if port else 1)
        ] + [False] * (setup.E.shape[1] - len(recipe.d))
        self._unmapped = [i for i, found in enumerate(mapped) if not found and setup.E[:, i].any()]
        # A copy of the library for each plant suits FMUs that allow one instance per process.
        folder = stack.enter_context(
            tempfile.TemporaryDirectory(prefix="h2sync-fmu-", ignore_cleanup_errors=True)
        )
        fmpy.extract(str(recipe.path), folder)
        description = fmpy.read_model_description(folder, validate=False)
        interface = description.coSimulation
        self._saves = interface.canGetAndSetFMUstate and interface.canSerializeFMUstate
        self._third = description.fmiVersion != "2.0"
        self._fmu = fmu = (fmi3.FMU3Slave if self._third else fmi2.FMU2Slave)(
            guid=description.guid,
            unzipDirectory=folder,
            modelIdentifier=interface.modelIdentifier,
            instanceName=setup.agent,
        )
        if self._third:
            fmu.instantiate(logMessage=_report)
        else:
            fmu.instantiate(callbacks=_callbacks())
        stack.callback(fmu.freeInstance)
        for port, values in recipe.settings:
            port.write(fmu, values)
        recipe.start.write(fmu, setup.x0)
        if not self._third:
            fmu.setupExperiment(startTime=0.0)
        fmu.enterInitializationMode()
        fmu.exitInitializationMode()
        self._healthy = True
        self._stack = stack.pop_all()

    def measure(self, d: Array) -> Array:
        return self._recipe.y.read(self._fmu) + self._setup.D1 @ d

    def advance(self, u: Array, d: Array) -> None:
        if lost := [index + 1 for index in self._unmapped if d[index]]:
            self._unmapped = []
            _log.warning(
                "entry %d of d does not act on agent %s: name an input of %s for it in `d`",
                *(lost[0], self._setup.agent, self._recipe.path.name),
            )
        self._healthy = False
        self._recipe.u.write(self._fmu, u)
        self._recipe.d.write(self._fmu, d)
        outcome = self._fmu.doStep(self._steps * self._setup.step, self._setup.step)
        self._healthy = True
        if self._third and outcome[1]:
            raise PlantError("the FMU has ended the simulation")
        self._steps += 1

    def state(self) -> Array | None:
        return self._recipe.x.read(self._fmu) if self._recipe.x else None

    def save(self) -> bytes | None:
        if not self._saves:
            return None
        state = self._fmu.getFMUState()
        saved: bytes = self._fmu.serializeFMUState(state)
        self._fmu.freeFMUState(state)
        return self._steps.to_bytes(8) + saved

    def restore(self, saved: bytes) -> None:
        self._steps = int.from_bytes(saved[:8])
        state = self._fmu.deserializeFMUState(saved[8:])
        self._fmu.setFMUState(state)
        self._fmu.freeFMUState(state)

    def close(self) -> None:
        with self._stack:
            # After an error, the standard allows an instance only to be freed.
            if self._healthy:
                self._fmu.terminate()


def _describe(path: Path) -> Any:
    if not path.is_file():
        raise SettingsError(f"there is no file {path}")
    try:
        # Many tools export descriptions that work but do not validate.
        description = fmpy.read_model_description(str(path), validate=False)
        platforms = fmpy.supported_platforms(str(path))
    except Exception as error:  # noqa: BLE001
        raise SettingsError(f"{path.name} is not an FMU that can be read: {error!s:.200}") from None
    if description.fmiVersion == "1.0" or description.coSimulation is None:
        raise SettingsError(f"{path.name} must be exported for FMI 2 or 3, as co-simulation")
    if fmpy.platform not in platforms:
        raise SettingsError(
            f"{path.name} has no binary for {fmpy.platform}, only for {platforms}: "
            "export it for this platform, or build it from its sources with `fmpy compile`"
        )
    return description


def _report(*arguments: Any) -> None:
    """Both versions end their arguments with status, category and message."""
    status, _, message = arguments[-3:]
    if status:
        _log.warning("the FMU says: %s", (message or b"").decode(errors="replace"))


@cache
def _callbacks() -> Any:
    """One set for the process: FMPy's proxy, which fills in the message, knows one logger."""
    callbacks = fmi2.fmi2CallbackFunctions()
    callbacks.logger = fmi2.fmi2CallbackLoggerTYPE(_report)
    callbacks.allocateMemory = fmi2.fmi2CallbackAllocateMemoryTYPE(fmpy.calloc)
    callbacks.freeMemory = fmi2.fmi2CallbackFreeMemoryTYPE(fmpy.free)
    # Where FMPy has no proxy for the platform, messages keep their % signs.
    with contextlib.suppress(Exception):
        from fmpy.logging import addLoggerProxy

        addLoggerProxy(ctypes.byref(callbacks))
    return callbacks
