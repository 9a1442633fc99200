"""A recording in memory."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from h2sync.common.arrays import Array
from h2sync.common.disagreement import spread_by_step
from h2sync.wire import Result
from h2sync.wire.messages.running import Scheduled

from ..plans import Flags as Flags
from ..plans import Integers as Integers
from ..plans import Plans
from ..plans import stretches as stretches
from ..trace import Trace
from .format import Event
from .survey import Survey


@dataclass(frozen=True)
class Gap:
    """The steps from `first` and before `end`, in which nothing of `agent` was recorded."""

    agent: str
    first: int
    end: int


@dataclass(frozen=True, eq=False)
class Recording:
    """A run, as `load_recording` returns it.

    The signals are indexed by row, agent and entry, with one row per entry of `step`. They are NaN
    where nothing was recorded, and x also where a plant shows no state.

    Attributes:
        agents: Every agent that was ever a member, in the order of the second index.
        step: Consecutive step numbers, from the first recorded to the last.
        x, w, u, y, d: The signals. x and y include the formation's offset.
        missed: The step, the agent and the neighbour of each missed sample.
        events: Each has `step`, `kind`, `agent` and `text`.
        scenario: The last in force, as a mapping that `load` takes.
        result: None if the run failed, or the recording ended first.
        cut: Whether the file ends early, as after `kill -9`.
    """

    agents: tuple[str, ...]
    step: Integers = field(repr=False)
    x: Array = field(repr=False)
    w: Array = field(repr=False)
    u: Array = field(repr=False)
    y: Array = field(repr=False)
    d: Array = field(repr=False)
    missed: tuple[tuple[int, str, str], ...] = field(repr=False)
    events: tuple[Event, ...] = field(repr=False)
    scenario: dict[str, Any] = field(repr=False)
    result: Result | None = field(repr=False)
    cut: bool
    _survey: Survey = field(repr=False)
    _sent: Array = field(repr=False)
    _generation: Integers = field(repr=False)
    _revision: Integers = field(repr=False)
    # Where a step was reported twice, with different numbers.
    _disputed: Flags = field(repr=False)
    _own_controller: Flags = field(repr=False)
    # By step and agent, where it missed a sample or gave its links' memory: its rule, and that.
    _rules: dict[tuple[int, str], tuple[str, bytes]] = field(repr=False)

    @cached_property
    def trace(self) -> Trace:
        """The signals as a `Trace`, which shares their memory."""
        disturbed = {
            (each.first, each.end)
            for acting in self._disturbances.values()
            for entries in acting.values()
            for each in entries
            if each.kind != "clear"
        }
        signals = self.x, self.w, self.u, self.y, self.d
        return Trace(self.agents, self.step, *signals, self._plans, tuple(disturbed))

    @property
    def _plans(self) -> Plans:
        return self._survey.plans

    @property
    def _disturbances(self) -> dict[tuple[str, int], dict[int, list[Scheduled]]]:
        return self._survey.disturbances

    @cached_property
    def time(self) -> Array:
        """Seconds from the start of the run, for each row."""
        return self.step.astype(np.float64) * self._plans.run.step

    @cached_property
    def recorded(self) -> Flags:
        """Whether there is data, by row and agent."""
        return ~np.isnan(self.y[:, :, 0])

    @cached_property
    def gaps(self) -> tuple[Gap, ...]:
        """Where an agent was a member and yet has no data, by first step."""
        found = [
            Gap(agent, int(self.step[0]) + first, int(self.step[0]) + end)
            for agent, lacking in zip(self.agents, (self._member & ~self.recorded).T, strict=True)
            for first, end in stretches(lacking)
        ]
        return tuple(sorted(found, key=lambda gap: gap.first))

    @cached_property
    def disagreement(self) -> Array:
        """For each row, the largest distance of an entry of x − offset from the agents' mean.

        If some plant shows no state, it is taken on y − C1 · offset. It covers the agents that
        have data in that row, and is NaN if they are fewer than two.
        """
        return spread_by_step(self._aligned)

    @cached_property
    def _states_visible(self) -> bool:
        return not np.isnan(self.x[:, :, 0][self.recorded]).any()

    @cached_property
    def _aligned(self) -> Array:
        """What the agents agree on."""
        values = (self.x if self._states_visible else self.y).copy()
        into = np.eye(self.x.shape[2]) if self._states_visible else np.array(self._plans.run.C1).T
        offsets = np.zeros((len(self.agents), self.x.shape[2]))
        for number, rows in self._reigns:
            for name, member in self._plans.members[number].items():
                offsets[self._places[name]] = member.offset
            values[rows] -= offsets @ into
        return values

    @cached_property
    def _member(self) -> Flags:
        member = np.zeros_like(self.recorded)
        for number, rows in self._reigns:
            member[rows, [self._places[name] for name in self._plans.members[number]]] = True
        return member

    @cached_property
    def _places(self) -> dict[str, int]:
        return {name: place for place, name in enumerate(self.agents)}

    @cached_property
    def _reigns(self) -> list[tuple[int, slice]]:
        """Each revision's number, with the rows for which it was planned."""
        changes = self._plans.changes
        later = [min(change.revision.step, 2**62) for change in changes.values()][1:]
        edges = [0, *np.searchsorted(self.step, later).tolist(), len(self.step)]
        return [(number, slice(*edges[i : i + 2])) for i, number in enumerate(changes)]
