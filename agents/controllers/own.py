"""An agent's own controller: from the table that describes it to a guarded controller."""

import math
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from h2sync.common.errors import ControllerError, SettingsError

from ..usercode.calls import DEFAULT_TIMEOUT
from ..usercode.code import Code, names_code
from ..usercode.fingerprint import identity_of, of_settings
from ..usercode.tables import Table, check_keys, numbers, parameters, positive, unshared
from .base import Controller, ControllerSetup
from .guard import GuardedController
from .static import StaticController, fitted

STATIC_GAINS = ("gain", "local")
_USES = '"static", "file.py:Name" or "module:Name"'


@dataclass(frozen=True, eq=False)
class OwnController:
    """The factory for a controller that a table describes. It can be sent to another process."""

    name: str
    code: Code | None
    """None for the built-in static controller."""
    parameters: dict[str, Any]
    timeout: float
    settings: str

    @classmethod
    def from_table(cls, table: Table, folder: Path) -> "OwnController":
        """Check a table and the file that it names, or raise `SettingsError`.

        This runs the user's code, so a table must never come from the network. Paths count from
        `folder`.
        """
        use = table.get("use")
        if use is None:
            raise SettingsError(f"use is missing: give {_USES}")
        if isinstance(use, os.PathLike):
            use = os.fspath(use)
        if isinstance(use, str) and use == "static":
            check_keys(table, use, ("use", *STATIC_GAINS))
            if "gain" not in table:
                raise SettingsError("static needs gain, the K in u = K Σ a_ij (y_j − y_i)")
            gains = {key: numbers(table, key) for key in STATIC_GAINS if key in table}
            return cls(use, None, gains, math.inf, of_settings(table))
        if isinstance(use, Controller):
            raise SettingsError(
                f"use is one {type(use).__name__}, but each agent makes its own: give the class"
            )
        if not names_code(use):
            raise SettingsError(f"use is {use!r:.80}, but must be {_USES}")
        code = Code(use, folder.absolute())
        check_keys(table, code.name, ("use", "parameters", "timeout"))
        given = parameters(table)
        code.check_class(Controller, given)
        timeout = positive(table, "timeout", DEFAULT_TIMEOUT)
        return cls(code.name, code, given, timeout, of_settings(table))

    def __str__(self) -> str:
        return self.name

    @property
    def identity(self) -> str:
        """Names the controller with its settings and its code, alike on every machine."""
        return identity_of(self.name, self.settings, self.code.fingerprint() if self.code else "")

    @property
    def revisable(self) -> bool:
        """Whether its neighbours may change during a run."""
        kind: Any = StaticController if self.code is None else self.code.load()
        return kind.revise is not Controller.revise

    def check(self, inputs: int, outputs: int) -> None:
        """Raise `SettingsError` unless it fits a model of these sizes, as far as a table shows."""
        if self.code is None:
            for key, gain in self.parameters.items():
                fitted(key, gain, inputs, outputs)

    def __call__(self, setup: ControllerSetup) -> GuardedController:
        try:
            self.check(setup.B.shape[1], len(setup.C1))
        except SettingsError as error:
            raise ControllerError(f"the controller {self} does not fit the run: {error}") from None
        return GuardedController(self.name, self._open, setup, self.timeout)

    def _open(self, setup: ControllerSetup) -> Controller:
        kind = StaticController if self.code is None else self.code.enter()
        controller: Controller = kind(setup, **unshared(self.parameters))
        return controller
