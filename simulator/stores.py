"""The two ways in which the loop remembers a signal. Together they are its state."""

from collections import deque

import numpy as np
from numpy.typing import NDArray

from h2sync.common.arrays import Array


class Register:
    """An array that is replaced at each step, and never changed in place."""

    def __init__(self, rows: int, columns: int) -> None:
        self.value: Array = np.zeros((rows, columns))
        self.size = rows * columns

    def flat(self) -> Array:
        """All that it holds, as a vector."""
        return self.value.ravel()

    def assume(self, flat: Array) -> None:
        """Go on from such a vector."""
        self.value = flat.reshape(self.value.shape)


class DelayLine:
    """Gives back what it was given `length` steps before, and zero at first."""

    def __init__(self, length: int, rows: int, columns: int) -> None:
        self._shape, self.size = (length, rows, columns), length * rows * columns
        self._waiting: deque[Array] = deque([np.zeros((rows, columns))] * length)

    @property
    def oldest(self) -> Array:
        """What the next `push` returns, unless the length is 0."""
        return self._waiting[0]

    def push(self, value: Array) -> Array:
        """Take this step's value, and return the one that is due."""
        self._waiting.append(value)
        return self._waiting.popleft()

    def flat(self) -> Array:
        """All that it holds, as a vector."""
        return np.array(self._waiting).ravel()

    def assume(self, flat: Array) -> None:
        """Go on from such a vector."""
        self._waiting = deque(flat.reshape(self._shape))


Store = Register | DelayLine


class LinkDelays:
    """Holds a signal back on each link by that link's own number of steps."""

    def __init__(self, delays: NDArray[np.intp], rows: int) -> None:
        lengths = [int(length) for length in np.unique(delays) if length]
        self._links = [np.flatnonzero(delays == length) for length in lengths]
        self.lines = [
            DelayLine(length, rows, len(links))
            for length, links in zip(lengths, self._links, strict=True)
        ]

    def push(self, values: Array) -> Array:
        """Take this step's values by entry and link, and put those that are due in their place."""
        for links, line in zip(self._links, self.lines, strict=True):
            values[:, links] = line.push(values[:, links])
        return values
