"""A run's cost, and the goal's error in its latest step."""

from collections.abc import Mapping

import numpy as np

from h2sync.common.arrays import Array, inner
from h2sync.plan.compile import RunPlan
from h2sync.plan.figures import GoalErrors, RunCost

from .guidance import Setpoints
from .signals import Drive


class Tally:
    """Adds up blocks of steps. `cost` is NaN if it needs a state that is not visible."""

    def __init__(self, plan: RunPlan, *, own_plants: bool) -> None:
        self._plant = plant = plan.scenario.plant
        graph, self._h = plan.scenario.graph, plan.run.step
        self._figure: GoalErrors | RunCost
        self.cost, self._uses_y = 0.0, False
        if plan.goals:
            self._figure = GoalErrors(plan.goals, graph.nodes, graph.node_links, graph.source)
            self._uses_y = bool(self._figure.used[len(plant.A) : -plant.B.shape[1]].any())
        else:
            nodes = {name: column for column, name in enumerate(graph.nodes)}
            pairs = [(nodes[one], nodes[other], weight) for one, other, weight in graph.pairs]
            self._figure = RunCost(plant.C2, plant.D2, len(nodes), pairs, self._h)
        self.needs_y = self._uses_y and own_plants
        """Whether blocks must have y, because it does not follow from x."""
        self.error: float | None = None
        """With a goal, the largest absolute entry of its error in the latest step."""

    def add(self, signals: Mapping[str, Array], drive: Drive, setpoints: Setpoints) -> None:
        """Take a block's signals, by step, entry and agent."""
        x, u, C1 = signals["x"], signals["u"], self._plant.C1
        if setpoints.offsets is not None:
            x = x - setpoints.offsets
        if isinstance(self._figure, RunCost):
            self.cost += self._figure.of(
                _by_node(x, setpoints.reference_x), _by_node(u, setpoints.reference_u)
            )
            return
        x, y = _by_node(x, setpoints.reference_x), None
        if self.needs_y:
            y = signals["y"] if drive.shift is None else signals["y"] - drive.shift
            y = y if drive.d is None else y - self._plant.D1 @ drive.d
            y = _by_node(y, None if setpoints.reference_x is None else setpoints.reference_x @ C1.T)
        elif self._uses_y:
            y = (x.reshape(-1, x.shape[2]) @ C1.T).reshape(*x.shape[:2], len(C1))
        u = u if drive.feedforward is None else u - drive.feedforward
        errors = self._figure.of(x, y, _by_node(u, setpoints.reference_u))
        self.cost += self._h * inner(errors, errors)
        self.error = float(np.abs(errors[-1]).max())


def _by_node(values: Array, reference: Array | None) -> Array:
    """The agents' signals and then the reference's, by step, node and entry."""
    if reference is not None:
        values = np.concatenate([values, reference[:, :, None]], axis=2)
    return values.transpose(0, 2, 1)
