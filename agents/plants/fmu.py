"""A plant that is an FMI 2 or FMI 3 co-simulation FMU, run by FMPy.

FMUs often do other than they were asked, so `_Watch` warns of that. `_Isolation` keeps the
libraries and Python modules of several FMUs in one process apart.
"""

import contextlib
import ctypes
import hashlib
import logging
import math
import os
import re
import sys
import tempfile
import threading
import zipfile
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

import fmpy
import numpy as np
from fmpy import fmi2, fmi3
from fmpy.fmi1 import FMICallException

from h2sync.common.arrays import Array
from h2sync.common.errors import PlantError, SettingsError
from h2sync.common.values import Checks

from ..usercode.checks import Table, check_size, parameters, positive, vector
from ..usercode.fingerprint import digest
from ..usercode.modules import is_installed
from .base import Advice, LocalPlant, PlantSetup, Recipe
from .fmu_variables import Signal, Variables, names_in

_START_CURE = "Name the variables that do set its initial state in `start`, or give start = []"
_LIBRARY = re.compile(r"\.(so(\.\d+)*|dll|dylib)$", re.IGNORECASE)
_libraries: dict[str, tuple[bytes, str]] = {}
"""For the name of each library that an FMU has brought: its digest and its FMU."""
_import_lock = threading.RLock()
_C = None if sys.platform == "win32" else ctypes.CDLL(None)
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
        self._watch = _Watch(recipe.path.name, setup, recipe.d, recipe.start_time, self.advice)
        # A copy of the library for each plant suits FMUs that allow one instance per process.
        folder = stack.enter_context(
            tempfile.TemporaryDirectory(prefix="h2sync-fmu-", ignore_cleanup_errors=True)
        )
        fmpy.extract(str(recipe.path), folder)
        description = fmpy.read_model_description(folder, validate=False)
        interface = description.coSimulation
        self._saves = interface.canGetAndSetFMUstate and interface.canSerializeFMUstate
        self._fmi3 = description.fmiVersion != "2.0"
        self._isolated = _Isolation(recipe.path.name, Path(folder), interface.modelIdentifier)
        with self._isolated:
            self._fmu = fmu = (fmi3.FMU3Slave if self._fmi3 else fmi2.FMU2Slave)(
                guid=description.guid,
                unzipDirectory=folder,
                modelIdentifier=interface.modelIdentifier,
                instanceName=setup.agent,
            )
            if self._fmi3:
                fmu.instantiate(logMessage=_report)
            else:
                fmu.instantiate(callbacks=_callbacks())
            stack.callback(fmu.freeInstance)
            self._initialise()
        self._healthy = True
        self._stack = stack.pop_all()

    def measure(self, d: Array) -> Array:
        with self._isolated:
            return self._recipe.y.read(self._fmu) + self._setup.D1 @ d

    def advance(self, u: Array, d: Array) -> None:
        self._watch.check_disturbance(d)
        recipe, h = self._recipe, self._setup.step
        with self._isolated:
            self._healthy = False
            recipe.u.write(self._fmu, u)
            recipe.d.write(self._fmu, d)
            reached = self._step(recipe.start_time + self._steps * h, h)
            self._healthy = True
        self._steps += 1
        self._watch.check_time(reached, self._steps)

    def state(self) -> Array | None:
        with self._isolated:
            return self._recipe.x.read(self._fmu) if self._recipe.x else None

    def save(self) -> bytes | None:
        if not self._saves:
            return None
        with self._isolated:
            state = self._fmu.getFMUState()
            saved: bytes = self._fmu.serializeFMUState(state)
            self._fmu.freeFMUState(state)
        return self._steps.to_bytes(8) + saved

    def restore(self, saved: bytes) -> None:
        self._steps = int.from_bytes(saved[:8])
        with self._isolated:
            state = self._fmu.deserializeFMUState(saved[8:])
            self._fmu.setFMUState(state)
            self._fmu.freeFMUState(state)

    def close(self) -> None:
        with self._isolated, self._stack:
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
        if self._fmi3:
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
        if not self._fmi3:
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
        with zipfile.ZipFile(path) as archive:
            files = [name.replace("\\", "/").split("/") for name in archive.namelist()]
    except Exception as error:  # noqa: BLE001
        raise SettingsError(f"{path.name} is not an FMU that can be read: {error!s:.200}") from None
    if description.fmiVersion == "1.0" or description.coSimulation is None:
        raise SettingsError(f"{path.name} must be exported for FMI 2 or 3, as co-simulation")
    # These are the folders that FMPy loads from. Its own list of platforms omits aarch64-linux.
    ours = fmpy.platform if description.fmiVersion == "2.0" else fmpy.platform_tuple
    platforms = sorted({f[1] for f in files if f[0] == "binaries" and _LIBRARY.search(f[-1])})
    if ours not in platforms:
        raise SettingsError(
            f"{path.name} has no binary for {ours}, only for {platforms}: "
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


class _Watch:
    """Compares what one FMU does with what it was asked to do."""

    def __init__(
        self, name: str, setup: PlantSetup, d: Signal, start_time: float, advice: Advice
    ) -> None:
        self._name, self._setup, self._start_time, self._advice = name, setup, start_time, advice
        mapped = [bool(port) for port in d.ports for _ in range(port.size if port else 1)]
        mapped += [False] * (setup.E.shape[1] - len(d))
        self._unmapped = [i for i, found in enumerate(mapped) if not found and setup.E[:, i].any()]
        self._slipped: tuple[float, float] | None = None

    def check_default_start(self, default: float) -> None:
        """`default` is the FMU's own start time, where the table gives none."""
        if default:
            self._advice.warn(
                "start time",
                f"{self._name} is meant to start at t = {default:g} s, but starts at 0: give its "
                f"plant start_time = {default:g}, or start_time = 0 to keep it so",
            )

    def check_state(self, x: Array) -> None:
        """x is the state after the initialisation."""
        x0 = self._setup.x0
        if not np.allclose(x, x0, rtol=1e-5, atol=1e-6 * np.abs(x0).max() + 1e-12):
            self._advice.warn(
                "start",
                f"{self._name} accepted the x0 of agent {self._setup.agent}, {_shown(x0)}, but "
                f"starts at x = {_shown(x)}. {_START_CURE}",
            )

    def check_output(self, y: Array, y0: Array | None) -> None:
        """For a hidden state, y must do. The margin allows for a sensor that is not linear."""
        expected = self._setup.C1 @ self._setup.x0
        margin = np.abs(expected).max() / 2
        readings = (y,) if y0 is None else (y, y - y0)
        if margin and all(np.abs(each - expected).max() > margin for each in readings):
            self._advice.warn(
                "start",
                f"{self._name} may ignore the x0 of agent {self._setup.agent}: it starts at "
                f"y = {_shown(y)}, but C1·x0 is {_shown(expected)}. {_START_CURE}",
            )

    def check_disturbance(self, d: Array) -> None:
        """d is about to act."""
        if lost := [index + 1 for index in self._unmapped if d[index]]:
            self._unmapped = []
            self._advice.warn(
                f"d at {self._setup.agent}",
                f"entry {lost[0]} of d does not act on agent {self._setup.agent}: name an input "
                f"of {self._name} for it in `d`",
            )

    def check_time(self, reached: float | None, steps: int) -> None:
        """`reached` is the time that the FMU reports after this many steps."""
        if reached is None:
            return
        h = self._setup.step
        due = self._start_time + steps * h
        if self._slipped is None and abs(reached - due) > 1e-3 * h + 1e-9 * abs(due):
            self._slipped = reached, due
        # Some FMUs never update their time, so warn only once it has moved.
        if self._slipped is not None and reached not in (0, self._start_time):
            self._advice.warn(
                "time",
                f"{self._name} of agent {self._setup.agent} was at t = {self._slipped[0]:.9g} s "
                f"after the step to {self._slipped[1]:.9g} s, so its outputs are off in time: make "
                f"run.step, now {h:g} s, a multiple of the FMU's own fixed step",
            )


def _shown(vector: Array) -> str:
    return f"[{', '.join(f'{entry:.6g}' for entry in vector[:8])}{', …' * (len(vector) > 8)}]"


class _Isolation:
    """Surrounds each call to the FMU that was unpacked in `folder`.

    An FMU that is written in Python imports its files into our interpreter. They are there only
    during its own calls, or the next FMU with a model.py would get this one's.
    """

    def __init__(self, name: str, folder: Path, main: str) -> None:
        for platform in (fmpy.platform, fmpy.platform_tuple):
            for path in folder.glob(f"binaries/{platform}/**/*"):
                if _LIBRARY.search(path.name) and path.stem != main and path.is_file():
                    _claim(path, name)
        self._resources = folder / "resources"
        files = [path.relative_to(self._resources) for path in self._resources.glob("**/*.py")]
        names = {file.parts[0].removesuffix(".py") for file in files}
        # PythonFMU packs itself into each FMU, and is the same for all of them.
        self._names = {each for each in names - {"pythonfmu"} if not is_installed(each)}
        self._theirs: dict[str, ModuleType] = {}
        self._ours: dict[str, ModuleType] = {}

    def __enter__(self) -> None:
        if self._names:
            _import_lock.acquire()
            self._ours = self._swap(self._theirs)
            sys.path.insert(0, str(self._resources))

    def __exit__(self, *_: object) -> None:
        _flush_c_output()
        if self._names:
            self._theirs = self._swap(self._ours)
            sys.path[:] = [each for each in sys.path if Path(each) != self._resources]
            _import_lock.release()

    def _swap(self, modules: dict[str, ModuleType]) -> dict[str, ModuleType]:
        names = [name for name in self._names if name in sys.modules]
        if packages := tuple(f"{n}." for n in names if hasattr(sys.modules[n], "__path__")):
            names += [name for name in list(sys.modules) if name.startswith(packages)]
        before = {name: sys.modules.pop(name) for name in names}
        sys.modules.update(modules)
        return before


def _claim(library: Path, fmu: str) -> None:
    """Refuse a second library of one name, since the system would use the first in its place."""
    content = hashlib.sha256(library.read_bytes()).digest()
    earlier, other = _libraries.get(library.name, (content, fmu))
    if earlier != content and _is_loaded(library.name):
        raise PlantError(
            f"it brings a library {library.name}, and {other} has brought another of that name, "
            "but a process can load only one: give each agent a process of its own, as "
            "`h2sync run` does, or rename one library"
        )
    _libraries[library.name] = content, fmu


def _is_loaded(library: str) -> bool:
    if sys.platform == "win32":
        return bool(ctypes.windll.kernel32.GetModuleHandleW(library))
    try:
        ctypes.CDLL(library, os.RTLD_NOLOAD)
    except OSError:
        return False
    return True


def _flush_c_output() -> None:
    """What `printf` has written would wait in C's buffer, and be lost when an agent ends."""
    if _C is not None:
        _C.fflush(None)
