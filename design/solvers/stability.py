"""Stability tests that do not mistake a rounding error for a margin.

Each takes one matrix or a stack of them.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from h2sync.common.arrays import Array

Flags = NDArray[np.bool_]

ROUNDING = 16 * float(np.finfo(np.float64).eps)


def batches(count: int, size: int) -> Iterator[slice]:
    """Split `count` matrices of `size` rows into stacks of a few megabytes."""
    length = max(1, 2**19 // size**2)
    return (slice(start, start + length) for start in range(0, count, length))


def balancing(A: Array) -> Array:
    """Powers of two s such that diag(s)⁻¹ A diag(s) has rows and columns of like size."""
    balance: Any = linalg.get_lapack_funcs("gebal", (A,))
    return np.asarray(balance(A, scale=1, permute=0)[3], dtype=np.float64)


def balanced(A: Array) -> Array:
    scale = balancing(np.abs(A).reshape(-1, *A.shape[-2:]).max(axis=0))
    return A * scale / scale[:, None]


def hurwitz(A: Array) -> Flags:
    """Whether ẋ = A x is asymptotically stable."""
    return np.asarray(np.linalg.eigvals(A).real.max(axis=-1) < -_noise(A))


def unstable_poles(change: Array) -> NDArray[np.int64]:
    """How many poles of x⁺ = x + change·x are not inside the unit circle.

    The sampled code works with Φ − I throughout: at short steps Φ itself rounds towards I.
    """
    poles = np.linalg.eigvals(change)
    inside = poles.real + np.abs(poles) ** 2 / 2 < -_noise(change)[..., None]
    return np.asarray((~inside).sum(axis=-1))


def _noise(A: Array) -> Array:
    return np.asarray(ROUNDING * np.abs(balanced(A)).sum(axis=-1).max(axis=-1))


def growth_rates(poles: NDArray[Any], dt: float | None) -> Array:
    """How fast the modes of these eigenvalues grow. With `dt` they are those of (A_d − I)/dt."""
    if dt is None:
        return np.asarray(np.real(poles))
    squared_less_one = 2 * dt * np.real(poles) + np.abs(dt * poles) ** 2
    return np.asarray(np.log1p(np.maximum(squared_less_one, ROUNDING - 1)) / (2 * dt))


def real_parts(A: Array, rate: float = 0.0, dt: float | None = None) -> Iterator[float]:
    """The growth rates of A's modes from the fastest, with 0.0 for any that is zero but rounded.

    Rounding moves a k-fold eigenvalue by the k-th root of the precision, so no fixed tolerance
    serves. An eigenvalue counts as on the axis if A − sI is singular all the way there. An A that
    came from a discrete model has the rounding errors of its sample `rate` too. With `dt` it is
    still discrete, and the unit circle of A_d = I + dt·A takes the place of the axis.
    """
    A = balanced(A)
    tolerance = ROUNDING * len(A) * max(float(np.linalg.norm(A, 2)), 1 / dt if dt else rate)
    poles = np.linalg.eigvals(A)
    rates = growth_rates(poles, dt)
    for index in np.argsort(-rates, kind="stable"):
        pole = poles[index]
        edge = 1j * pole.imag if dt is None else np.expm1(1j * np.angle(1 + dt * pole)) / dt
        path = (edge + part * (pole - edge) for part in (0.0, 0.37, 0.71))
        rounded = abs(rates[index]) <= tolerance or all(
            linalg.svdvals(A - point * np.eye(len(A)))[-1] <= tolerance for point in path
        )
        yield 0.0 if rounded else float(rates[index])


def growth(A: Array, rate: float = 0.0, dt: float | None = None) -> float:
    """The first of `real_parts` that is not zero, or 0.0 if a zero comes before a negative one."""
    marginal = False
    for part in real_parts(A, rate, dt):
        if part:
            return max(part, 0.0) if marginal else part
        marginal = True
    return 0.0
