"""What a run comes to, in figures and in words.

The simulator, the coordinator, the monitor and `measure` all take their figures from here.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from h2sync.common.arrays import Array, inner, nearest_turn
from h2sync.common.laws import Goal, error_size
from h2sync.common.wording import listing
from h2sync.wire.messages.links import REFERENCE

_DENSE = 20_000
"""With no more entries than this, one matrix from all signals to all differences is quickest."""
_NOMINAL_ONLY = "the certificate covers the nominal model only"
GOAL_UNKNOWN = (
    "the goal's error needs a state that is not visible, or an agent that is absent, so "
    "disagreement is the distance from the agents' mean instead"
)


def disagreement(aligned: ArrayLike) -> Array:
    """The largest distance of any entry from the agents' mean.

    `aligned` is x − offset or y − C1·offset by agent and entry, perhaps with steps in front.
    Agents that are NaN are left out, and with none left the figure is NaN.
    """
    values = np.asarray(aligned, dtype=float)
    count = (~np.isnan(values[..., :1])).sum(axis=-2, keepdims=True)
    with np.errstate(all="ignore"):
        mean = np.nansum(values, axis=-2, keepdims=True) / count
        return np.asarray(np.fmax.reduce(np.abs(values - mean), axis=(-2, -1)))


def spread_by_step(aligned: Array) -> Array:
    """`disagreement` by step, but NaN for a step in which fewer than two agents have data."""
    known = (~np.isnan(aligned[:, :, 0])).sum(axis=1)
    return np.where(known > 1, disagreement(aligned), np.nan)


def tracking_error(outputs: Array, followed: Array) -> Array:
    """The largest distance of any entry of y − C1·offset from the leader's or the reference's.

    `outputs` is by agent and entry, and `followed` by entry. Both may have steps in front.
    """
    return np.asarray(np.fmax.reduce(np.abs(outputs - followed[..., None, :]), axis=(-2, -1)))


class RunCost:
    """h Σ_steps Σ_pairs a_ij |z_i − z_j|², with z = C2 (x − offset) + D2 u.

    `pairs` holds the columns of two of the `nodes`, and their weight. A reference is a node too.
    """

    def __init__(
        self, C2: Array, D2: Array, nodes: int, pairs: Sequence[tuple[int, int, float]], step: float
    ) -> None:
        self._h, self._output = step, np.vstack([C2.T, D2.T])
        self._ones = np.array([pair[0] for pair in pairs], dtype=np.intp)
        self._others = np.array([pair[1] for pair in pairs], dtype=np.intp)
        weights = np.array([pair[2] for pair in pairs])
        self._weights = None if (weights == 1).all() else np.outer(weights, np.ones(len(C2)))
        self._dense = None
        if nodes * max(1, len(pairs)) * (C2.size + D2.size) <= _DENSE:
            unit = np.eye(nodes)
            incidence = (unit[self._ones] - unit[self._others]).T * np.sqrt(weights)
            self._dense = np.kron(incidence, C2.T), np.kron(incidence, D2.T)

    def of(self, aligned: Array, u: Array) -> float:
        """The cost of some steps, for x − offset and u by step, node and entry.

        It is NaN if a node of some pair is. One that is in no pair may be NaN.
        """
        if self._dense is not None:
            apart = aligned.reshape(len(u), len(self._dense[0])) @ self._dense[0]
            apart += u.reshape(len(u), len(self._dense[1])) @ self._dense[1]
            if (total := inner(apart, apart)) == total:
                return self._h * total
        total = 0.0
        for signals in np.concatenate([aligned.transpose(0, 2, 1), u.transpose(0, 2, 1)], axis=1):
            # With a row for each node, picking a node moves all of its numbers at once.
            z = signals.T.dot(self._output)
            apart = z.take(self._ones, axis=0)
            apart -= z.take(self._others, axis=0)
            total += inner(apart, apart if self._weights is None else apart * self._weights)
        return self._h * total


class GoalErrors:
    """Every agent's error. `goals` is by agent, and must not be empty.

    `nodes` are the agents, and then "reference" if there is one. `links` are (sender, receiver,
    weight), with those from the reference. `leader` is the one node that all follow, if any.
    """

    def __init__(
        self,
        goals: Mapping[str, Goal],
        nodes: Sequence[str],
        links: Iterable[tuple[str, str, float]],
        leader: str | None,
    ) -> None:
        index, count = {name: place for place, name in enumerate(nodes)}, len(nodes)
        table = np.array([(index[to], index[sender], weight) for sender, to, weight in links])
        rows, columns, weights = table.reshape(-1, 3).T
        heard: Any = sparse.csr_array(
            (weights, (rows.astype(int), columns.astype(int))), (count,) * 2
        )
        followed = np.ones(count), (np.arange(count), np.full(count, index.get(leader or "", 0)))
        sums = {
            "own": sparse.eye_array(count),
            "diff": sparse.diags_array(heard.sum(axis=1)) - heard,
            "heard": heard,
            "leader": sparse.csr_array(followed, (count, count)),
        }
        first = next(iter(goals.values()))
        self.size = error_size(first)
        """The number of entries of each error."""
        self._width = width = max(
            len(row) for kind in (*sums, "mean") for row in getattr(first, kind)
        )
        self._agents = count - (leader == REFERENCE)

        def blocks(kind: str) -> Array:
            found = np.zeros((count, self.size, width))
            for name, goal in goals.items():
                found[index[name]] = getattr(goal, kind) or 0
            return found

        self._mean = blocks("mean").reshape(-1, width)
        self._matrix: Any = sparse.csr_array((count * self.size, count * width))
        for kind, over in sums.items():
            if (gains := blocks(kind)).any():
                each: Any = sparse.bsr_array((gains, np.arange(count), np.arange(count + 1)))
                self._matrix += each.tocsr() @ sparse.kron(over, sparse.eye_array(width), "csr")
        self._matrix.eliminate_zeros()
        self.used = np.asarray(self._mean.any(axis=0))
        """For each entry of (x, y, u), whether an error depends on it."""
        self.used[self._matrix.indices % width] = True
        self._parts: dict[tuple[int, int], tuple[Any, Array | None]] = {}

    def of(self, x: Array, y: Array | None, u: Array) -> Array:
        """The errors by step, node and entry, with zero at the nodes that have none.

        The signals are by step, node and entry too: x − offset, y less the offset and the noise,
        and u less the input of the agent's moves. y may be None if it is not `used`. An error is
        NaN if a signal that it needs is.
        """
        steps, nodes, width = len(u), u.shape[1], self._width
        errors = None
        for values, start in ((x, 0), (y, x.shape[2]), (u, width - u.shape[2])):
            if values is None or not self.used[start : start + values.shape[2]].any():
                continue
            part = self._term(values, start, start + values.shape[2])
            errors = part if errors is None else errors + part
        shape = steps, nodes, self.size
        return np.zeros(shape) if errors is None else errors.reshape(shape)

    def _term(self, values: Array, start: int, stop: int) -> Array:
        mean, nodes = self._mean[:, start:stop], values.shape[1]
        if (start, stop) not in self._parts:
            columns = np.arange(nodes)[:, None] * self._width + np.arange(start, stop)
            matrix, dense = self._matrix[:, columns.ravel()], None
            if matrix.shape[0] * matrix.shape[1] <= _DENSE:
                shares = (np.arange(nodes) < self._agents) / self._agents
                dense = np.ascontiguousarray((matrix.toarray() + np.kron(shares, mean)).T)
            self._parts[start, stop] = matrix, dense
        matrix, dense = self._parts[start, stop]
        flat = values.reshape(len(values), nodes * (stop - start))
        # A dense product would spread one agent's NaN to all.
        if dense is not None and not np.isnan(flat).any():
            return flat @ dense
        found: Array = (matrix @ flat.T).T
        if mean.any():
            found = found + (sparse.csr_array(mean) @ values[:, : self._agents].mean(axis=1).T).T
        return found


@dataclass(frozen=True, eq=False)
class NetworkState:
    """All agents at one step, with a row for each. x is NaN where a plant does not show it.

    Agents are compared by x − offset, or by y − C1·offset if a state is hidden or an output is an
    angle. `turns` has, for each plant with such outputs, a whole turn for those and 0 for the
    others. `reference` is the reference's x, and `leader` the leader's row.
    """

    C1: Array
    x: Array
    y: Array
    offsets: Array
    turns: Sequence[ArrayLike] = ()
    reference: Array | None = None
    leader: int | None = None

    def without_dead_time(self, order: int) -> "NetworkState":
        """The same with only the first `order` states, which users see."""
        reference = None if self.reference is None else self.reference[:order]
        C1, x, offsets = (each[:, :order] for each in (self.C1, self.x, self.offsets))
        return replace(self, C1=C1, x=x, offsets=offsets, reference=reference)

    @property
    def by_outputs(self) -> bool:
        """Whether the agents are compared by y."""
        return len(self.turns) > 0 or bool(np.isnan(self.x[:, 0]).any())

    @property
    def disagreement(self) -> float:
        """The largest distance of any entry from the agents' mean."""
        return float(disagreement(self._aligned))

    @property
    def tracking_error(self) -> float | None:
        """The largest distance of any output from the leader's or the reference's, if any."""
        if self.reference is not None:
            followed = self.C1 @ self.reference
        elif self.leader is not None:
            followed = self._outputs[self.leader]
        else:
            return None
        return float(tracking_error(self._near(self._outputs, followed), followed))

    def progress(self, began: Array, reference_began: ArrayLike | None) -> tuple[float, float]:
        """The disagreement at the start and now, with the reference. Mere rounding counts as 0.

        `began` has a row of x0 − offset for each agent.
        """
        began = began[:, : self.x.shape[1]]
        seen, ended = self.C1.T if self.by_outputs else np.eye(began.shape[1]), self._aligned
        if self.reference is not None and reference_began is not None:
            began = np.vstack([began, np.asarray(reference_began)[: began.shape[1]]])
            ended = np.vstack([ended, self.reference @ seen])
        began = began @ seen
        first, last = float(disagreement(began)), float(disagreement(ended))
        # Agents that begin together give no scale, yet offsets and moves leave rounding behind.
        rounding = 1e-9 * float(max(np.abs(began).max(), np.abs(ended).max(), first < 1e-12))
        return first, max(0.0, last - rounding)

    @cached_property
    def _outputs(self) -> Array:
        """y − C1·offset, with angles in the same turn as the first agent's."""
        rows = self.y - self.offsets @ self.C1.T
        return self._near(rows, rows[0])

    @property
    def _aligned(self) -> Array:
        return self._outputs if self.by_outputs else self.x - self.offsets

    def _near(self, rows: Array, to: Array) -> Array:
        if not len(self.turns):
            return rows
        return nearest_turn(rows, to, np.array(self.turns).max(axis=0))


def describe_departures(
    own_plants: Sequence[str], limited: Sequence[str], own_controllers: Sequence[str] = ()
) -> list[str]:
    """Sentences on the agents that have another plant or controller, or have reached a limit."""
    departures = [
        ("another plant runs", own_plants, _NOMINAL_ONLY),
        ("an input limit was reached", limited, _NOMINAL_ONLY),
        ("another controller runs", own_controllers, "the certificate does not cover it"),
    ]
    return [
        f"{what} at {listing(list(names), 'agent')}: {meaning}"
        for what, names, meaning in departures
        if names
    ]


def describe_shut(links: Iterable[str]) -> list[str]:
    """A sentence on the links, each as "1 → 2", that `max_difference` has shut, if any."""
    names = sorted(links)
    text = (
        f"links.max_difference has kept out every sample on {listing(names, 'link')} for longer "
        "than run.link_timeout: raise it, unless the sender is at fault"
    )
    return [text] if names else []
