"""Which samples are missing on each link, and for how long they have been."""

import numpy as np
from numpy.typing import NDArray

from h2sync.common.arrays import Array

from .losses import run_lengths
from .wiring import Flags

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
