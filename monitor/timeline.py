"""A run's plans over time: its revisions, members, offsets and reference, and its events."""

from bisect import bisect_left
from collections.abc import Iterable, Iterator
from typing import Any, Literal, NamedTuple

import numpy as np

from h2sync.agents.course import Course, reference_segments
from h2sync.common.arrays import Array
from h2sync.common.laws import error_size
from h2sync.common.trace import Flags
from h2sync.plan.figures import GoalErrors
from h2sync.wire.messages.links import REFERENCE, Outage
from h2sync.wire.messages.manifest import Change, Manifest
from h2sync.wire.messages.plan import Member, Plan
from h2sync.wire.messages.topics import check_name

from .names import Names, positions_of

Kind = Literal["target", "formation", "outage", "disturbance"]
_MOST_REPEATS = 200


def signal_sizes(manifest: Manifest) -> tuple[int, int, int, int, int]:
    """The lengths of x, w, u, y and d. That of w is the H2 controller's."""
    n, m, p = manifest.run.sizes
    return n, n + 2 * m * manifest.run.integral, m, p, len(manifest.latest.revision.E[0])


class Timeline:
    """A run's revisions. A manifest drops old ones, so they are collected here.

    `changes`, `members` and `scenarios` go by revision number, ascending. `places` numbers every
    agent that was ever a member, and `with_laws` has those that ever ran a law.
    """

    def __init__(self, manifest: Manifest) -> None:
        self.run = manifest.run
        self.sizes = signal_sizes(manifest)
        self.C1: Array = np.array(manifest.run.C1)[:, : manifest.run.order]
        """The outputs by the states that users see."""
        self.names = Names.of(manifest)
        self.positions = positions_of(manifest)
        self.scenario = manifest.scenario
        self.places: dict[str, int] = {}
        self.with_laws: set[str] = set()
        self.changes: dict[int, Change] = {}
        self.members: dict[int, dict[str, Member]] = {}
        self.scenarios: dict[int, dict[str, Any]] = {}
        self._goals: dict[int, GoalErrors] = {}
        self.take(manifest)

    def take(self, manifest: Manifest) -> None:
        """Add a manifest's new revisions. It raises ValueError if they do not fit this run."""
        if not manifest.run.is_same(self.run) or signal_sizes(manifest) != self.sizes:
            raise ValueError("it is of another run")
        for name in manifest.members:
            check_name(name)
        if self.run.course and REFERENCE in manifest.members:
            raise ValueError("an agent has the reference's id")
        if not self.run.course and any(change.pinned for change in manifest.changes):
            raise ValueError("an agent is pinned, but there is no reference")
        known = max(self.changes, default=-1)
        for change in manifest.changes:
            if change.revision.number > known:
                if any(len(dict(heard)) < len(heard) for heard in change.neighbours.values()):
                    raise ValueError("an agent hears another twice")
                if len({*map(error_size, change.goals)}) > 1 or (
                    change.goals and not change.goal_of
                ):
                    raise ValueError("the agents' errors differ in size, or no agent has one")
                # Making a plan checks that the new revision's matrices fit the latest one's.
                member = manifest.members[change.agents[0]]
                Plan("", 0, "", self.run, member, [manifest.latest.revision, change.revision])
        # Most revisions change neither the scenario nor the members, so equal ones are shared.
        if manifest.scenario != self.scenario:
            self.scenario = manifest.scenario
        for name in manifest.members:
            self.places.setdefault(name, len(self.places))
        for change in manifest.changes:
            if (number := change.revision.number) > known:
                self.with_laws |= change.law_of.keys()
                members = {name: manifest.members[name] for name in change.agents}
                same = members == self.members.get(known)
                self.members[number] = self.members[known] if same else members
                self.changes[number], self.scenarios[number], known = change, self.scenario, number

    def forget_before(self, step: int) -> None:
        """Drop the revisions that have ended by `step`."""
        current = self.revisions_in(range(step, step + 1))[0][0]
        for number in [number for number in self.changes if number < current]:
            del self.changes[number], self.members[number], self.scenarios[number]
            self._goals.pop(number, None)

    @property
    def latest(self) -> Change:
        """The newest revision."""
        return next(reversed(self.changes.values()))

    def revisions_in(self, steps: range) -> list[tuple[int, slice]]:
        """The revisions that are planned for these steps, each with its rows among them."""
        found, stop, oldest = [], len(steps), next(iter(self.changes))
        for number, change in reversed(self.changes.items()):
            start = 0 if number == oldest else bisect_left(steps, change.revision.step)
            if start < stop:
                found.append((number, slice(start, stop)))
                stop = start
            if not stop:
                break
        return found[::-1]

    def goal(self, revision: int) -> GoalErrors | None:
        """A revision's goal, for the signals of its agents in order and then the reference's."""
        change = self.changes[revision]
        if change.goal_of and revision not in self._goals:
            goals = {name: change.goals[index] for name, index in change.goal_of.items()}
            links = [*change.links, *((REFERENCE, name, weight) for name, weight in change.pinned)]
            nodes = [*change.agents, *[REFERENCE] * bool(self.run.course)]
            followed = REFERENCE if self.run.course else change.leader
            self._goals[revision] = GoalErrors(goals, nodes, links, followed)
        return self._goals.get(revision)

    def joined_at(self, agent: str, revision: int) -> int | None:
        """The step at which a member of this revision last joined, if that is still known."""
        while revision > 0:
            if revision - 1 not in self.members:
                return None
            if agent not in self.members[revision - 1]:
                break
            revision -= 1
        return self.changes[revision].revision.step

    def membership(self, steps: range) -> Flags:
        """Who is a member, by step and agent."""
        member = np.zeros((len(steps), len(self.places)), dtype=bool)
        for number, rows in self.revisions_in(steps):
            member[rows, [self.places[name] for name in self.members[number]]] = True
        return member

    def offsets(self, steps: range, revision: int | None = None) -> Array:
        """Each agent's place in the formation, by step, agent and state.

        With `revision`, that one holds at every step.
        """
        return self.moves(steps, revision)[0]

    def moves(self, steps: range, revision: int | None = None) -> tuple[Array, Array]:
        """The `offsets`, and likewise the input that each agent adds to move or hold its own."""
        offsets, inputs = (np.zeros((len(steps), len(self.places), n)) for n in self.run.sizes[:2])
        for number, rows in self._spans(steps, revision):
            members = self.members[number]
            places = [self.places[name] for name in members]
            offsets[rows, places] = [member.offset for member in members.values()]
            for name, segments in self.changes[number].moves.items():
                moved, pushed = self._follow(Course(self.run, segments), steps[rows])
                offsets[rows, self.places[name]] += moved
                inputs[rows, self.places[name]] = pushed
        return offsets, inputs

    def reference(self, steps: range, revision: int | None = None) -> tuple[Array, Array] | None:
        """The reference's x and u by step, with its own steering, if the run has one."""
        run = self.run
        if not run.course:
            return None
        x, u = (np.zeros((len(steps), size)) for size in run.sizes[:2])
        for number, rows in self._spans(steps, revision):
            planned = self.changes[number].revision
            x[rows], u[rows] = self._follow(
                Course(run, reference_segments(run, planned)), steps[rows]
            )
            own = np.zeros_like(u[rows])
            for first, value in planned.own_steering.get(REFERENCE, ()):
                own[bisect_left(steps[rows], first) :] = value
            u[rows] += own
        return x, u

    def weights(self, revision: int) -> tuple[Array, Array]:
        """C2 and D2, which only the scenario holds. Nothing has checked that: NaN is not known."""
        n, m = self.run.order, self.run.sizes[1]
        try:
            plant = self.scenarios[revision]["plant"]
            C2, D2 = (np.array(plant[key], dtype=float) for key in ("C2", "D2"))
            return C2.reshape(len(D2), n), D2.reshape(len(D2), m)
        except (LookupError, TypeError, ValueError, OverflowError):
            return np.full((1, n), np.nan), np.full((1, m), np.nan)

    def _spans(self, steps: range, revision: int | None) -> list[tuple[int, slice]]:
        return self.revisions_in(steps) if revision is None else [(revision, slice(0, len(steps)))]

    def _follow(self, course: Course, steps: range) -> tuple[Array, Array]:
        x, u = (np.zeros((len(steps), size)) for size in self.run.sizes[:2])
        row = 0
        while row < len(steps):
            step = steps[row]
            change = course.next_change(step)
            end = row + 1 if change <= step + steps.step else bisect_left(steps, change)
            x[row:end], u[row:end] = course.at(step)
            row = end
        return x, u


def pairs(change: Change) -> dict[tuple[str, str], float]:
    """Each linked pair once, with its larger weight. The sender or the reference comes first."""
    found = {(REFERENCE, agent): weight for agent, weight in change.pinned}
    for sender, receiver, weight in change.links:
        pair = (receiver, sender) if (receiver, sender) in found else (sender, receiver)
        found[pair] = max(weight, found.get(pair, 0.0))
    return found


def stretches(flags: Flags) -> list[tuple[int, int]]:
    """The first index and the end of each unbroken stretch of True."""
    edges = np.flatnonzero(np.diff(flags, prepend=False, append=False)).tolist()
    return list(zip(edges[::2], edges[1::2], strict=True))


class Mark(NamedTuple):
    """Something that lasts from step `first` to just before `end`. None is no end."""

    kind: Kind
    first: int
    end: int | None


def marks(
    timeline: Timeline, steps: range, disturbed: Iterable[tuple[int, int | None]] = ()
) -> list[Mark]:
    """The marks that touch `steps`, each once, by first step.

    `disturbed` has the first step and the end of each disturbance, which no plan holds in full.
    """
    found = {Mark("disturbance", first, end) for first, end in disturbed}
    for number, rows in timeline.revisions_in(steps):
        change = timeline.changes[number]
        moves = [Mark("target", each.first, each.end) for each in change.revision.targets]
        segments = (
            segment
            for segments in change.moves.values()
            for segment in segments
            if segment.end is not None
        )
        moves += [Mark("formation", segment.first, segment.end) for segment in segments]
        # Leave out the moves that a later revision cancelled before they began.
        found |= {move for move in moves if move.first <= steps[rows][-1]}
    for outage in timeline.run.links.outages if timeline.run.links else ():
        found |= {*_repeats(outage, steps)}
    seen = (m for m in found if m.first < steps.stop and (m.end is None or m.end > steps.start))
    return sorted(seen, key=lambda mark: (mark.first, mark.kind, mark.end or steps.stop))


def _repeats(outage: Outage, steps: range) -> Iterator[Mark]:
    period = outage.period or max(1, steps.stop)
    skipped = max(0, (steps.start - outage.first) // period)
    firsts = range(outage.first + skipped * period, steps.stop, period)
    if len(firsts) > _MOST_REPEATS:
        # So many are too dense to draw one by one.
        yield Mark("outage", firsts[0], firsts[-1] + outage.length)
    else:
        yield from (Mark("outage", first, first + outage.length) for first in firsts)
