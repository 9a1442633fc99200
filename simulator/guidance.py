"""Steering, the reference and changes of formation, for all agents and many steps at once."""

from typing import NamedTuple

import numpy as np

from h2sync.common.arrays import Array
from h2sync.design.moves.segments import AnySegment, SampledModel, Segment, SegmentTable, Steps
from h2sync.plan.course import steering_at
from h2sync.plan.motion import Motion
from h2sync.scenario import Scenario
from h2sync.wire.messages.links import REFERENCE

from .signals import Drive


class Setpoints(NamedTuple):
    """Where the agents should be in a block of steps. None stands for zero, or for no reference.

    `offsets` has a single step if they stay as they are. The reference's signals are by step.
    """

    offsets: Array | None
    reference_x: Array | None
    reference_u: Array | None


class Guidance:
    """Evaluates a scenario's `Motion`. With `offers`, the drive has what those are made from."""

    def __init__(self, scenario: Scenario, motion: Motion, step: float, *, offers: bool) -> None:
        self._offers = offers
        self._plant = plant = scenario.plant
        self._motion = motion
        self._columns = {name: column for column, name in enumerate(scenario.agents)}
        self.offsets = np.array([each.offset for each in scenario.agents.values()]).T[None]
        """Those before any move, by entry and agent, as a block of one step."""
        self._placed = bool(self.offsets.any())
        self._course = self._moves = None
        if motion.course or motion.moves:
            model = SampledModel.of(plant, step)
            self._course = SegmentTable(model, motion.course) if motion.course else None
            self._moves = _Moves(model, motion, self._columns) if motion.moves else None

    def block(self, first: int, count: int) -> tuple[Drive, Setpoints]:
        """The drive without d, and the setpoints, for `count` steps from `first`."""
        steps, inputs = np.arange(first, first + count), self._plant.B.shape[1]
        schedules = dict(self._motion.own_steering)
        shared = own = feedforward = shift = reference = x = u = None
        if self._course is not None:
            x, shared = self._course.along(steps)
            u = shared + steering_at(schedules.pop(REFERENCE, ()), steps, inputs)
            reference = np.hstack([x @ self._plant.C1.T, u])[:, :, None]
        elif self._motion.steering:
            shared = steering_at(self._motion.steering, steps, inputs)
        if schedules:
            own = np.zeros((count, inputs, len(self._columns)))
            for name, schedule in schedules.items():
                own[:, :, self._columns[name]] = steering_at(schedule, steps, inputs)
        offsets = self.offsets if self._placed else None
        if self._moves is not None:
            moved, pushed = self._moves.at(steps)
            offsets = np.repeat(self.offsets, len(moved), axis=0)
            offsets[:, :, self._moves.columns] += moved
            if pushed.any():
                feedforward = np.zeros((count, inputs, len(self._columns)))
                feedforward[:, :, self._moves.columns] = pushed
        if offsets is not None:
            shift = self._plant.C1 @ offsets
            shift = np.broadcast_to(shift, (count, *shift.shape[1:]))
        shared = None if shared is None else shared[:, :, None]
        drive = Drive(None, shared, own, feedforward, shift, reference)
        if self._offers and x is not None:
            drive = drive._replace(reference_x=x[:, :, None])
        elif self._offers and offsets is not None:
            drive = drive._replace(place=np.broadcast_to(offsets, (count, *offsets.shape[1:])))
        return drive, Setpoints(offsets, x, u)


class _Moves:
    """The segments of all agents that change their offsets, in one table."""

    def __init__(self, model: SampledModel, motion: Motion, columns: dict[str, int]) -> None:
        self.columns = np.array([columns[name] for name in motion.moves])
        states, inputs = model.B.shape
        before = Segment(-1, [0.0] * states, [0.0] * inputs, [0.0] * states)
        courses: list[list[AnySegment]] = [
            [before, *segments] for segments in motion.moves.values()
        ]
        self._table = SegmentTable(model, [segment for segments in courses for segment in segments])
        self._resting = np.array(
            [each.end is None and not any(each.drift) for segments in courses for each in segments]
        )
        # Sorting by agent and then by the rank of the first step lets one search serve all agents.
        self._changes, ranks = np.unique(self._table.firsts, return_inverse=True)
        self._bases = np.arange(len(courses)) * len(self._changes)
        self._keys = np.repeat(self._bases, [len(segments) for segments in courses]) + ranks

    def at(self, steps: Steps) -> tuple[Array, Array]:
        """δ and its input by step, entry and moving agent. There is one step if all are at rest."""
        ranks = np.searchsorted(self._changes, steps, side="right") - 1
        if ranks[0] == ranks[-1] and self._resting[self._segments(ranks[:1])].all():
            steps, ranks = steps[:1], ranks[:1]
        agents = len(self.columns)
        x, u = self._table.at(self._segments(ranks).ravel(), np.repeat(steps, agents))
        shape = len(steps), agents, -1
        return x.reshape(shape).transpose(0, 2, 1), u.reshape(shape).transpose(0, 2, 1)

    def _segments(self, ranks: Steps) -> Steps:
        return np.searchsorted(self._keys, ranks[:, None] + self._bases, side="right") - 1
