"""A recording in memory: `Recording` for users, and `Block` for replay and export."""

import os
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

from h2sync.common import html
from h2sync.common.arrays import Array
from h2sync.common.trace import SIGNALS, Flags, Integers
from h2sync.common.wording import counted
from h2sync.wire import Result
from h2sync.wire.messages.links import MissingRule

from ..timeline import stretches
from ..trace import RunRecord, Traffic
from .format import Event
from .reader import RecordingFile


@dataclass(frozen=True)
class Gap:
    """The steps from `first` and before `end`, in which nothing of `agent` was recorded."""

    agent: str
    first: int
    end: int


@dataclass(frozen=True, eq=False, repr=False)
class Recording(ABC):
    """A run, as `load_recording` returns it.

    The signals are indexed by row, agent and entry, with one row per entry of `step`. They are NaN
    where nothing was recorded, and x also where a plant shows no state.

    Attributes
    ----------
    agents : tuple of str
        Every agent that was ever a member, in the order of the second index.
    step : ndarray of shape (rows,)
        Consecutive step numbers, from the first recorded to the last.
    x, w, u, y, d : ndarray of shape (rows, agents, entries)
        The signals, as in a `Trace`. x and y include the formation's offset.
    missed : tuple of (int, str, str)
        The step, the agent and the neighbour of each missed sample.
    events : tuple
        Each has `step`, `kind`, `agent` and `text`.
    scenario : dict
        The last in force, as a mapping that `load` takes.
    result : Result or None
        None if the run failed, or the recording ended first.
    cut : bool
        Whether the file ends early, as after `kill -9`.

    Examples
    --------
    >>> import h2sync
    >>> result = h2sync.simulate(h2sync.demo().with_run(duration=1), out="run.mcap")
    >>> recording = h2sync.load_recording("run.mcap")
    >>> recording.x[0, 1].tolist(), recording.gaps, recording.result == result
    ([2.0, -5.0], (), True)
    """

    agents: tuple[str, ...]
    step: Integers
    x: Array
    w: Array
    u: Array
    y: Array
    d: Array
    missed: tuple[tuple[int, str, str], ...]
    events: tuple[Event, ...]
    scenario: dict[str, Any]
    result: Result | None
    cut: bool

    @property
    @abstractmethod
    def trace(self) -> RunRecord:
        """The signals as a `Trace`, which adds names, offsets, the reference and `to_frame`."""

    @property
    def time(self) -> Array:
        """Seconds from the start of the run, for each row."""
        return self.trace.t

    @property
    def recorded(self) -> Flags:
        """Whether there is data, by row and agent."""
        return self.trace.recorded

    @cached_property
    def gaps(self) -> tuple[Gap, ...]:
        """Where an agent was a member and yet has no data, by first step."""
        lacking, base = self.trace.gaps, self.trace.steps.start
        found = [
            Gap(agent, base + first, base + end)
            for agent, flags in zip(self.agents, lacking.T, strict=True)
            for first, end in stretches(flags)
        ]
        return tuple(sorted(found, key=lambda gap: gap.first))

    @cached_property
    def disagreement(self) -> Array:
        """For each row, the largest distance of an entry of x − offset from the agents' mean.

        If some plant shows no state, or measures an angle, it is taken on y − C1 · offset. It
        covers the agents that have data in that row, and is NaN if they are fewer than two. With a
        goal, it is the largest absolute entry of the goal's error.
        """
        return self.trace.views().disagreement

    def plot(self, out: str | os.PathLike[str] | None = None, **options: Any) -> Any:
        """Draw the run and return the figure. The arguments are those of `h2sync.plot`."""
        return self.trace.plot(out, **options)

    def __repr__(self) -> str:
        return f"Recording(agents={self.agents!r}, cut={self.cut})"

    def _repr_html_(self) -> str:
        rows = [
            ("missed samples", len(self.missed)),
            ("gaps", len(self.gaps)),
            ("events", len(self.events)),
            ("has a result", self.result is not None),
            ("cut short", self.cut),
        ]
        title = f"Recording of {counted(len(self.step), 'step')}"
        return html.table(rows, title=title) + self.trace._repr_html_()


class LinkReport(NamedTuple):
    """The keys of an `AgentRow` on its sending and its links, but for `missed`."""

    unsent: bool = False
    absent: tuple[str, ...] = ()
    quiet: tuple[str, ...] = ()
    unsensed: tuple[str, ...] = ()
    same_step: bool = False


@dataclass(frozen=True, eq=False, repr=False)
class Block(Recording):
    """Some consecutive steps of a `file`, or all of them, with what replay needs besides.

    The arrays go by row and agent. `sent` holds the samples that do not follow from y and u.
    `disputed` marks a step that was reported twice, with different numbers. `rules` has an agent's
    rule for missing samples and its links' memory, at each step where it reported them.
    `reports` goes by step and agent too, and leaves out the rows that report nothing.
    """

    file: RecordingFile
    sent: Array
    generation: Integers
    revision: Integers
    disputed: Flags
    own_controller: Flags
    rules: dict[tuple[int, str], tuple[MissingRule, bytes]]
    reports: dict[tuple[int, str], LinkReport]

    @cached_property
    def trace(self) -> RunRecord:
        places, first = self.file.timeline.places, int(self.step[0]) if len(self.step) else 0
        traffic = Traffic(*self.y.shape[:2])
        for step, agent, sender in self.missed:
            traffic.missed[sender, agent][step - first] = True
        for (step, agent), report in self.reports.items():
            traffic.unsent[step - first, places[agent]] = report.unsent
            for sender in report.absent:
                traffic.absent[sender, agent][step - first] = True
        return RunRecord(
            agents=self.agents,
            step=self.step,
            **{name: getattr(self, name) for name in SIGNALS},
            timeline=self.file.timeline,
            disturbed=self.file.disturbed,
            turns=[*self.file.turns.values()],
            traffic=traffic,
        )
