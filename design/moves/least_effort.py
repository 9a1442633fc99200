"""A move: through some rows with the least Σ|u|², and then held at the last of them."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from h2sync.common.arrays import Array
from h2sync.common.errors import DesignError

from .holding import Holding
from .knots import Way, solve_knots
from .legs import Leg, Steps, endless_leg
from .model import SampledModel

LEGS = 200_000
_ENTRIES = 20_000_000
"""Legs times the square of the number of states: about the size of the equations."""

_GROWTH = 2.0
"""Within one leg, no mode grows by more than e to this power."""
_EXACT, _TOLERATED = 1e-11, 1e-6
_FEW_LEGS = 2_000


class UnreachableError(DesignError):
    """No input takes the named states through the rows at their steps."""


def least_effort(
    model: SampledModel,
    first: int,
    x0: Array,
    push: Array,
    named: Sequence[int],
    steps: Sequence[int],
    values: Array,
) -> list[Leg]:
    """The legs from x0 at step `first`, on which the `named` states are `values[i]` at `steps[i]`.

    The last leg is endless, and keeps them there. The constant input `push` acts throughout,
    beside the legs' own. It raises `UnholdableError` or `UnreachableError`.
    """
    holding = Holding(model, named, values[-1])
    ends = np.array(steps, dtype=np.int64)
    gaps = np.diff(ends, prepend=first)
    rate = model.rates[0] * model.step if model.rates else 0.0
    needed = np.clip(np.ceil(gaps * rate / _GROWTH), 1, gaps)
    most = min(LEGS, _ENTRIES // len(x0) ** 2)
    if needed.sum() > most:
        cure = "make it shorter, as an unstable plant needs many" if rate else "use fewer rows"
        raise DesignError(f"it needs {needed.sum():,.0f} legs, but the limit is {most:,}: {cure}")

    # Shorter legs lose fewer digits, where an input reaches some states only through many others.
    best: tuple[Steps, Way] | None = None
    for finer in (1, 4, 16):
        pieces = np.minimum(finer * needed.astype(np.int64), gaps)
        if best is not None and (best[1].error <= _EXACT or pieces.sum() > min(most, _FEW_LEGS)):
            break
        lengths = _split(gaps, pieces)
        rows = _conditions(holding, named, np.cumsum(pieces) - 1)
        wanted = np.concatenate([values[:-1].ravel(), holding.values])
        with np.errstate(all="ignore"):
            try:
                way = solve_knots(model, x0, push, lengths, rows, wanted)
            except RuntimeError:  # The factorisation met an exact zero, or an overflow.
                continue
        if np.isfinite(way.error) and (best is None or way.error < best[1].error):
            best = first + np.cumsum(lengths), way
    if best is None or best[1].error > _TOLERATED:
        raise UnreachableError

    knots, way = best
    states = np.vstack([x0, way.states])
    states[1 + np.searchsorted(knots, ends)[:, None], list(named)] = values
    drifts = (states[:-1] @ model.A.T + model.B @ push) @ model.S.T
    firsts, none = [first, *knots.tolist()], [0.0] * len(push)
    columns = firsts, states.tolist(), drifts.tolist(), firsts[1:], way.costates.tolist()
    legs = [
        Leg(start, x, none, drift, end, costate)
        for start, x, drift, end, costate in zip(*columns, strict=False)
    ]
    u, held = holding.input_at(states[-1])
    return [*legs, endless_leg(model, firsts[-1], states[-1], u - push, push, held)]


def _split(gaps: Steps, pieces: Steps) -> Steps:
    """The lengths of the legs, when each gap is cut into so many nearly equal pieces."""
    place = np.arange(pieces.sum()) - np.repeat(np.cumsum(pieces) - pieces, pieces)
    return np.repeat(gaps // pieces, pieces) + (place < np.repeat(gaps % pieces, pieces))


def _conditions(holding: Holding, named: Sequence[int], legs: Steps) -> "sparse.csr_array":
    """The rows that pick the named states at the ends of these legs, and hold at the last."""
    n = holding.rows.shape[1]
    picked = (legs[:-1, None] * n + np.array(named)).ravel()
    earlier = sparse.eye_array(int(legs[-1]) * n + 1, format="csr")[picked][:, :-1]
    return sparse.csr_array(sparse.block_diag([earlier, holding.rows]))
