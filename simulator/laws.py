"""The laws of all agents, in matrix form. Those of one form are worked out together."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from h2sync.common.arrays import Array
from h2sync.common.errors import RunError
from h2sync.common.laws import SUMS, Law, as_matrix, layout
from h2sync.plan.compile import RunPlan

from .signals import Drive
from .stores import DelayLine, Register, Store
from .wiring import Flags, Wiring

Sums = Mapping[str, Array]
"""Each of the sums that some law takes, by entry of the sample and agent."""


class Laws:
    """A step is `act`, `share`, `hear`, `act` for those that are `same_step`, and `update`.

    A sample is y, u and the shared states, with zeros for u if the law is `same_step`.
    """

    def __init__(self, plan: RunPlan, static: Mapping[str, Law], wiring: Wiring) -> None:
        laws, plant, delay = plan.laws, plan.scenario.plant, plan.run.delay
        (n, m), p, agents = plant.B.shape, len(plant.C1), len(wiring.names)
        alike: dict[tuple[object, ...], dict[int, Law]] = {}
        for name, law in {**laws, **static}.items():
            form = tuple(law.states), tuple(law.shared), law.same_step, tuple(law.lags)
            alike.setdefault((name in laws, *form), {})[wiring.columns[name]] = law
        self._groups = [_Group(each, p, m, agents, delay) for each in alike.values()]
        # The state that gives `static` its lag is not shown as w.
        self._shown = [group for group, form in zip(self._groups, alike, strict=True) if form[0]]
        self.stores = [store for group in self._groups for store in group.stores]
        self.sums = {kind for group in self._groups for kind in group.entries}
        """Those of diff, heard and sensed on which some law depends."""
        self.state_sizes, self.sample_sizes, self.reads = np.zeros((3, agents), dtype=np.intp)
        """By agent, and zero where no law runs. `reads` is how much of a sample a law needs."""
        self.same_step: Flags = np.zeros(agents, dtype=bool)
        for group in self._groups:
            self.state_sizes[group.columns] = len(group.v.value) * (group in self._shown)
            self.reads[group.columns] = max([p, *(1 + e.max() for e in group.entries.values())])
            self.sample_sizes[group.columns] = p + m + len(group.shared)
            self.same_step[group.columns] = group.same_step
        self._names, self._start = wiring.names, p + m

        def offers(columns: Sequence[int]) -> list[tuple[int, Array]]:
            found = ((place, laws.get(wiring.names[each])) for place, each in enumerate(columns))
            return [(at, as_matrix(e.offered, n + p + m)) for at, e in found if e and e.offered]

        leaders = [wiring.columns[name] for name in wiring.graph.leaders]
        self._leaders = [(leaders[place], matrix) for place, matrix in offers(leaders)]
        self._pinned = offers(wiring.pinned.tolist())

    def start(self) -> None:
        """Give the states their initial values."""
        for group in self._groups:
            group.v.value = group.initial

    def show(self, w: Array) -> None:
        """Write the states into the laws' columns."""
        for group in self._shown:
            w[: len(group.v.value), group.columns] = group.v.value

    def act(self, y: Array, u: Array, *, same_step: bool) -> None:
        """Write the inputs of the laws that are `same_step`, or of the others, into u."""
        for group in self._groups:
            if group.same_step == same_step:
                u[:, group.columns] = group.act(y[:, group.columns])

    def share(self, sample: Array, x: Array, drive: Drive) -> None:
        """Write the shared states into samples that have their y and u."""
        start = self._start
        for group in self._groups:
            if len(group.shared):
                sample[start : start + len(group.shared), group.columns] = group.v.value[
                    group.shared
                ]
        for column, matrix in self._leaders:
            own = x[:, column] if drive.place is None else x[:, column] - drive.place[:, column]
            if np.isnan(own[0]):
                if matrix[:, : len(own)].any():
                    raise RunError(
                        f"the leader {self._names[column]} is to offer its x, but its plant does "
                        "not show that: let controller.leader use only y and u"
                    )
                own = np.zeros(len(own))
            signals = np.concatenate([own, sample[:start, column]])
            sample[start : start + len(matrix), column] = matrix @ signals

    def complete(self, heard: Array, drive: Drive) -> None:
        """Add what the reference offers to its sample, which has a column for each pin."""
        for pin, matrix in self._pinned:
            assert drive.reference_x is not None
            signals = np.concatenate([drive.reference_x[:, 0], heard[: self._start, pin]])
            heard[self._start : self._start + len(matrix), pin] = matrix @ signals

    def hear(self, sums: Sums) -> None:
        """Take the sums over this step's samples."""
        for group in self._groups:
            group.hear(sums)

    def update(self, y: Array, u: Array) -> None:
        """Take the states to the next step, with u as it was applied."""
        for group in self._groups:
            group.update(y[:, group.columns], u[:, group.columns])


class _Group:
    """Laws that differ in their coefficients alone, by column.

    Their matrices act on (y, u, v, past, sums), where the sums have only the entries that matter.
    """

    def __init__(self, laws: Mapping[int, Law], p: int, m: int, agents: int, delay: int) -> None:
        first, count = next(iter(laws.values())), len(laws)
        at, states = layout(first, p, m), len(first.initial)
        self.columns: Any = slice(None) if count == agents else np.array(list(laws))
        self.same_step = first.same_step
        self.initial = np.array([law.initial for law in laws.values()]).reshape(count, states).T
        self.shared = at.sampled[at.sampled >= at.v.start] - at.v.start
        self.v = Register(states, count)

        # The entries of `past` are sorted by their lag, so that each lag has one line.
        order = np.argsort(np.array(first.lags, dtype=np.intp), kind="stable")
        lags, sizes = np.unique(first.lags, return_counts=True)
        self._pasts = [DelayLine(int(lag), n, count) for lag, n in zip(lags, sizes, strict=True)]
        self._ends = (states + np.cumsum([0, *sizes])).tolist()
        distinct = {id(law): law for law in laws.values()}
        matrices = {
            key: as_matrix([*law.input, *law.next, *(law.stored[i] for i in order)], at.width)
            for key, law in distinct.items()
        }
        used = np.any([matrix.any(axis=0) for matrix in matrices.values()], axis=0)
        z, on_the_wire = np.arange(at.width), np.arange(len(at.sampled))
        on_the_wire[p:] += m * first.same_step
        self.entries: dict[str, NDArray[np.intp]] = {
            kind: on_the_wire[found] for kind in SUMS if (found := used[getattr(at, kind)]).any()
        }
        summed = z[at.diff.start : at.sensed.stop][used[at.diff.start : at.sensed.stop]]
        self._waiting = DelayLine(delay, len(summed), count)
        self._sums: Array = np.zeros((len(summed), count))
        self.stores: list[Store] = [self.v, self._waiting, *self._pasts]

        kept = np.concatenate([z[: at.v.stop], z[at.past][order], summed])
        matrix = matrices[id(first)][:, kept]
        if len(distinct) > 1:
            matrix = np.array([matrices[id(law)][:, kept] for law in laws.values()])
        self._input, self._next = np.delete(matrix[..., :m, :], at.u, axis=-1), matrix[..., m:, :]

    def act(self, y: Array) -> Array:
        # Unless the law is same_step, these sums are those of the step before, and count for zero.
        pasts = [line.oldest for line in self._pasts]
        return _times(self._input, np.concatenate([y, self.v.value, *pasts, self._sums]))

    def hear(self, sums: Sums) -> None:
        if self.entries:
            parts = [sums[kind][rows][:, self.columns] for kind, rows in self.entries.items()]
            self._sums = self._waiting.push(np.concatenate(parts))

    def update(self, y: Array, u: Array) -> None:
        if not self._ends[-1]:
            return
        pasts = [line.oldest for line in self._pasts]
        found = _times(self._next, np.concatenate([y, u, self.v.value, *pasts, self._sums]))
        self.v.value = found[: self._ends[0]]
        for line, start, stop in zip(self._pasts, self._ends, self._ends[1:], strict=False):
            line.push(found[start:stop])


def _times(matrix: Array, signals: Array) -> Array:
    """One matrix for all agents, or one for each, times signals by entry and agent."""
    found: Array = (
        matrix.dot(signals) if matrix.ndim == 2 else np.einsum("arc,ca->ra", matrix, signals)
    )
    return found
