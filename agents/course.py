"""The state and the input along a plan's segments, at any step."""

from bisect import bisect_right
from collections.abc import Sequence

import numpy as np

from h2sync.common.arrays import Array
from h2sync.wire.messages.plan import Revision, Run, Segment

_BLOCK = 64
_KEPT_BLOCKS = 4


def reference_segments(run: Run, revision: Revision) -> list[Segment]:
    """The reference's segments under `revision`: the run's, until the revision's own begin."""
    if not revision.course:
        return run.course
    return [
        segment for segment in run.course if segment.first < revision.course[0].first
    ] + revision.course


class Course:
    """x and u along some segments. Before the first, both are zero.

    A value depends on its segment and its step alone, and not on which steps were asked for.
    Otherwise an agent that restarts or joins would hear a reference that differs in the last bit.
    """

    def __init__(self, run: Run, segments: Sequence[Segment]) -> None:
        self._segments = segments
        self._firsts = [segment.first for segment in segments]
        self._Phi = np.array(run.Phi)
        self._Gamma = np.array(run.S) @ np.array(run.B)
        self._rest = np.zeros(len(self._Phi)), np.zeros(self._Gamma.shape[1])
        self._blocks: dict[tuple[int, int], tuple[Array, Array]] = {}

    def at(self, step: int) -> tuple[Array, Array]:
        """x and u at `step`. The caller must not change them."""
        index = bisect_right(self._firsts, step) - 1
        if index < 0:
            return self._rest
        segment = self._segments[index]
        block, row = (0, 0) if _at_rest(segment) else divmod(step - segment.first, _BLOCK)
        if (index, block) not in self._blocks:
            if len(self._blocks) >= _KEPT_BLOCKS:
                del self._blocks[next(iter(self._blocks))]
            with np.errstate(all="ignore"):
                self._blocks[index, block] = self._rows(segment, block * _BLOCK)
        x, u = self._blocks[index, block]
        return x[row], u[row]

    def next_change(self, step: int, *, of_input: bool = False) -> float:
        """The first step after `step` at which x or u may differ, or with `of_input` u alone."""
        index = bisect_right(self._firsts, step)
        if index:
            segment = self._segments[index - 1]
            if segment.costate is not None or not (of_input or _at_rest(segment)):
                return step + 1
        return self._firsts[index] if index < len(self._firsts) else np.inf

    def _rows(self, segment: Segment, start: int) -> tuple[Array, Array]:
        if _at_rest(segment):
            return np.array([segment.x], float), np.array([segment.input], float)
        count = _BLOCK if segment.end is None else min(_BLOCK, segment.end - segment.first - start)
        M, drift = (
            self._Phi if segment.M is None else np.array(segment.M),
            np.array(segment.drift, float),
        )
        x, u = np.zeros((count, 1)) + segment.x, np.zeros((count, 1)) + segment.input
        moved = _series(M, drift, start, twice=False)
        for row in x:
            row += moved
            moved = drift + M @ moved
        if segment.end is None:
            return x, u
        # The costate runs backwards from the segment's end, the way in which fast modes die out.
        Phi, Gamma = self._Phi, self._Gamma
        costate = (
            np.linalg.matrix_power(Phi.T, segment.end - segment.first - start - count)
            @ segment.costate
        )
        effort = np.empty_like(u)
        for row in effort[::-1]:
            row[:] = Gamma.T @ costate
            costate = Phi.T @ costate
        pushed = _series(Phi, Gamma @ Gamma.T, start, twice=True) @ costate
        for row, push in zip(x, effort, strict=True):
            row += pushed
            pushed = Phi @ pushed + Gamma @ push
        return x, u + effort


def _at_rest(segment: Segment) -> bool:
    return segment.costate is None and not any(segment.drift)


def _series(M: Array, term: Array, count: int, *, twice: bool) -> Array:
    """Σ Mⁱ term, or with `twice` Σ Mⁱ term (Mᵀ)ⁱ, over i < `count`. By repeated squaring."""
    total = np.zeros_like(term)
    while count:
        if count & 1:
            total = term + (M @ total @ M.T if twice else M @ total)
        if count := count >> 1:
            term = term + (M @ term @ M.T if twice else M @ term)
            M = M @ M
    return total
