"""A plant that is an FMI 2 or FMI 3 co-simulation FMU, run by FMPy."""

import contextlib
import ctypes
import logging
import math
import tempfile
import zipfile
from functools import cache
from pathlib import Path
from typing import Any

import fmpy
from fmpy import fmi2, fmi3
from fmpy.fmi1 import FMICallException

from h2sync.common.arrays import Array
from h2sync.common.errors import PlantError, SettingsError
from h2sync.common.values import Checks

from ..usercode.fingerprint import digest
from ..usercode.tables import Table, check_size, parameters, positive, vector
from .advice import Advice
from .base import LocalPlant, PlantSetup
from .fmu_ports import Variables, names_in
from .fmu_sandbox import Sandbox
from .fmu_watch import FmuWatch
from .recipe import Recipe

_log = logging.getLogger("h2sync.agent")


class FmuRecipe(Recipe):
    """An FMU, with u, d, y and perhaps x mapped to its variables by name."""

    keys = ("u", "d", "y", "x", "start", "parameters", "start_time", "tolerance", "timeout")

    def __init__(self, table: Table, path: Path) -> None:
        self.path, self.u0, self.y0 = path, vector(table, "u0"), vector(table, "y0")
        description, given = _describe(path), parameters(table)
        variables = Variables(description, given)
        inputs = variables.having("input", without=names_in(table, "d", []))
        self.d = variables.signal(table, "d", "input", [])
        self.u = variables.signal(table, "u", "input", inputs)
        self.y = variables.signal(table, "y", "read", variables.having("output"))
        self.x = variables.signal(table, "x", "read", [])
        self.start = variables.signal(table, "start", "start", names_in(table, "x", []))
        self.time = variables.signal({}, "time", "read", variables.having("independent")[:1])
        settings = {name: variables.setting(name, value) for name, value in given.items()}
        self.structure = [settings.pop(name) for name in given if variables.is_structural(name)]
        self.settings = list(settings.values())
        if set(self.u.ports) & set(self.d.ports):
            raise SettingsError("u and d name the same input: each needs its own")
        self.start_time = Checks(SettingsError).number(table.get("start_time", 0), "start_time")
        self.tolerance = positive(table, "tolerance", 1) if "tolerance" in table else None
        if not math.isfinite(self.start_time + (self.tolerance or 0)):
            raise SettingsError("start_time and tolerance must be finite")
        default = getattr(description.defaultExperiment, "startTime", None)
        self.ignored_start = 0.0 if "start_time" in table else float(default or 0)
        self.said: dict[str, str] = {}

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

    def fingerprint(self) -> str:
        try:
            with zipfile.ZipFile(self.path) as archive:
                return digest(sorted((each.filename, each.CRC) for each in archive.infolist()))
        except (OSError, zipfile.BadZipFile):
            return "missing"


class _FmuPlant(LocalPlant):
    """Co-simulation forbids reading between setting an input and stepping.

    So d cannot reach y through the FMU within a step, and D1 d is added here.
    """

    def __init__(self, recipe: FmuRecipe, setup: PlantSetup, stack: contextlib.ExitStack) -> None:
        self._recipe, self._setup, self._steps = recipe, setup, 0
        self.advice = Advice(setup.agent, recipe.said)
        self._watch = FmuWatch(recipe.path.name, setup, recipe.d, recipe.start_time, self.advice)
        # A copy of the library for each plant suits FMUs that allow one instance per process.
        folder = stack.enter_context(
            tempfile.TemporaryDirectory(prefix="h2sync-fmu-", ignore_cleanup_errors=True)
        )
        fmpy.extract(str(recipe.path), folder)
        description = fmpy.read_model_description(folder, validate=False)
        interface = description.coSimulation
        self._saves = interface.canGetAndSetFMUstate and interface.canSerializeFMUstate
        self._third = description.fmiVersion != "2.0"
        self._sandbox = Sandbox(recipe.path.name, Path(folder), interface.modelIdentifier)
        with self._sandbox:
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
            self._initialise()
        self._healthy = True
        self._stack = stack.pop_all()

    def measure(self, d: Array) -> Array:
        with self._sandbox:
            return self._recipe.y.read(self._fmu) + self._setup.D1 @ d

    def advance(self, u: Array, d: Array) -> None:
        self._watch.check_disturbance(d)
        recipe, h = self._recipe, self._setup.step
        with self._sandbox:
            self._healthy = False
            recipe.u.write(self._fmu, u)
            recipe.d.write(self._fmu, d)
            reached = self._step(recipe.start_time + self._steps * h, h)
            self._healthy = True
        self._steps += 1
        self._watch.check_time(reached, self._steps)

    def state(self) -> Array | None:
        with self._sandbox:
            return self._recipe.x.read(self._fmu) if self._recipe.x else None

    def save(self) -> bytes | None:
        if not self._saves:
            return None
        with self._sandbox:
            state = self._fmu.getFMUState()
            saved: bytes = self._fmu.serializeFMUState(state)
            self._fmu.freeFMUState(state)
        return self._steps.to_bytes(8) + saved

    def restore(self, saved: bytes) -> None:
        self._steps = int.from_bytes(saved[:8])
        with self._sandbox:
            state = self._fmu.deserializeFMUState(saved[8:])
            self._fmu.setFMUState(state)
            self._fmu.freeFMUState(state)

    def close(self) -> None:
        with self._sandbox, self._stack:
            # After an error, the standard allows an instance only to be freed.
            if self._healthy:
                self._fmu.terminate()

    def _initialise(self) -> None:
        fmu, recipe = self._fmu, self._recipe
        if recipe.structure:
            fmu.enterConfigurationMode()
            for port, values in recipe.structure:
                port.write(fmu, values)
            fmu.exitConfigurationMode()
        for port, values in recipe.settings:
            port.write(fmu, values)
        recipe.start.write(fmu, self._setup.x0)
        experiment = {"tolerance": recipe.tolerance, "startTime": recipe.start_time}
        if self._third:
            fmu.enterInitializationMode(**experiment)
        else:
            fmu.setupExperiment(**experiment)
            fmu.enterInitializationMode()
        # FMI 2 takes inputs no earlier than this.
        if recipe.u0 is not None:
            recipe.u.write(fmu, recipe.u0)
        fmu.exitInitializationMode()
        self._watch.check_default_start(recipe.ignored_start)
        if recipe.start and recipe.x:
            self._watch.check_state(recipe.x.read(fmu))
        elif recipe.start:
            self._watch.check_output(recipe.y.read(fmu), recipe.y0)

    def _step(self, now: float, h: float) -> float | None:
        """Take a step, and return the time that the FMU says it has reached."""
        try:
            outcome = self._fmu.doStep(now, h)
        except FMICallException as error:
            if error.status != fmi2.fmi2Discard:
                raise
            raise PlantError(
                f"the FMU could not finish the step of {h:g} s from t = {now:g} s. If it has not "
                "ended its simulation, try a smaller run.step, or a multiple of its own step"
            ) from None
        if not self._third:
            # FMI 2 gives its last successful time only after a step that failed.
            return float(self._recipe.time.read(self._fmu)[0]) if self._recipe.time else None
        if outcome[1]:
            self._healthy = True
            raise PlantError("the FMU has ended the simulation")
        return float(outcome[3])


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
