"""One agent's control loop: its plant, its observer and its control law, one step at a time."""

import math
import struct
from collections import Counter, deque
from collections.abc import Sequence

import numpy as np

from h2sync.common.arrays import Array
from h2sync.common.errors import PlantError, RunError
from h2sync.wire import Disturbance
from h2sync.wire.messages.disturbance import to_steps
from h2sync.wire.messages.plan import Member, Revision, Run

from .plants.base import LinearPlant, LocalPlant, PlantFactory, PlantSetup
from .schedule import Schedule


class DivergedError(RunError):
    """The signals have grown beyond the run's limit."""


class Law:
    """A revision's gains and neighbours, multiplied out for the step."""

    def __init__(self, run: Run, revision: Revision) -> None:
        self.number = revision.number
        self.neighbours = tuple(name for name, _ in revision.neighbours)
        S, G = np.array(run.S), np.array(revision.G)
        into = S @ np.hstack([G, run.B])
        blocks = [np.array(run.Phi) - S @ G @ np.array(run.C1)]
        for _, weight in revision.neighbours:
            blocks += weight * into, -weight * into
        # w(k+1) from w(k) followed, for each neighbour, by our sample and theirs.
        self.observe = np.hstack(blocks).dot
        self.control = np.array(revision.F).dot


Channels = tuple[list[list[float]], list[list[float]]]
Acted = tuple[Law, bytes, bytes, bytes]
"""A step that awaits its neighbours' samples: its law, its sample, x, and u, y and d joined."""


class ControlLoop:
    """Steps are done in two halves, with up to `delay` + 1 steps between them.

    `act` measures, computes u and moves the plant. `absorb` feeds the observer with the samples of
    the oldest step in `pending`. So step k acts on w(k − delay), as the protocol asks.
    """

    def __init__(
        self,
        run: Run,
        agent: str,
        member: Member,
        revisions: Sequence[Revision],
        make_plant: PlantFactory | None = None,
        channels: Channels | None = None,
    ) -> None:
        first = revisions[0]
        self.channels = channels or (first.E, first.D1)
        """The E and D1 that the plant was made with. Only the nominal one follows revisions."""
        self.run = run
        self.acted = self.absorbed = first.step
        self.pending: deque[Acted] = deque()
        self.missed: Counter[str] = Counter()
        self.limited = False
        self.w: Array = np.zeros(len(run.A))
        self.y: Array = np.zeros(len(run.C1))
        self._no_y = self.y
        self.schedule = Schedule(run, agent, len(first.E[0]))
        for table in member.disturbances:
            disturbance = Disturbance.from_dict(table)
            self.schedule.add(disturbance, to_steps(disturbance.at or 0.0, run.step))

        matrices = map(np.array, (member.x0, run.A, run.B, run.C1, *self.channels))
        setup = PlantSetup(agent, run.step, run.lockstep, *matrices)
        self.plant: LocalPlant = (
            make_plant(setup)
            if make_plant
            else LinearPlant(setup, np.array(run.Phi), np.array(run.S))
        )
        self._nominal = make_plant is None
        self._shift = setup.C1 @ member.offset if any(member.offset) else None
        self._limits = _limits(member)
        self._unpack = struct.Struct(f"<{len(run.C1) + len(run.B[0])}d").unpack
        self._matched: tuple[Sequence[str], bytes] = (), b""
        self._streak: dict[str, int] = {}
        self._steering: Array | None = None
        self.law = Law(run, first)
        self.revisions: list[Revision] = []
        self.revise(revisions)

    def revise(self, revisions: Sequence[Revision]) -> None:
        """Take in revisions. One whose step has passed holds from the next step."""
        merged = {revision.number: revision for revision in (*revisions, *self.revisions)}
        self.revisions = [merged[number] for number in sorted(merged)]
        ends = [revision.step for revision in self.revisions if revision.action != "run"]
        self.end = min(math.inf if self.run.steps is None else self.run.steps, *ends, math.inf)
        self._review_at: float = 0

    def in_force(self, step: int) -> int:
        """The index in `revisions` of the one that holds at `step`."""
        return max((i for i, each in enumerate(self.revisions) if each.step <= step), default=0)

    @property
    def measured(self) -> bool:
        """Whether `y` has come from the plant yet."""
        return self.y is not self._no_y

    @property
    def must_absorb(self) -> bool:
        """Whether the next thing to do is `absorb`."""
        return len(self.pending) > (self.run.delay if self.acted < self.end else 0)

    def act(self) -> bytes:
        """Do the first half of step `acted`, and return its sample."""
        step, plant = self.acted, self.plant
        if step >= self._review_at:
            self._review(step)
        d = self.schedule.at(step)
        u = self.law.control(self.w)
        if self._steering is not None:
            u = u + self._steering
        if self._limits is not None:
            wanted, u = u, np.minimum(np.maximum(u, self._limits[0]), self._limits[1])
            self.limited = self.limited or wanted.tobytes() != u.tobytes()
        try:
            self.y = y = plant.measure(d)
            x = plant.state()
            state, applied, measured = b"" if x is None else x.tobytes(), u.tobytes(), y.tobytes()
            sample: bytes = (
                measured if self._shift is None else (y - self._shift).tobytes()
            ) + applied
            if not math.hypot(*self._unpack(sample)) < self.run.limit:
                raise DivergedError(f"y or u passed {self.run.limit:.3g} at step {step}")
            plant.advance(u, d)
        except PlantError as error:
            raise PlantError(f"at step {step}, {error}") from error
        self.pending.append((self.law, sample, state, applied + measured + d.tobytes()))
        self.acted = step + 1
        return sample

    def absorb(self, samples: Sequence[bytes | None]) -> bytes:
        """Do the second half of step `absorbed`, and return its row of telemetry.

        `samples` has one entry per neighbour in that step's law, None where it is missing.
        """
        law, own, x, rest = self.pending.popleft()
        w = self.w.tobytes()
        if None in samples or not samples:
            pairs = self._hold_over(law, own, samples)
            self._matched = law.neighbours, b"".join(pairs)
        else:
            self._matched = law.neighbours, own + own.join(samples)  # type: ignore[arg-type]
            if self._streak:
                self._streak = {}
        self.w = law.observe(np.frombuffer(w + self._matched[1]))
        self.absorbed += 1
        return x + w + rest

    def is_down(self, neighbour: str) -> bool:
        """Whether that link has missed for longer than its differences are held."""
        return self._streak.get(neighbour, 0) > self.run.hold_steps

    def forget_misses(self) -> None:
        """Start every link afresh, with zero as its last difference."""
        self._matched, self._streak = ((), b""), {}

    def _hold_over(self, law: Law, own: bytes, samples: Sequence[bytes | None]) -> list[bytes]:
        # Holding both samples of the last matched step holds their difference.
        size, (names, matched) = 2 * len(own), self._matched
        held = {name: matched[i * size : (i + 1) * size] for i, name in enumerate(names)}
        before, self._streak = self._streak, {}
        zero = bytes(size)
        pairs = []
        for name, sample in zip(law.neighbours, samples, strict=True):
            if sample is None:
                self._streak[name] = before.get(name, 0) + 1
                pairs.append(zero if self.is_down(name) else held.get(name, zero))
            else:
                pairs.append(own + sample)
        return pairs

    def _review(self, step: int) -> None:
        index = self.in_force(step)
        revision = self.revisions[index]
        if revision.number != self.law.number:
            self.law = Law(self.run, revision)
        if self._nominal and isinstance(self.plant, LinearPlant):
            self.plant.set_channels(np.array(revision.E), np.array(revision.D1))
        values = [value for first, value in revision.steering if first <= step]
        self._steering = np.array(values[-1]) if values else None
        coming = [first for first, _ in revision.steering if first > step]
        coming += [later.step for later in self.revisions[index + 1 :]]
        self._review_at = min(coming, default=math.inf)


def _limits(member: Member) -> tuple[Array, Array] | None:
    if member.u_min is None and member.u_max is None:
        return None
    return (
        np.array([-math.inf if limit is None else limit for limit in member.u_min or [None]]),
        np.array([math.inf if limit is None else limit for limit in member.u_max or [None]]),
    )
