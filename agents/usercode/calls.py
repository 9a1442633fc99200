"""Calling users' code, so that whatever it does ends in a value or in an error that names it.

Python cannot interrupt a call. So a call runs in a `Worker` thread that we can abandon, while the
thread that waits for it keeps the time. Handing a call over costs more than a small step does.
A simulation therefore gives all its objects one worker, and takes whole blocks of steps in it.
"""

import asyncio
import contextlib
import ctypes
import logging
import math
import os
import signal
import sysconfig
import threading
import time
import traceback
from collections import Counter
from collections.abc import Callable, Iterator
from contextvars import ContextVar, copy_context
from pathlib import Path
from queue import Empty, SimpleQueue
from threading import get_ident
from typing import Any, TypeVar

from h2sync.common.errors import RunError

START_TIMEOUT = 60.0
DEFAULT_TIMEOUT = 5.0
_POLL = 0.1
_GRACE = 1.0
_LIBRARIES = (str(Path(__file__).parents[1]), *map(sysconfig.get_path, ("stdlib", "purelib")))

_log = logging.getLogger("h2sync.agent")
_T = TypeVar("_T")
_Call = tuple["GuardedCalls", str, float]
"""Whose call it is, its name and its timeout. Each call is a new tuple, and is known by that."""
_shared: ContextVar["Worker | None"] = ContextVar("shared", default=None)


class GuardedCalls:
    """All calls to one plant, controller or world. Its faults are errors of the class `error`.

    `subject` names it. An object that serves several agents in turn gives a function, which names
    the one that it is at: each of them then has the whole `timeout`. With an infinite timeout the
    calls stay in the caller's thread. None is for our own code, which may run in any.
    """

    def __init__(
        self, subject: str | Callable[[], str], error: type[RunError], timeout: float | None
    ) -> None:
        self.subject: Callable[[], str] = (lambda: subject) if isinstance(subject, str) else subject
        self._error, self._timeout = error, timeout or math.inf
        self._folder: str | None = None
        self._why_blocked: Callable[[], str | None] = lambda: None
        shared = _shared.get()
        self._worker = (shared or Worker()) if self._timeout < math.inf else None
        self._own_worker = None if shared else self._worker
        if shared is not None:
            shared.serve(timeout)

    def start(self, make: Callable[..., _T], *arguments: Any) -> _T:
        """Make the user's object. If that fails, there is nothing to `close`."""
        timeout, self._timeout = self._timeout, max(self._timeout, START_TIMEOUT)
        try:
            made: _T = self.call("its start", make, *arguments)
        except BaseException:
            self._end()
            raise
        self._timeout = timeout
        return made

    def call(self, what: str, work: Callable[..., Any], *arguments: Any) -> Any:
        """The value of `work(*arguments)`. `what` names the call in an error."""
        if (worker := self._worker) is None:
            thread, ours = None, _current_folder()
        elif worker.ident == get_ident():
            thread = worker.thread
            thread.call, ours = (self, what, self._timeout), thread.folder
        else:
            return worker.run(self.call, what, work, *arguments)
        if self._folder is not None:
            _change_folder(self._folder)
        try:
            return work(*arguments)
        except _Abandoned:
            ours = None
            raise
        except KeyboardInterrupt:
            raise
        except BaseException as error:
            cause = error if isinstance(error, RunError) else describe(error)
            raise self.fault(f"failed in {what}: {cause}") from error
        finally:
            if thread is not None:
                thread.call = None
            # Code that changes folder finds itself there again at its next call, and we never do.
            if (now := _current_folder()) == ours:
                self._folder = None
            elif ours is not None:
                self._folder = now
                _change_folder(ours)

    def last(self, what: str, work: Callable[..., object], *arguments: Any) -> None:
        """Make a call at the end, unless an earlier one is blocked. Failure is only a warning."""
        try:
            if not self.stuck:
                self.call(what, work, *arguments)
        except self._error as error:
            _log.warning("%s", error)

    def close(self, work: Callable[[], object]) -> None:
        """Make the very last call, and let the thread go."""
        try:
            self.last("close", work)
        finally:
            self._end()

    @property
    def stuck(self) -> bool:
        """Whether a call was abandoned, so that the object must not be called again."""
        return self._worker is not None and self in self._worker.stuck

    def explain_with(self, why_blocked: Callable[[], str | None]) -> None:
        """Ask this for the cause and the cure when a call is blocked."""
        self._why_blocked = why_blocked

    def fault(self, predicate: object) -> RunError:
        """The error that says this of the user's object."""
        return self._error(f"{self.subject()} {predicate}")

    def blocked(self, what: str, timeout: float) -> RunError:
        """The error for a call that has taken too long."""
        why = self._why_blocked() or "if it needs that long, give it a larger timeout"
        return self.fault(f"has been blocked in {what} for {timeout:g} s: {why}")

    def _end(self) -> None:
        if self._own_worker is not None:
            self._own_worker.end()


class Worker:
    """A daemon thread for users' code. One that is abandoned is replaced at the next call."""

    def __init__(self) -> None:
        self.thread = _Thread()
        self.ident: int | None = None
        self.stuck: set[GuardedCalls] = set()
        self._timeouts: set[float | None] = set()

    @contextlib.contextmanager
    def shared(self) -> Iterator[None]:
        """Be the worker of all `GuardedCalls` that are made in this block."""
        token = _shared.set(self)
        try:
            yield
        finally:
            _shared.reset(token)

    def serve(self, timeout: float | None) -> None:
        """Note the timeout of one more object."""
        self._timeouts.add(timeout)

    def host(self, work: Callable[..., _T], *arguments: Any) -> _T:
        """Do work that makes many guarded calls, in the thread where that is quickest."""
        if math.inf in self._timeouts or not any(self._timeouts):
            return work(*arguments)
        return self.run(work, *arguments)

    def run(self, work: Callable[..., _T], *arguments: Any) -> _T:
        """Do the work in the thread, and keep the time of its guarded calls from here."""
        thread = self.thread
        if self.ident is None:
            _note_signals()
            thread.start()
            self.ident = thread.ident
        thread.folder = _current_folder()
        try:
            thread.jobs.put((work, arguments))
            value, error = self._wait()
        except BaseException:
            self._abandon()
            raise
        if error is not None:
            raise error
        found: _T = value
        return found

    def end(self) -> None:
        """Let the thread go."""
        self.thread.jobs.put(None)
        self.thread, self.ident = _Thread(), None

    def _wait(self) -> tuple[Any, BaseException | None]:
        began, watched, polls = time.monotonic(), None, None
        while True:
            try:
                return self.thread.outcomes.get(timeout=_POLL)
            except Empty:
                if (call := self.thread.call) is None:
                    continue
            if call is not watched or polls is None:
                watched, polls = call, Counter[str]()
            owner, what, timeout = call
            # Polls are counted, not seconds, so a pause of the whole process is no timeout.
            polls[subject := owner.subject()] += 1
            if began - _GRACE < _SignalNoter.latest < time.monotonic() - _GRACE:
                self.stuck.add(owner)
                raise owner.fault(f"was blocked in {what} when told to stop")
            if polls[subject] * _POLL >= timeout:
                self.stuck.add(owner)
                raise owner.blocked(what, timeout)

    def _abandon(self) -> None:
        """End the work at its next line of Python, lest an endless loop hold a core for good."""
        thread = self.thread
        ctypes.pythonapi.PyThreadState_SetAsyncExc(
            ctypes.c_ulong(self.ident or 0), ctypes.py_object(_Abandoned)
        )
        try:
            unwound = isinstance(thread.outcomes.get(timeout=_POLL)[1], _Abandoned)
        except Empty:
            unwound = False
        if thread.folder is not None:
            _change_folder(thread.folder)
        if not unwound:
            if (call := thread.call) is not None:
                self.stuck.add(call[0])
            self.end()


class _Thread(threading.Thread):
    def __init__(self) -> None:
        super().__init__(name="h2sync user code", daemon=True)
        self.jobs: SimpleQueue[tuple[Callable[..., Any], Any] | None] = SimpleQueue()
        self.outcomes: SimpleQueue[tuple[Any, BaseException | None]] = SimpleQueue()
        self.call: _Call | None = None
        self.folder: str | None = None
        """The process's working folder when the present job began."""
        self._context = copy_context()

    def run(self) -> None:
        with contextlib.suppress(_Abandoned):
            while (job := self.jobs.get()) is not None:
                try:
                    self.outcomes.put((self._context.run(job[0], *job[1]), None))
                except BaseException as error:  # noqa: BLE001
                    self.outcomes.put((None, error))


class _Abandoned(BaseException):
    """Nobody waits for this work any more."""


def describe(error: BaseException) -> str:
    """An exception in one line, with the last place in the user's own code that it passed."""
    frames = [
        frame
        for frame in traceback.extract_tb(error.__traceback__)
        if not frame.filename.startswith((*_LIBRARIES, "<frozen"))
    ]
    place = f" ({Path(frames[-1].filename).name}, line {frames[-1].lineno})" if frames else ""
    return f"{type(error).__name__}: {error!s:.300}".removesuffix(": ") + place


class WorkingFolder:
    """Undoes a change of working folder within the `with`, and keeps that folder as `theirs`."""

    def __init__(self) -> None:
        self.theirs: str | None = None
        self._ours: str | None = None

    def __enter__(self) -> None:
        self._ours = _current_folder()

    def __exit__(self, *_: object) -> None:
        if self._ours not in (None, now := _current_folder()):
            self.theirs = now
            _change_folder(str(self._ours))


def _current_folder() -> str | None:
    try:
        return os.getcwd()  # noqa: PTH109
    except OSError:
        return None


def _change_folder(folder: str) -> None:
    with contextlib.suppress(OSError):
        os.chdir(folder)


class _SignalNoter:
    """Notes the time, and passes the signal on."""

    latest = -math.inf

    def __init__(self, handler: Callable[..., Any]) -> None:
        self._handler = handler

    def __call__(self, number: int, frame: object) -> None:
        _SignalNoter.latest = time.monotonic()
        self._handler(number, frame)


def _note_signals() -> None:
    """Wrap the event loop's handlers, which `run_main` takes away again when it ends."""
    try:
        asyncio.get_running_loop()
    except RuntimeError:
        return
    if threading.current_thread() is threading.main_thread():
        for number in (signal.SIGINT, signal.SIGTERM):
            handler = signal.getsignal(number)
            if callable(handler) and not isinstance(handler, _SignalNoter):
                signal.signal(number, _SignalNoter(handler))
