"""The arithmetic of the views of a run. Figures and the dashboard share it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from h2sync.agents.plants.base import with_hidden
from h2sync.common.arrays import Array, nearest_turn
from h2sync.plan.figures import spread_by_step
from h2sync.wire.messages.links import REFERENCE

from .timeline import Timeline, pairs

Turns = Sequence[Sequence[float]]


@dataclass(frozen=True)
class Gaps:
    """For each pair, the first one's entry less the second one's, by step and pair.

    `wanted` is the same of their offsets. Both are NaN while the pair is not linked.
    """

    pairs: list[tuple[str, str]]
    actual: Array
    wanted: Array


class Views:
    """Takes x and y by step, agent and entry, with the agents as in `timeline.places`.

    NaN is no data. If some plant shows no state, every view is taken on y and C1·offset, and
    `signal` says so. So it is where outputs are angles. `turns` then has, for each plant with such
    outputs, a whole turn for those and 0 for the others, and whole turns between agents are
    taken off. A goal's error needs the `inputs` too: u and d.
    """

    def __init__(
        self,
        timeline: Timeline,
        steps: range,
        x: Array,
        y: Array,
        turns: Turns = (),
        inputs: tuple[Array, Array] | None = None,
    ) -> None:
        self.has_goal = inputs is not None and bool(timeline.latest.goals)
        x = x[:, :, : timeline.run.order]
        self._x, self._y, self._inputs = x, y, inputs
        hidden = len(turns) or (np.isnan(x[:, :, 0]) & ~np.isnan(y[:, :, 0])).any()
        self.signal = "y" if hidden else "x"
        self.values = y if hidden else x
        self.names = timeline.names.entries(self.signal)
        self._timeline = timeline
        self._steps = steps
        if len(turns):
            aligned = y - self.offsets
            firsts = aligned[range(len(y)), (~np.isnan(y[:, :, 0])).argmax(axis=1)]
            near = firsts if self.reference is None else self.reference
            self.values = y + (nearest_turn(aligned, near[:, None], np.max(turns, 0)) - aligned)

    @cached_property
    def offsets(self) -> Array:
        """The agents' places in the formation, shaped like `values`."""
        return self._shown(self._timeline.offsets(self._steps))

    @cached_property
    def reference(self) -> Array | None:
        """The reference by step and entry, if there is one."""
        course = self._timeline.reference(self._steps)
        return None if course is None else self._shown(course[0])

    @cached_property
    def leaders(self) -> list[str]:
        """The one agent that leads, or the several."""
        return self._timeline.latest.leaders or ([self.leader] if self.leader else [])

    @cached_property
    def leader(self) -> str | None:
        """The agent that leads, or that last did."""
        changes = (
            self._timeline.changes[number] for number, _ in self._timeline.revisions_in(self._steps)
        )
        return next((each.leader for each in reversed([*changes]) if each.leader), None)

    @property
    def position_entries(self) -> list[int]:
        """The entries of `values` that are a place, if `plant.positions` names such."""
        positions = list(self._timeline.positions)
        rows = np.array(self._timeline.run.C1)[positions]
        if self.signal == "y":
            return positions
        return np.nonzero(rows)[1].tolist() if (np.count_nonzero(rows, axis=1) == 1).all() else []

    @cached_property
    def aligned(self) -> Array:
        """What the agents agree on: the values less the offsets."""
        return self.values - self.offsets

    @cached_property
    def disagreement(self) -> Array:
        """By step, the largest distance of an aligned entry from the mean, or the goal's error."""
        if self.has_goal:
            return np.asarray(np.fmax.reduce(np.abs(self.errors), axis=(1, 2)))
        return spread_by_step(self.aligned)

    @cached_property
    def errors(self) -> Array:
        """The goal's error, which is NaN for an agent with no part in it, or else `deviations`."""
        if not self.has_goal or self._inputs is None:
            return self.deviations
        timeline, steps, (u, d) = self._timeline, self._steps, self._inputs
        C1 = np.array(timeline.run.C1)
        offsets, pushes = timeline.moves(steps)
        y = (self.values if self.signal == "y" else self._y) - offsets @ C1.T
        for number, rows in timeline.revisions_in(steps):
            y[rows] -= d[rows] @ np.array(timeline.changes[number].revision.D1).T
        signals = [with_hidden(self._x, timeline.run.hidden) - offsets, y, u - pushes]
        if (course := timeline.reference(steps)) is not None:
            extra = course[0], course[0] @ C1.T, course[1]
            signals = [np.hstack([a, b[:, None]]) for a, b in zip(signals, extra, strict=True)]
        goals = [(n, rows, timeline.goal(n)) for n, rows in timeline.revisions_in(steps)]
        last = timeline.goal(timeline.latest.revision.number)
        width = max(goal.size for goal in (last, *(each[2] for each in goals)) if goal)
        errors = np.full((*self._x.shape[:2], width), np.nan)
        for number, rows, goal in goals:
            change = timeline.changes[number]
            columns = np.array([timeline.places[name] for name in change.agents])
            judged = np.flatnonzero([name in change.goal_of for name in change.agents])
            if goal is not None:
                nodes = [*columns, *[-1] * (course is not None)]
                found = goal.of(*(each[rows][:, nodes] for each in signals))
                errors[rows, columns[judged], : goal.size] = found[:, judged]
        return errors

    @cached_property
    def deviations(self) -> Array:
        """`aligned` less the reference's or the leader's, or else less the agents' mean."""
        if self.reference is not None:
            return self.aligned - self.reference[:, None]
        with np.errstate(invalid="ignore"):
            origin = np.nansum(self.aligned, axis=1) / (~np.isnan(self.aligned)).sum(axis=1)
        for number, rows in self._timeline.revisions_in(self._steps):
            if (leader := self._timeline.changes[number].leader) in self._timeline.places:
                origin[rows] = self.aligned[rows, self._timeline.places[leader]]
        errors: Array = self.aligned - origin[:, None]
        return errors

    @cached_property
    def tracking_error(self) -> Array:
        """By step, the largest of the `deviations` in the outputs."""
        C1 = self._timeline.C1
        in_y = self.deviations @ C1.T if self.signal == "x" else self.deviations
        largest: Array = np.fmax.reduce(np.abs(in_y), axis=(1, 2))
        return largest

    def gaps(self, entry: int) -> Gaps:
        """The difference of one entry along each link, the sender's less the receiver's."""
        timeline = self._timeline
        columns: dict[tuple[str, str], int] = {}
        linked = []
        for number, rows in timeline.revisions_in(self._steps):
            found = (p[::-1] if p[::-1] in columns else p for p in pairs(timeline.changes[number]))
            linked.append((rows, [columns.setdefault(pair, len(columns)) for pair in found]))
        values, offsets, places = (
            self.values[:, :, entry],
            self.offsets[:, :, entry],
            timeline.places,
        )
        if self.reference is not None:
            values = np.column_stack([values, self.reference[:, entry]])
            offsets = np.column_stack([offsets, np.zeros(len(offsets))])
            places = places | {REFERENCE: len(places)}
        ends = np.array([[places[name] for name in pair] for pair in columns], dtype=int)
        ends = ends.reshape(-1, 2)
        actual, wanted = np.full((2, len(values), len(columns)), np.nan)
        for rows, shown in linked:
            ahead, behind = ends[shown].T
            for target, source in ((actual, values[rows]), (wanted, offsets[rows])):
                target[rows, shown] = source[:, ahead] - source[:, behind]
        return Gaps(list(columns), actual, wanted)

    def _shown(self, states: Array) -> Array:
        states = states[..., : self._timeline.run.order]
        return states if self.signal == "x" else states @ self._timeline.C1.T


def worst(errors: Array, count: int) -> list[int]:
    """The curves that stray furthest, worst first, for errors by step, curve and entry.

    Each entry counts relative to its largest error, as their units differ.
    """
    peaks = np.nan_to_num(np.fmax.reduce(np.abs(errors), axis=0))
    shares = peaks / np.maximum(peaks.max(axis=0), 1e-300)
    order: list[int] = np.argsort(-shares.max(axis=1), kind="stable")[:count].tolist()
    return order
