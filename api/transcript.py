"""Recording a simulation."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from h2sync.monitor.recording.writer import SimulationRecorder, cannot_write
from h2sync.simulator.own_code import OwnCode
from h2sync.simulator.signals import Signals
from h2sync.wire import Result
from h2sync.wire.messages.manifest import Manifest


class Transcript:
    """The file is made with the first step, so a run that fails before it leaves none."""

    def __init__(self, path: Path, manifest: Manifest, force: bool) -> None:
        self._path, self._manifest, self._force = path, manifest, force
        self._recorder: SimulationRecorder | None = None

    def add(self, signals: Signals, own: OwnCode) -> None:
        """Take a block of steps."""
        with self._writing():
            if self._recorder is None:
                agents = list(self._manifest.members)
                self._recorder = SimulationRecorder(
                    self._path,
                    self._manifest,
                    own.plant_names,
                    force=self._force,
                    controllers=own.controller_names,
                    turns={agents[column]: each.tolist() for column, each in own.turns.items()},
                )
            self._recorder.add(signals)

    def close(self, outcome: Result | BaseException) -> None:
        """Finish with the run's result, or with what ended it."""
        if self._recorder is not None:
            with self._writing():
                self._recorder.close(outcome)

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise cannot_write(self._path, error) from None
