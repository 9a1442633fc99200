"""The linear part of the links: pairs of samples, what stands in for missing ones, and the sums.

A link's *terms* are the receiver's sample less the sender's, and below them the sender's own if a
law takes `heard`.
"""

import numpy as np
from numpy.typing import NDArray

from h2sync.common.arrays import Array, nearest_turn

from .laws import Laws
from .observers import Observers
from .signals import Drive
from .stores import LinkDelays, Register, Store
from .wiring import Flags, Wiring


class Exchange:
    """`width` is that of the samples which the observers and the laws read.

    `rules` says for each link what stands in for a missing sample, and is None if none can be.
    `turns` is by output and agent, and holds a whole turn where a plant measures an angle.
    """

    def __init__(
        self,
        wiring: Wiring,
        observers: Observers | None,
        laws: Laws | None,
        width: int,
        rules: NDArray[np.str_] | None,
        turns: Array | None,
    ) -> None:
        self._wiring, self._observers, self._laws = wiring, observers, laws
        self._width, self._turns, links = width, turns, len(wiring.senders)
        self._kinds = set() if laws is None else laws.sums
        self.rows = width * (1 + ("heard" in self._kinds))
        """The number of a link's terms."""
        self._holding = _some(rules, "hold")
        self._predicting = None if observers is None else _some(rules, "predict")
        self._held = Register(0 if self._holding is None else self.rows, links)
        predicts = observers is not None and self._predicting is not None
        self._estimates = Register(len(observers.matrix) if observers and predicts else 0, links)
        self._steered = (
            len(observers.F) // (1 + observers.integral) if observers and predicts else 0
        )
        # A class's sample has a size that is not known yet, and one row of zeros serves for any.
        rows = 1 if wiring.any_class else 2 * width + self._steered
        self._delays = LinkDelays(wiring.delays, rows)
        self._own = self._mine = self._shared = np.zeros((0, links))
        self.stores: list[Store] = [self._held, self._estimates, *self._delays.lines]

    @property
    def _predicts(self) -> bool:
        """Whether any link keeps an estimate of its neighbour."""
        return self._estimates.size > 0

    def pair(self, own: Array, drive: Drive) -> Array:
        """Take what the agents send at this step, and return the sample due on each link."""
        mine = own.take(self._wiring.receivers, axis=1)
        theirs, shared = own.take(self._wiring.senders, axis=1), drive.shared
        if self._delays.lines:
            steering = np.zeros((self._steered, mine.shape[1]))
            if shared is not None and self._steered:
                steering += shared
            due = self._delays.push(np.concatenate([mine, theirs, steering]))
            mine, theirs, shared = np.split(due, [len(own), 2 * len(own)])
        self._own, self._mine, self._shared = own, mine, mine[:0] if shared is None else shared
        return theirs

    def terms(self, theirs: Array) -> Array:
        """The terms by entry and link, if the receivers use these samples."""
        mine, theirs = self._mine[: self._width], theirs[: self._width]
        if self._turns is not None:
            theirs = self._turned(theirs, mine, self._wiring.receivers)
        return (
            mine - theirs if self.rows == self._width else np.concatenate([mine - theirs, theirs])
        )

    def stand_ins(self) -> Array:
        """What each link's rule would use in place of its `terms`."""
        if self._holding is True:
            return self._held.value
        found = np.zeros((self.rows, len(self._wiring.senders)))
        if (observers := self._observers) is not None and self._predicts:
            # The silent neighbour is taken to have the shared steering, and to react to us alone.
            estimates, p = self._estimates.value, len(observers.C1)
            inputs = self._wiring.back_weights * observers.F.dot(estimates)
            inputs += self._mine[p : observers.width]
            if len(self._shared):
                inputs[: self._steered] -= self._shared
            found[:p], found[p : observers.width] = observers.C1.dot(estimates), inputs
        return found if self._holding is None else np.where(self._holding, self._held.value, found)

    def deliver(self, sample: Array, drive: Drive, used: Array | None) -> None:
        """Give the controllers the sums of the terms `used`, or with None of all true ones."""
        wiring, observers, width = self._wiring, self._observers, self._width
        sample = sample[:width]
        if used is None and self._turns is not None:
            used = self.terms(self.pair(sample, drive))
        diff = wiring.laplacian(sample) if used is None else wiring.gather(used[:width])
        sums = {"diff": diff}
        if "heard" in self._kinds:
            sums["heard"] = (
                wiring.adjacency(sample) if used is None else wiring.gather(used[width:])
            )
        if "sensed" in self._kinds:
            sums["sensed"] = diff.copy() if used is None else self._sensed(sample)
        if drive.reference is not None:
            self._add_reference(sums, sample, sample if used is None else self._own[:width], drive)
        if observers is not None:
            observers.observe(diff[: observers.width])
        if self._laws is not None:
            self._laws.hear(sums)
        if used is not None and self._holding is not None:
            self._held.value = used
        if used is not None and observers is not None and self._predicts:
            both = np.concatenate([self._estimates.value, used[: observers.width]])
            self._estimates.value = observers.matrix @ both

    def _sensed(self, sample: Array) -> Array:
        wiring = self._wiring
        if self._turns is None:
            return wiring.laplacian(sample)
        mine, theirs = sample.take(wiring.receivers, axis=1), sample.take(wiring.senders, axis=1)
        return wiring.gather(mine - self._turned(theirs, mine, wiring.receivers))

    def _add_reference(
        self, sums: dict[str, Array], sample: Array, own: Array, drive: Drive
    ) -> None:
        assert drive.reference is not None
        pinned, pins = self._wiring.pinned, self._wiring.pins
        heard = np.zeros((len(sample), len(pinned)))
        heard[: len(drive.reference)] = drive.reference
        if self._laws is not None:
            self._laws.complete(heard, drive)
        for kind, total in sums.items():
            mine = (sample if kind == "sensed" else own).take(pinned, axis=1)
            theirs = heard if self._turns is None else self._turned(heard, mine, pinned)
            total[:, pinned] += pins * (theirs if kind == "heard" else mine - theirs)

    def _turned(self, theirs: Array, mine: Array, receivers: NDArray[np.intp]) -> Array:
        assert self._turns is not None
        p = len(self._turns)
        near = nearest_turn(theirs[:p], mine[:p], self._turns[:, receivers])
        return np.concatenate([near, theirs[p:]])


def _some(rules: NDArray[np.str_] | None, rule: str) -> Flags | bool | None:
    """The links that have a rule: True for all, and None for none."""
    if rules is None or not (links := rules == rule).any():
        return None
    return True if links.all() else np.asarray(links)
