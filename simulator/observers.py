"""The H2 controllers of all agents, in matrix form."""

import numpy as np
from scipy import linalg

from h2sync.common.arrays import Array
from h2sync.design import Design, Plant

from .stores import DelayLine, Register, Store
from .wiring import Flags


class Observers:
    """They take each step's samples at once, and their inputs wait out the delay.

    `running` marks the agents that have this controller. The columns of the others stay zero.
    """

    def __init__(self, plant: Plant, design: Design, running: Flags) -> None:
        (n, m), agents = plant.B.shape, len(running)
        self.F, self.integral, self._h, self._inputs = design.F, design.integral, design.step, m
        self._running = None if running.all() else running
        Phi, S = plant.hold(design.step)
        B, self.C1 = plant.B, plant.C1
        if design.integral:
            # The plant gets v + μ held over the step, so r reaches x only in the next one.
            Phi = np.block([[Phi, S @ B], [np.eye(m, n + m, n)]])
            S, B = linalg.block_diag(S, self._h * np.eye(m)), linalg.block_diag(B, np.eye(m))
            self.C1 = np.pad(plant.C1, ((0, 0), (0, m)))
        self.matrix = np.hstack([Phi - S @ design.G @ self.C1, S @ design.G, S @ B])
        """The next estimate, from the present one and a difference of samples."""
        self.width = len(self.C1) + len(self.F)
        """The size of a sample."""
        self._w, self._mu = Register(len(Phi), agents), Register(m * design.integral, agents)
        self._waiting = DelayLine(design.delay, len(self.F), agents)
        self._r = self._mu.value
        self.stores: list[Store] = [self._w, self._mu, self._waiting]

    @property
    def states(self) -> Array:
        """The estimates, and then any integrators."""
        return np.concatenate([self._w.value, self._mu.value]) if self.integral else self._w.value

    def act(self) -> Array:
        """u, before steering and limits."""
        u = self._waiting.push(self.F.dot(self._w.value))
        if self.integral:
            u, self._r = u[: self._inputs] + self._mu.value, u[self._inputs :]
        return u

    def sample(self, y: Array, u: Array, excess: Array | None) -> Array:
        """The samples. `excess` is what the limits have cut off u, if they have."""
        if not self.integral:
            return np.concatenate([y, u])
        # The sample carries what was really applied, and no integrator winds up.
        r = self._r if excess is None else np.where(excess * self._r > 0, 0.0, self._r)
        mu, self._mu.value = self._mu.value, self._mu.value + self._h * r
        return np.concatenate([y, u - mu, r])

    def observe(self, total: Array) -> None:
        """Take each agent's weighted sum of differences."""
        if self._running is not None:
            total = total * self._running
        self._w.value = self.matrix.dot(np.concatenate([self._w.value, total]))
