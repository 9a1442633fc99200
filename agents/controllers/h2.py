"""The paper's protocol: an observer of the weighted differences to the neighbours, and u = F w."""

from collections.abc import Callable, Mapping, Sequence

import msgspec
import numpy as np

from h2sync.common.arrays import Array

from ..packing import product_with
from .base import Controller, ControllerSetup
from .observer import Observer
from .stand_ins import StandIns


class H2Controller(Controller):
    """With integral action the plant gets v + μ, the sample is (y, v, r), and the state (w, μ).

    `integrators` is μ at the first step. A `lossless` run can miss no sample, so nothing is kept
    for that case.
    """

    begins_with_y = True

    def __init__(
        self,
        setup: ControllerSetup,
        integrators: Sequence[float] | None = None,
        *,
        lossless: bool = False,
    ) -> None:
        self._observer = Observer(setup)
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
        self._stand_ins = None if lossless else StandIns(setup.missing)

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
            self._observer = Observer(setup)
        before = self._w
        if self._integral:
            before += self._shown_mu.tobytes()
            self._shown_mu = self._shown_mu + self._h * np.frombuffer(own)[-self._inputs :]
            # The reference has no integrators, so its r is zero.
            samples = [sample and sample.ljust(len(own), b"\0") for sample in samples]
        if self._stand_ins is not None:
            pairs = self._stand_ins.pair(self._observer, own, samples, steering)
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
        return b"" if self._stand_ins is None else self._stand_ins.save()

    def recall(self, memory: bytes) -> None:
        """Take what `memory` returned. With none, every link starts afresh."""
        if self._stand_ins is not None:
            self._stand_ins = StandIns(self._observer.setup.missing)
            if memory:
                self._stand_ins.restore(memory)
