"""A world as a member of a network: it takes every agent's input, and sends all their outputs."""

import contextlib
import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import compress

import msgspec
import numpy as np
from msgspec.structs import replace

from h2sync.common.arrays import Array, inner
from h2sync.common.errors import MessageError, PlantError, RunError
from h2sync.common.limits import SIGNAL
from h2sync.wire.messages.codec import DECODING_ERRORS
from h2sync.wire.messages.plan import Checkpoint, Plan, Revision
from h2sync.wire.messages.running import Status
from h2sync.wire.messages.topics import Topics
from h2sync.wire.messages.world import WORLD
from h2sync.wire.transport.base import Outgoing

from .checkpoint import OtherEquipmentError
from .exchange import Exchange, Inbox, Peers
from .network_time import Clock
from .part import Part
from .plants.base import Advice, WorldSetup
from .plants.world import OwnWorld
from .usercode.code import Code
from .usercode.sharing import Parameters
from .world_port import is_often

_BURST = 8


@dataclass(frozen=True)
class LocalWorld:
    """The world that a process was started with. `digest` is as in `WorldPlan`."""

    make: OwnWorld
    digest: str

    @property
    def codes(self) -> tuple[Code, ...]:
        """The user's class behind it, if there is one."""
        return self.make.codes

    @property
    def parameters(self) -> Parameters:
        """Those of that class."""
        return self.make.parameters


class _State(msgspec.Struct, frozen=True):
    """`sent` has the latest outputs of each group, up to the checkpoint's step."""

    identity: str
    world: bytes | None
    sent: list[list[bytes]]


class WorldRun(Part):
    """Takes step k once every agent has asked for it or, in real time, half a step before it.

    Step k is the `advance` that leads to k, and then the `measure` there. Checkpoints are taken
    between the two. An agent's frames never change, so the world needs to commit nothing.
    """

    def __init__(
        self, plan: Plan, local: LocalWorld, topics: Topics, clock: Clock, outbox: list[Outgoing]
    ) -> None:
        super().__init__(WORLD, plan, topics, clock, outbox)
        run, first = plan.run, plan.revisions[0]
        if run.world is None or not plan.x0:
            raise RunError("the coordinator's scenario has no [world]: give both the same one")
        if run.world.digest != local.digest:
            raise OtherEquipmentError(
                "is not the one in the coordinator's scenario: give both the same [world]"
            )
        self._make, self._revisions, self._groups = local.make, plan.revisions, run.world.groups()
        self._agents, self._inputs = run.world.agents, run.sizes[1]
        self._frames = np.zeros((len(self._agents), self._inputs + len(first.E[0]) + 1))
        self._d = self._frames[:, self._inputs : -1].copy()
        self._heard_at = np.full(len(self._agents), -np.inf)
        self._advice, self._late, self._lacking = Advice(), 0, 0
        self._seen, self._call_at, self._patience = -1, 0.0, run.resend_after
        self._step, self._advanced = 0, True
        state = self._read(plan.checkpoint)
        self.streams = [
            self._stream(index, topics, state.sent[index] if state else [])
            for index in range(len(self._groups))
        ]
        self._sources = list(zip(self.streams, self._groups, strict=True))
        matrices = plan.x0, run.A, run.B, run.C1, first.E, first.D1
        x0, A, B, C1, E, D1 = map(np.array, matrices)
        setup = WorldSetup(
            agents=tuple(self._agents),
            step=run.step,
            lockstep=run.lockstep,
            x0=x0,
            A=A,
            B=B,
            C1=C1,
            E=E,
            D1=D1,
            seed=run.seed,
            discrete=run.discrete,
            hidden=run.hidden,
        )
        self._world, self._open = local.make(setup), True
        try:
            if state is not None and state.world is not None:
                with self._naming(self._step):
                    self._world.restore(state.world)
            self._save()
        except BaseException:
            self._close_world()
            raise

    @property
    def step(self) -> int:
        return self._step

    @property
    def revisions(self) -> list[Revision]:
        return self._revisions

    def take_plan(self, plan: Plan) -> None:
        self._revisions = plan.revisions or self._revisions

    def disturb(self, request: object, token: str | int | None) -> None:
        raise MessageError("the world takes no disturbance: send it to an agent")

    def halt(self) -> None:
        if self._open:
            self._world.halt()

    def progress(self, status: Status) -> Status:
        awaited = [name for names in self._awaited() for name in names]
        return replace(status, plant=str(self._make)[:200], awaited=awaited[:20])

    def close(self, *, erase: bool) -> None:
        super().close(erase=erase)
        self._close_world()

    def on_sample(self, inbox: Inbox | None, step: int, now: float) -> bool:
        # No step can be due before every agent that lacked has sent something.
        self._lacking -= 1
        if self._lacking > 0 or self.start is None:
            return False
        for _ in range(_BURST):
            if self.done:
                return True
            self._lacking = sum(each.lacking(self._step, names) for each, names in self._sources)
            if self._lacking:
                return False
            self._take_step()
        return True

    def tick(self, now: float) -> None:
        self.wake, self._lacking = math.inf, 0
        if self.start is None or self.done:
            return
        more = self.on_sample(None, 0, now)
        if self.run.lockstep:
            self._call(now)
        elif not self.done and self._clock.known:
            ahead = self.run.step if self._step else min(self.run.step, self.run.pulse)
            self.wake = self._clock.local(self.start + self._step * self.run.step - ahead / 2)
            if self.wake <= now:
                self._take_step()
                self._lacking = 0
        self.wake = now if more else self.wake

    def _call(self, now: float) -> None:
        run = self.run
        if self._step != self._seen:
            self._seen, self._patience = self._step, run.resend_after
            self._call_at = now + self._patience
        elif now >= self._call_at:
            for stream, names in zip(self.streams, self._awaited(), strict=True):
                if names:
                    stream.call(dict.fromkeys(names, self._step))
            self._patience = min(1.5 * self._patience, max(run.heartbeat, run.resend_after))
            self._call_at = now + self._patience
        self.wake = self._call_at

    def _awaited(self) -> list[list[str]]:
        """By group, the agents that have yet to ask for the next step."""
        step = self._step
        return [
            [name for name, inbox in stream.senders.items() if step not in inbox.samples]
            for stream in self.streams
        ]

    def _take_step(self) -> None:
        step, frames, inputs = self._step, self._gather(), self._inputs
        last = step >= self._end() or any(frames[:, -1].tolist())
        if not self._advanced:
            with self._naming(step - 1):
                self._world.advance(frames[:, :inputs], self._d)
            if not (last or step % self.run.checkpoint_every):
                self._save()
        if last:
            self.done = True
            self._save()
        self._d = np.zeros_like(self._d) if last else frames[:, inputs:-1].copy()
        self._advanced = False
        with self._naming(step):
            y, x = self._world.measure(self._d), self._world.state()
            self._send(y if x is None else np.concatenate([y, x], axis=1))
            if last:
                self._close_world()
        self._step += not last

    def _gather(self) -> Array:
        """Every agent's frame. In real time a missing u is held until the link timeout."""
        step, run, size = self._step, self.run, self._frames[0].nbytes
        taken = [frame or b"" for each, names in self._sources for frame in each.take(step, names)]
        came = [len(frame) == size for frame in taken]
        rows = np.frombuffer(b"".join(compress(taken, came))).reshape(-1, size // 8)
        if run.lockstep:
            if not all(came):
                name = self._agents[came.index(False)]
                raise RunError(f"at step {step}, the input of agent {name} does not fit the plant")
            return rows
        frames, safe_u = self._frames, self._make.safe_u
        frames[:, self._inputs :] = 0
        frames[came], self._heard_at[came] = rows, step
        frames[step - self._heard_at > run.hold_steps, : self._inputs] = (
            0 if safe_u is None else safe_u
        )
        self._late += not all(came)
        if is_often(self._late, step):
            self._advice.warn(
                "late",
                "the world often had to step without some agent's input, and held the last one: "
                "unless that agent was offline, raise run.step",
            )
        return frames

    def _send(self, outputs: Array) -> None:
        if not inner(outputs, outputs) < SIGNAL**2:
            raise PlantError(f"the world {self._make} gave y or x beyond {SIGNAL:.3g}")
        start = 0
        for stream, names in self._sources:
            frame, start = outputs[start : start + len(names)].tobytes(), start + len(names)
            if self.run.lockstep:
                stream.keep(frame)
                stream.flush()
            else:
                stream.publish(self._step, frame, sparse=False)

    def _end(self) -> float:
        """The step of the last measurement. In lockstep only the agents know it for certain."""
        last = self._revisions[-1]
        if self.run.lockstep:
            return math.inf
        return last.step if last.action == "stop" else self.run.steps or math.inf

    def _stream(self, group: int, topics: Topics, sent: list[bytes]) -> Exchange:
        route = topics.world_output(group), topics.world_input
        stream = Exchange(self.run, WORLD, topics, self._outbox, route)
        stream.begin(self._step, self._step - len(sent), sent)
        stream.relink(Peers(tuple(self._groups[group])))
        return stream

    def _read(self, checkpoint: Checkpoint | None) -> _State | None:
        """What the world goes on from, with its step. Without a state of its own it begins anew."""
        if checkpoint is None:
            return None
        self._step = checkpoint.at
        if not checkpoint.resumable:
            return None
        try:
            state = msgspec.msgpack.decode(checkpoint.state, type=_State)
        except DECODING_ERRORS as error:
            raise RunError(f"its checkpoint cannot be read ({error})") from None
        if state.identity == self._make.identity:
            return state
        if checkpoint.at:
            raise OtherEquipmentError(
                f"has been {state.identity} so far, and cannot go on as {self._make.identity}: "
                "start it again with the code and the settings that it had"
            )
        return None

    def _save(self) -> None:
        with self._naming(self._step):
            saved = self._world.save()
        for stream in self.streams:
            stream.forget_before(self.saved_through)
        state = _State(self._make.identity, saved, [stream.sent for stream in self.streams])
        self._serial = (self.generation, self._serial[1] + 1)
        self._payload = Checkpoint(
            run=self.run.id,
            instance=self._instance,
            serial=self._serial,
            step=self._step,
            at=self._step,
            final=self.done,
            x=None,
            y=[0.0] * len(self.run.C1),
            w=[],
            missed=0,
            revision=self._revisions[-1],
            resumable=saved is not None,
            state=b"" if saved is None else msgspec.msgpack.encode(state),
            measured=False,
            warnings=[
                text[:2000] for text in (*self._advice.warnings, *self._world.advice.warnings)
            ],
        ).encode()
        self.republish()

    def _close_world(self) -> None:
        if self._open:
            self._open = False
            self._world.close()

    @contextlib.contextmanager
    def _naming(self, step: int) -> Iterator[None]:
        try:
            yield
        except PlantError as fault:
            raise PlantError(f"at step {step}, {fault}") from fault
