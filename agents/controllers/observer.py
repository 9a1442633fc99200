"""The H2 controller's gains and model, multiplied out for the step."""

import numpy as np

from h2sync.common.arrays import Array

from ..packing import product_with
from .base import ControllerSetup


class Observer:
    """The matrices for one setup. With integral action they are those of the larger plant.

    That plant has the state (x, μ) and the input (v, r). μ is held over a step, as v is.
    """

    def __init__(self, setup: ControllerSetup) -> None:
        self.setup = setup
        self.names = tuple(setup.neighbours)
        self.F = setup.F
        Phi, S, B, self.C1 = _with_integrators(setup) if setup.integral else _plain(setup)
        transition, intake = Phi - S @ setup.G @ self.C1, S @ np.hstack([setup.G, B])
        self.track = product_with(np.hstack([transition, intake, -intake]))
        """One link's e(k+1) from its e(k), followed by our sample and theirs."""
        blocks = [transition]
        for weight in setup.neighbours.values():
            blocks += weight * intake, -weight * intake
        self.update = product_with(np.hstack(blocks))
        """w(k+1) from w(k) followed, for each neighbour, by our sample and theirs."""


def _plain(setup: ControllerSetup) -> tuple[Array, Array, Array, Array]:
    return setup.Phi, setup.S, setup.B, setup.C1


def _with_integrators(setup: ControllerSetup) -> tuple[Array, Array, Array, Array]:
    n, m = setup.B.shape
    below, one = np.zeros((m, n)), np.eye(m)
    return (
        np.block([[setup.Phi, setup.S @ setup.B], [below, one]]),
        np.block([[setup.S, below.T], [below, setup.step * one]]),
        np.block([[setup.B, below.T], [0 * one, one]]),
        np.hstack([setup.C1, np.zeros((len(setup.C1), m))]),
    )
