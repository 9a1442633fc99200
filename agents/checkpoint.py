"""Packing an agent's state into a checkpoint, and reading it back."""

from dataclasses import dataclass, field
from typing import Literal

import msgspec
import numpy as np

from h2sync.common.errors import RunError
from h2sync.wire.messages.codec import DECODING_ERRORS
from h2sync.wire.messages.plan import Checkpoint, Plan, Revision
from h2sync.wire.messages.running import Scheduled

from .equipment import H2, Equipment
from .exchange import Exchange
from .loop import ControlLoop
from .loop_state import Channels, LinkState, LoopState, Position, SavedStep
from .plants.base import advice_of
from .sending import LastSent, Unsent

_MOST_WARNINGS = 8

Answered = dict[str, int]
"""The first step of each recently accepted disturbance, by the id of its request."""


class OtherEquipmentError(RunError):
    """The checkpoint is that of another plant or controller."""


class _State(msgspec.Struct, frozen=True, omit_defaults=True):
    """Keys with a default may be absent, so that agents of any release can replace each other."""

    v: Literal[1]
    plant: bytes | None
    pending: list[SavedStep]
    # Our own recent samples let a neighbour catch up even if it died together with us.
    sent_from: int
    sent: bytes
    schedule: list[Scheduled]
    count: int
    answered: Answered
    revisions: list[Revision]
    missed: dict[str, int]
    identity: str
    channels: Channels
    stage: int | None = None
    controller: bytes | None = None
    law: str = H2
    code: tuple[str, str] = ("", "")
    discarded: dict[str, int] = {}
    sample_bytes: int = 0
    refusals: dict[str, int] = {}
    frames: list[tuple[bytes, bool]] = []
    open: bool = False
    links: dict[str, LinkState] = {}
    last_sent: LastSent | None = None
    unsent: list[int] = []


@dataclass(frozen=True)
class Saved:
    """What a run goes on from. `sent` holds our samples from step `sent_from`."""

    loop: LoopState = field(default_factory=LoopState)
    answered: Answered = field(default_factory=dict)
    sent_from: int | None = None
    sent: list[bytes] = field(default_factory=list)


def write(
    loop: ControlLoop,
    exchange: Exchange,
    answered: Answered,
    equipment: Equipment,
    *,
    instance: str,
    serial: tuple[int, int],
    final: bool,
    urgent: bool,
) -> Checkpoint:
    """A checkpoint of the agent as it is now."""
    with loop.naming_the_step():
        plant, x = loop.plant.save(), loop.plant.state()
        controller, w = loop.controller.save(), loop.controller.state()
    y, offset, reception = loop.y, loop.offset(), loop.reception
    frames = [(step.frame, type(step.frame) is Unsent) for step in loop.pending]
    plain = frames == [(step.sample, False) for step in loop.pending]
    last = loop.last_step() if loop.revisions[-1].has_goal else None
    warnings = [*advice_of(loop.plant).warnings, *advice_of(loop.controller).warnings]
    state = _State(
        v=1,
        plant=plant,
        pending=[step.saved() for step in loop.pending],
        sent_from=exchange.sent_from,
        sent=b"".join(exchange.sent),
        schedule=loop.schedule.entries,
        count=loop.schedule.count,
        answered=answered,
        revisions=loop.revisions,
        missed=reception.missed,
        identity=equipment.plant_identity[0],
        channels=loop.channels,
        stage=loop.stage.number,
        controller=controller,
        law=equipment.controller_identity[0],
        code=(equipment.plant_identity[1], equipment.controller_identity[1]),
        discarded=reception.discarded,
        sample_bytes=len(exchange.sent[0]) if exchange.sent else 0,
        refusals=reception.refusals,
        frames=[] if plain else frames,
        open=loop.open,
        links=reception.states(),
        last_sent=loop.transmitter.last if loop.transmitter.last.sample else None,
        unsent=exchange.unsent_steps(),
    )
    return Checkpoint(
        run=loop.run.id,
        instance=instance,
        serial=serial,
        step=loop.absorbed,
        at=loop.acted,
        final=final,
        x=None if x is None else x.tolist(),
        y=[0.0] * len(loop.run.C1) if y is None else y.tolist(),
        w=[] if w is None else w.tolist(),
        missed=reception.missed.total(),
        revision=loop.revisions[-1],
        limited=loop.limited,
        # In real time a controller that starts afresh does less harm than a plant that does.
        resumable=plant is not None and (controller is not None or not loop.run.lockstep),
        state=msgspec.msgpack.encode(state, enc_hook=bytes),
        measured=y is not None,
        discarded=reception.discarded.total(),
        offset=None if offset is None else offset.tolist(),
        urgent=urgent,
        warnings=[text[:2000] for text in warnings[:_MOST_WARNINGS]],
        origin=loop.member.offset,
        disturbed=loop.schedule.count > len(loop.member.disturbances),
        turns=None if loop.turns is None else loop.turns.tolist(),
        shut=sorted(reception.once_shut),
        sent=msgspec.UNSET if loop.sent == loop.acted else loop.sent,
        last=last or msgspec.UNSET,
    )


def read(plan: Plan, equipment: Equipment, *, started: bool) -> Saved:
    """What the plan's checkpoint holds, without the state of any other plant or controller.

    A lockstep run that has `started` cannot do without those, so this raises then.
    """
    checkpoint = plan.checkpoint
    if checkpoint is None or not checkpoint.state:
        return Saved()
    try:
        state = msgspec.msgpack.decode(checkpoint.state, type=_State)
    except DECODING_ERRORS as error:
        raise RunError(f"its checkpoint cannot be read ({error})") from None
    other_plant = equipment.other_plant((state.identity, state.code[0]))
    other_controller = equipment.other_controller((state.law, state.code[1]))
    if checkpoint.resumable and plan.run.lockstep and started and (other_plant or other_controller):
        raise OtherEquipmentError(other_plant or other_controller)
    position = None
    if checkpoint.resumable and state.plant is not None and not other_plant:
        begun = [each.number for each in state.revisions if each.step < checkpoint.at]
        stage = max(begun, default=state.revisions[0].number)
        position = Position(
            acted=checkpoint.at,
            absorbed=checkpoint.step,
            stage=stage if state.stage is None else state.stage,
            pending=state.pending,
            channels=state.channels,
            y=np.array(checkpoint.y) if checkpoint.measured else None,
            plant=state.plant,
            controller=None if other_controller else state.controller,
            w=None if other_controller else np.array(checkpoint.w),
            frames=state.frames,
            open=state.open,
            links=state.links,
            last_sent=None if other_controller else state.last_sent,
            last_step=checkpoint.last or None,
        )
    loop = LoopState(
        revisions=state.revisions,
        schedule=(state.schedule, state.count),
        missed=state.missed,
        discarded=state.discarded,
        limited=checkpoint.limited,
        position=position,
        refusals=state.refusals,
        once_shut=checkpoint.shut,
        sent=checkpoint.at if checkpoint.sent is msgspec.UNSET else checkpoint.sent,
    )
    if position is None:
        return Saved(loop, state.answered)
    size = state.sample_bytes or 8 * sum(plan.run.sizes[1:])
    sent = [state.sent[start : start + size] for start in range(0, len(state.sent), size)]
    for step in state.unsent:
        sent[step - state.sent_from] = Unsent(sent[step - state.sent_from])
    return Saved(loop, state.answered, state.sent_from, sent)
