"""Lyapunov equations: for a stack of small matrices at once, and for one large matrix."""

import warnings
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg

from h2sync.common.arrays import Array

from .linear_algebra import strong_parts
from .stability import ROUNDING, balancing

# Up to this size one batched Kronecker solve beats a Python loop over Schur decompositions.
_KRONECKER = 6


def solve_continuous(A: Array, W: Array) -> Array:
    """X with A X + X Aᵀ + W = 0, for a Hurwitz A or a stack of them."""
    size = A.shape[-1]
    stack = A.reshape(-1, size, size)
    scale = balancing(np.abs(stack).max(axis=0))
    stack = stack * scale / scale[:, None]
    sides = np.broadcast_to(-W / np.outer(scale, scale), stack.shape)
    if size <= _KRONECKER:
        half = np.einsum("kia,jb->kijab", stack, np.eye(size))
        operator = (half + half.transpose(0, 2, 1, 4, 3)).reshape(-1, size**2, size**2)
        X = np.linalg.solve(operator, sides.reshape(-1, size**2, 1))
    else:
        with warnings.catch_warnings():
            # scipy doubts stiff loops whose stability the caller has already established.
            warnings.simplefilter("ignore", RuntimeWarning)
            X = np.array(list(map(linalg.solve_continuous_lyapunov, stack, sides)))
    solution = X.reshape(A.shape) * np.outer(scale, scale)
    return np.asarray((solution + solution.mT) / 2, dtype=np.float64)


def solve_discrete(change: Array, W: Array) -> Array | None:
    """X = Φ X Φᵀ + W for a stack of Φ = I + change, or None if a sum diverges.

    Each pass doubles the number of terms of Σ Φᵏ W Φᵀᵏ. That takes only matrix products, which
    numpy does for all modes at once.
    """
    identity, X = np.eye(change.shape[-1]), W
    with np.errstate(over="ignore", invalid="ignore"):
        for _ in range(80):
            power = identity + change
            X = X + power @ X @ power.mT
            remainder = np.abs(power).max()
            if remainder < 1e-7:
                return X
            if not remainder < 1e60:
                break
            change = change + power @ change
    return None


# LAPACK's own triangular solver makes no use of matrix products, so it gets only small blocks.
_LEAF = 32


class Lyapunov:
    """A X + X Aᵀ + W = 0, or, if `sampled`, X = Φ X Φᵀ + W with Φ = I + A.

    Each strongly connected part gets its own Schur form, so rounding never couples a later link of
    a chain back to an earlier one. Solve only if `stable` is true. A solution is
    `outward @ core(inward @ W @ inward.T) @ outward.T`.
    """

    def __init__(self, A: Array, *, sampled: bool) -> None:
        self._sampled, self.stable = sampled, bool(np.isfinite(A).all())
        if not self.stable:
            return
        self.outward, self._inverse = np.zeros_like(A), np.zeros_like(A)
        self._A = A
        self._blocks: list[tuple[slice, Array]] = []
        start = 0
        for part in strong_parts(A):
            block, span = A[np.ix_(part, part)], slice(start, start + len(part))
            scale = balancing(block)
            T, U = linalg.schur(block * scale / scale[:, None], check_finite=False)[:2]
            if not _decays(np.asarray(T, dtype=np.float64), sampled):
                self.stable = False
                return
            self.outward[part, span], self._inverse[span, part] = U * scale[:, None], U.T / scale
            self._blocks.append((span, np.asarray(T, dtype=np.float64)))
            start = span.stop

    @cached_property
    def _form(self) -> tuple[Array, Array]:
        """The triangular matrix of a continuous equation, and `inward`."""
        T = self._inverse @ self._A @ self.outward if len(self._blocks) > 1 else self._A.copy()
        for span, block in self._blocks:
            T[span, span] = block
        if not self._sampled:
            return T, self._inverse
        # Cayley's transform, (Φ − I)(Φ + I)⁻¹. It keeps the digits of a Φ that is close to I.
        half = np.linalg.inv(T + 2 * np.eye(len(T)))
        shape = np.triu(np.ones(T.shape, dtype=np.bool_)) | (T != 0)
        return np.where(shape, T @ half, 0), np.sqrt(2) * half @ self._inverse

    @property
    def inward(self) -> Array:
        return self._form[1]

    def core(self, W: Array) -> Array:
        return _lyapunov(self._form[0], W)

    def solve(self, W: Array) -> Array:
        return self.outward @ self.core(self.inward @ W @ self.inward.T) @ self.outward.T

    def solve_dual(self, W: Array) -> Array:
        """The same equation for Aᵀ. Reversing the order makes Tᵀ upper triangular again."""
        T, side = self._form[0].T[::-1, ::-1], (self.outward.T @ W @ self.outward)[::-1, ::-1]
        return self.inward.T @ _lyapunov(T.copy(), side.copy())[::-1, ::-1].copy() @ self.inward


def _decays(T: Array, sampled: bool) -> bool:
    real, pairs = np.diag(T), -np.diag(T, 1) * np.diag(T, -1)
    squares = real**2 + np.append(pairs, 0) + np.append(0, pairs)
    return bool(np.max(real + sampled * squares / 2) < -ROUNDING * np.abs(T).max())


def _halves(T: Array) -> tuple[slice, slice]:
    """A split that cuts no 2×2 block."""
    middle = len(T) // 2
    middle += bool(T[middle, middle - 1])
    return slice(middle), slice(middle, None)


def _lyapunov(T: Array, W: Array) -> Array:
    if len(T) <= _LEAF:
        X = _sylvester(T, T, W)
        return (X + X.T) / 2
    a, b = _halves(T)
    X = np.empty_like(W)
    X[b, b] = _lyapunov(T[b, b], W[b, b])
    X[a, b] = _sylvester(T[a, a], T[b, b], W[a, b] + T[a, b] @ X[b, b])
    X[b, a] = X[a, b].T
    cross = T[a, b] @ X[b, a]
    X[a, a] = _lyapunov(T[a, a], W[a, a] + cross + cross.T)
    return X


def _sylvester(S: Array, T: Array, W: Array) -> Array:
    """X with S X + X Tᵀ + W = 0, for S and T in Schur form."""
    if len(S) < len(T):
        return _sylvester(T, S, W.T).T
    if len(S) <= _LEAF:
        trsyl: Any = linalg.lapack.dtrsyl
        X, scale, _ = trsyl(S, T, -W, tranb="T")
        return np.asarray(X / scale)
    a, b = _halves(S)
    lower = _sylvester(S[b, b], T, W[b])
    return np.vstack([_sylvester(S[a, a], T, W[a] + S[a, b] @ lower), lower])
