"""An agent's own controller: from the table that describes it to a guarded controller."""

import copy
import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from h2sync.common.arrays import Array
from h2sync.common.errors import ControllerError, SettingsError

from ..plants.base import Advice
from ..usercode.calls import DEFAULT_TIMEOUT, GuardedCalls
from ..usercode.checks import (
    BadValueError,
    Table,
    as_saved,
    as_signal,
    check_keys,
    numbers,
    parameters,
    positive,
)
from ..usercode.code import Code, names_code
from ..usercode.fingerprint import identity_of, of_settings
from ..usercode.sharing import Parameters
from .base import Controller, ControllerFactory, ControllerSetup
from .static import StaticController, fitted

STATIC_GAINS = ("gain", "local")
_USES = '"static", "file.py:Name" or "module:Name"'


@dataclass(frozen=True, eq=False)
class OwnController:
    """The factory for a controller that a table describes. It can be sent to another process."""

    name: str
    codes: tuple[Code, ...]
    """The user's class behind it, if there is one."""
    parameters: Parameters
    timeout: float | None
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
            return _StaticFactory(use, (), Parameters(gains), None, of_settings(table))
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
        return cls(code.name, (code,), Parameters(given), timeout, of_settings(table))

    def __str__(self) -> str:
        return self.name

    @property
    def identity(self) -> str:
        """Names the controller with its settings and its code, alike on every machine."""
        return identity_of(self.name, self.settings, "".join(e.fingerprint() for e in self.codes))

    @property
    def revisable(self) -> bool:
        """Whether its neighbours may change during a run."""
        return self._class().revise is not Controller.revise

    @property
    def same_step(self) -> bool:
        """Whether its class asks for feedback within the step."""
        return self._class().same_step is True

    def check(self, inputs: int, outputs: int) -> None:
        """Raise `SettingsError` unless it fits a model of these sizes, as far as a table shows."""

    def __call__(self, setup: ControllerSetup) -> Controller:
        return GuardedController(self.name, self._open, setup, self.timeout)

    def _class(self) -> Any:
        return self.codes[0].load()

    def _open(self, setup: ControllerSetup) -> Controller:
        kind = self.codes[0].enter()
        controller: Controller = kind(setup, **self.parameters.copy_for(setup.agent))
        return controller


class _StaticFactory(OwnController):
    def check(self, inputs: int, outputs: int) -> None:
        for key, gain in self.parameters.given.items():
            fitted(key, gain, inputs, outputs)

    def __call__(self, setup: ControllerSetup) -> Controller:
        try:
            return StaticController(setup, **self.parameters.given)
        except SettingsError as error:
            raise ControllerError(f"the controller {self} does not fit the run: {error}") from None

    def _class(self) -> Any:
        return StaticController


class GuardedController(Controller):
    """Makes a controller, hands it copies, and checks all that it returns.

    Attributes
    ----------
    default_form : bool
        Whether its samples are y and u joined, because it leaves `sample` as it is.
    revisable : bool
        Whether it defines `revise`.
    """

    def __init__(
        self, name: str, make: ControllerFactory, setup: ControllerSetup, timeout: float | None
    ) -> None:
        self._subject = subject = f"the controller {name} of agent {setup.agent}"
        self._calls = GuardedCalls(subject, ControllerError, timeout)
        self._setup = copy.deepcopy(setup)
        self._controller = self._calls.start(make, self._setup)
        self._inputs = setup.B.shape[1]
        self._sizes: dict[str, int] = {}
        # A method that the class leaves as it is needs no guarded call.
        self.default_form = not self._defines("sample")
        self.revisable = self._defines("revise")
        self._shows_state = self._defines("state")
        self._offers = self._defines("offer")
        self._mistakable = False
        self.advice = Advice()
        self.same_step = self._controller.same_step
        if not isinstance(self.same_step, bool):
            self.close()
            raise self._calls.fault(f"has same_step = {self.same_step!r:.40}: give True or False")

    def act(self, y: Array) -> Array:
        u = self._calls.call("act", self._controller.act, y.copy())
        return self._checked(u, "u", self._inputs)

    def sample(self, y: Array, u: Array | None) -> Array | None:
        usual = y if u is None else np.concatenate([y, u])
        if self.default_form:
            return usual
        given = None if u is None else u.copy()
        value = self._calls.call("sample", self._controller.sample, y.copy(), given)
        if value is None:
            return None
        sample = self._checked(value, "sample", None)
        if not len(sample):
            raise self._calls.fault("gave an empty sample, but it must hold at least one number")
        self._check_steady("sample", len(sample))
        self._mistakable = self._mistakable or (
            len(sample) == len(usual) and sample.tobytes() != usual.tobytes()
        )
        return sample

    def offer(self, x: Array, y: Array, u: Array) -> Array:
        if self._offers:
            value = self._calls.call("offer", self._controller.offer, x.copy(), y.copy(), u.copy())
            return self._checked(value, "offer", self._sizes.get("sample"))
        if self._mistakable:
            usual = "y" if self.same_step else "y and u"
            self.advice.warn(
                "offer",
                f"{self._subject} sends samples of its own making, but hears the reference as "
                f"{usual}, which has the same size and may be taken for one: give the class a "
                "method offer(self, x, y, u) that returns the reference's sample",
            )
        return super().offer(x, y, u)

    def receive(self, own: Array, heard: Mapping[str, Array | None]) -> None:
        copies = {name: None if each is None else each.copy() for name, each in heard.items()}
        self._calls.call("receive", self._controller.receive, own.copy(), copies)

    def state(self) -> Array | None:
        if not self._shows_state:
            return None
        value = self._calls.call("state", self._controller.state)
        state = np.empty(0) if value is None else self._checked(value, "state", None)
        self._check_steady("state", len(state))
        return state if len(state) else None

    def save(self) -> bytes | None:
        try:
            return as_saved(self._calls.call("save", self._controller.save))
        except BadValueError as error:
            raise self._calls.fault(error) from None

    def restore(self, saved: bytes) -> None:
        self._calls.call("restore", self._controller.restore, saved)

    def revise(self, setup: ControllerSetup) -> None:
        setup = copy.deepcopy(setup)
        # The random numbers go on where they were.
        vars(setup)["rng"] = self._setup.rng
        self._calls.call("revise", self._controller.revise, setup)

    def close(self) -> None:
        self._calls.close(self._controller.close)

    def _defines(self, method: str) -> bool:
        found = getattr(self._controller, method)
        return getattr(found, "__func__", None) is not getattr(Controller, method)

    def _checked(self, value: object, signal: str, size: int | None) -> Array:
        try:
            return as_signal(value, signal, size, finite=True)
        except BadValueError as error:
            raise self._calls.fault(error) from None

    def _check_steady(self, signal: str, size: int) -> None:
        if (first := self._sizes.setdefault(signal, size)) != size:
            raise self._calls.fault(
                f"gave a {signal} of size {size} after one of size {first}, but the size must "
                "stay the same throughout a run"
            )
