"""The random numbers that docs/protocol.md fixes. Each depends on a name and a counter alone."""

import hashlib
import math
from functools import lru_cache

_MASK = 2**64 - 1


@lru_cache(maxsize=8192)
def stream(name: str) -> int:
    """The key of the stream with this name."""
    return int.from_bytes(hashlib.sha256(name.encode()).digest()[:8])


def uniform(key: int, index: int) -> float:
    """A draw above 0 and up to 1, by SplitMix64."""
    z = (key + index * 0x9E3779B97F4A7C15) & _MASK
    z = ((z ^ z >> 30) * 0xBF58476D1CE4E5B9) & _MASK
    z = ((z ^ z >> 27) * 0x94D049BB133111EB) & _MASK
    return (((z ^ z >> 31) >> 11) + 1) / 2**53


def noise(seed: int, agent: str, number: int, channel: int, step: int) -> float:
    """The standard normal draw for one channel of one disturbance."""
    key = stream(f"{seed}/{agent}/{number}/{channel}")
    radius, angle = uniform(key, 2 * step + 1), uniform(key, 2 * step + 2)
    return math.sqrt(-2 * math.log(radius)) * math.cos(2 * math.pi * angle)
