"""The coordinator as a state machine: it routes messages, and moves between its phases.

The work of each phase is in `start`, `adoption`, `active_run` and `ending`.
"""

import math
from collections.abc import Iterable, Sequence

from h2sync.common.errors import InputError, MessageError, RunError
from h2sync.wire import Result
from h2sync.wire.machine import Machine
from h2sync.wire.messages.halt import HaltedRun
from h2sync.wire.messages.manifest import Manifest
from h2sync.wire.messages.plan import Checkpoint, Member
from h2sync.wire.messages.running import Answer, Beacon, Command, Status
from h2sync.wire.messages.topics import Topics, check_name

from .active_run import ActiveRun
from .adoption import Adoption, CannotAdoptError
from .changes import Submit
from .channel import Channel
from .distribution import LostCheckpointError
from .ending import Shutdown
from .halt import halted, halted_earlier
from .heartbeat import ENDED, TRANSITIONS, BeaconSender, Event, Phase, announced
from .requests import Request, read_request, request_token
from .roster import Roster, check_sizes
from .run_state import LONGEST_NAP, AwakeClock, Progress, RunState
from .snapshot import Disk, DiskCopy
from .start import Gathering, WaitingLog

_REQUESTS = ("command", "steer", "goto")


class SurveyPace:
    """When the next survey is due. A survey looks at every agent, so a large network gets fewer.

    That keeps their share of the time constant, and the ticks between them cost nothing per agent.
    A phase need not wait that long to end: once every agent that held it up has spoken again, the
    next survey comes sooner.
    """

    def __init__(self, agents: int) -> None:
        self.spacing = 2e-3 + 1.5e-4 * agents
        self.due = -math.inf
        self._shortest = 2e-3 + 1.5e-5 * agents
        self._surveyed_at = -math.inf
        self._awaited: set[str] = set()

    def at_once(self) -> None:
        """The phase has changed."""
        self.due, self._awaited = -math.inf, set()

    def surveyed(self, now: float) -> None:
        """A survey begins."""
        self._surveyed_at, self.due, self._awaited = now, now + self.spacing, set()

    def held_up_by(self, names: Iterable[str]) -> None:
        """The survey has found that the phase cannot end without news from these agents."""
        self._awaited = set(names)

    def heard(self, name: str) -> bool:
        """Note news from an agent, and return whether it was the last that was awaited."""
        if name not in self._awaited:
            return False
        self._awaited.remove(name)
        if not self._awaited:
            self.due = min(self.due, self._surveyed_at + self._shortest)
        return not self._awaited


class Coordinator(Machine):
    """Adopts a live run of the scenario in `manifest`, goes on with the one on `disk`, or begins.

    With `hold`, a run that is ready waits for the command to start. `warnings` go into the result.
    The public methods take monotonic time, and the others time awake.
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
        disk: Disk | None = None,
        warnings: Sequence[str] = (),
    ) -> None:
        super().__init__()
        self.phase: Phase = "gathering"
        self.result: Result | None = None
        self.ignored = 0
        self._own = manifest
        self._submit = submit
        self._hold = hold
        self._warnings = list(warnings)
        self._clock = AwakeClock(now)
        self._channel = Channel(topics, instance, self.outbox)
        self._roster = Roster(manifest.run.heartbeat, now)
        self._beacon = BeaconSender(manifest.run, self._channel, now)
        self._waiting = WaitingLog(manifest.run.heartbeat, now)
        self._disk = DiskCopy(disk, self._channel) if disk else None
        self._retained: Manifest | None = None
        self._adoption: Adoption | None = None
        self._active: ActiveRun | None = None
        self._serial = 1
        self._gathering = self._begin_gathering(now)
        self._offline_since: float | None = now
        self._ending: Shutdown | None = None
        self._pace = SurveyPace(len(manifest.members))
        self._progress: tuple[float, Progress] | None = None
        self.subscriptions = self._always = frozenset(
            [topics.of(kind) for kind in ("coordinator", "manifest", "halt", *_REQUESTS)]
            + [topics.of(kind, "+") for kind in ("status", "checkpoint")]
        )
        self.will = topics.of("coordinator"), Beacon(instance, "offline").encode()

    @property
    def manifest(self) -> Manifest:
        """The run as it stands."""
        if self._active is not None:
            return self._active.state.manifest
        snapshot = self._gathering.snapshot
        return snapshot.manifest if snapshot else self._own

    @property
    def healthy(self) -> bool:
        return self.phase == "running"

    def wanted(self) -> dict[str, Member]:
        """The agents that should be running now. In lockstep that includes those about to leave."""
        manifest, state, snapshot = self.manifest, self._state, self._gathering.snapshot
        if state is None:
            names = snapshot.agents if snapshot else manifest.latest.agents
        else:
            names = state.members() if state.run.lockstep else manifest.latest.agents
        members = {name: manifest.members[name] for name in names if name in manifest.members}
        return members | (state.joining if state else {})

    def leads(self, run: str) -> bool:
        """Whether this coordinator has begun or adopted that run."""
        return self._state is not None and self._state.run.id == run

    def is_online(self, name: str, now: float) -> bool:
        """Whether some process is that agent."""
        return self._roster[name].live(self._clock.read(now)) is not None

    def last_process(self, name: str) -> str | None:
        """The process that was last heard as that member of the run, even if it has gone."""
        state, status = self._state, self._roster[name].status
        if state is None or status is None or name in state.joining:
            return None
        return status.process if status.run == state.run.id else None

    def progress(self, now: float) -> Progress:
        """Where the run stands. It is worked out no more often than a survey."""
        now = self._clock.read(now)
        if self._progress is None or now >= self._progress[0] + self._pace.spacing:
            phase, manifest = announced(self.phase), self.manifest
            offline = () if self.result else self._roster.absent(manifest.latest.agents, now)
            progress = Progress(phase, 0, manifest.run.steps, None, 0, tuple(offline))
            if self._active is not None:
                progress = self._active.progress(progress, self.result, now)
            self._progress = now, progress
        return self._progress[1]

    def connected(self, now: float) -> None:
        self.wake, now = now, self._clock.read(now)
        self._offline_since = None
        self._beacon.at_once(now)
        if self._active is not None and self.phase not in ENDED:
            self._active.reconnected(now)

    def disconnected(self, now: float) -> None:
        self._offline_since = self._clock.read(now)

    def receive(self, topic: str, payload: bytes, retained: bool, now: float) -> None:
        self.wake = min(self.wake, now + min(self._pace.spacing, 0.02))
        kind, agent = self._channel.topics.split(topic)
        awake = self._clock.read(now)
        try:
            if kind == "halt":
                if payload:
                    self._end(halted(), awake)
            elif kind == "checkpoint" and (ended := HaltedRun.read(payload)):
                if ended.is_of(self._adoption.run_id if self._adoption else self.manifest.run.id):
                    self._end(halted_earlier(), awake)
            elif kind == "checkpoint" and payload:
                self._on_checkpoint(check_name(agent), Checkpoint.decode(payload), retained, awake)
            elif kind == "manifest" and payload and self._active is None:
                self._retained = Manifest.decode(payload)
            elif retained:
                self.ignored += 1
            elif kind == "status":
                self._on_status(check_name(agent), Status.decode(payload), awake)
            elif kind == "coordinator":
                self._on_beacon(Beacon.decode(payload), awake)
            elif kind in _REQUESTS:
                self._on_request(kind, payload, awake)
        except MessageError:
            self.ignored += 1

    def command(self, command: Command, now: float) -> None:
        """Take an operator's command, and raise `MessageError` if it cannot be taken now."""
        self.wake = now
        self._take(
            Request(command.action, command.id, command, within=command.within),
            self._clock.read(now),
        )

    def fail(self, error: RunError, now: float) -> None:
        """End the run as failed, unless it has ended."""
        self.wake = now
        self._end(error, self._clock.read(now))

    def tick(self, now: float) -> None:
        now, run = self._clock.read(now), self.manifest.run
        wake = self._pace.due
        try:
            if now >= wake - 1e-6:
                wake = now + run.pulse
                self._pace.surveyed(now)
                self._survey(now)
            elif self._active is not None and self.phase not in ENDED:
                self._active.plans.send(now)
        except (LostCheckpointError, CannotAdoptError) as error:
            self._give_up(error, now)
        except RunError as error:
            self._end(error, now)
        if now >= self._beacon.due and not self.finished:
            state, adoption = self._state, self._adoption
            run_id = state.run.id if state else adoption.run_id if adoption else None
            reason = str(self.error) if self.phase == "failed" else ""
            self._beacon.send(self.phase, run_id, state, reason, now)
        if self._pace.due == -math.inf:
            wake = now
        elif self._disk is not None and self.phase not in ENDED:
            wake = min(wake, max(self._disk.wake, self._pace.due))
        self.wake = min(wake, self._beacon.due, now + LONGEST_NAP) + self._clock.asleep

    @property
    def _state(self) -> RunState | None:
        return self._active.state if self._active else None

    def _move(self, event: Event, now: float) -> None:
        """The only way to another phase. All hear of it at once."""
        before, self.phase = self.phase, TRANSITIONS[self.phase, event]
        self._progress = None
        if event == "run lost":
            self._pace.surveyed(now)
        else:
            self._pace.at_once()
        self._beacon.at_once(now)
        # A failed adoption keeps its run's id, so that the agents of that run hear of the end.
        if before == "adopting" and event != "failure":
            self._adoption, self.subscriptions = None, self._always

    def _on_status(self, name: str, status: Status, now: float) -> None:
        last = self._pace.heard(name)
        if status.halted and (
            name in self.manifest.latest.neighbours or name in self.manifest.hosts
        ):
            self._end(halted(name), now)
        if not self._roster[name].take_status(status, now):
            return
        unaware = self.phase == "running" and status.fingerprints and status.start is None
        if status.coordinator != self._channel.instance or unaware:
            self._beacon.soon()
        if status.coordinator is None and self.phase == "gathering":
            self._beacon.greet(last=last)
        if self._active is not None:
            self._active.answer_status(name, status, now)

    def _on_checkpoint(self, name: str, checkpoint: Checkpoint, retained: bool, now: float) -> None:
        check_sizes(checkpoint, self._own.run)
        self._pace.heard(name)
        if self._active is not None:
            self._active.take_checkpoint(name, checkpoint, retained, now)
        else:
            self._roster[name].take_checkpoint(checkpoint, retained)

    def _on_beacon(self, beacon: Beacon, now: float) -> None:
        ended = self.phase in ENDED or beacon.phase in ("offline", *ENDED)
        if beacon.instance != self._channel.instance and not ended:
            try:
                self._beacon.meet(beacon, self._state, now, now + self._clock.asleep)
            except RunError as error:
                self.error, self.finished = error, True

    def _on_request(self, kind: str, payload: bytes, now: float) -> None:
        try:
            self._take(read_request(kind, payload, self.manifest), now)
        except InputError as error:
            token = request_token(payload)
            self._channel.reply(Answer(False, reason=str(error), id=token, kind="input"))

    def _take(self, request: Request, now: float) -> None:
        action = request.action
        open_to = ("running",) if action == "apply" else ("ready", "running")
        self._hold = self._hold and action not in ("start", "stop")
        if action != "start" and self._active is not None and self.phase in open_to:
            return self._active.changes.ask(request)
        if action not in ("start", "stop"):
            verb = "changed" if action == "apply" else "steered"
            raise MessageError(f"the run is {announced(self.phase)}, so it cannot be {verb} now")
        if action == "stop":
            self._end(RunError("it was stopped before it started"), now)
        return self._channel.reply(Answer(True, id=request.token))

    def _survey(self, now: float) -> None:
        run, active = self.manifest.run, self._active
        if self._ending is not None:
            self.finished = self.finished or self._ending.is_over(self._beacon.sent_at, now)
            self._pace.held_up_by(self._ending.staying)
        elif self._offline_since is not None:
            away = now - self._offline_since
            if self.phase == "running" and run.lockstep and away > run.patience:
                raise RunError(f"the broker stayed away for more than {run.patience:g} s")
        elif active is not None and self.phase == "running":
            self._run(active, now)
        elif active is not None:
            self._check(active, now)
        elif self._adoption is not None:
            self._adopt(self._adoption, now)
        else:
            self._gather(now)

    def _begin_gathering(self, now: float, *, going_back: bool = False) -> Gathering:
        snapshot, instance = self._disk.latest if self._disk else None, self._channel.instance
        return Gathering(self._own, snapshot, self._roster, instance, now, going_back=going_back)

    def _gather(self, now: float) -> None:
        gathering, snapshot = self._gathering, self._gathering.snapshot
        if run_id := gathering.running(now):
            instance = self._channel.instance
            self._adoption = Adoption(self._own, run_id, snapshot, self._roster, instance, now)
            return self._move("run found", now)
        if missing := gathering.missing(now):
            self._pace.held_up_by(missing)
            return self._waiting.note(missing, now)
        gathering.prepare(self._open(gathering.manifest(self._serial, now), now), now)
        return self._move("agents in", now)

    def _adopt(self, adoption: Adoption, now: float) -> None:
        # Some brokers send no retained message to a subscription with a wildcard.
        topics = self._channel.topics
        named = {
            topics.of("checkpoint", name) for name in adoption.next_checkpoints(self._retained, now)
        }
        if self._always | named != self.subscriptions:
            self.subscriptions = self._always | named
        if manifest := adoption.manifest(self._retained, now):
            adoption.take_over(self._open(manifest, now), now)
            self._move("run known", now)
        elif adoption.is_hopeless(self._retained, now):
            self._move("run lost", now)
        else:
            self._waiting.note(adoption.waiting, now)

    def _open(self, manifest: Manifest, now: float) -> RunState:
        self._retained = None
        state = RunState(manifest, self._roster, self._channel, self._clock, self._serial)
        self._active = ActiveRun(
            state, self._channel, self._submit, self._disk, self._warnings, now
        )
        state.publish()
        return state

    def _check(self, active: ActiveRun, now: float) -> None:
        active.changes.survey(now)
        if not active.start_check.ready(now):
            self._pace.held_up_by(active.start_check.unready)
            self._waiting.note(self._roster.absent(active.state.members(), now), now)
        elif not self._hold and not active.changes.busy:
            active.state.begin(now)
            self._move("start", now)
        elif self.phase != "ready":
            self._move("held", now)
        active.hand_out(now)

    def _run(self, active: ActiveRun, now: float) -> None:
        active.changes.survey(now)
        if active.state.raise_saved_through(now) and active.state.run.lockstep:
            self._beacon.at_once(now)
        self.result = active.survey(now)
        if self.result is None:
            self._pace.held_up_by(active.completion.unfinished)
            return active.hand_out(now)
        self._channel.send("result", self.result)
        return self._end(None, now)

    def _give_up(self, error: RunError, now: float) -> None:
        """The live run cannot be carried on. If the disk has it, every agent goes back to that."""
        state, adoption, disk = self._state, self._adoption, self._disk
        run_id = state.run.id if state else adoption.run_id if adoption else ""
        able = (self.phase, "run lost") in TRANSITIONS
        if able and disk is not None and disk.latest is not None and disk.latest.precedes(run_id):
            disk.abandon()
            self._serial = (state.serial if state else self._serial) + 1
            self._active, self._gathering = None, self._begin_gathering(now, going_back=True)
            self._move("run lost", now)
        elif isinstance(error, CannotAdoptError):
            self.error, self.finished = error, True
        else:
            self._end(error, now)

    def _end(self, cause: RunError | None, now: float) -> None:
        if self._ending is not None:
            return
        self._ending = Shutdown(cause, self._roster, self._disk, now)
        self.error = self._ending.error
        self._move("finished" if cause is None else "failure", now)
        if (state := self._state) is not None:
            if cause is not None:
                state.say("error", str(self.error), now)
            self._channel.retain("manifest", None)
