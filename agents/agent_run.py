"""An agent's part in one run: what is the same under both clocks."""

import contextlib
import math
from abc import ABC, abstractmethod
from collections.abc import Iterator

import numpy as np

from h2sync.common.errors import MessageError, PlantError
from h2sync.wire import Disturbance
from h2sync.wire.messages.disturbance import to_steps
from h2sync.wire.messages.plan import Plan, Revision
from h2sync.wire.messages.running import Answer
from h2sync.wire.messages.topics import Topics
from h2sync.wire.transport.connection import Outgoing

from . import checkpoint as _checkpoint
from .clocks.network_time import Clock
from .exchange import Exchange, Link
from .loop import ControlLoop
from .plants.base import PlantFactory
from .plants.own import identity
from .reporter import Reporter
from .timing import Timing

_MOST_DISTURBANCES = 256
_REMEMBERED_IDS = 256


class AgentRun(ABC):
    """Keeps the loop's state safe, and takes disturbances. A subclass sets the pace."""

    def __init__(
        self,
        agent: str,
        plan: Plan,
        topics: Topics,
        exchange: Exchange,
        clock: Clock,
        outbox: list[Outgoing],
        make_plant: PlantFactory | None,
    ) -> None:
        self.run = plan.run
        channels = _checkpoint.channels(plan.checkpoint)
        self.loop = loop = ControlLoop(
            plan.run, agent, plan.member, plan.revisions, make_plant, channels
        )
        self._identity = identity(make_plant)
        self.start: float | None = None
        self.stable = 0
        self.holding = False
        self.done = False
        self.wake = math.inf
        self.lateness = Timing()
        self._instance = plan.instance
        self._exchange = exchange
        self._clock = clock
        self._outbox = outbox
        self._checkpoint_topic = topics.of("checkpoint", agent)
        self._event_topic = topics.of("event", agent)
        self._own_count = len(plan.member.disturbances)
        self._answered: _checkpoint.Answered = {}
        self._saved = self._confirmed = (0, 0)
        self._report_at = 0.0
        exchange.sent_from = loop.acted
        self.generation = 1
        if plan.checkpoint is not None:
            try:
                self._answered = _checkpoint.restore(loop, exchange, plan.checkpoint)
            except BaseException:
                loop.plant.close()
                raise
            self.generation = plan.checkpoint.serial[0] + 1
        self._serial = (self.generation, 0)
        exchange.wanted_from = loop.absorbed
        self._reporter = Reporter(loop, self.generation, topics.of("telemetry", agent), outbox)
        self._begin(plan)
        self._commit()

    @abstractmethod
    def _begin(self, plan: Plan) -> None:
        """Set up the pace, once the loop stands where the plan's checkpoint left it."""

    @abstractmethod
    def on_sample(self, link: Link, step: int, now: float) -> None:
        """A neighbour's sample of `step` has arrived."""

    @abstractmethod
    def _pace(self, now: float) -> None:
        """Do the steps that are due, and set `wake`."""

    @property
    def earliest(self) -> int:
        """The first step that can still be changed."""
        return self.loop.acted

    @property
    def secured(self) -> bool:
        """Whether the latest checkpoint has passed the broker and reached the coordinator."""
        return self._confirmed == self._serial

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

    def revise(self, revisions: list[Revision]) -> None:
        """Take in the revisions of a new plan."""
        if revisions and revisions[-1].number > self.loop.revisions[-1].number:
            self.loop.revise(revisions)
            self._commit()

    def neighbours(self) -> list[str]:
        """The agents that we need, or that may need us, from now on."""
        loop = self.loop
        oldest = min(self.stable, loop.absorbed) if self.run.lockstep else loop.absorbed
        laws = [*{law for law, *_ in loop.pending}, loop.law]
        first = min(loop.in_force(oldest), len(loop.revisions) - 1)
        kept = min(loop.revisions[first].number, *(law.number for law in laws))
        loop.revisions = [revision for revision in loop.revisions if revision.number >= kept]
        return [name for revision in loop.revisions for name, _ in revision.neighbours]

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
        self._answer(Answer(True, first, id=token, run=self.run.id, kind=disturbance.kind))

    def saved(self, serial: tuple[int, int]) -> None:
        """The coordinator has the checkpoint with this serial."""
        self._saved = max(self._saved, serial)
        self._confirmed = max(self._confirmed, serial)

    def republish(self) -> None:
        """Send the latest checkpoint again: the broker or the coordinator may lack it."""
        self._confirmed = (0, 0)
        self._outbox.append((self._checkpoint_topic, self._payload, True))

    def close(self, *, erase: bool) -> None:
        """End this part. With `erase` the run is over, and the broker may drop the checkpoint."""
        self._reporter.flush()
        if erase:
            self._outbox.append((self._checkpoint_topic, b"", True))
        self.loop.plant.close()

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

    def _answer(self, answer: Answer) -> None:
        self._outbox.append((self._event_topic, answer.encode(), False))

    def _commit(self) -> None:
        """Save something that a restart could not work out again."""
        self._save()

    def _save(self) -> None:
        self._reporter.flush()
        self._exchange.forget_before(self.stable)
        self._serial = (self.generation, self._serial[1] + 1)
        with self._naming_the_step():
            self._payload = _checkpoint.save(
                self.loop,
                self._exchange,
                self._answered,
                identity=self._identity,
                instance=self._instance,
                serial=self._serial,
                final=self.done,
            ).encode()
        self.republish()

    def _finish(self) -> None:
        loop = self.loop
        with self._naming_the_step():
            loop.y = loop.plant.measure(np.zeros(len(loop.revisions[0].E[0])))
        self.done = True
        self._save()

    @contextlib.contextmanager
    def _naming_the_step(self) -> Iterator[None]:
        try:
            yield
        except PlantError as error:
            raise PlantError(f"at step {self.loop.acted}, {error}") from error
