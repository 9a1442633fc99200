"""Making the agents' own plants and controllers, as each agent would."""

from contextlib import ExitStack

import numpy as np

from h2sync.agents import LocalPlant, PlantSetup
from h2sync.agents.controllers.base import Controller, ControllerSetup
from h2sync.agents.plants.angles import turns_of
from h2sync.agents.plants.base import advice_of
from h2sync.common.arrays import Array
from h2sync.design import Design, discretise
from h2sync.scenario import Scenario

from ..prepare import own_controllers, own_plants


class OwnCode:
    """`plants` and `controllers` are by column, and close with `stack`. Their names are by id."""

    def __init__(self, scenario: Scenario, design: Design, timeout: int, stack: ExitStack) -> None:
        make_plants, make_controllers = own_plants(scenario, None), own_controllers(scenario)
        self.plant_names = {agent: str(make) for agent, make in make_plants.items()}
        self.controller_names = {agent: str(make) for agent, make in make_controllers.items()}
        self.plants: dict[int, LocalPlant] = {}
        self.controllers: dict[int, Controller] = {}
        self.turns: dict[int, Array] = {}
        """A whole turn for each output that is an angle, where samples begin with y."""
        model = scenario.plant
        self._outputs = len(model.C1), len(scenario.agents)
        setups = _controller_setups(scenario, design, timeout) if make_controllers else {}
        for column, agent in enumerate(scenario.agents if make_plants or make_controllers else ()):
            if agent in make_plants:
                matrices = scenario.agents[agent].x0, model.A, model.B, model.C1, model.E, model.D1
                setup = PlantSetup(agent, design.step, True, *map(np.array, matrices))
                self.plants[column] = make_plants[agent](setup)
                stack.callback(self.plants[column].close)
            if agent in make_controllers:
                self.controllers[column] = make_controllers[agent](setups[agent])
                stack.callback(self.controllers[column].close)
        for column, plant in self.plants.items():
            if (turns := turns_of(plant)) is not None and self.begins_with_y(column):
                self.turns[column] = turns

    def begins_with_y(self, column: int) -> bool:
        """Whether an agent's samples are the H2 controller's, or have the default form."""
        return bool(getattr(self.controllers.get(column), "default_form", True))

    def turns_by_column(self) -> Array | None:
        """`turns` by output and agent, with zero for the others. None if there are none."""
        if not self.turns:
            return None
        found = np.zeros(self._outputs)
        found[:, list(self.turns)] = np.transpose(list(self.turns.values()))
        return found

    def warnings(self) -> list[str]:
        """What the plants have warned of so far."""
        return [text for plant in self.plants.values() for text in advice_of(plant).warnings]


def _controller_setups(
    scenario: Scenario, design: Design, timeout: int
) -> dict[str, ControllerSetup]:
    graph, model = scenario.graph, scenario.plant
    heard: dict[str, dict[str, float]] = {node: {} for node in graph.nodes}
    listeners: dict[str, dict[str, float]] = {node: {} for node in graph.nodes}
    for sender, receiver, weight in graph.node_links:
        heard[receiver][sender] = listeners[sender][receiver] = weight
    matrices = model.A, model.B, model.C1, design.F, design.G, *discretise(model.A, design.step)
    A, B, C1, F, G, Phi, S = map(np.array, matrices)
    return {
        agent: ControllerSetup(
            *(agent, design.step, design.delay, heard[agent], listeners[agent]),
            *(A, B, C1, F, G, Phi, S),
            integral=design.integral,
            missing=design.missing,
            timeout_steps=timeout,
        )
        for agent in graph.agents
    }
