"""From one run's telemetry to the curves that a page draws."""

import math
from dataclasses import dataclass
from typing import Annotated, Any, Literal

import msgspec
import numpy as np
from numpy.typing import NDArray

from h2sync.common.arrays import Array
from h2sync.common.laws import consecutive
from h2sync.common.trace import Flags
from h2sync.wire.messages.manifest import Manifest
from h2sync.wire.messages.running import Telemetry

from ..timeline import Timeline, marks, pairs
from ..views import Views

_MOST_NUMBERS = 4_000_000
Span = Literal["recent", "whole"]
_Entry = Annotated[int, msgspec.Meta(ge=0)]
_MOST_CURVES = 300
_MOST_REVISIONS = 500
_WIDEST_W = 64
_RECENT_SECONDS = 30
# A lockstep run has no fixed pace. This many steps of single agents take about 30 s.
_RECENT_WORK = 200_000


def capacity_for(agents: int, width: int) -> int:
    """How many steps to keep: enough for smooth curves, and few enough to draw them quickly."""
    points = min(1000, max(300, 36_000 // agents))
    return max(8, min(points, _MOST_NUMBERS // (agents * width)))


def batch_sending(batch: Telemetry) -> Flags:
    """Whether a sample was sent, for each step of a batch."""
    sending = np.ones(batch.count, dtype=bool)
    rows = [step - batch.step for step in batch.unsent or ()]
    sending[[row for row in rows if 0 <= row < batch.count]] = False
    return sending


class History:
    """Slot i holds step i · `stride`, and NaN where an agent's row has not arrived.

    Slots `first` to `end` are in use. Once they fill the capacity, a `sliding` history drops the
    oldest, and any other doubles its stride. `epoch` changes when old slots change their meaning.
    """

    def __init__(
        self, agents: int, width: int, capacity: int, stride: int = 1, *, sliding: bool
    ) -> None:
        self.capacity = capacity
        self.stride = stride
        self.first = self.end = self.serial = 0
        self.epoch = object()
        self._sliding = sliding
        self._values = np.full((capacity, agents, width), np.nan)
        self._serials = np.zeros(capacity, np.int64)

    def add(self, agent: int, step: int, rows: Array) -> None:
        """Take an agent's rows for the steps from `step` on. Repeats overwrite."""
        self.grow(0, width := rows.shape[1])
        if self.first == self.end:
            self.first = self.end = self.slot(step)
        while not self._sliding and self.slot(step + len(rows)) - self.first > self.capacity:
            self._coarsen()
        end = self.slot(step + len(rows))
        if end > self.end:
            self.first = max(self.first, end - self.capacity)
            self._values[self._places(max(self.end, self.first), end)] = np.nan
            self.end = end
        first = max(self.slot(step), self.first)
        if first < end:
            places = self._places(first, end)
            self._values[places, agent, :width] = rows[first * self.stride - step :: self.stride]
            self._serials[places] = self.serial = self.serial + 1

    def slot(self, step: int) -> int:
        """The first slot at or after `step`."""
        return -(-step // self.stride)

    def read(self, first: int, end: int) -> Array:
        """A copy of these slots, indexed by slot, agent and column."""
        return self._values[self._places(first, end)]

    def changed_since(self, serial: int) -> int:
        """The first slot that was written after `serial`, or `end` if none was."""
        newer = np.flatnonzero(self._serials[self._places(self.first, self.end)] > serial)
        return self.first + int(newer[0]) if len(newer) else self.end

    def grow(self, agents: int, width: int) -> None:
        """Make room for at least this many agents and columns."""
        _, old_agents, old_width = self._values.shape
        if agents > old_agents or width > old_width:
            more = (0, 0), (0, max(0, agents - old_agents)), (0, max(0, width - old_width))
            self._values = np.pad(self._values, more, constant_values=np.nan)
            self.epoch = object()

    def _places(self, first: int, end: int) -> NDArray[np.intp]:
        return np.arange(first, end) % self.capacity

    def _coarsen(self) -> None:
        kept = self.read(self.first + self.first % 2, self.end)[::2]
        self.first, self.end = (self.first + 1) // 2, (self.end + 1) // 2
        self._values[self._places(self.first, self.end)] = kept
        self.stride, self.epoch = 2 * self.stride, object()


class FrameRequest(msgspec.Struct, frozen=True):
    """A page's request for its next frame. Without `span`, the run's kind decides.

    `entries` picks one each of x, w and u. The plane has the entry `across` on its other axis.
    """

    span: Span | None = None
    entries: tuple[_Entry, _Entry, _Entry] = (0, 0, 0)
    view: Literal["states", "errors", "gaps", "plane", "sent"] = "states"
    across: _Entry = 0


@dataclass
class Cursor:
    """What one page has been sent of the curves."""

    key: object = None
    serial: int = 0
    end: int = 0


class Curves:
    """Keeps the recent past finely, and the whole run coarsely.

    A row is x, u, y, d if a goal needs it, the count of samples sent, and then w, which a law or a
    user's controller may give any width.
    """

    def __init__(self, manifest: Manifest) -> None:
        self.timeline = Timeline(manifest)
        self._run = run = manifest.run
        n, w, m, p, q = self.timeline.sizes
        self._d_size = q if manifest.latest.goals else 0
        self._columns = consecutive(zip((*"xuyd", "sent"), (n, m, p, self._d_size, 1), strict=True))
        self._w_from, self._w_size = self._columns["sent"].stop, 0
        self._sent: dict[str, int] = {}
        self._sparse = run.links is not None and run.links.alters_samples
        self.heard_at: float | None = None
        # Set once some plant shows no state or has angles. Every view is then taken on y.
        self._turns: Array | None = None
        self._forgotten = 0
        self._reached: dict[str, tuple[int, float]] = {}
        agents, width = len(self.timeline.places), self._w_from + w
        capacity = capacity_for(agents, width)
        window = _RECENT_WORK / agents if run.lockstep else _RECENT_SECONDS / run.step
        stride = max(1, math.ceil(min(window, run.steps or math.inf) / capacity))
        self._histories = {
            "recent": History(agents, width, capacity, stride, sliding=True),
            "whole": History(agents, width, capacity, sliding=False),
        }

    def revise(self, manifest: Manifest) -> None:
        """Follow a newer manifest of the same run. Raises `ValueError` if it does not fit."""
        self.timeline.take(manifest)
        if len(changes := list(self.timeline.changes.values())) > _MOST_REVISIONS:
            self._forgotten = changes[-_MOST_REVISIONS].revision.step
            self.timeline.forget_before(self._forgotten)
        for history in self._histories.values():
            history.grow(len(self.timeline.places), 0)

    def reached(self, agent: str) -> int:
        """The step after the last one that `agent` has reported."""
        return self._reached.get(agent, (0, 0.0))[0]

    def add(self, agent: str, batch: Telemetry, now: float) -> bool:
        """Take a batch, and say whether it fits this run."""
        (n, w, m, p, q), end = self.timeline.sizes, batch.step + batch.count
        fits = (
            batch.sizes[0] in (0, n) and batch.sizes[2:] == (m, p, q) and batch.run == self._run.id
        )
        if not fits or agent not in self.timeline.places or end > (self._run.steps or 2**62):
            return False
        rows = np.frombuffer(batch.data, "<f8").reshape(batch.count, -1)
        x_end, w_end = batch.sizes[0], batch.sizes[0] + batch.sizes[1]
        x = rows[:, :x_end] if x_end else np.full((batch.count, n), np.nan)
        own = rows[:, x_end:w_end][:, : max(w, _WIDEST_W)]
        turns = batch.turns if batch.turns and len(batch.turns) == p else None
        if turns or not x_end:
            self._turns = np.maximum(0 if self._turns is None else self._turns, turns or [0.0] * p)
        self._w_size = max(self._w_size, own.shape[1])
        # A restarted agent repeats steps, which must not count twice.
        news = np.arange(batch.count) >= min(batch.count, max(0, self.reached(agent) - batch.step))
        sent = self._sent.get(agent, 0) + np.cumsum(batch_sending(batch) & news)
        self._sent[agent], self._sparse = int(sent[-1]), self._sparse or bool(batch.unsent)
        rows = np.hstack([x, rows[:, w_end : w_end + m + p + self._d_size], sent[:, None], own])
        for history in self._histories.values():
            history.add(self.timeline.places[agent], batch.step, rows)
        self._reached[agent] = max(end, self.reached(agent)), now
        self.heard_at = now
        return True

    def frontier(self, now: float) -> int:
        """The step up to which all agents have reported, leaving out those that fell silent."""
        since = now - 1 - 2 * self._run.report_after
        talking = [step for step, heard_at in self._reached.values() if heard_at > since]
        return min(talking, default=max((step for step, _ in self._reached.values()), default=0))

    def update(
        self, cursor: Cursor, span: Span, request: FrameRequest, now: float
    ) -> dict[str, Any] | None:
        """What is new since `cursor`, which moves on.

        The page keeps its slots from `first` to `start`, and replaces the rest with these.
        """
        history, timeline = self._histories[span], self.timeline
        first = max(history.first, history.slot(self._forgotten))
        end = max(first, min(history.end, history.slot(self.frontier(now))))
        # Whatever changes the meaning or the number of the curves has them sent afresh.
        key = (
            history.epoch,
            request,
            str(self._turns),
            self._w_size,
            timeline.latest.revision.number,
        )
        start = min(cursor.end, history.changed_since(cursor.serial)) if key == cursor.key else 0
        start = min(max(start, first), end)
        if key == cursor.key and start == end == cursor.end:
            return None
        cursor.key, cursor.serial, cursor.end = key, history.serial, end

        stride, values = history.stride, history.read(start, end)
        steps = range(start * stride, end * stride, stride)
        x, u, y, d, sent = (values[:, :, columns] for columns in self._columns.values())
        turns = [] if self._turns is None else [self._turns.tolist()]
        views = Views(timeline, steps, x, y, turns, (u, d) if self._d_size else None)
        shown = slice(None, None, math.ceil(len(timeline.places) / _MOST_CURVES))
        w = values[:, shown, self._w_from + min(request.entries[1], max(0, self._w_size - 1))]
        led = views.reference is not None or timeline.latest.leader is not None
        led = led and not views.has_goal
        with np.errstate(all="ignore"):
            main, extras = self._drawn(views, sent, request, shown)
            lacking = timeline.membership(steps) & np.isnan(views.values[:, :, 0])
            return {
                "first": first,
                "start": start,
                "stride": stride,
                "capacity": history.capacity,
                "state": views.signal,
                "view": request.view,
                "w_size": self._w_size,
                "sparse": self._sparse,
                "goal": views.errors.shape[2] if views.has_goal else 0,
                "agents": list(timeline.places)[shown],
                "signals": [
                    each.T.tolist() for each in (main, w, _entry(u, request.entries[2])[:, shown])
                ],
                **extras,
                "disagreement": views.disagreement.tolist(),
                "tracking": views.tracking_error.tolist() if led else [None] * len(steps),
                "lacking": lacking.sum(axis=1).tolist(),
                "distances": self._distances(views, led)[shown].tolist() if steps else None,
                "marks": marks(timeline, range(first * stride, max(end, first + 1) * stride)),
            }

    def _distances(self, views: Views, led: bool) -> Array:
        """Each agent's latest share of the tracking error, or else of the disagreement."""
        errors = views.errors[-1]
        if led and views.signal == "x":
            errors = errors @ np.array(self._run.C1)[:, : self._run.order].T
        largest: Array = np.fmax.reduce(np.abs(errors), axis=1)
        return largest

    def _drawn(
        self, views: Views, sent: Array, request: FrameRequest, shown: slice
    ) -> tuple[Array, dict[str, Any]]:
        """The main plot's curves by step, with its dashed `guides` and the plane's other axis."""
        entry, reference = request.entries[0], views.reference
        if request.view == "gaps":
            return self._gaps(views, min(entry, views.values.shape[2] - 1))
        if request.view == "sent":
            return sent[:, shown, 0], {"guides": []}
        if request.view == "errors":
            return _entry(views.errors, entry)[:, shown], {"guides": []}

        def guides(entry: int) -> list[list[float]]:
            return [] if reference is None else [_entry(reference, entry).tolist()]

        if request.view == "states":
            return _entry(views.aligned, entry)[:, shown], {"guides": guides(entry)}
        return _entry(views.values, entry)[:, shown], {
            "guides": guides(entry),
            "across": _entry(views.values, request.across)[:, shown].T.tolist(),
            "guides_across": guides(request.across),
        }

    def _gaps(self, views: Views, entry: int) -> tuple[Array, dict[str, Any]]:
        """The latest revision's pairs, whichever of them these steps have, and either way round."""
        gaps, latest = views.gaps(entry), list(pairs(self.timeline.latest))
        latest = latest[:: math.ceil(len(latest) / _MOST_CURVES) or 1]
        columns = {pair[::-1]: (index, -1) for index, pair in enumerate(gaps.pairs)}
        columns |= {pair: (index, 1) for index, pair in enumerate(gaps.pairs)}
        found = np.array([columns.get(pair, (-1, 1)) for pair in latest], int).reshape(-1, 2)
        actual, wanted = (
            np.column_stack([each, np.full(len(each), np.nan)])[:, found[:, 0]] * found[:, 1]
            for each in (gaps.actual, gaps.wanted)
        )
        return actual, {"pairs": latest, "guides": wanted.T.tolist()}


def _entry(values: Array, entry: int) -> Array:
    return values[..., min(entry, values.shape[-1] - 1)]
