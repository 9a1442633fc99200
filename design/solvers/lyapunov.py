"""Lyapunov equations, for stacks of small matrices."""

import warnings

import numpy as np
from scipy import linalg

from h2sync.common.arrays import Array

from .stability import balancing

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
