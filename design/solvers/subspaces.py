"""Invariant subspaces."""

import numpy as np
from scipy import linalg

from h2sync.common.arrays import Array


def unseen_subspace(A: Array, C: Array, tolerance: float) -> Array:
    """An orthonormal basis of the motions of ẋ = A x that never show in C x."""
    unseen = np.asarray(linalg.null_space(C, rcond=tolerance)) if C.any() else np.eye(len(A))
    largest_leak = tolerance * np.linalg.norm(A)
    while unseen.size:
        image = A @ unseen
        _, leaks, directions = np.linalg.svd(image - unseen @ (unseen.T @ image))
        if leaks[0] <= largest_leak:
            break
        unseen = unseen @ directions[leaks <= largest_leak].T
    return unseen
