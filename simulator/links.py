"""What the seed and the schedules do to the samples, for all links and many steps at once."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from h2sync.common.arrays import Array
from h2sync.wire.messages.links import LinkFaults, LinkModel, Outage

from .disturbances import Streams
from .wiring import Flags, Wiring

Counts = NDArray[np.int64]


class Fates(NamedTuple):
    """What becomes of the samples, by the receiver's step and link. None stands for never.

    A sample is `missed`, or its link is `absent`, or its step is `between` those at which agents
    send. At most one of these holds. `published` is by step and agent, with None for always.
    """

    missed: Flags
    absent: Flags | None = None
    between: Flags | None = None
    published: Flags | None = None

    @property
    def gone(self) -> Flags:
        """Where no sample is accepted."""
        gone = self.missed if self.absent is None else self.missed | self.absent
        return gone if self.between is None else gone | self.between


class Schedule:
    """Blocks must be asked for in order, since a burst goes on from one to the next.

    `faults` and `deadlines`, in seconds, are by link. With `open_ended`, the signals may take more
    away, and so the fates have `absent` and `published` in any case.
    """

    def __init__(
        self,
        model: LinkModel,
        wiring: Wiring,
        faults: Sequence[LinkFaults],
        deadlines: Array,
        seed: int,
        *,
        open_ended: bool,
    ) -> None:
        self._model, self._wiring, self._open_ended = model, wiring, open_ended
        ends = [link[:2] for link in wiring.graph.links]
        late = [
            each.late_share(time) for each, time in zip(faults, deadlines.tolist(), strict=True)
        ]
        kinds = (
            ("loss", [each.loss for each in faults], [each.burst for each in faults]),
            ("latency", late, [None] * len(late)),
        )
        self._chances = [
            _Chance([f"{kind}/{seed}/{one}/{other}" for one, other in ends], shares, bursts)
            for kind, shares, bursts in kinds
            if any(shares)
        ]
        self._outages: dict[Outage, list[int]] = {}
        for link, each in enumerate(faults):
            for outage in each.outages:
                self._outages.setdefault(outage, []).append(link)
        there = [set(switch.links) for switch in model.switches]
        self._away = np.array([[end not in links for end in ends] for links in there], dtype=bool)
        self._firsts = np.array([switch.first for switch in model.switches], dtype=np.int64)
        self._longest = int(wiring.delays.max(initial=0))
        self._under_way = np.zeros((self._longest, len(ends)), dtype=bool)

    def block(self, first: int, count: int) -> Fates:
        """The fates of `count` steps from `first`."""
        model, delays = self._model, self._wiring.delays
        steps, lost = np.arange(first, first + count), np.zeros((count, len(delays)), dtype=bool)
        for chance in self._chances:
            lost[:, chance.links] |= chance.block(first, count)
        for outage, links in self._outages.items():
            since = steps - outage.first
            into = since % outage.period if outage.period else since
            lost[:, links] |= ((since >= 0) & (into < outage.length))[:, None]
        sent_at, absent, between, published = steps[:, None], None, None, None
        if self._longest:
            both = np.concatenate([self._under_way, lost])
            sent_at, self._under_way = sent_at - delays, both[count:]
            lost = np.take_along_axis(both, sent_at - first + self._longest, axis=0)
        if self._longest or model.switches or self._open_ended:
            absent = np.broadcast_to(sent_at < 0, lost.shape) | self._switched_off(sent_at)
            lost &= ~absent
        if model.every > 1:
            between = np.broadcast_to(sent_at % model.every > 0, lost.shape)
            between = between if absent is None else between & ~absent
            lost &= ~between
        if model.every > 1 or self._open_ended:
            published = np.repeat(
                steps[:, None] % model.every == 0, len(self._wiring.names), axis=1
            )
        return Fates(lost, absent, between, published)

    def _switched_off(self, steps: Counts) -> Flags | bool:
        if not len(self._firsts):
            return False
        into = steps % self._model.period if self._model.period else steps
        # Before a period's first switch, the index −1 gives the last of the period before.
        index = np.searchsorted(self._firsts, into, side="right") - 1
        off: Flags = self._away[index, np.arange(self._away.shape[1])] & (steps >= self._firsts[0])
        return off


class _Chance:
    """Takes a share of each link's samples. With bursts it is a two-state (Gilbert) model."""

    def __init__(
        self, streams: Sequence[str], shares: Sequence[float], bursts: Sequence[float | None]
    ) -> None:
        links = [link for link, share in enumerate(shares) if share]
        self.links = slice(None) if len(links) == len(shares) else np.array(links, dtype=np.intp)
        self._streams = Streams(streams[link] for link in links)
        self._share = share = np.array(shares)[links]
        burst = np.array([bursts[link] or np.nan for link in links])
        self._bursty = not np.isnan(burst).all()
        if self._bursty:
            self._stays = np.where(np.isnan(burst), share, 1 - 1 / burst)
            self._begins = np.where(np.isnan(burst), share, share / (burst * (1 - share)))
        self._last = np.zeros(len(links), dtype=bool)

    def block(self, first: int, count: int) -> Flags:
        draws = self._streams.uniform(first, count)
        if not self._bursty:
            return draws <= self._share
        after_lost, after_kept = draws <= self._stays, draws <= self._begins
        if not first:
            after_lost[0] = after_kept[0] = draws[0] <= self._share
        # Where the two agree, the past does not matter. Each step since the last of those copies
        # the state before it or, if bursts begin more readily than they go on, inverts it.
        since = run_lengths(after_lost != after_kept, np.zeros(len(self._last), dtype=np.int64))
        outcomes = np.vstack([self._last, after_kept])
        lost = np.take_along_axis(outcomes, np.arange(1, count + 1)[:, None] - since, axis=0)
        if (inverts := self._begins > self._stays).any():
            lost ^= (since % 2 == 1) & inverts
        self._last = lost[-1]
        return lost


def run_lengths(flags: Flags, before: Counts) -> Counts:
    """For how many steps in a row each column has been true, after `before` earlier ones."""
    steps = np.arange(len(flags))[:, None]
    lengths: Counts = steps - np.maximum.accumulate(np.where(flags, -1 - before, steps))
    return lengths


_TIMEOUTS = {"hold": 1, "predict": 10, "zero": 0}
"""For how many link timeouts each rule stands in. After that, the link adds nothing."""


class Reception:
    """Keeps each link's streak of misses, which decides for how long its rule stands in.

    `rules` is by link, `largest` is max_difference by output and link, and `timeout` counts steps.
    """

    def __init__(self, rules: NDArray[np.str_], timeout: int, largest: Array | None) -> None:
        self._timeout, self._largest, links = timeout, largest, len(rules)
        self._patience = np.full(links, -1, dtype=np.int64)
        for rule, timeouts in _TIMEOUTS.items():
            self._patience[rules == rule] = min(timeouts * timeout, 2**62) or -1
        self._streaks: Counts = np.zeros(links, dtype=np.int64)
        self._since: Counts = np.zeros(links, dtype=np.int64)
        """The step of each streak's first miss, in a run where samples can be other than missed."""
        self._refusals: Counts = np.zeros(links, dtype=np.int64)
        self.missed = 0
        self.shut: Flags = np.zeros(links, dtype=bool)
        """The links that max_difference has kept shut for longer than the timeout."""
        self.refusing = 0
        """The number of steps in which it has kept any sample out."""

    @property
    def screens(self) -> bool:
        """Whether samples can be missing for their values."""
        return self._largest is not None

    @property
    def alive(self) -> Flags:
        """The links whose streak has not passed the timeout."""
        return self._streaks <= self._timeout

    def too_far(self, differences: Array) -> Flags:
        """Where max_difference is passed, for differences by entry and link, or a block of them."""
        assert self._largest is not None
        apart = np.abs(differences[..., : len(self._largest), :]) > self._largest
        return np.asarray(apart.any(axis=-2))

    def step(
        self, step: int, lost: Flags, absent: Flags | None, unsent: Flags | None, differences: Array
    ) -> tuple[Flags, Flags]:
        """Take a step. Return the links whose sample is missed, and those that get a stand-in."""
        missed = lost
        if self._largest is not None:
            unseen = lost if unsent is None else lost | unsent
            refused = self.too_far(differences) & ~(unseen if absent is None else unseen | absent)
            self._refusals = (self._refusals + refused) * (refused | unseen)
            self.shut |= self._refusals > self._timeout
            self.refusing += bool(refused.any())
            missed = lost | refused
        self.missed += int(np.count_nonzero(missed))
        if unsent is None:
            self._streaks = (self._streaks + 1) * missed
            return missed, missed & (self._streaks <= self._patience)
        self._since = np.where(self._streaks > 0, self._since, step)
        self._streaks = np.where(missed, step + 1 - self._since, self._streaks * unsent)
        return missed, (missed | unsent) & (self._streaks <= self._patience)

    def foresee(self, first: int, fates: Fates) -> Flags:
        """Which links get a stand-in in a block that has just these fates."""
        if fates.between is None:
            return fates.missed & (run_lengths(fates.missed, self._streaks) <= self._patience)
        streaks, _ = self._streaks_along(first, fates.missed, fates.between)
        return (fates.missed | fates.between) & (streaks <= self._patience)

    def take(self, first: int, fates: Fates) -> None:
        """Take such a block."""
        lost = fates.missed
        if fates.between is None:
            unseen = lost.all(axis=0)
            self._streaks = np.where(unseen, self._streaks + len(lost), lost[::-1].argmin(axis=0))
        else:
            unseen = (lost | fates.between).all(axis=0)
            streaks, since = self._streaks_along(first, lost, fates.between)
            self._streaks, self._since = streaks[-1], since[-1]
        self._refusals = self._refusals * unseen
        self.missed += int(np.count_nonzero(lost))

    def _streaks_along(self, first: int, missed: Flags, between: Flags) -> tuple[Counts, Counts]:
        """The streaks by step, and their first steps. A step between leaves them as they are."""

        def latest(flags: Flags, before: Counts | int) -> Counts:
            found: Counts = np.maximum.accumulate(np.where(flags, steps, before))
            return found

        steps, open_ = np.arange(first, first + len(missed))[:, None], self._streaks > 0
        last_miss = latest(missed, np.where(open_, self._since + self._streaks - 1, -2))
        going = last_miss > latest(~(missed | between), -1)
        since = latest(missed & ~np.vstack([open_, going[:-1]]), np.where(open_, self._since, -1))
        return np.where(going, last_miss + 1 - since, 0), since
