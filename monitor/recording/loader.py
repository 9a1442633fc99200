"""From a recording's file to arrays. All that is in the file is checked here, once."""

from array import array
from pathlib import Path

import msgspec
import numpy as np

from h2sync.common.errors import RecordingError
from h2sync.wire import Result
from h2sync.wire.messages.codec import DECODING_ERRORS
from h2sync.wire.messages.manifest import Manifest
from h2sync.wire.messages.plan import Plan
from h2sync.wire.messages.running import Scheduled
from h2sync.wire.messages.topics import check_name

from ..files import PathLike
from .container import Container
from .format import CHANNELS, SIGNALS, Disturbances, Document, Event, Step, signal_sizes
from .recording import Plans, Recording

# Gaps take room in the arrays but none in the file.
_MOST_BLANKS = 2**28
_DECODE = {topic: msgspec.json.Decoder(kind).decode for topic, kind in CHANNELS.items()}


def load_recording(source: PathLike | Recording) -> Recording:
    """Read a recording, also one that was cut short. Any other fault raises `RecordingError`."""
    if isinstance(source, Recording):
        return source
    path = Path(source)
    container, contents = Container(path), None
    for topic, data in container:
        try:
            message = _DECODE[topic](data)
            if contents is not None:
                contents.take(topic, message)
            elif topic == "/manifest" and isinstance(message, Document):
                contents = _Contents(msgspec.json.decode(message.json, type=Manifest))
            else:
                raise ValueError("it comes before the manifest")
        except DECODING_ERRORS as error:
            raise RecordingError(
                f"{path} has a faulty message on {topic}, so it was changed after h2sync wrote "
                f"it: {str(error)[:300]}"
            ) from None
    if contents is None:
        if container.cut:
            raise RecordingError(f"{path} ends before the start of any run: it was cut short")
        raise RecordingError(f"{path} is an MCAP file, but holds no recording by h2sync")
    return contents.finish(path, container.cut)


class _Contents:
    """Collects a file's messages. `take` raises ValueError for one that does not fit."""

    def __init__(self, manifest: Manifest) -> None:
        self._plans = Plans(manifest.run, {}, {})
        self._sizes = signal_sizes(manifest)
        self._places: dict[str, int] = {}
        self._values = array("d")
        self._labels = array("q")
        self._missed: dict[tuple[int, str], tuple[str, ...]] = {}
        self._events: list[Event] = []
        self._disturbances: dict[tuple[str, int], dict[int, list[Scheduled]]] = {}
        self._result: Result | None = None
        self._take_manifest(manifest)

    def take(self, topic: str, message: object) -> None:
        if isinstance(message, Step):
            self._take_step(message)
        elif isinstance(message, Event):
            self._events.append(message)
        elif isinstance(message, Disturbances):
            if any(len(each.value) not in (0, self._sizes[4]) for each in message.disturbances):
                raise ValueError("a disturbance does not have one entry per column of E")
            acting = self._disturbances.setdefault((message.agent, message.generation), {})
            acting[message.step] = list(message.disturbances)
        elif isinstance(message, Document) and topic == "/manifest":
            self._take_manifest(msgspec.json.decode(message.json, type=Manifest))
        elif isinstance(message, Document):
            self._result = Result.decode(message.json.encode())

    def finish(self, path: Path, cut: bool) -> Recording:
        width = sum(self._sizes)
        values = np.frombuffer(self._values).reshape(-1, width)
        steps, places, generations, revisions = (
            np.frombuffer(self._labels, np.int64).reshape(-1, 4).T
        )
        first, end = (int(steps.min()), int(steps.max()) + 1) if len(steps) else (0, 0)
        if self._result is not None and len(steps):
            end = max(end, self._result.steps)
        shape = end - first, len(self._places)
        if shape[0] * shape[1] * (width + 3) > 8 * values.size + _MOST_BLANKS:
            raise RecordingError(
                f"{path} spans {shape[0]:,} steps but has data for very few of them, so its arrays "
                "would not fit in memory"
            )
        # Of a step that was reported twice, the later report counts.
        cells = (steps - first) * shape[1] + places
        latest = len(cells) - 1 - np.unique(cells[::-1], return_index=True)[1]
        signals = np.full((shape[0] * shape[1], width), np.nan)
        generation, revision = np.full((2, len(signals)), -1)
        for table, column in ((signals, values), (generation, generations), (revision, revisions)):
            table[cells[latest]] = column[latest]
        disputed = np.zeros(len(signals), dtype=bool)
        earlier = np.delete(np.arange(len(cells)), latest)
        differ = np.abs(signals[cells[earlier]] - values[earlier])
        scale = np.fmax.reduce(np.abs(values[earlier]), axis=1, keepdims=True)
        disputed[cells[earlier][(differ > 1e-9 * scale).any(axis=1)]] = True
        signals.flags.writeable = False
        x, w, u, y, d = np.split(signals.reshape(*shape, width), np.cumsum(self._sizes[:-1]), 2)
        missed = [(*key, other) for key, others in self._missed.items() for other in others]
        return Recording(
            tuple(self._places),
            np.arange(first, end),
            *(x, w, u, y, d),
            missed=tuple(sorted(missed)),
            events=tuple(sorted(self._events, key=lambda event: event.step)),
            scenario=self._scenario,
            result=self._result,
            cut=cut,
            _plans=self._plans,
            _generation=generation.reshape(shape),
            _revision=revision.reshape(shape),
            _disputed=disputed.reshape(shape),
            _disturbances=self._disturbances,
        )

    def _take_manifest(self, manifest: Manifest) -> None:
        plans = self._plans
        if not manifest.run.is_same(plans.run) or signal_sizes(manifest) != self._sizes:
            raise ValueError("it is of another run")
        self._scenario = manifest.scenario
        for name, member in manifest.members.items():
            self._places.setdefault(check_name(name), len(self._places))
            # A manifest checks the shapes of one member and one revision; a plan checks its own.
            Plan("", 0, "", plans.run, member, [manifest.latest.revision])
        for change in manifest.changes:
            revision = change.revision
            if revision.number > max(plans.changes, default=-1):
                Plan("", 0, "", plans.run, member, [manifest.latest.revision, revision])
                plans.changes[revision.number] = change
                plans.members[revision.number] = {
                    name: manifest.members[name] for name in change.agents
                }

    def _take_step(self, message: Step) -> None:
        step, sizes, hidden = message.step, self._sizes, [np.nan] * self._sizes[0]
        for row in message.agents:
            if not row.w:
                continue
            x, place = row.x or hidden, self._places.get(row.id)
            if place is None:
                raise ValueError(f"agent {row.id[:64]!r} at step {step} is no member")
            if (len(x), len(row.w), len(row.u), len(row.y), len(row.d)) != sizes:
                wanted = ", ".join(f"{size} in {n}" for n, size in zip(SIGNALS, sizes, strict=True))
                raise ValueError(f"agent {row.id} at step {step} needs these entries: {wanted}")
            self._values.fromlist(x + row.w + row.u + row.y + row.d)
            self._labels.fromlist([step, place, row.generation, row.revision])
            if row.missed:
                self._missed[step, row.id] = row.missed
            elif self._missed:
                self._missed.pop((step, row.id), None)
