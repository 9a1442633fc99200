"""A sampled loop in which each of many small signals is lost at random, independently."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse import linalg

from h2sync.common.arrays import Array

from .linear_algebra import strong_parts
from .lyapunov import Lyapunov

_KRYLOV = 300


@dataclass(frozen=True, eq=False)
class LossyLoop:
    """x⁺ = x + change·x + E d + Σ ξ_l into_l g_l and z = C x + D d + Σ ξ_l out_l g_l.

    Each link l has `width` entries of g = gap·x + gap_noise·d, and a white noise ξ_l of variance 1:
    whether its sample is lost, less the probability of that. So this is the mean loop, driven by
    one more white noise per link, of covariance E[g_l g_lᵀ]. Matrices are sparse.
    """

    change: Any
    E: Any
    C: Any
    D: Any
    into: Any
    out: Any
    gap: Any
    gap_noise: Any
    width: int

    def stable(self) -> bool:
        """Whether the covariance of a loop with a stable mean stays bounded.

        That of a cascade does, if that of each of its parts does.
        """
        return all(_part_stable(*part, self.width) for part in self._parts())

    def energy(self, *, sampled: bool = True) -> float:
        """The steady E|z|² of a stable loop; NaN if it is lost in rounding.

        Unless `sampled`, `change` is the A of a continuous loop, which has no loss.
        """
        direct, size = float(self.D.multiply(self.D).sum()), self.change.shape[0]
        if not size:
            return direct
        mean = Lyapunov(self.change.toarray(), sampled=sampled)
        if not mean.stable:
            return math.nan
        E = mean.inward @ self.E
        W = E @ E.T
        if self.width:
            noise = _LinkNoise(mean, self.into, self.gap, self.width)
            measured = self.gap_noise.toarray()
            start = noise.seen(mean.core(W)) + _blocks(measured, measured, self.width)
            covariances, residual = noise.steady(start, 1e-11 * float(np.linalg.norm(start)))
            if not residual <= 1e-9 * np.linalg.norm(covariances):
                return math.nan
            W = W + noise.injected(covariances)
            if self.out.nnz:
                out = self.out.T.toarray()
                direct += float(np.sum(_blocks(out, out, self.width) * covariances))
        C = self.C @ mean.outward
        return max(float(np.sum(C @ mean.core(W) * C)), 0.0) + direct

    def _parts(self) -> list[tuple[Array, Array, Array]]:
        """(change, into, gap) of each distinct part in which links close a loop, with those."""
        if not self.change.shape[0]:
            return []
        feedback, found = abs(self.into) @ abs(self.gap), {}
        looped, gaps = feedback.sum(axis=1) > 0, self.gap.tocsc()
        for part in strong_parts(abs(self.change) + feedback):
            if not looped[part].any():
                continue
            into, gap = self.into[part].toarray(), gaps[:, part].toarray()
            closing = (into.any(axis=0) & gap.any(axis=1)).reshape(-1, self.width).any(axis=1)
            if (inside := np.repeat(closing, self.width)).any():
                matrices = self.change[part][:, part].toarray(), into[:, inside], gap[inside]
                found[tuple(each.tobytes() for each in matrices)] = matrices
        return list(found.values())


def _part_stable(change: Array, into: Array, gap: Array, width: int) -> bool:
    mean = Lyapunov(change, sampled=True)
    if not mean.stable:
        return False
    # The map T of the links' covariances is positive. So where Z − T(Z) is definite, T's spectral
    # radius is below 1 exactly if Z is definite too, and a rough solution settles it.
    unit = np.tile(np.eye(width), (len(gap) // width, 1, 1))
    Z, residual = _LinkNoise(mean, into, gap, width).steady(unit, 0.9)
    return bool(residual < 1 and np.linalg.eigvalsh(Z).min() > 0)


class _LinkNoise:
    """From each link's E[g gᵀ], through the mean loop, to what that adds to every link's."""

    def __init__(self, mean: Lyapunov, into: Any, gap: Any, width: int) -> None:
        self._core: Callable[[Array], Array] = mean.core
        self._into = mean.inward @ into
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
