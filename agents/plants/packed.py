"""A plant as the control loop calls it: on signals that stay packed, as they travel."""

from typing import Protocol

import numpy as np

from .base import LocalPlant


class PackedPlant(Protocol):
    """The nominal plant is one itself, which spares it all arrays."""

    def sense(self, d: bytes) -> tuple[bytes, bytes]:
        """x, which is empty if it is hidden, and y."""

    def move(self, u: bytes, d: bytes) -> None:
        """Apply u and d for one step."""


class UnpackingPlant:
    """Serves any other plant through its public methods."""

    def __init__(self, plant: LocalPlant) -> None:
        self._plant = plant

    def sense(self, d: bytes) -> tuple[bytes, bytes]:
        y, x = self._plant.measure(np.frombuffer(d)), self._plant.state()
        return b"" if x is None else x.tobytes(), y.tobytes()

    def move(self, u: bytes, d: bytes) -> None:
        self._plant.advance(np.frombuffer(u), np.frombuffer(d))
