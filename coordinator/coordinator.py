"""The coordinator as a state machine. It is never in the path of a step.

gathering → (ready →) running → done or failed
    └↔ adopting ────────┘
"""

import logging
import math
from dataclasses import dataclass
from typing import Literal

from h2sync.common.errors import MessageError, RunError
from h2sync.common.wording import listing
from h2sync.wire import Result
from h2sync.wire.machine import Machine
from h2sync.wire.messages.codec import decode_request, request_id
from h2sync.wire.messages.manifest import Manifest
from h2sync.wire.messages.plan import Checkpoint, Member
from h2sync.wire.messages.running import HEARTBEAT, SILENCE, Ack, Answer, Beacon, Command, Status
from h2sync.wire.messages.topics import Topics, check_name
from h2sync.wire.rivalry import Rivalry

from .adoption import Adoption, CannotAdoptError, runs_scenario
from .change_queue import ChangeQueue, Request, Submit, read_steering
from .milestones import Milestones
from .roster import Roster
from .run_state import RunState
from .supervisor import Supervisor

_log = logging.getLogger("h2sync.coordinator")
Phase = Literal["gathering", "adopting", "ready", "running", "done", "failed"]


@dataclass(frozen=True)
class Progress:
    """Where a run stands. `disagreement` is that at the agents' latest common checkpoint."""

    phase: str
    step: int
    steps: int | None
    disagreement: float | None
    missed: int
    offline: tuple[str, ...]


class Coordinator(Machine):
    """Starts the run in `manifest`, or adopts one of the same scenario whose agents are alive.

    With `hold`, a run that is ready waits for the command to start.
    """

    def __init__(
        self,
        manifest: Manifest,
        topics: Topics,
        instance: str,
        submit: Submit,
        now: float,
        *,
        hold: bool = False,
    ) -> None:
        super().__init__()
        self.phase: Phase = "gathering"
        self.result: Result | None = None
        self.ignored = 0
        self._own = manifest
        self._topics = topics
        self._instance = instance
        self._submit = submit
        self._hold = hold
        self._roster = Roster(now)
        self._rivalry = Rivalry(instance, now)
        self._retained: Manifest | None = None
        self._adoption: Adoption | None = None
        self._ledger: RunState | None = None
        self._offline_since: float | None = now
        self._beacon_at = self._beacon_sent = self._report_at = now
        self._ended_at = math.inf
        self._awaited: list[str] = []
        self._strangers: set[str] = set()
        # Each tick looks at every agent, so a large network gets fewer of them.
        self._rest = 2e-3 + 1e-4 * len(manifest.members)
        self.subscriptions = frozenset(
            [topics.of(kind) for kind in ("coordinator", "manifest", "command", "steer")]
            + [topics.of(kind, "+") for kind in ("status", "checkpoint")]
        )
        self.will = topics.of("coordinator"), Beacon(instance, "offline").encode()

    @property
    def manifest(self) -> Manifest:
        """The run as it stands."""
        return self._ledger.manifest if self._ledger else self._own

    @property
    def healthy(self) -> bool:
        return self.phase == "running"

    def wanted(self) -> dict[str, Member]:
        """The agents that should be running now."""
        members = {name: self.manifest.members[name] for name in self.manifest.latest.agents}
        return members | (self._ledger.joining if self._ledger else {})

    def leads(self, run: str) -> bool:
        """Whether this coordinator has begun or adopted that run."""
        return self._ledger is not None and self._ledger.run.id == run

    def is_online(self, name: str, now: float) -> bool:
        """Whether some process is that agent."""
        return self._roster[name].live(now) is not None

    def progress(self, now: float) -> Progress:
        """Where the run stands."""
        ledger, agents = self._ledger, self.manifest.latest.agents
        latest = self._milestones.disagreement if ledger else None
        return Progress(
            self.phase,
            self.result.steps if self.result else ledger.step(now) if ledger else 0,
            self.manifest.run.steps,
            self.result.disagreement if self.result else latest,
            ledger.missed() if ledger else 0,
            () if self.result else tuple(self._roster.absent(agents, now)),
        )

    def connected(self, now: float) -> None:
        self._offline_since = None
        self._beacon_at = self.wake = now
        if self._ledger is not None and self.phase not in ("done", "failed"):
            self._ledger.publish()
            self._watch.reconnected(now)

    def disconnected(self, now: float) -> None:
        self._offline_since = now

    def receive(self, topic: str, payload: bytes, retained: bool, now: float) -> None:
        kind, agent = self._topics.split(topic)
        try:
            if kind == "checkpoint" and payload:
                self._on_checkpoint(check_name(agent), Checkpoint.decode(payload), retained)
            elif kind == "manifest" and payload and self._ledger is None:
                self._retained = Manifest.decode(payload)
            elif retained:
                self.ignored += 1
            elif kind == "status":
                self._on_status(check_name(agent), Status.decode(payload), now)
            elif kind == "coordinator":
                self._on_beacon(Beacon.decode(payload), now)
            elif kind in ("command", "steer"):
                self._on_request(kind, payload, now)
        except MessageError:
            self.ignored += 1
        self.wake = min(self.wake, now + self._rest)

    def command(self, command: Command, now: float) -> None:
        """Take an operator's command, and raise `MessageError` if it cannot be taken now."""
        self.wake = now
        if command.action == "apply":
            if self.phase != "running":
                raise MessageError(f"the run is {self.phase}, so it cannot be changed now")
            return self._steward.ask(Request("apply", command.id, command))
        self._hold = False
        if command.action == "stop" and self.phase in ("ready", "running"):
            return self._steward.ask(Request("stop", command.id))
        if command.action == "stop" and self.phase in ("gathering", "adopting"):
            self.fail(RunError("it was stopped before it started"), now)
        return self._reply(Answer(True, id=command.id))

    def tick(self, now: float) -> None:
        run = self.manifest.run
        self.wake = now + run.pulse
        try:
            if self.phase in ("done", "failed"):
                self._linger(now)
            elif self._offline_since is None:
                self._advance(now)
            elif (
                self.phase == "running"
                and run.lockstep
                and now > self._offline_since + run.patience
            ):
                raise RunError(f"the broker stayed away for more than {run.patience:g} s")
        except CannotAdoptError as error:
            self.error, self.finished = error, True
        except RunError as error:
            self.fail(error, now)
        if now >= self._beacon_at and not self.finished:
            self._send_beacon(now)
        self.wake = min(self.wake, self._beacon_at)

    def _on_status(self, name: str, status: Status, now: float) -> None:
        if not self._roster[name].take_status(status, now):
            return
        ledger = self._ledger
        unaware = self.phase == "running" and status.fingerprints and status.start is None
        if status.coordinator != self._instance or unaware:
            self._beacon_at = min(self._beacon_at, self._beacon_sent + self._own.run.pulse / 2)
        if ledger is not None and status.run == ledger.run.id:
            ack = Ack(self._instance, status.instance, status.sent, now + ledger.shift)
            self.outbox.append((self._topics.of("ack", name), ack.encode(), False))

    def _on_checkpoint(self, name: str, checkpoint: Checkpoint, retained: bool) -> None:
        ledger, run = self._ledger, self._own.run
        if ledger is not None and checkpoint.run != ledger.run.id:
            raise MessageError("the checkpoint is of another run")
        sizes = len(run.A), len(run.A), len(run.C1)
        if (len(checkpoint.w), len(checkpoint.x or checkpoint.w), len(checkpoint.y)) != sizes:
            raise MessageError("the checkpoint is of another plant")
        if self._roster[name].take_checkpoint(checkpoint, retained) and ledger is not None:
            ack = Ack(self._instance, checkpoint.instance, saved=checkpoint.serial)
            self.outbox.append((self._topics.of("ack", name), ack.encode(), False))

    def _on_beacon(self, beacon: Beacon, now: float) -> None:
        if beacon.instance == self._instance or beacon.phase in ("offline", "done", "failed"):
            return
        if self.phase in ("done", "failed"):
            return
        if self._rivalry.meet(beacon.instance, beacon.rival, self._rank, now):
            self.error = RunError(
                f"network {self._topics.network!r} has a coordinator already: stop that one "
                "first, or choose another network with --network"
            )
            self.finished = True
        self._beacon_at = min(self._beacon_at, now + 0.05)

    def _on_request(self, kind: str, payload: bytes, now: float) -> None:
        token = None
        try:
            if kind == "command":
                command = Command.decode(payload)
                token = command.id
                return self.command(command, now)
            request = decode_request(payload)
            token = request_id(request)
            steering = read_steering(request, token, len(self._own.run.B[0]))
            if self.phase not in ("ready", "running"):
                raise MessageError(f"the run is {self.phase}, so it cannot be steered now")
            return self._steward.ask(steering)
        except MessageError as error:
            return self._reply(Answer(False, reason=str(error), id=token, kind="input"))

    def _reply(self, answer: Answer) -> None:
        self.outbox.append((self._topics.of("reply"), answer.encode(), False))

    @property
    def _rank(self) -> int:
        return 1 + self._ledger.manifest.latest.revision.number if self._ledger else 0

    def _send_beacon(self, now: float) -> None:
        ledger, adoption = self._ledger, self._adoption
        beacon = Beacon(
            self._instance,
            self.phase,
            ledger.run.id if ledger else adoption.run_id if adoption else None,
            ledger.start if ledger else None,
            ledger.stable if ledger else 0,
            str(self.error)[:4000] if self.phase == "failed" else "",
            self._rivalry.claim(self._rank),
        )
        self.outbox.append((self._topics.of("coordinator"), beacon.encode(), False))
        ending = self.phase in ("done", "failed")
        self._beacon_sent = now
        self._beacon_at = now + (self._own.run.pulse if ending else HEARTBEAT)

    def _enter(self, phase: Phase, now: float) -> None:
        self.phase = phase
        self._beacon_at = self.wake = now

    def _advance(self, now: float) -> None:
        if self._ledger is None:
            self._gather(now)
        if (ledger := self._ledger) is None:
            return
        if self.phase != "gathering":
            self._steward.tick(now)
        if self.phase == "running":
            self._supervise(ledger, now)
        else:
            self._start_when_ready(ledger, now)
        if self.phase != "done":
            ledger.send_plans(now)

    def _gather(self, now: float) -> None:
        own = self._own
        statuses = {name: seat.live(now) for name, seat in self._roster.seats.items()}
        following = {
            name: s for name, s in statuses.items() if s and s.coordinator == self._instance
        }
        started = [s for s in following.values() if s.start is not None and s.run is not None]
        same = [status for status in started if runs_scenario(status, own)]
        if self._adoption is None and same:
            self._adoption = Adoption(own, same[0].run or "", self._roster, self._instance, now)
            self._enter("adopting", now)
        if self._adoption is not None:
            if manifest := self._adoption.manifest(self._retained, now):
                self._adoption.take_over(self._open(manifest, now), now)
                self._enter("running", now)
            elif self._adoption.is_hopeless(self._retained, now):
                self._adoption = None
                return self._enter("gathering", now)
            return self._await(self._adoption.waiting, now)
        idle = {name for name, status in following.items() if status.run is None}
        if strangers := sorted(idle - own.members.keys() - self._strangers):
            self._strangers.update(strangers)
            _log.warning("online, but not in the scenario: %s", listing(strangers, "agent"))
        missing = [name for name in own.members if name not in following]
        if not missing:
            ledger = self._open(own, now)
            if started:
                ledger.say(
                    "warning", "the agents were in a run of another scenario, which ends", now
                )
        return self._await(missing, now)

    def _await(self, names: list[str], now: float) -> None:
        if names and names != self._awaited and now >= self._report_at + HEARTBEAT:
            self._awaited, self._report_at = names, now
            _log.info("waiting for %s", listing(names, "agent"))

    def _open(self, manifest: Manifest, now: float) -> RunState:
        self._retained = None
        self._ledger = ledger = RunState(
            manifest, self._roster, self._topics, self._instance, self.outbox
        )
        self._steward = ChangeQueue(ledger, self._submit, self._reply)
        self._milestones = Milestones(ledger)
        self._watch = Supervisor(ledger, self._steward, self._submit, now)
        self._beacon_at = now
        ledger.publish()
        return ledger

    def _start_when_ready(self, ledger: RunState, now: float) -> None:
        names = ledger.members()
        if not self._milestones.ready(now):
            self._await(self._roster.absent(names, now), now)
        elif not self._hold and not self._steward.busy:
            ledger.start = now + (0 if ledger.run.lockstep else 2 * ledger.run.pulse)
            self._enter("running", now)
            ledger.say("info", f"all {len(names)} agents hear their neighbours: starting", now)
        elif self.phase != "ready":
            self._enter("ready", now)

    def _supervise(self, ledger: RunState, now: float) -> None:
        if ledger.raise_stable(now) and ledger.run.lockstep:
            self._beacon_at = now
        self._watch.tick(now)
        self._roster.forget_strangers([*ledger.manifest.members, *ledger.joining], now)
        self.result = self._milestones.result(now)
        if self.result is not None:
            self.outbox.append((self._topics.of("result"), self.result.encode(), False))
            self._end("done", now)

    def fail(self, error: RunError, now: float) -> None:
        """End the run as failed, unless it has ended."""
        if self.phase in ("done", "failed"):
            return
        text = str(error)
        self.error = RunError(text if text.startswith("the run ") else f"the run failed: {text}")
        if self._ledger is not None:
            self._ledger.say("error", str(self.error), now)
        self._end("failed", now)

    def _end(self, phase: Phase, now: float) -> None:
        self._ended_at = now
        self._enter(phase, now)
        if self._ledger is not None:
            self.outbox.append((self._topics.of("manifest"), b"", True))

    def _linger(self, now: float) -> None:
        """Repeat the end until every agent has heard it."""
        statuses = [seat.live(now) for seat in self._roster.seats.values()]
        inside = any(status and status.run is not None for status in statuses)
        if self._beacon_sent >= self._ended_at and (not inside or now > self._ended_at + SILENCE):
            self.finished = True
