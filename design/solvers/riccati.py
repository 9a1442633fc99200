"""The Riccati equation Aᵀ P + P A − P B Bᵀ P + W = 0, solved and then checked.

scipy can return a matrix that is no solution, or no stabilising one, without a word.
"""

import warnings
from collections.abc import Iterator
from contextlib import suppress

import numpy as np
from scipy import linalg

from h2sync.common.arrays import Array, frozen

from .lyapunov import solve_continuous
from .stability import ROUNDING, hurwitz, unstable_poles

_TOLERANCE = 1e-8


def stabilising_solution(A: Array, B: Array, W: Array) -> Array | None:
    """P with a small residual and A − B Bᵀ P Hurwitz, or None if none is found."""
    W = (W + W.T) / 2
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        for guess, iterations in _guesses(A, B, W):
            with suppress(ValueError, np.linalg.LinAlgError):
                if (P := _newton(A, B, W, guess, iterations)) is not None:
                    return frozen(P)
    return None


def discrete_solution(A: Array, B: Array, W: Array, step: float) -> Array | None:
    """The same for x⁺ = x + step·(A x + B u) and the cost step·Σ (xᵀW x + |u|²)."""
    Phi, Gamma, R = np.eye(len(A)) + step * A, step * B, step * np.eye(B.shape[1])
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        with suppress(ValueError, np.linalg.LinAlgError):
            P = linalg.solve_discrete_are(Phi, Gamma, step * (W + W.T) / 2, R)
            K = np.linalg.solve(R + Gamma.T @ P @ Gamma, Gamma.T @ P @ Phi)
            if not unstable_poles(step * A - Gamma @ K):
                return frozen(P)
    return None


def _guesses(A: Array, B: Array, W: Array) -> Iterator[tuple[Array, int]]:
    """Starting points, each with the most Newton steps to take from it."""
    unit, length = np.eye(B.shape[1]), np.linalg.norm(B) or 1.0
    with suppress(ValueError, np.linalg.LinAlgError):
        yield np.asarray(linalg.solve_continuous_are(A, B, W, unit), dtype=np.float64), 10
    if hurwitz(A):
        yield np.zeros_like(A), 200
    # Newton's method converges from any stabilising gain, so a well-scaled problem can start it.
    # Without a definite weight it could creep towards a pole on the axis and seem to succeed.
    elif np.linalg.eigvalsh(W)[0] > ROUNDING * np.abs(W).max():
        with suppress(ValueError, np.linalg.LinAlgError):
            easy = linalg.solve_continuous_are(A, B / length, np.eye(len(A)), unit)
            yield np.asarray(easy / length**2, dtype=np.float64), 200


def _newton(A: Array, B: Array, W: Array, P: Array, iterations: int) -> Array | None:
    best, least = None, _TOLERANCE
    for _ in range(iterations):
        K = B.T @ P
        if not hurwitz(A - B @ K):
            break
        residual = A.T @ P + P @ A - K.T @ K + W
        # Each entry is judged against its own states' terms, so small states are not drowned.
        terms = np.sqrt(2 * np.sum(np.abs(A * P), axis=0) + np.sum(K * K, axis=0) + np.diag(W))
        terms += 1e-6 * terms.max() + 1e-150
        error = np.abs(residual / np.outer(terms, terms)).max()
        if error < least:
            best, least = P, error
        elif best is not None:
            break
        if least < 1e-13:
            break
        P = P + solve_continuous((A - B @ K).T, residual)
    return best
