"""The parts that serve one run, from its first plans to its result."""

from dataclasses import replace

from h2sync.common.errors import MessageError
from h2sync.wire import Result
from h2sync.wire.messages.plan import Checkpoint
from h2sync.wire.messages.running import Ack, Answer, Status

from .changes import ChangeQueue, Submit
from .channel import Channel
from .distribution import PlanSender
from .ending import Completion
from .halt import HaltWatch
from .run_state import Progress, RunState
from .snapshot import DiskCopy
from .start import StartCheck
from .supervision import Supervisor


class ActiveRun:
    """Joins a run's state to those that act on it. `disk` is None without `--state`."""

    def __init__(
        self,
        state: RunState,
        channel: Channel,
        submit: Submit,
        disk: DiskCopy | None,
        warnings: list[str],
        now: float,
    ) -> None:
        self.state = state
        self._channel = channel
        self._disk = disk
        known = disk.latest if disk and disk.latest and disk.latest.precedes(state.run.id) else None
        answers = [Answer.decode(each) for each in known.answers] if known else []
        reply = disk.reply if disk else channel.reply
        self.changes = ChangeQueue(state, submit, reply, answers)
        self.plans = PlanSender(state, channel, durable=disk is not None)
        self.start_check = StartCheck(state)
        self.completion = Completion(state, warnings)
        self.supervisor = Supervisor(state, self.changes, submit, now)
        self._halt_watch = HaltWatch(state)

    def reconnected(self, now: float) -> None:
        """The broker is back, and may have lost everything."""
        self.state.publish()
        self.plans.reconnected()
        self.supervisor.reconnected(now)

    def answer_status(self, name: str, status: Status, now: float) -> None:
        """Tell an agent the time. A large lockstep network is spared that, as it needs none."""
        run = self.state.run
        if status.run == run.id and not (run.lockstep and run.heartbeat > 1):
            time = self.state.network_time(now)
            ack = Ack(self._channel.instance, status.instance, status.sent, time)
            self._channel.send("ack", ack, name)

    def take_checkpoint(
        self, name: str, checkpoint: Checkpoint, retained: bool, now: float
    ) -> None:
        """Keep and acknowledge a checkpoint, or raise `MessageError`."""
        state = self.state
        state.check(checkpoint, now)
        if checkpoint.revision.number > state.manifest.latest.revision.number + 2**16:
            raise MessageError("the checkpoint has an absurd revision")
        if not state.roster[name].take_checkpoint(checkpoint, retained):
            return
        # A leaver erases its checkpoint once we answer, so its misses must be safe before that.
        if checkpoint.final and name not in state.manifest.latest.neighbours:
            state.note_misses([name])
        stored = self._disk.stored(name, checkpoint) if self._disk else None
        ack = Ack(
            self._channel.instance,
            checkpoint.instance,
            saved=checkpoint.serial,
            stored=stored,
            unsaved=self._disk.unsaved if self._disk else "",
        )
        self._channel.send("ack", ack, name)

    def survey(self, now: float) -> Result | None:
        """Look after a run that has started, and return its result once there is one."""
        state = self.state
        self._halt_watch.survey(now)
        self.supervisor.survey(now)
        known = [*state.manifest.members, *state.joining, *state.manifest.hosts]
        state.roster.forget_strangers(known, now)
        result = self.completion.result(now)
        if result is not None and self._disk is not None:
            self._disk.close(clear=True)
        return result

    def progress(self, base: Progress, result: Result | None, now: float) -> Progress:
        """`base` with the run's step, disagreement and misses."""
        at, figure = self.completion.disagreement or (None, None)
        step, missed = self.state.step(now), self.state.misses()[0]
        if result is not None:
            step, at, figure = result.steps, result.steps, result.disagreement
        return replace(base, step=step, disagreement=figure, missed=missed, measured_at=at)

    def hand_out(self, now: float) -> None:
        """Pass what has changed on to the agents and to the disk."""
        self.plans.survey(now)
        if self._disk is not None:
            self._disk.tick(self.state, self.changes.answers, now)
