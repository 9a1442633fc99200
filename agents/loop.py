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

from h2sync.common.arrays import Array
from h2sync.common.errors import ControllerError, PlantError, RunError
from h2sync.wire.messages.disturbance import Disturbance, to_steps
from h2sync.wire.messages.plan import LastStep, Member, Revision, Run

from .controllers.base import Controller, ControllerFactory, Heard, packed
from .controllers.h2 import H2Controller
from .controllers.law import LawController
from .disturbances import Schedule
from .divergence import DivergenceCheck
from .links import Overdue, Reception, unwrapped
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
from .sending import Frames, Transmitter, Unsent
from .stage import Stage


class PendingStep(NamedTuple):
    """A step that has begun, and awaits its neighbours' samples.

    u is as the plant got it, and empty until then. `frame` is what the sample became on leaving.
    """

    stage: Stage
    sample: bytes
    x: bytes
    u: bytes
    y: bytes
    d: bytes
    frame: bytes

    def saved(self) -> SavedStep:
        """The step as a checkpoint holds it."""
        return SavedStep(self.stage.number, self.sample, self.x, self.u + self.y + self.d)


class ControlLoop:
    """Steps are done in two halves, with up to `delay` + 1 steps between them.

    `act` measures, and gives the frame to publish. `absorb` gives the controller the samples of
    the oldest step in `pending`. Most controllers know u before their sample leaves, so `act` moves
    the plant too, and step k acts on w(k − delay). With feedback within the step, the step stays
    `open`, and the `absorb` that follows moves the plant. With `saved`, the loop goes on from a
    checkpoint.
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
        self.open = False
        """Whether the newest step has yet to move the plant."""
        self._last: PendingStep | LastStep | None = None
        self._frames = Frames(run)
        self.transmitter = Transmitter(run, saved.position.last_sent if saved.position else None)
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
            self.same_step = self._packed.same_step
            if self.same_step and not (run.lockstep or run.delay):
                raise RunError(
                    "its controller acts within the step, which in real time leaves a sample no "
                    "time to arrive: set run.delay to 1 or more"
                )
            self.reception = Reception(run, agent, self._packed, saved, first.has_laws)
            self._resume(saved)
            self._unsent = first.step if saved.sent is None else self.acted - saved.sent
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
        self._unsent += step - self.acted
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
    def sent(self) -> int:
        """How many samples the agent has sent."""
        return self.acted - self._unsent

    @property
    def y(self) -> Array | None:
        """The latest measurement, if there is one."""
        return None if self._y is None else np.frombuffer(self._y)

    def act(self) -> bytes:
        """Do the first half of step `acted`, and return its frame."""
        step = self.acted
        try:
            if step >= self._guidance_until:
                self._renew_guidance(step)
            d = self.schedule.at(step)
            x, y = self._packed_plant.sense(d)
            self._y = y
            if self._unguided:
                u = self._packed.respond(y)
                sample = frame = y + u
            else:
                u, sample, frame = self._guided(step, x, y)
            self._divergence.check(sample, step)
            if u:
                self._packed_plant.move(u, d)
        except (PlantError, ControllerError) as fault:
            raise type(fault)(f"at step {step}, {fault}") from fault
        self.pending.append(PendingStep(self.stage, sample, x, u, y, d, frame))
        self.acted = step + 1
        if not u:
            self.open = True
            if len(self.pending) <= self.run.delay:
                self._move()
        return frame

    def absorb(
        self, frames: Sequence[bytes | None], overdue: Overdue | None = None
    ) -> tuple[bytes, Sequence[tuple[str, str]]]:
        """Do the second half of step `absorbed`, with a frame or None for each of its senders.

        Return the step's row of telemetry, and the notes of `Reception` on its links.
        """
        oldest = self.pending[0]
        stage, own = oldest.stage, oldest.frame
        heard: Sequence[Heard] = frames
        notes: Sequence[tuple[str, str]] = ()
        try:
            for frame in frames:
                if frame is None or len(frame) != len(own):
                    own, heard, notes = self._screen(frames, overdue)
                    break
            else:
                if stage.pinned or self._lossy or self.turns is not None:
                    own, heard, notes = self._screen(frames, overdue)
                elif self._realtime:
                    self.reception.all_came(stage.senders, frames)
                    self._divergence.hear(frames)
            w = self._packed.digest(stage.setup, own, heard, self._steering)
        except RunError as fault:
            raise type(fault)(f"at step {self.absorbed}, {fault}") from fault
        if self.open:
            self._move()
        self._last = oldest = self.pending.popleft()
        self.absorbed += 1
        return b"".join((oldest.x, w, oldest.u, oldest.y, oldest.d)), notes

    def coast(self) -> None:
        """Do the second half of a step that went by while the agent was away."""
        oldest = self.pending[0]
        own = self._frames.sent(oldest.frame)
        heard = [None] * len(oldest.stage.senders)
        with self.naming_the_step():
            samples = [*heard, *self._reference(own)]
            self._packed.digest(oldest.stage.setup, own, samples, self._steering)
        if self.open:
            self._move()
        self._last = self.pending.popleft()
        self.absorbed += 1
        self._packed.was_away()

    def withhold(self, frame: bytes) -> None:
        """The frame that `act` has just given will not be published."""
        self._unsent += type(frame) is not Unsent
        self.transmitter.unheard()

    def memory(self) -> bytes:
        """What the controller's rule for missing samples knows, as telemetry keeps it."""
        return self._packed.memory()

    def last_step(self) -> LastStep | None:
        """What a goal is made of in step `acted` − 1, if that has been taken and is complete."""
        last = self.pending[-1] if self.pending else self._last
        if self.open:
            return None
        if not isinstance(last, PendingStep):
            return last
        stage, (x, u, y, d) = last.stage, map(np.frombuffer, (last.x, last.u, last.y, last.d))
        offset, moving = stage.offset(self.acted - 1), stage.guidance(self.acted - 1).feedforward
        D1 = np.array(stage.revision.D1 if self._nominal else self._channels[1])
        return LastStep(
            x=(x - offset).tolist() if len(x) else None,
            y=(y - D1 @ d - stage.setup.C1 @ offset).tolist(),
            u=(u if moving is None else u - moving).tolist(),
        )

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

    def _guided(self, step: int, x: bytes, y: bytes) -> tuple[bytes, bytes, bytes]:
        """The plant's input, unless the samples must come first; the sample; and its frame."""
        controller, transmitter = self._packed, self.transmitter
        error, applied, u, excess = self._error(y), b"", None, None
        if not self.same_step:
            applied, u, excess = self._input(error)
        if controller.joins and u is not None:
            sample: bytes | None = error.tobytes() + u.tobytes()
        else:
            sample = controller.pack(error, u, excess)
        if controller.offers and not self.stage.setup.neighbours:
            offset = self.stage.offset(step)
            state = np.frombuffer(x) - offset if x else np.full(len(offset), np.nan)
            sample = controller.offered(
                state, error, np.zeros(self.run.sizes[1]) if u is None else u
            )
        if u is not None:
            controller.applied(u, awaits=len(self.pending) >= self.run.delay)
        if controller.joins and transmitter.plain and sample is not None:
            return applied, sample, sample
        frame = transmitter.frame(step, sample, y)
        self._unsent += type(frame) is Unsent
        return applied, sample or transmitter.last.sample, frame

    def _error(self, y: bytes) -> Array:
        shift = self._guidance.shift
        return np.frombuffer(y) if shift is None else np.frombuffer(y) - shift

    def _input(self, error: Array) -> tuple[bytes, Array, Array | None]:
        """The plant's input, with all that the plan adds and the limits cut off.

        Then the same less the input of the moves, and what the limits have cut off, if anything.
        """
        steering, feedforward, _, _ = self._guidance
        u, excess = np.frombuffer(self._packed.respond(error.tobytes())), None
        if steering is not None:
            u = u + steering
        applied = u if feedforward is None else u + feedforward
        if self._limits is not None:
            clipped = np.minimum(np.maximum(applied, self._limits[0]), self._limits[1])
            if clipped.tobytes() != applied.tobytes():
                self.limited, excess, applied = True, applied - clipped, clipped
                u = clipped if feedforward is None else clipped - feedforward
        return applied.tobytes(), u, excess

    def _move(self) -> None:
        """Complete the open step."""
        step, newest = self.acted - 1, self.pending[-1]
        try:
            error = self._error(newest.y)
            applied, u, _ = self._input(error)
            self._divergence.check(error.tobytes() + u.tobytes(), step)
            self._packed.applied(u, awaits=False)
            self._packed_plant.move(applied, newest.d)
        except (PlantError, ControllerError) as fault:
            raise type(fault)(f"at step {step}, {fault}") from fault
        self.pending[-1], self.open = PendingStep(*newest[:3], applied, *newest[4:]), False

    def _screen(
        self, frames: Sequence[bytes | None], overdue: Overdue | None
    ) -> tuple[bytes, Sequence[Heard], Sequence[tuple[str, str]]]:
        """Our sample and what the controller hears, and the notes on the links."""
        oldest, reception, turns = self.pending[0], self.reception, self.turns
        stage, frame = oldest.stage, oldest.frame
        own = self._frames.sent(frame)
        heard = reception.screen(self.absorbed, stage.senders, frame, frames, turns, overdue)
        reference = self._reference(own) if stage.pinned else []
        if self.run.sensed and self._lossy:
            sensed = reception.sensed(stage.senders, frame, frames, turns)
            self._packed.sense(stage.setup, self._frames.raw(frame), sensed + reference)
        if not self.transmitter.plain:
            self._packed.as_measured(oldest.sample)
        heard += reference
        self._divergence.hear(heard)
        return own, heard, reception.notes

    def _reference(self, own: bytes) -> list[Heard]:
        """The reference's sample for the oldest pending step, if the agent hears it."""
        stage = self.pending[0].stage
        if not stage.pinned:
            return []
        sample = self._packed.offered(*stage.reference(self.absorbed))
        return [sample if self.turns is None else unwrapped(sample, own, self.turns)]

    def _pending_steering(self, lag: int) -> Array | None:
        return self.pending[0].stage.shared_steering(self.absorbed - lag)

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
            self._packed.follow(revision.law)
            self._follow_channels()
        self._guidance = self.stage.guidance(step)
        plain = self._packed.joins and self.transmitter.plain and self._limits is None
        self._unguided = plain and self._guidance.adds_nothing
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
        x0, A, B, C1, E, D1 = map(np.array, (self.member.x0, run.A, run.B, run.C1, *self._channels))
        setup = PlantSetup(
            self._agent,
            run.step,
            run.lockstep,
            x0,
            A,
            B,
            C1,
            E,
            D1,
            run.seed,
            run.discrete,
            run.hidden,
        )
        if make_plant is None:
            self.plant = self._packed_plant = LinearPlant(setup, np.array(run.Phi), np.array(run.S))
        else:
            self.plant = plant = make_plant(setup)
            self._packed_plant = plant if isinstance(plant, PackedPlant) else UnpackingPlant(plant)

    def _open_controller(self, make_controller: ControllerFactory | None) -> None:
        self.controller: Controller
        setup, law = self.stage.setup, self.stage.revision.law
        if make_controller is not None:
            self.controller = make_controller(setup)
        elif law is not None:
            self.controller = LawController(setup, law)
        else:
            lossless = self.run.lockstep and self.run.links is None
            self.controller = H2Controller(setup, self.member.integrators, lossless=lossless)
        self._packed = packed(self.controller)

    def _resume(self, saved: LoopState) -> None:
        self._follow_channels()
        if (position := saved.position) is None:
            return
        self.plant.restore(position.plant)
        self.acted, self.absorbed = position.acted, position.absorbed
        self._y = None if position.y is None else position.y.tobytes()
        if position.controller is not None:
            self.controller.restore(position.controller)
        elif position.w is not None:
            self._packed.assume(position.w)
        stages = {number: self._stage(number) for number in {s.revision for s in position.pending}}
        stages[self.stage.number] = self.stage
        p, q = len(self.run.C1), len(self._channels[0][0])
        frames = position.frames or [(step.sample, False) for step in position.pending]
        for (number, sample, x, uyd), (frame, unsent) in zip(position.pending, frames, strict=True):
            u, y, d = uyd[: -8 * (p + q)], uyd[-8 * (p + q) : -8 * q], uyd[-8 * q :]
            frame = Unsent(frame) if unsent else frame
            self.pending.append(PendingStep(stages[number], sample, x, u, y, d, frame))
        self._last, self.open = position.last_step, position.open
        if self.open:
            self._guidance = self.stage.guidance(self.acted - 1)


def _limits(member: Member) -> tuple[Array, Array] | None:
    if member.u_min is None and member.u_max is None:
        return None
    return (
        np.array([-math.inf if limit is None else limit for limit in member.u_min or [None]]),
        np.array([math.inf if limit is None else limit for limit in member.u_max or [None]]),
    )
