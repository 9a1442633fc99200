"""The agents that run a controller of their own, beside those that the matrices serve."""

from collections import deque
from collections.abc import Mapping
from contextlib import ExitStack

import numpy as np

from h2sync.agents.controllers.base import Controller, ControllerFactory, ControllerSetup
from h2sync.agents.plants.base import PlantFactory, WorldFactory
from h2sync.agents.usercode.calls import Worker
from h2sync.agents.usercode.sharing import SharedState
from h2sync.common.arrays import Array, nearest_turn
from h2sync.common.errors import ControllerError, RunError
from h2sync.plan.compile import RunPlan
from h2sync.wire.messages.links import REFERENCE

from .own_plants import OwnPlants
from .wiring import Flags, Wiring

_Heard = dict[int, dict[str, Array | None]]


class OwnControllers:
    """Calls each controller as an agent does: `receive` comes `delay` steps after `sample`."""

    def __init__(
        self, controllers: Mapping[int, Controller], wiring: Wiring, delay: int, turns: Array | None
    ) -> None:
        self._controllers, self._wiring, self._delay = controllers, wiring, delay
        self._turns = turns
        self._links: dict[int, list[tuple[int, int]]] = {column: [] for column in controllers}
        ends = zip(wiring.senders.tolist(), wiring.receivers.tolist(), strict=True)
        for link, (sender, receiver) in enumerate(ends):
            if receiver in controllers:
                self._links[receiver].append((link, sender))
        self._pinned = set(wiring.pinned.tolist())
        self._pending: deque[tuple[int, dict[int, Array], _Heard, list[dict[int, Array]]]] = deque()
        self.samples: dict[int, Array] = {}
        """Those of the latest step, by column."""
        self.receiving: int | None = None
        """The step whose samples are being passed on, while that lasts."""

    def __len__(self) -> int:
        return len(self._controllers)

    def act(self, y: Array, u: Array) -> Array:
        """u, with the controllers' own in their columns."""
        self._y, u = y, u.copy()
        for column, controller in self._controllers.items():
            u[:, column] = controller.act(y[:, column])
        return u

    def sample(self, everyone: Array, u: Array) -> dict[int, Array]:
        """The controllers' samples. As much of each as fits replaces its column of `everyone`."""
        self.samples = {}
        for column, controller in self._controllers.items():
            self.samples[column] = sample = controller.sample(self._y[:, column], u[:, column])
            everyone[: len(sample), column] = sample[: len(everyone)]
            everyone[len(sample) :, column] = 0
        return self.samples

    def hear(
        self,
        step: int,
        everyone: Array,
        reference: Array | None,
        missed: Flags | None,
        states: list[dict[int, Array]],
    ) -> None:
        """Take a step's samples, and pass on those that are due.

        When this step's are, the controllers' states from just before are added to `states`.
        """
        if not step:
            self._check_sizes(len(everyone))
        heard: _Heard = {}
        for column, links in self._links.items():
            heard[column] = found = {}
            for link, sender in links:
                sample = self.samples[sender] if sender in self.samples else everyone[:, sender]
                lost = missed is not None and missed[link]
                found[self._wiring.names[sender]] = None if lost else self._turned(sample, column)
            if reference is not None and column in self._pinned:
                found[REFERENCE] = self._turned(reference[:, 0], column)
        self._pending.append((step, self.samples, heard, states))
        if len(self._pending) > self._delay:
            self._receive()

    def finish(self) -> None:
        """Pass on the samples that are still under way when the run ends."""
        try:
            while self._pending:
                self._receive()
        except ControllerError as error:
            raise ControllerError(f"at step {self.receiving}, {error}") from error

    def states(self) -> dict[int, Array]:
        """What each controller shows as w."""
        shown = {column: each.state() for column, each in self._controllers.items()}
        return {column: np.zeros(0) if w is None else w for column, w in shown.items()}

    def _receive(self) -> None:
        self.receiving, samples, heard, states = self._pending.popleft()
        before = self.states()
        for column, controller in self._controllers.items():
            controller.receive(samples[column], heard[column])
        self.receiving = None
        states.append(before)

    def _turned(self, sample: Array, column: int) -> Array:
        if self._turns is None or not (turns := self._turns[:, column]).any():
            return sample
        near = nearest_turn(sample[: len(turns)], self.samples[column][: len(turns)], turns)
        return np.concatenate([near, sample[len(turns) :]])

    def _check_sizes(self, default: int) -> None:
        wiring, sizes = self._wiring, np.full(len(self._wiring.names), default)
        sizes[list(self.samples)] = [len(each) for each in self.samples.values()]
        for link in np.flatnonzero(sizes[wiring.senders] != sizes[wiring.receivers])[:1]:
            sender, receiver = wiring.senders[link], wiring.receivers[link]
            raise RunError(
                f"at step 0, the sample of agent {wiring.names[receiver]} has {sizes[receiver]} "
                f"entries, but that of agent {wiring.names[sender]} has {sizes[sender]}: give "
                "neighbours controllers whose samples fit"
            )


class OwnCode:
    """All of the user's code in a run. It closes with `stack`.

    `controllers` are by column, and their names by id. `host` does work that calls this code.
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
        setups = _controller_setups(plan) if make_controllers else {}
        with worker.shared():
            self.plants = OwnPlants(plan, make_plants, make_world, stack)
            for column, agent in enumerate(scenario.agents if make_controllers else ()):
                if agent in make_controllers:
                    self.controllers[column] = make_controllers[agent](setups[agent])
                    stack.callback(self.controllers[column].close)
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
        return [*self.plants.warnings(), *self._shared.warnings()]


def _controller_setups(plan: RunPlan) -> dict[str, ControllerSetup]:
    graph, design, run = plan.scenario.graph, plan.design, plan.run
    heard: dict[str, dict[str, float]] = {node: {} for node in graph.nodes}
    listeners: dict[str, dict[str, float]] = {node: {} for node in graph.nodes}
    for sender, receiver, weight in graph.node_links:
        heard[receiver][sender] = listeners[sender][receiver] = weight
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
        )
        for agent in graph.agents
    }
