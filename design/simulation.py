"""The sampled protocol in matrix form. It shares no code with the agents, as a check on them."""

from collections import deque
from collections.abc import Mapping
from typing import Protocol

import numpy as np

from h2sync.common.arrays import Array

from .analysis.sampled import discretise
from .model.graph import Graph
from .model.plant import Plant


class OtherPlant(Protocol):
    """What may stand in for one agent's nominal plant."""

    def measure(self, d: Array) -> Array: ...
    def advance(self, u: Array, d: Array) -> None: ...
    def state(self) -> Array | None: ...


class Simulation:
    """All agents at once. Every signal has one row per agent, in the graph's order.

    `others` replaces the plants of some rows. Where such a plant shows no state, x is NaN.
    """

    def __init__(
        self,
        plant: Plant,
        graph: Graph,
        F: Array,
        G: Array,
        *,
        step: float,
        delay: int,
        x0: Array,
        offsets: Array,
        limits: tuple[Array, Array] | None = None,
        others: Mapping[int, OtherPlant] | None = None,
    ) -> None:
        self.x = np.array(x0)
        self.w = np.zeros_like(self.x)
        self.limited = np.zeros(len(x0), dtype=bool)
        self.shift = offsets @ plant.C1.T
        self._laplacian, self._F = graph.laplacian, F
        Phi, S = discretise(plant.A, step)
        self._output = np.hstack([plant.C1, plant.D1])
        self._motion = np.hstack([Phi, S @ plant.B, S @ plant.E])
        self._observer = np.hstack([Phi - S @ G @ plant.C1, S @ G, S @ plant.B])
        self._delay = delay
        self._delayed: deque[Array] = deque()
        self._limits = limits
        self._others = others or {}

    def measure(self, d: Array) -> Array:
        """y at the present step."""
        y = _each(self._output, self.x, d)
        for row, other in self._others.items():
            y[row] = other.measure(d[row].copy())
            state = other.state()
            self.x[row] = np.nan if state is None else state
        return y

    def step(self, d: Array, steering: Array) -> tuple[Array, Array, Array, Array]:
        """Take one step, and return its x, w, u and y."""
        x, w = self.x, self.w
        y = self.measure(d)
        self._delayed.append(_each(self._F, w))
        ripe = len(self._delayed) > self._delay
        u = (self._delayed.popleft() if ripe else np.zeros_like(self._delayed[0])) + steering
        if self._limits is not None:
            wanted, u = u, np.clip(u, *self._limits)
            self.limited |= (u != wanted).any(axis=1)
        self.x = _each(self._motion, x, u, d)
        differences = [np.asarray(self._laplacian @ signal) for signal in (y - self.shift, u)]
        self.w = _each(self._observer, w, *differences)
        for row, other in self._others.items():
            other.advance(u[row].copy(), d[row].copy())
        return x, w, u, y


def _each(matrix: Array, *signals: Array) -> Array:
    """`matrix` times each agent's stacked signals. BLAS is quickest with the agents as columns."""
    product: Array = np.dot(matrix, np.concatenate([signal.T for signal in signals]))
    return product.T
