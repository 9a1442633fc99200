"""One revision, as the control loop uses it."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from h2sync.common.arrays import Array
from h2sync.wire.messages.links import REFERENCE
from h2sync.wire.messages.plan import Member, Revision, Run

from .controllers.base import ControllerSetup
from .course import Course, reference_segments


class Guidance(NamedTuple):
    """What a plan adds to the control law, at one step and before step `until`. None is zero.

    `steering` goes to the plant and into the sample. `feedforward` moves the agent to its new
    place, and goes to the plant alone. `shift` is C1 times that place, and is taken off y.
    """

    steering: Array | None
    feedforward: Array | None
    shift: Array | None
    until: float

    @property
    def adds_nothing(self) -> bool:
        """Whether the controller's u and the plant's y pass as they are."""
        return self.steering is None and self.feedforward is None and self.shift is None


class Stage:
    """The controller's setup, the steering and the agent's place, under one revision.

    All of these depend on the step alone, so none needs a checkpoint.
    """

    def __init__(self, run: Run, agent: str, member: Member, revision: Revision) -> None:
        self.number = revision.number
        self.revision = revision
        heard = dict(revision.neighbours)
        self.pinned = bool(run.course) and REFERENCE in heard
        self.senders = tuple(senders_of(run, revision))
        """The agents that we hear. If `pinned`, the reference follows them in `setup`."""
        if self.pinned:
            heard[REFERENCE] = heard.pop(REFERENCE)
        own = {name: heard[name] for name in self.senders}
        self.setup = ControllerSetup(
            agent=agent,
            step=run.step,
            delay=run.delay,
            neighbours=heard,
            listeners=own if revision.listeners is None else dict(revision.listeners),
            A=np.array(run.A),
            B=np.array(run.B),
            C1=np.array(run.C1),
            F=np.array(revision.F),
            G=np.array(revision.G),
            Phi=np.array(run.Phi),
            S=np.array(run.S),
            integral=run.integral,
            missing=run.missing,
            timeout_steps=run.hold_steps,
            seed=run.seed,
            link_delays=_link_delays(run, self.senders, agent),
        )
        self._agent = agent
        self._offset = np.array(member.offset)
        self._course = Course(run, reference_segments(run, revision)) if run.course else None
        self._moves = Course(run, revision.moves) if revision.moves else None

    def has_setup_of(self, other: "Stage") -> bool:
        """Whether a controller would be told nothing new in going from `other` to this stage."""
        one, two = self.revision, other.revision
        return all(getattr(one, key) == getattr(two, key) for key in _SETUP_KEYS)

    def guidance(self, step: int) -> Guidance:
        """What is added to the control law at `step`."""
        steering, until = self._shared(step)
        own, change = _in_force(self.revision.own_steering.get(self._agent, ()), step)
        if own is not None:
            steering = own if steering is None else steering + own
        feedforward = None
        if self._moves is not None:
            feedforward = self._moves.at(step)[1]
            until = min(until, self._moves.next_change(step))
        offset = self.offset(step)
        shift = self.setup.C1 @ offset if offset.any() else None
        return Guidance(steering, feedforward, shift, min(until, change))

    def shared_steering(self, step: int) -> Array | None:
        """The input that every agent adds at `step`, if any."""
        return self._shared(step)[0]

    def offset(self, step: int) -> Array:
        """The agent's place in the formation at `step`."""
        return self._offset if self._moves is None else self._offset + self._moves.at(step)[0]

    def reference(self, step: int) -> tuple[Array, Array, Array]:
        """The reference's x, y and u at `step`. Only a run with a reference may ask."""
        assert self._course is not None
        x, u = self._course.at(step)
        own = _in_force(self.revision.own_steering.get(REFERENCE, ()), step)[0]
        return x, self.setup.C1 @ x, u if own is None else u + own

    def _shared(self, step: int) -> tuple[Array | None, float]:
        if self._course is None:
            return _in_force(self.revision.steering, step)
        return self._course.at(step)[1], self._course.next_change(step, of_input=True)


_SETUP_KEYS = "F", "G", "neighbours", "listeners"


def senders_of(run: Run, revision: Revision) -> list[str]:
    """The agents whose samples come over the broker. The reference's are computed here instead."""
    # In a run that has no reference, an agent may have its id.
    return [name for name, _ in revision.neighbours if not (run.course and name == REFERENCE)]


def _link_delays(run: Run, senders: Sequence[str], agent: str) -> dict[str, int]:
    if run.links is None or not run.links.longest_delay:
        return {}
    return {name: delay for name in senders if (delay := run.links.faults(name, agent).delay)}


def _in_force(entries: Sequence[tuple[int, list[float]]], step: int) -> tuple[Array | None, float]:
    """The value of the last entry that has begun, and the step at which the next begins."""
    value = None
    for first, entry in entries:
        if first > step:
            return None if value is None else np.array(value), first
        value = entry
    return None if value is None else np.array(value), math.inf
