"""The motion that unlike agents can share, which a certificate must take out."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg, sparse

from h2sync.common.arrays import Array

from ..solvers.linear_algebra import unseen_subspace

_TOLERANCE = 1e-11


@dataclass(frozen=True, eq=False)
class Body:
    """One node's true plant, with its integrators if it has any, and the S of its step.

    Agents agree when `shown`·x is the same for all.
    """

    A: Array
    B: Array
    C1: Array
    E: Array
    D1: Array
    C2: Array
    S: Array
    shown: Array


def common_motion(bodies: Sequence[Body]) -> list[Array]:
    """Each body's rows of a basis of the free motions in which all agree for ever.

    Integrators may differ in it: they make up for a mass or a drag that differs.
    """
    kinds = {(body.A.tobytes(), body.shown.tobytes()): body for body in bodies}
    distinct = list(kinds.values())
    if len(distinct) == 1:
        return [np.eye(len(distinct[0].A))] * len(bodies)
    # Rows are scaled alike in all bodies, so that an odd unit hides no difference.
    lengths = np.max([np.abs(body.shown).max(axis=1) for body in distinct], axis=0)
    shown = [body.shown / np.where(lengths > 0, lengths, 1)[:, None] for body in distinct]
    apart = np.hstack([np.vstack([-shown[0]] * len(shown[1:])), linalg.block_diag(*shown[1:])])
    basis = unseen_subspace(linalg.block_diag(*(body.A for body in distinct)), apart, _TOLERANCE)
    edges = np.cumsum([len(body.A) for body in distinct])[:-1]
    rows = dict(zip(kinds, np.split(basis, edges), strict=True))
    return [rows[body.A.tobytes(), body.shown.tobytes()] for body in bodies]


def quotient(motion: Sequence[Array], root: int) -> tuple[Any, Any]:
    """Sparse maps from all bodies' states to those without the common motion, and back.

    The motion is read off the root's states where they show it, which keeps a chain triangular.
    """
    basis = np.vstack(motion)
    everything = sparse.eye_array(len(basis), format="csr")
    if not basis.size:
        return everything, everything
    favoured = np.vstack([rows * (1e6 if node == root else 1) for node, rows in enumerate(motion)])
    pivots = linalg.qr(favoured.T, mode="r", pivoting=True)[1][: basis.shape[1]]
    rest = np.setdiff1d(np.arange(len(basis)), pivots)
    shared = sparse.csr_array(basis[rest] @ np.linalg.inv(basis[pivots]))
    return everything[rest] - shared @ everything[pivots], everything[rest].T


def costs_nothing(bodies: Sequence[Body], motion: Sequence[Array]) -> bool:
    """Whether all bodies have the same z in the common motion."""
    z = np.array([body.C2 @ rows for body, rows in zip(bodies, motion, strict=True)])
    largest = max(np.abs(body.C2).max() for body in bodies)
    return bool(np.abs(z - z[0]).max(initial=0) <= 1e-8 * largest)
