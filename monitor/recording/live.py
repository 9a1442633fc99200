"""A recorder on a live network."""

import asyncio
import contextlib
import logging
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Self

from h2sync.common.errors import RunError
from h2sync.common.trace import Trace
from h2sync.wire import Broker, Result
from h2sync.wire.messages.topics import Topics
from h2sync.wire.transport.connection import Connection

from ..files import PathLike, check_recording
from .loader import load_recording
from .recorder import Recorder
from .writer import cannot_write

_log = logging.getLogger("h2sync.recorder")
_PERIOD = 0.2
_LAST_STEPS = 60.0
_LARGEST_BACKLOG = 64 << 20

_Heard = tuple[str, bytes, bool, float]


class LiveRecorder:
    """Records one run, inside `async with`. Entering returns once it is subscribed.

    The file is written in a thread, so a slow disk holds up nothing else in this event loop.
    What does not fit in the backlog meanwhile is dropped, and shows as a gap. With no `out`, the
    file is a temporary one, which serves `traced`.
    """

    def __init__(
        self,
        out: PathLike | None,
        broker: Broker,
        network: str,
        *,
        force: bool = False,
        timeout: float | None = 5.0,
        only: Callable[[str], bool] | None = None,
    ) -> None:
        self._folder = None
        if out is None:
            self._folder = tempfile.TemporaryDirectory(prefix="h2sync-")
            out = Path(self._folder.name, "trace.mcap")
        self.path = check_recording(out, force)
        self._broker = broker
        self._timeout = timeout
        self._recorder = Recorder(self.path, Topics(network), force=force, only=only)
        self._backlog: list[_Heard] = []
        self._size = 0
        self._error: RunError | None = None
        self._closed = False
        self._trace: Trace | None = None

    @property
    def steps(self) -> int | None:
        """The step that the file has reached, or None while there is no file."""
        return self._recorder.writer.written if self._recorder.writer else None

    async def __aenter__(self) -> Self:
        async with contextlib.AsyncExitStack() as stack:
            if self._folder is not None:
                stack.enter_context(self._folder)
            self._thread = stack.enter_context(ThreadPoolExecutor(1, "h2sync-recorder"))
            connection = Connection(self._broker, self._recorder.subscriptions, self._receive)
            self._connection = await stack.enter_async_context(connection)
            await connection.ready(self._timeout)
            self._task = asyncio.create_task(self._pump())
            self._stack = stack.pop_all()
        return self

    async def __aexit__(self, kind: object, *exception: object) -> None:
        closed = self._finish()
        await self._stack.aclose()
        closed.result()
        if self._task.done() and not self._task.cancelled():
            self._task.result()
        if self._error is not None and kind in (None, asyncio.CancelledError):
            raise self._error

    async def ended(self, timeout: float | None = None) -> None:
        """Wait until the run's end is recorded, or writing has failed, or for `timeout`."""
        await self._connection.unless_failed(asyncio.wait([self._task], timeout=timeout))

    async def traced(self, result: Result) -> Result:
        """The result with its trace. This ends the recording, once the last steps have come."""
        if self._trace is None:
            if not self._closed:
                await self.ended(_LAST_STEPS)
                await asyncio.wrap_future(self._finish())
            if self._error is not None:
                raise self._error
            recording = await asyncio.to_thread(load_recording, self.path)
            self._trace = recording.trace
            lost = (gap for gap in recording.gaps if gap.agent not in result.absent)
            lacking = sum(gap.end - gap.first for gap in lost)
            if lacking:
                _log.warning("telemetry was lost, so the trace is NaN in %d agent steps", lacking)
        return result.with_trace(self._trace)

    def _finish(self) -> Future[None]:
        self._task.cancel()
        self._thread.submit(self._write, self._backlog, time.monotonic())
        self._backlog = []
        return self._thread.submit(self._close)

    def _receive(self, topic: str, payload: bytes, retained: bool) -> None:
        if self._size < _LARGEST_BACKLOG and not self._recorder.finished:
            self._size += len(payload) + 256
            self._backlog.append((topic, payload, retained, time.monotonic()))

    async def _pump(self) -> None:
        while not self._recorder.finished:
            await asyncio.sleep(_PERIOD)
            heard, self._backlog, self._size = self._backlog, [], 0
            job = self._thread.submit(self._write, heard, time.monotonic())
            await asyncio.shield(asyncio.wrap_future(job))

    def _write(self, heard: list[_Heard], now: float) -> None:
        try:
            for message in heard:
                self._recorder.feed(*message)
            if not self._recorder.finished:
                self._recorder.tick(now)
        except OSError as error:
            self._recorder.finished = True
            self._error = cannot_write(self.path, error)
            _log.warning("%s", self._error)

    def _close(self) -> None:
        try:
            if not self._closed:
                self._recorder.close()
        except OSError as error:
            self._error = self._error or cannot_write(self.path, error)
        self._closed = True
