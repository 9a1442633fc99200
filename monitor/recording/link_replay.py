"""Samples on their way, replayed by the rules of `LinkModel`: sending, and what a link made of it.

The record says when an agent sent and how each link was judged. Both are checked against the rules
where the record determines them, and then taken as they are. NaN is a value that is not known.
"""

from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np

from h2sync.agents.draws import Losses
from h2sync.common.arrays import Array, nearest_turn
from h2sync.wire.messages.links import LinkModel, MissingRule
from h2sync.wire.messages.plan import Run

Verdict = Literal["absent", "quiet", "missed", "heard"]
"""What the receiver reported. It "heard" where it reported nothing, also if nothing was sent."""

_PREDICTION_TIMEOUTS = 10
_EDGE = 1e-9
"""Relative to a bound, the distance within which rounding may decide either way."""


class Sending(NamedTuple):
    """One agent's step: its `raw` sample, the one that it pairs as its `own`, and its y."""

    raw: Array
    own: Array
    sent: bool
    y: Array


class Sender:
    """Keeps one agent's latest steps in `history`, for as long as a link may ask for them."""

    def __init__(self, model: LinkModel) -> None:
        self.history: dict[int, Sending] = {}
        self._model, self._kept = model, model.longest_delay + 1
        self._last: tuple[int, Array] | None = None
        self._fresh = False

    def begin(self, *, fresh: bool) -> None:
        """Start at the agent's first step if `fresh`, or else after something unrecorded."""
        self.history.clear()
        self._last, self._fresh = None, fresh

    def take(self, step: int, raw: Array, y: Array, *, sent: bool, free: bool) -> str | None:
        """Note a step, and say what is wrong with it. A `free` agent may choose not to send."""
        model = self._model
        own = raw if model.quantum is None else np.rint(raw / model.quantum) * model.quantum
        due = self._is_due(step, own)
        if sent:
            self._last, self._fresh = (step, own), False
        elif model.threshold is not None:
            own = np.full(len(raw), np.nan) if self._last is None else self._last[1]
        self.history[step] = Sending(raw, own, sent, y)
        self.history.pop(step - self._kept, None)
        if sent and due is False:
            return "it sent a sample, which links.every or links.threshold holds back"
        return "it sent no sample, though one was due" if due and not sent and not free else None

    def _is_due(self, step: int, sample: Array) -> bool | None:
        model = self._model
        if model.threshold is not None and self._fresh:
            return True
        if step % model.every:
            return False if model.threshold is None or self._last else None
        if model.threshold is None:
            return True
        if self._last is None or len(self._last[1]) != len(sample):
            return None
        if model.silence is not None and step - self._last[0] >= model.silence:
            return True
        return _beyond(np.abs(sample - self._last[1]).max(initial=0), model.threshold)


class LinkReplay:
    """One link at its receiver, from the receiver's step `first`.

    If it is `fresh`, that is the link's own first step. Otherwise what it held is not known. A
    receiver that acts within the step has an earlier deadline.
    """

    def __init__(
        self,
        run: Run,
        model: LinkModel,
        ends: tuple[str, str],
        first: int,
        *,
        fresh: bool,
        same_step: bool = False,
    ) -> None:
        self._run, self._model, self._ends = run, model, ends
        self._first, self._fresh = first, fresh
        faults = model.faults(*ends)
        self.delay = faults.delay
        deadline = (run.delay + faults.delay + (not same_step)) * run.step
        self._losses = Losses(faults, run.seed, *ends, deadline)
        self._switched = [ends in switch.links for switch in model.switches]
        self._far: bool | None = None
        self._held: Array | None = None
        self._known = fresh
        self._first_miss: int | None = None
        self._streak = 0

    def check(
        self,
        step: int,
        verdict: Verdict,
        ours: Sending | None,
        theirs: Sending | None,
        apart: Array | None,
    ) -> str | None:
        """What is wrong with the verdict on the sample of `step`, if anything is known to be.

        `apart` is the difference of the two samples, if `max_difference` is known to apply.
        """
        model, name, lockstep = self._model, repr(self._ends[0]), self._run.lockstep
        absent = self._is_absent(step, ours, theirs)
        if verdict == "absent":
            # In real time the receiver may not have heard that the sender is back in range.
            sure = absent is False and (lockstep or model.range is None)
            return f"it left out the link from {name}, which was there" if sure else None
        used = verdict == "heard" and theirs is not None and theirs.sent
        if absent and (lockstep or used):
            return f"it counted the link from {name}, which was not there"
        if theirs is None or step < 0:
            return None
        lost: bool | None = theirs.sent and self._losses.takes(step)
        if theirs.sent and not lost and model.max_difference is not None:
            most = np.array(model.max_difference)
            lost = None if apart is None else _beyond((np.abs(apart[: len(most)]) / most).max(), 1)
        if lost and used:
            return f"it used a sample of {name} that the link model discards"
        if lost is False and verdict != "heard" and lockstep:
            return f"it missed a sample of {name} in lockstep, which no link model discards"
        return None

    def pair(
        self,
        step: int,
        verdict: Verdict,
        own: Array,
        theirs: Array,
        *,
        sent: bool | None,
        rule: MissingRule,
        predict: Callable[[], Array] | None = None,
    ) -> Array:
        """The two samples that the link adds for `step`, ours and then theirs, or zeros."""
        model, timeout, nothing = self._model, self._run.hold_steps, np.zeros((2, len(own)))
        if verdict == "absent":
            self._forget(known=True)
            return nothing
        if verdict == "heard" and sent is None and (model.threshold is not None or self._on(step)):
            # The sender's record lacks this step.
            self._forget(known=False)
            return nothing * np.nan
        if verdict == "heard" and sent:
            self._forget(known=True)
            self._held = np.array([own, theirs])
            return self._held
        if verdict == "missed":
            self._first_miss = step if self._first_miss is None else self._first_miss
            self._streak = step + 1 - self._first_miss
        stands = model.threshold is not None or (verdict != "missed" and self._on(step))
        if not stands and rule == "predict" and predict is not None:
            over = self._streak > _PREDICTION_TIMEOUTS * timeout
            return nothing if over else np.array([predict(), nothing[1]])
        if self._streak > timeout or (rule == "zero" and not stands):
            return nothing
        if self._held is None:
            return nothing if self._known else nothing * np.nan
        return np.array([own, self._held[1]]) if stands else self._held

    def _on(self, step: int) -> bool:
        """Whether `every` lets an agent send at this step."""
        return step % self._model.every == 0

    def _forget(self, *, known: bool) -> None:
        self._held, self._known, self._first_miss, self._streak = None, known, None, 0

    def _is_absent(self, step: int, ours: Sending | None, theirs: Sending | None) -> bool | None:
        model = self._model
        if step < self._first:
            return True if self._fresh else None
        if model.range is not None and (theirs is None or theirs.sent):
            self._far = None
            if ours is not None and theirs is not None:
                distance = np.linalg.norm((ours.y - theirs.y)[model.positions])
                self._far = _beyond(float(distance), model.range)
        if (switch := model.switch_at(step)) is not None and not self._switched[switch]:
            return True
        return False if model.range is None else self._far


def as_heard(sample: Array | None, own: Array, turns: Array | None) -> Array:
    """A neighbour's sample in the size of ours, with each angle in the turn nearest to ours."""
    if sample is None:
        return np.full(len(own), np.nan)
    heard = np.zeros(len(own))
    heard[: len(sample)] = sample[: len(own)]
    if turns is not None and len(own) >= len(turns):
        heard[: len(turns)] = nearest_turn(heard[: len(turns)], own[: len(turns)], turns)
    return heard


def _beyond(value: float, bound: float) -> bool | None:
    """Whether the value is above the bound. None if it is unknown, or too near to tell."""
    if np.isnan(value) or abs(value - bound) < _EDGE * bound:
        return None
    return bool(value > bound)
