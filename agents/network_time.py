"""An agent's estimate of the coordinator's clock."""

from collections import deque

_LIKELY_DRIFT = 2e-4
_JUMP = 0.05


class Clock:
    """Fits an offset and a drift to the latest round trips, trusting the quickest most."""

    def __init__(self) -> None:
        self._source: str | None = None
        self._trips: deque[tuple[float, float, float]] = deque(maxlen=64)
        self._centre = 0.0
        self._offset = 0.0
        self._drift = 0.0
        self.known = False
        self.round_trip = 0.0

    def observe(self, source: str, sent: float, remote: float, received: float) -> None:
        """Take a reading that `source` made between two of our own."""
        trip, middle = received - sent, (sent + received) / 2
        if trip < 0:
            return
        # No delay explains a reading outside its round trip: this machine has been suspended.
        jumped = abs(remote - self.network(middle)) > trip / 2 + self.round_trip + _JUMP
        if (jumped and self.settled) or source != self._source:
            self._trips.clear()
        self._source = source
        self._trips.append((middle, remote - middle, trip))
        if len(self._trips) >= 4 or not self.known:
            self._fit()
            self.known = len(self._trips) >= 4

    def network(self, now: float) -> float:
        """The coordinator's time at our time `now`."""
        return now + self._offset + self._drift * (now - self._centre)

    def local(self, time: float) -> float:
        """Our time when the coordinator's is `time`."""
        return self._centre + (time - self._offset - self._centre) / (1 + self._drift)

    @property
    def settled(self) -> bool:
        """Whether the present estimate rests on enough readings from the present source."""
        return len(self._trips) >= 4

    def _fit(self) -> None:
        self.round_trip = best = min(trip for _, _, trip in self._trips)
        # A reading is off by at most half the time that it spent in queues.
        points = [
            (t, y, ((trip - best) / 2 + best / 10 + 5e-5) ** -2) for t, y, trip in self._trips
        ]
        total = sum(weight for _, _, weight in points)
        self._centre = sum(t * weight for t, _, weight in points) / total
        self._offset = sum(y * weight for _, y, weight in points) / total
        points = [(t - self._centre, y - self._offset, weight) for t, y, weight in points]
        # The prior keeps the drift near zero until the readings span enough time to show it.
        spread = sum(t * t * weight for t, _, weight in points) + _LIKELY_DRIFT**-2
        drift = sum(t * y * weight for t, y, weight in points) / spread
        self._drift = max(-0.1, min(0.1, drift))
