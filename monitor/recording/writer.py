"""Writing one run to an MCAP file as it goes, from agents' telemetry or from a simulation."""

import math
from collections import deque
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from itertools import pairwise, repeat
from pathlib import Path
from typing import Any

import msgspec
import numpy as np
from numpy.typing import NDArray

from h2sync.common.arrays import Array
from h2sync.common.errors import RunError
from h2sync.common.trace import SIGNALS
from h2sync.plan.features import recording_version
from h2sync.wire import Result
from h2sync.wire.messages.manifest import Manifest
from h2sync.wire.messages.running import Scheduled, Telemetry

from ..timeline import Timeline, signal_sizes
from ..trace import scenario_schedule
from ..views import Views
from .format import (
    CHANNELS,
    SCHEMA_NAMES,
    VERSION_KEY,
    ActiveDisturbance,
    ActiveDisturbances,
    AgentRow,
    Document,
    Event,
    StepSignals,
    json_schema,
)

_BY_SENDER = ("missed", "absent", "quiet", "unsensed")
_ROWS_AT_ONCE = 4096
_SMALLEST_CHUNK = 8192
_encode = msgspec.json.Encoder().encode
_SIMULATED_ROWS_AT_ONCE = 8192
_Block = dict[str, NDArray[Any]]


def cannot_write(path: Path, error: OSError) -> RunError:
    """The error for a disk that fails in mid-run."""
    return RunError(f"the recording {path} stops short, as writing failed: {error.strerror}")


class _Track:
    """One agent's batches that are not written yet, and where its record stands."""

    def __init__(self, name: str) -> None:
        self.blank = AgentRow(name)
        self.batches: deque[Telemetry] = deque()
        self.taken = 0
        self.end: int | None = None
        self.generation = 0
        self.disturbances: list[Scheduled] = []
        self.controller: str | None = None
        self.turns: list[float] | None = None


class RecordingWriter:
    """Joins the agents' batches into one message per step. Any method may raise `OSError`."""

    def __init__(self, path: Path, manifest: Manifest, *, force: bool) -> None:
        from mcap.writer import Writer as Mcap

        self.run = manifest.run
        self.written = 0
        """Every step before this has had its message."""
        self._timeline = Timeline(manifest)
        self._sizes = self._timeline.sizes
        self._version = recording_version(manifest)
        self._bytes = self._unflushed = 0
        self._tracks: dict[str, _Track] = {}
        self._revision = -1
        self._file = path.open("wb" if force else "xb")
        self._mcap = Mcap(self._file, enable_data_crcs=True)
        self._mcap.start()
        self._channels = {topic: self._register(topic, kind) for topic, kind in CHANNELS.items()}
        self.revise(manifest)

    def revise(self, manifest: Manifest) -> None:
        """Write a manifest of this run, if it has a new revision."""
        revision = manifest.latest.revision
        if revision.number <= self._revision:
            return
        try:
            self._timeline.take(manifest)
        except ValueError:
            return
        self._revision = revision.number
        self._timeline.forget_before(self.written)
        for name in manifest.members:
            self._tracks.setdefault(name, _Track(name))
        self._upgrade(recording_version(manifest), revision.step)
        self._put("/manifest", revision.step, Document(_encode(manifest).decode()))

    def fits(self, agent: str, batch: Telemetry) -> bool:
        """Whether a batch can be of this run."""
        (n, w, *others), end = self._sizes, batch.step + batch.count
        free = batch.controller is not None or agent in self._timeline.with_laws
        return not (
            agent not in self._tracks
            or batch.sizes[0] not in (0, n)
            or (batch.sizes[1] != w and not free)
            or list(batch.sizes[2:]) != others
            or len(batch.turns or ()) not in (0, batch.sizes[3])
            or end > (self.run.steps or 2**62)
            or max(batch.generation, batch.revision) > 2**62
            or any(len(each.value) not in (0, self._sizes[4]) for each in batch.disturbances)
            or not np.isfinite(np.frombuffer(batch.data + batch.sent, "<f8")).all()
        )

    def add(self, agent: str, batch: Telemetry) -> None:
        """Queue a batch that `fits`."""
        track, first, end = self._tracks[agent], batch.step, batch.step + batch.count
        if track.end is not None and first < track.end:
            # A message has one place per agent, and a restarted agent repeats steps.
            self.drain()
        elif track.end is not None and first > track.end:
            self.note(Event(track.end, "gap", agent, f"no data for {first - track.end} steps"))
        if batch.generation > track.generation > 0:
            self.note(Event(first, "restart", agent, f"generation {batch.generation}"))
        by_rule = batch.missed and batch.rule != "hold"
        if batch.sent or batch.turns or batch.controller is not None or by_rule:
            self._upgrade(2, first)
        if batch.unsent or batch.same_step or any(getattr(batch, key) for key in _BY_SENDER[1:]):
            self._upgrade(3, first)
        if batch.controller != track.controller:
            track.controller = batch.controller
            self.note(Event(first, "controller", agent, batch.controller or "the H2 controller"))
        unbroken = (first, batch.generation) == (track.end, track.generation)
        if batch.disturbances != track.disturbances or (batch.disturbances and not unbroken):
            acting = [
                ActiveDisturbance(*msgspec.structs.astuple(each)) for each in batch.disturbances
            ]
            self._put(
                "/disturbances", first, ActiveDisturbances(first, agent, batch.generation, acting)
            )
        track.end, track.generation, track.disturbances = end, batch.generation, batch.disturbances
        track.turns = batch.turns
        track.batches.append(batch)

    def reached(self, agent: str) -> int:
        """The step after the last that has come from an agent."""
        track = self._tracks.get(agent)
        return (track.end or 0) if track else 0

    def note(self, event: Event) -> None:
        """Write an event."""
        self._put("/events", event.step, event)

    def conclude(self, result: Result) -> None:
        """Write how the run ended."""
        self.drain()
        self._put("/result", result.steps, Document(result.encode().decode()))

    def drain(self, before: float = math.inf) -> None:
        """Write the queued steps before `before`."""
        tracks = list(self._tracks.values())
        while waiting := [track for track in tracks if track.batches]:
            first = min(track.batches[0].step + track.taken for track in waiting)
            if first >= before:
                return
            end = min(first + max(32, _ROWS_AT_ONCE // len(tracks)), before)
            self._write(tracks, first, int(min(end, self.written) if first < self.written else end))

    def flush(self) -> None:
        """Hand all that is written to the operating system, where it outlives this process."""
        self._unflushed = 0
        self._mcap.flush()  # type: ignore[no-untyped-call]

    def close(self) -> None:
        """Write what is queued, and the file's index."""
        with self._file:
            self.drain()
            self._mcap.finish()  # type: ignore[no-untyped-call]

    def _register(self, topic: str, kind: type[msgspec.Struct]) -> int:
        schema = self._mcap.register_schema(SCHEMA_NAMES[topic], "jsonschema", json_schema(kind))
        return self._mcap.register_channel(topic, "json", schema, {VERSION_KEY: str(self._version)})

    def _upgrade(self, version: int, step: int) -> None:
        """Mark the file as of at least this version from here on, by a channel of that version.

        An older reader refuses the file at that channel, before it can misread anything.
        """
        if version > self._version:
            self._version = version
            self._channels["/format"] = self._register("/format", Event)
            self._put("/format", step, Event(min(step, 2**62), "format", "", str(version)))

    def _write(self, tracks: list[_Track], first: int, end: int) -> None:
        sizes = dict(zip(SIGNALS, self._sizes, strict=True))
        wanted = "xyud" if self._timeline.latest.goals else "xy"
        kept = {name: np.full((end - first, len(tracks), sizes[name]), np.nan) for name in wanted}
        columns = [
            _take(track, first, {name: values[:, place] for name, values in kept.items()})
            for place, track in enumerate(tracks)
        ]
        there = ~np.isnan(kept["y"][:, :, 0])
        turns = [track.turns for track in tracks if track.turns]
        inputs = (kept["u"], kept["d"]) if "u" in kept else None
        views = Views(self._timeline, range(first, end), kept["x"], kept["y"], turns, inputs)
        apart = views.disagreement
        late, filled = first < self.written, there.any(axis=1).tolist()
        for step, rows, distance, any_row in zip(
            range(first, end), zip(*columns, strict=True), apart.tolist(), filled, strict=True
        ):
            if any_row:
                known = math.isfinite(distance) and not late
                self._put(
                    "/signals", step, StepSignals(step, list(rows), distance if known else None)
                )
                self.written = max(self.written, step + 1)

    def _put(self, topic: str, step: int, message: msgspec.Struct) -> None:
        time = min(round(step * self.run.step * 1e9), 2**63)
        data = _encode(message)
        self._mcap.add_message(self._channels[topic], time, data, time)
        self._bytes += len(data)
        self._unflushed += len(data)
        # Chunks grow with the file, so that a copy cut anywhere loses only a small share.
        if self._unflushed > max(_SMALLEST_CHUNK, self._bytes // 8):
            self.flush()


def _take(track: _Track, first: int, kept: dict[str, Array]) -> list[AgentRow]:
    """An agent's rows for the steps from `first`. Their signals also go into those `kept`."""
    rows, end = [track.blank] * len(kept["y"]), first + len(kept["y"])
    while track.batches and (start := track.batches[0].step + track.taken) < end:
        batch = track.batches[0]
        stop = min(batch.step + batch.count, end)
        part, place = slice(track.taken, stop - batch.step), slice(start - first, stop - first)
        signals = {name: values[part] for name, values in batch.signals().items()}
        vectors = map(_vectors, signals.values())
        labels = repeat(batch.generation), repeat(batch.revision)
        rows[place] = map(AgentRow, repeat(track.blank.id), *vectors, *labels)
        for name, values in kept.items():
            if signals[name].shape[1]:
                values[place] = signals[name]
        _annotate(rows[place], batch, part)
        track.taken = part.stop
        if track.taken == batch.count:
            track.batches.popleft()
            track.taken = 0
    return rows


def _vectors(values: Array) -> Iterable[Any]:
    """Its rows as tuples. Thousands of lists would keep Python's garbage collector busy."""
    return zip(*values.T.tolist(), strict=True) if values.shape[1] else repeat((), len(values))


def _annotate(rows: list[AgentRow], batch: Telemetry, part: slice) -> None:
    """Add what only some rows have. `rows` are that `part` of the batch."""

    def among(steps: Iterable[int]) -> Iterator[AgentRow]:
        indices = (step - batch.step - part.start for step in steps)
        return (rows[index] for index in indices if 0 <= index < len(rows))

    for key in _BY_SENDER:
        for neighbour, steps in (getattr(batch, key) or {}).items():
            for row in among(steps):
                setattr(row, key, (*getattr(row, key), neighbour))
                row.rule = batch.rule if key == "missed" else row.rule
    for row in among(batch.unsent or ()):
        row.unsent = True
    if batch.missed and part.start == 0:
        # The links' memory matters only to a batch with misses.
        rows[0].memory, rows[0].rule = batch.memory, batch.rule
    if batch.sent:
        samples = np.frombuffer(batch.sent, "<f8").reshape(batch.count, -1)[part].tolist()
        for row, sample in zip(rows, samples, strict=True):
            row.sent = sample
    if batch.turns or batch.controller is not None:
        for row in rows:
            row.own_controller, row.turns = batch.controller is not None, batch.turns or []
            row.same_step = bool(batch.same_step)


class SimulationRecorder:
    """Takes all agents' signals as they are computed. Any method may raise `OSError`.

    `plants` and `controllers` name those of each agent that has its own. `turns` has, for
    each agent with angles among its outputs, a whole turn for those and 0 for the others.
    `same_step` has the agents whose class acts within the step.
    """

    def __init__(
        self,
        path: Path,
        manifest: Manifest,
        plants: Mapping[str, str],
        *,
        force: bool,
        controllers: Mapping[str, str] | None = None,
        turns: Mapping[str, Sequence[float]] | None = None,
        same_step: Collection[str] = (),
    ) -> None:
        self._writer = RecordingWriter(path, manifest, force=force)
        self._run = run = manifest.run
        self._controllers, self._same_step = controllers or {}, same_step
        self._turns = {name: [*map(float, each)] for name, each in (turns or {}).items()}
        self._blocks: list[_Block] = []
        self._first = self._end = 0
        self._schedules = {
            name: scenario_schedule(run, name, member.disturbances, signal_sizes(manifest)[-1])
            for name, member in manifest.members.items()
        }
        self._heard: dict[str, dict[str, int]] = {name: {} for name in manifest.members}
        for column, link in enumerate(manifest.latest.links):
            self._heard[link.receiver][link.sender] = column
        for name, plant in plants.items():
            self._writer.note(Event(0, "plant", name, plant))

    def add(self, signals: Mapping[str, NDArray[Any]]) -> None:
        """Take x, w, u, y and d by agent and entry, or a block by step, agent and entry.

        NaN stands for a state that is not visible, and fills up w. There may also be "sent", the
        samples, filled up likewise; "published", a flag for each agent; and "missed" and "absent",
        a flag for each of the manifest's links.
        """
        single = signals["y"].ndim == 2
        block = {name: np.array(each[None] if single else each) for name, each in signals.items()}
        if self._blocks and _layout(block) != _layout(self._blocks[0]):
            self._write()
        self._blocks.append(block)
        self._end += len(block["y"])
        if self._end - self._first >= max(32, _SIMULATED_ROWS_AT_ONCE // len(self._schedules)):
            self._write()

    def close(self, outcome: Result | BaseException) -> None:
        """Finish the file with the run's result, or with the error that ended it."""
        try:
            self._write()
            if isinstance(outcome, Result):
                self._writer.conclude(outcome)
            else:
                self._writer.note(Event(self._first, "error", "", str(outcome) or "interrupted"))
        finally:
            self._writer.close()

    def _write(self) -> None:
        blocks, first = self._blocks, self._first
        self._blocks, self._first = [], self._end
        if first == self._end:
            return
        block = {name: np.concatenate([each[name] for each in blocks]) for name in blocks[0]}
        for place, name in enumerate(self._schedules):
            for batch in self._batches(block, first, place, name):
                if self._writer.fits(name, batch):
                    self._writer.add(name, batch)
        self._writer.drain()
        self._writer.flush()

    def _batches(self, block: _Block, first: int, place: int, name: str) -> Iterator[Telemetry]:
        """One agent's part of a block, cut wherever the size of a signal changes."""
        own = [block.get(key, block["w"][:, :, :0])[:, place] for key in (*SIGNALS, "sent")]
        sizes = np.column_stack([(~np.isnan(values)).sum(axis=1) for values in own])
        edges = np.flatnonzero(np.diff(sizes, axis=0, prepend=-1, append=-1).any(axis=1))
        for start, stop in pairwise(edges.tolist()):
            widths = sizes[start].tolist()
            *rows, sent = (each[start:stop, :size] for each, size in zip(own, widths, strict=True))
            missed, absent = (
                {
                    sender: (first + start + np.flatnonzero(flags)).tolist()
                    for sender, column in (self._heard[name].items() if key in block else ())
                    if (flags := block[key][start:stop, column]).any()
                }
                for key in ("missed", "absent")
            )
            silent = ~block["published"][start:stop, place] if "published" in block else False
            yield Telemetry(
                run=self._run.id,
                generation=1,
                revision=0,
                step=first + start,
                sizes=tuple(widths[:-1]),
                data=np.hstack(rows).astype("<f8").tobytes(),
                missed=missed,
                disturbances=self._schedules[name].overlapping(first + start, first + stop),
                sent=sent.astype("<f8").tobytes(),
                rule=self._run.missing,
                turns=self._turns.get(name),
                controller=self._controllers.get(name),
                unsent=(first + start + np.flatnonzero(silent)).tolist(),
                absent=absent,
                same_step=name in self._same_step,
            )


def _layout(block: _Block) -> dict[str, tuple[int, ...]]:
    return {name: values.shape[1:] for name, values in block.items()}
