"""Calling a coroutine from code that does not await."""

import asyncio
from collections.abc import Callable, Coroutine
from concurrent.futures import Future
from typing import Any, TypeVar

from h2sync.wire.transport.runner import in_thread, run_main

_T = TypeVar("_T")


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
