"""A linear law that came in the plan, as the matrices of `common.laws.Law`."""

from collections import deque
from collections.abc import Sequence

import msgspec
import numpy as np

from h2sync.common.arrays import Array
from h2sync.common.errors import ControllerError
from h2sync.common.laws import Law, as_matrix, layout

from .base import BuiltInController, ControllerSetup, Heard, Steering
from .substitutes import Substitutes

_Links = tuple[tuple[str, ...], list[bytes], dict[str, int]]


class _Saved(msgspec.Struct, frozen=True, array_like=True):
    z: bytes
    open: bool
    shown: list[bytes]
    past: bytes
    heard: _Links
    sensed: _Links


class LawController(BuiltInController):
    """Fills in the signals z of a step as they become known, and then advances the states.

    Unless the law is `same_step`, its sums come last: the step stays open until the samples of
    `delay` steps before have been digested.
    """

    def __init__(self, setup: ControllerSetup, law: Law) -> None:
        self.setup, self.same_step = setup, law.same_step
        self._outputs, self._inputs = len(setup.C1), setup.B.shape[1]
        self._law = law
        self._past = _DelayLines(law.lags)
        self._take(law, np.array(law.initial, dtype=float))
        rule = "zero" if setup.missing == "zero" else "hold"
        self._heard = Substitutes(rule, setup.timeout_steps)
        self._sensed = Substitutes(rule, setup.timeout_steps)
        self._sensor: Array | None = None
        self._weighted: tuple[ControllerSetup | None, Array] = None, np.zeros(0)
        self._open = False
        self._shown: deque[bytes] = deque()
        """The states of the steps whose samples have yet to be digested."""

    def follow(self, law: Law | None) -> None:
        old = self._law
        if law is None or _form(law) != _form(old):
            raise ControllerError("a law's states and timing cannot change during a run")
        if law != old:
            self._past = self._past.with_lags(law.lags)
            self._take(law, self.state())

    def respond(self, y: bytes) -> bytes:
        self._z[self._at.y] = np.frombuffer(y)
        return bytes(self._input.dot(self._z).tobytes())

    def pack(self, y: Array, u: Array | None, excess: Array | None) -> bytes:
        z, at = self._z, self._at
        z[at.y], z[at.u] = y, 0.0 if u is None else u
        self._shown.append(z[at.v].tobytes())
        return bytes(z[self._sent].tobytes())

    def applied(self, u: Array, awaits: bool) -> None:
        self._z[self._at.u] = u
        self._open = awaits
        if not awaits:
            self._advance()

    def sense(self, setup: ControllerSetup, own: bytes, samples: Sequence[Heard]) -> None:
        self._sensor = self._sums(self._sensed, setup, own, samples)[0]

    def digest(
        self, setup: ControllerSetup, own: bytes, samples: Sequence[Heard], steering: Steering
    ) -> bytes:
        z, at = self._z, self._at
        diff, heard = self._sums(self._heard, setup, own, samples)
        sensed, self._sensor = self._sensor, None
        if self._open or self.same_step:
            z[at.diff], z[at.heard] = diff, heard
            z[at.sensed] = diff if sensed is None else sensed
        if self._open:
            self._open = False
            self._advance()
        return self._shown.popleft() if self._shown else z[at.v].tobytes()

    def offered(self, x: Array, y: Array, u: Array) -> bytes:
        shared = np.zeros(len(self._sent) - len(y) - len(u))
        if len(self._offered):
            hidden = np.isnan(x).any()
            if hidden and self._offered[:, : len(x)].any():
                raise ControllerError(
                    "the law's `leader` key uses x, but this agent's plant does not show its "
                    "state: make the offer from y and u, or give the plant a `state` method"
                )
            shared = self._offered @ np.concatenate([np.nan_to_num(x), y, u])
        return y.tobytes() + u.tobytes() + shared.tobytes()

    def was_away(self) -> None:
        for links in (self._heard, self._sensed):
            links.load((), [], {})

    def revise(self, setup: ControllerSetup) -> None:
        self.setup = setup

    def state(self) -> Array:
        return self._z[self._at.v].copy()

    def save(self) -> bytes:
        heard, sensed = ((e.names, e.pairs, e.streaks) for e in (self._heard, self._sensed))
        past = self._past.save()
        saved = _Saved(self._z.tobytes(), self._open, list(self._shown), past, heard, sensed)
        return msgspec.msgpack.encode(saved)

    def restore(self, saved: bytes) -> None:
        state = msgspec.msgpack.decode(saved, type=_Saved)
        self._z[:] = np.frombuffer(state.z)
        self._open, self._shown = state.open, deque(state.shown)
        self._past.restore(state.past)
        self._heard.load(*state.heard)
        self._sensed.load(*state.sensed)

    def _take(self, law: Law, states: Array) -> None:
        """Lay out z for this law, between two steps."""
        p, m = self._outputs, self._inputs
        self._law, self._at = law, layout(law, p, m)
        at, entries = self._at, np.arange(self._at.width)
        self._input = as_matrix(law.input, at.width)
        self._next = as_matrix([*law.next, *law.stored], at.width)
        self._offered = as_matrix(law.offered, len(self.setup.A) + p + m)
        self.offers = bool(law.offered)
        # On the wire a sample always has a place for u, which the sums of a `same_step` law lack.
        self._sent = np.concatenate([entries[at.own[name]] for name in ("y", "u", *law.shared)])
        self._summed = np.flatnonzero(np.isin(self._sent, at.sampled))
        used = np.vstack([self._input, self._next])[:, at.diff.start : at.sensed.stop]
        read = self._summed[used.reshape(-1, len(self._summed)).any(axis=0)]
        self.reads = 8 * max(p, int(read.max(initial=0)) + 1)
        self._z = np.zeros(at.width)
        self._z[at.v], self._z[at.past] = states, self._past.oldest()

    def _sums(
        self, links: Substitutes, setup: ControllerSetup, own: bytes, samples: Sequence[Heard]
    ) -> tuple[Array, Array]:
        """Σ a_ij (s_i − s_j) and Σ a_ij s_j."""
        if setup is not self._weighted[0]:
            self._weighted = setup, np.array(list(setup.neighbours.values()), dtype=float)
        if (names := tuple(setup.neighbours)) != links.names:
            links.relink(names, len(own))
        pairs = np.frombuffer(b"".join(links.pair(own, samples))).reshape(-1, len(own) // 4)
        ours, theirs = self._weighted[1].dot(pairs).reshape(2, -1)[:, self._summed]
        return ours - theirs, theirs

    def _advance(self) -> None:
        z, at = self._z, self._at
        following, count = self._next.dot(z), at.v.stop - at.v.start
        z[at.v] = following[:count]
        z[at.diff.start : at.sensed.stop] = 0
        if self._law.lags:
            self._past.push(following[count:])
            z[at.past] = self._past.oldest()


def _form(law: Law) -> object:
    return law.states, law.shared, law.same_step


class _DelayLines:
    """One ring of past values for each entry, all in one array."""

    def __init__(self, lags: Sequence[int]) -> None:
        self._lags = np.array(lags, dtype=np.intp)
        self._starts = np.cumsum(self._lags) - self._lags
        self._values = np.zeros(sum(lags))
        self._count = 0
        self._places = self._starts

    def oldest(self) -> Array:
        """Each entry as it was its lag ago."""
        return self._values.take(self._places)

    def push(self, values: Array) -> None:
        """Take this step's values in place of the oldest."""
        self._values[self._places] = values
        self._count += 1
        self._places = self._starts + self._count % self._lags

    def save(self) -> bytes:
        """Each line in turn, with its oldest value first."""
        return b"".join(line.tobytes() for line in self._lines())

    def restore(self, saved: bytes) -> None:
        """Go on from what `save` returned."""
        self._values[:] = np.frombuffer(saved)
        self._count, self._places = 0, self._starts

    def with_lags(self, lags: Sequence[int]) -> "_DelayLines":
        """Lines of other lengths with the values that are known, and zero before those.

        If their number differs, nothing says which is which, and all start from zero.
        """
        other = _DelayLines(lags)
        if len(lags) == len(self._lags):
            lines = zip(self._lines(), lags, strict=True)
            other.restore(b"".join(np.pad(line, (lag, 0))[-lag:].tobytes() for line, lag in lines))
        return other

    def _lines(self) -> list[Array]:
        ends = zip(self._starts, self._starts + self._lags, strict=True)
        return [np.roll(self._values[start:end], -self._count) for start, end in ends]
