"""One agent's disturbances, and the signal d that they add up to."""

import math
from array import array
from bisect import bisect_right, insort
from collections.abc import Iterable

import msgspec

from h2sync.common.limits import LAST_STEP
from h2sync.wire import Disturbance
from h2sync.wire.messages.disturbance import to_steps
from h2sync.wire.messages.plan import Run
from h2sync.wire.messages.running import Scheduled

from .draws import noise


class Schedule:
    """The disturbances that an agent has accepted, numbered in the order of acceptance."""

    def __init__(self, run: Run, agent: str, channels: int) -> None:
        self._run = run
        self._agent = agent
        self._channels = channels
        self.load([], 0)

    def load(self, entries: Iterable[Scheduled], count: int) -> None:
        """Replace the schedule. `count` is the number that the next disturbance gets."""
        self.entries = list(entries)
        self.count = count
        self._clears = sorted(entry.first for entry in self.entries if entry.kind == "clear")
        self._start_again()

    def _start_again(self) -> None:
        self._coming: list[Scheduled] | None = None
        """The entries that have not begun, from the last. None until a step is asked for."""
        self._acting: list[Scheduled] = []
        self._value = b""
        self._valid_before: float = 0

    def add(self, disturbance: Disturbance, first: int, *, everything: bool = False) -> None:
        """Accept a disturbance from step `first`.

        A clear ends those that began before it or, with `everything`, those to come as well.
        """
        end = None
        if disturbance.kind in ("impulse", "clear"):
            end = first + 1
        elif disturbance.duration is not None:
            end = first + max(1, to_steps(disturbance.duration, self._run.step))
        if disturbance.kind == "clear":
            entries = [_cut(old, first) if old.first <= first else old for old in self.entries]
            self.load((old for old in entries if old.first <= first or not everything), self.count)
            insort(self._clears, min(first, LAST_STEP))
        entry = Scheduled(
            self.count,
            disturbance.kind,  # type: ignore[arg-type]
            list(disturbance.value),
            min(first, LAST_STEP),
            end and min(end, LAST_STEP),
            disturbance.frequency,
        )
        if (later := bisect_right(self._clears, first)) < len(self._clears):
            entry = _cut(entry, self._clears[later])
        self.entries.append(entry)
        self.count += 1
        self._start_again()

    def overlapping(self, first: int, end: int) -> list[Scheduled]:
        """The entries that act in the steps from `first` and before `end`."""
        return [e for e in self.entries if e.first < end and (e.end is None or e.end > first)]

    def forget_before(self, step: int) -> None:
        """Drop the entries that have ended."""
        self.entries = [entry for entry in self.entries if entry.end is None or entry.end > step]

    def at(self, step: int) -> bytes:
        """d at `step`, packed. Steps must not go backwards."""
        if step < self._valid_before:
            return self._value
        total = [0.0] * self._channels
        if self._coming is None:
            self._coming = sorted(self.entries, key=lambda entry: -entry.first)
        while self._coming and self._coming[-1].first <= step:
            # They are added up in the order of acceptance, which fixes the last bit.
            insort(self._acting, self._coming.pop(), key=lambda entry: entry.number)
        self._acting = [entry for entry in self._acting if entry.end is None or step < entry.end]
        change = self._coming[-1].first if self._coming else math.inf
        for entry in self._acting:
            change = min(change, (entry.end or math.inf) if entry.kind == "step" else step + 1)
            for channel, value in enumerate(entry.value):
                total[channel] += value and value * self._factor(entry, channel, step)
        self._value, self._valid_before = array("d", total).tobytes(), change
        return self._value

    def _factor(self, entry: Scheduled, channel: int, step: int) -> float:
        h = self._run.step
        if entry.kind == "noise":
            return noise(self._run.seed, self._agent, entry.number, channel, step) / math.sqrt(h)
        if entry.kind == "sine":
            return math.sin(2 * math.pi * (entry.frequency or 0) * (step - entry.first) * h)
        return 1 / h if entry.kind == "impulse" else 1.0


def _cut(entry: Scheduled, step: int) -> Scheduled:
    if entry.kind == "clear" or (entry.end is not None and entry.end <= step):
        return entry
    return msgspec.structs.replace(entry, end=step)
