"""The sampled protocol in matrix form, one step of all agents at a time."""

import operator
from collections import deque
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from h2sync.common.arrays import Array, inner, nearest_turn
from h2sync.design import Design, Plant

from .own_code import OwnControllers
from .own_plants import OwnPlants
from .signals import Drive, Step
from .wiring import Flags, Wiring


class TooLargeError(Exception):
    """The sample of the agent in this column has reached the run's limit."""

    def __init__(self, column: int) -> None:
        self.column = column


@dataclass(frozen=True)
class Departures:
    """All that is not linear. `limits` are on u, and `largest` is on the norm of a sample.

    `turns` is by output and agent, and holds a whole turn where a plant measures an angle.
    `host` does work that calls users' code, in the thread where that belongs.
    """

    limits: tuple[Array, Array] | None = None
    largest: float = np.inf
    plants: OwnPlants | None = None
    controllers: OwnControllers | None = None
    turns: Array | None = None
    host: Callable[..., Any] = operator.call


class Protocol:
    """A step is `send` and then `observe`. Without departures, both are linear.

    The observers take each step's samples at once, and their inputs wait out the delay. `rule` is
    what stands in for a missing sample, or None if none can be. x is NaN where it is not visible.
    """

    def __init__(
        self, plant: Plant, design: Design, wiring: Wiring, rule: str | None, departures: Departures
    ) -> None:
        self._wiring, self._rule, self._departures = wiring, rule, departures
        (n, m), p, agents = plant.B.shape, len(plant.C1), len(wiring.names)
        self._C1, self._D1, self._F, self._h = plant.C1, plant.D1, design.F, design.step
        self._inputs, self._integral = m, design.integral
        Phi, S = plant.hold(design.step)
        self._motion, self._SE = np.hstack([Phi, S @ plant.B]), S @ plant.E
        self._no_d = np.zeros((plant.E.shape[1], agents))
        B, self._sensed = plant.B, plant.C1
        if design.integral:
            # The plant gets v + μ held over the step, so r reaches x only in the next one.
            Phi = np.vstack([self._motion, np.eye(m, n + m, n)])
            S, B = linalg.block_diag(S, self._h * np.eye(m)), linalg.block_diag(B, np.eye(m))
            self._sensed = np.pad(plant.C1, ((0, 0), (0, m)))
        self._observer = np.hstack([Phi - S @ design.G @ self._sensed, S @ design.G, S @ B])

        self.x = np.zeros((n, agents))
        self._w = np.zeros((len(Phi), agents))
        self._mu = np.zeros((m * design.integral, agents))
        self._waiting = deque([np.zeros((len(design.F), agents))] * design.delay)
        remembered = {"hold": p + len(design.F), "predict": len(Phi)}.get(rule or "", 0)
        self._memory = np.zeros((remembered, len(wiring.senders)))
        self.limited: Flags = np.zeros(agents, dtype=bool)
        """The agents whose input has been clipped."""
        self.clips = 0
        """The number of steps in which that happened."""

    @property
    def w(self) -> Array:
        """The observers' states, and then any integrators."""
        return np.concatenate([self._w, self._mu]) if self._integral else self._w

    @property
    def size(self) -> int:
        """The length of `state()`."""
        waiting = len(self._waiting) * len(self._F) * self.x.shape[1]
        return self.x.size + self._w.size + self._mu.size + self._memory.size + waiting

    def state(self) -> Array:
        """The whole state as one vector. It begins with x, by entry and agent."""
        parts = self.x, self._w, self._mu, self._memory, *self._waiting
        return np.concatenate([part.ravel() for part in parts])

    def assume(self, state: Array) -> None:
        """Go on from such a vector."""
        parts, start = [], 0
        for old in (self.x, self._w, self._mu, self._memory, *self._waiting):
            parts.append(state[start : start + old.size].reshape(old.shape))
            start += old.size
        self.x, self._w, self._mu, self._memory = parts[:4]
        self._waiting = deque(parts[4:])

    def start(self, x0: Array) -> None:
        """Put the plants at x(0)."""
        self.x = np.array(x0, order="C")

    def measure(self, d: Array | None) -> Array:
        """y at the present step."""
        y: Array = self._C1.dot(self.x)
        if d is not None:
            y += self._D1.dot(d)
        if (plants := self._departures.plants) is not None:
            plants.measure(self._no_d if d is None else d, self.x, y)
        return y

    def send(self, drive: Drive) -> Step:
        """Measure, work out the inputs and the samples, and move the plants."""
        own, m = self._departures, self._inputs
        x, w, y = self.x, self.w, self.measure(drive.d)
        error = y if drive.shift is None else y - drive.shift
        self._waiting.append(self._F.dot(self._w))
        u = self._waiting.popleft()
        if self._integral:
            u, r = u[:m] + self._mu, u[m:]
        if own.controllers is not None:
            u = own.controllers.act(error, u)
        for steering in (drive.shared, drive.own):
            u = u if steering is None else u + steering
        applied = wanted = u if drive.feedforward is None else u + drive.feedforward
        if own.limits is not None:
            applied = np.minimum(np.maximum(wanted, own.limits[0]), own.limits[1])
            if (excess := wanted - applied).any():
                self.limited |= excess.any(axis=0)
                self.clips += 1
                # The sample carries what was really applied, and no integrator winds up.
                u = applied if drive.feedforward is None else applied - drive.feedforward
                if self._integral:
                    r = np.where(excess * r > 0, 0.0, r)
        if self._integral:
            sample = np.concatenate([error, u - self._mu, r])
            self._mu = self._mu + self._h * r
        else:
            sample = np.concatenate([error, u])
        self._check(sample, {} if own.controllers is None else own.controllers.sample(sample, u))

        self.x = self._motion @ np.concatenate([x, applied])
        if drive.d is not None:
            self.x += self._SE.dot(drive.d)
        if own.plants is not None:
            own.plants.advance(applied, self._no_d if drive.d is None else drive.d)
        return Step(x, w, applied, y, sample)

    def differences(self, sample: Array) -> Array:
        """The receiver's sample less the sender's, by entry and link."""
        receivers = self._wiring.receivers
        return self._less(sample, receivers, sample.take(self._wiring.senders, axis=1))

    def stand_ins(self, sample: Array, drive: Drive) -> Array:
        """What the rule would use in place of each of the `differences`."""
        if self._rule == "hold":
            return self._memory
        if self._rule != "predict":
            return np.zeros((len(sample), len(self._wiring.senders)))
        # The silent neighbour is taken to have the shared steering, and to react to us alone.
        inputs = sample[len(self._C1) :].take(self._wiring.receivers, axis=1)
        inputs += self._wiring.back_weights * self._F.dot(self._memory)
        if drive.shared is not None:
            inputs[: self._inputs] -= drive.shared
        return np.concatenate([self._sensed.dot(self._memory), inputs])

    def observe(self, sample: Array, drive: Drive, used: Array | None) -> None:
        """Feed the observers the differences that were `used`, or with None all true ones."""
        wiring = self._wiring
        if used is None and self._departures.turns is not None:
            used = self.differences(sample)
        total = wiring.laplacian(sample) if used is None else wiring.gather(used)
        if drive.reference is not None:
            heard = np.zeros((len(sample), len(wiring.pinned)))
            heard[: len(drive.reference)] = drive.reference
            total[:, wiring.pinned] += wiring.pins * self._less(sample, wiring.pinned, heard)
        self._w = self._observer @ np.concatenate([self._w, total])
        if used is not None and self._rule == "hold":
            self._memory = used
        elif used is not None and self._rule == "predict":
            self._memory = self._observer @ np.concatenate([self._memory, used])

    def _less(self, sample: Array, receivers: NDArray[np.intp], heard: Array) -> Array:
        own, turns = sample.take(receivers, axis=1), self._departures.turns
        if turns is not None:
            p = len(turns)
            heard[:p] = nearest_turn(heard[:p], own[:p], turns[:, receivers])
        return own - heard

    def _check(self, sample: Array, own: Mapping[int, Array]) -> None:
        largest = self._departures.largest
        together = inner(sample, sample) + sum(inner(each, each) for each in own.values())
        if not together < largest**2 / 2:
            norms = np.hypot.reduce(sample, axis=0)
            for column, each in own.items():
                norms[column] = np.hypot.reduce(np.abs(each))
            if not norms.max() < largest:
                raise TooLargeError(int(norms.argmax()))
