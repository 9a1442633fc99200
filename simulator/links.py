"""The samples that loss and outages take, for all links and many steps at once."""

import numpy as np
from numpy.typing import NDArray

from h2sync.common.arrays import Array
from h2sync.wire.messages.links import LinkModel, Outage

from .disturbances import Streams
from .wiring import Flags, Wiring


class Losses:
    """Blocks must be asked for in order, since a burst goes on from one to the next."""

    def __init__(self, model: LinkModel, wiring: Wiring, seed: int) -> None:
        self._model, self._links = model, len(wiring.senders)
        lossy = wiring.graph.links if model.loss else ()
        self._streams = Streams(f"loss/{seed}/{sender}/{receiver}" for sender, receiver, _ in lossy)
        self._outages = [(outage, _links_of(outage, wiring)) for outage in model.outages]
        self._last = np.zeros(self._links, dtype=bool)

    def block(self, first: int, count: int) -> Flags:
        """By step and link, for `count` steps from `first`, whether the sample is lost."""
        lost = np.zeros((count, self._links), dtype=bool)
        if self._model.loss:
            lost |= self._by_chance(first, count)
        steps = np.arange(first, first + count)
        for outage, links in self._outages:
            since = steps - outage.first
            into = since % outage.period if outage.period else since
            lost[np.ix_((since >= 0) & (into < outage.length), links)] = True
        return lost

    def _by_chance(self, first: int, count: int) -> Flags:
        draws, loss, burst = (
            self._streams.uniform(first, count),
            self._model.loss,
            self._model.burst,
        )
        if burst is None:
            return draws <= loss
        stays, begins = 1 - 1 / burst, loss / (burst * (1 - loss))
        after_lost, after_kept = draws <= stays, draws <= begins
        if not first:
            after_lost[0] = after_kept[0] = draws[0] <= loss
        # Where the two agree, the past does not matter. Each step since the last of those has kept
        # its outcome or, if bursts begin more readily than they go on, turned it round.
        since = run_lengths(after_lost != after_kept, np.zeros(self._links, dtype=np.int64))
        outcomes = np.vstack([self._last, after_kept])
        lost = np.take_along_axis(outcomes, np.arange(1, count + 1)[:, None] - since, axis=0)
        if begins > stays:
            lost ^= since % 2 == 1
        self._last = lost[-1]
        return lost


def run_lengths(flags: Flags, before: NDArray[np.int64]) -> NDArray[np.int64]:
    """For how many steps in a row each column has been true, after `before` earlier ones."""
    steps = np.arange(len(flags))[:, None]
    lengths: NDArray[np.int64] = steps - np.maximum.accumulate(np.where(flags, -1 - before, steps))
    return lengths


def _links_of(outage: Outage, wiring: Wiring) -> NDArray[np.intp]:
    covered = np.ones(len(wiring.senders), dtype=bool)
    for name in (outage.agent, outage.other or outage.agent):
        covered &= (wiring.senders == wiring.columns[name]) | (
            wiring.receivers == wiring.columns[name]
        )
    return np.flatnonzero(covered)


_TIMEOUTS = {"hold": 1, "predict": 10, "zero": 0}
"""For how many link timeouts each rule stands in. After that, the difference is zero."""


class Reception:
    """`largest` is max_difference by output and link, and `timeout` counts steps."""

    def __init__(self, links: int, rule: str, timeout: int, largest: Array | None) -> None:
        self._timeout, self._largest = timeout, largest
        self._patience = min(_TIMEOUTS[rule] * timeout, 2**62)
        self._streaks: NDArray[np.int64] = np.zeros(links, dtype=np.int64)
        self._refusals: NDArray[np.int64] = np.zeros(links, dtype=np.int64)
        self.missed = 0
        self.shut: Flags = np.zeros(links, dtype=bool)
        """The links that max_difference has kept shut for longer than the timeout."""
        self.refusing = 0
        """The number of steps in which it has kept any sample out."""

    @property
    def screens(self) -> bool:
        """Whether samples can be missing for their values."""
        return self._largest is not None

    def too_far(self, differences: Array) -> Flags:
        """Where max_difference is passed, for differences by entry and link, or a block of them."""
        assert self._largest is not None
        apart = np.abs(differences[..., : len(self._largest), :]) > self._largest
        return np.asarray(apart.any(axis=-2))

    def step(self, lost: Flags, differences: Array) -> tuple[Flags, Flags]:
        """Take a step. Return the links whose sample is missing, and those that get a stand-in."""
        missed = lost
        if self._largest is not None:
            refused = self.too_far(differences) & ~lost
            self._refusals = (self._refusals + refused) * (refused | lost)
            self.shut |= self._refusals > self._timeout
            self.refusing += bool(refused.any())
            missed = lost | refused
        self._streaks = (self._streaks + 1) * missed
        self.missed += int(np.count_nonzero(missed))
        return missed, missed & (self._streaks <= self._patience)

    def foresee(self, lost: Flags) -> Flags:
        """Which links get a stand-in in a block whose missing samples are just those `lost`."""
        return lost & (run_lengths(lost, self._streaks) <= self._patience)

    def take(self, lost: Flags) -> None:
        """Take such a block."""
        all_lost = lost.all(axis=0)
        self._streaks = np.where(all_lost, self._streaks + len(lost), lost[::-1].argmin(axis=0))
        self._refusals = self._refusals * all_lost
        self.missed += int(np.count_nonzero(lost))
