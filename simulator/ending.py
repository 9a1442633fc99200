"""How close the agents are, to each other and to whom they follow, when a simulation ends."""

from collections.abc import Sequence

import numpy as np

from h2sync.common.arrays import Array, nearest_turn
from h2sync.design import Plant
from h2sync.plan.figures import describe_growth, spread, tracking_error
from h2sync.scenario import Scenario

from .guidance import Goal
from .signals import inner
from .wiring import Wiring


class Ending:
    """x and y have a row for each agent. `turns` are those of the plants that measure angles.

    Agents are compared by x − offset, or by y − C1·offset if a state is hidden or is an angle.
    """

    def __init__(
        self, scenario: Scenario, x: Array, y: Array, goal: Goal, turns: Sequence[Array]
    ) -> None:
        self._scenario, C1 = scenario, scenario.plant.C1
        self._turns = np.max([np.zeros(len(C1)), *turns], axis=0)
        self.reference = None if goal.reference_x is None else goal.reference_x[0]
        offsets = np.zeros_like(x) if goal.offsets is None else goal.offsets[0].T
        outputs = y - offsets @ C1.T
        self._outputs = nearest_turn(outputs, outputs[0], self._turns)
        by_outputs = bool(turns) or bool(np.isnan(x[:, 0]).any())
        self._seen = C1.T if by_outputs else np.eye(x.shape[1])
        self._positions = self._outputs if by_outputs else x - offsets

    def disagreement(self) -> float:
        """The largest distance of any entry from the agents' mean."""
        return spread(self._positions)

    def tracking_error(self) -> float | None:
        """The largest distance of any output from the leader's or the reference's."""
        graph = self._scenario.graph
        if self.reference is not None:
            followed = self._scenario.plant.C1 @ self.reference
        elif graph.leader is not None:
            followed = self._outputs[graph.agents.index(graph.leader)]
        else:
            return None
        return tracking_error(nearest_turn(self._outputs, followed, self._turns), followed)

    def caveats(self, began: Array) -> list[str]:
        """A sentence on agents that have moved apart, though nothing pushed any of them.

        `began` has a row of x0 − offset for each agent.
        """
        scenario, agents = self._scenario, self._scenario.agents.values()
        if any(each.disturbances for each in agents) or any(e.agent for e in scenario.steering):
            return []
        ended = self._positions
        if scenario.reference is not None and self.reference is not None:
            began = np.vstack([began, scenario.reference.x0])
            ended = np.vstack([ended, self.reference @ self._seen])
        return describe_growth(began @ self._seen, ended)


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
