"""Eigenvalues of a directed graph's Laplacian: all of them, or a region that holds them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse import linalg

from h2sync.common.arrays import Array
from h2sync.common.errors import DesignError

from . import spectrum
from .linear_algebra import root_parts, strong_parts

Complex = NDArray[np.complex128]


class DirectedEigenvalues(np.ndarray[Any, Any]):
    """Marks the eigenvalues of a graph that does not split into modes.

    A chain's are all real, so nothing else would show that a sum over them is not its cost.
    """

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        # What is computed from them is a plain array or number.
        return array[()] if return_scalar else np.asarray(array)

    def __repr__(self) -> str:
        return repr(np.asarray(self))


@dataclass(frozen=True, eq=False)
class Enclosure:
    """The non-zero eigenvalues that were found, and points round the regions that hold the rest.

    A mode's spectral radius is subharmonic in λ, so what is stable on a region's rim is stable
    inside it.
    """

    found: Complex
    rim: Complex

    @classmethod
    def of(cls, laplacian: Any, largest_part: int) -> Self:
        """Parts of more than `largest_part` agents get a region. Rows must sum to zero."""
        roots = {part[0] for part in root_parts(laplacian)}
        degrees = laplacian.diagonal()
        found: list[NDArray[Any]] = [np.zeros(0)]
        rim: list[NDArray[Any]] = [np.zeros(0)]
        for part in strong_parts(laplacian):
            root = part[0] in roots
            if len(part) == 1:
                found.append(degrees[part][root:])
                continue
            block = laplacian[part][:, part]
            symmetric = not (block != block.T).nnz
            if len(part) <= largest_part:
                values = (np.linalg.eigvalsh if symmetric else np.linalg.eigvals)(block.toarray())
                found.append(values[np.argsort(np.abs(values))][root:])
            elif symmetric:
                low = spectrum.smallest(block, grounded=not root)
                rim.append(np.geomspace(low, spectrum.largest(block), 33))
            else:
                low = _root_bound(block) if root else _follower_bound(block)
                rim.append(_rim(low, degrees[part].max()))
        whole = cls(np.sort_complex(np.concatenate(found)), np.concatenate(rim).astype(complex))
        if (points := whole.points).size:
            spectrum.refuse_weak_link(points.real.min(), points.real.max())
        whole.found.flags.writeable = False
        return whole

    @property
    def points(self) -> Complex:
        """Where to judge stability: one of each conjugate pair, by rising real part."""
        points = np.concatenate([self.found, self.rim])
        return np.unique(points.real + 1j * np.abs(points.imag))


def _rim(low: float, degree: float) -> Complex:
    """The upper rim of Gershgorin's disc |λ − degree| ≤ degree, cut off at Re λ = `low`."""
    spectrum.refuse_weak_link(low, degree)
    real = np.union1d(np.geomspace(low, 2 * degree, 40), np.linspace(low, 2 * degree, 24))
    height = np.sqrt(np.maximum(real * (2 * degree - real), 0))
    return np.concatenate([low + 1j * height[0] * np.linspace(0, 1, 8), real + 1j * height])


def _follower_bound(block: Any) -> float:
    """A lower bound on Re λ of a part that hears someone outside it.

    Its block M is an M-matrix, so min (M x)_i / x_i is one for any positive x (Collatz and
    Wielandt). Inverse iteration makes it tight.
    """
    solve, x, low = _solver(block), np.ones(block.shape[0]), 0.0
    for _ in range(8):
        x = solve(x / x.max())
        if not x.min() > 0:
            break
        low = max(low, float(np.min(block @ x / x)))
    return low


def _root_bound(block: Any) -> float:
    """A lower bound on the non-zero Re λ of a part that hears nobody else.

    With pᵀL = 0, diag(p) L is balanced, so its symmetric part is an undirected Laplacian S. Each
    Re λ is a Rayleigh quotient of S against diag(p), and hence at least that pair's λ2.
    """
    rest = _solver(block[1:, 1:].T.tocsr())(-block[[0], 1:].toarray().ravel())
    p = np.concatenate([[1.0], rest])
    if not p.min() > 1e-12 * p.max():
        raise DesignError(
            f"graph has a strongly connected part of {len(p):,} agents in which some count for "
            "almost nothing, so its eigenvalues cannot be bounded: name a graph.leader, or make "
            "the weights of the two directions more alike"
        )
    weights: Any = sparse.diags_array(p) @ (sparse.diags_array(block.diagonal()) - block)
    both, scale = (weights + weights.T) / 2, sparse.diags_array(p**-0.5)
    S: Any = sparse.diags_array(both.sum(axis=1)) - both
    return spectrum.smallest(sparse.csr_array(scale @ S @ scale), null=np.sqrt(p / p.sum()))


def _solver(matrix: Any) -> Callable[[Array], Array]:
    """Iteration where factors would fill in, and factors where iteration would be slow."""
    if not spectrum.shallow(matrix):
        return spectrum.factor(matrix)
    jacobi: Any = sparse.diags_array(1 / matrix.diagonal())

    def solve(side: Array) -> Array:
        x, failed = linalg.gmres(matrix, side, rtol=1e-9, restart=100, maxiter=10, M=jacobi)
        return spectrum.factor(matrix)(side) if failed else np.asarray(x, dtype=np.float64)

    return solve
