"""One sparse linear system, with the noise that random losses multiply into it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse import csgraph

from ..solvers.linear_algebra import Indices, strong_parts
from ..solvers.mean_square import LossyLoop
from ..solvers.stability import Flags


@dataclass(frozen=True, eq=False)
class Loop:
    """(x⁺ − x, z, error) = (matrix + Σ ξ_l into_l gap_l)·(x, d), or ẋ in place of x⁺ − x.

    x has `states` entries, and z has `costs`. The cost is that of z, and stability is that of the
    error. Each link l has `width` columns of `into` and rows of `gap`, and its own white noise ξ_l
    of variance 1. Without chance the width is 0, and there are no such matrices.
    """

    matrix: Any
    states: int
    costs: int
    sampled: bool = True
    into: Any = None
    gap: Any = None
    width: int = 0

    @cached_property
    def change(self) -> Any:
        return self.matrix[: self.states, : self.states]

    @property
    def E(self) -> Any:
        return self.matrix[: self.states, self.states :]

    @property
    def C(self) -> Any:
        return self.matrix[self.states : self.states + self.costs, : self.states]

    @property
    def D(self) -> Any:
        return self.matrix[self.states : self.states + self.costs, self.states :]

    @cached_property
    def pattern(self) -> Any:
        """Not zero wherever a row may depend on a column."""
        return abs(self.matrix) + abs(self.into) @ abs(self.gap) if self.width else abs(self.matrix)

    @cached_property
    def parts(self) -> list[Indices]:
        """The strongly connected parts of the states. None drives a later one."""
        return strong_parts(self.pattern[: self.states, : self.states]) if self.states else []

    @property
    def largest_part(self) -> int:
        return max(map(len, self.parts), default=0)

    @property
    def shown(self) -> Flags:
        """Which states have a path to z or to the error."""
        n = self.states
        return _reached(self.pattern[:n, :n], self.pattern[n:, :n].sum(axis=0) > 0)

    @property
    def disturbed(self) -> Flags:
        """Which states d has a path to."""
        n = self.states
        return _reached(self.pattern[:n, :n].T, self.pattern[:n, n:].sum(axis=1) > 0)

    def restricted(self, kept: Flags) -> Self:
        """The loop with all other states at zero."""
        if kept.all():
            return self
        rows, columns = (
            np.flatnonzero(np.pad(kept, (0, size - self.states), constant_values=True))
            for size in self.matrix.shape
        )
        loop = replace(self, matrix=self.matrix[rows][:, columns], states=int(kept.sum()))
        return replace(loop, into=self.into[rows], gap=self.gap[:, columns]) if self.width else loop

    @cached_property
    def lossy(self) -> LossyLoop:
        """The same system, for its second moments."""
        n, outputs = self.states, slice(self.states, self.states + self.costs)
        into = self.into if self.width else sparse.csr_array((self.matrix.shape[0], 0))
        gap = self.gap if self.width else sparse.csr_array((0, self.matrix.shape[1]))
        return LossyLoop(
            change=self.change,
            E=self.E,
            C=self.C,
            D=self.D,
            into=into[:n],
            out=into[outputs],
            gap=gap[:, :n],
            gap_noise=gap[:, n:],
            width=self.width,
        )


def _reached(arrows: Any, start: NDArray[np.bool_]) -> Flags:
    """The nodes to which arrows from row to column lead, from those at the start."""
    if start.all() or not start.any():
        return start
    steps = csgraph.dijkstra(
        sparse.csr_array(arrows != 0), unweighted=True, indices=np.flatnonzero(start), min_only=True
    )
    return np.asarray(np.isfinite(steps))
