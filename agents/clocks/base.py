"""An agent's part in one run: what is the same under both clocks."""

import math
from abc import abstractmethod
from collections import deque

from msgspec.structs import replace

from h2sync.common.errors import MessageError, RunError
from h2sync.wire.messages.disturbance import Disturbance, to_steps
from h2sync.wire.messages.plan import Plan, Revision
from h2sync.wire.messages.running import Ack, Answer, LinkStatus, Status
from h2sync.wire.messages.topics import Topics
from h2sync.wire.transport.base import Outgoing

from .. import checkpoint
from ..equipment import Equipment
from ..exchange import Exchange
from ..loop import ControlLoop
from ..network_time import Clock
from ..part import Part, Serial
from ..plants.base import make_safe
from ..telemetry import Reporter
from ..world_port import WorldPort

_MOST_DISTURBANCES = 256
_REMEMBERED_IDS = 256


class AgentRun(Part):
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
        super().__init__(agent, plan, topics, clock, outbox)
        run, make_plant, port = plan.run, equipment.plant, None
        if run.world is not None:
            if make_plant is not None:
                raise RunError(
                    "the run's world holds the plants of all agents, so this one may not bring "
                    f"its own ({make_plant}): start it without --plant"
                )
            port = WorldPort(run, agent, topics, outbox)
            make_plant, self.streams = port.open, [port.exchange]
        self._port = port
        try:
            self.loop = loop = ControlLoop(
                run,
                agent,
                plan.member,
                plan.revisions,
                make_plant=make_plant,
                make_controller=equipment.controller,
                saved=saved.loop,
            )
        except (ValueError, StopIteration) as error:
            raise RunError(f"its checkpoint cannot be read ({error})") from None
        self._holding = plan.proposal is not None
        self._equipment = equipment
        self._exchange = exchange
        self._event_topic = topics.of("event", agent)
        self._own_count = len(plan.member.disturbances)
        self._answered = saved.answered
        self._answers: deque[tuple[Serial, Answer]] = deque(maxlen=1024)
        self._unsaved = ""
        self._report_at = 0.0
        sent_from = loop.acted if saved.sent_from is None else saved.sent_from
        exchange.begin(loop.absorbed, sent_from, saved.sent)
        if port is not None:
            port.begin(loop.acted)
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
    def _pace(self, now: float) -> None:
        """Do the steps that are due, and set `wake`."""

    @property
    @abstractmethod
    def earliest(self) -> int:
        """The first step that can still be changed."""

    @property
    def step(self) -> int:
        return self.loop.acted

    @property
    def revisions(self) -> list[Revision]:
        return self.loop.revisions

    def awaited(self) -> list[str]:
        """The neighbours that keep this agent from going on."""
        return []

    def tick(self, now: float) -> None:
        self.wake = math.inf
        if self.start is not None and not self.done:
            self._pace(now)
        if now >= self._report_at:
            self._reporter.flush()
            self._report_at = now + self.run.report_after

    def take_plan(self, plan: Plan) -> None:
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

    def disturb(self, request: object, token: str | int | None) -> None:
        disturbance = Disturbance.from_dict(request, len(self.loop.revisions[0].E[0]))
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
        super().acknowledge(ack)
        if ack.stored is not None and ack.stored <= self._serial:
            self._unsaved = ack.unsaved
        self._release_answers()

    def halt(self) -> None:
        make_safe(self.loop.plant, halted=True)

    def progress(self, status: Status) -> Status:
        loop, reception = self.loop, self.loop.reception
        links = {
            name: LinkStatus(
                missed=reception.missed[name],
                down=reception.is_down(name),
                latency=inbox.latency.mean,
                worst=inbox.latency.worst,
                discarded=reception.discarded[name],
                shut=reception.is_shut(name),
            )
            for name in loop.stage.senders
            if (inbox := self._exchange.senders.get(name))
        }
        return replace(
            status,
            earliest=self.earliest,
            awaited=self.awaited(),
            limited=loop.limited,
            revisable=loop.revisable,
            links=links,
        )

    def close(self, *, erase: bool) -> None:
        self._reporter.flush()
        super().close(erase=erase)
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

    @property
    def _unasked(self) -> int:
        """The first step whose d has not been used yet. A world is told d before the step."""
        return self.loop.acted if self._port is None else max(self.loop.acted, self._port.asked)

    def _ask_world(self, port: WorldPort) -> None:
        """Have the world move on to the next step, once the last has its input."""
        loop, step = self.loop, self.loop.acted
        if port.asked == step and not loop.open:
            port.ask(None if step >= loop.end else loop.schedule.at(step))

    def _save_if_due(self) -> None:
        """Take the periodic checkpoint, which waits until its step has moved the plant."""
        if not (self.loop.acted % self.run.checkpoint_every or self.loop.open):
            self._save()

    def _save(self) -> None:
        self._reporter.flush()
        for exchange in (self._exchange, *self.streams):
            exchange.forget_before(self.saved_through)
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
