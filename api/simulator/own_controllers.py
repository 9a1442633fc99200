"""The agents that run a controller of their own, beside those that the matrices serve."""

from collections import deque
from collections.abc import Mapping

import numpy as np

from h2sync.agents.controllers.base import Controller
from h2sync.common.arrays import Array, nearest_turn
from h2sync.common.errors import ControllerError, RunError
from h2sync.wire.messages.links import REFERENCE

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
        while self._pending:
            self._receive()

    def states(self) -> dict[int, Array]:
        """What each controller shows as w."""
        shown = {column: each.state() for column, each in self._controllers.items()}
        return {column: np.zeros(0) if w is None else w for column, w in shown.items()}

    def _receive(self) -> None:
        step, samples, heard, states = self._pending.popleft()
        try:
            before = self.states()
            for column, controller in self._controllers.items():
                controller.receive(samples[column], heard[column])
        except ControllerError as error:
            raise ControllerError(f"at step {step}, {error}") from error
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
