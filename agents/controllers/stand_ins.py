"""What the H2 controller uses in place of a sample that is missing."""

from collections.abc import Callable, Sequence
from operator import add

import msgspec
import numpy as np

from h2sync.common.arrays import Array

from .observer import Observer

# A silent neighbour's model must outlast a link that comes and goes, or such a link can make a
# stable network diverge. It ends at last, since nothing corrects it.
_PREDICTION_TIMEOUTS = 10


class _Memory(msgspec.Struct, frozen=True, array_like=True):
    names: tuple[str, ...]
    pairs: bytes
    streaks: dict[str, int]
    estimates: bytes


class StandIns:
    """Turns each link's samples into a pair whose difference the observer takes.

    For `predict`, each link has an estimate e of x_i − x_j, and w is their weighted sum. w is still
    computed on its own, so that a run without a miss has the same bits under every rule.
    """

    def __init__(self, rule: str) -> None:
        self._rule = rule
        self._names: tuple[str, ...] = ()
        self._pairs: list[bytes] = []
        self._streaks: dict[str, int] = {}
        self._estimates: list[bytes] = []

    def pair(
        self,
        observer: Observer,
        own: bytes,
        samples: Sequence[bytes | None],
        steering: Callable[[], Array | None],
    ) -> bytes:
        """For each neighbour in turn, our sample and theirs, or a pair that stands in for both."""
        if observer.names != self._names:
            self._relink(observer, 2 * len(own))
        if None in samples:
            self._pairs = self._fill(observer, own, samples, steering)
        else:
            self._pairs = [own + sample for sample in samples]  # type: ignore[operator]
            self._streaks = {}
        # Every step of a realtime run comes here, so this makes no arrays.
        if self._rule == "predict":
            self._estimates = [*map(observer.track, map(add, self._estimates, self._pairs))]
        return b"".join(self._pairs)

    def save(self) -> bytes:
        """All that is known of the links."""
        pairs, estimates = b"".join(self._pairs), b"".join(self._estimates)
        return msgspec.msgpack.encode(_Memory(self._names, pairs, self._streaks, estimates))

    def restore(self, saved: bytes) -> None:
        """Go on from what `save` returned. Raises ValueError if it is anything else."""
        memory = msgspec.msgpack.decode(saved, type=_Memory)
        self._names, self._streaks = memory.names, memory.streaks
        self._pairs = _rows(memory.pairs, len(memory.names))
        self._estimates = _rows(memory.estimates, len(memory.names))

    def _fill(
        self,
        observer: Observer,
        own: bytes,
        samples: Sequence[bytes | None],
        steering: Callable[[], Array | None],
    ) -> list[bytes]:
        timeout = observer.setup.timeout_steps
        before, self._streaks = self._streaks, {}
        pairs = []
        for link, (name, sample) in enumerate(zip(self._names, samples, strict=True)):
            if sample is not None:
                pairs.append(own + sample)
                continue
            streak = self._streaks[name] = before.get(name, 0) + 1
            if self._rule == "hold" and streak <= timeout:
                pairs.append(self._pairs[link])
            elif self._rule == "predict" and streak <= _PREDICTION_TIMEOUTS * timeout:
                pairs.append(self._predict(observer, link, own, steering()) + bytes(len(own)))
            else:
                pairs.append(bytes(2 * len(own)))
        return pairs

    def _predict(self, observer: Observer, link: int, own: bytes, steering: Array | None) -> bytes:
        """The difference to a neighbour that has the shared steering, and reacts to us alone."""
        estimate = np.frombuffer(self._estimates[link])
        reaction = observer.setup.listeners.get(self._names[link], 0.0) * (observer.F @ estimate)
        inputs = np.frombuffer(own)[len(observer.C1) :] + reaction
        if steering is not None:
            inputs[: len(steering)] -= steering
        return bytes((observer.C1 @ estimate).tobytes() + inputs.tobytes())

    def _relink(self, observer: Observer, size: int) -> None:
        """Keep what is known of the links that stay. A new one starts from zero."""
        pairs = dict(zip(self._names, self._pairs, strict=True))
        estimates = dict(zip(self._names, self._estimates, strict=True))
        self._names = names = observer.names
        self._pairs = [pairs.get(name, bytes(size)) for name in names]
        self._estimates = [estimates.get(name, bytes(8 * len(observer.F.T))) for name in names]


def _rows(packed: bytes, count: int) -> list[bytes]:
    return [row.tobytes() for row in np.frombuffer(packed).reshape((count, -1) if count else 0)]
