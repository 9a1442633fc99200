"""`sweep`: cutting the combinations into jobs, and gathering their outcomes."""

import contextlib
import logging
import math
import pickle
import re
import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future
from dataclasses import dataclass, replace
from queue import Empty, SimpleQueue
from typing import Any

from h2sync.common.errors import InputError, ScenarioError, SettingsError
from h2sync.common.values import Checks
from h2sync.common.wording import brief
from h2sync.design import Design
from h2sync.scenario import AgentSettings, Scenario, load
from h2sync.scenario.variation import split_key

from ..prepare import Source
from .columns import FIGURES, Metrics
from .grid import SEED, Case, Grid
from .table import Sweep
from .workers import (
    GivenWorkers,
    Outcome,
    Parcel,
    ProcessWorkers,
    Report,
    Workers,
    explain,
    one_blas_thread,
    run_job,
    usable_cores,
)

_NO_MATCH = "so run_cost per second need not match it"
# Long enough to hide the cost of sending a job, and short enough for Ctrl-C to lose little.
_JOB_SECONDS = 0.1
_FEWEST_JOBS = 8
_CRASH = "the process that ran it died: its code may have crashed, or run out of memory"
_MOST_PROCESSES = 1024
_MOST_ON_WINDOWS = 61
"""Windows cannot wait for more processes than this."""
_MOST_WARNINGS = 20
_IDLE_PARAMETER = re.compile(r"the parameter \S+ has no effect")
_log = logging.getLogger("h2sync")


def _cost_caveats(scenario: Scenario) -> Iterator[str]:
    """A sentence for each difference between what sampled_cost and run_cost measure."""
    agents, leaders = scenario.agents, scenario.graph.leaders
    if not all(_has_unit_noise(each) for name, each in agents.items() if name not in leaders):
        yield (
            "sampled_cost is the cost per second under noise of value 1 on every channel of every "
            f"agent. These runs have other disturbances, {_NO_MATCH}"
        )
    if any(agents[name].disturbances for name in leaders):
        yield (
            f"sampled_cost leaves out the leader's disturbances, which these runs have, {_NO_MATCH}"
        )
    if scenario.design.integral:
        yield (
            "with integral action, sampled_cost also counts a drifting load and the integrators' "
            f"rates. A run has no such load and counts no rates, {_NO_MATCH}"
        )


def _has_unit_noise(agent: AgentSettings) -> bool:
    found = agent.disturbances
    lasting = [each for each in found if each.kind == "noise" and not (each.at or each.duration)]
    return len(found) == len(lasting) == 1 and set(found[0].value) <= {1, -1}


@dataclass(frozen=True)
class _Job:
    case: Case
    scenario: Parcel[Scenario]
    design: Parcel[Design] | None
    places: range
    """Which of the grid's seeds."""


class Dispatch:
    """A case's first job makes its design and runs one seed. The other seeds then share that.

    `outcomes` holds what is done, by case and place of the seed, also after an interruption.
    `warnings` has the cases that gave each.
    """

    def __init__(self, grid: Grid, workers: Workers) -> None:
        self.outcomes: dict[tuple[Case, int], Outcome] = {}
        self.warnings: dict[str, set[Case]] = {}
        self.caveats: dict[str, None] = {}
        self._grid, self._workers, self._cases = grid, workers, iter(grid)
        self._columns = Parcel(grid.columns)
        if workers.ours:
            _check_sendable(self._columns, "a metric")
        self._ready: deque[_Job] = deque()
        self._run_alone: deque[_Job] = deque()
        self._under_way: dict[Future[Report], _Job] = {}
        self._finished: SimpleQueue[Future[Report]] = SimpleQueue()

    def run(self, progress: Callable[[float], None]) -> None:
        """Do all jobs."""
        try:
            while self._submit():
                # Windows hears Ctrl-C only between waits.
                try:
                    future = self._finished.get(timeout=0.5)
                except Empty:
                    continue
                self._collect(future)
                progress(len(self.outcomes) / self._grid.size)
        except BaseException:
            for future, job in self._under_way.items():
                if future.done() and not future.cancelled() and future.exception() is None:
                    self._record(job.case, job.places, future.result().outcomes)
                elif not self._workers.ours:
                    future.cancel()
            raise

    def _submit(self) -> bool:
        """Fill the window, and say whether anything is under way."""
        # Jobs that were under way when a worker died run alone, which shows whose fault it was.
        while len(self._under_way) < (1 if self._run_alone else self._workers.window):
            if (job := self._run_alone[0] if self._run_alone else self._next_job()) is None:
                break
            seeds = [self._grid.seeds[place] for place in job.places]
            try:
                future = self._workers.submit(
                    run_job, job.scenario, job.design, seeds, self._columns
                )
            except RuntimeError as error:
                future = Future()
                future.set_exception(error)
            self._under_way[future] = job
            future.add_done_callback(self._finished.put)
        return bool(self._under_way)

    def _next_job(self) -> _Job | None:
        if self._ready:
            return self._ready.popleft()
        for case in self._cases:
            try:
                scenario = Parcel(self._grid.scenario(case))
            except InputError as error:
                self._fail(case, range(len(self._grid.seeds)), str(error))
                continue
            self.caveats |= dict.fromkeys(_cost_caveats(scenario.value))
            if self._workers.ours:
                _check_sendable(scenario, "a plant or a controller")
            return _Job(case, scenario, None, range(1))
        return None

    def _collect(self, future: Future[Report]) -> None:
        if (job := self._under_way.get(future)) is None:
            return
        try:
            report = future.result()
        except (Exception, CancelledError) as error:  # noqa: BLE001
            if isinstance(error, BrokenExecutor) and self._workers.ours:
                self._recover()
                return
            report = Report([Outcome(error=f"the executor failed: {explain(error)}")])
            report = replace(report, outcomes=report.outcomes * len(job.places))
        self._record(job.case, job.places, report.outcomes)
        for text in report.warnings:
            self.warnings.setdefault(text, set()).add(job.case)
        del self._under_way[future]
        if self._run_alone:
            self._run_alone.popleft()
        if job.design is None:
            self._follow(job, report)

    def _follow(self, first: _Job, report: Report) -> None:
        """Queue the other seeds of a case, or let them share the error that left it no design."""
        rest = range(first.places.stop, len(self._grid.seeds))
        if report.design is None:
            self._record(first.case, rest, report.outcomes[:1] * len(rest))
            return
        size = math.ceil(min(_JOB_SECONDS / (report.effort + 1e-9), len(rest) / _FEWEST_JOBS)) or 1
        for at in range(0, len(rest), size):
            self._ready.append(replace(first, design=report.design, places=rest[at : at + size]))

    def _recover(self) -> None:
        self._workers.restart()
        jobs, self._under_way = list(self._under_way.values()), {}
        if not self._run_alone:
            self._run_alone += (replace(j, places=range(i, i + 1)) for j in jobs for i in j.places)
            return
        job = self._run_alone.popleft()
        self._fail(job.case, job.places, _CRASH)
        # The design died with it, so the next seed makes another.
        if job.design is None and (place := job.places.stop) < len(self._grid.seeds):
            self._run_alone.append(replace(job, places=range(place, place + 1)))

    def _fail(self, case: Case, places: range, error: str) -> None:
        self._record(case, places, [Outcome(error=error)] * len(places))

    def _record(self, case: Case, places: range, outcomes: Sequence[Outcome]) -> None:
        self.outcomes |= {(case, i): each for i, each in zip(places, outcomes, strict=True)}


def _check_sendable(parcel: Parcel[Any], what: str) -> None:
    try:
        parcel.pickled()
    except (pickle.PicklingError, TypeError, AttributeError) as error:
        raise ScenarioError(
            f"{what} cannot be sent to another process ({error}): let it open "
            "files and locks itself, or sweep with processes=1"
        ) from None


def sweep(
    scenario: Source,
    vary: Mapping[str, Iterable[Any]] | None = None,
    *,
    seeds: int = 1,
    executor: Executor | None = None,
    processes: int | None = None,
    progress: Callable[[float], None] | None = None,
    metrics: Metrics = None,
    skip: float = 0.0,
) -> Sweep:
    """Simulate a scenario for every combination of some keys' values, and for several seeds.

    A run that fails or explodes records its error, and the others go on. Ctrl-C ends the sweep,
    and it returns the rows that are done.

    Parameters
    ----------
    scenario : path, mapping or Scenario
        As for `load`.
    vary : mapping of str to list, optional
        The values of each key, such as ``{"links.loss": [0, 0.1]}``. In place of a list, a
        mapping gives each value a name for the rows: ``{"H2": None, "PD": MyController}``.
    seeds : int
        The runs of each combination. Their seeds count up from the scenario's. With 0, the rows
        hold the certificate's figures, and nothing is simulated.
    executor : concurrent.futures.Executor, optional
        Where to run them, such as a Dask client's ``get_executor()``. It is left open.
    processes : int, optional
        Without an executor, how many processes to use: by default one for each core. With 1,
        everything runs in this process.
    progress : callable, optional
        Called now and then with the fraction of the runs that is done.
    metrics : list of str, or mapping of str to callable, optional
        More columns: those of `Trace.metrics`, or the certificate's `time_constant`, `peak_gain`,
        `string_gain`, `gain_margin`, `max_delay` and `max_loss`. A mapping names your own
        functions, each from a `Trace` to a number.
    skip : float
        Leave this many seconds at the start out of all figures of a run.

    Returns
    -------
    Sweep
        Its rows are the same wherever they ran.

    Raises
    ------
    ScenarioError
        A key or a metric is unknown, a value fits no combination, `skip` leaves nothing of a run,
        or there are over 100,000 runs.
    SettingsError
        `executor` or `processes` cannot be used.

    Examples
    --------
    >>> import h2sync
    >>> scenario = h2sync.demo().with_run(step=0.05, duration=2)
    >>> found = h2sync.sweep(scenario, {"links.loss": [0, 0.2]}, seeds=2, processes=1)
    >>> [(row["links.loss"], row["run.seed"], round(row["sampled_cost"], 2)) for row in found.rows]
    [(0, 0, 22.35), (0, 1, 22.35), (0.2, 0, 23.4), (0.2, 1, 23.4)]
    """
    grid = Grid(load(scenario), {} if vary is None else vary, seeds, metrics, skip)
    with open_workers(grid, executor, processes) as workers:
        return run_grid(grid, workers, progress)


@contextlib.contextmanager
def open_workers(grid: Grid, executor: Executor | None, processes: int | None) -> Iterator[Workers]:
    """The workers that `sweep`'s arguments ask for."""
    if executor is not None and processes is not None:
        raise SettingsError("give executor or processes, not both: an executor has its own workers")
    if executor is not None and not hasattr(executor, "submit"):
        raise SettingsError(f"executor is {brief(executor)}, but must be an Executor")
    wanted = usable_cores() if processes is None else processes
    count = min(Checks(SettingsError).whole(wanted, "processes", 1, _MOST_PROCESSES), grid.size)
    if sys.platform == "win32":
        count = min(count, _MOST_ON_WINDOWS)
    # Threads share this setting, and would otherwise undo it for each other.
    with one_blas_thread():
        if executor is not None:
            workers: Workers = GivenWorkers(executor)
        else:
            workers = ProcessWorkers(count) if count > 1 else Workers()
        with contextlib.closing(workers):
            yield workers


def run_grid(grid: Grid, workers: Workers, progress: Callable[[float], None] | None) -> Sweep:
    """Do the runs, until all are done or Ctrl-C is pressed."""
    dispatch = Dispatch(grid, workers)
    with contextlib.suppress(KeyboardInterrupt):
        dispatch.run(progress or (lambda fraction: None))
    rows, runs, metrics = [], [], tuple(grid.columns.metrics)
    blank = dict.fromkeys((*FIGURES, *metrics))
    for (case, place), outcome in sorted(dispatch.outcomes.items()):
        figures = outcome.figures | {SEED: grid.seeds[place], "error": outcome.error}
        rows.append(grid.labels(case) | blank | figures)
        cost, seconds = outcome.figures.get("run_cost"), outcome.seconds
        runs.append((case, cost / seconds if cost is not None and seconds else None))
    ran = {case for (case, _), outcome in dispatch.outcomes.items() if outcome.error is None}
    warnings = _step_warnings(grid.keys, rows) + [
        text
        for text, cases in dispatch.warnings.items()
        # Where laws are compared, a parameter of one is idle under the others.
        if cases >= ran or not _IDLE_PARAMETER.match(text)
    ]
    if (more := len(warnings) - _MOST_WARNINGS) > 0:
        warnings[_MOST_WARNINGS:] = [f"the runs have {more:,} more warnings"]
    if len(rows) < grid.size:
        warnings.append(f"the sweep was interrupted after {len(rows):,} of {grid.size:,} runs")
    for text in warnings:
        _log.warning("%s", text)
    certified = any(row["sampled_cost"] is not None for row in rows)
    caveats = list(dispatch.caveats) if certified and grid.seeds[0] is not None else []
    return Sweep(grid.keys, rows, len(rows) < grid.size, warnings, caveats, runs, metrics)


def _step_warnings(keys: Sequence[str], rows: Sequence[Mapping[str, Any]]) -> list[str]:
    """A sentence if the design has chosen different steps, which hides what a delay costs."""
    steps = {row["step"] for row in rows} - {None}
    if len(steps) < 2 or any(split_key(key) in (["run", "step"], ["plant", "dt"]) for key in keys):
        return []
    return [
        f"the rows have different steps, from {min(steps):g} to {max(steps):g} s, since the design "
        "chose one for each: give run.step or --step, so that they can be compared"
    ]
