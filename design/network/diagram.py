"""A linear block diagram, and the one sparse matrix that it comes to."""

from collections import defaultdict
from collections.abc import Iterable
from functools import cache
from typing import Any

import numpy as np
from scipy import sparse

from h2sync.common.arrays import Array

from ..solvers.linear_algebra import Indices

Signal = range
"""The places of a vector's entries among all of a diagram's."""


class TooLargeError(Exception):
    """A loop has more states than the caller wants to work on."""


class Diagram:
    """Vectors, each a sum of matrices times others. Every cycle must pass through a state.

    What is added to a state is its change over one step, which keeps the digits of a short step.
    """

    def __init__(self, most_states: int) -> None:
        self.states: list[int] = []
        self._most_states = most_states
        self._inputs: list[int] = []
        self._size = 0
        self._matrices: dict[int, Array] = {}
        self._uses: dict[int, list[tuple[int, int, float]]] = defaultdict(list)
        self._shifts: list[tuple[Signal, Signal, float]] = []

    def signal(self, size: int) -> Signal:
        self._size += size
        return range(self._size - size, self._size)

    def input(self, size: int) -> Signal:
        self._inputs += (made := self.signal(size))
        return made

    def state(self, size: int) -> Signal:
        if len(self.states) + size > self._most_states:
            raise TooLargeError
        self.states += (made := self.signal(size))
        return made

    def add(self, target: Signal, matrix: Array, source: Signal, weight: float = 1.0) -> None:
        """target += weight·matrix·source."""
        self._matrices[id(matrix)] = matrix
        self._uses[id(matrix)].append((target.start, source.start, weight))

    def copy(self, target: Signal, source: Signal, weight: float = 1.0) -> None:
        """target += weight·source."""
        self.add(target, _identity(len(source)), source, weight)

    def product(self, matrix: Array, source: Signal) -> Signal:
        self.add(made := self.signal(len(matrix)), matrix, source)
        return made

    def delayed(self, source: Signal, steps: int) -> Signal:
        """The source as it was that many steps ago."""
        if not (steps and source):
            return source
        line, size = self.state(len(source) * steps), len(source)
        self._shifts += (line, line, -1.0), (line[:size], source, 1.0)
        self._shifts.append((line[size:], line[:-size], 1.0))
        return line[-size:]

    def solved(self) -> Any:
        """Every signal and every state's change, as a row over the states and the inputs."""
        rows: list[Any] = [np.array(target, dtype=np.intp) for target, _, _ in self._shifts]
        columns: list[Any] = [np.array(source, dtype=np.intp) for _, source, _ in self._shifts]
        values = [np.full(len(target), weight) for target, _, weight in self._shifts]
        for key, matrix in self._matrices.items():
            uses, (row, column) = np.array(self._uses[key]), np.nonzero(matrix)
            rows.append((uses[:, :1] + row).ravel())
            columns.append((uses[:, 1:2] + column).ravel())
            values.append((uses[:, 2:] * matrix[row, column]).ravel())
        row, column = np.concatenate(rows).astype(np.intp), np.concatenate(columns).astype(np.intp)
        value, given = np.concatenate(values), np.isin(column, self.states + self._inputs)
        direct, through = (
            sparse.csr_array((value[part], (row[part], column[part])), shape=(self._size,) * 2)
            for part in (given & (value != 0), ~given & (value != 0))
        )
        total = direct
        for _ in range(_LONGEST_PATH):
            if not (direct := through @ direct).nnz:
                return total
            total = total + direct
        raise AssertionError("the diagram has an algebraic loop")


_LONGEST_PATH = 32


def places(signals: Iterable[Iterable[int]]) -> Indices:
    """Those of several signals, one after another."""
    return np.array([place for signal in signals for place in signal], dtype=np.intp)


@cache
def _identity(size: int) -> Array:
    return np.eye(size)
