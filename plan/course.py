"""Segments for the reference and for changes of formation, from what is scheduled by step."""

import dataclasses
from bisect import bisect_right
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager

import numpy as np
from msgspec.structs import replace

from h2sync.common.arrays import Array
from h2sync.common.errors import DesignError, ScenarioError
from h2sync.common.limits import SIGNAL
from h2sync.common.wording import counted, listing
from h2sync.design.moves.least_effort import Move, UnholdableError, UnreachableError, least_effort
from h2sync.design.moves.outputs import Coordinates, DependentError
from h2sync.design.moves.segments import SampledModel, SegmentTable, Steps, endless_segment
from h2sync.design.moves.segments import Segment as PlannedSegment
from h2sync.design.moves.shaping import holding_inputs, keep_between_rows
from h2sync.design.moves.smoothing import Chatter, find_chatter, within_tolerance
from h2sync.scenario.tables.profile import Profile
from h2sync.wire.messages.plan import Segment, Target

Schedule = Sequence[tuple[int, list[float]]]
"""Steering, sorted by step. Each value holds until the next, even if that has the same step."""


def steering_at(schedule: Schedule, steps: Steps, inputs: int) -> Array:
    """The steering in force, with a row for each of `steps`."""
    values = np.array([[0.0] * inputs, *(value for _, value in schedule)])
    return values[np.searchsorted([first for first, _ in schedule], steps, side="right")]


class Planner:
    """Plans the moves of one model at one step, and collects the `warnings` about them.

    Moves name signals by their index among the entries of x and then of y = C1 x. `names` has
    their names for messages.
    """

    def __init__(self, model: SampledModel, C1: Array, names: Mapping[str, int]) -> None:
        self.model, self._C1 = model, C1
        self.warnings: list[str] = []
        self._names = {signal: name for name, signal in names.items()}
        self._no_input = np.zeros(model.B.shape[1])
        self._unit_moves: dict[tuple[bytes, int], list[Segment]] = {}
        self._coordinates: dict[tuple[int, ...], Coordinates] = {}

    def coast(self, first: int, x: Array, shared: Array, own: Schedule) -> Segment:
        """The reference's motion from x, under a shared input and its own steering."""
        return Segment(*endless_segment(self.model, first, x, shared, self.value_at(own, first)))

    def follow(
        self, x0: Array, own: Schedule, profile: Profile, steps: Steps, waiting: slice
    ) -> list[Segment]:
        """The segments of a profile from step 0. `steps` are those of its rows after t = 0.

        The entries `waiting` of x are those of a dead time. A row at t = 0 has been held before.
        """
        what, named, values = (
            "the reference's profile",
            profile.states,
            profile.values[-len(steps) :],
        )

        def planned(move: Move) -> tuple[Move, list[PlannedSegment]]:
            if profile.tolerance:
                return within_tolerance(move, np.array(profile.tolerance))
            return move, least_effort(move)

        with self._explained(what, named, values[-1], None):
            space, move = self._move(0, x0, self.value_at(own, 0), named, steps, values)
            if profile.times[0] == 0 and (waits := len(x0[waiting])):
                held = profile.values[0] @ holding_inputs(move.model, list(move.named))
                move.x0[waiting] = np.resize(held, waits)
            try:
                move, segments = planned(move)
            except UnreachableError:
                # Rows at every step leave no freedom to come to rest by the last of them.
                steps, values = (
                    np.append(steps, steps[-1] + 4 * len(x0)),
                    values[[*range(len(steps)), -1]],
                )
                move, segments = planned(dataclasses.replace(move, steps=steps, values=values))
        segments = self._kept_between_rows(move, segments, what, named)
        if not profile.tolerance and (chatter := find_chatter(move, segments)):
            self.warnings.append(self._on_chatter(chatter, named))
        return [Segment(*segment) for segment in space.restored(segments)]

    def extend(
        self,
        segments: Sequence[Segment],
        first: int,
        steering: Schedule,
        own: Schedule,
        targets: Sequence[Target],
    ) -> list[Segment]:
        """The reference's course with all that is scheduled from step `first` on.

        `segments` end with an endless one. `own` is the reference's own steering, which they have
        taken in up to step `first`.
        """
        course = list(segments)
        shared = {step: value for step, value in steering if step >= first}
        moves: dict[int, Target] = {}
        for target in targets:
            if target.first >= first and moves.setdefault(target.first, target) is not target:
                raise self.overlap("a target", target.first, moves[target.first].end)
        for step in sorted({*shared, *moves, *(step for step, _ in own if step > first)}):
            if step < course[-1].first:
                raise self.overlap(
                    "a target" if step in moves else "steering", step, course[-1].first
                )
            if step in moves and step in shared:
                raise self.overlap("steering", step, moves[step].end)
            x = self.state_at(course[-1], step)
            u = np.array(shared.get(step, course[-1].input))
            if course[-1].first == step:
                course.pop()
            if step in moves:
                course += self._reach(moves[step], x, self.value_at(own, step))
            else:
                course.append(self.coast(step, x, u, own))
        return course

    def shift(
        self, segments: Sequence[Segment], change: Array, first: int, end: int
    ) -> list[Segment]:
        """An agent's `segments`, followed by those that add `change` to its offset."""
        if segments and first < segments[-1].first:
            raise self.overlap("a change of formation", first, segments[-1].first)
        if not change.any():
            return list(segments)
        if segments and any(segments[-1].drift):
            raise ScenarioError("an offset with free_offset moves by itself, and cannot be changed")
        base = np.array(segments[-1].x) if segments else np.zeros(len(change))
        held = np.array(segments[-1].input) if segments else self._no_input
        # The model is linear, and most agents of a group move in the same direction.
        size = change[np.abs(change).argmax()]
        key = (change / size + 0.0).tobytes(), end - first
        if key not in self._unit_moves:
            named, what = range(len(change)), f"the change of formation at {self._time(first)}"
            with self._explained(what, named, change, end - first):
                start, goal = np.zeros(len(change)), change[None] / size
                steps = np.array([key[1]])
                unit = least_effort(Move(self.model, 0, start, self._no_input, named, steps, goal))
            self._unit_moves[key] = [Segment(*segment) for segment in unit]
        moved = [
            replace(
                segment,
                first=first + segment.first,
                end=segment.end and first + segment.end,
                x=(base + size * np.array(segment.x)).tolist(),
                input=(held + size * np.array(segment.input)).tolist(),
                drift=[size.item() * entry for entry in segment.drift],
                costate=[size.item() * entry for entry in segment.costate or ()],
            )
            for segment in self._unit_moves[key][:-1]
        ]
        holding = held + size * np.array(self._unit_moves[key][-1].input)
        rest = Segment(end, (base + change).tolist(), holding.tolist(), [0.0] * len(change))
        return [*(segment for segment in segments if segment.first < first), *moved, rest]

    def growth_warnings(self, course: Sequence[Segment]) -> list[str]:
        """A sentence on a reference that ends up in the growing modes of A, if it does."""
        last = course[-1]
        if last.M is not None or not any(last.drift) or not self.model.rates:
            return []
        return [
            f"plant.A is unstable, and from {self._time(last.first)} on the reference grows like "
            f"exp({self.model.rates[0]:.4g}·t), until the run is stopped. Start it at rest, and "
            "move it by targets and not by steering"
        ]

    def state_at(self, segment: Segment, step: int) -> Array:
        """x at a step of this segment."""
        x: Array = SegmentTable(self.model, [segment]).along(np.array([step]))[0][0]
        if not np.abs(x).max() < SIGNAL:
            raise ScenarioError(
                f"the reference grows beyond all bounds before {self._time(step)}, as A is "
                "unstable: start it at rest, and move it by targets and not by steering"
            )
        return x

    def value_at(self, schedule: Schedule, step: int) -> Array:
        """The steering in force at a step."""
        begun = bisect_right(schedule, step, key=lambda entry: entry[0])
        return np.array(schedule[begun - 1][1]) if begun else self._no_input

    def overlap(self, what: str, step: int, end: int) -> ScenarioError:
        """The error for something that begins while a move is under way."""
        return ScenarioError(
            f"{what} at {self._time(step)} overlaps a move that lasts until {self._time(end)}: "
            "let it begin then or later"
        )

    def _reach(self, target: Target, x: Array, push: Array) -> list[Segment]:
        named = [state for state, value in enumerate(target.value) if value is not None]
        wanted = np.array([target.value[state] for state in named], dtype=float)
        what, steps = f"the target at {self._time(target.first)}", target.end - target.first
        with self._explained(what, named, wanted, steps):
            space, move = self._move(
                target.first, x, push, named, np.array([target.end]), wanted[None]
            )
            segments = least_effort(move)
        segments = self._kept_between_rows(move, segments, what, named)
        return [Segment(*segment) for segment in space.restored(segments)]

    def _move(
        self, first: int, x: Array, push: Array, named: Sequence[int], steps: Steps, values: Array
    ) -> tuple[Coordinates, Move]:
        if (space := self._coordinates.get(key := tuple(named))) is None:
            space = self._coordinates[key] = Coordinates(self.model, self._C1, named)
        return space, Move(space.model, first, space.T @ x, push, space.named, steps, values)

    def _kept_between_rows(
        self, move: Move, segments: list[PlannedSegment], what: str, named: Sequence[int]
    ) -> list[PlannedSegment]:
        segments, stray = keep_between_rows(move, segments)
        if stray is not None:
            ends = f"{stray.low:.4g}" + f" and {stray.high:.4g}" * (stray.high != stray.low)
            self.warnings.append(
                f"{what} strays: {self._name(named[stray.position])} reaches {stray.value:.4g} at "
                f"{self._time(stray.step)}, between ends of {ends}. No input was found that keeps "
                "it between them: the plant may have to undershoot first, start too fast to stop, "
                "or need more time to come to rest"
            )
        return segments

    def _on_chatter(self, chatter: Chatter, named: Sequence[int]) -> str:
        pairs = zip(named, chatter.tolerance, strict=True)
        by_name = ", ".join(f"{self._name(signal)} = {value:g}" for signal, value in pairs)
        tolerance = f"{{ {by_name} }}" if len(named) > 1 else f"{chatter.tolerance[0]:g}"
        return (
            "the reference's profile seems to be rounded or noisy: to pass through every row, the "
            f"input jumps about and peaks at {chatter.peak:.3g}, where its trend needs "
            f"{chatter.smooth:.2g}. Set reference.tolerance = {tolerance} to let the course miss "
            "rows by that much"
        )

    def _name(self, signal: int) -> str:
        n = len(self.model.A)
        return self._names.get(signal, f"x{signal + 1}" if signal < n else f"y{signal - n + 1}")

    def _time(self, step: int) -> str:
        return f"{step * self.model.step:.10g} s"

    @contextmanager
    def _explained(
        self, what: str, named: Sequence[int], wanted: Array, steps: int | None
    ) -> Iterator[None]:
        """Word a failure to plan `what`, which lasts `steps`, or is a profile."""
        values = zip(named, wanted, strict=True)
        goal = listing([f"{self._name(state)} = {value:g}" for state, value in values])
        try:
            yield
        except DependentError:
            raise ScenarioError(
                f"{what} names {listing([self._name(each) for each in named])}, but some of these "
                "follow from the others, as an output follows from the states: name fewer"
            ) from None
        except UnholdableError:
            where = "" if steps else ", where it ends"
            raise ScenarioError(
                f"the plant cannot hold {what}: no constant input keeps {goal}{where}. Name fewer "
                "states, or give values that can last: a constant position needs zero speed"
            ) from None
        except UnreachableError:
            if steps is None:
                cause = "through its rows. Follow fewer states, thin the rows, or shorten run.step"
                if self.model.dt is not None:
                    cause = cause.replace("shorten run.step", "leave out those within a dead time")
            elif steps < len(self.model.A):
                cause = f"to {goal} in {counted(steps, 'step')}. Allow more time with within"
            else:
                cause = f"to {goal}, ready to stay. Name only states that the input can move"
            raise ScenarioError(
                f"the plant cannot reach {what}: no input takes it {cause}"
            ) from None
        except DesignError as error:
            raise ScenarioError(f"{what} is too long: {error}") from None
