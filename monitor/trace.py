"""A run's record in memory: building it step by step, and checking that it fits."""

import contextlib
import math
import os
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from h2sync.agents.disturbances import Schedule
from h2sync.common.arrays import Array
from h2sync.common.errors import RecordingError, ScenarioError
from h2sync.common.laws import error_size
from h2sync.common.trace import METRICS, SIGNALS, EntryNames, Flags, Trace, numbered
from h2sync.common.values import Checks
from h2sync.common.wording import counted
from h2sync.plan.distances import ClosestApproach, places
from h2sync.plan.figures import RunCost
from h2sync.wire import Disturbance
from h2sync.wire.messages.disturbance import to_steps
from h2sync.wire.messages.links import REFERENCE
from h2sync.wire.messages.manifest import Manifest
from h2sync.wire.messages.plan import Run
from h2sync.wire.messages.result import Closest

from .timeline import Timeline, pairs, signal_sizes
from .views import Turns, Views

if TYPE_CHECKING:
    import pandas

_ASSUMED_MEMORY = 8 << 30
# Drawing a trace, or making a table of it, takes a few copies.
_SHARE_OF_MEMORY = 0.25
_SETTLED = 0.05


def _flags_by_link(steps: int) -> dict[tuple[str, str], Flags]:
    blank: Callable[[], Any] = partial(np.zeros, steps, bool)
    return defaultdict(blank)


class Traffic:
    """Flags by step: `unsent` for each agent, and `missed` and `absent` by sender and receiver.

    A link that nothing has happened to takes no room, until it is looked up.
    """

    def __init__(self, steps: int, agents: int) -> None:
        self.unsent: Flags = np.zeros((steps, agents), dtype=bool)
        self.missed = _flags_by_link(steps)
        self.absent = _flags_by_link(steps)

    def __getitem__(self, rows: slice) -> "Traffic":
        part = Traffic(*self.unsent[rows].shape)
        part.unsent = self.unsent[rows]
        part.missed |= {link: flags[rows] for link, flags in self.missed.items()}
        part.absent |= {link: flags[rows] for link, flags in self.absent.items()}
        return part


@dataclass(frozen=True, eq=False, repr=False)
class RunRecord(Trace):
    """The record that traces, recordings and figures share: the signals, with the run's plans.

    `disturbed` has the first step and the end of each disturbance. `turns` is as for `Views`.
    """

    timeline: Timeline
    disturbed: tuple[tuple[int, int | None], ...]
    turns: Turns
    traffic: Traffic

    def __post_init__(self) -> None:
        # The states of a dead time are no part of what users see.
        object.__setattr__(self, "x", self.x[:, :, : self.timeline.run.order])

    @property
    def steps(self) -> range:
        """The steps of the rows."""
        first = int(self.step[0]) if len(self.step) else 0
        return range(first, first + len(self.step))

    @cached_property
    def t(self) -> Array:
        return self.step.astype(np.float64) * self.timeline.run.step

    @property
    def names(self) -> EntryNames:
        return self.timeline.names

    @cached_property
    def member(self) -> Flags:
        """Who is a member, by step and agent."""
        return self.timeline.membership(self.steps)

    @property
    def gaps(self) -> Flags:
        """Where an agent is a member and yet has no data, by step and agent."""
        return self.member & ~self.recorded

    @cached_property
    def offset(self) -> Array:
        return self.timeline.offsets(self.steps)[:, :, : self.x.shape[2]]

    @cached_property
    def reference(self) -> Array | None:
        course = self.timeline.reference(self.steps)
        return None if course is None else course[0][:, : self.x.shape[2]]

    @cached_property
    def errors(self) -> Array:
        return self.views().errors

    @property
    def sending(self) -> Flags:
        return self.recorded & ~self.traffic.unsent

    @cached_property
    def links(self) -> dict[tuple[str, str], Flags]:
        found = _flags_by_link(len(self.step))
        for number, rows in self.timeline.revisions_in(self.steps):
            for sender, receiver, _ in self.timeline.changes[number].links:
                found[sender, receiver][rows] = True
        absent = self.traffic.absent
        return {
            link: each & ~absent[link] if link in absent else each for link, each in found.items()
        }

    def views(self) -> Views:
        """The run's views. They are made anew, since they keep several arrays as large as x."""
        return Views(self.timeline, self.steps, self.x, self.y, self.turns, (self.u, self.d))

    def metrics(self, skip: float = 0.0) -> dict[str, float | None]:
        rest = self.after(skip)
        return {name: rest.metric(name) for name in METRICS}

    def metric(self, name: str) -> float | None:
        """One of `METRICS`."""
        if name == "effort":
            return self.timeline.run.step * float(np.nansum(self.u**2))
        if name == "closest":
            return None if self.closest is None else self.closest.distance
        if name == "sent":
            return int(self.sending.sum())
        sizes = np.fmax.reduce(np.abs(self.errors), axis=(1, 2))
        peak = float(np.fmax.reduce(sizes))
        if math.isnan(peak):
            return None
        if name == "peak_error":
            return peak
        settled = 1 + np.flatnonzero((sizes >= _SETTLED * peak) & (sizes > 0)).max(initial=-1)
        return float(self.t[settled]) if settled < len(sizes) else None

    def after(self, seconds: float) -> "RunRecord":
        """The record from the step at this time on."""
        seconds = Checks(RecordingError).seconds(seconds, "skip", zero=True)
        h, steps = self.timeline.run.step, self.steps
        first = max(0, to_steps(min(seconds, steps.stop * h), h) - steps.start)
        if first >= len(steps):
            raise RecordingError(
                f"skip is {seconds:g} s, which leaves nothing of a run that ends at "
                f"{steps.stop * h:g} s: skip less, or lengthen run.duration"
            )
        rows = {name: getattr(self, name)[first:] for name in ("step", *SIGNALS)}
        return replace(self, traffic=self.traffic[first:], **rows) if first else self

    @property
    def places(self) -> Array:
        """The outputs that `plant.positions` names, by step, agent and coordinate."""
        return places(self.timeline.C1, self.timeline.positions, self.x, self.y)

    @cached_property
    def closest(self) -> Closest | None:
        """The closest approach of two agents, if the plant has positions."""
        approach = ClosestApproach(self.agents)
        approach.add(self.t, self.places)
        return approach.found

    def cost(self) -> float:
        """The `run_cost` of these steps. NaN is not known."""
        if self.timeline.latest.goals:
            return self._cost_of_errors()
        timeline, x, u = self.timeline, self.x - self.offset, self.u
        columns, total = timeline.places, 0.0
        if (reference := timeline.reference(self.steps)) is not None:
            reference = reference[0][:, : x.shape[2]], reference[1]
            x, u = (np.hstack([a, b[:, None]]) for a, b in zip((x, u), reference, strict=True))
            columns = columns | {REFERENCE: len(columns)}
        for number, rows in timeline.revisions_in(self.steps):
            linked = pairs(timeline.changes[number]).items()
            weighted = [(columns[one], columns[other], weight) for (one, other), weight in linked]
            cost = RunCost(*timeline.weights(number), len(columns), weighted, timeline.run.step)
            total += cost.of(x[rows], u[rows])
        return total

    def _cost_of_errors(self) -> float:
        timeline, total = self.timeline, 0.0
        for number, rows in timeline.revisions_in(self.steps):
            change = timeline.changes[number]
            for name, index in change.goal_of.items():
                own = self.errors[rows, timeline.places[name], : error_size(change.goals[index])]
                total += float((own**2).sum())
        return timeline.run.step * total

    def to_frame(self) -> "pandas.DataFrame":
        try:
            import pandas
        except ImportError:
            raise RecordingError("to_frame() needs pandas: pip install pandas") from None
        rows, places = np.nonzero(self.recorded | self.member)
        table: dict[str, Any] = {"step": self.step[rows], "t": self.t[rows]}
        table["agent"] = np.array(self.agents, dtype=object)[places]
        for headings, values in self.columns() + self.planned_columns():
            table |= zip(headings, values[rows, places].T, strict=True)
        return pandas.DataFrame(table)

    def columns(self) -> list[tuple[Sequence[str], Array]]:
        """For a table, the headings and the values of each signal."""
        signals = {name: getattr(self, name) for name in SIGNALS}
        return [(self.names.columns(name, each.shape[2]), each) for name, each in signals.items()]

    def planned_columns(self) -> list[tuple[Sequence[str], Array]]:
        """The same for what only some runs have: a reference, moves, a goal and sparse sending."""
        planned = {}
        if self.reference is not None:
            planned["reference"] = np.broadcast_to(self.reference[:, None], self.x.shape)
        if any(change.moves for change in self.timeline.changes.values()):
            planned["offset"] = self.offset
        states = self.names.states
        found: list[tuple[Sequence[str], Array]] = [
            ([f"{key}_{name}" for name in states], each) for key, each in planned.items()
        ]
        if self.timeline.latest.goals:
            found.append((numbered("error", self.errors.shape[2]), self.errors))
        if (links := self.timeline.run.links) is not None and links.alters_samples:
            found.append((["sent"], np.where(self.recorded, self.sending, np.nan)[:, :, None]))
        return found


class TraceBuilder:
    """Collects the steps of a run that is computed in this process."""

    def __init__(self, manifest: Manifest) -> None:
        run, sizes = manifest.run, signal_sizes(manifest)
        check_trace_fits(run.steps, len(manifest.members), (sizes[0], *sizes[2:]))
        self._manifest = manifest
        self._count = 0
        self._traffic = Traffic(run.steps or 0, len(manifest.members))
        self._signals = {
            name: np.empty((run.steps or 0, len(manifest.members), 0 if name == "w" else size))
            for name, size in zip(SIGNALS, sizes, strict=True)
        }

    def add(self, signals: Mapping[str, NDArray[Any]]) -> None:
        """Take x, w, u, y and d by agent and entry, or a block by step, agent and entry.

        The flags that a `SimulationRecorder` takes are kept too.
        """
        count = len(signals["y"]) if signals["y"].ndim == 3 else 1
        rows, width = slice(self._count, self._count + count), signals["w"].shape[-1]
        if width > (w := self._signals["w"]).shape[2]:
            # A user's controller shows the size of its state only now.
            others = sum(each.shape[2] for each in self._signals.values()) - w.shape[2]
            _check_memory(*w.shape[:2], others + width)
            self._signals["w"] = np.full((*w.shape[:2], width), np.nan)
            self._signals["w"][:, :, : w.shape[2]] = w
        for name, kept in self._signals.items():
            kept[rows, :, : signals[name].shape[-1]] = signals[name]
        if "published" in signals:
            self._traffic.unsent[rows] = ~signals["published"]
        for key, table in (("missed", self._traffic.missed), ("absent", self._traffic.absent)):
            flags = np.atleast_2d(signals.get(key, False))
            for column in np.flatnonzero(flags.any(axis=0)).tolist():
                table[self._manifest.latest.links[column][:2]][rows] = flags[:, column]
        self._count += count

    def finish(self, turns: Turns = ()) -> Trace:
        """The trace of the steps so far. `turns` are those of the plants that measure angles."""
        manifest, run = self._manifest, self._manifest.run
        disturbed = set()
        for tables in {
            repr(m.disturbances): m.disturbances for m in manifest.members.values()
        }.values():
            schedule = scenario_schedule(run, "", tables, self._signals["d"].shape[2])
            disturbed |= {(e.first, e.end) for e in schedule.entries if e.kind != "clear"}
        x, w, u, y, d = (values[: self._count] for values in self._signals.values())
        agents, steps = tuple(manifest.members), np.arange(self._count)
        timeline, traffic = Timeline(manifest), self._traffic[: self._count]
        return RunRecord(agents, steps, x, w, u, y, d, timeline, tuple(disturbed), turns, traffic)


def scenario_schedule(
    run: Run, agent: str, tables: Sequence[Mapping[str, Any]], channels: int
) -> Schedule:
    """An agent's schedule with the disturbances that the scenario gives it."""
    schedule = Schedule(run, agent, channels)
    for each in map(Disturbance.from_dict, tables):
        schedule.add(each, to_steps(each.at or 0.0, run.step))
    return schedule


def check_trace_fits(steps: int | None, agents: int, sizes: Sequence[int]) -> None:
    """Refuse a trace that would not fit in memory. `sizes` are those of x, u, y and d."""
    if steps is None:
        raise ScenarioError(
            "run.duration is inf, so a trace would outgrow the memory: give a duration, or record "
            "to a file with out= in place of trace=True"
        )
    _check_memory(steps, agents, sizes[0] + sum(sizes))


def _check_memory(steps: int, agents: int, width: int) -> None:
    needed, room = 8 * steps * agents * width, _SHARE_OF_MEMORY * memory_size()
    if needed > room:
        raise ScenarioError(
            f"a trace of {counted(steps, 'step')} and {counted(agents, 'agent')} would take "
            f"{needed / 1e9:,.1f} GB, and may take {room / 1e9:,.1f} GB, a quarter of the memory: "
            f"shorten run.duration to {counted(int(steps * room / needed), 'step')}, or leave out "
            "trace=True and record to a file with out=, or keep what you need with on_step="
        )


def memory_size() -> int:
    """The bytes that this process may use: the machine's, or less in a container."""
    sizes = []
    with contextlib.suppress(AttributeError, ValueError, OSError):
        sizes.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with contextlib.suppress(ImportError):
        import resource

        sizes.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with contextlib.suppress(ValueError, OSError):
            sizes.append(int(Path("/sys/fs/cgroup", name).read_text()))
    return min((size for size in sizes if size > 0), default=_ASSUMED_MEMORY)
