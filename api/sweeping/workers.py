"""Where a sweep's jobs run: in this process, in processes of ours, or on the user's executor."""

import contextlib
import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future, ProcessPoolExecutor
from multiprocessing.connection import wait
from types import ModuleType
from typing import Any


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
    # Windows cannot wait for more processes than this.
    return min(os.cpu_count() or 1, 61)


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
