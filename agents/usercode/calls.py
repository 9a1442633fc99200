"""Calling users' code, so that whatever it does ends in a value or in an error that names it.

Python cannot interrupt a call. So a call runs in a thread that we can abandon, while another thread
polls it and keeps the time.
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
from collections.abc import Callable
from pathlib import Path
from queue import Empty, SimpleQueue
from typing import Any, NamedTuple, TypeVar

from h2sync.common.errors import RunError

START_TIMEOUT = 60.0
DEFAULT_TIMEOUT = 5.0
_POLL = 0.1
_GRACE = 1.0
_LIBRARIES = (str(Path(__file__).parents[1]), *map(sysconfig.get_path, ("stdlib", "purelib")))
_log = logging.getLogger("h2sync.agent")

_T = TypeVar("_T")
_Outcome = tuple[Any, BaseException | None]


class GuardedCalls:
    """All calls to one plant or controller. `subject` names it in errors of the class `error`.

    A call cannot be interrupted, only abandoned. So the calls go to a daemon thread, unless
    `timeout` is infinite, or the caller is such a thread already: see `supervised`.
    """

    def __init__(self, subject: str, error: type[RunError], timeout: float) -> None:
        self._subject, self._error, self._timeout = subject, error, timeout
        self._folder = WorkingFolder()
        self._gone = False
        self._why_blocked: Callable[[], str | None] = lambda: None
        current = threading.current_thread()
        self._supervised = current if isinstance(current, _Supervised) else None
        self._thread: threading.Thread | None = None
        if timeout < math.inf and self._supervised is None:
            self._calls: SimpleQueue[tuple[Callable[..., Any], Any] | None] = SimpleQueue()
            self._outcomes: SimpleQueue[_Outcome] = SimpleQueue()
            _note_signals()
            self._thread = threading.Thread(target=self._work, name=subject, daemon=True)
            self._thread.start()

    def start(self, make: Callable[..., _T], *arguments: Any) -> _T:
        """Make the user's object. If that fails, there is nothing to `close`."""
        try:
            made: _T = self._call("its start", make, arguments, max(self._timeout, START_TIMEOUT))
        except BaseException:
            self._end()
            raise
        return made

    def call(self, what: str, work: Callable[..., Any], *arguments: Any) -> Any:
        """The value of `work(*arguments)`. `what` names the call in an error."""
        return self._call(what, work, arguments, self._timeout)

    def close(self, work: Callable[[], object]) -> None:
        """Make the last call, unless an earlier one is blocked. Its failure is only a warning."""
        try:
            if not self._gone:
                self.call("close", work)
        except self._error as error:
            _log.warning("%s", error)
        finally:
            self._end()

    def explain_with(self, why_blocked: Callable[[], str | None]) -> None:
        """Ask this for the cause and the cure when a call is blocked."""
        self._why_blocked = why_blocked

    def fault(self, predicate: object) -> RunError:
        """The error that says this of the user's object."""
        return self._error(f"{self._subject} {predicate}")

    def blocked(self, what: str, timeout: float) -> RunError:
        """The error for a call that has taken too long."""
        why = self._why_blocked() or "if it needs that long, give it a larger timeout"
        return self.fault(f"has been blocked in {what} for {timeout:g} s: {why}")

    def _call(self, what: str, work: Callable[..., Any], arguments: Any, timeout: float) -> Any:
        self._gone = True
        with self._folder:
            if self._thread is not None:
                self._calls.put((work, arguments))
                value, error = self._wait(what, timeout)
            elif self._supervised is not None:
                value, error = self._supervised.attempt(_Call(self, what, timeout), work, arguments)
            else:
                value, error = _attempt(work, arguments)
        self._gone = False
        if error is None:
            return value
        if isinstance(error, KeyboardInterrupt | _Abandoned):
            raise error
        cause = error if isinstance(error, RunError) else describe(error)
        raise self.fault(f"failed in {what}: {cause}") from error

    def _wait(self, what: str, timeout: float) -> _Outcome:
        began, polls = time.monotonic(), 0
        # Polls are counted, not seconds, so a pause of the whole process is no timeout.
        while polls * _POLL < timeout:
            try:
                return self._outcomes.get(timeout=_POLL)
            except Empty:
                polls += 1
            if began - _GRACE < _signalled_at() < time.monotonic() - _GRACE:
                raise self.fault(f"was blocked in {what} when told to stop")
        assert self._thread is not None
        _abandon(self._thread)
        raise self.blocked(what, timeout)

    def _work(self) -> None:
        try:
            while (call := self._calls.get()) is not None:
                self._outcomes.put(_attempt(*call))
        except _Abandoned:
            pass

    def _end(self) -> None:
        self._gone = True
        if self._thread is not None:
            self._calls.put(None)


def supervised(work: Callable[[], _T]) -> _T:
    """Do all of `work` in one daemon thread, and keep the time of its guarded calls from here.

    The calls then need no hand-over between threads, which costs more than a small step does.
    The error for a blocked call is raised here, so `work` cannot add the step to it.
    """
    thread = _Supervised(work)
    watched, polls = None, 0
    try:
        thread.start()
        while not thread.done.wait(_POLL):
            call = thread.call
            watched, polls = call, polls + 1 if call is watched else 0
            if call is not None and polls * _POLL >= call.timeout:
                raise call.owner.blocked(call.what, call.timeout)
    except BaseException:
        _abandon(thread)
        thread.done.wait(_POLL)
        raise
    value: _T
    value, error = thread.outcome
    if error is not None:
        raise error
    return value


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
    """Gives some user's code a working folder of its own, for the length of each `with`.

    Code that changes folder finds itself there again at its next call, and we never do.
    """

    def __init__(self) -> None:
        self.theirs: str | None = None
        self._ours: str | None = None

    def __enter__(self) -> None:
        self._ours = _current_folder()
        if self.theirs is not None:
            _change_folder(self.theirs)

    def __exit__(self, *_: object) -> None:
        if (now := _current_folder()) == self._ours:
            self.theirs = None
        elif self._ours is not None:
            self.theirs = now
            _change_folder(self._ours)


def _current_folder() -> str | None:
    try:
        return os.getcwd()  # noqa: PTH109
    except OSError:
        return None


def _change_folder(folder: str) -> None:
    with contextlib.suppress(OSError):
        os.chdir(folder)


class _Abandoned(BaseException):
    """Nobody waits for this thread any more."""


class _Call(NamedTuple):
    owner: GuardedCalls
    what: str
    timeout: float


class _Supervised(threading.Thread):
    def __init__(self, work: Callable[[], Any]) -> None:
        super().__init__(name="h2sync supervised", daemon=True)
        self._work = work
        self.call: _Call | None = None
        """The call in progress. Each is a new object, by which the supervisor tells them apart."""
        self.outcome: _Outcome = None, None
        self.done = threading.Event()

    def run(self) -> None:
        try:
            self.outcome = _attempt(self._work, ())
            self.done.set()
        except _Abandoned:
            pass

    def attempt(self, call: _Call, work: Callable[..., Any], arguments: Any) -> _Outcome:
        self.call = call
        outcome = _attempt(work, arguments)
        self.call = None
        return outcome


def _attempt(work: Callable[..., Any], arguments: Any) -> _Outcome:
    try:
        return work(*arguments), None
    except BaseException as error:  # noqa: BLE001
        return None, error


def _abandon(thread: threading.Thread) -> None:
    """End the thread at its next line of Python, lest an endless loop hold a core for good."""
    if thread.ident is not None and thread.is_alive():
        ctypes.pythonapi.PyThreadState_SetAsyncExc(
            ctypes.c_ulong(thread.ident), ctypes.py_object(_Abandoned)
        )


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


def _signalled_at() -> float:
    """The monotonic time of the latest signal."""
    return _SignalNoter.latest
