"""The agents' signals at every `stride`-th step, in a fixed amount of memory."""

import numpy as np
from numpy.typing import NDArray

from h2sync.common.arrays import Array

_MOST_NUMBERS = 4_000_000


def capacity_for(agents: int, width: int) -> int:
    """How many steps to keep: enough for smooth curves, and few enough to draw them quickly."""
    points = min(1000, max(300, 36_000 // agents))
    return max(8, min(points, _MOST_NUMBERS // (agents * width)))


class History:
    """Slot i holds step i · `stride`, and NaN where an agent's row has not arrived.

    Slots `first` to `end` are in use. Once they fill the capacity, a `sliding` history drops the
    oldest, and any other doubles its stride. `epoch` changes when old slots change their meaning.
    """

    def __init__(
        self, agents: int, width: int, capacity: int, stride: int = 1, *, sliding: bool
    ) -> None:
        self.capacity = capacity
        self.stride = stride
        self.first = self.end = self.serial = 0
        self.epoch = object()
        self._sliding = sliding
        self._values = np.full((capacity, agents, width), np.nan)
        self._serials = np.zeros(capacity, np.int64)

    def add(self, agent: int, step: int, rows: Array) -> None:
        """Take an agent's rows for the steps from `step` on. Repeats overwrite."""
        self.grow(0, width := rows.shape[1])
        if self.first == self.end:
            self.first = self.end = self.slot(step)
        while not self._sliding and self.slot(step + len(rows)) - self.first > self.capacity:
            self._coarsen()
        end = self.slot(step + len(rows))
        if end > self.end:
            self.first = max(self.first, end - self.capacity)
            self._values[self._places(max(self.end, self.first), end)] = np.nan
            self.end = end
        first = max(self.slot(step), self.first)
        if first < end:
            places = self._places(first, end)
            self._values[places, agent, :width] = rows[first * self.stride - step :: self.stride]
            self._serials[places] = self.serial = self.serial + 1

    def slot(self, step: int) -> int:
        """The first slot at or after `step`."""
        return -(-step // self.stride)

    def read(self, first: int, end: int) -> Array:
        """A copy of these slots, indexed by slot, agent and column."""
        return self._values[self._places(first, end)]

    def changed_since(self, serial: int) -> int:
        """The first slot that was written after `serial`, or `end` if none was."""
        newer = np.flatnonzero(self._serials[self._places(self.first, self.end)] > serial)
        return self.first + int(newer[0]) if len(newer) else self.end

    def grow(self, agents: int, width: int) -> None:
        """Make room for at least this many agents and columns."""
        _, old_agents, old_width = self._values.shape
        if agents > old_agents or width > old_width:
            more = (0, 0), (0, max(0, agents - old_agents)), (0, max(0, width - old_width))
            self._values = np.pad(self._values, more, constant_values=np.nan)
            self.epoch = object()

    def _places(self, first: int, end: int) -> NDArray[np.intp]:
        return np.arange(first, end) % self.capacity

    def _coarsen(self) -> None:
        kept = self.read(self.first + self.first % 2, self.end)[::2]
        self.first, self.end = (self.first + 1) // 2, (self.end + 1) // 2
        self._values[self._places(self.first, self.end)] = kept
        self.stride, self.epoch = 2 * self.stride, object()
