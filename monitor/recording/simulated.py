"""Recording a run that is computed in this process."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from h2sync.agents.schedule import Schedule
from h2sync.common.arrays import Array
from h2sync.wire import Disturbance, Result
from h2sync.wire.messages.disturbance import to_steps
from h2sync.wire.messages.manifest import Manifest
from h2sync.wire.messages.running import Telemetry

from .format import SIGNALS, Event, signal_sizes
from .writer import Writer

_ROWS_AT_ONCE = 8192


class SimulationRecorder:
    """Takes all agents' signals step by step. Any method may raise `OSError`.

    `plants` names the own plant of each agent that has one.
    """

    def __init__(
        self, path: Path, manifest: Manifest, plants: Mapping[str, str], *, force: bool
    ) -> None:
        self._writer = Writer(path, manifest, force=force)
        self._run = run = manifest.run
        self._sizes = signal_sizes(manifest)
        self._steps: list[Array] = []
        self._first = 0
        self._schedules = {}
        for name, member in manifest.members.items():
            schedule = self._schedules[name] = Schedule(run, name, self._sizes[-1])
            for each in map(Disturbance.from_dict, member.disturbances):
                schedule.add(each, to_steps(each.at or 0.0, run.step))
        for name, plant in plants.items():
            self._writer.note(Event(0, "plant", name, plant))

    def add(self, signals: Mapping[str, Array]) -> None:
        """Take the next step, with one row per agent in each signal."""
        self._steps.append(np.hstack([signals[name] for name in SIGNALS]))
        if len(self._steps) >= max(32, _ROWS_AT_ONCE // len(self._schedules)):
            self._write()

    def close(self, outcome: Result | BaseException) -> None:
        """Finish the file with the run's result, or with the error that ended it."""
        try:
            self._write()
            if isinstance(outcome, Result):
                self._writer.conclude(outcome)
            else:
                self._writer.note(Event(self._first, "error", "", str(outcome) or "interrupted"))
        finally:
            self._writer.close()

    def _write(self) -> None:
        if not self._steps:
            return
        block, first = np.array(self._steps, "<f8"), self._first
        self._steps, self._first = [], first + len(block)
        for place, (name, schedule) in enumerate(self._schedules.items()):
            hidden = self._sizes[0] if np.isnan(block[:, place, 0]).any() else 0
            batch = Telemetry(
                run=self._run.id,
                generation=1,
                revision=0,
                step=first,
                sizes=(self._sizes[0] - hidden, *self._sizes[1:]),
                data=block[:, place, hidden:].tobytes(),
                disturbances=schedule.overlapping(first, self._first),
            )
            self._writer.add(name, batch)
        self._writer.drain()
        self._writer.flush()
