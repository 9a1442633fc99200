"""Plants that are a user's function for ẋ, integrated over each step.

`FunctionPlants` serves any number of agents, so a simulation does the solver's arithmetic once for
all. An agent in a run is the case of one.
"""

import math
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from h2sync.common.arrays import Array
from h2sync.common.errors import PlantError, SettingsError
from h2sync.common.values import Checks
from h2sync.common.wording import suggest

from ..usercode.calls import DEFAULT_TIMEOUT, GuardedCalls
from ..usercode.checks import (
    BadValueError,
    Table,
    as_signal,
    check_size,
    parameters,
    positive,
    vector,
)
from ..usercode.code import Code
from ..usercode.fingerprint import digest
from ..usercode.sharing import Parameters, own_copy
from .base import Advice, LocalPlant, PlantSetup, Recipe, World, WorldSetup, joined, whose
from .runge_kutta import DormandPrince, Slope, StalledError, classical_step

_FIXED = "RK4"
_METHODS = ("RK45", "RK23", "DOP853", "Radau", "BDF", "LSODA", _FIXED)
_SUBSTEPS = 10
_FLOAT = np.dtype(float)
# A smooth plant needs tens of evaluations for a step.
_MANY, _STALLED = 1_000, 20_000
_CURE = (
    f'If ẋ jumps, as with dry friction or a relay, give the plant method = "{_FIXED}", which '
    'takes fixed steps. If it is stiff, give it method = "Radau"'
)


class FunctionRecipe(Recipe):
    """ẋ = f(t, x, u, d, **parameters), and y = output(t, x) + D1 d."""

    keys = (
        *("parameters", "output", "x0", "vectorized"),
        *("method", "rtol", "atol", "substeps", "timeout"),
    )

    def __init__(self, table: Table, code: Code, folder: Path) -> None:
        self.code, self.x0 = code, vector(table, "x0")
        self.parameters = Parameters(parameters(table))
        code.check_call(("t", "x", "u", "d"), self.parameters.given)
        self.output = None
        if (output := table.get("output")) is not None:
            if not (isinstance(output, str) or callable(output)):
                raise SettingsError('output must name a function, as in "file.py:name"')
            self.output = Code(output, folder)
            self.output.check_call(("t", "x"), {})
        self.codes = [each for each in (code, self.output) if each]
        self.method = method = table.get("method", _METHODS[0])
        if method not in _METHODS:
            raise SettingsError(f"method is {method!r:.60}: {suggest(str(method), _METHODS)}")
        if method == _FIXED and (idle := [key for key in ("rtol", "atol") if key in table]):
            raise SettingsError(f"{_FIXED} has no {idle[0]}: its accuracy is set by substeps")
        if method != _FIXED and "substeps" in table:
            raise SettingsError(f'substeps needs method = "{_FIXED}": {method} chooses its own')
        substeps = table.get("substeps", _SUBSTEPS)
        self.substeps = Checks(SettingsError).whole(substeps, "substeps", 1, 1_000_000)
        self.rtol, self.atol = positive(table, "rtol", 1e-8), positive(table, "atol", 1e-10)
        self.vectorized = table.get("vectorized", False)
        if not isinstance(self.vectorized, bool | np.bool_):
            raise SettingsError(f"vectorized is {self.vectorized!r:.60}, but must be true or false")
        self._timeout = positive(table, "timeout", DEFAULT_TIMEOUT)
        self._unproven = self.vectorized
        self.said: dict[str, str] = {}

    def check(self, setup: PlantSetup) -> None:
        if self.x0 is not None and self.output is None:
            check_size("x0", len(self.x0), len(setup.A), "state, unless `output` gives y")
        if self._unproven:
            calls = GuardedCalls("it", PlantError, self._timeout)
            try:
                calls.start(self._compare_with_single_calls, setup)
            except PlantError as error:
                cause = str(error).removeprefix("it failed in its start: ")
                raise SettingsError(
                    f"{self.code.name} is not vectorized: {cause}. x, u and d have a column for "
                    "each agent, and so must ẋ, each from its own column alone. Mend the function, "
                    "or leave out vectorized = true"
                ) from None
            calls.close(lambda: None)
            self._unproven = False

    def open(self, setup: PlantSetup) -> LocalPlant:
        return _OnePlant(FunctionPlants(self, joined([setup])))

    def open_all(self, setup: WorldSetup) -> "FunctionPlants":
        """Start the plants of all these agents."""
        return FunctionPlants(self, setup)

    def fingerprint(self) -> str:
        return digest([code.fingerprint() for code in self.codes])

    def bound(self, agent: str) -> Callable[..., Any]:
        """The function with its parameters. It may be an object, so it is copied as they are."""
        function, given = own_copy(self.code.enter()), self.parameters.copy_for(agent)
        return partial(function, **given) if given else function

    def _compare_with_single_calls(self, setup: PlantSetup) -> None:
        """Try points near x0 and far from it, in more columns than any signal has entries."""
        x0, (m, q) = setup.x0 if self.x0 is None else self.x0, (len(setup.B.T), len(setup.E.T))
        function, count = self.bound(setup.agent), max(len(x0), m, q, 6) + 1
        draws = np.random.default_rng(0).uniform(-1, 1, (len(x0) + m + q, count))
        for spread in (1e-3, 1.0, 10.0):
            x, u, d = np.vsplit(spread * draws, [len(x0), len(x0) + m])
            x = x0[:, None] + x * np.maximum(1, np.abs(x0))[:, None]

            def at(columns: slice, signals: tuple[Array, ...] = (x, u, d)) -> Array:
                x, u, d = (each[:, columns].copy() for each in signals)
                with np.errstate(all="ignore"):
                    return _columns(function(0.0, x, u, d), x.shape)

            try:
                single = np.hstack([at(slice(column, column + 1)) for column in range(count)])
            except PlantError:
                raise
            except Exception:  # noqa: BLE001
                # These points may be outside the model's range, but x0 is not.
                at(slice(None), (x0[:, None], np.zeros((m, 1)), np.zeros((q, 1))))
                continue
            size = np.abs(np.nan_to_num(single, posinf=0, neginf=0)).max(axis=1, keepdims=True)
            if not np.isclose(at(slice(None)), single, 1e-9, 1e-11 * size, equal_nan=True).all():
                raise PlantError(f"{count} agents at once get another ẋ than each gets alone")


class FunctionPlants(World):
    """The plants of one table. x has a column for each.

    `row_at_work` is the agent whose function is being called, or None if that is all of them.
    """

    def __init__(self, recipe: FunctionRecipe, setup: WorldSetup) -> None:
        self._setup, self._recipe, agents = setup, recipe, setup.agents
        self._functions = [recipe.bound(a) for a in (agents[:1] if recipe.vectorized else agents)]
        self._output = recipe.output.load() if recipe.output else None
        x0 = setup.x0 if recipe.x0 is None else np.tile(recipe.x0, (len(agents), 1))
        self._x = self._latest = np.array(x0.T, order="C")
        self._solver = DormandPrince(setup.step, recipe.rtol, recipe.atol)
        self._steps = 0
        self.row_at_work: int | None = 0
        self.advice = Advice(agents[0], recipe.said)

    def measure(self, d: Array) -> Array:
        setup = self._setup
        if self._output is None:
            y: Array = setup.C1.dot(self._x)
        else:
            y = np.empty((len(setup.C1), len(d)))
            for row, x in enumerate(self._x.T.copy()):
                self.row_at_work = row
                y[:, row] = _returned(self._output(self._now, x), "y", len(setup.C1))
        y += setup.D1.dot(d.T)
        return y.T

    def advance(self, u: Array, d: Array) -> None:
        method, agents = self._recipe.method, range(len(u))
        with np.errstate(all="ignore"):
            if method == _FIXED:
                self._x = self._fixed_steps(self._slope(agents, u, d))
            elif method == "RK45":
                self._x = self._adaptive_steps(u, d)
            else:
                self._x = np.transpose([self._by_scipy(column, u, d) for column in agents])
        self._steps += 1

    def state(self) -> Array | None:
        return self._x.T if self._recipe.x0 is None else None

    def save(self) -> bytes:
        return self._steps.to_bytes(8) + self._x.astype("<f8").tobytes()

    def restore(self, saved: bytes) -> None:
        self._steps = int.from_bytes(saved[:8])
        self._x = np.frombuffer(saved[8:], "<f8").reshape(self._x.shape)

    @property
    def _now(self) -> float:
        return self._steps * self._setup.step

    def _slope(self, columns: range, u: Array, d: Array) -> Slope:
        """ẋ of these agents, under their rows of u and d."""
        now, size = self._now, len(self._x)
        self.row_at_work = columns.start if len(columns) == 1 else None
        if len(columns) < len(u):
            u, d = u[columns.start : columns.stop], d[columns.start : columns.stop]
        if self._recipe.vectorized:
            function, shape, pushes, noise = self._functions[0], (size, len(u)), u.T.copy, d.T.copy

            def at_once(elapsed: float, x: Array) -> Array:
                self._latest = found = _columns(
                    function(now + elapsed, x, pushes(), noise()), shape
                )
                return found

            return at_once
        functions = self._functions[columns.start : columns.stop]

        def in_turn(elapsed: float, x: Array) -> Array:
            t, found = now + elapsed, []
            calls = zip(columns, functions, x.T.copy(), u.copy(), d.copy(), strict=True)
            try:
                for self.row_at_work, function, own_x, own_u, own_d in calls:
                    value = function(t, own_x, own_u, own_d)
                    found.append(as_signal(value, "ẋ", size, finite=False))
            except BadValueError as error:
                raise PlantError(f"it {error}") from None
            self._latest = np.array(found).T
            return self._latest

        return in_turn

    def _fixed_steps(self, slope: Slope) -> Array:
        x, size = self._x, self._setup.step / self._recipe.substeps
        for index in range(self._recipe.substeps):
            after = classical_step(slope, x, index * size, size)
            if not np.isfinite(after).all():
                if not index:
                    self._check_finite(slope(0.0, x.copy()))
                self.row_at_work = int(np.isfinite(after).all(axis=0).argmin())
                raise self._undefined(index * size, ". If it is only fast, give it more substeps")
            x = after
        return x

    def _adaptive_steps(self, u: Array, d: Array) -> Array:
        x, slope = self._x, self._slope(range(len(u)), u, d)
        first = slope(0.0, x.copy())
        # Further on, NaN may only mean a trial step that was too long, and is tried again.
        self._check_finite(first)
        after, errors = self._solver.whole_step(slope, x, first)
        if errors is None:
            return after
        try:
            if self._recipe.vectorized:
                after = self._solver.subdivide(self._counted(slope), x, first, float(errors.max()))
            else:
                for column in np.flatnonzero(~(errors < 1)).tolist():
                    own = slice(column, column + 1)
                    slope = self._counted(self._slope(range(column, column + 1), u, d))
                    after[:, own] = self._solver.subdivide(
                        slope, x[:, own], first[:, own], float(errors[column])
                    )
        except StalledError as stall:
            raise self._stalled(stall.elapsed) from None
        self.advice.if_blocked = None
        return after

    def _by_scipy(self, column: int, u: Array, d: Array) -> Array:
        from scipy.integrate import solve_ivp

        recipe, h = self._recipe, self._setup.step
        slope = self._counted(self._slope(range(column, column + 1), u, d))

        def flat(elapsed: float, x: Any) -> Array:
            value = slope(elapsed, x[:, None].copy())
            if elapsed == 0:
                self._check_finite(value, column)
            return value[:, 0]

        options: Any = {"method": recipe.method, "rtol": recipe.rtol, "atol": recipe.atol}
        solution = solve_ivp(flat, (0, h), self._x[:, column], first_step=h, **options)
        self.advice.if_blocked = None
        if not (solution.success and np.isfinite(solution.y[:, -1]).all()):
            raise self._stalled(solution.t[-1])
        return np.array(solution.y[:, -1], dtype=float)

    def _counted(self, slope: Slope) -> Slope:
        count = 0

        def counted(elapsed: float, x: Array) -> Array:
            nonlocal count
            count += 1
            if count == _MANY:
                self.advice.if_blocked = f"its solver stalls near t = {self._now:.6g} s. {_CURE}"
            elif count == _STALLED:
                self.advice.warn(
                    "stalls",
                    f"the solver of {whose(self._setup, self.row_at_work)} needs over {count:,} "
                    f"evaluations of {self._recipe.code.name} for one step, at "
                    f"t = {self._now:.6g} s. {_CURE}",
                )
            return slope(elapsed, x)

        return counted

    def _check_finite(self, slopes: Array, first_column: int = 0) -> None:
        if not (math.isfinite(np.vdot(slopes, slopes)) or np.isfinite(slopes).all()):
            column = int(np.isfinite(slopes).all(axis=0).argmin())
            self.row_at_work = first_column + column
            raise PlantError(
                f"it gave ẋ = {slopes[:, column].tolist()!r:.120}, which is not finite"
            )

    def _stalled(self, elapsed: float) -> PlantError:
        if self.row_at_work is None:
            self.row_at_work = int(np.abs(self._latest).max(axis=0).argmax())
        return self._undefined(elapsed, f". {_CURE}" * bool(np.abs(self._latest).max() < 1e12))

    def _undefined(self, elapsed: float, cure: str) -> PlantError:
        latest = self._latest[:, min(self.row_at_work or 0, len(self._latest.T) - 1)]
        return PlantError(
            f"it diverges or is undefined near t = {self._now + elapsed:.6g} s, where "
            f"ẋ = {latest.tolist()!r:.120}{cure}"
        )


class _OnePlant(LocalPlant):
    def __init__(self, plants: FunctionPlants) -> None:
        self._plants, self.advice = plants, plants.advice

    def measure(self, d: Array) -> Array:
        return self._plants.measure(d[None]).ravel()

    def advance(self, u: Array, d: Array) -> None:
        self._plants.advance(u[None], d[None])

    def state(self) -> Array | None:
        x = self._plants.state()
        return None if x is None else x.ravel()

    def save(self) -> bytes:
        return self._plants.save()

    def restore(self, saved: bytes) -> None:
        self._plants.restore(saved)


def _returned(value: object, signal: str, size: int) -> Array:
    try:
        return as_signal(value, signal, size, finite=False)
    except BadValueError as error:
        raise PlantError(f"it {error}") from None


def _columns(value: Any, shape: tuple[int, ...]) -> Array:
    """A copy of what a vectorized function returned. A single state may come as a flat row."""
    try:
        found = np.array(value)
    except ValueError:
        raise PlantError("it gave ẋ with rows of different lengths") from None
    if found.dtype is _FLOAT and found.shape == shape:
        return found
    if found.dtype.kind not in "iuf":
        raise PlantError(f"it gave ẋ = {value!r:.60}, which is not an array of real numbers")
    if found.shape != shape and (shape[0] > 1 or found.shape != shape[1:]):
        raise PlantError(f"it gave ẋ with shape {found.shape}, but x has shape {shape}")
    return found.astype(float).reshape(shape)
