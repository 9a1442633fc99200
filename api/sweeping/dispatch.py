"""Handing a sweep's jobs to the workers, and collecting their outcomes."""

import math
import pickle
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import BrokenExecutor, CancelledError, Future
from dataclasses import dataclass, replace
from queue import Empty, SimpleQueue

from h2sync.common.errors import InputError, ScenarioError
from h2sync.design import Design
from h2sync.scenario import Scenario

from .caveats import caveats
from .grid import Case, Grid
from .job import Outcome, Parcel, Report, explain, run_job
from .workers import Workers

# Long enough to hide the cost of sending a job, and short enough for Ctrl-C to lose little.
_JOB_SECONDS = 0.1
_FEWEST_JOBS = 8
_CRASH = "the process that ran it died: its code may have crashed, or run out of memory"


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
    """

    def __init__(self, grid: Grid, workers: Workers) -> None:
        self.outcomes: dict[tuple[Case, int], Outcome] = {}
        self.warnings: dict[str, None] = {}
        self.caveats: dict[str, None] = {}
        self._grid, self._workers, self._cases = grid, workers, iter(grid)
        self._ready: deque[_Job] = deque()
        self._suspects: deque[_Job] = deque()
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
        while len(self._under_way) < (1 if self._suspects else self._workers.window):
            if (job := self._suspects[0] if self._suspects else self._next_job()) is None:
                break
            seeds = [self._grid.seeds[place] for place in job.places]
            try:
                future = self._workers.submit(run_job, job.scenario, job.design, seeds)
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
            self.caveats |= dict.fromkeys(caveats(scenario.value))
            if self._workers.ours:
                _check_sendable(scenario)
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
        self.warnings |= dict.fromkeys(report.warnings)
        del self._under_way[future]
        if self._suspects:
            self._suspects.popleft()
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
        if not self._suspects:
            self._suspects += (replace(j, places=range(i, i + 1)) for j in jobs for i in j.places)
            return
        job = self._suspects.popleft()
        self._fail(job.case, job.places, _CRASH)
        # The design died with it, so the next seed makes another.
        if job.design is None and (place := job.places.stop) < len(self._grid.seeds):
            self._suspects.append(replace(job, places=range(place, place + 1)))

    def _fail(self, case: Case, places: range, error: str) -> None:
        self._record(case, places, [Outcome(error=error)] * len(places))

    def _record(self, case: Case, places: range, outcomes: Sequence[Outcome]) -> None:
        self.outcomes |= {(case, i): each for i, each in zip(places, outcomes, strict=True)}


def _check_sendable(scenario: Parcel[Scenario]) -> None:
    try:
        scenario.pickled()
    except (pickle.PicklingError, TypeError, AttributeError) as error:
        raise ScenarioError(
            f"a plant or a controller cannot be sent to another process ({error}): let it open "
            "files and locks in its __init__, or sweep with processes=1"
        ) from None
