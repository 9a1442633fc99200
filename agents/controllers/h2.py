"""The paper's protocol: an observer of the weighted differences to the neighbours, and u = F w.

For a missing sample the observer gets a substitute, by the run's rule: the link's last samples
(`hold`), none (`zero`), or what a model of the neighbour expects (`predict`).
"""

from collections.abc import Callable, Mapping, Sequence
from operator import add

import msgspec
import numpy as np

from h2sync.common.arrays import Array

from ..packing import product_with
from .base import Controller, ControllerSetup

# `predict` goes on for this many link timeouts. If it ended sooner, a link that comes and goes
# could make a stable network diverge. It must end, since nothing corrects the prediction.
_PREDICTION_TIMEOUTS = 10


class H2Controller(Controller):
    """The built-in controller, which is also a `PackedController`.

    With integral action the plant gets v + μ, the sample is (y, v, r), and the state (w, μ).

    `integrators` is μ at the first step. A `lossless` run can miss no sample, so nothing is kept
    for that case.
    """

    begins_with_y = revisable = True

    def __init__(
        self,
        setup: ControllerSetup,
        integrators: Sequence[float] | None = None,
        *,
        lossless: bool = False,
    ) -> None:
        self._observer = _Observer(setup)
        self._control = product_with(setup.F)
        self._integral = setup.integral
        self.joins = not setup.integral
        self._h = setup.step
        self._inputs = inputs = setup.B.shape[1]
        self._w = bytes(8 * len(setup.G))
        # `act` is up to delay + 1 steps ahead of `receive`, and the state shows μ beside the w of
        # the same step. Both copies add the same r in the same order, so they agree to the bit.
        start = np.zeros(inputs * setup.integral) if integrators is None else np.array(integrators)
        self._acting_mu: Array = start
        self._shown_mu: Array = start
        self._r: Array = np.zeros(inputs)
        self._substitutes = None if lossless else _Substitutes(setup.missing)

    def act(self, y: Array) -> Array:
        return np.frombuffer(self.respond(b""))

    def sample(self, y: Array, u: Array) -> Array:
        return np.frombuffer(self.pack(y, u, None))

    def receive(self, own: Array, heard: Mapping[str, Array | None]) -> None:
        setup = self._observer.setup
        vectors = (heard[name] for name in setup.neighbours)
        samples = [None if vector is None else vector.tobytes() for vector in vectors]
        self.digest(setup, own.tobytes(), samples, lambda: None)

    def revise(self, setup: ControllerSetup) -> None:
        # The observer follows later, with the first samples that were sent under this setup.
        self._control = product_with(setup.F)

    def state(self) -> Array:
        return np.frombuffer(self._w + self._shown_mu.tobytes())

    def save(self) -> bytes:
        parts = self._w + self._shown_mu.tobytes(), self._acting_mu.tobytes(), self.memory()
        return msgspec.msgpack.encode(parts)

    def restore(self, saved: bytes) -> None:
        state, acting_mu, memory = msgspec.msgpack.decode(saved, type=tuple[bytes, bytes, bytes])
        self.assume(np.frombuffer(state))
        self._acting_mu = np.frombuffer(acting_mu).reshape(self._acting_mu.shape)
        self.recall(memory)

    def respond(self, y: bytes) -> bytes:
        u = self._control(self._w)
        if not self._integral:
            return u
        both = np.frombuffer(u)
        self._r = both[self._inputs :]
        return (both[: self._inputs] + self._acting_mu).tobytes()

    def pack(self, y: Array, u: Array, excess: Array | None) -> bytes:
        if not self._integral:
            return y.tobytes() + u.tobytes()
        # Against wind-up, r is zero while it pushes further into a limit. The sample carries what
        # was really applied, so every observer stays right.
        r = self._r if excess is None else np.where(excess * self._r > 0, 0.0, self._r)
        v, self._acting_mu = u - self._acting_mu, self._acting_mu + self._h * r
        return y.tobytes() + v.tobytes() + r.tobytes()

    def digest(
        self,
        setup: ControllerSetup,
        own: bytes,
        samples: Sequence[bytes | None],
        steering: Callable[[], Array | None],
    ) -> bytes:
        if setup is not self._observer.setup:
            self._observer = _Observer(setup)
        before = self._w
        if self._integral:
            before += self._shown_mu.tobytes()
            self._shown_mu = self._shown_mu + self._h * np.frombuffer(own)[-self._inputs :]
            # The reference has no integrators, so its r is zero.
            samples = [sample and sample.ljust(len(own), b"\0") for sample in samples]
        if self._substitutes is not None:
            pairs = self._substitutes.pair(self._observer, own, samples, steering)
        else:
            pairs = own + own.join(samples) if samples else b""  # type: ignore[arg-type]
        self._w = self._observer.update(self._w + pairs)
        return before

    def assume(self, state: Array) -> None:
        """Take this `state()`, as a replay does, with no step awaiting its samples."""
        size = len(self._w) // 8
        whole = np.array(state, dtype=float).reshape(size + len(self._shown_mu))
        self._w, self._shown_mu = whole[:size].tobytes(), whole[size:]
        self._acting_mu = self._shown_mu

    def memory(self) -> bytes:
        """What the rule for missing samples knows of the links."""
        return b"" if self._substitutes is None else self._substitutes.save()

    def recall(self, memory: bytes) -> None:
        """Take what `memory` returned. With none, every link starts afresh."""
        if self._substitutes is not None:
            self._substitutes = _Substitutes(self._observer.setup.missing)
            if memory:
                self._substitutes.restore(memory)


class _Observer:
    """The matrices for one setup. With integral action they are those of the larger plant.

    That plant has the state (x, μ) and the input (v, r). μ is held over a step, as v is.
    """

    def __init__(self, setup: ControllerSetup) -> None:
        self.setup = setup
        self.names = tuple(setup.neighbours)
        self.F = setup.F
        Phi, S, B, self.C1 = _with_integrators(setup) if setup.integral else _plain(setup)
        transition, intake = Phi - S @ setup.G @ self.C1, S @ np.hstack([setup.G, B])
        self.track = product_with(np.hstack([transition, intake, -intake]))
        """One link's e(k+1) from its e(k), followed by our sample and theirs."""
        blocks = [transition]
        for weight in setup.neighbours.values():
            blocks += weight * intake, -weight * intake
        self.update = product_with(np.hstack(blocks))
        """w(k+1) from w(k) followed, for each neighbour, by our sample and theirs."""


def _plain(setup: ControllerSetup) -> tuple[Array, Array, Array, Array]:
    return setup.Phi, setup.S, setup.B, setup.C1


def _with_integrators(setup: ControllerSetup) -> tuple[Array, Array, Array, Array]:
    n, m = setup.B.shape
    below, one = np.zeros((m, n)), np.eye(m)
    return (
        np.block([[setup.Phi, setup.S @ setup.B], [below, one]]),
        np.block([[setup.S, below.T], [below, setup.step * one]]),
        np.block([[setup.B, below.T], [0 * one, one]]),
        np.hstack([setup.C1, np.zeros((len(setup.C1), m))]),
    )


class _Memory(msgspec.Struct, frozen=True, array_like=True):
    names: tuple[str, ...]
    pairs: bytes
    streaks: dict[str, int]
    estimates: bytes


class _Substitutes:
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
        observer: _Observer,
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
        observer: _Observer,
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

    def _predict(self, observer: _Observer, link: int, own: bytes, steering: Array | None) -> bytes:
        """The difference to a neighbour that has the shared steering, and reacts to us alone."""
        estimate = np.frombuffer(self._estimates[link])
        reaction = observer.setup.listeners.get(self._names[link], 0.0) * (observer.F @ estimate)
        inputs = np.frombuffer(own)[len(observer.C1) :] + reaction
        if steering is not None:
            inputs[: len(steering)] -= steering
        return bytes((observer.C1 @ estimate).tobytes() + inputs.tobytes())

    def _relink(self, observer: _Observer, size: int) -> None:
        """Keep what is known of the links that stay. A new one starts from zero."""
        pairs = dict(zip(self._names, self._pairs, strict=True))
        estimates = dict(zip(self._names, self._estimates, strict=True))
        self._names = names = observer.names
        self._pairs = [pairs.get(name, bytes(size)) for name in names]
        self._estimates = [estimates.get(name, bytes(8 * len(observer.F.T))) for name in names]


def _rows(packed: bytes, count: int) -> list[bytes]:
    return [row.tobytes() for row in np.frombuffer(packed).reshape((count, -1) if count else 0)]
