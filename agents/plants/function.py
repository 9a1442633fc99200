"""A plant that is a user's function for ẋ, integrated over each step."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy.integrate import solve_ivp

from h2sync.common.arrays import Array
from h2sync.common.errors import PlantError, SettingsError
from h2sync.common.values import Checks
from h2sync.common.wording import suggest

from ..usercode.checks import (
    BadValueError,
    Table,
    as_signal,
    check_size,
    parameters,
    positive,
    unshared,
    vector,
)
from ..usercode.code import Code
from ..usercode.fingerprint import digest
from .base import Advice, LocalPlant, PlantSetup, Recipe

_FIXED = "RK4"
_METHODS = ("RK45", "RK23", "DOP853", "Radau", "BDF", "LSODA", _FIXED)
_SUBSTEPS = 10
# A smooth plant needs tens of evaluations for a step.
_MANY, _STALLED = 1_000, 20_000
_CURE = (
    f'If ẋ jumps, as with dry friction or a relay, give the plant method = "{_FIXED}", which '
    'takes fixed steps. If it is stiff, give it method = "Radau"'
)

Slope = Callable[[float, Any], Array]


class FunctionRecipe(Recipe):
    """ẋ = f(t, x, u, d, **parameters), and y = output(t, x) + D1 d."""

    keys = ("parameters", "output", "x0", "method", "rtol", "atol", "substeps", "timeout")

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
        if method == _FIXED and (idle := [key for key in ("rtol", "atol") if key in table]):
            raise SettingsError(f"{_FIXED} has no {idle[0]}: its accuracy is set by substeps")
        if method != _FIXED and "substeps" in table:
            raise SettingsError(f'substeps needs method = "{_FIXED}": {method} chooses its own')
        substeps = table.get("substeps", _SUBSTEPS)
        self.substeps = Checks(SettingsError).whole(substeps, "substeps", 1, 1_000_000)
        self.solver: dict[str, Any] = {
            "method": method,
            "rtol": positive(table, "rtol", 1e-8),
            "atol": positive(table, "atol", 1e-10),
        }
        self.said: dict[str, str] = {}

    def check(self, setup: PlantSetup) -> None:
        if self.x0 is not None and self.output is None:
            check_size("x0", len(self.x0), len(setup.A), "state, unless `output` gives y")

    def open(self, setup: PlantSetup) -> LocalPlant:
        return _FunctionPlant(self, setup)

    def fingerprint(self) -> str:
        return digest([code.fingerprint() for code in (self.code, self.output) if code])


class _FunctionPlant(LocalPlant):
    def __init__(self, recipe: FunctionRecipe, setup: PlantSetup) -> None:
        self._setup, self._recipe = setup, recipe
        self._function = partial(recipe.code.enter(), **unshared(recipe.parameters))
        self._output = recipe.output.load() if recipe.output else None
        self._visible = recipe.x0 is None
        self._x = setup.x0 if recipe.x0 is None else recipe.x0
        self._latest = self._x
        self._steps = 0
        self.advice = Advice(setup.agent, recipe.said)

    def measure(self, d: Array) -> Array:
        setup = self._setup
        if self._output is None:
            return setup.C1 @ self._x + setup.D1 @ d
        y = self._output(self._now, self._x.copy())
        return _returned(y, "y", len(setup.C1)) + setup.D1 @ d

    def advance(self, u: Array, d: Array) -> None:
        now = self._now

        def slope(elapsed: float, x: Any) -> Array:
            value = self._function(now + elapsed, x.copy(), u.copy(), d.copy())
            self._latest = latest = _returned(value, "ẋ", len(x))
            # Further on, NaN may only mean a trial step that was too long, and is tried again.
            if elapsed == 0 and not np.isfinite(latest).all():
                raise PlantError(f"it gave ẋ = {latest.tolist()!r:.120}, which is not finite")
            return latest

        with np.errstate(all="ignore"):
            fixed = self._recipe.solver["method"] == _FIXED
            self._x = self._fixed_steps(slope) if fixed else self._adaptive_steps(slope)
        self._steps += 1

    def state(self) -> Array | None:
        return self._x if self._visible else None

    def save(self) -> bytes:
        return self._steps.to_bytes(8) + self._x.astype("<f8").tobytes()

    def restore(self, saved: bytes) -> None:
        self._steps = int.from_bytes(saved[:8])
        self._x = np.frombuffer(saved[8:], "<f8").reshape(self._x.shape)

    @property
    def _now(self) -> float:
        return self._steps * self._setup.step

    def _fixed_steps(self, slope: Slope) -> Array:
        x, h = self._x, self._setup.step / self._recipe.substeps
        for index in range(self._recipe.substeps):
            t = index * h
            first = slope(t, x)
            second = slope(t + h / 2, x + h / 2 * first)
            third = slope(t + h / 2, x + h / 2 * second)
            x = x + h / 6 * (first + 2 * (second + third) + slope(t + h, x + h * third))
            if not np.isfinite(x).all():
                raise self._undefined(t, ". If it is only fast, give it more substeps")
        return x

    def _adaptive_steps(self, slope: Slope) -> Array:
        h, count = self._setup.step, 0

        def counted(elapsed: float, x: Any) -> Array:
            nonlocal count
            count += 1
            if count == _MANY:
                self.advice.if_blocked = f"its solver stalls near t = {self._now:.6g} s. {_CURE}"
            elif count == _STALLED:
                self.advice.warn(
                    "stalls",
                    f"the solver of agent {self._setup.agent} needs over {count:,} evaluations of "
                    f"{self._recipe.code.name} for one step, at t = {self._now:.6g} s. {_CURE}",
                )
            return slope(elapsed, x)

        solution = solve_ivp(counted, (0, h), self._x, first_step=h, **self._recipe.solver)
        self.advice.if_blocked = None
        if not (solution.success and np.isfinite(solution.y[:, -1]).all()):
            bounded = np.abs(self._latest).max() < 1e12
            raise self._undefined(solution.t[-1], f". {_CURE}" if bounded else "")
        return np.array(solution.y[:, -1], dtype=float)

    def _undefined(self, elapsed: float, cure: str) -> PlantError:
        return PlantError(
            f"it diverges or is undefined near t = {self._now + elapsed:.6g} s, where "
            f"ẋ = {self._latest.tolist()!r:.120}{cure}"
        )


def _returned(value: object, signal: str, size: int) -> Array:
    try:
        return as_signal(value, signal, size, finite=False)
    except BadValueError as error:
        raise PlantError(f"it {error}") from None
