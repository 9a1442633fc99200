"""Running a coroutine as a program's main task, on any platform."""

import asyncio
import contextlib
import os
import signal
import socket
import sys
import threading
import time
from collections.abc import Callable, Coroutine, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

from h2sync.common.errors import SettingsError
from h2sync.wire.clock import monotonic

_T = TypeVar("_T")
_WINDOWS_SOCKETS = 510


def run_main(
    main: Coroutine[Any, Any, _T],
    on_signal: Callable[[int], bool] | None = None,
    *,
    fast: bool = False,
) -> _T | None:
    """Run `main` on a selector event loop, which the MQTT client needs on Windows too.

    SIGINT and SIGTERM cancel it, and the result is then None. The first of them goes to
    `on_signal` instead, if that returns True. With `fast`, uvloop serves where it is installed,
    which takes a quarter off an agent's own time per step.
    """
    new_loop: Callable[[], asyncio.AbstractEventLoop] = _FineLoop
    if fast and sys.platform != "win32":
        with contextlib.suppress(ImportError):
            from uvloop import new_event_loop

            new_loop = new_event_loop
    with _fine_timers(), asyncio.Runner(loop_factory=new_loop) as runner:
        loop = runner.get_loop()
        loop.set_default_executor(_DaemonThreads())
        task = loop.create_task(main)
        handlers = [on_signal] if on_signal else []

        def interrupt(number: int) -> None:
            if not (handlers and handlers.pop()(number)) and not task.cancelling():
                task.cancel()

        previous = {}
        # A signal may land in another thread, and must wake the loop all the same.
        bell, ringer = socket.socketpair()
        ringer.setblocking(False)
        loop.add_reader(bell, bell.recv, 64)
        if threading.current_thread() is threading.main_thread():
            wakeup = signal.set_wakeup_fd(ringer.fileno(), warn_on_full_buffer=False)
            for number in (signal.SIGINT, signal.SIGTERM):
                previous[number] = signal.signal(
                    number, lambda got, _: loop.call_soon_threadsafe(interrupt, got)
                )
        try:
            return loop.run_until_complete(task)
        except asyncio.CancelledError:
            return None
        finally:
            for number, handler in previous.items():
                signal.signal(number, handler)
            if previous:
                signal.set_wakeup_fd(wakeup)
            loop.remove_reader(bell)
            bell.close()
            ringer.close()


def allow_open_files(needed: int) -> None:
    """Raise this process's limit on open files, and say so if it cannot reach `needed`."""
    if sys.platform == "win32":
        return
    import resource

    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if hard != resource.RLIM_INFINITY and hard < needed:
        raise SettingsError(
            f"this needs {needed} open files, but the limit is {hard}: raise it with `ulimit -n`"
        )
    if soft != resource.RLIM_INFINITY and soft < needed:
        resource.setrlimit(resource.RLIMIT_NOFILE, (needed, hard))


def check_sockets(needed: int, cure: str) -> None:
    """Refuse more connections than one event loop can watch on Windows, where select() has 512."""
    if sys.platform == "win32" and needed > _WINDOWS_SOCKETS:
        raise SettingsError(
            f"this needs {needed:,} connections in one process, but Windows allows "
            f"{_WINDOWS_SOCKETS}: {cure}"
        )


def wait_for_end(pipe: int) -> None:
    """Block until the other end of a pipe, on which nothing more is written, has been closed."""
    if sys.platform == "win32":
        import _winapi
        import msvcrt

        # A read that waits on standard input holds a lock that loading a library such as
        # scipy's needs, so look without reading.
        with contextlib.suppress(OSError):
            while not _winapi.PeekNamedPipe(msvcrt.get_osfhandle(pipe))[0]:
                time.sleep(0.05)
    else:
        os.read(pipe, 1)


def in_thread(work: Callable[[], _T]) -> Future[_T]:
    """Run `work` in a thread that does not keep the program from exiting."""
    return _DaemonThreads().submit(work)


class _FineLoop(asyncio.SelectorEventLoop):
    """Times its callbacks by our clock, where Python's own is coarse."""

    def __init__(self) -> None:
        super().__init__()
        self._clock_resolution = time.get_clock_info("perf_counter").resolution

    def time(self) -> float:
        return monotonic()


@contextlib.contextmanager
def _fine_timers() -> Iterator[None]:
    """Windows ends a wait only at its next tick, every 15.6 ms unless a program asks for more."""
    with contextlib.ExitStack() as stack:
        if sys.platform == "win32":
            import ctypes

            ctypes.windll.winmm.timeBeginPeriod(1)
            stack.callback(ctypes.windll.winmm.timeEndPeriod, 1)
        yield


class _DaemonThreads(ThreadPoolExecutor):
    """The standard pool is joined at exit, so a hanging connect would outlast SIGTERM."""

    def submit(self, work: Callable[..., _T], /, *args: Any, **kwargs: Any) -> Future[_T]:
        future: Future[_T] = Future()

        def call() -> None:
            if future.set_running_or_notify_cancel():
                try:
                    future.set_result(work(*args, **kwargs))
                except BaseException as error:  # noqa: BLE001
                    future.set_exception(error)

        threading.Thread(target=call, daemon=True).start()
        return future


def run_blocking(main: Callable[[], Coroutine[Any, Any, _T]]) -> _T:
    """Run `main` in a thread with a loop of its own, as a notebook's loop is taken already."""
    started: Future[asyncio.Task[Any]] = Future()

    async def announce() -> _T:
        task = asyncio.create_task(main())
        started.set_result(task)
        return await task

    job = in_thread(lambda: run_main(announce()))
    try:
        return job.result()  # type: ignore[return-value]
    finally:
        if not job.done():
            task = started.result()
            task.get_loop().call_soon_threadsafe(task.cancel)
            job.exception()
