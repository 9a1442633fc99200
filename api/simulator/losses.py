"""The samples that loss and outages take, for all links and many steps at once."""

import numpy as np
from numpy.typing import NDArray

from h2sync.wire.messages.links import LinkModel, Outage

from .draws import Streams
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
