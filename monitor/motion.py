"""Where a run's plans put the formation and the reference, step by step."""

from bisect import bisect_left

import numpy as np

from h2sync.agents.course import Course, reference_legs
from h2sync.common.arrays import Array
from h2sync.wire.messages.links import REFERENCE

from .plans import Plans


class Motion:
    """Evaluates the legs in `plans`. With `revision`, that one holds at every step."""

    def __init__(self, plans: Plans, revision: int | None = None) -> None:
        self._plans = plans
        self._revision = revision

    def offsets(self, steps: range) -> Array:
        """Each agent's place in the formation, by step, agent and state."""
        plans = self._plans
        offsets = np.zeros((len(steps), len(plans.places), plans.sizes[0]))
        for number, rows in self._reigns(steps):
            members = plans.members[number]
            places = [plans.places[name] for name in members]
            offsets[rows, places] = [member.offset for member in members.values()]
            for name, legs in plans.changes[number].moves.items():
                moved, _ = self._follow(Course(plans.run, legs), steps[rows])
                offsets[rows, plans.places[name]] += moved
        return offsets

    def reference(self, steps: range) -> tuple[Array, Array] | None:
        """The reference's x and u by step, with its own steering, if the run has one."""
        run = self._plans.run
        if not run.course:
            return None
        x, u = (np.zeros((len(steps), size)) for size in run.sizes[:2])
        for number, rows in self._reigns(steps):
            revision = self._plans.changes[number].revision
            x[rows], u[rows] = self._follow(Course(run, reference_legs(run, revision)), steps[rows])
            own = np.zeros_like(u[rows])
            for first, value in revision.own_steering.get(REFERENCE, ()):
                own[bisect_left(steps[rows], first) :] = value
            u[rows] += own
        return x, u

    def _reigns(self, steps: range) -> list[tuple[int, slice]]:
        if self._revision is None:
            return self._plans.reigns(steps)
        return [(self._revision, slice(0, len(steps)))]

    def _follow(self, course: Course, steps: range) -> tuple[Array, Array]:
        x, u = (np.zeros((len(steps), size)) for size in self._plans.run.sizes[:2])
        row = 0
        while row < len(steps):
            step = steps[row]
            change = course.next_change(step)
            end = row + 1 if change <= step + steps.step else bisect_left(steps, change)
            x[row:end], u[row:end] = course.at(step)
            row = end
        return x, u
