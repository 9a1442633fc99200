"""Choosing what to record from a network's messages. It has no socket and no clock."""

import contextlib
import logging
import math
from collections import deque
from collections.abc import Callable
from pathlib import Path

from h2sync.common.errors import MessageError
from h2sync.common.limits import AGENTS_ON_A_BROKER
from h2sync.common.wording import counted
from h2sync.wire import Result
from h2sync.wire.messages.manifest import Manifest
from h2sync.wire.messages.running import SILENCE, Answer, Beacon, Notice, Status, Telemetry
from h2sync.wire.messages.topics import Topics

from .format import Event
from .writer import RecordingWriter

_MOST_HELD = 256
_log = logging.getLogger("h2sync.recorder")
_FLUSH_EVERY = 1.0
# Seconds to wait for the last batches, which agents send after the coordinator reports the end.
_GRACE = 0.5


class LeapFilter:
    """Holds back a batch that leaps ahead of the run, until its agent's status confirms it.

    One such batch would stretch a recording to its step. Yet a leap may be true: the recorder may
    have begun in mid-run, or been cut off. An agent's status is never behind the telemetry that it
    has sent before, so the next one decides.
    """

    def __init__(self) -> None:
        self.ignored = 0
        self._reached = 0
        self._held: dict[str, deque[Telemetry]] = {}

    def offer(self, agent: str, batch: Telemetry) -> list[tuple[str, Telemetry]]:
        """Take a member's batch, and return those that can now be recorded, in order."""
        if batch.step > self._reached:
            held = self._held.setdefault(agent, deque(maxlen=_MOST_HELD))
            self.ignored += len(held) == _MOST_HELD
            held.append(batch)
            return []
        earlier = self._release()
        self._reached = max(self._reached, batch.step + batch.count)
        return [*earlier, (agent, batch), *self._release()]

    def confirm(self, agent: str, step: int) -> list[tuple[str, Telemetry]]:
        """Take the step in an agent's status, and return the batches that can now be recorded."""
        held = self._held.pop(agent, ())
        sound = [batch for batch in held if batch.step < step]
        self.ignored += len(held) - len(sound)
        self._reached = max([self._reached, *(batch.step + batch.count for batch in sound)])
        return [*((agent, batch) for batch in sound), *self._release()]

    def settle(self, steps: int) -> list[tuple[str, Telemetry]]:
        """Decide on all that is held, for a run that is known to have had `steps`."""
        return [each for agent in list(self._held) for each in self.confirm(agent, steps)]

    def _release(self) -> list[tuple[str, Telemetry]]:
        """The held batches that the run has caught up with."""
        found = []
        for agent, held in list(self._held.items()):
            for batch in list(held):
                if batch.step <= self._reached:
                    held.remove(batch)
                    found.append((agent, batch))
                    self._reached = max(self._reached, batch.step + batch.count)
            if not held:
                del self._held[agent]
        return found


class Recorder:
    """Records the first live run that it hears, of those whose id passes `only`.

    Its file is made only then. `feed`, `tick` and `close` may raise `OSError`.
    """

    def __init__(
        self, path: Path, topics: Topics, *, force: bool, only: Callable[[str], bool] | None = None
    ) -> None:
        self.subscriptions = [
            *(topics.of(kind) for kind in ("manifest", "coordinator", "log", "result")),
            *(topics.of(kind, "+") for kind in ("telemetry", "event", "status")),
        ]
        self.writer: RecordingWriter | None = None
        self.finished = False
        self._path = path
        self._topics = topics
        self._force = force
        self._only = only
        self._manifest: Manifest | None = None
        self._early: deque[tuple[str | None, Event]] = deque(maxlen=4096)
        self._plants: dict[str, tuple[str | None, str]] = {}
        self._heard: dict[str, float] = {}
        self._leaps = LeapFilter()
        self._unfit = 0
        self._flush_at = 0.0
        self._end_at = math.inf

    def feed(self, topic: str, payload: bytes, retained: bool, now: float) -> None:
        """Take one message. A malformed one is skipped."""
        kind, agent = self._topics.split(topic)
        if self.finished or (retained and kind != "manifest"):
            return
        with contextlib.suppress(MessageError):
            if kind == "telemetry":
                self._on_telemetry(agent, Telemetry.decode(payload), now)
            elif kind == "manifest" and payload:
                self._on_manifest(Manifest.decode(payload))
            elif kind == "coordinator":
                self._on_beacon(Beacon.decode(payload), now)
            elif kind == "status":
                self._on_status(agent, Status.decode(payload))
            elif kind == "log":
                notice = Notice.decode(payload)
                self._note(notice.run, notice.step, notice.level, "", notice.text)
            elif kind == "event":
                self._on_answer(agent, Answer.decode(payload))
            elif kind == "result":
                result = Result.decode(payload)
                if self.writer and self.writer.run.id == result.run:
                    self._record(self._leaps.settle(result.steps))
                    self.writer.conclude(result)
                    self.finished = True

    def tick(self, now: float) -> None:
        """Write the steps that every agent has reported. One that is silent holds up nothing."""
        writer = self.writer
        if writer is None or self._manifest is None:
            return
        patience = 1 + 2 * writer.run.report_after + (not writer.run.lockstep) * writer.run.step
        talking = [agent for agent, at in self._heard.items() if now - at < patience]
        writer.drain(min(map(writer.reached, talking), default=math.inf))
        if now >= self._flush_at:
            self._flush_at = now + _FLUSH_EVERY
            writer.flush()
        latest = self._manifest.latest.revision
        last = latest.step if latest.action == "stop" else writer.run.steps
        if last is not None and writer.written >= last and not talking:
            # A realtime run reaches its end without a coordinator, and so without a result.
            self._end_at = min(self._end_at, now + 2 * SILENCE * max(1.0, writer.run.heartbeat))
        self.finished = self.finished or now >= self._end_at

    def close(self) -> None:
        """Finish the file, if there is one."""
        self.finished = True
        if self.writer is not None:
            self._leaps.settle(0)
            if ignored := self._unfit + self._leaps.ignored:
                text = f"{counted(ignored, 'message')} of telemetry did not fit the run"
                _log.warning("%s, and the recording leaves that out", text)
                self.writer.note(Event(self.writer.written, "ignored", "", text))
            self.writer.close()

    def _follow(self, run: str | None, now: float) -> RecordingWriter | None:
        """The writer, if `run` is the one to record."""
        manifest = self._manifest
        if manifest is None or manifest.run.id != run:
            return None
        if self.writer is None:
            if self._only is not None and not self._only(manifest.run.id):
                return None
            self.writer = RecordingWriter(self._path, manifest, force=self._force)
            self._heard = dict.fromkeys(manifest.latest.agents, now)
            _log.info("recording to %s", self._path)
            for agent, (of, plant) in self._plants.items():
                self._note(of, 0, "plant", agent, plant)
            for of, event in self._early:
                if of == run:
                    self.writer.note(event)
        return self.writer

    def _on_telemetry(self, agent: str, batch: Telemetry, now: float) -> None:
        if (writer := self._follow(batch.run, now)) is None:
            return
        if writer.fits(agent, batch):
            self._heard[agent] = now
            self._record(self._leaps.offer(agent, batch))
        else:
            self._unfit += 1

    def _record(self, batches: list[tuple[str, Telemetry]]) -> None:
        assert self.writer is not None
        for agent, batch in batches:
            self.writer.add(agent, batch)

    def _on_manifest(self, manifest: Manifest) -> None:
        if self.writer is None:
            self._manifest = manifest
        elif manifest.run.is_same(self.writer.run):
            self._manifest = manifest
            self.writer.revise(manifest)

    def _on_beacon(self, beacon: Beacon, now: float) -> None:
        if beacon.phase == "running":
            self._follow(beacon.run, now)
        if self.writer is None or beacon.run is None:
            return
        ours = beacon.run == self.writer.run.id
        if beacon.phase in (("done", "failed") if ours else ("running",)):
            self._end_at = min(self._end_at, now + _GRACE)

    def _on_status(self, agent: str, status: Status) -> None:
        if self.writer and status.run == self.writer.run.id and status.phase != "offline":
            self._record(self._leaps.confirm(agent, status.step))
        room = agent in self._plants or len(self._plants) < AGENTS_ON_A_BROKER
        if status.plant and room and self._plants.get(agent) != (status.run, status.plant):
            self._plants[agent] = status.run, status.plant
            if self.writer is not None:
                self._note(status.run, status.step, "plant", agent, status.plant)

    def _on_answer(self, agent: str, answer: Answer) -> None:
        step = answer.step if answer.step is not None else self.writer and self.writer.written
        kind, text = ("disturbance", answer.kind) if answer.accepted else ("refused", answer.reason)
        self._note(answer.run, step or 0, kind, agent, (text or "")[:4000])

    def _note(self, run: str | None, step: int, kind: str, agent: str, text: str) -> None:
        event = Event(min(step, 2**62), kind, agent, text)
        if self.writer is None:
            self._early.append((run, event))
        elif run == self.writer.run.id:
            self.writer.note(event)
