"""What each link gives the controller at a step, and the tally of the samples that are missed.

A run's link model takes samples away at the receiver, after they have come. The docstring of
`LinkModel` has the rules, which `Reception` follows in the same order.
"""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from h2sync.common.arrays import Array, nearest_turn
from h2sync.common.errors import RunError
from h2sync.wire.messages.links import LinkModel
from h2sync.wire.messages.plan import Run

from .controllers.base import ENDED, Heard, PackedController, Term
from .draws import Losses
from .loop_state import LinkState, LoopState
from .sending import Frames, Unsent

Overdue = Callable[[str, int], bytes | None]
"""A sender's frame of an earlier step, if it has come by now."""


@dataclass(slots=True)
class _Link:
    """One link into the agent. `switched` says for each switch whether the link is there."""

    sender: str
    state: LinkState
    losses: Losses | None = None
    delay: int = 0
    switched: Sequence[bool] = ()


class Reception:
    """Screens one agent's incoming samples, and counts the missing ones by sender.

    Of the `missed` samples, `discarded` are those that the run's link model took. Those are
    part of the experiment. Only samples that fail to come make a link `down`. Otherwise the
    coordinator would redesign the gains for an outage that the user asked for.
    """

    def __init__(
        self, run: Run, agent: str, controller: PackedController, saved: LoopState, has_laws: bool
    ) -> None:
        self.missed = Counter(saved.missed)
        self.discarded = Counter(saved.discarded)
        self.refusals = Counter(saved.refusals)
        """By sender, how many samples in a row `max_difference` has kept out."""
        self.once_shut = set(saved.once_shut)
        """The senders for which `is_shut` has held at some step."""
        self.notes: list[tuple[str, str]] = []
        """For telemetry, what was amiss at the latest step that was screened, and with whom."""
        self._run, self._agent, self._controller = run, agent, controller
        self._model = model = run.links or LinkModel()
        self._frames = Frames(run)
        self._timeout = run.hold_steps
        self._most = model.max_difference if controller.begins_with_y else None
        self._cuts = controller.begins_with_y and (has_laws or controller.same_step)
        self._gaps = bool(model.every > 1 or model.switches or model.range or model.longest_delay)
        self._states = dict(saved.position.links) if saved.position else {}
        self._senders: Sequence[str] = ()
        self._links: list[_Link] = []
        self._whole: tuple[Sequence[str], Sequence[bytes | None]] | None = None

    def screen(
        self,
        step: int,
        senders: Sequence[str],
        own: bytes,
        frames: Sequence[bytes | None],
        turns: Array | None,
        overdue: Overdue | None,
    ) -> list[Heard]:
        """What the controller gets for the frames of `step`, of which `own` is ours."""
        if self._whole is not None:
            self._take_whole(step)
        if senders is not self._senders:
            self._relink(senders, step)
        self.notes = []
        return [
            self._delayed(link, step, own, frame, turns, overdue)
            if link.delay
            else self._judge(link, step, own, frame, turns)
            for link, frame in zip(self._links, frames, strict=True)
        ]

    def sensed(
        self,
        senders: Sequence[str],
        own: bytes,
        frames: Sequence[bytes | None],
        turns: Array | None,
    ) -> list[Heard]:
        """The same step's samples as the agent's sensor has them, past all of the link model."""
        raw = self._frames.raw
        self.notes += [("unsensed", name) for name, f in zip(senders, frames, strict=True) if not f]
        return [
            self._fitted(name, raw(own), raw(frame), turns) if frame else None
            for name, frame in zip(senders, frames, strict=True)
        ]

    def all_came(self, senders: Sequence[str], samples: Sequence[bytes | None]) -> None:
        """Stands for `screen` in a run with no link model, when every sample is there and fits."""
        self._whole = senders, samples

    def states(self) -> dict[str, LinkState]:
        """What a checkpoint keeps of the links. In real time they start afresh."""
        return self._states if self._run.lockstep else {}

    def is_down(self, sender: str) -> bool:
        """Whether no sample has come in time for longer than the link timeout."""
        state = self._states.get(sender)
        return self._whole is None and state is not None and state.silent > self._timeout

    def is_shut(self, sender: str) -> bool:
        """Whether `max_difference` has kept its samples out for longer than the link timeout."""
        return self.refusals[sender] > self._timeout

    def _take_whole(self, step: int) -> None:
        assert self._whole is not None
        (senders, samples), self._whole = self._whole, None
        self._relink(senders, step)
        for link, sample in zip(self._links, samples, strict=True):
            link.state.last, link.state.streak, link.state.silent = sample, 0, 0

    def _relink(self, senders: Sequence[str], step: int) -> None:
        """Keep the links that stay. A new one cannot know when its sender last sent."""
        known = {link.sender: link for link in self._links}
        self._links = [known.get(name) or self._open(name, step) for name in senders]
        self._states = {link.sender: link.state for link in self._links}
        self._senders = senders

    def _open(self, sender: str, step: int) -> _Link:
        run, agent = self._run, self._agent
        state = self._states.get(sender) or LinkState(came_at=step or None)
        if run.links is None:
            return _Link(sender, state)
        faults = run.links.faults(sender, agent)
        deadline = (run.delay + faults.delay + (not self._controller.same_step)) * run.step
        switched = [(sender, agent) in switch.links for switch in run.links.switches]
        losses = Losses(faults, run.seed, sender, agent, deadline)
        return _Link(sender, state, losses, faults.delay, switched)

    def _delayed(
        self,
        link: _Link,
        step: int,
        own: bytes,
        frame: bytes | None,
        turns: Array | None,
        overdue: Overdue | None,
    ) -> Term:
        """Put this step's frames into the link's buffer, and judge those that leave it."""
        waiting = link.state.waiting
        waiting.append((own, frame, type(frame) is Unsent))
        if len(waiting) <= link.delay:
            return self._gone(link, own)
        own, frame, unsent = waiting.pop(0)
        step -= link.delay
        if frame is not None and unsent:
            frame = Unsent(frame)
        if not frame and overdue is not None:
            frame = overdue(link.sender, step) or frame
        heard = self._judge(link, step, own, frame, turns)
        term = heard if isinstance(heard, Term) else Term(self._frames.sent(own), heard)
        return term._replace(lag=link.delay)

    def _judge(
        self, link: _Link, step: int, own: bytes, frame: bytes | None, turns: Array | None
    ) -> Heard:
        model, state, name = self._model, link.state, link.sender
        between = bool(step % model.every)
        sent = self._was_sent(state, step, frame, between)
        if frame and sent and model.range is not None:
            state.out_of_range = not self._frames.distance(own, frame) < model.range
        if state.out_of_range or (link.switched and not self._is_switched_on(link, step)):
            return self._gone(link, own)
        ours = self._frames.sent(own)
        if sent:
            theirs = self._fitted(name, ours, self._frames.sent(frame), turns) if frame else None
            if self._discards(link, step, ours, theirs):
                self.discarded[name] += 1
            elif theirs is not None:
                state.last, state.streak = theirs, 0
                return theirs
            self.missed[name] += 1
            self.notes.append(("missed", name))
            state.missed_from = state.missed_from if state.streak else step
            state.streak = step + 1 - state.missed_from
        elif not between:
            state.sparse = model.threshold is None
            if not self._run.lockstep:
                self.notes.append(("quiet", name))
        if model.threshold is not None or not (sent or between):
            if state.last is None or state.streak > self._timeout:
                return Term(ours, None, ENDED)
            return state.last if turns is None else unwrapped(state.last, ours, turns)
        return Term(ours, None, state.streak) if self._gaps or state.sparse else None

    def _was_sent(self, state: LinkState, step: int, frame: bytes | None, between: bool) -> bool:
        """Whether a sample was sent, as far as can be told where none has come."""
        if frame:
            state.silent = 0
            # With no link model nothing was lost, so what the frame repeats is what stands.
            if type(frame) is Unsent and self._run.links is not None:
                return False
        elif frame is not None or between or self._may_be_silent(state, step):
            return False
        else:
            state.silent_from = state.silent_from if state.silent else step
            state.silent = step + 1 - state.silent_from
        state.came_at = step
        return True

    def _may_be_silent(self, state: LinkState, step: int) -> bool:
        """Whether the threshold explains a step at which no message has come."""
        model = self._model
        if model.threshold is None or state.came_at is None:
            return False
        return model.silence is None or step < state.came_at + model.silence

    def _is_switched_on(self, link: _Link, step: int) -> bool:
        index = self._model.switch_at(step)
        return index is None or link.switched[index]

    def _gone(self, link: _Link, own: bytes) -> Term:
        link.state.last, link.state.streak = None, 0
        self.notes.append(("absent", link.sender))
        return Term(self._frames.sent(own), None, ENDED)

    def _discards(self, link: _Link, step: int, ours: bytes, theirs: bytes | None) -> bool:
        if link.losses is not None and link.losses.takes(step):
            return True
        if theirs is None or not self._most:
            return False
        name, count = link.sender, len(self._most)
        difference = np.frombuffer(ours, count=count) - np.frombuffer(theirs, count=count)
        if not (np.abs(difference) > self._most).any():
            del self.refusals[name]
            return False
        self.refusals[name] += 1
        if self.is_shut(name):
            self.once_shut.add(name)
        return True

    def _fitted(self, sender: str, ours: bytes, theirs: bytes, turns: Array | None) -> bytes:
        """A neighbour's sample in the size of ours, with its angles in our turn."""
        if len(theirs) != len(ours):
            needed = self._controller.reads or len(ours)
            if not (self._cuts if len(theirs) > len(ours) else len(theirs) >= needed):
                raise RunError(
                    f"its sample has {len(ours) // 8} entries, but that of agent {sender} has "
                    f"{len(theirs) // 8}: give neighbours controllers whose samples fit"
                )
            theirs = theirs[: len(ours)].ljust(len(ours), b"\0")
        return theirs if turns is None else unwrapped(theirs, ours, turns)


def unwrapped(sample: bytes, own: bytes, turns: Array) -> bytes:
    """A neighbour's sample, with each angle moved by whole turns to lie nearest to ours."""
    theirs, ours = (np.frombuffer(each, count=len(turns)) for each in (sample, own))
    return nearest_turn(theirs, ours, turns).tobytes() + sample[turns.nbytes :]
