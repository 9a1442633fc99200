"""All of the user's code in a simulation: making it, and closing it."""

from collections.abc import Mapping
from contextlib import ExitStack

import numpy as np

from h2sync.agents.controllers.base import Controller, ControllerFactory, ControllerSetup
from h2sync.agents.plants.base import PlantFactory, WorldFactory, advice_of
from h2sync.agents.usercode.calls import Worker
from h2sync.agents.usercode.sharing import SharedState
from h2sync.common.arrays import Array
from h2sync.plan.compile import RunPlan
from h2sync.plan.links import faults_by_link
from h2sync.scenario.laws.network import static_laws

from .own_plants import OwnPlants


class OwnCode:
    """All of the user's code in a run. It closes with `stack`.

    `controllers` are the classes by column, and their names are by id. `static` has a name too, but
    the matrices serve it. `host` does work that calls this code.
    """

    def __init__(
        self,
        plan: RunPlan,
        make_plants: Mapping[str, PlantFactory],
        make_controllers: Mapping[str, ControllerFactory],
        make_world: WorldFactory | None,
        stack: ExitStack,
    ) -> None:
        scenario, worker = plan.scenario, Worker()
        stack.callback(worker.end)
        self.host = worker.host
        self._shared = SharedState([*make_plants.values(), *make_controllers.values()])
        self._outputs = len(scenario.plant.C1), len(scenario.agents)
        self.controller_names = {agent: str(make) for agent, make in make_controllers.items()}
        self.controllers: dict[int, Controller] = {}
        self.static = static_laws(scenario, plan.run.step, plan.run.delay)
        classes = make_controllers.keys() - self.static.keys()
        setups = _controller_setups(plan) if classes else {}
        with worker.shared():
            self.plants = OwnPlants(plan, make_plants, make_world, stack)
            for column, agent in enumerate(scenario.agents if classes else ()):
                if agent in classes:
                    self.controllers[column] = make_controllers[agent](setups[agent])
                    stack.callback(self.controllers[column].close)
        names = list(scenario.agents)
        self.same_step = {names[c] for c, each in self.controllers.items() if each.same_step}
        """The agents whose class acts within the step."""
        self.may_be_silent = not all(map(self.begins_with_y, self.controllers))
        """Whether some class makes its own samples, and so may give None."""
        self.plant_names = self.plants.names
        self.turns = {c: each for c, each in self.plants.turns.items() if self.begins_with_y(c)}
        """A whole turn for each output that is an angle, where samples begin with y."""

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
        """What there is to say of the code, once the run is over."""
        advice = (text for each in self.controllers.values() for text in advice_of(each).warnings)
        return [*self.plants.warnings(), *advice, *self._shared.warnings()]


def _controller_setups(plan: RunPlan) -> dict[str, ControllerSetup]:
    graph, design, run = plan.scenario.graph, plan.design, plan.run
    heard: dict[str, dict[str, float]] = {node: {} for node in graph.nodes}
    listeners: dict[str, dict[str, float]] = {node: {} for node in graph.nodes}
    for sender, receiver, weight in graph.node_links:
        heard[receiver][sender] = listeners[sender][receiver] = weight
    delays: dict[str, dict[str, int]] = {agent: {} for agent in graph.agents}
    if run.links is not None:
        for link, faults in zip(graph.links, faults_by_link(run.links, graph.links), strict=True):
            delays[link[1]] |= {link[0]: faults.delay} if faults.delay else {}
    matrices = run.A, run.B, run.C1, design.F, design.G, run.Phi, run.S
    A, B, C1, F, G, Phi, S = map(np.array, matrices)
    return {
        agent: ControllerSetup(
            *(agent, design.step, design.delay, heard[agent], listeners[agent]),
            *(A, B, C1, F, G, Phi, S),
            integral=design.integral,
            missing=design.missing,
            timeout_steps=run.hold_steps,
            seed=run.seed,
            link_delays=delays[agent],
        )
        for agent in graph.agents
    }
