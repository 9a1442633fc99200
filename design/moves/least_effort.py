"""A move: through some rows with the least Σ|u|², and then held at the last of them.

It is solved for all knots at once, as one sparse linear system.

Between two knots the best input is Γᵀ (Φᵀ)^j λ, and it moves the state by the Gramian times λ. The
states at the knots stay unknowns, so nothing is ever carried through more than one segment. That is
what keeps an unstable plant accurate, whose Gramian over the whole move would be useless.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import splu

from h2sync.common.arrays import Array
from h2sync.common.errors import DesignError
from h2sync.common.wording import counted

from .segments import SampledModel, Segment, Steps, endless_segment

# Each state gets a fictitious input this weak, so that the equations can be solved even where
# the real one does not reach. Refinement takes it out again, and what it still does is the error.
_WEAK = 1e-14
_REFINEMENTS = 30
_EPSILON = float(np.finfo(np.float64).eps)
_RANK = 1e-10

SEGMENTS = 200_000
_ENTRIES = 5_000_000
"""Segments times the square of the number of states: about the size of the equations."""

_GROWTH = 2.0
"""Within one segment, no mode grows by more than e to this power."""
_EXACT, _TOLERATED = 1e-11, 1e-6
_FEW_SEGMENTS = 2_000


@dataclass(frozen=True, eq=False)
class Move:
    """From x0 at step `first`, the `named` states are to have `values[i]` at `steps[i]`.

    A value of NaN is free, except in the last row. The constant input `push` acts throughout.
    """

    model: SampledModel
    first: int
    x0: Array
    push: Array
    named: Sequence[int]
    steps: Steps
    values: Array


class KnotSolution(NamedTuple):
    """The state at the end of each segment, and each segment's costate.

    `error` is how far the inputs fall short of these states, relative to what is asked of them.
    """

    states: Array
    costates: Array
    error: float


def solve_knots(
    move: Move, lengths: Steps, base: Array, rows: Any, values: Array, softness: Array
) -> KnotSolution:
    """The motion from x0, in segments of these lengths, whose states X have rows·X = values.

    `rows` is sparse and has full rank. One with some `softness` is only a penalty, which falls as
    that grows. The move's `push` and each segment's `base` input act as well, and cost nothing.
    """
    model, x0, push = move.model, move.x0, move.push
    count, n = len(lengths), len(x0)
    distinct, kind = np.unique(lengths, return_inverse=True)
    spans = [model.doublings.span(int(length)) for length in distinct]
    reaches = np.array([_reach(model, int(length)) for length in distinct])[kind]
    scale = reaches[np.argsort(lengths)[count // 2]]
    T = np.array([span.power for span in spans])[kind] * scale / scale[:, None]
    W = np.array([span.gramian for span in spans])[kind] / scale / scale[:, None]
    forced = np.array([span.total @ model.Gamma @ push for span in spans])[kind] / scale
    if base.any():
        held = np.array([span.total @ model.Gamma for span in spans])[kind]
        forced += np.einsum("kij,kj->ki", held, base) / scale
    forced[0] += T[0] @ (x0 / scale)

    rows = sparse.csr_array(rows @ sparse.diags_array(np.tile(scale, count)))
    sizes = np.sqrt(rows.power(2).sum(axis=1))
    rows = sparse.diags_array(1 / sizes) @ rows
    gramians, carried = _blocks(W, 0), _blocks(T[1:], 1)
    dynamics = sparse.eye_array(count * n) - carried
    soft = sparse.diags_array(-softness) if softness.any() else None
    layout: Any = [[-gramians, dynamics, None], [dynamics.T, None, rows.T], [None, rows, soft]]
    exact = sparse.block_array(layout, format="csc")
    wanted = np.concatenate([forced.ravel(), np.zeros(count * n), values / sizes])
    weak = np.zeros(len(wanted))
    weak[: count * n] = _WEAK * (reaches / scale).ravel() ** 2
    solve = splu(sparse.csc_array(exact - sparse.diags_array(weak))).solve

    solution, left = solve(wanted), np.inf
    for _ in range(_REFINEMENTS):
        residual = wanted - exact @ solution
        before, left = left, np.abs(residual[: count * n]).max()
        if not left < 0.95 * before:
            break
        solution += solve(residual)
    costates, states = solution[: count * n], solution[count * n : 2 * count * n]

    asked = dynamics @ states - forced.ravel()
    short = np.abs(asked - gramians @ costates) + _EPSILON * (abs(gramians) @ np.abs(costates))
    rounding = 64 * _EPSILON * (abs(dynamics) @ np.abs(states) + np.abs(forced).ravel())
    weight = (scale / reaches).ravel()
    size = max(np.abs(asked * weight).max(), 1e-300)
    error = float((np.maximum(short - rounding, 0) * weight).max() / size)
    states[np.abs(states * weight) <= 1e-13 * size] = 0
    return KnotSolution(states.reshape(count, n) * scale, costates.reshape(count, n) / scale, error)


def _reach(model: SampledModel, steps: int) -> Array:
    """How far an input of unit effort moves each state in these steps: its natural unit.

    Where effects cancel, it is their size that counts, and not the rounding that is left.
    """
    reach = np.abs(model.Gamma).max(axis=1)
    for span in model.doublings.up_to(steps):
        own = np.sqrt(np.abs(np.diag(span.gramian)))
        reach = np.maximum.reduce([reach, own, np.abs(span.power) @ own])
    driven = model.B.any(axis=1)
    for _ in model.A:
        driven = driven | model.A[:, driven].any(axis=1)
    driven &= reach > 0
    return np.where(driven, reach, reach[driven].min() if driven.any() else 1.0)


def _blocks(blocks: Array, below: int) -> Any:
    """A sparse matrix with these square blocks on the diagonal that lies `below` the main one."""
    count, n = len(blocks), blocks.shape[1]
    starts = np.concatenate([np.zeros(below, dtype=int), np.arange(count + 1)])
    side = (count + below) * n
    layout: Any = blocks, np.arange(count), starts
    matrix = sparse.bsr_array(layout, shape=(side, side), blocksize=(n, n)).tocsr()
    matrix.eliminate_zeros()
    return matrix


class UnholdableError(DesignError):
    """No constant input keeps the named states at their values."""


class HoldConditions:
    """The conditions `rows`·x = `values` under which the `named` states can stay at `wanted`.

    They stay if ẋ is a motion that never shows in them. It must not grow either: else a cart
    would keep its place while its pendulum falls. The rows are independent.
    """

    def __init__(self, model: SampledModel, named: Sequence[int], wanted: Array) -> None:
        self._model = model
        states, units = len(model.A), model.units
        self._unseen = _unseen_motions(model, named)
        # Each row is the equation of one state, so scaling by row takes the stiffness out.
        size = _or_one(np.abs(np.hstack([model.balanced, model.B / units[:, None]])).max(axis=1))
        self._A = model.A / (units * size)[:, None]
        self._B = model.B / (units * size)[:, None]
        self._seen = _complement(self._unseen / size[:, None])
        unaided = _complement(np.hstack([self._B, self._unseen / size[:, None]]))

        free = [state for state in range(states) if state not in named]
        lengths = _or_one(np.linalg.norm(self._A[:, free], axis=0))
        left = -unaided @ self._A[:, named] @ wanted
        U, singular, Vt = _significant(unaided @ self._A[:, free] / lengths)
        rounding = 1e-9 * np.linalg.norm(np.abs(self._A[:, named]) @ np.abs(wanted))
        if np.linalg.norm(left - U @ (U.T @ left)) > rounding:
            raise UnholdableError
        further = np.zeros((len(singular), states))
        further[:, free] = Vt * lengths
        self.rows = np.vstack([np.eye(states)[list(named)], further])
        self.values = np.concatenate([wanted, U.T @ left / singular])

    def input_at(self, x: Array) -> tuple[Array, Array]:
        """The least constant input that holds a state which meets the conditions, and its ẋ."""
        model = self._model
        size = float(np.abs(self._B).max()) or 1.0
        U, singular, Vt = _significant(self._seen @ self._B / size)
        pull = self._seen @ self._A @ x
        pull[np.abs(pull) <= 1e-13 * (np.abs(self._seen) @ np.abs(self._A) @ np.abs(x))] = 0
        u = 0.0 - Vt.T @ (U.T @ pull / singular) / size
        rate = (model.A @ x + model.B @ u) / model.units
        return u, self._unseen @ (self._unseen.T @ rate) * model.units


def _unseen_motions(model: SampledModel, named: Sequence[int]) -> Array:
    """Orthonormal columns, in balanced coordinates, for all that neither shows nor grows."""
    A = model.balanced
    rows = np.eye(len(A))[list(named)]
    explored = 0
    while explored < len(rows) < len(A):
        row = rows[explored]
        rows = _extended(rows, row @ A, float(np.linalg.norm(np.abs(row) @ np.abs(A))))
        explored += 1
    for row in model.growing:
        rows = _extended(rows, row, 1.0)
    return _complement(rows.T).T


def _extended(rows: Array, new: Array, size: float) -> Array:
    for _ in range(2):
        new = new - rows.T @ (rows @ new)
    length = np.linalg.norm(new)
    return np.vstack([rows, _cleaned(new / length)]) if length > _RANK * size else rows


def _complement(columns: Array) -> Array:
    """Orthonormal rows that are zero on all of these columns, whatever their lengths."""
    U, singular, _ = np.linalg.svd(columns / _or_one(np.linalg.norm(columns, axis=0)))
    return _cleaned(U[:, int((singular > _RANK).sum()) :].T)


def _significant(matrix: Array) -> tuple[Array, Array, Array]:
    U, singular, Vt = np.linalg.svd(matrix, full_matrices=False)
    kept = singular > _RANK
    return U[:, kept], singular[kept], Vt[kept]


def _cleaned(unit_vectors: Array) -> Array:
    return np.where(np.abs(unit_vectors) < 1e-15, 0.0, unit_vectors)


def _or_one(sizes: Array) -> Array:
    return np.where(sizes > 0, sizes, 1.0)


class UnreachableError(DesignError):
    """No input takes the named states through the rows at their steps."""


def least_effort(
    move: Move, *, base: Array | None = None, softness: Array | None = None
) -> list[Segment]:
    """The move's segments. The last is endless, and keeps the named states where they are.

    Effort counts from `base`, which has an input for the steps before each row. `softness` is
    shaped like the values, and lets them be missed. It raises `UnholdableError` or
    `UnreachableError`.
    """
    model, first, x0, push, named = move.model, move.first, move.x0, move.push, move.named
    ends, values = move.steps, move.values
    base = np.zeros((len(ends), len(push))) if base is None else base
    softness = np.zeros(values.shape) if softness is None else softness
    holding = HoldConditions(model, named, values[-1])
    given = ~np.isnan(values[:-1])
    wanted = np.concatenate([values[:-1][given], holding.values])
    soft = np.concatenate([softness[:-1][given], np.zeros(len(holding.values))])
    gaps = np.diff(ends, prepend=first)
    rate = model.rates[0] * model.step if model.rates else 0.0
    needed = np.clip(np.ceil(gaps * rate / _GROWTH), 1, gaps)
    most = min(SEGMENTS, _ENTRIES // len(x0) ** 2)
    if needed.sum() > most:
        cure = "make it shorter, as an unstable plant needs many" if rate else "use fewer rows"
        raise DesignError(
            f"it needs {needed.sum():,.0f} segments, but the limit for a plant of "
            f"{counted(len(x0), 'state')} is {most:,}: {cure}"
        )

    # Shorter segments lose fewer digits, where an input reaches a state only through many others.
    best: tuple[Steps, KnotSolution, Array] | None = None
    for finer in (1, 4, 16):
        pieces = np.minimum(finer * needed.astype(np.int64), gaps)
        if best is not None and (
            best[1].error <= _EXACT or pieces.sum() > min(most, _FEW_SEGMENTS)
        ):
            break
        lengths, inputs = _split(gaps, pieces), np.repeat(base, pieces, axis=0)
        rows = _conditions(holding, named, np.cumsum(pieces) - 1, given)
        with np.errstate(all="ignore"):
            try:
                solution = solve_knots(move, lengths, inputs, rows, wanted, soft)
            except RuntimeError:  # The factorisation met an exact zero, or an overflow.
                continue
        if np.isfinite(solution.error) and (best is None or solution.error < best[1].error):
            best = first + np.cumsum(lengths), solution, inputs
    if best is None or best[1].error > _TOLERATED:
        raise UnreachableError

    knots, solution, inputs = best
    states = np.vstack([x0, solution.states])
    places = 1 + np.searchsorted(knots, ends)[:, None], list(named)
    exact = np.vstack([given & (softness[:-1] == 0), np.ones(len(named), dtype=np.bool_)])
    states[places] = np.where(exact, values, states[places])
    drifts = (states[:-1] @ model.A.T + model.B @ push + inputs @ model.B.T) @ model.S.T
    firsts = [first, *knots.tolist()]
    columns = firsts, states.tolist(), inputs.tolist(), drifts.tolist(), firsts[1:]
    segments = [
        Segment(*fields) for fields in zip(*columns, solution.costates.tolist(), strict=False)
    ]
    u, held = holding.input_at(states[-1])
    return [*segments, endless_segment(model, firsts[-1], states[-1], u - push, push, held)]


def _split(gaps: Steps, pieces: Steps) -> Steps:
    """The lengths of the segments, when each gap is cut into so many nearly equal pieces."""
    place = np.arange(pieces.sum()) - np.repeat(np.cumsum(pieces) - pieces, pieces)
    return np.repeat(gaps // pieces, pieces) + (place < np.repeat(gaps % pieces, pieces))


def _conditions(
    holding: HoldConditions, named: Sequence[int], segments: Steps, given: NDArray[np.bool_]
) -> "sparse.csr_array":
    """The rows that pick the named states at the ends of these segments, and hold at the last."""
    n = holding.rows.shape[1]
    picked = (segments[:-1, None] * n + np.array(named))[given]
    earlier = sparse.eye_array(int(segments[-1]) * n + 1, format="csr")[picked][:, :-1]
    return sparse.csr_array(sparse.block_diag([earlier, holding.rows]))
