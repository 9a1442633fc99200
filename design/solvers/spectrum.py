"""Eigenvalues of a symmetric Laplacian: all of them, or the two ends of a large one.

A grounded Laplacian is that of the followers of a leader or a reference. It has no eigenvalue 0.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse import csgraph

from h2sync.common.arrays import Array, frozen
from h2sync.common.errors import DesignError

from ..limits import MAX_SPECTRUM


def full_spectrum(laplacian: Any, *, grounded: bool = False) -> Array:
    """The non-zero eigenvalues, ascending."""
    if laplacian.shape[0] > MAX_SPECTRUM:
        raise DesignError(
            f"graph has {laplacian.shape[0]:,} agents, but exact figures and refinement need the "
            f"full spectrum, whose limit is {MAX_SPECTRUM:,}: rely on the Riccati design's bound"
        )
    # Unlike scipy, numpy releases the GIL here, so a progress display keeps moving.
    values = np.linalg.eigvalsh(laplacian.toarray())[0 if grounded else 1 :]
    refuse_weak_link(values[0], values[-1])
    return frozen(values)


def smallest(laplacian: Any, *, grounded: bool = False, null: Array | None = None) -> float:
    """λ2, without forming a dense matrix. `null` is the unit vector of 0, if it is not constant."""
    size, upper = laplacian.shape[0], _upper_bound(laplacian)

    def centred(x: Array) -> Array:
        if null is not None:
            return x - null * float(null @ x)
        return x if grounded else x - float(x.mean())

    if shallow(laplacian):
        top = _lanczos(lambda x: upper * centred(x) - laplacian @ x, size, steps=3000)
        # The subtraction loses the digits of a λ2 that is far below the upper bound.
        if top is not None and upper - top > (1e-9 if grounded else 1e-6) * upper:
            return upper - top
    shift = 1e-12 * upper  # The Laplacian itself is singular.
    solve = factor(laplacian + shift * sparse.identity(size))
    top = _lanczos(lambda x: centred(solve(centred(x))), size, steps=20_000)
    value = 1 / _converged(top) - shift
    refuse_weak_link(value, upper)
    return value


def largest(laplacian: Any) -> float:
    """λN, without forming a dense matrix."""
    size, steps = laplacian.shape[0], 3000 if shallow(laplacian) else 200
    if (top := _lanczos(lambda x: laplacian @ x, size, steps=steps)) is not None:
        return top
    # Long chains crowd their eigenvalues just under the upper bound; inversion spreads them.
    shift = _upper_bound(laplacian) * (1 + 1e-10)
    solve = factor(shift * sparse.identity(size) - laplacian)
    return shift - 1 / _converged(_lanczos(solve, size, steps=20_000))


def shallow(laplacian: Any) -> bool:
    """Whether the graph may be an expander, on which iteration is quick and factors fill in.

    On deeper graphs (power grids, roads, chains) it is the other way round.
    """
    hub = 0 if laplacian[[0]].nnz > 1 else np.diff(laplacian.indptr).argmax()
    steps = csgraph.shortest_path(abs(laplacian), unweighted=True, indices=hub)
    return bool(steps[np.isfinite(steps)].max() <= 20)


def _upper_bound(laplacian: Any) -> float:
    """The largest sum of two neighbours' degrees, which is at least λN."""
    degrees, edges = laplacian.diagonal(), sparse.triu(laplacian, 1, format="coo")
    return float((degrees[edges.row] + degrees[edges.col]).max(initial=degrees.max()))


def factor(matrix: Any) -> Callable[[Array], Array]:
    from scipy.sparse.linalg import splu

    factors: Any = splu(matrix.tocsc())
    solve: Callable[[Array], Array] = factors.solve
    return solve


def _lanczos(apply: Callable[[Array], Array], size: int, *, steps: int) -> float | None:
    """The largest eigenvalue of a symmetric operator, or None if `steps` do not settle it.

    ARPACK restarts from vectors of its own, so its last bits, and hence the gains, can differ
    from call to call. One end of the spectrum needs neither restarts nor reorthogonalisation.
    """
    vector = np.random.default_rng(0).standard_normal(size)
    vector /= np.linalg.norm(vector)
    previous, beta = np.zeros(size), 0.0
    alphas: list[float] = []
    betas: list[float] = []
    for index in range(steps):
        following = apply(vector) - beta * previous
        alphas.append(float(vector @ following))
        following -= alphas[-1] * vector
        beta = float(np.linalg.norm(following))
        if index < 40 or index % 10 == 0 or beta == 0:
            values, vectors = linalg.eigh_tridiagonal(
                alphas, betas, select="i", select_range=(index, index)
            )
            if beta * abs(vectors[-1, 0]) <= 1e-10 * abs(values[0]):
                return float(values[0])
        betas.append(beta)
        previous, vector = vector, following / beta
    return None


def _converged(value: float | None) -> float:
    if value is None:
        raise DesignError(
            "graph has extreme eigenvalues that do not converge: bring its weights closer together"
        )
    return value


def refuse_weak_link(lambda2: float, lambdaN: float) -> None:
    if lambda2 <= 1e-14 * lambdaN:
        raise DesignError(
            f"graph is connected so weakly that λ2 is lost in rounding beside λN = {lambdaN:.3g}: "
            "bring its weights closer together"
        )
