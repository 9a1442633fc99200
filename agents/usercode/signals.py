"""Noticing SIGINT and SIGTERM while users' code holds up the event loop that would act on them."""

import asyncio
import math
import signal
import threading
import time
from collections.abc import Callable
from typing import Any


class _Noting:
    """Notes the time, and passes the signal on."""

    latest = -math.inf

    def __init__(self, handler: Callable[..., Any]) -> None:
        self._handler = handler

    def __call__(self, number: int, frame: object) -> None:
        _Noting.latest = time.monotonic()
        self._handler(number, frame)


def notice_signals() -> None:
    """Wrap the event loop's handlers, which `run_main` takes away again when it ends."""
    try:
        asyncio.get_running_loop()
    except RuntimeError:
        return
    if threading.current_thread() is threading.main_thread():
        for number in (signal.SIGINT, signal.SIGTERM):
            handler = signal.getsignal(number)
            if callable(handler) and not isinstance(handler, _Noting):
                signal.signal(number, _Noting(handler))


def signalled_at() -> float:
    """The monotonic time of the latest signal."""
    return _Noting.latest
