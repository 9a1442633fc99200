"""Time as the coordinator has lived through it."""

LONGEST_NAP = 1.0
"""The coordinator asks to be woken at least this often."""


class AwakeClock:
    """Monotonic time, less the stretches in which this process did not run.

    Every timeout goes by it. A process that was paused or starved could hear nobody meanwhile, so
    that silence says nothing about the others.
    """

    def __init__(self, now: float) -> None:
        self.asleep = 0.0
        self._last = now

    def read(self, now: float) -> float:
        """The time awake at the monotonic time `now`."""
        if now - self._last > 2 * LONGEST_NAP:
            self.asleep += now - self._last - LONGEST_NAP
        self._last = max(self._last, now)
        return now - self.asleep
