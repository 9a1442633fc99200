"""From a recording's file to arrays: whole, or part by part in flat memory."""

from array import array
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from h2sync.common.arrays import Array
from h2sync.common.errors import RecordingError
from h2sync.wire.messages.codec import DECODING_ERRORS
from h2sync.wire.messages.links import REFERENCE, MissingRule

from ..files import PathLike
from ..timeline import Flags, Motion, Plans, pairs, stretches
from ..trace import memory_size
from .format import Row, Step
from .reader import Survey
from .recording import Recording

_NUMBERS_IN_A_PART = 1 << 16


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
    return source if isinstance(source, Recording) else whole(survey_of(source))


def survey_of(source: PathLike | Recording | Survey) -> Survey:
    """What is known of a recording before its signals are read."""
    if isinstance(source, Recording):
        return source._survey
    if isinstance(source, Survey):
        return source
    try:
        path = Path(source)
    except TypeError:
        raise RecordingError(
            f"a {type(source).__name__} is no recording: give the path of a file that out= has "
            "written, or what load_recording returns"
        ) from None
    return Survey(path)


def whole(survey: Survey) -> Recording:
    """A recording in one part."""
    steps = survey.end - survey.first
    needed = 8 * steps * len(survey.plans.places) * (sum(survey.sizes) + 2)
    if needed > memory_size() / 2:
        raise RecordingError(
            f"{survey.path} would take {needed / 1e9:,.1f} GB as arrays, which is over half of the "
            "memory: `h2sync replay`, and `h2sync export` to .csv, read it part by part"
        )
    if not steps:
        return _Table(survey, 0, 0).recording(())
    table = _Table(survey, survey.first, survey.end)
    missed: list[tuple[int, str, str]] = []
    for part in parts(survey):
        table.insert(part)
        missed += part.missed
    return table.recording(tuple(missed))


def parts(source: Recording | Survey) -> Iterator[Recording]:
    """A recording as short ones that follow each other. Few are in memory at a time."""
    if isinstance(source, Recording) or not source.end:
        yield source if isinstance(source, Recording) else whole(source)
        return
    length = max(1, _NUMBERS_IN_A_PART // (len(source.plans.places) * sum(source.sizes)))
    firsts = range(source.first, source.end, length)
    waiting: dict[int, _Rows] = defaultdict(lambda: _Rows(source))
    done = 0

    def finish(index: int) -> Recording:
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

    def __init__(self, survey: Survey, first: int, end: int) -> None:
        shape = end - first, len(survey.plans.places)
        self.values = np.full((*shape, sum(survey.sizes)), np.nan)
        self.generation, self.revision = np.full((2, *shape), -1)
        self.disputed, self.own = np.zeros((2, *shape), dtype=bool)
        self.rules: dict[tuple[int, str], tuple[MissingRule, bytes]] = {}
        self._survey, self._first, self._end = survey, first, end

    def insert(self, part: Recording) -> None:
        rows = slice(int(part.step[0]) - self._first, int(part.step[-1]) + 1 - self._first)
        signals = part.x, part.w, part.u, part.y, part.d, part._sent
        self.values[rows] = np.concatenate(signals, axis=2)
        self.generation[rows], self.revision[rows] = part._generation, part._revision
        self.disputed[rows], self.own[rows] = part._disputed, part._own_controller
        self.rules |= part._rules

    def recording(self, missed: tuple[tuple[int, str, str], ...]) -> Recording:
        survey = self._survey
        self.values.flags.writeable = False
        x, w, u, y, d, sent = np.split(self.values, np.cumsum(survey.sizes[:-1]), axis=2)
        return Recording(
            tuple(survey.plans.places),
            np.arange(self._first, self._end),
            *(x, w, u, y, d),
            missed=missed,
            events=survey.events,
            scenario=survey.plans.scenario,
            result=survey.result,
            cut=survey.cut,
            _survey=survey,
            _sent=sent,
            _generation=self.generation,
            _revision=self.revision,
            _disputed=self.disputed,
            _own_controller=self.own,
            _rules=self.rules,
        )


class _Rows:
    """Collects the rows of one part, in the order in which they come."""

    def __init__(self, survey: Survey) -> None:
        self._survey = survey
        self._values = array("d")
        self._labels = array("q")
        self._lossy: dict[tuple[int, str], Row] = {}

    def take(self, message: Step) -> None:
        step, places = message.step, self._survey.plans.places
        n, w, *_, sent = self._survey.sizes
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
            if row.missed or row.memory:
                self._lossy[step, row.id] = row
            elif self._lossy:
                self._lossy.pop((step, row.id), None)

    def finish(self, first: int, end: int) -> Recording:
        table = _Table(self._survey, first, end)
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
        table.rules = {key: (row.rule, row.memory) for key, row in self._lossy.items()}
        missed = ((*key, other) for key, row in self._lossy.items() for other in row.missed)
        return table.recording(tuple(sorted(missed)))


_MOST_NAMED = 5


class Stretches:
    """Counts the stretches of steps in which a flag holds for an agent, and keeps the first few."""

    def __init__(self) -> None:
        self.count = 0
        self.first: list[tuple[int, int, str]] = []
        self._open: set[str] = set()

    def add(self, part: Recording, flags: Flags) -> None:
        """Take the next part's flags, by row and agent."""
        base, was_open, self._open = int(part.step[0]), self._open, set()
        for place in np.flatnonzero(flags.any(axis=0)).tolist():
            agent = part.agents[place]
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


def gaps_of(survey: Survey) -> Stretches:
    """Where an agent was a member and yet has no data."""
    gaps = Stretches()
    for part in () if survey.gapless else parts(survey):
        gaps.add(part, part.trace._member & ~part.recorded)
    return gaps


def some(items: list[str], count: int) -> str:
    """The first few of `count` items, in words."""
    more = count - _MOST_NAMED
    return ", ".join(items[:_MOST_NAMED]) + f" and {more:,} more" * (more > 0)


def cost_of(part: Recording) -> float:
    """h Σ a_ij |z_i − z_j|² over a part's steps and linked pairs. NaN is not known."""
    plans, steps = part._survey.plans, part.trace._steps
    x, u, places = part.x - part.trace.offset, part.u, plans.places
    if (reference := Motion(plans).reference(steps)) is not None:
        x, u = (np.hstack([a, b[:, None]]) for a, b in zip((x, u), reference, strict=True))
        places = places | {REFERENCE: len(places)}
    total = 0.0
    for number, rows in plans.reigns(steps):
        linked = pairs(plans.changes[number])
        ends = np.array([[places[name] for name in pair] for pair in linked], dtype=int)
        z = np.concatenate([x[rows], u[rows]], axis=2) @ _weights(plans, number).T
        apart = z[:, ends.reshape(-1, 2)[:, 0]] - z[:, ends.reshape(-1, 2)[:, 1]]
        total += float((apart**2).sum(axis=(0, 2)) @ [*linked.values()])
    return plans.run.step * total


def _weights(plans: Plans, number: int) -> Array:
    """[C2 D2], which only the scenario holds. Nothing has checked that."""
    n, m, _ = plans.run.sizes
    try:
        plant = plans.scenarios[number]["plant"]
        C2, D2 = (np.array(plant[key], dtype=float) for key in ("C2", "D2"))
        return np.hstack([C2.reshape(-1, n), D2.reshape(-1, m)])
    except (LookupError, TypeError, ValueError, OverflowError):
        return np.full((1, n + m), np.nan)
