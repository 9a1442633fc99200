"""From a recording's file to arrays: all at once, or block by block in bounded memory."""

from array import array
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from h2sync.common.errors import RecordingError
from h2sync.common.trace import Flags
from h2sync.wire.messages.codec import DECODING_ERRORS
from h2sync.wire.messages.links import MissingRule

from ..files import PathLike
from ..timeline import stretches
from ..trace import memory_size
from .format import AgentRow, StepSignals
from .reader import RecordingFile
from .recording import Block, LinkReport, Recording

_NUMBERS_IN_A_BLOCK = 1 << 16
_MOST_NAMED = 5


def load_recording(source: PathLike | Recording) -> Recording:
    """Read a whole recording into memory, also one that was cut short.

    Parameters
    ----------
    source : path or Recording
        An MCAP file that h2sync has written. A `Recording` is returned as it is.

    Returns
    -------
    Recording
        The signals as arrays, with the run's events, scenario and result.

    Raises
    ------
    RecordingError
        If the file is damaged, foreign, of a later format, or too large for the memory.

    Examples
    --------
    >>> import h2sync
    >>> result = h2sync.simulate(h2sync.demo().with_run(duration=1), out="run.mcap")
    >>> h2sync.load_recording("run.mcap").x.shape
    (100, 6, 2)
    """
    return source if isinstance(source, Recording) else whole(open_recording(source))


def open_recording(source: PathLike | Recording | RecordingFile) -> RecordingFile:
    """Open and check a recording's file, without keeping its signals."""
    if isinstance(source, Recording):
        return whole(source).file
    if isinstance(source, RecordingFile):
        return source
    try:
        path = Path(source)
    except TypeError:
        raise RecordingError(
            f"a {type(source).__name__} is no recording: give the path of a file that out= has "
            "written, or what load_recording returns"
        ) from None
    return RecordingFile(path)


def whole(source: Recording | RecordingFile) -> Block:
    """A recording as one block."""
    if isinstance(source, Recording):
        assert isinstance(source, Block)
        return source
    file = source
    steps = file.end - file.first
    needed = 8 * steps * len(file.timeline.places) * (sum(file.sizes) + 2)
    if needed > memory_size() / 2:
        raise RecordingError(
            f"{file.path} would take {needed / 1e9:,.1f} GB as arrays, which is over half of the "
            "memory: `h2sync replay`, and `h2sync export` to .csv, read it part by part"
        )
    if not steps:
        return _Table(file, 0, 0).recording(())
    table = _Table(file, file.first, file.end)
    missed: list[tuple[int, str, str]] = []
    for block in blocks(file):
        table.insert(block)
        missed += block.missed
    return table.recording(tuple(missed))


def blocks(source: Recording | RecordingFile) -> Iterator[Block]:
    """A recording as consecutive blocks, of which few are in memory at a time."""
    if isinstance(source, Recording) or not source.end:
        yield whole(source)
        return
    length = max(1, _NUMBERS_IN_A_BLOCK // (len(source.timeline.places) * sum(source.sizes)))
    firsts = range(source.first, source.end, length)
    waiting: dict[int, _Rows] = defaultdict(lambda: _Rows(source))
    done = 0

    def finish(index: int) -> Block:
        rows = waiting.pop(index, None) or _Rows(source)
        return rows.finish(firsts[index], min(firsts[index] + length, source.end))

    try:
        for message in source.steps():
            if any(row.y for row in message.agents):
                waiting[(message.step - source.first) // length].take(message)
                while firsts[done] + length <= message.step - source.lateness:
                    yield finish(done)
                    done += 1
        yield from map(finish, range(done, len(firsts)))
    except RecordingError:
        raise
    except (*DECODING_ERRORS, LookupError):
        raise RecordingError(f"{source.path} has changed while it was read: try again") from None


class _Table:
    """The arrays of a span of steps, blank at first."""

    def __init__(self, file: RecordingFile, first: int, end: int) -> None:
        shape = end - first, len(file.timeline.places)
        self.values = np.full((*shape, sum(file.sizes)), np.nan)
        self.generation, self.revision = np.full((2, *shape), -1)
        self.disputed, self.own = np.zeros((2, *shape), dtype=bool)
        self.rules: dict[tuple[int, str], tuple[MissingRule, bytes]] = {}
        self.reports: dict[tuple[int, str], LinkReport] = {}
        self._file, self._first, self._end = file, first, end

    def insert(self, block: Block) -> None:
        rows = slice(int(block.step[0]) - self._first, int(block.step[-1]) + 1 - self._first)
        signals = block.x, block.w, block.u, block.y, block.d, block.sent
        self.values[rows] = np.concatenate(signals, axis=2)
        self.generation[rows], self.revision[rows] = block.generation, block.revision
        self.disputed[rows], self.own[rows] = block.disputed, block.own_controller
        self.rules |= block.rules
        self.reports |= block.reports

    def recording(self, missed: tuple[tuple[int, str, str], ...]) -> Block:
        file = self._file
        self.values.flags.writeable = False
        x, w, u, y, d, sent = np.split(self.values, np.cumsum(file.sizes[:-1]), axis=2)
        return Block(
            agents=tuple(file.timeline.places),
            step=np.arange(self._first, self._end),
            x=x,
            w=w,
            u=u,
            y=y,
            d=d,
            missed=missed,
            events=file.events,
            scenario=file.timeline.scenario,
            result=file.result,
            cut=file.cut,
            file=file,
            sent=sent,
            generation=self.generation,
            revision=self.revision,
            disputed=self.disputed,
            own_controller=self.own,
            rules=self.rules,
            reports=self.reports,
        )


class _Rows:
    """Collects the rows of one block, in the order in which they come."""

    def __init__(self, file: RecordingFile) -> None:
        self._file = file
        self._values = array("d")
        self._labels = array("q")
        self._lossy: dict[tuple[int, str], AgentRow] = {}

    def take(self, message: StepSignals) -> None:
        step, places = message.step, self._file.timeline.places
        n, w, *_, sent = self._file.sizes
        reporting = self._file.has_reports
        hidden, blank = [np.nan] * n, [np.nan] * max(w, sent)
        for row in message.agents:
            if not row.y:
                continue
            self._values.fromlist(
                (row.x or hidden) + (row.w + blank)[:w] + row.u + row.y + row.d
                + (row.sent + blank)[:sent]
            )  # fmt: skip
            self._labels.fromlist(
                [step, places[row.id], row.generation, row.revision, row.own_controller]
            )
            if row.missed or row.memory or (reporting and row.reports):
                self._lossy[step, row.id] = row
            elif self._lossy:
                self._lossy.pop((step, row.id), None)

    def finish(self, first: int, end: int) -> Block:
        table = _Table(self._file, first, end)
        values = np.frombuffer(self._values).reshape(-1, table.values.shape[2])
        steps, places, *labels = np.frombuffer(self._labels, np.int64).reshape(-1, 5).T
        rows = steps - first
        # Of a step that was reported twice, the later report counts.
        cells = rows * table.values.shape[1] + places
        latest = len(cells) - 1 - np.unique(cells[::-1], return_index=True)[1]
        targets = table.values, table.generation, table.revision, table.own
        for target, column in zip(targets, (values, *labels), strict=True):
            target[rows[latest], places[latest]] = column[latest]
        earlier = np.delete(np.arange(len(cells)), latest)
        with np.errstate(over="ignore"):
            differ = np.abs(table.values[rows[earlier], places[earlier]] - values[earlier])
        scale = np.fmax.reduce(np.abs(values[earlier]), axis=1, keepdims=True)
        disputed = earlier[(differ > 1e-9 * scale).any(axis=1)]
        table.disputed[rows[disputed], places[disputed]] = True
        for key, row in self._lossy.items():
            if row.missed or row.memory:
                table.rules[key] = row.rule, row.memory
            if row.reports:
                table.reports[key] = LinkReport(
                    *(getattr(row, name) for name in LinkReport._fields)
                )
        missed = ((*key, other) for key, row in self._lossy.items() for other in row.missed)
        return table.recording(tuple(sorted(missed)))


class Stretches:
    """Counts the stretches of steps in which a flag holds for an agent, and keeps the first few."""

    def __init__(self) -> None:
        self.count = 0
        self.first: list[tuple[int, int, str]] = []
        self._open: set[str] = set()

    def add(self, block: Block, flags: Flags) -> None:
        """Take the next block's flags, by row and agent."""
        base, was_open, self._open = int(block.step[0]), self._open, set()
        for place in np.flatnonzero(flags.any(axis=0)).tolist():
            agent = block.agents[place]
            self._open |= {agent} if flags[-1, place] else set()
            for start, end in stretches(flags[:, place]):
                if start == 0 and agent in was_open:
                    grown = base + end
                    self.first = [
                        (a, grown if (b, name) == (base, agent) else b, name)
                        for a, b, name in self.first
                    ]
                else:
                    self.count += 1
                    self.first.append((base + start, base + end, agent))
                    self.first.sort(key=lambda each: (each[0], each[2]))
                    del self.first[_MOST_NAMED:]

    def __str__(self) -> str:
        spans = [
            f"agent {agent} at " + (f"steps {a}–{b - 1}" if b > a + 1 else f"step {a}")
            for a, b, agent in self.first
        ]
        return some(spans, self.count)


def gaps_of(file: RecordingFile) -> Stretches:
    """Where an agent was a member and yet has no data."""
    gaps = Stretches()
    for block in () if file.gapless else blocks(file):
        gaps.add(block, block.trace.gaps)
    return gaps


def some(items: list[str], count: int) -> str:
    """The first few of `count` items, in words."""
    more = count - _MOST_NAMED
    return ", ".join(items[:_MOST_NAMED]) + f" and {more:,} more" * (more > 0)
