"""A run's own cost: h Σ_k Σ_pairs a |z_i − z_j|², with z = C2 (x − offset) + D2 u."""

import numpy as np

from h2sync.common.arrays import Array
from h2sync.design import Plant

from .guidance import Goal
from .inner import inner
from .wiring import Wiring

_DENSE = 20_000


class Energy:
    """`total` is NaN once a state has not been visible."""

    def __init__(self, plant: Plant, wiring: Wiring, step: float) -> None:
        self.total = 0.0
        self._h, self._output = step, np.vstack([plant.C2.T, plant.D2.T])
        graph = wiring.graph
        nodes = {name: column for column, name in enumerate(graph.nodes)}
        self._ones = np.array([nodes[pair[0]] for pair in graph.pairs])
        self._others = np.array([nodes[pair[1]] for pair in graph.pairs])
        weights = np.array([pair[2] for pair in graph.pairs])
        self._weights = None if (weights == 1).all() else np.outer(weights, np.ones(len(plant.C2)))
        self._dense = None
        if len(nodes) * len(graph.pairs) * (plant.C2.size + plant.D2.size) <= _DENSE:
            unit = np.eye(len(nodes))
            incidence = (unit[self._ones] - unit[self._others]).T * np.sqrt(weights)
            self._dense = np.kron(incidence, plant.C2.T), np.kron(incidence, plant.D2.T)

    def add(self, x: Array, u: Array, goal: Goal) -> None:
        """Take a block of steps."""
        if goal.offsets is not None:
            x = x - goal.offsets
        if goal.reference_x is not None and goal.reference_u is not None:
            x = np.concatenate([x, goal.reference_x[:, :, None]], axis=2)
            u = np.concatenate([u, goal.reference_u[:, :, None]], axis=2)
        if self._dense is not None:
            apart = x.transpose(0, 2, 1).reshape(len(x), -1) @ self._dense[0]
            apart += u.transpose(0, 2, 1).reshape(len(u), -1) @ self._dense[1]
            self.total += self._h * inner(apart, apart)
            return
        # A row for each agent, so that picking an agent moves all of its numbers at once.
        for signals in np.concatenate([x, u], axis=1):
            z = signals.T.dot(self._output)
            apart = z.take(self._ones, axis=0)
            apart -= z.take(self._others, axis=0)
            weighted = apart if self._weights is None else apart * self._weights
            self.total += self._h * inner(apart, weighted)
