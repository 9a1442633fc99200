"""An agent as a member of a network: it follows a coordinator, takes plans, and reports."""

import contextlib
import logging
import math

from msgspec.structs import replace

from h2sync.common.errors import MessageError, RunError
from h2sync.wire import Disturbance
from h2sync.wire.machine import Machine
from h2sync.wire.messages.codec import decode_request, request_id
from h2sync.wire.messages.plan import Plan
from h2sync.wire.messages.running import HEARTBEAT, SILENCE, Ack, Answer, Beacon, Status
from h2sync.wire.messages.topics import ALL, Topics
from h2sync.wire.rivalry import Rivalry

from .agent_run import AgentRun
from .checkpoint import OtherPlantError, fit
from .clocks.lockstep import LockstepRun
from .clocks.network_time import Clock
from .clocks.realtime import RealtimeRun
from .exchange import Exchange, Link
from .loop import DivergedError
from .plants.base import PlantFactory
from .plants.own import identity
from .status import describe_run

_log = logging.getLogger("h2sync.agent")


class Agent(Machine):
    """One agent. `instance` tells this process from any other with the same id."""

    def __init__(
        self,
        name: str,
        topics: Topics,
        instance: str,
        now: float,
        *,
        make_plant: PlantFactory | None = None,
        stay: bool = False,
        process: str = "",
    ) -> None:
        super().__init__()
        self.name = name
        self._topics = topics
        self._instance = instance
        self._make_plant = make_plant
        self._stay = stay
        self._process = process
        self._status_topic = topics.of("status", name)
        self._handlers = {
            topics.of("coordinator"): self._on_beacon,
            topics.of("plan", name): self._on_plan,
            topics.of("ack", name): self._on_ack,
            topics.of("disturb", name): self._on_disturbance,
            topics.of("disturb", ALL): self._on_disturbance,
            self._status_topic: self._on_status,
        }
        self.subscriptions = frozenset(self._handlers)
        self.will = self._status_topic, Status(instance, "offline").encode()
        self._rivalry = Rivalry(instance, now)
        self._clock = Clock()
        self._online = False
        self._beacon: Beacon | None = None
        self._heard_at = now
        self._serials: dict[str, int] = {}
        self._count = 0
        self._ignored = 0
        self._status_at = self._period_at = now
        self._reported: object = None
        self._plan: Plan | None = None
        self._exchange: Exchange | None = None
        self._links: dict[str, Link] = {}
        self.part: AgentRun | None = None

    @property
    def healthy(self) -> bool:
        return self.part is not None and self.part.start is not None

    def connected(self, now: float) -> None:
        self._online = True
        if self._beacon is None:
            _log.info(
                "agent %s is waiting for the coordinator of %r to give it a part",
                self.name,
                self._topics.network,
            )
        if self.part is not None:
            self.part.republish()
        self._status_at = self.wake = now

    def disconnected(self, now: float) -> None:
        self._online = False

    def receive(self, topic: str, payload: bytes, retained: bool, now: float) -> None:
        if self.finished:
            return
        try:
            link = self._links.get(topic)
            if link is not None and self._exchange is not None:
                step = self._exchange.receive(link, payload)
                if step is not None and self.part is not None:
                    self.part.on_sample(link, step, now)
            elif retained or topic not in self._handlers:
                self._ignored += 1
            else:
                self._handlers[topic](payload, now)
                self.wake = now
        except MessageError:
            self._ignored += 1
        except OtherPlantError as error:
            self._withdraw(f"agent {self.name} {error}")
        except RunError as error:
            self._fail(error)

    def tick(self, now: float) -> None:
        self.wake = math.inf
        if self.finished:
            return
        try:
            if self.part is not None:
                self.part.tick(now)
                self._check_end(self.part, now)
        except RunError as error:
            self._fail(error)
        if self.finished:
            return
        part = self.part
        if now >= self._status_at or (part and (part.done, part.start) != self._reported):
            self._heartbeat(now)
        self.wake = min(self._status_at, part.wake if part else math.inf)

    def close(self, *, erase: bool = False) -> None:
        """Leave the present run, if any."""
        part, self.part = self.part, None
        self._plan = self._exchange = None
        self._relink()
        if part is not None:
            with contextlib.suppress(RunError):
                part.close(erase=erase)

    def _on_beacon(self, payload: bytes, now: float) -> None:
        beacon, last = Beacon.decode(payload), self._beacon
        if last is None or beacon.instance != last.instance:
            alive = last is not None and last.phase != "offline" and now - self._heard_at < SILENCE
            if alive or beacon.phase == "offline":
                return
            self._status_at = now
            if self.part is not None:
                self.part.republish()
        self._beacon, self._heard_at = beacon, now
        if self._plan is None or beacon.run != self._plan.run.id:
            return
        if beacon.phase in ("done", "failed"):
            self._leave(RunError(beacon.reason) if beacon.phase == "failed" else None)
        elif self.part is not None:
            self._follow(self.part, beacon)

    def _follow(self, part: AgentRun, beacon: Beacon) -> None:
        part.stable = max(part.stable, beacon.stable)
        if part.start is None and beacon.start is not None and beacon.phase == "running":
            part.start = beacon.start
            _log.info("agent %s runs from step %d", self.name, part.loop.acted)

    def _on_plan(self, payload: bytes, now: float) -> None:
        plan, beacon = Plan.decode(payload), self._beacon
        if plan.instance != self._instance or beacon is None or plan.coordinator != beacon.instance:
            raise MessageError("the plan is meant for another process")
        self._status_at = now
        if plan.serial <= self._serials.get(plan.coordinator, 0):
            return
        self._serials = dict(list(self._serials.items())[-7:]) | {plan.coordinator: plan.serial}
        if self._plan is None or self._exchange is None or plan.run.id != self._plan.run.id:
            self.close()
            self._clock = Clock()
            self._exchange = Exchange(plan.run, self.name, self._topics, self.outbox)
        self._plan = replace(plan, checkpoint=None)
        if not plan.revisions and plan.proposal is None:
            self.close(erase=True)
        elif self.part is not None:
            self.part.revise(plan.revisions)
        elif plan.revisions:
            plan = fit(plan, identity(self._make_plant), started=beacon.start is not None)
            kind = LockstepRun if plan.run.lockstep else RealtimeRun
            self.part = kind(
                self.name,
                plan,
                self._topics,
                self._exchange,
                self._clock,
                self.outbox,
                self._make_plant,
            )
            if beacon.run == plan.run.id:
                self._follow(self.part, beacon)
        if self.part is not None:
            self.part.holding = plan.proposal is not None
        self._relink()

    def _on_ack(self, payload: bytes, now: float) -> None:
        ack = Ack.decode(payload)
        if ack.instance != self._instance:
            return
        if ack.echo is not None and self._beacon and ack.coordinator == self._beacon.instance:
            self._clock.observe(ack.coordinator, ack.echo, ack.clock, now)
            if self._plan and not self._plan.run.lockstep and not self._clock.settled:
                self._status_at = now
        if ack.saved is not None and self.part is not None:
            self.part.saved(ack.saved)

    def _on_status(self, payload: bytes, now: float) -> None:
        status = Status.decode(payload)
        if status.instance == self._instance or status.phase in ("offline", "failed"):
            return
        if self._rivalry.meet(status.instance, status.rival, self._rank, now):
            self._withdraw(
                f"agent {self.name} is already running in network {self._topics.network!r}: "
                "stop that process first, or give this one another id"
            )
        self._status_at = min(self._status_at, now + 0.05)

    def _on_disturbance(self, payload: bytes, now: float) -> None:
        token = None
        try:
            request = decode_request(payload)
            token = request_id(request)
            if self.part is None:
                raise MessageError("the agent has no run yet: it is waiting for its plan")
            channels = len(self.part.loop.revisions[0].E[0])
            self.part.disturb(Disturbance.from_dict(request, channels), token)
        except MessageError as error:
            answer = Answer(False, reason=str(error), id=token, run=self._run_id)
            self.outbox.append((self._topics.of("event", self.name), answer.encode(), False))

    @property
    def _run_id(self) -> str | None:
        return self._plan.run.id if self._plan else None

    @property
    def _rank(self) -> int:
        return self.part.generation if self.part else 0

    def _relink(self) -> None:
        if self._exchange is None or self._plan is None:
            self._links = {}
        else:
            known = self.part.neighbours() if self.part else []
            self._exchange.relink([*known, *(self._plan.proposal or ())])
            self._links = self._exchange.by_topic
        if (wanted := frozenset((*self._handlers, *self._links))) != self.subscriptions:
            self.subscriptions = wanted

    def _check_end(self, part: AgentRun, now: float) -> None:
        run = part.run
        if part.done and part.loop.revisions[-1].action == "leave" and part.secured:
            if not run.lockstep or part.stable >= part.loop.acted:
                self._leave(None)
        elif part.start is not None and now - self._heard_at > run.patience:
            if part.done:
                self._leave(None)
            elif run.lockstep:
                who = "coordinator" if self._online else "broker"
                raise RunError(f"the {who} has been away for more than {run.patience:g} s")

    def _leave(self, error: RunError | None) -> None:
        _log.info("agent %s has left the run", self.name)
        self.close(erase=True)
        self._status_at = 0.0
        if not self._stay:
            self.error, self.finished = error, True

    def _withdraw(self, reason: str) -> None:
        """End this process, and leave the run to go on with another."""
        self.error, self.finished = RunError(reason), True

    def _fail(self, error: RunError) -> None:
        self.error, self.finished = RunError(f"agent {self.name} stopped: {error}"), True
        self._count += 1
        status = Status(
            self._instance,
            "failed",
            self._count,
            run=self._run_id,
            limited=self.part is not None and self.part.loop.limited,
            diverged=isinstance(error, DivergedError),
            reason=str(error)[:2000],
        )
        self.will = self._status_topic, status.encode()
        self.close()
        self.outbox.append((*self.will, False))

    def _heartbeat(self, now: float) -> None:
        plan, part, exchange = self._plan, self.part, self._exchange
        self._relink()
        if now >= self._period_at:
            self._period_at = now + 0.9 * HEARTBEAT
            for link in self._links.values():
                link.latency.close_period()
            if part is not None:
                part.lateness.close_period()
        self._count += 1
        self._reported = part and (part.done, part.start)
        self.outbox.append((self._status_topic, self._status(now).encode(), False))
        self._status_at = now + HEARTBEAT
        if plan is None or exchange is None:
            return
        checking = part is None or part.start is None or plan.proposal is not None
        if checking:
            exchange.call()
        unsaved = (
            part is not None and not part.secured and (checking or part.done or plan.run.lockstep)
        )
        if part is not None and unsaved:
            part.republish()
        if checking or unsaved or not (plan.run.lockstep or self._clock.known):
            self._status_at = now + plan.run.pulse

    def _status(self, now: float) -> Status:
        plan, part, exchange, beacon = self._plan, self.part, self._exchange, self._beacon
        status = Status(
            self._instance,
            "idle",
            self._count,
            now,
            coordinator=beacon.instance if beacon else None,
            plan=self._serials.get(beacon.instance, 0) if beacon else 0,
            clock=self._clock.network(now) if self._clock.known else None,
            round_trip=self._clock.round_trip,
            ignored=self._ignored + (exchange.ignored if exchange else 0),
            process=self._process,
            plant=str(self._make_plant)[:200] if self._make_plant else None,
            rival=self._rivalry.claim(self._rank),
        )
        if plan is None or exchange is None:
            return status
        return describe_run(status, plan, exchange, part, self._clock)
