"""A sampled loop in which each of many small signals is lost at random, independently."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import linalg

from h2sync.common.arrays import Array

from .linear_algebra import strong_parts
from .lyapunov import Lyapunov

_KRYLOV = 300


@dataclass(frozen=True, eq=False)
class LossyLoop:
    """x⁺ = x + change·x + E d − Σ lost_l · into_l g_l, with g = gap·x + gap_noise·d and z = C x.

    Each link l has `width` entries of g, and lost_l is 1 with probability p. That is the mean
    loop, driven by one more white noise per link, of covariance p (1 − p) E[g_l g_lᵀ]. Matrices
    are sparse.
    """

    change: Any
    E: Any
    C: Any
    into: Any
    gap: Any
    gap_noise: Any
    width: int

    def stable(self, loss: float) -> bool:
        """Whether the state's covariance stays bounded. A cascade is, if each of its parts is."""
        return all(_part_stable(*part, self.width, loss) for part in self._parts)

    def energy(self, loss: float, *, sampled: bool = True) -> float:
        """The steady E|z|² of a stable loop; NaN if it is lost in rounding.

        Unless `sampled`, `change` is the A of a continuous loop, which has no loss.
        """
        mean = Lyapunov((self.change - loss * self.into @ self.gap).toarray(), sampled=sampled)
        if not mean.stable:
            return math.inf
        E = mean.inward @ (self.E - loss * self.into @ self.gap_noise)
        W = E @ E.T
        if loss:
            noise = _LinkNoise(mean, self.into, self.gap, self.width, loss)
            direct = self.gap_noise.toarray()
            start = noise.seen(mean.core(W)) + _blocks(direct, direct, self.width)
            covariances, residual = noise.steady(start, 1e-11 * float(np.linalg.norm(start)))
            if not residual <= 1e-9 * np.linalg.norm(covariances):
                return math.nan
            W = W + noise.injected(covariances)
        C = self.C @ mean.outward
        return max(float(np.sum(C @ mean.core(W) * C)), 0.0)

    @cached_property
    def _parts(self) -> list[tuple[Array, Array, Array]]:
        """(change, into, gap) of each distinct part, with the links that close a loop in it."""
        change, into, gap = self.change.toarray(), self.into.toarray(), self.gap.toarray()
        found = {}
        for part in strong_parts(abs(self.change) + abs(self.into) @ abs(self.gap)):
            enters, leaves = into[part].any(axis=0), gap[:, part].any(axis=1)
            inside = np.repeat((enters & leaves).reshape(-1, self.width).any(axis=1), self.width)
            matrices = change[np.ix_(part, part)], into[part][:, inside], gap[inside][:, part]
            found[tuple(each.tobytes() for each in matrices)] = matrices
        return list(found.values())


def _part_stable(change: Array, into: Array, gap: Array, width: int, loss: float) -> bool:
    mean = Lyapunov(change - loss * into @ gap, sampled=True)
    if not (mean.stable and loss and len(gap)):
        return mean.stable
    # The map T of the links' covariances is positive. So where Z − T(Z) is definite, T's spectral
    # radius is below 1 exactly if Z is definite too, and a rough solution settles it.
    unit = np.tile(np.eye(width), (len(gap) // width, 1, 1))
    Z, residual = _LinkNoise(mean, into, gap, width, loss).steady(unit, 0.9)
    return bool(residual < 1 and np.linalg.eigvalsh(Z).min() > 0)


class _LinkNoise:
    """From each link's E[g gᵀ], through the mean loop, to what that adds to every link's."""

    def __init__(self, mean: Lyapunov, into: Any, gap: Any, width: int, loss: float) -> None:
        self._core: Callable[[Array], Array] = mean.core
        self._into = math.sqrt(loss * (1 - loss)) * (mean.inward @ into)
        self._gap, self._width = gap @ mean.outward, width

    def injected(self, covariances: Array) -> Array:
        columns = self._into.T.reshape(len(covariances), self._width, -1)
        return np.asarray(self._into @ (covariances @ columns).reshape(self._into.shape[::-1]))

    def seen(self, X: Array) -> Array:
        return _blocks(self._gap @ X, self._gap, self._width)

    def steady(self, start: Array, tolerance: float) -> tuple[Array, float]:
        """Z = T(Z) + start, and the size of its residual."""

        def less_image(flat: Array) -> Array:
            Z = flat.reshape(start.shape)
            return flat - self.seen(self._core(self.injected((Z + Z.mT) / 2))).ravel()

        make: Any = linalg.LinearOperator
        operator, side = make((start.size,) * 2, less_image, dtype=np.float64), start.ravel()
        flat, failed = linalg.gmres(
            operator, side, rtol=0, atol=tolerance, restart=_KRYLOV, maxiter=3
        )
        flat = np.asarray(flat, dtype=np.float64)
        residual = float(np.linalg.norm(less_image(flat) - side)) if failed else tolerance
        return flat.reshape(start.shape), residual


def _blocks(left: Array, right: Array, width: int) -> Array:
    """The diagonal blocks of left·rightᵀ, made symmetric."""
    shape = (-1, width, left.shape[1])
    product = left.reshape(shape) @ right.reshape(shape).mT
    return np.asarray((product + product.mT) / 2)
