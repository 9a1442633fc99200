"""Seeded chance: noise, and the samples that loss, latency and outages take.

The draws are counter-based: a function of a stream's name and a step, with no state to save. So
they are the same under both clocks, and after a restart.
"""

import hashlib
import math
from functools import lru_cache

from h2sync.wire.messages.links import LinkFaults, Outage

_MASK = 2**64 - 1


class Losses:
    """The faults of one link. With `burst`, loss follows a two-state (Gilbert) model.

    A sample is late if it takes longer than `deadline` seconds.
    """

    def __init__(
        self, faults: LinkFaults, seed: int, sender: str, receiver: str, deadline: float
    ) -> None:
        self._loss = loss = faults.loss
        self._after_lost = self._after_kept = loss
        if faults.burst is not None:
            self._after_lost = 1 - 1 / faults.burst
            self._after_kept = loss / (faults.burst * (1 - loss))
        self._late = faults.late_share(deadline)
        self._outages = faults.outages
        self._loss_key = _stream(f"loss/{seed}/{sender}/{receiver}")
        self._latency_key = _stream(f"latency/{seed}/{sender}/{receiver}")
        self._latest = -1, False

    def takes(self, step: int) -> bool:
        """Whether a sample that was sent at `step` is lost, late or in an outage."""
        if self._loss and self._lost(step):
            return True
        if self._late and _uniform(self._latency_key, step + 1) <= self._late:
            return True
        return bool(self._outages) and any(_covers(outage, step) for outage in self._outages)

    def _lost(self, step: int) -> bool:
        # The chain's state is found backwards, so that any step can be asked for. A step's draw
        # either settles the state whatever came before, or copies or inverts the state before it.
        # Go back to a step that is settled or known, and count the inversions on the way.
        known = self._latest
        inverted, earlier = False, step
        while earlier != known[0]:
            draw = _uniform(self._loss_key, earlier + 1)
            lost = draw <= (self._after_kept if earlier else self._loss)
            if not earlier or lost == (draw <= self._after_lost):
                break
            inverted, earlier = inverted != lost, earlier - 1
        else:
            lost = known[1]
        self._latest = step, lost != inverted
        return lost != inverted


def _covers(outage: Outage, step: int) -> bool:
    since = step - outage.first
    return since >= 0 and (since % outage.period if outage.period else since) < outage.length


@lru_cache(maxsize=8192)
def _stream(name: str) -> int:
    """The key of the stream with this name."""
    return int.from_bytes(hashlib.sha256(name.encode()).digest()[:8])


def _uniform(key: int, index: int) -> float:
    """A draw above 0 and up to 1, by SplitMix64."""
    z = (key + index * 0x9E3779B97F4A7C15) & _MASK
    z = ((z ^ z >> 30) * 0xBF58476D1CE4E5B9) & _MASK
    z = ((z ^ z >> 27) * 0x94D049BB133111EB) & _MASK
    return (((z ^ z >> 31) >> 11) + 1) / 2**53


def noise(seed: int, agent: str, number: int, channel: int, step: int) -> float:
    """The standard normal draw for one channel of one disturbance."""
    key = _stream(f"{seed}/{agent}/{number}/{channel}")
    radius, angle = _uniform(key, 2 * step + 1), _uniform(key, 2 * step + 2)
    return math.sqrt(-2 * math.log(radius)) * math.cos(2 * math.pi * angle)
