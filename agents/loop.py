"""One agent's control loop: its plant and its controller, one step at a time.

It knows no clock and no broker. Its caller says when each part of a step is due, and carries the
samples. So replay runs the same code as an agent does.
"""

import contextlib
import math
from collections import deque
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from h2sync.common.arrays import Array, nearest_turn
from h2sync.common.errors import ControllerError, PlantError
from h2sync.wire.messages.disturbance import Disturbance, to_steps
from h2sync.wire.messages.plan import Member, Revision, Run

from .controllers.base import Controller, ControllerFactory, PackedController, UnpackingController
from .controllers.h2 import H2Controller
from .disturbances import Schedule
from .divergence import DivergenceCheck
from .links import Reception
from .loop_state import LoopState, SavedStep
from .plants.angles import turns_of
from .plants.base import (
    LinearPlant,
    LocalPlant,
    PackedPlant,
    PlantFactory,
    PlantSetup,
    UnpackingPlant,
)
from .stage import Stage


class PendingStep(NamedTuple):
    """A step that has been taken, and awaits its neighbours' samples. u is as the plant got it."""

    stage: Stage
    sample: bytes
    x: bytes
    u: bytes
    y: bytes
    d: bytes

    def saved(self) -> SavedStep:
        """The step as a checkpoint holds it."""
        return SavedStep(self.stage.number, self.sample, self.x, self.u + self.y + self.d)


class ControlLoop:
    """Steps are done in two halves, with up to `delay` + 1 steps between them.

    `act` measures, computes u and moves the plant. `absorb` gives the controller the samples of
    the oldest step in `pending`. So step k acts on w(k − delay), as the protocol asks. With
    `saved`, the loop goes on from a checkpoint.
    """

    def __init__(
        self,
        run: Run,
        agent: str,
        member: Member,
        revisions: Sequence[Revision],
        make_plant: PlantFactory | None = None,
        make_controller: ControllerFactory | None = None,
        saved: LoopState | None = None,
    ) -> None:
        self.run = run
        self._agent, self.member = agent, member
        first = revisions[0]
        saved = saved or LoopState()
        self.revisions: list[Revision] = list(saved.revisions)
        self.revise(revisions)
        self.acted = self.absorbed = first.step
        self.pending: deque[PendingStep] = deque()
        self.limited = saved.limited
        self._y: bytes | None = None
        self.reception = Reception(run, agent, saved)
        self._divergence = DivergenceCheck(run)
        self._steering = self._pending_steering
        self._realtime, self._lossy = not run.lockstep, run.links is not None
        self._limits = _limits(member)
        self.schedule = Schedule(run, agent, len(first.E[0]))
        if saved.schedule is None:
            for disturbance in map(Disturbance.from_dict, member.disturbances):
                self.schedule.add(disturbance, to_steps(disturbance.at or 0.0, run.step))
        else:
            self.schedule.load(*saved.schedule)
        # A controller that goes on from a checkpoint is made with the setup that it had then, so
        # that a restart does not show to it as a change.
        position = saved.position
        self.stage = self._stage(position.stage if position else first.number)
        self._channels = position.channels if position else (first.E, first.D1)
        self._nominal = make_plant is None
        with contextlib.ExitStack() as opened:
            self._open_plant(make_plant)
            opened.callback(self.plant.close)
            self._open_controller(make_controller)
            opened.callback(self.controller.close)
            self.turns = turns_of(self.plant) if self._packed.begins_with_y else None
            self._resume(saved)
            self.close = opened.pop_all().close

    def revise(self, revisions: Sequence[Revision]) -> None:
        """Take in revisions. One whose step has passed holds from the next step."""
        merged = {revision.number: revision for revision in (*revisions, *self.revisions)}
        self.revisions = [merged[number] for number in sorted(merged)]
        ends = [revision.step for revision in self.revisions if revision.action != "run"]
        self.end = min(math.inf if self.run.steps is None else self.run.steps, *ends, math.inf)
        self._guidance_until: float = 0

    def forget_revisions_before(self, step: int) -> None:
        """Drop the revisions that ended before `step`, unless a step under way uses them."""
        used = [self.revisions[self._in_force(step)].number, self.stage.number]
        oldest = min(*used, self.pending[0].stage.number) if self.pending else min(used)
        self.revisions = [revision for revision in self.revisions if revision.number >= oldest]

    def skip_to(self, step: int) -> None:
        """Go on at `step`, leaving out the steps before it."""
        self.pending.clear()
        self.acted = self.absorbed = step
        self._guidance_until = 0

    @property
    def must_absorb(self) -> bool:
        """Whether the next thing to do is `absorb`."""
        return len(self.pending) > (self.run.delay if self.acted < self.end else 0)

    @property
    def revisable(self) -> bool:
        """Whether the controller can take other neighbours during the run."""
        return self._packed.revisable

    @property
    def y(self) -> Array | None:
        """The latest measurement, if there is one."""
        return None if self._y is None else np.frombuffer(self._y)

    def act(self) -> bytes:
        """Do the first half of step `acted`, and return its sample."""
        step = self.acted
        try:
            if step >= self._guidance_until:
                self._renew_guidance(step)
            d = self.schedule.at(step)
            x, y = self._packed_plant.sense(d)
            self._y = y
            if self._unguided:
                u = self._packed.respond(y)
                sample = y + u
            else:
                u, sample = self._guided(np.frombuffer(y))
            self._divergence.check(sample, step)
            self._packed_plant.move(u, d)
        except (PlantError, ControllerError) as fault:
            raise type(fault)(f"at step {step}, {fault}") from fault
        self.pending.append(PendingStep(self.stage, sample, x, u, y, d))
        self.acted = step + 1
        return sample

    def absorb(
        self, samples: Sequence[bytes | None], away: bool = False
    ) -> tuple[bytes, Sequence[str]]:
        """Do the second half of step `absorbed`, with a sample or None for each of its senders.

        Return the step's row of telemetry, and the senders whose samples did not count. An agent
        that was `away` does not tally those.
        """
        oldest = self.pending[0]
        stage, own = oldest.stage, oldest.sample
        missed: Sequence[str] = ()
        for sample in samples:
            if sample is None or len(sample) != len(own):
                samples, missed = self._screen(samples, away)
                break
        else:
            if stage.pinned or self._lossy or self.turns is not None:
                samples, missed = self._screen(samples, away)
            elif self._realtime:
                self.reception.all_came()
                self._divergence.hear(samples)
        try:
            w = self._packed.digest(stage.setup, own, samples, self._steering)
        except ControllerError as fault:
            raise ControllerError(f"at step {self.absorbed}, {fault}") from fault
        self.pending.popleft()
        self.absorbed += 1
        return b"".join((oldest.x, w, oldest.u, oldest.y, oldest.d)), missed

    def coast(self) -> None:
        """Do the second half of a step that went by while the agent was away."""
        self.absorb([None] * len(self.pending[0].stage.senders), away=True)
        if isinstance(self.controller, H2Controller) and self.run.missing == "hold":
            self.controller.recall(b"")

    def measure_last(self) -> None:
        """Take the y that ends the run, with d = 0."""
        with self.naming_the_step():
            self._y = self.plant.measure(np.zeros(len(self.revisions[0].E[0]))).tobytes()

    def offset(self) -> Array | None:
        """The agent's place at step `acted`, if it has been moved."""
        revision = self.revisions[self._in_force(self.acted)]
        if not revision.moves:
            return None
        same = revision.number == self.stage.number
        return (self.stage if same else self._stage(revision.number)).offset(self.acted)

    @property
    def channels(self) -> tuple[list[list[float]], list[list[float]]]:
        """The E and D1 that the plant was made with. Only the nominal one follows revisions."""
        return self._channels

    @contextlib.contextmanager
    def naming_the_step(self) -> Iterator[None]:
        """Have an error of the plant or the controller say when it came."""
        try:
            yield
        except (PlantError, ControllerError) as fault:
            raise type(fault)(f"at step {self.acted}, {fault}") from fault

    def _guided(self, y: Array) -> tuple[bytes, bytes]:
        """The plant's input and the sample, with all that the plan adds and the limits cut off."""
        steering, feedforward, shift, _ = self._guidance
        error = y if shift is None else y - shift
        u, excess = self.controller.act(error), None
        if steering is not None:
            u = u + steering
        applied = u if feedforward is None else u + feedforward
        if self._limits is not None:
            clipped = np.minimum(np.maximum(applied, self._limits[0]), self._limits[1])
            if clipped.tobytes() != applied.tobytes():
                self.limited, excess, applied = True, applied - clipped, clipped
                u = clipped if feedforward is None else clipped - feedforward
        return applied.tobytes(), self._packed.pack(error, u, excess)

    def _screen(
        self, samples: Sequence[bytes | None], away: bool
    ) -> tuple[Sequence[bytes | None], Sequence[str]]:
        """What the controller hears, and the senders of which it hears nothing."""
        step, stage, own = self.absorbed, self.pending[0].stage, self.pending[0].sample
        heard = [*samples, stage.reference_sample(step)] if stage.pinned else [*samples]
        if self.turns is not None:
            heard = [sample and _unwrapped(sample, own, self.turns) for sample in heard]
        count = len(samples)
        if not away:
            heard[:count] = self.reception.screen(
                step, stage.senders, heard[:count], own, begins_with_y=self._packed.begins_with_y
            )
        self._divergence.hear(heard)
        if None not in heard:
            return heard, ()
        pairs = zip(stage.senders, heard, strict=False)
        return heard, [name for name, sample in pairs if sample is None]

    def _pending_steering(self) -> Array | None:
        return self.pending[0].stage.shared_steering(self.absorbed)

    def _in_force(self, step: int) -> int:
        index = len(self.revisions) - 1
        while index and self.revisions[index].step > step:
            index -= 1
        return index

    def _stage(self, number: int) -> Stage:
        revision = next(each for each in self.revisions if each.number == number)
        return Stage(self.run, self._agent, self.member, revision)

    def _renew_guidance(self, step: int) -> None:
        index = self._in_force(step)
        revision = self.revisions[index]
        if revision.number != self.stage.number:
            before, self.stage = self.stage, self._stage(revision.number)
            if not self.stage.has_setup_of(before):
                self.controller.revise(self.stage.setup)
            self._follow_channels()
        self._guidance = self.stage.guidance(step)
        self._unguided = self._packed.joins and self._limits is None and self._guidance.adds_nothing
        coming = [later.step for later in self.revisions[index + 1 :]]
        self._guidance_until = min([self._guidance.until, *coming])

    def _follow_channels(self) -> None:
        if self._nominal and isinstance(self.plant, LinearPlant):
            revision = self.stage.revision
            self.plant.set_channels(np.array(revision.E), np.array(revision.D1))

    def _open_plant(self, make_plant: PlantFactory | None) -> None:
        self.plant: LocalPlant
        self._packed_plant: PackedPlant
        run = self.run
        matrices = map(np.array, (self.member.x0, run.A, run.B, run.C1, *self._channels))
        setup = PlantSetup(self._agent, run.step, run.lockstep, *matrices, seed=run.seed)
        if make_plant is None:
            self.plant = self._packed_plant = LinearPlant(setup, np.array(run.Phi), np.array(run.S))
        else:
            self.plant = make_plant(setup)
            self._packed_plant = UnpackingPlant(self.plant)

    def _open_controller(self, make_controller: ControllerFactory | None) -> None:
        self.controller: Controller
        self._packed: PackedController
        if make_controller is None:
            lossless = self.run.lockstep and self.run.links is None
            own = H2Controller(self.stage.setup, self.member.integrators, lossless=lossless)
            self.controller = self._packed = own
        else:
            self.controller = make_controller(self.stage.setup)
            self._packed = UnpackingController(self.controller)

    def _resume(self, saved: LoopState) -> None:
        self._follow_channels()
        if (position := saved.position) is None:
            return
        self.plant.restore(position.plant)
        self.acted, self.absorbed = position.acted, position.absorbed
        self._y = None if position.y is None else position.y.tobytes()
        if position.controller is not None:
            self.controller.restore(position.controller)
        elif position.w is not None and isinstance(self.controller, H2Controller):
            self.controller.assume(position.w)
        stages = {number: self._stage(number) for number in {s.revision for s in position.pending}}
        stages[self.stage.number] = self.stage
        _, m, p = self.run.sizes
        for number, sample, x, uyd in position.pending:
            u, y, d = uyd[: 8 * m], uyd[8 * m : 8 * (m + p)], uyd[8 * (m + p) :]
            self.pending.append(PendingStep(stages[number], sample, x, u, y, d))


def _unwrapped(sample: bytes, own: bytes, turns: Array) -> bytes:
    """A neighbour's sample, with each angle moved by whole turns to lie nearest to ours."""
    if len(sample) < turns.nbytes:
        return sample
    theirs, ours = (np.frombuffer(each, count=len(turns)) for each in (sample, own))
    return nearest_turn(theirs, ours, turns).tobytes() + sample[turns.nbytes :]


def _limits(member: Member) -> tuple[Array, Array] | None:
    if member.u_min is None and member.u_max is None:
        return None
    return (
        np.array([-math.inf if limit is None else limit for limit in member.u_min or [None]]),
        np.array([math.inf if limit is None else limit for limit in member.u_max or [None]]),
    )
