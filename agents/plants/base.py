"""The interface between an agent and its plant, and the nominal linear plant behind it."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from h2sync.common.arrays import Array


@dataclass(frozen=True)
class PlantSetup:
    """What a plant is told when a run begins: its agent, the step, x(0) and the nominal model."""

    agent: str
    step: float
    lockstep: bool
    x0: Array
    A: Array
    B: Array
    C1: Array
    E: Array
    D1: Array


class LocalPlant(ABC):
    """The thing that one agent controls.

    At every step the agent calls `measure` and then `advance`, with the same d. Signals are
    one-dimensional float arrays, which a plant must not change in place.
    """

    @abstractmethod
    def measure(self, d: Array) -> Array:
        """The output y now."""

    @abstractmethod
    def advance(self, u: Array, d: Array) -> None:
        """Apply u and d for one step."""

    def state(self) -> Array | None:
        """The state x in the nominal model's coordinates, or None if it is not visible."""
        return None

    def save(self) -> bytes | None:
        """All that `restore` needs to go on from here, or None if the plant cannot do that."""
        return None

    def restore(self, saved: bytes) -> None:
        """Go on from what `save` returned, perhaps on another machine."""
        raise NotImplementedError("a plant with save() needs restore() too")

    def close(self) -> None:  # noqa: B027
        """Release what the plant holds. The run is over for this agent."""


PlantFactory = Callable[[PlantSetup], LocalPlant]
"""Makes a plant for one run. Its `str` names the plant in messages."""


class LinearPlant(LocalPlant):
    """x⁺ = Φ x + S (B u + E d) and y = C1 x + D1 d."""

    def __init__(self, setup: PlantSetup, Phi: Array, S: Array) -> None:
        self._x = setup.x0
        self._model = Phi, S, setup.B, setup.C1
        self.set_channels(setup.E, setup.D1)

    def set_channels(self, E: Array, D1: Array) -> None:
        """Change how d enters."""
        Phi, S, B, C1 = self._model
        self._output = np.hstack([C1, D1]).dot
        self._update = np.hstack([Phi, S @ B, S @ E]).dot

    # Joining bytes is several times faster than numpy's concatenate at these sizes.
    def measure(self, d: Array) -> Array:
        y: Array = self._output(np.frombuffer(self._x.tobytes() + d.tobytes()))
        return y

    def advance(self, u: Array, d: Array) -> None:
        self._x = self._update(np.frombuffer(self._x.tobytes() + u.tobytes() + d.tobytes()))

    def state(self) -> Array:
        return self._x

    def save(self) -> bytes:
        return self._x.tobytes()

    def restore(self, saved: bytes) -> None:
        self._x = np.frombuffer(saved).reshape(self._x.shape)
