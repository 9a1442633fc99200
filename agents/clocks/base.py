"""An agent's part in one run: what is the same under both clocks."""

import math
from abc import ABC, abstractmethod
from collections import deque

from msgspec.structs import replace

from h2sync.common.errors import MessageError, RunError
from h2sync.wire.messages.disturbance import Disturbance, to_steps
from h2sync.wire.messages.plan import Plan
from h2sync.wire.messages.running import Ack, Answer, Beacon
from h2sync.wire.messages.topics import Topics
from h2sync.wire.transport.base import Outgoing

from .. import checkpoint
from ..equipment import Equipment
from ..exchange import Exchange, Inbox, Timing
from ..loop import ControlLoop
from ..plants.base import make_safe
from ..telemetry import Reporter
from .network_time import Clock

_MOST_DISTURBANCES = 256
_REMEMBERED_IDS = 256

Serial = tuple[int, int]


class AgentRun(ABC):
    """Keeps the loop's state safe, and takes disturbances. A subclass sets the pace.

    Steps can be computed again from a checkpoint, but a live disturbance or a revision cannot. So
    each of those is committed: it gets a checkpoint at once, whose serial becomes the barrier.
    """

    def __init__(
        self,
        agent: str,
        plan: Plan,
        saved: checkpoint.Saved,
        *,
        equipment: Equipment,
        topics: Topics,
        exchange: Exchange,
        clock: Clock,
        outbox: list[Outgoing],
    ) -> None:
        self.run = run = plan.run
        try:
            self.loop = loop = ControlLoop(
                run,
                agent,
                plan.member,
                plan.revisions,
                make_plant=equipment.plant,
                make_controller=equipment.controller,
                saved=saved.loop,
            )
        except (ValueError, StopIteration) as error:
            raise RunError(f"its checkpoint cannot be read ({error})") from None
        self.start: float | None = None
        self.saved_through = 0
        """Every agent has a checkpoint that needs no sample from before this step."""
        self.done = False
        self.wake = math.inf
        self.lateness = Timing()
        self.generation = 1 if plan.checkpoint is None else plan.checkpoint.serial[0] + 1
        self._holding = plan.proposal is not None
        self._durable = plan.durable
        self._equipment = equipment
        self._instance = plan.instance
        self._exchange = exchange
        self._clock = clock
        self._outbox = outbox
        self._checkpoint_topic = topics.of("checkpoint", agent)
        self._event_topic = topics.of("event", agent)
        self._own_count = len(plan.member.disturbances)
        self._answered = saved.answered
        self._answers: deque[tuple[Serial, Answer]] = deque(maxlen=1024)
        self._serial = self._barrier = (self.generation, 0)
        self._acknowledged = self._confirmed = self._stored = (0, 0)
        self._unsaved = ""
        self._report_at = 0.0
        sent_from = loop.acted if saved.sent_from is None else saved.sent_from
        exchange.begin(loop.absorbed, sent_from, saved.sent)
        law = equipment.controller and str(equipment.controller)[:200]
        self._reporter = Reporter(loop, self.generation, law, topics.of("telemetry", agent), outbox)
        self._begin(plan, saved)
        try:
            self._commit()
        except BaseException:
            loop.close()
            raise

    @abstractmethod
    def _begin(self, plan: Plan, saved: checkpoint.Saved) -> None:
        """Set up the pace, once the loop stands where the plan's checkpoint left it."""

    @abstractmethod
    def on_sample(self, inbox: Inbox, step: int, now: float) -> bool:
        """A neighbour's sample of `step` has arrived. Return whether a `tick` is due at once."""

    @abstractmethod
    def _pace(self, now: float) -> None:
        """Do the steps that are due, and set `wake`."""

    @property
    @abstractmethod
    def earliest(self) -> int:
        """The first step that can still be changed."""

    @property
    def secured(self) -> bool:
        """Whether the latest checkpoint has passed the broker and reached the coordinator."""
        return self._confirmed == self._serial

    @property
    def awaits_disk(self) -> bool:
        """Whether the coordinator has yet to say that our last commit is on its disk."""
        return self._durable and self._stored < self._barrier

    def awaited(self) -> list[str]:
        """The neighbours that keep this agent from going on."""
        return []

    def tick(self, now: float) -> None:
        """Do what is due."""
        self.wake = math.inf
        if self.start is not None and not self.done:
            self._pace(now)
        if now >= self._report_at:
            self._reporter.flush()
            self._report_at = now + self.run.report_after

    def follow(self, beacon: Beacon) -> None:
        """Take in a beacon of our run."""
        self.saved_through = max(self.saved_through, beacon.stable)
        if self.start is None and beacon.phase == "running":
            self.start = beacon.start

    def take_plan(self, plan: Plan) -> None:
        """Take in a later plan for this run."""
        self._holding, self._durable = plan.proposal is not None, plan.durable
        if plan.revisions and plan.revisions[-1].number > self.loop.revisions[-1].number:
            self.loop.revise(plan.revisions)
            self._commit()
        self._release_answers()

    def forget_old_revisions(self) -> None:
        """In lockstep, an old revision's listeners may call for samples until all have saved."""
        loop = self.loop
        oldest = min(self.saved_through, loop.absorbed) if self.run.lockstep else loop.absorbed
        loop.forget_revisions_before(oldest)

    def disturb(self, disturbance: Disturbance, token: str | int | None) -> None:
        """Accept a disturbance and answer it, or raise `MessageError` with the reason."""
        first = None if token is None else self._answered.get(repr(token))
        if first is None:
            first = self._first_step(disturbance)
            self.loop.schedule.add(disturbance, first, everything=disturbance.at is None)
            if token is not None:
                recent = list(self._answered.items())[1 - _REMEMBERED_IDS :]
                self._answered = dict(recent) | {repr(token): first}
            self._commit()
        answer = Answer(True, first, id=token, run=self.run.id, kind=disturbance.kind)
        note = disturbance.distortion(self.run.step)
        self._answers.append((self._barrier, replace(answer, note=note)))
        self._release_answers()

    def acknowledge(self, ack: Ack) -> None:
        """Take the coordinator's receipts. One for a checkpoint that we never sent says nothing."""
        if ack.saved is not None and ack.saved <= self._serial:
            self._acknowledged = max(self._acknowledged, ack.saved)
            self._confirmed = max(self._confirmed, ack.saved)
        if ack.stored is not None and ack.stored <= self._serial:
            self._stored, self._unsaved = max(self._stored, ack.stored), ack.unsaved
        self._release_answers()

    def republish(self) -> None:
        """Send the latest checkpoint again: the broker or the coordinator may lack it."""
        self._confirmed = (0, 0)
        self._outbox.append((self._checkpoint_topic, self._payload, True))

    def close(self, *, erase: bool) -> None:
        """End this part. With `erase` the run is over, and the broker may drop the checkpoint."""
        self._reporter.flush()
        if erase:
            self._outbox.append((self._checkpoint_topic, b"", True))
        self.loop.close()

    def _first_step(self, disturbance: Disturbance) -> int:
        h, earliest = self.run.step, self.earliest
        first = earliest if disturbance.at is None else to_steps(disturbance.at, h)
        if self.done or first >= self.loop.end:
            raise MessageError(f"the run ends at {self.loop.end * h:g} s, before this would start")
        if first < earliest:
            raise MessageError(
                f"at = {disturbance.at:g} s has passed: give {earliest * h:g} s or later, "
                "or leave it out to start at once"
            )
        live = sum(entry.number >= self._own_count for entry in self.loop.schedule.entries)
        if live >= _MOST_DISTURBANCES and not (
            disturbance.kind == "clear" and disturbance.at is None
        ):
            raise MessageError(f"{live} disturbances are active or waiting: send a clear first")
        return first

    def _release_answers(self) -> None:
        """An answer promises that its disturbance outlives a restart, so it waits until that holds.

        Real time promises no exact numbers, and must answer without a coordinator unless that keeps
        the run on disk.
        """
        safe = self._acknowledged if self.run.lockstep else self._serial
        safe = min(safe, self._stored) if self._durable else safe
        while self._answers and self._answers[0][0] <= safe:
            answer = self._answers.popleft()[1].noting(self._unsaved)
            self._outbox.append((self._event_topic, answer.encode(), False))

    def _commit(self) -> None:
        self._barrier = (self.generation, self._serial[1] + 1)
        self._save()

    def _save_if_due(self) -> None:
        """Take the periodic checkpoint, which waits until its step has moved the plant."""
        if not (self.loop.acted % self.run.checkpoint_every or self.loop.open):
            self._save()

    def _save(self) -> None:
        self._reporter.flush()
        self._exchange.forget_before(self.saved_through)
        self._serial = (self.generation, self._serial[1] + 1)
        self._payload = checkpoint.write(
            self.loop,
            self._exchange,
            answered=self._answered,
            equipment=self._equipment,
            instance=self._instance,
            serial=self._serial,
            final=self.done,
            urgent=self.awaits_disk,
        ).encode()
        self.republish()

    def _finish(self) -> None:
        self.loop.measure_last()
        self.done = True
        self._save()
        with self.loop.naming_the_step():
            make_safe(self.loop.plant)
