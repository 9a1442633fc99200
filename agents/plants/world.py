"""A world, which holds the plants of many agents: from its table to a guarded world."""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from h2sync.common.arrays import Array
from h2sync.common.errors import PlantError, SettingsError

from ..usercode.calls import DEFAULT_TIMEOUT, GuardedCalls
from ..usercode.checks import (
    BadValueError,
    Table,
    as_rows,
    as_saved,
    check_keys,
    parameters,
    positive,
    vector,
)
from ..usercode.code import Code, names_code
from ..usercode.fingerprint import identity_of, of_settings
from ..usercode.sharing import Parameters
from .base import World, WorldSetup, advice_of, whose, with_hidden, without_dead_time

_USES = '"linear", "file.py:Name" or "module:Name"'
_KEYS = ("use", "safe_u")


@dataclass(frozen=True, eq=False)
class OwnWorld:
    """The factory for the world that `[world]` describes. It can be sent to another process."""

    name: str
    codes: tuple[Code, ...]
    """The user's class, or nothing for the linear world."""
    parameters: Parameters
    safe_u: Array | None
    timeout: float | None
    settings: str

    @classmethod
    def from_table(cls, table: Table, folder: Path) -> "OwnWorld":
        """Check a table and the file that it names, or raise `SettingsError`.

        This runs the user's code, so a table must never come from the network. The linear world's
        `coupling` must be a matrix, and its `graph` a list of links: sender, receiver and weight.
        """
        use, safe_u, settings = table.get("use"), vector(table, "safe_u"), of_settings(table)
        if isinstance(use, str) and use == "linear":
            check_keys(table, "the linear world", (*_KEYS, "coupling", "graph"))
            given = {"coupling": table["coupling"], "links": table["graph"]}
            return cls(use, (), Parameters(given), safe_u, None, settings)
        if isinstance(use, World):
            raise SettingsError(
                f"use is one {type(use).__name__}, but each run makes its own: give the class"
            )
        if use is None:
            raise SettingsError(f"use is missing: give {_USES}")
        if not names_code(use := str(use) if isinstance(use, Path) else use):
            raise SettingsError(f"use is {use!r:.80}, but must be {_USES}")
        code, given = Code(use, folder.absolute()), parameters(table)
        check_keys(table, code.name, (*_KEYS, "parameters", "timeout"))
        code.check_class(World, given)
        timeout = positive(table, "timeout", DEFAULT_TIMEOUT)
        return cls(code.name, (code,), Parameters(given), safe_u, timeout, settings)

    def __str__(self) -> str:
        return self.name

    @property
    def identity(self) -> str:
        """Names the world with its settings and its code, alike on every machine."""
        return identity_of(self.name, self.settings, "".join(e.fingerprint() for e in self.codes))

    def __call__(self, setup: WorldSetup) -> "GuardedWorld":
        def subject(row: int | None) -> str:
            return f"the world {self}" + ("" if row is None else f", for {whose(setup, row)},")

        return GuardedWorld(
            subject, self._open, setup, self.timeout, safe_u=self.safe_u, our_sensors=not self.codes
        )

    def _open(self, setup: WorldSetup) -> World:
        setup, given = copy.deepcopy(setup), self.parameters.copy_for("")
        if self.codes:
            world: World = self.codes[0].enter()(setup, **given)
            return world
        # It brings scipy, which a user's world may do without.
        from .linear import CoupledPlants

        return CoupledPlants(setup, **given)


class GuardedWorld(World):
    """Makes a world, hands it copies, and checks all that it returns.

    `subject` names it, given the row of the agent that is concerned, or None. u and y are
    shifted by the operating point. It gets `safe_u` when it closes, unless it has had that.
    With `our_sensors`, `measure` and `state` run no code of the user's, and need no guard.
    """

    def __init__(
        self,
        subject: Callable[[int | None], str],
        make: Callable[[WorldSetup], World],
        setup: WorldSetup,
        timeout: float | None,
        *,
        u0: Array | None = None,
        y0: Array | None = None,
        safe_u: Array | None = None,
        our_sensors: bool = False,
    ) -> None:
        self._our_sensors = our_sensors
        self._setup, self._u0, self._y0, self._safe_u = setup, u0, y0, safe_u
        self._subject = subject
        self._visible: bool | None = None
        self._safe = False
        self._world: World | None = None
        self._calls = GuardedCalls(
            lambda: subject(getattr(self._world, "row_at_work", None)), PlantError, timeout
        )
        self._world = self._made = self._calls.start(make, without_dead_time(setup))
        self.advice = advice_of(self._made)
        self._calls.explain_with(lambda: self.advice.if_blocked)

    def measure(self, d: Array) -> Array:
        if self._our_sensors:
            y = self._made.measure(d)
        else:
            value = self._calls.call("measure", self._made.measure, d.copy())
            y = self._checked(value, "y", len(self._setup.C1))
        return y if self._y0 is None else y - self._y0

    def advance(self, u: Array, d: Array) -> None:
        u = u.copy() if self._u0 is None else u + self._u0
        self._calls.call("advance", self._made.advance, u, d.copy())

    def state(self) -> Array | None:
        if self._our_sensors:
            own = self._made.state()
            return None if own is None else with_hidden(own, self._setup.hidden)
        if self._visible is False:
            return None
        x = self._calls.call("state", self._made.state)
        self._visible = self._visible or x is not None
        states, hidden = len(self._setup.A) - self._setup.hidden, self._setup.hidden
        return with_hidden(self._checked(x, "x", states), hidden) if self._visible else None

    def save(self) -> bytes | None:
        try:
            return as_saved(self._calls.call("save", self._made.save))
        except BadValueError as error:
            raise self._calls.fault(error) from None

    def restore(self, saved: bytes) -> None:
        self._calls.call("restore", self._made.restore, saved)

    def halt(self) -> None:
        """Apply `safe_u` now, or zero without one. No step may follow."""
        if self._safe_u is None:
            self._safe_u = np.zeros(self._setup.B.shape[1])
        self._calls.last("advance", self._make_safe)

    def close(self) -> None:
        if self._safe_u is not None:
            self._calls.last("advance", self._make_safe)
        self._calls.close(self._made.close)

    def _make_safe(self) -> None:
        if not self._safe and self._safe_u is not None:
            self._safe, agents = True, len(self._setup.agents)
            d = np.zeros((agents, self._setup.E.shape[1]))
            self._made.advance(np.tile(self._safe_u, (agents, 1)), d)

    def _checked(self, value: object, signal: str, size: int) -> Array:
        try:
            return as_rows(value, signal, (len(self._setup.agents), size))
        except BadValueError as error:
            raise PlantError(f"{self._subject(error.row)} {error}") from None
