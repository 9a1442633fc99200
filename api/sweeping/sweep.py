"""`sweep`: simulating every combination."""

import contextlib
import logging
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import Executor
from typing import Any

from h2sync.common.errors import SettingsError
from h2sync.common.values import Checks
from h2sync.common.wording import brief
from h2sync.scenario import load

from ..prepare import Source
from .dispatch import Dispatch
from .grid import Grid
from .job import one_blas_thread
from .table import FIGURES, Sweep
from .workers import GivenWorkers, ProcessWorkers, Workers, usable_cores

_MOST_PROCESSES = 1024
_MOST_WARNINGS = 20
_log = logging.getLogger("h2sync")


def sweep(
    scenario: Source,
    vary: Mapping[str, Iterable[Any]] | None = None,
    *,
    seeds: int = 1,
    executor: Executor | None = None,
    processes: int | None = None,
    progress: Callable[[float], None] | None = None,
) -> Sweep:
    """Simulate a scenario for every combination of some keys' values, and for several seeds.

    A run that fails or diverges records its error, and the others go on. Ctrl-C ends the sweep,
    and it returns the rows that are done.

    Parameters
    ----------
    scenario : path, mapping or Scenario
        As for `load`.
    vary : mapping of str to list, optional
        The values of each key, such as ``{"links.loss": [0, 0.1]}``. In place of a list, a
        mapping gives each value a name for the rows: ``{"H2": None, "PD": MyController}``.
    seeds : int
        The runs of each combination. Their seeds count up from the scenario's.
    executor : concurrent.futures.Executor, optional
        Where to run them, such as a Dask client's ``get_executor()``. It is left open.
    processes : int, optional
        Without an executor, how many processes to use: by default one for each core. With 1,
        everything runs in this process.
    progress : callable, optional
        Called now and then with the fraction of the runs that is done.

    Returns
    -------
    Sweep
        Its rows are the same wherever they ran.

    Raises
    ------
    ScenarioError
        A key is unknown, a value fits no combination, or there are over 100,000 runs.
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
    grid = Grid(load(scenario), {} if vary is None else vary, seeds)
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
    rows, runs = [], []
    for (case, place), outcome in sorted(dispatch.outcomes.items()):
        figures = {name: getattr(outcome, name) for name in FIGURES[1:]}
        rows.append({**grid.labels(case), FIGURES[0]: grid.seeds[place], **figures})
        known = outcome.run_cost is not None and outcome.seconds
        runs.append((case, outcome.run_cost / outcome.seconds if known else None))  # type: ignore[operator]
    warnings = list(dispatch.warnings)
    if (more := len(warnings) - _MOST_WARNINGS) > 0:
        warnings[_MOST_WARNINGS:] = [f"the runs have {more:,} more warnings"]
    if len(rows) < grid.size:
        warnings.append(f"the sweep was interrupted after {len(rows):,} of {grid.size:,} runs")
    for text in warnings:
        _log.warning("%s", text)
    certified = any(row["sampled_cost"] is not None for row in rows)
    caveats = list(dispatch.caveats) if certified else []
    return Sweep(grid.keys, rows, len(rows) < grid.size, warnings, caveats, runs)
