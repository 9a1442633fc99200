"""An agent as a member of a network: it follows a coordinator, takes plans, and reports.

`TRANSITIONS` has its phases. All that belongs to one run is in its `part`, which a clock provides.
"""

import contextlib
import logging
import math
from collections.abc import Callable
from typing import Literal

from msgspec.structs import replace

from h2sync.common.errors import MessageError, RunError
from h2sync.common.wording import listing
from h2sync.wire.machine import Machine, Rivalry
from h2sync.wire.messages.codec import decode_request, request_id
from h2sync.wire.messages.features import FEATURES, lacking
from h2sync.wire.messages.plan import Plan
from h2sync.wire.messages.running import HEARTBEAT, SILENCE, Ack, Answer, Beacon, Status
from h2sync.wire.messages.topics import ALL, Topics
from h2sync.wire.messages.world import WORLD
from h2sync.wire.transport.base import nothing

from . import checkpoint
from .clocks.base import AgentRun
from .clocks.lockstep import LockstepRun
from .clocks.realtime import RealtimeRun
from .controllers.base import ControllerFactory
from .divergence import DivergedError
from .equipment import Equipment
from .exchange import Exchange, Inbox, Peers
from .halt import HaltLatch
from .network_time import Clock
from .part import Part
from .plants.base import PlantFactory, make_safe
from .world_run import LocalWorld, WorldRun

Phase = Literal["idle", "checking", "ready", "running", "done", "failed", "offline"]
Event = Literal["plan", "heard", "unheard", "start", "finish", "leave", "fail", "exit"]

_IN_A_RUN: tuple[Phase, ...] = "checking", "ready", "running", "done"

# An event that has no entry for the present phase changes nothing. "start" counts while checking,
# since an agent that restarts or joins must not wait for a neighbour that is away. "failed" and
# "offline" have no way out: the process ends, and another may take its place.
TRANSITIONS: dict[tuple[Phase, Event], Phase] = {
    ("idle", "plan"): "checking",
    ("checking", "heard"): "ready",
    ("ready", "unheard"): "checking",
    ("checking", "start"): "running",
    ("ready", "start"): "running",
    ("running", "finish"): "done",
    **{(phase, "leave"): "idle" for phase in _IN_A_RUN},
    **{(phase, "fail"): "failed" for phase in ("idle", *_IN_A_RUN)},
    **{(phase, "exit"): "offline" for phase in ("idle", *_IN_A_RUN)},
}

_REMEMBERED_COORDINATORS = 8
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
        make_controller: ControllerFactory | None = None,
        stay: bool = False,
        process: str = "",
    ) -> None:
        super().__init__()
        self.name, self._title = name, f"agent {name}"
        self.phase: Phase = "idle"
        self.part: Part | None = None
        """Its part in the run. An agent that is about to join has a plan, but no part yet."""
        self.on_halt: Callable[[], None] = nothing
        """Called first when a halt ends its run."""
        self._topics = topics
        self._instance = instance
        self._equipment = Equipment(make_plant, make_controller)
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
        self._halt = HaltLatch(name, topics, self.outbox)
        self.subscriptions = frozenset((*self._handlers, *self._halt.topics))
        self.will = self._status_topic, Status(instance, "offline").encode()
        self._rivalry = Rivalry(instance, now)
        self._coordinator = _CoordinatorContact(now)
        self._clock = Clock()
        self.online = self._hears_itself = False
        self._statuses_sent = 0
        self._ignored = 0
        self._unheard_peers = 0
        self._status_at = self._period_at = self._expected_at = self._republish_at = now
        self._plan: Plan | None = None
        self._left_at: tuple[str, int] | None = None
        self._exchange: Exchange | None = None
        self._inboxes: dict[str, Inbox] = {}

    @property
    def in_touch(self) -> bool:
        """Whether it hears a coordinator, and knows that the broker passes on its own statuses."""
        return self._coordinator.serial > 0 or (
            self._hears_itself and bool(self._coordinator.instance)
        )

    @property
    def healthy(self) -> bool:
        return self.phase in ("running", "done")

    def connected(self, now: float) -> None:
        self.online = True
        if self._plan is None:
            _log.info(
                "%s is waiting for the coordinator of %r to give it a part",
                self._title,
                self._topics.network,
            )
        if self.part is not None:
            self.part.republish()
        self._halt.republish()
        self._status_at = self.wake = now

    def disconnected(self, now: float) -> None:
        self.online = False

    def receive(self, topic: str, payload: bytes, retained: bool, now: float) -> None:
        if self.finished:
            return
        try:
            inbox = self._inboxes.get(topic)
            if inbox is not None:
                if (step := inbox.exchange.receive(inbox, payload)) is None:
                    self._greet(inbox, now)
                elif self.part and self.part.on_sample(inbox, step, now):
                    self.wake = now
            elif topic in self._halt.topics:
                if self._halt.receive(topic, payload):
                    self._on_halt(now)
            elif retained or topic not in self._handlers:
                self._ignored += 1
            else:
                self._handlers[topic](payload, now)
        except MessageError:
            self._ignored += 1
        except checkpoint.OtherEquipmentError as error:
            self._withdraw(f"{self._title} {error}")
        except RunError as error:
            self._fail(error)

    def tick(self, now: float) -> None:
        self.wake = math.inf
        if self.finished:
            return
        # A late tick means that this process was paused, or its machine asleep.
        if now > self._expected_at + HEARTBEAT:
            self._coordinator.excuse_silence(now - self._expected_at, now)
        try:
            if self.part is not None:
                self.part.tick(now)
                self._check_end(self.part, now)
        except RunError as error:
            self._fail(error)
        if self.finished:
            return
        if now >= self._status_at:
            self._heartbeat(now)
        self.wake = min(self._status_at, self.part.wake if self.part else math.inf)
        self._expected_at = self.wake

    def make_safe(self, *, halted: bool) -> None:
        """Give the plant its last input ahead of a halt or of the process's end.

        A failure is left for that to report, since it tries again.
        """
        self.finished |= not halted
        if isinstance(self.part, AgentRun):
            with contextlib.suppress(RunError):
                make_safe(self.part.loop.plant, halted=halted)

    def close(self, *, erase: bool = False) -> None:
        """Leave the present run, if any."""
        part, self.part = self.part, None
        self._plan = self._exchange = None
        self._relink()
        self._on("leave")
        if part is not None:
            with contextlib.suppress(RunError):
                part.close(erase=erase)

    def _on(self, event: Event) -> None:
        """Change phase as the table says, and report that at once."""
        if (phase := TRANSITIONS.get((self.phase, event))) is not None:
            self.phase, self._status_at = phase, 0.0
            self.finished = phase in ("failed", "offline")

    def _greet(self, inbox: Inbox, now: float) -> None:
        """Answer a peer's first sign of life soon, as it may have subscribed too late for ours.

        Waiting for the next pulse would add seconds to the start of a large network. The short
        wait lets one answer serve several peers, so the last of them is answered at once.
        """
        if self._plan is not None and inbox.is_newcomer():
            self._unheard_peers -= 1
            wait = self._plan.run.pulse / 8 if self._unheard_peers else 0.0
            self._status_at = min(self._status_at, now + wait)
            self.wake = min(self.wake, self._status_at)

    def _on_beacon(self, payload: bytes, now: float) -> None:
        beacon, before = Beacon.decode(payload), self._coordinator.instance
        if not self._coordinator.take_beacon(beacon, now):
            return
        self.wake = now
        if beacon.instance != before:
            self._status_at = now
            if self.part is not None:
                self.part.republish()
        if self._plan is None or beacon.run != self._plan.run.id:
            return
        if beacon.phase in ("done", "failed"):
            self._leave(RunError(beacon.reason) if beacon.phase == "failed" else None)
        elif self.part is not None:
            self._follow(self.part, beacon)

    def _follow(self, part: Part, beacon: Beacon) -> None:
        part.follow(beacon)
        if part.start is not None and not self.healthy:
            self._on("start")
            _log.info("%s runs from step %d", self._title, part.step)

    def _on_plan(self, payload: bytes, now: float) -> None:
        plan = Plan.decode(payload)
        if plan.instance != self._instance:
            raise MessageError("the plan is meant for another process")
        self._halt.admit(plan.run)
        news = self._coordinator.take_plan(plan)
        self._status_at = self.wake = now
        if not news:
            return
        if self._plan is None or self._exchange is None or plan.run.id != self._plan.run.id:
            self.close()
            self._clock = Clock()
            self._exchange = Exchange(plan.run, self.name, self._topics, self.outbox)
        self._plan = replace(plan, checkpoint=None)
        self._on("plan")
        if unknown := lacking(plan.needs, FEATURES):
            raise RunError(f"its plan needs {listing(unknown)}, which this h2sync lacks: update it")
        # A plan may still list the steps that we took before we left, which must not be repeated.
        served = plan.revisions and (plan.run.id, plan.revisions[-1].number) == self._left_at
        if served or (not plan.revisions and plan.proposal is None):
            self.close(erase=True)
        elif self.part is not None:
            self.part.take_plan(plan)
        elif plan.revisions:
            self._take_part(plan, self._exchange)
            # The first checkpoint has just been sent, so give its receipt time to come.
            self._republish_at = now + plan.run.pulse / 2
        self._relink()

    def _take_part(self, plan: Plan, exchange: Exchange) -> None:
        beacon = self._coordinator.beacon
        assert beacon is not None  # The plan came from the coordinator that we follow.
        self.part = self._new_part(plan, exchange, started=beacon.start is not None)
        if beacon.run == plan.run.id:
            self._follow(self.part, beacon)

    def _new_part(self, plan: Plan, exchange: Exchange, *, started: bool) -> Part:
        if plan.x0:
            raise checkpoint.OtherEquipmentError(
                "has the id of the run's world: start that with `h2sync world SCENARIO`"
            )
        return (LockstepRun if plan.run.lockstep else RealtimeRun)(
            self.name,
            plan,
            checkpoint.read(plan, self._equipment, started=started),
            equipment=self._equipment,
            topics=self._topics,
            exchange=exchange,
            clock=self._clock,
            outbox=self.outbox,
        )

    def _on_ack(self, payload: bytes, now: float) -> None:
        ack = Ack.decode(payload)
        if ack.instance != self._instance:
            return
        self.wake = now
        if ack.echo is not None and ack.coordinator == self._coordinator.instance:
            self._clock.observe(ack.coordinator, ack.echo, ack.clock, now)
            if self._plan and not self._plan.run.lockstep and not self._clock.settled:
                self._status_at = now
        if self.part is not None:
            self.part.acknowledge(ack)

    def _on_status(self, payload: bytes, now: float) -> None:
        status = Status.decode(payload)
        if status.instance == self._instance:
            self._hears_itself = True
            self._halt.heard_itself()
        if status.instance == self._instance or status.phase in ("offline", "failed"):
            return
        if self._rivalry.meet(status.instance, status.rival, self._rank, now):
            self._withdraw(
                f"{self._title} is already running in network {self._topics.network!r}: "
                "stop that process first, or give this one another id"
            )
        self._status_at, self.wake = min(self._status_at, now + 0.05), now

    def _on_halt(self, now: float) -> None:
        """A halt or a release has come. The plant is made safe before anything else is done."""
        self._status_at = self.wake = now
        if not self._halt.on or (run := self._run_id) is None:
            return
        self.on_halt()
        try:
            if self.part is not None:
                self.part.halt()
        except RunError as error:
            self._fail(error)
        else:
            if self._stay:
                self.close()
            else:
                self._fail(RunError("the run is halted"), halted=True)
        self._halt.end(run)

    def _on_disturbance(self, payload: bytes, now: float) -> None:
        token, self.wake = None, now
        try:
            request = decode_request(payload)
            token = request_id(request)
            if self.part is None:
                raise MessageError("the agent has no run yet: it is waiting for its plan")
            self.part.disturb(request, token)
        except MessageError as error:
            answer = Answer(False, reason=str(error), id=token, run=self._run_id)
            self.outbox.append((self._topics.of("event", self.name), answer.encode(), False))

    @property
    def _run_id(self) -> str | None:
        return self._plan.run.id if self._plan else None

    @property
    def _rank(self) -> int:
        return self.part.generation if self.part else 0

    @property
    def _exchanges(self) -> list[Exchange]:
        """That with the neighbours, and that with a world."""
        return [self._exchange, *(self.part.streams if self.part else ())] if self._exchange else []

    def _relink(self) -> None:
        if self._exchange is not None and self._plan is not None:
            if self.part is not None:
                self.part.forget_old_revisions()
            self._exchange.relink(Peers.of(self._plan, self.part.revisions if self.part else []))
            for stream in self.part.streams if self.part else ():
                stream.relink(Peers(tuple(stream.senders)))
        self._inboxes = {
            topic: inbox for each in self._exchanges for topic, inbox in each.by_topic.items()
        }
        self._unheard_peers = sum(not inbox.heard for inbox in self._inboxes.values())
        if (
            wanted := frozenset((*self._handlers, *self._halt.topics, *self._inboxes))
        ) != self.subscriptions:
            self.subscriptions = wanted

    def _check_end(self, part: Part, now: float) -> None:
        run = part.run
        if part.done:
            self._on("finish")
        elif not run.lockstep:
            return
        if part.done and part.revisions[-1].action == "leave" and part.secured:
            # Until all have saved our last step, a listener that restarts may call for our samples.
            if not run.lockstep or part.saved_through >= part.step:
                self._left_at = run.id, part.revisions[-1].number
                self._leave(None)
        elif self.healthy and self._coordinator.silence(now) > run.patience:
            if not part.done:
                who = "coordinator" if self.online else "broker"
                raise RunError(f"the {who} has been away for more than {run.patience:g} s")
            self._leave(None)

    def _leave(self, error: RunError | None) -> None:
        _log.info("%s has left the run", self._title)
        self.close(erase=True)
        if not self._stay:
            self.error = error
            self._on("exit")

    def _withdraw(self, reason: str) -> None:
        """End this process, and leave the run to go on with another."""
        self.error = RunError(reason)
        self._on("exit")

    def _fail(self, error: RunError, *, halted: bool = False) -> None:
        self.error = RunError(f"{self._title} stopped: {error}")
        self._on("fail")
        self._statuses_sent += 1
        status = Status(
            self._instance,
            self.phase,
            count=self._statuses_sent,
            run=self._run_id,
            step=self.part.step if self.part else 0,
            limited=self.part is not None and self.part.progress(Status("", self.phase)).limited,
            diverged=isinstance(error, DivergedError),
            wild=isinstance(error, DivergedError) and error.wild,
            reason=str(error)[:2000],
            halted=halted,
        )
        self.will = self._status_topic, status.encode()
        self.close()
        self.outbox.append((*self.will, False))

    def _heartbeat(self, now: float) -> None:
        plan, part, exchange = self._plan, self.part, self._exchange
        self._relink()
        if now >= self._period_at:
            self._period_at = now + 0.9 * HEARTBEAT
            for inbox in self._inboxes.values():
                inbox.latency.close_period()
            if part is not None:
                part.lateness.close_period()
        self._statuses_sent += 1
        self._halt.probe()
        self.outbox.append((self._status_topic, self._status(now).encode(), False))
        self._status_at = now + self._coordinator.heartbeat
        if plan is None or exchange is None:
            return
        # Whatever still waits for an answer is repeated at the run's pulse.
        checking = not self.healthy or plan.proposal is not None
        for each in self._exchanges if checking else ():
            each.call()
        unsaved = part is not None and (
            part.awaits_disk or (not part.secured and (checking or part.done or plan.run.lockstep))
        )
        if part is not None and unsaved and now >= self._republish_at:
            part.republish()
        if checking or unsaved or not (plan.run.lockstep or self._clock.known):
            self._status_at = now + plan.run.pulse

    def _status(self, now: float) -> Status:
        plan, exchange, equipment = self._plan, self._exchange, self._equipment
        unheard: list[str] = []
        if plan is not None and exchange is not None:
            proposed = {*(plan.proposal or ()), *(plan.proposed_listeners or ())}
            names = None if plan.proposal is None else proposed
            unheard = [name for each in self._exchanges for name in each.unheard(names)]
            timed = plan.run.lockstep or self._clock.known
            self._on("heard" if timed and not unheard else "unheard")
        status = Status(
            self._instance,
            self.phase,
            count=self._statuses_sent,
            sent=now,
            coordinator=self._coordinator.instance,
            plan=self._coordinator.serial,
            run=self._run_id,
            clock=self._clock.network(now) if self._clock.known else None,
            round_trip=self._clock.round_trip,
            unheard=unheard,
            ignored=self._ignored + sum(each.ignored for each in self._exchanges),
            dropped=sum(each.dropped for each in self._exchanges),
            process=self._process,
            plant=str(equipment.plant)[:200] if equipment.plant else None,
            controller=str(equipment.controller)[:200] if equipment.controller else None,
            rival=self._rivalry.claim(self._rank),
            features=list(FEATURES),
            halted=self._halt.on,
            haltable=self._halt.reachable,
        )
        return _with_progress(status, self.part) if self.part else status


class WorldMember(Agent):
    """The process of a run's world, which follows a coordinator as an agent does."""

    def __init__(
        self,
        world: LocalWorld,
        topics: Topics,
        instance: str,
        now: float,
        *,
        stay: bool = False,
        process: str = "",
    ) -> None:
        super().__init__(WORLD, topics, instance, now, stay=stay, process=process)
        self._title, self._world = "the world", world
        for target in (WORLD, ALL):
            del self._handlers[topics.of("disturb", target)]
        self._relink()

    @property
    def _exchanges(self) -> list[Exchange]:
        return list(self.part.streams) if self.part else []

    def _new_part(self, plan: Plan, exchange: Exchange, *, started: bool) -> Part:
        return WorldRun(plan, self._world, self._topics, self._clock, self.outbox)


class _CoordinatorContact:
    """An agent follows one coordinator until that is gone, so two cannot both give it plans."""

    def __init__(self, now: float) -> None:
        self.beacon: Beacon | None = None
        self._heard_at = now
        self._serials: dict[str, int] = {}

    @property
    def instance(self) -> str | None:
        """The coordinator that we follow."""
        return self.beacon.instance if self.beacon else None

    @property
    def serial(self) -> int:
        """The serial of its last plan."""
        return self._serials.get(self.instance or "", 0)

    @property
    def heartbeat(self) -> float:
        """The time between beacons, and between our statuses. A large network has fewer."""
        return self.beacon.heartbeat if self.beacon else HEARTBEAT

    def silence(self, now: float) -> float:
        """For how long it has said nothing."""
        return now - self._heard_at

    def excuse_silence(self, seconds: float, now: float) -> None:
        """Do not count these seconds as its silence, since our own process was paused."""
        self._heard_at = min(now, self._heard_at + seconds)

    def take_beacon(self, beacon: Beacon, now: float) -> bool:
        """Note a beacon, and return whether its sender is, or now becomes, the one we follow."""
        if beacon.instance != self.instance:
            last, recent = self.beacon, self.silence(now) < SILENCE * self.heartbeat / HEARTBEAT
            alive = last is not None and last.phase != "offline" and recent
            if alive or beacon.phase == "offline":
                return False
        self.beacon, self._heard_at = beacon, now
        return True

    def take_plan(self, plan: Plan) -> bool:
        """Return whether a plan is news, or raise `MessageError` if it is from somebody else.

        Plans are repeated and may overtake each other. Serials are kept for several coordinators,
        since we may return to one that was only cut off.
        """
        if plan.coordinator != self.instance:
            raise MessageError("the plan is from another coordinator")
        if plan.serial <= self.serial:
            return False
        recent = list(self._serials.items())[1 - _REMEMBERED_COORDINATORS :]
        self._serials = dict(recent) | {plan.coordinator: plan.serial}
        return True


def _with_progress(status: Status, part: Part) -> Status:
    """`status` with the member's progress filled in."""
    newest = part.revisions[-1]
    status = replace(
        status,
        fingerprints=[part.run.fingerprint, newest.fingerprint],
        revision=newest.number,
        step=part.step,
        stable=part.saved_through,
        start=part.start,
        lateness=part.lateness.mean,
        worst_lateness=part.lateness.worst,
    )
    return part.progress(status)
