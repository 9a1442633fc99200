"""The guard around a user's plant: whatever that does, the agent sees good values or an error."""

import logging
import math
import sysconfig
import threading
import time
import traceback
from collections.abc import Callable
from pathlib import Path
from queue import Empty, SimpleQueue
from typing import Any

import numpy as np

from h2sync.common.arrays import Array
from h2sync.common.errors import PlantError, RunError
from h2sync.common.limits import SIGNAL

from ..usercode.signals import notice_signals, signalled_at
from .base import LocalPlant, PlantFactory, PlantSetup

START_TIMEOUT = 60.0
_GLANCE = 0.1
_GRACE = 1.0
_LIBRARIES = (str(Path(__file__).parents[1]), *map(sysconfig.get_path, ("stdlib", "purelib")))
_log = logging.getLogger("h2sync.agent")


class Guard(LocalPlant):
    """Makes a plant, checks all that it returns, and shifts u and y by the operating point.

    A call cannot be interrupted, only abandoned. So the plant lives in a daemon thread, unless
    `timeout` is infinite.
    """

    def __init__(
        self, name: str, make: PlantFactory, setup: PlantSetup, u0: Array, y0: Array, timeout: float
    ) -> None:
        self._name = f"the plant {name} of agent {setup.agent}"
        self._u0, self._y0, self._timeout = u0, y0, timeout
        self._states = len(setup.A)
        self._visible: bool | None = None
        self._gone = False
        self._calls: SimpleQueue[Callable[[], Any] | None] = SimpleQueue()
        self._outcomes: SimpleQueue[tuple[Any, BaseException | None]] = SimpleQueue()
        if timeout < math.inf:
            notice_signals()
            threading.Thread(target=self._work, name=self._name, daemon=True).start()
        try:
            self._plant = self._call("its start", lambda: make(setup), max(timeout, START_TIMEOUT))
        except BaseException:
            self._calls.put(None)
            raise

    def measure(self, d: Array) -> Array:
        y = self._call("measure", lambda: self._plant.measure(d.copy()))
        return self._checked(y, "y", len(self._y0)) - self._y0

    def advance(self, u: Array, d: Array) -> None:
        self._call("advance", lambda: self._plant.advance(u + self._u0, d.copy()))

    def state(self) -> Array | None:
        if self._visible is False:
            return None
        x = self._call("state", self._plant.state)
        self._visible = self._visible or x is not None
        return self._checked(x, "x", self._states) if self._visible else None

    def save(self) -> bytes | None:
        saved = self._call("save", self._plant.save)
        if not isinstance(saved, bytes | None):
            raise PlantError(f"{self._name} returned {saved!r:.60} from save, in place of bytes")
        return saved

    def restore(self, saved: bytes) -> None:
        self._call("restore", lambda: self._plant.restore(saved))

    def close(self) -> None:
        try:
            if not self._gone:
                self._call("close", self._plant.close)
        except PlantError as error:
            _log.warning("%s", error)
        finally:
            self._gone = True
            self._calls.put(None)

    def _checked(self, value: object, signal: str, size: int) -> Array:
        try:
            return as_signal(value, signal, size, finite=True)
        except PlantError as error:
            raise PlantError(f"{self._name} {error}") from None

    def _call(self, what: str, work: Callable[[], Any], timeout: float | None = None) -> Any:
        if self._timeout == math.inf:
            value, error = _attempt(work)
        else:
            self._gone = True
            self._calls.put(work)
            value, error = self._wait(what, timeout or self._timeout)
            self._gone = False
        if error is None:
            return value
        if isinstance(error, KeyboardInterrupt):
            raise error
        if isinstance(error, RunError):
            raise PlantError(f"{self._name} failed in {what}: {error}") from error
        raise PlantError(f"{self._name} failed in {what}: {describe(error)}") from error

    def _wait(self, what: str, timeout: float) -> tuple[Any, BaseException | None]:
        began = time.monotonic()
        # Counting glances, not seconds, spares a plant whose whole process was suspended.
        for _ in range(math.ceil(timeout / _GLANCE)):
            try:
                return self._outcomes.get(timeout=_GLANCE)
            except Empty:
                pass
            if began - _GRACE < signalled_at() < time.monotonic() - _GRACE:
                raise PlantError(f"{self._name} was blocked in {what} when told to stop")
        raise PlantError(
            f"{self._name} has been blocked in {what} for {timeout:g} s: if it needs that long, "
            "give it a larger timeout"
        )

    def _work(self) -> None:
        while (work := self._calls.get()) is not None:
            self._outcomes.put(_attempt(work))


def as_signal(value: Any, signal: str, size: int, *, finite: bool) -> Array:
    """A copy of `value` as a vector of floats. A single row, column or number will do."""
    try:
        array = np.asarray(value)
    except Exception:  # noqa: BLE001
        array = np.asarray(None)
    if array.dtype.kind not in "iuf":
        raise PlantError(f"gave {signal} = {value!r:.60}, which is not a vector of real numbers")
    if array.size != size or max(array.shape, default=1) != size:
        raise PlantError(
            f"gave {signal} with shape {array.shape}, but it must have shape ({size},)"
        )
    vector: Array = array.astype(float).ravel()
    if finite and not math.hypot(*vector.tolist()) < SIGNAL:
        raise PlantError(f"gave {signal} = {vector.tolist()!r:.120}, which is NaN or out of range")
    return vector


def describe(error: BaseException) -> str:
    """An exception in one line, with the last place in the user's own code that it passed."""
    frames = [
        frame
        for frame in traceback.extract_tb(error.__traceback__)
        if not frame.filename.startswith((*_LIBRARIES, "<frozen"))
    ]
    place = f" ({Path(frames[-1].filename).name}, line {frames[-1].lineno})" if frames else ""
    return f"{type(error).__name__}: {error!s:.300}".removesuffix(": ") + place


def _attempt(work: Callable[[], Any]) -> tuple[Any, BaseException | None]:
    try:
        return work(), None
    except BaseException as error:  # noqa: BLE001
        return None, error
