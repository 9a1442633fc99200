"""A sweep's jobs, each some seeds of one scenario on one design, and the workers that do them."""

import contextlib
import logging
import multiprocessing
import os
import pickle
import random
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, Future, ProcessPoolExecutor
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import cache
from multiprocessing.connection import wait
from types import ModuleType
from typing import Any, Generic, TypeVar

import cloudpickle
import numpy as np
from threadpoolctl import ThreadpoolController

from h2sync.agents.usercode.calls import describe
from h2sync.agents.usercode.sharing import Values, other_code, shared_values
from h2sync.common.errors import H2SyncError
from h2sync.design import Design
from h2sync.scenario import Scenario

from ..prepare import design_quietly, has_code, own_controllers, own_plants, own_world
from ..simulation import simulate
from .columns import Columns, check_bounded

_T = TypeVar("_T")
_in_a_run = ContextVar("in_a_run", default=False)


class Parcel(Generic[_T]):
    """A value that any executor can carry, even if it holds classes from a notebook.

    It is pickled only when it leaves the process. To unpickle such a class where it was defined
    would cut its methods off from the notebook's variables.
    """

    values: Values = {}
    """Digests of what a scenario's code reaches in the process that sent it."""

    def __init__(self, value: _T) -> None:
        self.value = value
        self._pickled: bytes | None = None

    def pickled(self) -> bytes:
        """The value, pickled once however often it is sent."""
        if self._pickled is None:
            self._pickled = cloudpickle.dumps(self.value)
        return self._pickled

    def __reduce__(self) -> tuple[Any, ...]:
        if isinstance(self.value, Scenario) and not self.values:
            self.values = shared_values(_factories(self.value), imported=True)
        return _Sealed, (self.pickled(), self.values)


class _Sealed(Parcel[Any]):
    """Opened only by the job, so that a module which the worker lacks is the job's error."""

    def __init__(self, pickled: bytes, values: Values) -> None:
        self._pickled, self.values = pickled, values

    def __reduce__(self) -> tuple[Any, ...]:
        return _Sealed, (self._pickled, self.values)

    def __getattr__(self, name: str) -> Any:
        if name != "value":
            raise AttributeError(name)
        self.value = pickle.loads(self.pickled())
        return self.value


@dataclass(frozen=True)
class Outcome:
    """One row's figures by column, or its `error`. `seconds` is the time that they cover."""

    figures: dict[str, Any] = field(default_factory=dict)
    error: str | None = None
    seconds: float | None = None


@dataclass(frozen=True)
class Report:
    """A job's outcomes by seed, with what the later jobs of its case need.

    A job that was given no design returns the one that it made, or None if there is none to run.
    """

    outcomes: list[Outcome]
    design: Parcel[Design] | None = None
    warnings: list[str] = field(default_factory=list)
    effort: float = 0.0
    """Seconds of work for one run."""


def run_job(
    scenario: Parcel[Scenario],
    design: Parcel[Design] | None,
    seeds: Sequence[int | None],
    columns: Parcel[Columns],
) -> Report:
    """Simulate each seed, or for None just certify. Whatever goes wrong becomes an error."""
    certified: dict[str, Any] = {}
    with one_blas_thread():
        try:
            exact = True if columns.value.exact else None
            found = design_quietly(scenario.value, exact=exact) if design is None else design.value
            certified = columns.value.of_design(found)
            if seeds[0] is None:
                return Report([Outcome(certified)], warnings=list(scenario.value.warnings))
            found.require()
        except Exception as error:  # noqa: BLE001
            return Report([Outcome(certified, explain(error))] * len(seeds))
        factories = _factories(scenario.value) if scenario.values else ()
        warnings = dict.fromkeys(other_code(scenario.values, factories, "a worker of the sweep"))
        began = time.perf_counter()
        outcomes = [
            _outcome(scenario.value.with_run(seed=seed), found, columns.value, certified, warnings)
            for seed in seeds
        ]
        effort = (time.perf_counter() - began) / len(seeds)
    # A worker is ended without notice, and what users' code printed would be lost.
    print(end="", flush=True)
    return Report(outcomes, Parcel(found) if design is None else None, list(warnings), effort)


def _factories(scenario: Scenario) -> list[object]:
    """Those of the scenario's own code. If one cannot be made, the run will say why."""
    try:
        plants, controllers = own_plants(scenario, None), own_controllers(scenario)
        return [*plants.values(), *controllers.values(), own_world(scenario)]
    except H2SyncError:
        return []


def explain(error: BaseException) -> str:
    """The text for a row's `error`."""
    return str(error) if isinstance(error, H2SyncError) else describe(error)


def one_blas_thread() -> contextlib.AbstractContextManager[object]:
    """The workers fill the cores already, and one thread rounds alike on every machine."""
    limit: contextlib.AbstractContextManager[object] = _thread_pools().limit(limits=1)
    return limit


@cache
def _thread_pools() -> Any:
    return ThreadpoolController()


def _outcome(
    scenario: Scenario,
    design: Design,
    columns: Columns,
    certified: dict[str, Any],
    warnings: dict[str, None],
) -> Outcome:
    try:
        with _unlogged(), _seeded(scenario):
            result = simulate(scenario, design=design, trace=columns.traced)
        check_bounded(scenario, design, result)
        figures, steps = columns.of_run(result)
    except Exception as error:  # noqa: BLE001
        return Outcome(certified, explain(error))
    warnings |= dict.fromkeys(result.warnings)
    return Outcome(certified | figures, None, steps * design.step)


@contextlib.contextmanager
def _unlogged() -> Iterator[None]:
    """Each run would repeat its warnings. The sweep gives them once."""
    for name in ("h2sync", "h2sync.agent"):
        logging.getLogger(name).addFilter(_is_outside_a_run)
    token = _in_a_run.set(True)
    try:
        yield
    finally:
        _in_a_run.reset(token)


@contextlib.contextmanager
def _seeded(scenario: Scenario) -> Iterator[None]:
    """Users' code may draw from the global generators, which forked workers would have alike."""
    if not has_code(scenario):
        yield
        return
    before, seed = (random.getstate(), np.random.get_state()), scenario.run.seed
    random.seed(seed)
    np.random.seed(divmod(seed, 2**32))
    try:
        yield
    finally:
        random.setstate(before[0])
        np.random.set_state(before[1])


def _is_outside_a_run(record: logging.LogRecord) -> bool:
    return not _in_a_run.get()


class Workers:
    """Runs each job at once, in this process.

    Attributes
    ----------
    window : int
        How many jobs are worth having under way.
    ours : bool
        Whether the workers are processes that `restart` can replace.
    """

    window = 1
    ours = False

    def submit(self, job: Callable[..., Any], *arguments: Any) -> Future[Any]:
        """Start a job."""
        future: Future[Any] = Future()
        future.set_result(job(*arguments))
        return future

    def restart(self) -> None:
        """Replace the workers, after one has died."""

    def close(self) -> None:
        """End the workers, without waiting for their jobs."""


class GivenWorkers(Workers):
    """The user's executor, which stays open. It may have any number of workers."""

    window = 2_000

    def __init__(self, executor: Executor) -> None:
        self._executor = executor

    def submit(self, job: Callable[..., Any], *arguments: Any) -> Future[Any]:
        return self._executor.submit(job, *arguments)


class ProcessWorkers(Workers):
    """Processes on this machine. They end with the sweep, even if that gets `kill -9`."""

    ours = True

    def __init__(self, count: int) -> None:
        self._count, self.window = count, 2 * count
        self._start()

    def submit(self, job: Callable[..., Any], *arguments: Any) -> Future[Any]:
        return self._pool.submit(job, *arguments)

    def restart(self) -> None:
        self.close()
        self._start()

    def close(self) -> None:
        self._stop.send(None)
        self._pool.shutdown(wait=True, cancel_futures=True)
        self._stop.close()
        self._stopped.close()

    def _start(self) -> None:
        # A fork saves each worker a second of imports, but is safe only with no other thread.
        spawns = sys.platform != "linux" or threading.active_count() > 1
        context = multiprocessing.get_context("spawn" if spawns else "fork")
        self._stopped, self._stop = context.Pipe(duplex=False)
        self._pool = ProcessPoolExecutor(self._count, context, _begin, (self._stopped,))
        # Jobs start the processes, which must happen before a progress bar starts its thread.
        with _main_hidden(spawns):
            for _ in range(self._count):
                self._pool.submit(int)


def usable_cores() -> int:
    """The cores that this process may run on."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@contextlib.contextmanager
def _main_hidden(hide: bool) -> Iterator[None]:
    """A spawned process would run the user's script again, and with it the sweep."""
    main = sys.modules["__main__"]
    try:
        sys.modules["__main__"] = ModuleType("__main__") if hide else main
        yield
    finally:
        sys.modules["__main__"] = main


def _begin(stopped: Any) -> None:
    def end_with_sweep() -> None:
        wait([stopped, parent.sentinel] if parent else [stopped])
        os._exit(1)

    # Ctrl-C reaches the whole group of processes, and is the sweep's to act on.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    parent = multiprocessing.parent_process()
    threading.Thread(target=end_with_sweep, daemon=True).start()
