"""Packing an agent's state into a checkpoint, and going on from one."""

import contextlib
from collections.abc import Iterator
from typing import Literal

import msgspec
import numpy as np
from msgspec.structs import replace

from h2sync.common.errors import RunError
from h2sync.wire.messages.codec import DECODING_ERRORS
from h2sync.wire.messages.plan import Checkpoint, Plan, Revision
from h2sync.wire.messages.running import Scheduled

from .exchange import Exchange
from .loop import Channels, ControlLoop, Law

Answered = dict[str, int]
"""The first step of each recently accepted disturbance, by the id of its request."""


class OtherPlantError(RunError):
    """The checkpoint is that of another plant."""


class _State(msgspec.Struct, frozen=True):
    v: Literal[1]
    plant: bytes | None
    pending: list[tuple[int, bytes, bytes, bytes]]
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


def save(
    loop: ControlLoop,
    exchange: Exchange,
    answered: Answered,
    *,
    identity: str,
    instance: str,
    serial: tuple[int, int],
    final: bool,
) -> Checkpoint:
    """A checkpoint of the agent as it is now."""
    plant, x = loop.plant.save(), loop.plant.state()
    state = _State(
        1,
        plant,
        [(law.number, *rest) for law, *rest in loop.pending],  # type: ignore[misc]
        exchange.sent_from,
        b"".join(exchange.sent),
        loop.schedule.entries,
        loop.schedule.count,
        answered,
        loop.revisions,
        loop.missed,
        identity,
        loop.channels,
    )
    return Checkpoint(
        run=loop.run.id,
        instance=instance,
        serial=serial,
        step=loop.absorbed,
        at=loop.acted,
        final=final,
        x=None if x is None else x.tolist(),
        y=loop.y.tolist(),
        w=loop.w.tolist(),
        missed=loop.missed.total(),
        revision=loop.revisions[-1],
        limited=loop.limited,
        resumable=plant is not None,
        state=msgspec.msgpack.encode(state),
        measured=loop.measured,
    )


def fit(plan: Plan, identity: str, *, started: bool) -> Plan:
    """The plan, without the saved state of any other plant than this one.

    A lockstep run that has started cannot do without that state, so this raises then.
    """
    state = _resumable(plan.checkpoint)
    if plan.checkpoint is None or state is None or state.identity == identity:
        return plan
    if plan.run.lockstep and started:
        raise OtherPlantError(
            f"has run {state.identity} so far, and cannot give the same numbers with {identity}: "
            "start it again with the plant that it had"
        )
    return replace(plan, checkpoint=replace(plan.checkpoint, resumable=False))


def channels(checkpoint: Checkpoint | None) -> Channels | None:
    """The E and D1 that the saved plant was made with."""
    state = _resumable(checkpoint)
    return state.channels if state else None


def _resumable(checkpoint: Checkpoint | None) -> _State | None:
    if checkpoint is None or not (checkpoint.resumable and checkpoint.state):
        return None
    with _reading():
        return msgspec.msgpack.decode(checkpoint.state, type=_State)


def restore(loop: ControlLoop, exchange: Exchange, checkpoint: Checkpoint) -> Answered:
    """Put a new loop and exchange where the checkpoint was taken, as far as it allows."""
    if not checkpoint.state:
        return {}
    with _reading():
        state = msgspec.msgpack.decode(checkpoint.state, type=_State)
        loop.revise(state.revisions)
        loop.schedule.load(state.schedule, state.count)
        loop.missed.update(state.missed)
        loop.limited = checkpoint.limited
        if checkpoint.resumable and state.plant is not None:
            loop.plant.restore(state.plant)
            loop.acted, loop.absorbed = checkpoint.at, checkpoint.step
            loop.w = np.array(checkpoint.w).reshape(loop.w.shape)
            if checkpoint.measured:
                loop.y = np.array(checkpoint.y).reshape(loop.y.shape)
            laws = {revision.number: Law(loop.run, revision) for revision in loop.revisions}
            loop.pending.extend((laws[row[0]], *row[1:]) for row in state.pending)
            size = 8 * (len(loop.run.C1) + len(loop.run.B[0]))
            exchange.sent_from = state.sent_from
            exchange.sent = [state.sent[i : i + size] for i in range(0, len(state.sent), size)]
    return state.answered


@contextlib.contextmanager
def _reading() -> Iterator[None]:
    try:
        yield
    except (*DECODING_ERRORS, KeyError) as error:
        raise RunError(f"its checkpoint cannot be read ({error})") from None
