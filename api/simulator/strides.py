"""Many steps of a small linear network with few, large matrix products.

The matrices are read off `Protocol`, by stepping it once from each unit vector. So the law is
written in one place only.
"""

import math
from collections.abc import Iterable

import numpy as np

from h2sync.common.arrays import Array

from .protocol import Protocol
from .signals import Drive, Step
from .wiring import Flags

LARGEST = 320
"""With more states than this, single steps are quicker than dense matrices."""


class Strides:
    """The loop as z⁺ = A z + B drive + U used, for drives of the same form as `drive`.

    `used` are the links' differences, where samples can be missing. Otherwise they are part of A.

    Without a reference, nothing pulls the group's common motion back, so rounding in A would act
    on it as a small, lasting force. Hence z holds each x less that of the agent in column `base`,
    and what that agent's x does to the rest is exactly zero.
    """

    def __init__(self, linear: Protocol, drive: Drive, lossy: bool, base: int | None) -> None:
        self._x_shape, self._base, self._size = linear.x.shape, base, linear.size
        self._forms = [None if part is None else part.shape[1:] for part in drive]
        self._width = self._size + sum(math.prod(form) for form in self._forms if form)
        example = self._respond(linear, np.zeros(self._width), lossy, None)
        self._shapes = {name: signal.shape for name, signal in example.items()}
        responses = [self._respond(linear, unit, lossy, None) for unit in np.eye(self._width)]
        self._maps = {
            name: np.array([each[name].ravel() for each in responses]) for name in example
        }
        if base is not None:
            common = np.arange(base, linear.x.size, linear.x.shape[1])
            own = self._maps["z"][np.ix_(common, common)]
            for name in self._maps.keys() & {"z", "u", "true", "stand_in"}:
                self._maps[name][common] = 0
            self._maps["z"][np.ix_(common, common)] = own
        self._gain = float(np.linalg.norm(self._maps["sample"]))
        self._leaps: dict[int, tuple[Array, Array]] = {}
        if lossy:
            rest, links = np.zeros(self._width), example["true"]
            units = np.eye(links.size).reshape(-1, *links.shape)
            U = np.array([self._respond(linear, rest, True, used)["z"] for used in units])
            self._offered = np.hstack([self._maps["true"], self._maps["stand_in"]])
            self._onward = np.vstack([self._maps["z"], U, U])

    def run(
        self, state: Array, drive: Drive, count: int, links: tuple[Flags, Flags] | None
    ) -> tuple[Array, Array]:
        """A row of z and the drive for each of `count` steps, and the protocol's state after them.

        `links` says by step and link where the sample came, and where it has a stand-in.
        """
        size, width = self._size, self._width
        length = max(1, math.isqrt(count) // 2) | 1
        if links is None:
            rows = np.empty(((count // length + 1) * length, width))
            rows[count:] = 0
        else:
            rows = np.empty((count + 1, len(self._onward)))
        rows[0, :size], start = self._relative(state, -1), size
        for part in drive:
            if part is not None:
                stop = start + part[0].size
                rows[:count, start:stop], start = part.reshape(count, -1), stop
        if links is None:
            self._side_by_side(rows, length)
        else:
            self._in_turn(rows, links)
        return rows[:count, :width], self._relative(rows[count, :size], +1)

    def signals(self, rows: Array, names: Iterable[str]) -> dict[str, Array]:
        """The fields of `Step`, or the "true" differences, for such rows."""
        return {name: (rows @ self._maps[name]).reshape(-1, *self._shapes[name]) for name in names}

    def bound(self, rows: Array) -> float:
        """No sample of these rows has a larger norm. It is NaN after an overflow."""
        whole = rows if rows.flags.c_contiguous else np.ascontiguousarray(rows)
        return self._gain * math.sqrt(np.vdot(whole, whole))

    def _side_by_side(self, rows: Array, length: int) -> None:
        """Leap to the start of each stretch of `length` steps, then step all of them at once."""
        size, onward = self._size, self._maps["z"]
        stretches = rows.reshape(-1, length, self._width)
        power, forced = self._leap(length)
        driven = stretches[:-1, :, size:].reshape(len(stretches) - 1, -1) @ forced
        z = rows[0, :size]
        for start in driven:
            start += z.dot(power)
            z = start
        stretches[1:, 0, :size] = driven
        for step in range(1, length):
            np.matmul(stretches[:, step - 1], onward, out=stretches[:, step, :size])

    def _leap(self, length: int) -> tuple[Array, Array]:
        """What z, and the drives of `length` steps, make of z after those steps."""
        if length not in self._leaps:
            A, B = np.vsplit(self._maps["z"], [self._size])
            forced = [B]
            for _ in range(1, length):
                forced.append(forced[-1] @ A)
            self._leaps[length] = np.linalg.matrix_power(A, length), np.vstack(forced[::-1])
        return self._leaps[length]

    def _in_turn(self, rows: Array, links: tuple[Flags, Flags]) -> None:
        """With missing samples the matrix differs from step to step, so nothing can leap."""
        size, width, entries = self._size, self._width, self._shapes["true"][0]
        masks = np.hstack([flags for flags in links for _ in range(entries)]).astype(np.float64)
        offered, onward = self._offered, self._onward
        views = rows, rows[:, :width], rows[:, width:], masks, rows[1:, :size]
        for row, known, used, mask, following in zip(*views, strict=False):
            known.dot(offered, used)
            used *= mask
            row.dot(onward, following)

    def _respond(
        self, linear: Protocol, row: Array, lossy: bool, used: Array | None
    ) -> dict[str, Array]:
        linear.assume(self._relative(row[: self._size], +1))
        parts, start = [], self._size
        for form in self._forms:
            stop = start + (math.prod(form) if form else 0)
            parts.append(row[start:stop].reshape(form) if form else None)
            start = stop
        drive = Drive(*parts)
        step = linear.send(drive)
        found = dict(zip(Step._fields, step, strict=True))
        if lossy:
            found["true"] = linear.differences(step.sample)
            found["stand_in"] = linear.stand_ins(step.sample, drive)
            used = np.zeros_like(found["true"]) if used is None else used
        linear.observe(step.sample, drive, used)
        return found | {"z": self._relative(linear.state(), -1)}

    def _relative(self, state: Array, sign: int) -> Array:
        """The vector with the base's x taken off the others', or with +1 added to them."""
        state = state.copy()
        if self._base is not None:
            x = state[: math.prod(self._x_shape)].reshape(self._x_shape)
            base = x[:, self._base].copy()
            x += sign * base[:, None]
            x[:, self._base] = base
        return state
