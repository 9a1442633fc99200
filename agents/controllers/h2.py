"""The paper's protocol: an observer of the weighted differences to the neighbours, and u = F w.

For a missing sample the observer gets a substitute, by the run's rule: the link's last samples
(`hold`), none (`zero`), or what a model of the neighbour expects (`predict`).
"""

from collections.abc import Sequence
from operator import add

import msgspec
import numpy as np

from h2sync.common.arrays import Array

from ..packing import product_with
from .base import BuiltInController, ControllerSetup, Heard, Steering
from .substitutes import Substitutes


class H2Controller(BuiltInController):
    """The controller of every agent that has no other.

    With integral action the plant gets v + μ, the sample is (y, v, r), and the state (w, μ).

    `integrators` is μ at the first step. A `lossless` run can miss no sample, so nothing is kept
    for that case.
    """

    def __init__(
        self,
        setup: ControllerSetup,
        integrators: Sequence[float] | None = None,
        *,
        lossless: bool = False,
    ) -> None:
        self.setup = setup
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
        self._measured = b""
        self._links = None if lossless else _Links(setup)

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

    def pack(self, y: Array, u: Array | None, excess: Array | None) -> bytes:
        assert u is not None
        if not self._integral:
            return y.tobytes() + u.tobytes()
        # Against wind-up, r is zero while it pushes further into a limit. The sample carries what
        # was really applied, so every observer stays right.
        r = self._r if excess is None else np.where(excess * self._r > 0, 0.0, self._r)
        v, self._acting_mu = u - self._acting_mu, self._acting_mu + self._h * r
        return y.tobytes() + v.tobytes() + r.tobytes()

    def digest(
        self, setup: ControllerSetup, own: bytes, samples: Sequence[Heard], steering: Steering
    ) -> bytes:
        if setup is not self._observer.setup:
            self._observer = _Observer(setup)
        before = self._w
        if self._integral:
            before += self._shown_mu.tobytes()
            r, self._measured = np.frombuffer(self._measured or own)[-self._inputs :], b""
            self._shown_mu = self._shown_mu + self._h * r
        if self._links is not None:
            pairs = self._links.pair(self._observer, own, samples, steering)
        else:
            pairs = own + own.join(samples) if samples else b""  # type: ignore[arg-type]
        self._w = self._observer.update(self._w + pairs)
        return before

    def as_measured(self, sample: bytes) -> None:
        self._measured = sample

    def offered(self, x: Array, y: Array, u: Array) -> bytes:
        # The reference has no integrators, so its r is zero.
        return y.tobytes() + u.tobytes() + bytes(u.nbytes * self._integral)

    def was_away(self) -> None:
        if self.setup.missing == "hold":
            self.recall(b"")

    def assume(self, state: Array) -> None:
        """Take this `state()`, as a replay does, with no step awaiting its samples."""
        size = len(self._w) // 8
        whole = np.array(state, dtype=float).reshape(size + len(self._shown_mu))
        self._w, self._shown_mu = whole[:size].tobytes(), whole[size:]
        self._acting_mu = self._shown_mu

    def memory(self) -> bytes:
        """What the rule for missing samples knows of the links."""
        return b"" if self._links is None else self._links.save()

    def recall(self, memory: bytes) -> None:
        """Take what `memory` returned. With none, every link starts afresh."""
        if self._links is not None:
            self._links = _Links(self.setup)
            if memory:
                self._links.restore(memory)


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


class _Links:
    """The pairs whose differences the observer takes, with substitutes for missing samples.

    For `predict`, each link has an estimate e of x_i − x_j, and w is their weighted sum. w is still
    computed on its own, so that a run without a miss has the same bits under every rule.
    """

    def __init__(self, setup: ControllerSetup) -> None:
        self._predicts = setup.missing == "predict"
        self._substitutes = Substitutes(setup.missing, setup.timeout_steps)
        self._estimates: list[bytes] = []

    def pair(
        self, observer: _Observer, own: bytes, samples: Sequence[Heard], steering: Steering
    ) -> bytes:
        """For each neighbour in turn, our sample and theirs, or a pair that stands in for both."""
        if observer.names != self._substitutes.names:
            self._relink(observer, len(own))
        if not self._predicts:
            return b"".join(self._substitutes.pair(own, samples))
        pairs = self._substitutes.pair(
            own, samples, lambda link, ours, lag: self._predict(observer, link, ours, steering(lag))
        )
        # Every step of a realtime run comes here, so this makes no arrays.
        self._estimates = [*map(observer.track, map(add, self._estimates, pairs))]
        return b"".join(pairs)

    def save(self) -> bytes:
        """All that is known of the links."""
        known = self._substitutes
        pairs, estimates = b"".join(known.pairs), b"".join(self._estimates)
        return msgspec.msgpack.encode(_Memory(known.names, pairs, known.streaks, estimates))

    def restore(self, saved: bytes) -> None:
        """Go on from what `save` returned. Raises ValueError if it is anything else."""
        memory = msgspec.msgpack.decode(saved, type=_Memory)
        self._substitutes.load(memory.names, _rows(memory.pairs, len(memory.names)), memory.streaks)
        self._estimates = _rows(memory.estimates, len(memory.names))

    def _predict(self, observer: _Observer, link: int, own: bytes, steering: Array | None) -> bytes:
        """A pair whose difference is that to a neighbour with the shared steering alone, which
        reacts to nobody but us.
        """
        estimate = np.frombuffer(self._estimates[link])
        reaction = observer.setup.listeners.get(observer.names[link], 0.0) * (observer.F @ estimate)
        inputs = np.frombuffer(own)[len(observer.C1) :] + reaction
        if steering is not None:
            inputs[: len(steering)] -= steering
        return bytes((observer.C1 @ estimate).tobytes() + inputs.tobytes() + bytes(len(own)))

    def _relink(self, observer: _Observer, size: int) -> None:
        estimates = dict(zip(self._substitutes.names, self._estimates, strict=True))
        blank = bytes(8 * len(observer.F.T))
        self._estimates = [estimates.get(name, blank) for name in observer.names]
        self._substitutes.relink(observer.names, size)


def _rows(packed: bytes, count: int) -> list[bytes]:
    return [row.tobytes() for row in np.frombuffer(packed).reshape((count, -1) if count else 0)]
