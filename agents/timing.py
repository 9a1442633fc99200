"""Recent figures on how late something happens."""

from collections import deque


class Timing:
    """`mean` is that of the last whole period, and `worst` the largest of the last ten."""

    def __init__(self) -> None:
        self.mean: float | None = None
        self._total = 0.0
        self._count = 0
        self._worst = deque([0.0], maxlen=10)

    def add(self, seconds: float) -> None:
        """Note one delay."""
        self._total += seconds
        self._count += 1
        if seconds > self._worst[-1]:
            self._worst[-1] = seconds

    def close_period(self) -> None:
        """Begin a new period."""
        self.mean = self._total / self._count if self._count else None
        self._total, self._count = 0.0, 0
        self._worst.append(0.0)

    @property
    def worst(self) -> float | None:
        return max(self._worst) or None
