"""The sampled network in matrix form, one step of all agents at a time."""

import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from h2sync.common.arrays import Array, inner
from h2sync.common.laws import Law
from h2sync.plan.compile import RunPlan

from .exchange import Exchange
from .laws import Laws
from .observers import Observers
from .own_controllers import OwnControllers
from .own_plants import OwnPlants
from .signals import Drive, Step
from .stores import Register, Store
from .wiring import Flags, Wiring

Judge = Callable[[Array, Array, Drive], Array]
"""From a step's samples, its y and its drive to the terms that the links' receivers use."""


class TooLargeError(Exception):
    """The sample of the agent in this column has reached the run's limit."""

    def __init__(self, column: int) -> None:
        self.column = column


@dataclass(frozen=True)
class Departures:
    """All that is not linear. `limits` are on u, and `largest` is on the norm of a sample.

    `turns` is by output and agent, and holds a whole turn where a plant measures an angle.
    `host` does work that calls users' code, in the thread where that belongs.
    """

    limits: tuple[Array, Array] | None = None
    largest: float = np.inf
    plants: OwnPlants | None = None
    controllers: OwnControllers | None = None
    turns: Array | None = None
    host: Callable[..., Any] = operator.call


class Protocol:
    """Without departures, a `step` is linear. x is NaN where it is not visible.

    `static` has that controller as a law, for each agent that runs it.
    `rules` says for each link what stands in for a missing sample, and is None if none can be.
    """

    def __init__(
        self,
        plan: RunPlan,
        static: Mapping[str, Law],
        wiring: Wiring,
        rules: NDArray[np.str_] | None,
        departures: Departures,
    ) -> None:
        plant, design = plan.scenario.plant, plan.design
        (n, m), p, agents = plant.B.shape, len(plant.C1), len(wiring.names)
        self._departures, self._C1, self._D1 = departures, plant.C1, plant.D1
        self._nominal = departures.plants is None or not departures.plants.everywhere
        Phi, S = plant.hold(design.step)
        self._motion, self._SE = np.hstack([Phi, S @ plant.B]), S @ plant.E
        self._no_d, self._no_u = np.zeros((plant.E.shape[1], agents)), np.zeros((m, agents))

        h2 = np.array([each.h2 for each in plan.scenario.agents.values()])
        self._observers = observers = Observers(plant, design, h2) if h2.any() else None
        self.laws = laws = Laws(plan, static, wiring) if plan.laws or static else None
        self.state_sizes = h2 * (len(observers.states) if observers else 0)
        self.sample_sizes = h2 * (observers.width if observers else 0)
        """By agent, as `state_sizes` is. Both are zero where a class runs."""
        self.reads = self.sample_sizes.copy()
        """How much of a neighbour's sample each of the others needs."""
        late: Flags = np.zeros(agents, dtype=bool)
        if laws is not None:
            self.state_sizes += laws.state_sizes
            self.sample_sizes += laws.sample_sizes
            self.reads += laws.reads
            late |= laws.same_step
        if departures.controllers is not None:
            late[departures.controllers.same_step] = True
        self._late = late if late.any() else None
        self._width = max(p + m, int(self.sample_sizes.max()))
        self._shown = int(self.state_sizes.max())
        self.exchange = Exchange(wiring, observers, laws, self._width, rules, departures.turns)

        self._x = Register(n, agents)
        parts = (each for each in (observers, laws, self.exchange) if each is not None)
        stores = (store for part in parts for store in part.stores)
        self._stores: list[Store] = [self._x, *(store for store in stores if store.size)]
        self.size = sum(store.size for store in self._stores)
        """The length of `state()`."""
        self.limited: Flags = np.zeros(agents, dtype=bool)
        """The agents whose input has been clipped."""
        self.clips = 0
        """Grows with each step in which that happens."""

    @property
    def x(self) -> Array:
        """The plants' states."""
        return self._x.value

    @property
    def w(self) -> Array:
        """The states of the observers and of the laws, filled up with zeros."""
        if self.laws is None and self._observers is not None:
            return self._observers.states
        w = np.zeros((self._shown, self._no_u.shape[1]))
        if self._observers is not None:
            states = self._observers.states
            w[: len(states)] = states
        if self.laws is not None:
            self.laws.show(w)
        return w

    def state(self) -> Array:
        """The whole state as one vector. It begins with x, by entry and agent."""
        return np.concatenate([store.flat() for store in self._stores])

    def assume(self, state: Array) -> None:
        """Go on from such a vector."""
        start = 0
        for store in self._stores:
            store.assume(state[start : start + store.size])
            start += store.size

    def start(self, x0: Array) -> None:
        """Put the plants at x(0), and the laws at their initial states."""
        self._x.value = np.array(x0, order="C")
        if self.laws is not None:
            self.laws.start()

    def measure(self, d: Array | None) -> Array:
        """y at the present step."""
        y: Array = self._C1.dot(self._x.value)
        if d is not None and self._nominal:
            y += self._D1.dot(d)
        if (plants := self._departures.plants) is not None:
            plants.measure(self._no_d if d is None else d, self._x.value, y)
        return y

    def step(self, drive: Drive, judge: Judge | None) -> Step:
        """Measure and send, hear, act and move. Without a `judge`, every sample arrives.

        Most agents act before they send, since their samples carry u. Those that are same_step
        act once they have heard.
        """
        own, observers, laws = self._departures, self._observers, self.laws
        x, w, y = self._x.value, self.w, self.measure(drive.d)
        error = y if drive.shift is None else y - drive.shift

        wanted = self._no_u if observers is None else observers.act()
        if laws is not None or own.controllers is not None:
            wanted = self._act(error, wanted, same_step=False)
        u, applied, excess = self._apply(wanted, drive, self._late)
        known = u if self._late is None else np.where(self._late, 0.0, u)
        if observers is None:
            sample = np.concatenate([error, known])
        else:
            sample = observers.sample(error, known, excess)
        if laws is not None:
            sample = _widened(sample, self._width)
            laws.share(sample, x, drive)
        whole = sample
        if own.controllers is not None:
            whole = own.controllers.sample(sample, known)
            sample = whole[: len(sample)]
        self._check(whole)

        used = None if judge is None else judge(whole, y, drive)
        if observers is not None or laws is not None:
            self.exchange.deliver(sample, drive, used)
        if own.controllers is not None:
            own.controllers.hear(whole, drive)
        if self._late is not None:
            u, applied, _ = self._apply(self._act(error, wanted, same_step=True), drive, None)
            self._check(u)
        if laws is not None:
            laws.update(error, u)

        if self._nominal:
            self._x.value = self._motion.dot(np.concatenate([x, applied]))
            if drive.d is not None:
                self._x.value += self._SE.dot(drive.d)
        else:
            self._x.value = np.zeros(x.shape)
        if own.plants is not None:
            own.plants.advance(applied, self._no_d if drive.d is None else drive.d)
        return Step(x, w, applied, y, sample)

    def _act(self, y: Array, u: Array, *, same_step: bool) -> Array:
        u = u.copy()
        if self.laws is not None:
            self.laws.act(y, u, same_step=same_step)
        if self._departures.controllers is not None:
            self._departures.controllers.act(y, u, same_step=same_step)
        return u

    def _apply(
        self, u: Array, drive: Drive, undecided: Flags | None
    ) -> tuple[Array, Array, Array | None]:
        """u as samples and laws have it, as the plants get it, and what the limits have cut off."""
        for steering in (drive.shared, drive.own):
            u = u if steering is None else u + steering
        wanted = u if drive.feedforward is None else u + drive.feedforward
        if (limits := self._departures.limits) is None:
            return u, wanted, None
        applied = np.minimum(np.maximum(wanted, limits[0]), limits[1])
        excess = wanted - applied
        if undecided is not None:
            excess[:, undecided] = 0
        if not excess.any():
            return u, applied, None
        self.limited |= excess.any(axis=0)
        self.clips += 1
        return (
            applied if drive.feedforward is None else applied - drive.feedforward,
            applied,
            excess,
        )

    def _check(self, signals: Array) -> None:
        largest = self._departures.largest
        if not inner(signals, signals) < largest**2 / 2:
            norms = np.hypot.reduce(np.abs(signals), axis=0)
            if not norms.max() < largest:
                raise TooLargeError(int(norms.argmax()))


def _widened(sample: Array, width: int) -> Array:
    if len(sample) >= width:
        return sample
    return np.concatenate([sample, np.zeros((width - len(sample), sample.shape[1]))])
