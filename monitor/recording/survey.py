"""The first pass over a recording. All that is in the file is checked here, once."""

from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

import msgspec

from h2sync.common.errors import RecordingError
from h2sync.wire import Result
from h2sync.wire.messages.codec import DECODING_ERRORS
from h2sync.wire.messages.manifest import Manifest
from h2sync.wire.messages.running import Scheduled

from ..plans import SIGNALS, Plans
from .container import Container
from .format import CHANNELS, Disturbances, Document, Event, Row, Step

# Gaps take room in the arrays, and time in a replay, but none in the file.
_MOST_BLANKS = 2**28
_DECODE = {topic: msgspec.json.Decoder(kind).decode for topic, kind in CHANNELS.items()}


class Survey:
    """All of a recording but its signals, and what a second pass needs to know about those.

    The steps run from `first` to just before `end`. No row comes more than `lateness` steps after
    a later one. `disturbances` has, by agent and generation, what acts on it from each step,
    and `turns` which of its outputs are angles.
    """

    plans: Plans

    def __init__(self, path: Path) -> None:
        self.path = path
        self._events: list[Event] = []
        self.disturbances: dict[tuple[str, int], dict[int, list[Scheduled]]] = {}
        self.result: Result | None = None
        self.first = self.end = self.lateness = 0
        self.widest_w = self.widest_sample = 0
        self.has_misses = False
        self.own_plants: set[str] = set()
        self.own_controllers: set[str] = set()
        self.turns: dict[tuple[str, int], list[float]] = {}
        self._messages = self._rows = self._numbers = 0
        self._repeated = False
        container = Container(path)
        for topic, data in container:
            try:
                self._take(topic, _DECODE[topic](data))
            except DECODING_ERRORS as error:
                raise RecordingError(
                    f"{path} has a faulty message on {topic}, so it was changed after h2sync wrote "
                    f"it: {str(error)[:300]}"
                ) from None
        self.cut = container.cut
        self._conclude()

    @property
    def sizes(self) -> tuple[int, ...]:
        """The widths of x, w, u, y, d and of the samples, as arrays hold them."""
        n, w, m, p, q = self.plans.sizes
        return n, self.widest_w if self._numbers else w, m, p, q, self.widest_sample

    @property
    def gapless(self) -> bool:
        """True if the count of rows shows that no member lacks any. False proves nothing."""
        reigns = self.plans.reigns(range(self.first, self.end))
        due = sum(len(self.plans.members[n]) * (rows.stop - rows.start) for n, rows in reigns)
        return self._rows == due and not self._repeated

    @cached_property
    def disturbed(self) -> tuple[tuple[int, int | None], ...]:
        """The first step and the end of each disturbance. The last word on one counts."""
        latest = {
            (agent, each.number, each.first): each
            for (agent, _), acting in self.disturbances.items()
            for entries in acting.values()
            for each in entries
        }
        return tuple({(each.first, each.end) for each in latest.values() if each.kind != "clear"})

    def steps(self) -> Iterator[Step]:
        """Read the signals again. A file that is still being written ends where it did before."""
        messages = (data for topic, data in Container(self.path) if topic == "/signals")
        for _ in range(self._messages):
            yield _DECODE["/signals"](next(messages, b""))  # type: ignore[misc]

    def _take(self, topic: str, message: Any) -> None:
        if topic == "/manifest":
            manifest = msgspec.json.decode(message.json, type=Manifest)
            if hasattr(self, "plans"):
                self.plans.take(manifest)
            else:
                self.plans = Plans(manifest)
        elif not hasattr(self, "plans"):
            raise ValueError("it comes before the manifest")
        elif isinstance(message, Step):
            self._take_step(message)
        elif isinstance(message, Event):
            self._events.append(message)
        elif isinstance(message, Disturbances):
            channels = self.plans.sizes[4]
            if any(len(each.value) not in (0, channels) for each in message.disturbances):
                raise ValueError("a disturbance does not have one entry per column of E")
            acting = self.disturbances.setdefault((message.agent, message.generation), {})
            acting[message.step] = list(message.disturbances)
        elif isinstance(message, Document):
            self.result = Result.decode(message.json.encode())

    def _take_step(self, message: Step) -> None:
        step, sizes, places = message.step, self.plans.sizes, self.plans.places
        self._messages += 1
        count = 0
        for row in message.agents:
            found = len(row.x), len(row.w), len(row.u), len(row.y), len(row.d)
            if (
                found != sizes
                or row.sent
                or row.turns
                or row.own_controller
                or row.id not in places
            ):
                if not any(found):
                    continue
                self._check(row, step, found)
                self._numbers += sum(found) + len(row.sent) - sum(sizes)
            elif sizes[1] > self.widest_w:
                self.widest_w = sizes[1]
            self.has_misses = self.has_misses or bool(row.missed)
            count += 1
        if count:
            self.first = min(self.first, step) if self.end else step
            self._repeated = self._repeated or step < self.end
            self._rows += count
            self.end = max(self.end, step + 1)
            self.lateness = max(self.lateness, self.end - 1 - step)
            self._numbers += count * sum(sizes)

    def _check(self, row: Row, step: int, found: tuple[int, ...]) -> None:
        n, w, *others = sizes = self.plans.sizes
        if row.id not in self.plans.places:
            raise ValueError(f"agent {row.id[:64]!r} at step {step} is no member")
        fitting = found[0] in (0, n) and (found[1] == w or row.own_controller)
        if not fitting or list(found[2:]) != others:
            wanted = ", ".join(f"{size} in {n}" for n, size in zip(SIGNALS, sizes, strict=True))
            raise ValueError(f"agent {row.id} at step {step} needs these entries: {wanted}")
        if not row.x:
            self.own_plants.add(row.id)
        if row.own_controller:
            self.own_controllers.add(row.id)
        if row.turns:
            if len(row.turns) != len(row.y):
                raise ValueError(f"agent {row.id} at step {step} needs one turn for each output")
            self.turns[row.id, row.generation] = row.turns
        self.widest_w = max(self.widest_w, len(row.w))
        self.widest_sample = max(self.widest_sample, len(row.sent))

    def _conclude(self) -> None:
        if not hasattr(self, "plans"):
            if self.cut:
                raise RecordingError(
                    f"{self.path} ends before the start of any run: it was cut short"
                )
            raise RecordingError(f"{self.path} is an MCAP file, but holds no recording by h2sync")
        self.events = tuple(sorted(self._events, key=lambda event: event.step))
        self.own_plants |= {event.agent for event in self.events if event.kind == "plant"}
        if self.result is not None and self.end:
            self.end = max(self.end, self.result.steps)
        cells = (self.end - self.first) * len(self.plans.places) * (sum(self.sizes) + 3)
        if cells > 64 * self._numbers + _MOST_BLANKS:
            raise RecordingError(
                f"{self.path} spans {self.end - self.first:,} steps but has data for very few of "
                "them, so its arrays would not fit in memory"
            )
