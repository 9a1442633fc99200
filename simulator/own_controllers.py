"""The agents that run a class as their controller, beside those that the matrices serve."""

from collections import deque
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from h2sync.agents.controllers.base import Controller
from h2sync.common.arrays import Array, nearest_turn
from h2sync.common.errors import ControllerError, RunError
from h2sync.wire.messages.links import REFERENCE

from .signals import Drive
from .wiring import Flags, Wiring

_NO_STATE = np.zeros(0)


class _Pending(NamedTuple):
    """One step's samples by receiver, and the states that the receivers had just before them."""

    step: int
    own: dict[int, Array]
    heard: dict[int, dict[str, Array | None]]
    before: dict[int, Array]


class OwnControllers:
    """Calls each controller as an agent does. A step is `act`, `sample`, `hear` and `end_step`.

    A step's samples are passed on `delay` steps later: to the controllers that are same_step in
    `hear`, after which these `act`, and to the others in `end_step`.
    """

    def __init__(
        self, controllers: Mapping[int, Controller], wiring: Wiring, delay: int, turns: Array | None
    ) -> None:
        self._controllers, self._wiring, self._delay = controllers, wiring, delay
        self._turns = turns
        self.same_step = [c for c, each in controllers.items() if each.same_step]
        self._lagging = sorted(controllers.keys() - set(self.same_step))
        self._plain = [c for c in self._lagging if getattr(controllers[c], "default_form", False)]
        """The columns whose samples are y and u joined, which takes no call."""
        self._others = sorted(controllers.keys() - set(self._plain))
        self._columns, self._plain_columns = np.array(list(controllers)), np.array(self._plain, int)
        self._links: dict[int, list[tuple[str, int, int]]] = {column: [] for column in controllers}
        ends = zip(wiring.senders.tolist(), wiring.receivers.tolist(), strict=True)
        for link, (sender, receiver) in enumerate(ends):
            if receiver in controllers:
                self._links[receiver].append((wiring.names[sender], link, sender))
        self._pinned = set(wiring.pinned.tolist())
        self._pending: deque[_Pending] = deque()
        self._step, self._widest, self._laws = 0, 0, False
        self._sizes = self._reads = [0] * len(wiring.names)
        self._arrived: tuple[Array, Array, Flags] | None = None
        self.samples: dict[int, Array] = {}
        """The latest of each controller, by column."""
        self.silent: list[int] = []
        """The columns of those that gave None for it at this step."""
        self.receiving: int | None = None
        """The step whose samples are being passed on, while that lasts."""

    def expect(self, sizes: NDArray[np.intp], reads: NDArray[np.intp], *, laws: bool) -> None:
        """Learn the other agents' sizes of samples, how much they read, and if some run laws."""
        self._sizes, self._reads, self._laws = sizes.tolist(), reads.tolist(), laws

    def act(self, y: Array, u: Array, *, same_step: bool) -> None:
        """Write the inputs of the controllers that are `same_step`, or of the others, into u."""
        self._y = y
        if columns := self.same_step if same_step else self._lagging:
            rows = y.T
            u.T[columns] = [self._controllers[column].act(rows[column]) for column in columns]

    def sample(self, others: Array, u: Array) -> Array:
        """All samples, filled up with zeros: the controllers' own, and those of the `others`."""
        before, self.silent = self.samples, []
        plain = np.concatenate([self._y, u]).take(self._plain_columns, axis=1)
        self.samples = dict(zip(self._plain, plain.T, strict=True))
        for column in self._others:
            controller = self._controllers[column]
            applied = None if controller.same_step else u[:, column]
            sample = controller.sample(self._y[:, column], applied)
            if sample is None and not self._step:
                raise ControllerError(
                    f"the controller of agent {self._wiring.names[column]} gave None for its first "
                    "sample, so neighbours have none to go on with: return one at the first step"
                )
            if sample is None:
                self.silent.append(column)
            self.samples[column] = before[column] if sample is None else sample
        if not self._step:
            self._check_sizes()
            self._widest = max(len(others), *self._sizes)
        if plain.shape == (self._widest, others.shape[1]):
            return plain
        everyone = np.zeros((self._widest, others.shape[1]))
        everyone[: len(others)] = others
        everyone[:, self._columns] = 0
        everyone[: len(plain), self._plain_columns] = plain
        for column in self._others:
            everyone[: self._sizes[column], column] = self.samples[column]
        return everyone

    def arrive(self, own: Array, theirs: Array, there: Flags) -> None:
        """Learn what the links have made of this step: `own` is by agent, and the rest by link."""
        self._arrived = own, theirs, there

    def hear(self, everyone: Array, drive: Drive) -> None:
        """Take this step's samples. Unless told by `arrive`, all are there as they were sent."""
        own, theirs, there = self._arrived or (everyone, everyone, None)
        by_agent = list(own.T)
        by_link, arrived = (None, None) if there is None else (theirs.T, there.tolist())
        pending = _Pending(self._step, {}, {}, {})
        for column, links in self._links.items():
            found: dict[str, Array | None] = {}
            size = self._sizes[column]
            cut = size < len(own)
            pending.own[column] = by_agent[column][:size] if cut else by_agent[column]
            pending.heard[column] = found
            for name, link, sender in links:
                if arrived is not None and not arrived[link]:
                    found[name] = None
                    continue
                sample = by_agent[sender] if by_link is None else by_link[link]
                sample = sample[:size] if cut else sample
                found[name] = sample if self._turns is None else self._turned(sample, own, column)
            if drive.reference is not None and column in self._pinned:
                assert drive.reference_x is not None
                y, u = np.split(drive.reference[:, 0], [len(self._y)])
                offered = self._controllers[column].offer(drive.reference_x[:, 0], y, u)
                found[REFERENCE] = self._turned(offered, own, column)
        self._pending.append(pending)
        if self.same_step and len(self._pending) > self._delay:
            self._receive(self._pending[0], self.same_step)

    def end_step(self) -> list[dict[int, Array]]:
        """The controllers' states of the step whose samples are due now, if there is one."""
        self._step += 1
        if len(self._pending) <= self._delay:
            return []
        return [self._receive(self._pending.popleft(), self._lagging)]

    def finish(self) -> Iterable[dict[int, Array]]:
        """Pass on the samples that are still under way when the run ends, and yield the states."""
        try:
            while self._pending:
                yield self._receive(self._pending.popleft(), list(self._controllers))
        except ControllerError as error:
            raise ControllerError(f"at step {self.receiving}, {error}") from error

    def states(self, columns: Iterable[int] | None = None) -> dict[int, Array]:
        """What each controller shows as w."""
        chosen = self._controllers if columns is None else columns
        shown = ((column, self._controllers[column].state()) for column in chosen)
        return {column: _NO_STATE if w is None else w for column, w in shown}

    def _receive(self, pending: _Pending, columns: list[int]) -> dict[int, Array]:
        self.receiving = pending.step
        pending.before.update(self.states(columns))
        for column in columns:
            self._controllers[column].receive(pending.own[column], pending.heard[column])
        self.receiving = None
        return pending.before

    def _turned(self, sample: Array, own: Array, column: int) -> Array:
        if self._turns is None or not (turns := self._turns[:, column]).any():
            return sample
        near = nearest_turn(sample[: len(turns)], own[: len(turns), column], turns)
        return np.concatenate([near, sample[len(turns) :]])

    def _check_sizes(self) -> None:
        wiring, sizes = self._wiring, self._sizes
        for column in self._controllers:
            sizes[column] = len(self.samples[column])
        for sender, receiver in zip(
            wiring.senders.tolist(), wiring.receivers.tolist(), strict=True
        ):
            if not self._fits(sender, receiver):
                raise RunError(
                    f"at step 0, the sample of agent {wiring.names[receiver]} has "
                    f"{sizes[receiver]} entries, but that of agent {wiring.names[sender]} has "
                    f"{sizes[sender]}: give neighbours controllers whose samples fit"
                )

    def _fits(self, sender: int, receiver: int) -> bool:
        """A longer sample is cut where its form is known, and a shorter must hold what is read."""
        theirs, ours = self._sizes[sender], self._sizes[receiver]
        if theirs <= ours:
            return theirs >= (self._reads[receiver] or ours)
        known = getattr(self._controllers.get(receiver), "default_form", True)
        return known and (self._laws or receiver in self.same_step)
