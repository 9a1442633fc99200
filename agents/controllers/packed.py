"""A controller as the control loop calls it: on samples that stay packed, as they travel."""

from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np

from h2sync.common.arrays import Array

from .base import Controller, ControllerSetup


class PackedController(Protocol):
    """The H2 controller is one itself, which spares it a dictionary of arrays at every step."""

    begins_with_y: bool
    """Whether `max_difference` can be applied to its samples."""

    joins: bool
    """Whether its sample is just y and u joined, so that `pack` need not be called."""

    def respond(self, y: bytes) -> bytes:
        """The same as `act`."""

    def pack(self, y: Array, u: Array, excess: Array | None) -> bytes:
        """The sample. `excess` is what the limits have cut off the input, if they have."""

    def digest(
        self,
        setup: ControllerSetup,
        own: bytes,
        samples: Sequence[bytes | None],
        steering: Callable[[], Array | None],
    ) -> bytes:
        """Take one step's samples, and return the packed state from just before.

        `setup` and the shared `steering` are those of that step, and the samples are in the order
        of its neighbours.
        """


class UnpackingController:
    """Serves any other controller through its public methods."""

    def __init__(self, controller: Controller) -> None:
        self._controller = controller
        default = type(controller).sample is Controller.sample
        self.begins_with_y: bool = getattr(controller, "default_form", default)
        self.joins = self.begins_with_y

    def respond(self, y: bytes) -> bytes:
        return self._controller.act(np.frombuffer(y)).tobytes()

    def pack(self, y: Array, u: Array, excess: Array | None) -> bytes:
        return self._controller.sample(y, u).tobytes()

    def digest(
        self,
        setup: ControllerSetup,
        own: bytes,
        samples: Sequence[bytes | None],
        steering: Callable[[], Array | None],
    ) -> bytes:
        state = self._controller.state()
        before = b"" if state is None else state.tobytes()
        vectors = (None if sample is None else np.frombuffer(sample) for sample in samples)
        heard = dict(zip(setup.neighbours, vectors, strict=True))
        self._controller.receive(np.frombuffer(own), heard)
        return before
