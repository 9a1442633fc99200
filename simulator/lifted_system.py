"""Many steps of a small linear network with few, large matrix products.

The matrices are read off `Protocol`, by stepping it once from each unit vector. So the law is
written in one place only.
"""

import math
from collections.abc import Iterable

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from h2sync.common.arrays import Array

from .protocol import Protocol
from .signals import Drive
from .wiring import Flags

LARGEST = 320
"""With more states than this, single steps are quicker than dense matrices."""
_ROUNDING = 1e-13


class LiftedSystem:
    """The loop as z⁺ = [drive, z] A + corrections U, for drives of the same form as `drive`.

    Vectors are rows. A link's correction is what it uses less its true terms, so there are none
    unless the loop is `lossy`. Where agents act within the step, corrections reach that step's u.

    Without a reference, nothing pulls the group's common motion back, so rounding in A would act
    on it as a small, lasting force. Hence z holds each x less that of the agent in column `base`,
    and what that agent's x does to the rest is exactly zero, where it is so but for rounding.
    """

    def __init__(self, linear: Protocol, drive: Drive, lossy: bool, base: int | None) -> None:
        self._linear, self._lossy, self._base = linear, lossy, base
        self._forms = [None if part is None else part.shape[1:] for part in drive]
        self._inputs = sum(math.prod(form) for form in self._forms if form)
        self._width = self._inputs + linear.size
        responses = [self._respond(unit, 0.0) for unit in np.eye(self._width)]
        self._shapes = {name: signal.shape for name, signal in responses[0].items()}
        self._maps = {
            name: np.array([each[name].ravel() for each in responses]) for name in self._shapes
        }
        if base is not None:
            common = np.arange(base, linear.x.size, linear.x.shape[1])
            own = np.ix_(self._inputs + common, common)
            motion = self._maps["z"][own]
            for name in self._maps.keys() & {"z", "u", "true", "stand_in"}:
                from_x = self._maps[name][self._inputs : self._inputs + linear.x.size]
                rounding = _ROUNDING * np.abs(from_x).sum(axis=0)
                from_x[common] *= np.abs(from_x[common]) > rounding
            self._maps["z"][own] = motion
        self._gain = float(sum(np.linalg.norm(self._maps[name]) for name in ("sample", "u")))
        self._leaps: dict[int, tuple[Array, Array]] = {}
        self._direct: Array | None = None
        if lossy:
            rest, shape = np.zeros(self._width), self._shapes["true"]
            units = np.eye(math.prod(shape)).reshape(-1, *shape)
            responses = [self._respond(rest, unit) for unit in units]
            self._corrected = np.array([each["z"] for each in responses])
            direct = np.array([each["u"].ravel() for each in responses])
            self._direct = direct if direct.any() else None
            self._gain += float(np.linalg.norm(direct))

    def run(
        self, state: Array, drive: Drive, count: int, links: tuple[Flags, Flags] | None
    ) -> tuple[Array, Array]:
        """A row [drive, z] for each of `count` steps, and the protocol's state after them.

        If corrections reach u, they follow in each row.

        `links` says by step and link where the sample is missing, and where it has a stand-in.
        """
        length = max(1, math.isqrt(count) // 2) | 1
        if links is None:
            rows = np.empty(((count // length + 1) * length, self._width))
        else:
            offers, masks = self._corrections(*links)
            rows = np.empty((count + 1, self._width + offers.shape[1]))
        rows[count:], start = 0, 0
        for part in drive:
            if part is not None:
                stop = start + part[0].size
                rows[:count, start:stop], start = part.reshape(count, -1), stop
        rows[0, start : self._width] = self._relative(state, -1)
        if links is None:
            self._side_by_side(rows, length)
        else:
            self._in_turn(rows, offers, masks)
        after = self._relative(rows[count, start : self._width], +1)
        return np.ascontiguousarray(
            rows[:count, : self._width if self._direct is None else None]
        ), after

    def signals(self, rows: Array, names: Iterable[str]) -> dict[str, Array]:
        """The fields of `Step`, or the "true" differences, for such rows.

        In memory they lie agent by agent, as a trace keeps them.
        """
        found = {}
        for name in names:
            entries, agents = self._shapes[name]
            matrix = self._maps[name]
            if name == "u" and self._direct is not None:
                kinds = (rows.shape[1] - self._width) // len(self._direct)
                matrix = np.vstack([matrix, *[self._direct] * kinds])
            by_agent = matrix.reshape(len(matrix), entries, agents).transpose(0, 2, 1)
            values = rows[:, : len(matrix)] @ by_agent.reshape(len(matrix), agents * entries)
            found[name] = values.reshape(len(rows), agents, entries).transpose(0, 2, 1)
        return found

    def bound(self, rows: Array) -> float:
        """No sample or input of these rows has a larger norm. It is NaN after an overflow."""
        return self._gain * math.sqrt(np.vdot(rows, rows))

    def _side_by_side(self, rows: Array, length: int) -> None:
        """Leap to the start of each stretch of `length` steps, then step all of them at once."""
        inputs, onward = self._inputs, self._maps["z"]
        stretches = rows.reshape(-1, length, self._width)
        power, forced = self._leap(length)
        starts = stretches[:-1, :, :inputs].reshape(len(stretches) - 1, len(forced)) @ forced
        z = rows[0, inputs:]
        for start in starts:
            start += z.dot(power)
            z = start
        stretches[1:, 0, inputs:] = starts
        for step in range(1, length):
            np.matmul(stretches[:, step - 1], onward, out=stretches[:, step, inputs:])

    def _leap(self, length: int) -> tuple[Array, Array]:
        """What z, and the drives of `length` steps, make of z after those steps."""
        if length not in self._leaps:
            B, A = np.vsplit(self._maps["z"], [self._inputs])
            forced = [B]
            for _ in range(1, length):
                forced.append(forced[-1] @ A)
            self._leaps[length] = np.linalg.matrix_power(A, length), np.vstack(forced[::-1])
        return self._leaps[length]

    def _corrections(self, missing: Flags, replaced: Flags) -> tuple[Array, Array]:
        """The map from a row to every correction that it could need, and which apply, by step."""
        true, stand_in = self._maps["true"], self._maps["stand_in"]
        if (missing == replaced).all():
            kinds = [(stand_in - true, missing)]
        else:
            kinds = [(-true, missing), (stand_in, replaced)][: 1 + bool(replaced.any())]
        masks = [flags for _, flags in kinds for _ in range(self._shapes["true"][0])]
        return np.hstack([offer for offer, _ in kinds]), np.hstack(masks, dtype=np.float64)

    def _in_turn(self, rows: Array, offers: Array, masks: Array) -> None:
        """With missing samples the matrix differs from step to step, so nothing can leap.

        A row is [drive, z, corrections]. One product takes it and the next row's drive, which
        follows it in memory, to the next row's z and all corrections that that could need.
        """
        inputs, width, whole = self._inputs, self._width, rows.shape[1]
        corrected = [self._corrected] * (offers.shape[1] // len(self._corrected))
        onward = np.vstack([self._maps["z"], *corrected, np.zeros((inputs, width - inputs))])
        offered = onward @ offers[inputs:]
        offered[whole:] = offers[:inputs]
        both = np.hstack([onward, offered])
        rows[0, width:] = rows[0, :width] @ offers
        windows = sliding_window_view(rows.ravel(), whole + inputs)[::whole]
        views = rows[:, width:], masks, windows, rows[1:, inputs:]
        for corrections, mask, window, following in zip(*views, strict=False):
            corrections *= mask
            window.dot(both, following)

    def _respond(self, row: Array, corrections: Array | float) -> dict[str, Array]:
        linear, parts, start = self._linear, [], 0
        for form in self._forms:
            stop = start + (math.prod(form) if form else 0)
            parts.append(row[start:stop].reshape(form) if form else None)
            start = stop
        drive = Drive(*parts)
        linear.assume(self._relative(row[start:], +1))
        found = {}

        def judge(sample: Array, _y: Array, drive: Drive) -> Array:
            found["true"] = true = linear.exchange.terms(linear.exchange.pair(sample, drive))
            found["stand_in"] = linear.exchange.stand_ins()
            return true + corrections

        step = linear.step(drive, judge if self._lossy else None)
        return step._asdict() | found | {"z": self._relative(linear.state(), -1)}

    def _relative(self, state: Array, sign: int) -> Array:
        """The vector with the base's x taken off the others', or with +1 added to them."""
        state = state.copy()
        if self._base is not None:
            x = state[: self._linear.x.size].reshape(self._linear.x.shape)
            base = x[:, self._base].copy()
            x += sign * base[:, None]
            x[:, self._base] = base
        return state
