"""Stopping an agent whose signals have grown too large, before they harm its neighbours."""

import math
from collections.abc import Iterable

from h2sync.common.errors import RunError
from h2sync.wire.messages.plan import Run

from .controllers.base import Heard, Term
from .packing import UNPACK

_WILD_JUMP = 1e12
# An unstable network grows step by step, all agents together. So a sample that passes the run's
# limit is blamed on its own agent if it is _SUDDEN times larger than all before it, or _ALONE times
# larger than all that the agent has heard.
_SUDDEN = 1e4
_ALONE = 1e7


class DivergedError(RunError):
    """The signals have grown too large. They are `wild` if the neighbours' have not."""

    def __init__(self, text: str, wild: bool = False) -> None:
        super().__init__(text)
        self.wild = wild


class DivergenceCheck:
    """Holds samples to the run's limit and, in real time, refuses a wild jump below it too.

    Lockstep has only the limit, so that a run stops where `simulate` does.
    """

    def __init__(self, run: Run) -> None:
        self._limit = run.limit
        self._realtime = not run.lockstep
        self._sent: float | None = None
        self._heard: float | None = None
        self._safe = 0.0 if self._realtime else run.limit
        """No sample below this size needs a closer look."""

    def check(self, sample: bytes, step: int) -> None:
        """Raise `DivergedError` unless our sample may be sent."""
        size = math.hypot(*UNPACK[len(sample)](sample))
        if size < self._safe:
            return
        if not self._realtime:
            raise DivergedError(self._passed(step))
        self._check_wild(size, step)

    def hear(self, samples: Iterable[Heard]) -> None:
        """Note the samples that the controller gets."""
        for heard in samples if self._realtime else ():
            sample = heard.theirs if isinstance(heard, Term) else heard
            if sample is not None:
                size = math.hypot(*UNPACK[len(sample)](sample))
                if self._heard is None or size > self._heard:
                    self._heard = max(1.0, size)

    def _check_wild(self, size: float, step: int) -> None:
        before = max(self._sent or 1.0, self._heard or 1.0)
        if not size < self._limit:
            together = size < _SUDDEN * before and size < _ALONE * (self._heard or before)
            raise DivergedError(self._passed(step), wild=not together)
        # The first sample has nothing to be compared with, and x0 may be of any size.
        if self._sent is not None and size > _WILD_JUMP * before:
            raise DivergedError(
                f"y or u jumped to {size:.3g} at step {step}, though nothing that it had sent or "
                f"heard was above {before:.3g}",
                wild=True,
            )
        self._sent = max(self._sent or 1.0, size)
        self._safe = min(self._sent, self._limit)

    def _passed(self, step: int) -> str:
        return f"y or u passed {self._limit:.3g} at step {step}"
