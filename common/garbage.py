"""Python's garbage collector, in a process that holds a large network."""

import contextlib
import gc
import threading
from collections.abc import Iterator

_CROWD = 50
_lock = threading.Lock()
_thresholds: list[int] = []
"""The program's own, and then one for each large network that is running."""


@contextlib.contextmanager
def fewer_collections(agents: int) -> Iterator[None]:
    """Thousands of agents are a million objects, which Python would search again and again."""
    if agents < _CROWD or not gc.get_threshold()[0]:
        yield
        return
    wanted = 50 * agents
    with _lock:
        _thresholds.extend([wanted] if _thresholds else [gc.get_threshold()[0], wanted])
        gc.set_threshold(max(_thresholds))
    try:
        yield
    finally:
        with _lock:
            _thresholds.remove(wanted)
            gc.set_threshold(max(_thresholds))
            if len(_thresholds) == 1:
                _thresholds.clear()
