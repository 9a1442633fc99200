"""Taking one agent through its recorded steps again, with the agents' own step code.

Each step starts from the recorded state and the neighbours' recorded samples. If every step of
every agent then gives the next recorded state, the whole run follows from its initial states. A
gap or a restart costs only the steps that it touches.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from msgspec.structs import replace

from h2sync.agents import LocalPlant
from h2sync.agents.controllers.h2 import H2Controller
from h2sync.agents.loop import ControlLoop
from h2sync.common.arrays import Array
from h2sync.common.errors import RunError
from h2sync.wire.messages.plan import Member

from .format import SIGNALS
from .recording import Recording


@dataclass(frozen=True)
class Trace:
    """What an agent's signals should be, by row: NaN where the record does not determine them.

    Each signal has one more row than the recording, for what follows its last step.
    """

    signals: dict[str, Array]
    own_plant: bool
    stopped: int | None
    """The row at which the step code refused to go on, as its signals passed the run's limit."""


class _RecordedPlant(LocalPlant):
    """Stands in for a plant whose code the recording lacks."""

    y: Array

    def measure(self, d: Array) -> Array:
        return self.y

    def advance(self, u: Array, d: Array) -> None:
        """The next y comes from the record too."""


class Retracer:
    """Computes the trace of any agent in one recording."""

    def __init__(self, recording: Recording) -> None:
        self._recording = recording
        self._plans = plans = recording._plans
        # `_step` applies the delay, by handing the loop an older w.
        self._run = replace(plans.run, delay=0)
        self._first = int(recording.step[0])
        self._own = {event.agent for event in recording.events if event.kind == "plant"}
        self._missed: dict[tuple[int, str], set[str]] = defaultdict(set)
        for step, agent, neighbour in recording.missed:
            self._missed[step, agent].add(neighbour)
        self._samples = np.concatenate([recording.y, recording.u], axis=2)
        C1 = np.array(plans.run.C1)
        for number, members in plans.members.items():
            for name, member in members.items():
                if any(member.offset):
                    place = recording._places[name]
                    rows = recording._revision[:, place] == number
                    self._samples[rows, place, : len(C1)] -= C1 @ member.offset
        self._usable = (recording.recorded & ~recording._disputed).tolist()
        self._blank = bytes(self._samples[0, 0].nbytes)

    def trace(self, agent: str) -> Trace:
        """Compute all that the record determines of one agent."""
        recording, place = self._recording, self._recording._places[agent]
        self._agent = agent
        self._given = {name: getattr(recording, name)[:, place].copy() for name in SIGNALS}
        self._found = {
            name: np.full((len(values) + 1, values.shape[1]), np.nan)
            for name, values in self._given.items()
        }
        own = agent in self._own or np.isnan(self._given["x"][recording.recorded[:, place]]).any()
        self._plant = _RecordedPlant() if own else None
        stopped = None
        for rows in self._spells(place):
            if (stopped := self._spell(rows, place)) is not None:
                break
        return Trace(self._found, bool(own), stopped)

    def _spells(self, place: int) -> Iterator[range]:
        """The unbroken stretches of one process's steps, under revisions that the file has."""
        recording, members = self._recording, self._plans.members
        numbers = [number for number in members if self._agent in members[number]]
        known = np.isin(recording._revision[:, place], numbers)
        life = np.where(known, recording._generation[:, place], -1)
        edges = np.flatnonzero(np.diff(life, prepend=-2, append=-2)).tolist()
        return (range(first, end) for first, end in pairwise(edges) if life[first] >= 0)

    def _spell(self, rows: range, place: int) -> int | None:
        recording, agent, plans = self._recording, self._agent, self._plans
        numbers, firsts = np.unique(recording._revision[rows, place], return_index=True)
        # An agent in real time may switch late, and the record says when it did.
        revisions = [
            replace(
                plans.changes[number].revision,
                step=self._first + rows.start + row,
                action="run",
                neighbours=plans.changes[number].neighbours[agent],
            )
            for number, row in zip(numbers.tolist(), firsts.tolist(), strict=True)
        ]
        member, plant = plans.members[revisions[0].number][agent], self._plant
        loop = ControlLoop(
            self._run, agent, member, revisions, (lambda setup: plant) if plant else None
        )
        loop.skip_to(self._first + rows.start)
        generation = int(recording._generation[rows.start, place])
        acting = recording._disturbances.get((agent, generation), {})
        before = max((step for step in acting if step <= loop.acted), default=-1)
        loop.schedule.load(acting.get(before, []), 0)
        joined = self._joined(revisions[0].number)
        continuous = loop.acted == joined and (generation == 1 or plans.run.lockstep)
        if continuous:
            self._start(rows.start, member)
        # A restarted realtime agent has acted on values of w that it never reported.
        oldest = 0 if plans.run.lockstep else rows.start
        held: dict[str, bool] = {}
        for row in rows:
            if loop.acted in acting:
                loop.schedule.load(acting[loop.acted], 0)
            source, w = row - plans.run.delay, None
            if joined is not None and self._first + source < joined:
                w = np.zeros_like(self._given["w"][row])
            elif source >= oldest and self._usable[source][place]:
                w = self._given["w"][source]
            try:
                held = self._step(loop, row, w, held, continuous)
            except RunError:
                return row
            continuous = True
        if not plans.run.lockstep and rows.stop < len(recording.step):
            following = recording._generation[rows.stop, place]
            if following not in (-1, generation):
                self._found["x"][rows.stop] = self._found["w"][rows.stop] = np.nan
        return None

    def _joined(self, number: int) -> int | None:
        """The step at which the agent last joined, if the file has that revision."""
        members = self._plans.members
        while number > 0:
            if number - 1 not in members:
                return None
            if self._agent not in members[number - 1]:
                break
            number -= 1
        return self._plans.changes[number].revision.step

    def _start(self, row: int, member: Member) -> None:
        self._found["w"][row] = 0.0
        if self._plant is None:
            self._found["x"][row] = member.x0

    def _step(
        self, loop: ControlLoop, row: int, w: Array | None, held: dict[str, bool], continuous: bool
    ) -> dict[str, bool]:
        """Do one step that acts on `w`, if that is known.

        `held` says for each link whether the loop holds the difference that the agent held.
        """
        given, found, plant = self._given, self._found, self._plant
        if plant is None:
            loop.plant.restore(given["x"][row].tobytes())
        else:
            plant.y = given["y"][row]
        controller = loop.controller
        assert isinstance(controller, H2Controller)
        controller.assume(np.zeros_like(given["w"][row]) if w is None else w)
        found["d"][row] = loop.schedule.at(loop.acted)
        missed = self._missed.get((loop.acted, self._agent), ())
        own = loop.act()
        if plant is None:
            found["y"][row] = loop.y
        usable, places = self._usable[row], self._recording._places
        samples: list[bytes | None] = []
        known = {}
        for name in loop.stage.senders:
            if name in missed:
                samples.append(None)
                known[name] = held.get(name, continuous)
            else:
                there = usable[places[name]]
                samples.append(self._samples[row, places[name]].tobytes() if there else self._blank)
                known[name] = there and w is not None
        controller.assume(given["w"][row])
        loop.absorb(samples)
        for name in known.keys() & missed:
            known[name] = known[name] or loop.reception.is_down(name)
        if w is not None:
            found["u"][row] = np.frombuffer(own, offset=given["y"][row].nbytes)
            if plant is None:
                found["x"][row + 1] = loop.plant.state()
            if all(known.values()):
                found["w"][row + 1] = controller.state()
        return known
