"""A plant that is a user's function for ẋ, integrated over each step."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy.integrate import solve_ivp

from h2sync.common.arrays import Array
from h2sync.common.errors import PlantError, SettingsError
from h2sync.common.wording import suggest

from ..usercode.code import Code
from ..usercode.fingerprint import digest
from ..usercode.tables import Table, check_size, parameters, positive, unshared, vector
from ..usercode.values import BadValueError, as_signal
from .base import LocalPlant, PlantSetup
from .recipe import Recipe

_METHODS = ("RK45", "RK23", "DOP853", "Radau", "BDF", "LSODA")


class FunctionRecipe(Recipe):
    """ẋ = f(t, x, u, d, **parameters), and y = output(t, x) + D1 d."""

    keys = ("parameters", "output", "x0", "method", "rtol", "atol", "timeout")

    def __init__(self, table: Table, code: Code, folder: Path) -> None:
        self.code, self.parameters, self.x0 = code, parameters(table), vector(table, "x0")
        code.check_call(("t", "x", "u", "d"), self.parameters)
        self.output = None
        if (output := table.get("output")) is not None:
            if not (isinstance(output, str) or callable(output)):
                raise SettingsError('output must name a function, as in "file.py:name"')
            self.output = Code(output, folder)
            self.output.check_call(("t", "x"), {})
        method = table.get("method", _METHODS[0])
        if method not in _METHODS:
            raise SettingsError(f"method is {method!r:.60}: {suggest(str(method), _METHODS)}")
        self.solver: dict[str, Any] = {
            "method": method,
            "rtol": positive(table, "rtol", 1e-8),
            "atol": positive(table, "atol", 1e-10),
        }

    def check(self, setup: PlantSetup) -> None:
        if self.x0 is not None and self.output is None:
            check_size("x0", len(self.x0), len(setup.A), "state, unless `output` gives y")

    def open(self, setup: PlantSetup) -> LocalPlant:
        return _FunctionPlant(self, setup)

    def fingerprint(self) -> str:
        return digest([code.fingerprint() for code in (self.code, self.output) if code])


class _FunctionPlant(LocalPlant):
    def __init__(self, recipe: FunctionRecipe, setup: PlantSetup) -> None:
        self._setup, self._solver = setup, recipe.solver
        self._function = partial(recipe.code.enter(), **unshared(recipe.parameters))
        self._output = recipe.output.load() if recipe.output else None
        self._visible = recipe.x0 is None
        self._x = setup.x0 if recipe.x0 is None else recipe.x0
        self._steps = 0

    def measure(self, d: Array) -> Array:
        setup = self._setup
        if self._output is None:
            return setup.C1 @ self._x + setup.D1 @ d
        y = self._output(self._steps * setup.step, self._x.copy())
        return _returned(y, "y", len(setup.C1)) + setup.D1 @ d

    def advance(self, u: Array, d: Array) -> None:
        h, now = self._setup.step, self._steps * self._setup.step
        latest = self._x

        def slope(elapsed: float, x: Any) -> Array:
            nonlocal latest
            latest = _returned(self._function(now + elapsed, x.copy(), u, d), "ẋ", len(x))
            # Further on, NaN may only mean a trial step that was too long, and is tried again.
            if elapsed == 0 and not np.isfinite(latest).all():
                raise PlantError(f"it gave ẋ = {latest.tolist()!r:.120}, which is not finite")
            return latest

        with np.errstate(all="ignore"):
            solution = solve_ivp(slope, (0, h), self._x, first_step=h, **self._solver)
        if not (solution.success and np.isfinite(solution.y[:, -1]).all()):
            raise PlantError(
                f"it diverges or is undefined near t = {now + solution.t[-1]:.6g} s, where "
                f"ẋ = {latest.tolist()!r:.120}"
            )
        self._x = np.array(solution.y[:, -1], dtype=float)
        self._steps += 1

    def state(self) -> Array | None:
        return self._x if self._visible else None

    def save(self) -> bytes:
        return self._steps.to_bytes(8) + self._x.astype("<f8").tobytes()

    def restore(self, saved: bytes) -> None:
        self._steps = int.from_bytes(saved[:8])
        self._x = np.frombuffer(saved[8:], "<f8").reshape(self._x.shape)


def _returned(value: object, signal: str, size: int) -> Array:
    try:
        return as_signal(value, signal, size, finite=False)
    except BadValueError as error:
        raise PlantError(f"it {error}") from None
