"""From one run's telemetry to the curves that a page draws."""

import math
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from h2sync.common.arrays import Array
from h2sync.wire.messages.manifest import Manifest
from h2sync.wire.messages.running import Telemetry

from .history import History, capacity_for

Span = Literal["recent", "whole"]

_MOST_CURVES = 300
_RECENT_SECONDS = 30
# Lockstep has no pace of its own. This many steps of single agents take about as long as that.
_RECENT_WORK = 200_000


@dataclass
class Cursor:
    """What one page has been sent of the curves."""

    key: object = None
    serial: int = 0
    end: int = 0


class Curves:
    """Keeps the recent past finely, and the whole run coarsely. Rows are x, w, u and y."""

    def __init__(self, manifest: Manifest) -> None:
        self._run = run = manifest.run
        n, m, p = self._sizes = len(run.A), len(run.B[0]), len(run.C1)
        self._columns = {
            "x": slice(0, n),
            "w": slice(n, 2 * n),
            "u": slice(2 * n, 2 * n + m),
            "y": slice(2 * n + m, 2 * n + m + p),
        }
        self.state = "x"
        self.heard_at: float | None = None
        self._index = {name: index for index, name in enumerate(manifest.members)}
        self._reached: dict[str, tuple[int, float]] = {}
        agents, width = len(self._index), 2 * n + m + p
        capacity = capacity_for(agents, width)
        window = _RECENT_WORK / agents if run.lockstep else _RECENT_SECONDS / run.step
        stride = max(1, math.ceil(min(window, run.steps or math.inf) / capacity))
        self._histories = {
            "recent": History(agents, width, capacity, stride, sliding=True),
            "whole": History(agents, width, capacity, sliding=False),
        }
        self.revise(manifest)

    def revise(self, manifest: Manifest) -> None:
        """Follow a newer manifest of the same run."""
        if list(manifest.members) != list(self._index):
            for history in self._histories.values():
                history.regroup([self._index.get(name) for name in manifest.members])
            self._index = {name: index for index, name in enumerate(manifest.members)}
        offsets = np.array([member.offset for member in manifest.members.values()])
        self._offsets = {"x": offsets, "y": offsets @ np.array(self._run.C1).T}
        self._switches = np.array([change.revision.step for change in manifest.changes[1:]])
        self._counts = np.array([len(change.agents) for change in manifest.changes])

    def reached(self, agent: str) -> int:
        """The step after the last one that `agent` has reported."""
        return self._reached.get(agent, (0, 0.0))[0]

    def add(self, agent: str, batch: Telemetry, now: float) -> bool:
        """Take a batch, and say whether it fits this run."""
        (n, m, p), end = self._sizes, batch.step + batch.count
        fits = batch.sizes[:4] in ((n, n, m, p), (0, n, m, p)) and batch.run == self._run.id
        if not fits or agent not in self._index or end > (self._run.steps or 2**62):
            return False
        rows = np.frombuffer(batch.data, "<f8").reshape(batch.count, -1)[:, : sum(batch.sizes[:4])]
        if not batch.sizes[0]:
            self.state = "y"
            rows = np.hstack([np.full((batch.count, n), np.nan), rows])
        for history in self._histories.values():
            history.add(self._index[agent], batch.step, rows)
        self._reached[agent] = max(end, self.reached(agent)), now
        self.heard_at = now
        return True

    def frontier(self, now: float) -> int:
        """The step up to which all agents have reported, leaving out those that fell silent."""
        since = now - 1 - 2 * self._run.report_after
        talking = [step for step, heard_at in self._reached.values() if heard_at > since]
        return min(talking, default=max((step for step, _ in self._reached.values()), default=0))

    def update(
        self, cursor: Cursor, span: Span, entries: tuple[int, int, int], now: float
    ) -> dict[str, Any] | None:
        """What is new since `cursor`, which moves on. `entries` picks one each of x, w and u.

        The page keeps its slots from `first` to `start`, and replaces the rest with these.
        """
        history = self._histories[span]
        end = max(history.first, min(history.end, history.slot(self.frontier(now))))
        key = history.epoch, entries, self.state
        start = min(cursor.end, history.changed_since(cursor.serial)) if key == cursor.key else 0
        start = min(max(start, history.first), end)
        if key == cursor.key and start == end == cursor.end:
            return None
        cursor.key, cursor.serial, cursor.end = key, history.serial, end

        values = history.read(start, end)
        shown = slice(None, None, math.ceil(len(self._index) / _MOST_CURVES))
        signals = [values[:, :, self._columns[name]] for name in (self.state, "w", "u")]
        signals[0] = signals[0] - self._offsets[self.state]
        distances = _distances(signals[0])
        reporting = (~np.isnan(distances)).sum(axis=1)
        steps = np.arange(start, end) * history.stride
        members = self._counts[np.searchsorted(self._switches, steps, side="right")]
        disagreement = np.where(reporting > 1, np.fmax.reduce(distances, axis=1), np.nan)
        return {
            "first": history.first,
            "start": start,
            "stride": history.stride,
            "capacity": history.capacity,
            "state": self.state,
            "agents": list(self._index)[shown],
            "signals": [
                signal[:, shown, min(entry, signal.shape[2] - 1)].T.tolist()
                for signal, entry in zip(signals, entries, strict=True)
            ],
            "disagreement": disagreement.tolist(),
            "lacking": np.maximum(members - reporting, 0).tolist(),
            "distances": distances[-1, shown].tolist() if end > start else None,
        }


def _distances(states: Array) -> Array:
    """By slot and agent, the largest distance of an entry from the mean of those who reported."""
    with np.errstate(all="ignore"):
        reported = ~np.isnan(states).any(axis=2, keepdims=True)
        total = np.where(reported, states, 0).sum(axis=1, keepdims=True)
        distances: Array = np.abs(states - total / reported.sum(axis=1, keepdims=True)).max(axis=2)
    return distances
