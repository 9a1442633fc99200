"""The guard around a user's controller: the agent sees good values, or an error that names it."""

import copy
from collections.abc import Mapping

import numpy as np

from h2sync.common.arrays import Array
from h2sync.common.errors import ControllerError

from ..usercode.calls import GuardedCalls
from ..usercode.values import BadValueError, as_saved, as_signal
from .base import Controller, ControllerFactory, ControllerSetup


class GuardedController(Controller):
    """Makes a controller, hands it copies, and checks all that it returns.

    Attributes
    ----------
    default_form : bool
        Whether its samples are y and u joined, because it leaves `sample` as it is.
    """

    def __init__(
        self, name: str, make: ControllerFactory, setup: ControllerSetup, timeout: float
    ) -> None:
        subject = f"the controller {name} of agent {setup.agent}"
        self._calls = GuardedCalls(subject, ControllerError, timeout)
        self._controller = self._calls.start(make, copy.deepcopy(setup))
        self._inputs = setup.B.shape[1]
        self._sizes: dict[str, int] = {}
        # A method that the class leaves as it is needs no guarded call.
        self.default_form = not self._defines("sample")
        self._shows_state = self._defines("state")

    def act(self, y: Array) -> Array:
        u = self._calls.call("act", self._controller.act, y.copy())
        return self._checked(u, "u", self._inputs)

    def sample(self, y: Array, u: Array) -> Array:
        if self.default_form:
            return np.concatenate([y, u])
        value = self._calls.call("sample", self._controller.sample, y.copy(), u.copy())
        sample = self._checked(value, "sample", None)
        if not len(sample):
            raise self._calls.fault("gave an empty sample, but it must hold at least one number")
        self._check_steady("sample", len(sample))
        return sample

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
        self._calls.call("revise", self._controller.revise, copy.deepcopy(setup))

    def close(self) -> None:
        self._calls.close(self._controller.close)

    @property
    def _revisable(self) -> bool:
        return self._defines("revise")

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
