"""The guard around a user's plant: whatever that does, the agent sees good values or an error."""

from h2sync.common.arrays import Array
from h2sync.common.errors import PlantError

from ..usercode.calls import GuardedCalls
from ..usercode.values import BadValueError, as_saved, as_signal
from .advice import advice_of
from .base import LocalPlant, PlantFactory, PlantSetup


class GuardedPlant(LocalPlant):
    """Makes a plant, checks all that it returns, and shifts u and y by the operating point."""

    def __init__(
        self, name: str, make: PlantFactory, setup: PlantSetup, u0: Array, y0: Array, timeout: float
    ) -> None:
        self._u0, self._y0 = u0, y0
        self._states = len(setup.A)
        self._visible: bool | None = None
        self._calls = GuardedCalls(f"the plant {name} of agent {setup.agent}", PlantError, timeout)
        self._plant = self._calls.start(make, setup)
        self.advice = advice_of(self._plant)
        self._calls.explain_with(lambda: self.advice.if_blocked)

    def measure(self, d: Array) -> Array:
        y = self._calls.call("measure", self._plant.measure, d.copy())
        return self._checked(y, "y", len(self._y0)) - self._y0

    def advance(self, u: Array, d: Array) -> None:
        self._calls.call("advance", self._plant.advance, u + self._u0, d.copy())

    def state(self) -> Array | None:
        if self._visible is False:
            return None
        x = self._calls.call("state", self._plant.state)
        self._visible = self._visible or x is not None
        return self._checked(x, "x", self._states) if self._visible else None

    def save(self) -> bytes | None:
        try:
            return as_saved(self._calls.call("save", self._plant.save))
        except BadValueError as error:
            raise self._calls.fault(error) from None

    def restore(self, saved: bytes) -> None:
        self._calls.call("restore", self._plant.restore, saved)

    def close(self) -> None:
        self._calls.close(self._plant.close)

    def _checked(self, value: object, signal: str, size: int) -> Array:
        try:
            return as_signal(value, signal, size, finite=True)
        except BadValueError as error:
            raise self._calls.fault(error) from None
