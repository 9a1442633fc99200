"""What the H2 controller uses in place of a sample that is missing."""

from collections.abc import Callable, Sequence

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
        self._pairs = b""
        self._streaks: dict[str, int] = {}
        self._estimates: Array = np.zeros((0, 0))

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
            self._pairs = own + own.join(samples) if samples else b""  # type: ignore[arg-type]
            self._streaks = {}
        if self._rule == "predict" and samples:
            pairs = np.frombuffer(self._pairs).reshape(len(samples), 2, -1)
            moved = (pairs[:, 0] - pairs[:, 1]) @ observer.intake.T
            self._estimates = self._estimates @ observer.transition.T + moved
        return self._pairs

    def save(self) -> bytes:
        """All that is known of the links."""
        memory = _Memory(self._names, self._pairs, self._streaks, self._estimates.tobytes())
        return msgspec.msgpack.encode(memory)

    def restore(self, saved: bytes) -> None:
        """Go on from what `save` returned. Raises ValueError if it is anything else."""
        memory = msgspec.msgpack.decode(saved, type=_Memory)
        self._names, self._pairs, self._streaks = memory.names, memory.pairs, memory.streaks
        shape = (len(memory.names), -1) if memory.names else (0, 0)
        self._estimates = np.frombuffer(memory.estimates).reshape(shape)

    def _fill(
        self,
        observer: Observer,
        own: bytes,
        samples: Sequence[bytes | None],
        steering: Callable[[], Array | None],
    ) -> bytes:
        size, timeout = 2 * len(own), observer.setup.timeout_steps
        before, self._streaks = self._streaks, {}
        pairs = []
        for link, (name, sample) in enumerate(zip(self._names, samples, strict=True)):
            if sample is not None:
                pairs.append(own + sample)
                continue
            streak = self._streaks[name] = before.get(name, 0) + 1
            if self._rule == "hold" and streak <= timeout:
                pairs.append(self._pairs[link * size : (link + 1) * size])
            elif self._rule == "predict" and streak <= _PREDICTION_TIMEOUTS * timeout:
                pairs.append(self._predict(observer, link, own, steering()) + bytes(len(own)))
            else:
                pairs.append(bytes(size))
        return b"".join(pairs)

    def _predict(self, observer: Observer, link: int, own: bytes, steering: Array | None) -> bytes:
        """The difference to a neighbour that has the shared steering, and reacts to us alone."""
        estimate = self._estimates[link]
        reaction = observer.setup.listeners.get(self._names[link], 0.0) * (observer.F @ estimate)
        inputs = np.frombuffer(own)[len(observer.C1) :] + reaction
        if steering is not None:
            inputs[: len(steering)] -= steering
        return bytes((observer.C1 @ estimate).tobytes() + inputs.tobytes())

    def _relink(self, observer: Observer, size: int) -> None:
        """Keep what is known of the links that stay. A new one starts from zero."""
        old = {name: link for link, name in enumerate(self._names)}
        estimates = np.zeros((len(observer.names), len(observer.transition)))
        pairs = bytearray(size * len(observer.names))
        for link, name in enumerate(observer.names):
            if (was := old.get(name)) is not None:
                estimates[link] = self._estimates[was]
                pairs[link * size : (link + 1) * size] = self._pairs[was * size : (was + 1) * size]
        self._names, self._estimates, self._pairs = observer.names, estimates, bytes(pairs)
