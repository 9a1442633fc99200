"""The plants that users bring: one by one, many of one function together, or all in a world."""

from collections.abc import Mapping
from contextlib import ExitStack

import numpy as np
from numpy.typing import NDArray

from h2sync.agents.plants.angles import turns_of
from h2sync.agents.plants.base import (
    LocalPlant,
    PlantFactory,
    PlantSetup,
    World,
    WorldFactory,
    advice_of,
    joined,
)
from h2sync.common.arrays import Array
from h2sync.plan.compile import RunPlan


class OwnPlants:
    """Signals are by entry and agent. All plants close with `stack`.

    Attributes
    ----------
    names : dict of str to str
        What runs in place of the nominal model, by id.
    turns : dict of int to ndarray
        By column, a whole turn for each output that is an angle.
    everywhere : bool
        Whether no agent is left with the nominal model.
    """

    def __init__(
        self,
        plan: RunPlan,
        factories: Mapping[str, PlantFactory],
        world: WorldFactory | None,
        stack: ExitStack,
    ) -> None:
        agents = list(plan.scenario.agents)
        self.names = {name: str(make) for name, make in factories.items()}
        self._plants: dict[int, LocalPlant] = {}
        self._worlds: list[tuple[slice | NDArray[np.intp], World]] = []
        if world is not None:
            self.names = dict.fromkeys(agents, str(world))
            self._worlds.append((slice(None), world(joined([_setup(plan, a) for a in agents]))))
            stack.callback(self._worlds[0][1].close)
        alike: dict[int, list[int]] = {}
        for column, agent in enumerate(agents if factories else ()):
            if agent in factories:
                alike.setdefault(id(factories[agent]), []).append(column)
        for columns in alike.values():
            make, setups = factories[agents[columns[0]]], [_setup(plan, agents[c]) for c in columns]
            if hasattr(make, "together") and (group := make.together(setups)) is not None:
                stack.callback(group.close)
                rows = slice(None) if len(columns) == len(agents) else np.array(columns)
                self._worlds.append((rows, group))
                continue
            for column, setup in zip(columns, setups, strict=True):
                self._plants[column] = make(setup)
                stack.callback(self._plants[column].close)
        self._plants = dict(sorted(self._plants.items()))
        turns = ((column, turns_of(plant)) for column, plant in self._plants.items())
        self.turns = {column: each for column, each in turns if each is not None}
        self.everywhere = len(self.names) == len(agents)

    def __bool__(self) -> bool:
        return bool(self.names)

    def measure(self, d: Array, x: Array, y: Array) -> None:
        """Write the plants' columns of x and y. x is NaN where it is hidden."""
        d, x, y = d.T, x.T, y.T
        for rows, world in self._worlds:
            y[rows] = world.measure(d[rows])
            x[rows] = np.nan if (state := world.state()) is None else state
        for row, plant in self._plants.items():
            y[row] = plant.measure(d[row])
            x[row] = np.nan if (state := plant.state()) is None else state

    def advance(self, u: Array, d: Array) -> None:
        """Apply u and d for one step."""
        u, d = u.T, d.T
        for rows, world in self._worlds:
            world.advance(u[rows], d[rows])
        for row, plant in self._plants.items():
            plant.advance(u[row], d[row])

    def warnings(self) -> list[str]:
        """What the plants have warned of so far."""
        everything = [*self._plants.values(), *(world for _, world in self._worlds)]
        return [text for each in everything for text in advice_of(each).warnings]


def _setup(plan: RunPlan, agent: str) -> PlantSetup:
    model, run, x0 = plan.scenario.plant, plan.run, np.array(plan.scenario.agents[agent].x0)
    A, B, C1, E, D1 = map(np.array, (model.A, model.B, model.C1, model.E, model.D1))
    return PlantSetup(
        agent,
        run.step,
        True,
        x0,
        A,
        B,
        C1,
        E,
        D1,
        seed=run.seed,
        discrete=run.discrete,
        hidden=run.hidden,
    )
