"""Control laws and goals as matrices: what is left of their equations once they are read."""

from collections.abc import Iterable
from itertools import accumulate, pairwise
from typing import Annotated, NamedTuple

import msgspec
import numpy as np
from numpy.typing import NDArray

from .arrays import Array
from .errors import MessageError
from .limits import DIMENSION, MAGNITUDE

LAW_STATES = DIMENSION
"""Entries of all of one law's states together."""

PAST_VALUES = 100_000
"""Values that one law keeps for `past`: entries times steps."""

LAW_ENTRIES = 1_000_000
"""Entries of one law's matrices together."""

SUMS = ("diff", "heard", "sensed")

Rows = list[list[float]]
Size = Annotated[int, msgspec.Meta(ge=1)]


class Law(msgspec.Struct, frozen=True, omit_defaults=True):
    """One agent's linear law at one step size. It is data, and travels in plans.

    The agent's sample is y, then u unless `same_step`, then the `shared` states in that order.
    Every matrix acts on the signals of step k, joined as

        z = (y, u, v, diff, heard, sensed, past)

    v is all the law's states. `diff`, `heard` and `sensed` are those sums over whole samples, of
    step k − delay. `past` has one entry for each of `lags`. Then

        u(k) = input · z(k)        before steering and limits; the columns of u are zero
        v(k+1) = next · z(k)       with u as applied
        past_i(k) = stored_i · z(k − lags_i)        and zero before the start

    Unless `same_step`, `input` has zeros in the columns of the three sums too.
    """

    states: list[tuple[str, Size]]
    initial: list[float]
    shared: list[str]
    same_step: bool
    input: Rows
    next: Rows
    stored: Rows = []
    lags: list[Size] = []
    offered: Rows = []
    """What a leader or the reference offers in place of the shared states, from its (x, y, u)."""


class Goal(msgspec.Struct, frozen=True, omit_defaults=True):
    """One agent's error, as the sum of five matrices that each act on s = (x − offset, y, u).

    They take the agent's own s, Σ a_ij (s_i − s_j), Σ a_ij s_j, the mean of s over all agents, and
    the s of the leader or reference. y has no noise. A matrix that is not used is empty.
    """

    own: Rows = []
    diff: Rows = []
    heard: Rows = []
    mean: Rows = []
    leader: Rows = []


class Layout(NamedTuple):
    """Where each signal lies in a law's z, and each part in its sample."""

    y: slice
    u: slice
    v: slice
    diff: slice
    heard: slice
    sensed: slice
    past: slice
    own: dict[str, slice]
    """The places in z of "y", "u" and each state."""
    sample: dict[str, slice]
    """The places in the sample, and so within each sum, of "y", "u" and the shared states."""

    @property
    def width(self) -> int:
        """The length of z."""
        return int(self.past.stop)

    @property
    def sampled(self) -> NDArray[np.intp]:
        """The entries of z that make the agent's sample, in its order."""
        entries = np.arange(self.width)
        return np.concatenate([entries[self.own[name]] for name in self.sample])


def consecutive(sizes: Iterable[tuple[str, int]]) -> dict[str, slice]:
    """The places of named parts that follow each other in a vector."""
    named = dict(sizes)
    bounds = pairwise(accumulate(named.values(), initial=0))
    return {name: slice(*bound) for name, bound in zip(named, bounds, strict=True)}


def layout(law: Law, outputs: int, inputs: int) -> Layout:
    """The layout of a law for a plant of these sizes. It does not read the law's matrices."""
    own = {"y": outputs, "u": inputs, **dict(law.states)}
    sample = {name: own[name] for name in ("y", *(() if law.same_step else ("u",)), *law.shared)}
    blocks = consecutive(
        [
            ("y", outputs),
            ("u", inputs),
            ("v", sum(size for _, size in law.states)),
            *((name, sum(sample.values())) for name in SUMS),
            ("past", len(law.lags)),
        ]
    )
    return Layout(**blocks, own=consecutive(own.items()), sample=consecutive(sample.items()))


def as_matrix(rows: Rows, width: int) -> Array:
    """One of a law's or a goal's matrices as an array, which has no rows if it is not used."""
    return np.array(rows, dtype=np.float64).reshape(len(rows), width)


def check_law(law: Law, states: int, outputs: int, inputs: int) -> None:
    """Refuse a law from the network that is not what `Law` says, for a plant of these sizes."""
    sizes = dict(law.states)
    if len(sizes) < len(law.states) or sizes.keys() & {"y", "u"}:
        raise MessageError("a law's states must have names of their own, other than y and u")
    if len(set(law.shared)) < len(law.shared) or not sizes.keys() >= set(law.shared):
        raise MessageError("a law may share only its own states, and each once")
    at, size = layout(law, outputs, inputs), sum(sizes.values())
    for count, limit, what in (
        (size, LAW_STATES, "states"),
        (sum(law.lags), PAST_VALUES, "past values"),
        ((inputs + size + len(law.lags)) * at.width, LAW_ENTRIES, "entries in its matrices"),
    ):
        if count > limit:
            raise MessageError(f"a law has {count:,} {what}: the limit is {limit:,}")
    _checked([law.initial], 1, size, "a law's initial")
    gains = _checked(law.input, inputs, at.width, "a law's input")
    _checked(law.next, size, at.width, "a law's next")
    _checked(law.stored, len(law.lags), at.width, "a law's stored")
    if law.offered:
        shared = sum(sizes[name] for name in law.shared)
        _checked(law.offered, shared, states + outputs + inputs, "a law's offered")
    if gains[:, at.u].any():
        raise MessageError("a law's u depends on itself")
    if not law.same_step and gains[:, at.diff.start : at.sensed.stop].any():
        raise MessageError("a law's u takes a sum over neighbours, so it must be same_step")


def check_goal(goal: Goal, states: int, outputs: int, inputs: int) -> None:
    """Refuse a goal from the network that is not what `Goal` says, for a plant of these sizes."""
    used = {name: rows for name, rows in msgspec.structs.asdict(goal).items() if rows}
    if not used:
        raise MessageError("a goal has no matrix")
    for name, rows in used.items():
        _checked(rows, error_size(goal), states + outputs + inputs, f"a goal's {name}")


def error_size(goal: Goal) -> int:
    """The number of entries of a goal's error."""
    return max(map(len, msgspec.structs.astuple(goal)))


def _checked(rows: Rows, height: int, width: int, what: str) -> Array:
    if len(rows) != height or any(len(row) != width for row in rows):
        raise MessageError(f"{what} must be {height}×{width} to fit the plant and the rest of it")
    matrix = as_matrix(rows, width)
    if not (np.abs(matrix) <= MAGNITUDE).all():
        raise MessageError(f"{what} must hold finite numbers, at most {MAGNITUDE:g} in size")
    return matrix
