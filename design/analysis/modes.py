"""The network as one small loop per Laplacian eigenvalue: Lemmas 5 and 6."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from h2sync.common.arrays import Array, frozen
from h2sync.common.errors import DesignError

from ..model.checks import as_number
from ..model.options import as_feedback, as_gains
from ..model.plant import Plant
from ..solvers.directed_spectrum import DirectedEigenvalues
from ..solvers.lyapunov import solve_continuous
from ..solvers.stability import Flags, batches, hurwitz
from .single_system import observer, trace_bound

Points = NDArray[Any]
"""Real or complex λ at which to judge stability, by rising real part."""


@dataclass(frozen=True, eq=False)
class Spectrum:
    """Distinct non-zero eigenvalues, ascending, and how often each occurs."""

    values: Array
    counts: Array

    @classmethod
    def of(cls, eigenvalues: ArrayLike) -> "Spectrum":
        given = np.asarray(eigenvalues)
        # A general solver gives a symmetric matrix's a complex type, and rounding in the imaginary
        # parts.
        turns = np.iscomplexobj(given) and np.any(abs(given.imag) > 1e-9 * abs(given.real))
        if turns or isinstance(eigenvalues, DirectedEigenvalues):
            raise DesignError(
                "these are the eigenvalues of a directed graph, whose cost is no sum over them: "
                "use design(plant, graph, Options(F=F, G=G))"
            )
        values = np.sort(np.asarray(given.real, dtype=np.float64), axis=None)
        if not np.all(np.isfinite(values) & (values > 0)):
            raise DesignError(
                "eigenvalues must be positive and finite: leave out the Laplacian's 0"
            )
        starts = np.flatnonzero(np.diff(values, prepend=0) > 1e-13 * values)
        return cls(values[starts], np.diff(starts, append=len(values)).astype(np.float64))


def stability_points(eigenvalues: ArrayLike) -> Points:
    """The distinct eigenvalues, with one of each conjugate pair; real if all are."""
    values = np.asarray(eigenvalues).ravel()
    real = Spectrum.of(values.real).values
    if not np.any(np.imag(values)):
        return real
    if not np.isfinite(values).all():
        raise DesignError("eigenvalues must be finite")
    return np.unique(values.real + 1j * np.abs(values.imag))


def few_points(values: Points) -> Points:
    """At most eight from end to end, which stand for all in what every run asks."""
    return np.asarray(values[np.unique(np.linspace(0, len(values) - 1, 8).astype(int))])


@dataclass(frozen=True, eq=False)
class Pencil:
    """A mode as a function of λ: A + λ·A_per_gain, E, and √λ (C + λ·C_per_gain).

    With a `step`, A is the transition matrix less I.
    """

    A: Array
    A_per_gain: Array
    E: Array
    C: Array
    C_per_gain: Array
    step: float | None


def continuous_pencil(plant: Plant, F: Array, G: Array) -> Pencil:
    """The state is the estimate x̂ = w/λ and the error x − x̂, so A is block triangular."""
    zero, applied = np.zeros_like(plant.A), np.hstack([F, np.zeros_like(F)])
    return Pencil(
        A=np.block([[plant.A, G @ plant.C1], [zero, plant.A - G @ plant.C1]]),
        A_per_gain=np.block([[plant.B @ F, zero], [zero, zero]]),
        E=np.vstack([G @ plant.D1, plant.E - G @ plant.D1]),
        C=np.tile(plant.C2, 2),
        C_per_gain=plant.D2 @ applied,
        step=None,
    )


def mode(plant: Plant, F: ArrayLike, G: ArrayLike, eigenvalue: float) -> tuple[Array, Array, Array]:
    """Lemma 5: the closed loop (A, E, C) of one eigenvalue λ, to pass to `h2_cost`.

    Its input matrix is λB and its output is √λ (C2 x + λ D2 u). Its state is the estimate
    x̂ = w/λ and the error x − x̂, which makes the matrix block triangular.

    Parameters
    ----------
    plant : Plant
        One agent's model.
    F, G : array_like, shapes (m, n) and (n, p)
        The gains.
    eigenvalue : float
        λ, above zero.

    Returns
    -------
    A, E, C : ndarray, shapes (2n, 2n), (2n, q) and (r, 2n)
        The mode's loop.

    Raises
    ------
    DesignError
        If the gains do not fit the plant, or an eigenvalue is not positive.

    Examples
    --------
    >>> from h2sync.design import Plant, mode
    >>> mode(Plant.from_matrices(A=0, B=1, C1=1), F=-1, G=1, eigenvalue=2)[0]
    array([[-2.,  1.],
           [ 0., -1.]])
    """
    F, G = as_gains(plant, F, G)
    A, E, C = _loops(plant, F, G, np.array([as_number("eigenvalue", eigenvalue)]))
    return frozen(A[0]), frozen(E), frozen(C[0])


def _loops(plant: Plant, F: Array, G: Array, values: Array) -> tuple[Array, Array, Array]:
    pencil, gain = continuous_pencil(plant, F, G), values[:, None, None]
    C = np.sqrt(gain) * (pencil.C + gain * pencil.C_per_gain)
    return pencil.A + gain * pencil.A_per_gain, pencil.E, C


def _stabilised(plant: Plant, F: Array, values: Points) -> Flags:
    flags = np.empty(len(values), dtype=np.bool_)
    for part in batches(len(values), len(plant.A)):
        flags[part] = hurwitz(plant.A + values[part, None, None] * (plant.B @ F))
    return flags


def synchronises(plant: Plant, F: ArrayLike, G: ArrayLike, eigenvalues: ArrayLike) -> bool:
    """Lemma 5: whether A − G C1 and A + λ B F, for each non-zero eigenvalue λ, are Hurwitz.

    Parameters
    ----------
    plant : Plant
        One agent's model.
    F, G : array_like, shapes (m, n) and (n, p)
        The gains.
    eigenvalues : array_like, shape (modes,)
        The non-zero ones of any graph, as in `Graph.eigenvalues`. They may be complex.

    Returns
    -------
    bool
        Whether the continuous-time protocol synchronises.

    Raises
    ------
    DesignError
        If the gains do not fit the plant, or an eigenvalue is not positive.

    Examples
    --------
    >>> from h2sync.design import Graph, Plant, synchronises
    >>> cart = Plant.from_matrices([[0, 1], [0, 0]], [0, 1], [1, 0])
    >>> rings = [Graph.family("cycle", 8, directed=each) for each in (False, True)]
    >>> [synchronises(cart, [-1, -1], [2, 1], ring.eigenvalues) for ring in rings]
    [True, False]
    """
    F, G = as_gains(plant, F, G)
    values = stability_points(eigenvalues)
    if not values.size:
        return True
    return bool(hurwitz(plant.A - G @ plant.C1) and _stabilised(plant, F, values).all())


def cost(plant: Plant, F: ArrayLike, G: ArrayLike, eigenvalues: ArrayLike) -> float:
    """Lemma 5: the exact J, the sum of the modes' costs.

    Parameters
    ----------
    plant : Plant
        One agent's model.
    F, G : array_like, shapes (m, n) and (n, p)
        The gains.
    eigenvalues : array_like, shape (modes,)
        The non-zero ones of a graph that splits into modes, as in `Graph.eigenvalues`.

    Returns
    -------
    float
        J; infinite without synchronisation.

    Raises
    ------
    DesignError
        If the gains do not fit the plant, or the eigenvalues are not real and positive. Those of a
        directed graph do not determine its cost: use `design` for that.

    Examples
    --------
    >>> from h2sync.design import Plant, cost
    >>> round(cost(Plant.from_matrices(A=0, B=1, C1=1), F=-1, G=1, eigenvalues=[1]), 6)
    2.0
    """
    (F, G), spectrum = as_gains(plant, F, G), Spectrum.of(eigenvalues)
    if not synchronises(plant, F, G, spectrum.values):
        return math.inf
    return modal_cost(plant, F, G, spectrum)


def modal_cost(
    plant: Plant,
    F: Array,
    G: Array,
    spectrum: Spectrum,
    report: Callable[[float], None] | None = None,
) -> float:
    """J, for gains that are known to synchronise."""
    total = 0.0
    for part in batches(len(spectrum.values), max(2 * len(plant.A), len(plant.C2), 16)):
        if report:
            report(part.start / len(spectrum.values))
        A, E, C = _loops(plant, F, G, spectrum.values[part])
        total += spectrum.counts[part] @ np.sum(C @ solve_continuous(A, E @ E.T) * C, axis=(1, 2))
    return max(float(total), 0.0)


def modal_bound(
    plant: Plant, F: ArrayLike, eigenvalues: ArrayLike, *, epsilon: float = 1e-3
) -> float:
    """Lemma 6: a bound on J for a given F and the G of `riccati_design`.

    It is Σ [tr(GᵀP_λ G V) + λ tr(C2 Q C2ᵀ)], where P_λ solves
    (A + λBF)ᵀP + P (A + λBF) + λ (C2 + λ D2 F)ᵀ(C2 + λ D2 F) = 0.

    Parameters
    ----------
    plant : Plant
        One agent's model.
    F : array_like, shape (m, n)
        The feedback gain.
    eigenvalues : array_like, shape (modes,)
        The non-zero ones of a graph that splits into modes, as in `Graph.eigenvalues`.
    epsilon : float
        The margin εI in the Riccati equation for Q.

    Returns
    -------
    float
        The bound; infinite unless every A + λBF is Hurwitz.

    Raises
    ------
    DesignError
        If the gains do not fit the plant, or the eigenvalues are not real and positive. Those of a
        directed graph do not determine its cost: use `design` for that.

    Examples
    --------
    >>> from h2sync.design import Plant, modal_bound
    >>> round(modal_bound(Plant.from_matrices(A=0, B=1, C1=1), F=-1, eigenvalues=[1]), 4)
    2.0015
    """
    F, spectrum = as_feedback(plant, F), Spectrum.of(eigenvalues)
    if not _stabilised(plant, F, spectrum.values).all():
        return math.inf
    Q, G = observer(plant, epsilon)
    total = 0.0
    for value, count in zip(spectrum.values, spectrum.counts, strict=True):
        closed, output = plant.A + value * plant.B @ F, plant.C2 + value * plant.D2 @ F
        P = solve_continuous(closed.T, value * output.T @ output)
        total += count * trace_bound(plant, G, P, Q, value)
    return float(total)


def lambda_range(
    plant: Plant, F: Array, G: Array, lambda2: float, lambdaN: float
) -> tuple[float, float] | None:
    """The open interval of λ in which the gains synchronise, or None if there is none.

    Of several it takes the one that covers most of λ2 … λN, or else the nearest. It looks six
    decades beyond each, and an end that it does not find is 0 or infinity.
    """
    if not hurwitz(plant.A - G @ plant.C1):
        return None
    scans = (lambda2 * np.logspace(-6, 0, 150), lambdaN * np.logspace(0, 6, 150))
    grid = np.unique(np.concatenate([*scans, np.geomspace(lambda2, lambdaN, 150)]))
    flips = np.flatnonzero(np.diff(_stabilised(plant, F, grid), prepend=False, append=False))
    if not flips.size:
        return None
    first, last = max(
        zip(flips[::2], flips[1::2] - 1, strict=True),
        key=lambda run: min(grid[run[1]], lambdaN) / max(grid[run[0]], lambda2),
    )

    def works(value: float) -> bool:
        return bool(hurwitz(plant.A + value * plant.B @ F))

    return (
        boundary(works, grid[first], grid[first - 1]) if first else 0.0,
        boundary(works, grid[last], grid[last + 1]) if last + 1 < len(grid) else math.inf,
    )


def boundary(works: Callable[[float], bool], good: float, bad: float) -> float:
    """Bisect to the last value that works, to nine digits."""
    while abs(good - bad) > 1e-9 * good:
        middle = (good + bad) / 2
        good, bad = (middle, bad) if works(middle) else (good, middle)
    return float(good)
