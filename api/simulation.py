"""A scenario's run in one process, with no broker."""

import secrets
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np

from h2sync.common.arrays import Array
from h2sync.common.errors import RunError, ScenarioError
from h2sync.design import Design
from h2sync.monitor.files import check_recording
from h2sync.monitor.recording.writer import SimulationRecorder, cannot_write
from h2sync.monitor.trace import TraceBuilder
from h2sync.plan.compile import RunPlan
from h2sync.plan.distances import ClosestApproach, places, with_closest
from h2sync.simulator.own_code import OwnCode
from h2sync.simulator.signals import Signals
from h2sync.simulator.simulation import Simulation
from h2sync.wire import Result
from h2sync.wire.messages.manifest import Manifest

from .prepare import Source, own_controllers, own_plants, own_world, planned
from .recording import Out

OnStep = Callable[[int, dict[str, Array]], None]
_SIGNALS = "x", "w", "u", "y", "d"


def simulate(
    scenario: Source | RunPlan,
    *,
    design: Design | None = None,
    on_step: OnStep | None = None,
    out: Out | None = None,
    force: bool = False,
    trace: bool = False,
    progress: Callable[[float], None] | None = None,
) -> Result:
    """Compute what a run gives in which no sample is late. It needs no broker and no process.

    The numbers are those of a lockstep run, to rounding, with the same noise and the same losses.

    Parameters
    ----------
    scenario : path, mapping or Scenario
        As for `load`.
    design : Design, optional
        Saves computing the scenario's design again. Its gains, step and delay are those that run.
    on_step : callable, optional
        ``on_step(step, signals)`` gets "x", "w", "u", "y" and "d" at every step, each of shape
        (agents, entries) and in the scenario's order. NaN stands for what an agent does not show.
    out : path, optional
        An MCAP file to record to.
    force : bool
        Whether `out` may be overwritten.
    trace : bool
        Whether to keep every step in ``result.trace``, which ``result.plot()`` needs.
    progress : callable, optional
        Called now and then with the fraction that is done.

    Returns
    -------
    Result
        The final states, and the run's own cost in `run_cost`.

    Raises
    ------
    ScenarioError
        The scenario is bad or endless, or its trace would not fit in memory.
    SpecificationError
        The gains do not synchronise the agents at this step and delay, or miss γ.
    RunError
        The signals grow beyond the limit, or an own plant or controller fails.
    RecordingError
        `out` cannot be written.

    Examples
    --------
    >>> from h2sync.api import demo, simulate
    >>> result = simulate(demo(), trace=True)
    >>> result.disagreement < 1e-4, result.trace.x.shape
    (True, (2000, 6, 2))
    """
    path = None if out is None else check_recording(out, force)
    plan, run_id = planned(scenario, design), secrets.token_hex(8)
    if plan.run.steps is None:
        raise ScenarioError("run.duration is inf, but a simulation must end: give --duration")
    builder = recorder = None
    if path is not None or trace:
        manifest = plan.manifest(run_id)
        builder = TraceBuilder(manifest) if trace else None
        recorder = None if path is None else _LazyRecorder(path, manifest, force)

    plant, approach = plan.scenario.plant, ClosestApproach(list(plan.scenario.agents))
    observed = trace or path is not None or on_step is not None or bool(plant.positions)
    try:
        with ExitStack() as stack:
            plants, controllers = own_plants(plan.scenario, None), own_controllers(plan.scenario)
            own = OwnCode(plan, plants, controllers, own_world(plan.scenario), stack)
            simulation = Simulation(plan, own, observed=observed)
            for first, signals in simulation.blocks(in_step=on_step is not None, progress=progress):
                if recorder is not None:
                    recorder.add(signals, own)
                if builder is not None:
                    builder.add(signals)
                if plant.positions:
                    points = places(plant.C1, plant.positions, signals["x"], signals["y"])
                    approach.add((first + np.arange(len(points))) * plan.run.step, points)
                if on_step is not None:
                    each_step = zip(*(signals[name] for name in _SIGNALS), strict=True)
                    for step, rows in enumerate(each_step, first):
                        on_step(step, dict(zip(_SIGNALS, rows, strict=True)))
            result = simulation.result(run_id)
            result = with_closest(result, approach.found, plan.scenario.run.min_distance)
    except BaseException as error:
        if recorder is not None:
            recorder.close(error)
        raise
    if recorder is not None:
        recorder.close(result)
    if builder is not None:
        result = result.with_trace(builder.finish([each.tolist() for each in own.turns.values()]))
    if recorder is not None and recorder.error is not None:
        recorder.error.result = result
        raise recorder.error
    return result


class _LazyRecorder:
    """Makes the file with the first step, so that a run that fails before it leaves none.

    If writing fails, the run goes on without it, and `error` says why.
    """

    def __init__(self, path: Path, manifest: Manifest, force: bool) -> None:
        self._path, self._manifest, self._force = path, manifest, force
        self._recorder: SimulationRecorder | None = None
        self.error: RunError | None = None

    def add(self, signals: Signals, own: OwnCode) -> None:
        """Take a block of steps."""
        if self.error is not None:
            return
        with self._writing():
            if self._recorder is None:
                agents = list(self._manifest.members)
                self._recorder = SimulationRecorder(
                    self._path,
                    self._manifest,
                    own.plant_names,
                    force=self._force,
                    controllers=own.controller_names,
                    same_step=own.same_step,
                    turns={agents[column]: each.tolist() for column, each in own.turns.items()},
                )
            self._recorder.add(signals)

    def close(self, outcome: Result | BaseException) -> None:
        """Finish with the run's result, or with what ended it."""
        if self._recorder is not None:
            with self._writing():
                self._recorder.close(self.error or outcome)

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            self.error = self.error or cannot_write(self._path, error)
