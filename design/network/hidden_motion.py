"""Whether a loop's error dies away, though its states may move for ever.

Agents that agree still drift together, and a leader goes its own way. Such motion must never show
in the error, whatever samples are lost. It is taken out, and what is left must be stable.

The work goes by strongly connected parts, from the last that is driven to the first. A chain of
like agents is one Jordan block, whose eigenvalues no solver finds from the whole matrix. In each
part an ordered Schur form gives the motion that does not decay, and only within that is the
unobservable subspace sought: a search of the whole loop would fail on long delay lines.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from h2sync.common.arrays import Array

from ..solvers.linear_algebra import Indices
from ..solvers.stability import balancing
from .loop import Loop

Poles = NDArray[Any]
"""Eigenvalues of the change over a step, Φ − I, or of A in continuous time."""

ON_THE_EDGE = 1e-12
"""A pole whose margin is smaller, beside the size of the matrix, does not decay."""

_HIDDEN, _SHOWN = 1e-8, 1e-6
"""A motion's share in the error is rounding below the first, and real above the second."""

_REACHES = (1e-10, 1e-7, 1e-6, 1e-5, 1e-4, 1e-3, 1e-2)
"""How far from a pole that does not decay others are taken with it, beside the matrix's size."""

_APART = 1e-4
"""LAPACK's reciprocal condition of a group of poles, from which it is well apart from the rest."""

_VAST = 1e9
"""A motion that drives another by so much more has lost its digits."""

_HUGE = 1e100


def rises(poles: Poles, sampled: bool = True) -> Array:
    """(|z|² − 1)/2 for each pole z of a sampled loop, or else the real part: below 0 it decays."""
    return np.asarray(poles.real + sampled * np.abs(poles) ** 2 / 2)


class Reduction(NamedTuple):
    """`loop` is without its hidden motion, if the mean of the error `decays`.

    That is None where rounding leaves it open. A loop `drifts` if disturbances drive a hidden
    motion that shows in z, whose cost is then infinite.
    """

    loop: Loop
    decays: bool | None
    drifts: bool = False


@dataclass(frozen=True, eq=False)
class _Schur:
    """One part's matrix is diag(scale)·block·diag(scale)⁻¹, and block = Q T Qᵀ."""

    block: Array
    T: Array
    Q: Array
    scale: Array
    poles: Poles

    @classmethod
    def of(cls, block: Array) -> "_Schur":
        scale = balancing(block)
        scale = scale / np.sort(scale)[len(scale) // 2]
        block = block * scale / scale[:, None]
        T, Q = (np.asarray(each, dtype=np.float64) for each in linalg.schur(block)[:2])
        turns = np.sqrt(np.abs(np.diag(T, 1) * np.diag(T, -1)))
        poles = np.diag(T) + 1j * (np.append(turns, 0) - np.append(0, turns))
        return cls(block, T, Q, scale, poles)

    @property
    def size(self) -> float:
        return float(np.abs(self.T).max())

    def motion(self, excess: Array, edge: float) -> tuple[Array, Array]:
        """A basis of the motion whose poles have an `excess` of −edge or more, and its matrix.

        Rounding scatters a multiple pole round its true place. So the poles near those are taken
        too, until what is taken is well apart from the rest.
        """
        lasting, size = excess >= -edge, len(self.T)
        distances = np.abs(self.poles[:, None] - self.poles[lasting]).min(axis=1)
        trsen: Any = linalg.lapack.dtrsen
        for reach in np.unique([np.sum(distances <= each * self.size) for each in _REACHES]):
            chosen = distances <= np.sort(distances)[reach - 1]
            T, Q, _, _, count, apart, _, failed = trsen(
                chosen, self.T, self.Q, job="E", lwork=size**2 // 2 + 1
            )
            if not failed and apart > _APART:
                break
        if failed:
            raise np.linalg.LinAlgError
        basis, rest, inner = Q[:, :count], Q[:, count:], T[:count, :count]
        if rest.size:
            # A Newton step: the residual is true to each entry, a Schur form only to the norm.
            residual = self.block @ basis - basis @ inner
            trsyl: Any = linalg.lapack.dtrsyl
            turn, scale, _ = trsyl(T[count:, count:], inner, -rest.T @ residual, isgn=-1)
            inner = inner + basis.T @ residual + T[:count, count:] @ turn / scale
            basis = basis + rest @ turn / scale
        return basis, inner


def _forms(loop: Loop) -> Iterator[tuple[Indices, _Schur]]:
    """The parts in their order, each with its Schur form. Like parts share one."""
    diagonal, known = loop.change.diagonal(), dict[bytes, _Schur]()
    order = np.concatenate([np.zeros(0, dtype=np.intp), *loop.parts])
    ordered, start = loop.change[order][:, order], 0
    for part in loop.parts:
        span, start = slice(start, start + len(part)), start + len(part)
        block = diagonal[part][None] if len(part) == 1 else ordered[span, span].toarray()
        if (key := block.tobytes()) not in known:
            known[key] = _Schur.of(block)
        yield part, known[key]


def poles_of(loop: Loop) -> Poles:
    """The distinct poles of the loop's mean."""
    forms = {id(form): form for _, form in _forms(loop)}
    return np.concatenate([np.zeros(0, dtype=complex), *(form.poles for form in forms.values())])


def fastest_rise(loop: Loop) -> float:
    """The largest of `rises` over all motion, shown or not; 0 if none grows beyond rounding."""
    forms = list({id(form): form for _, form in _forms(loop)}.values())
    edge, fastest = ON_THE_EDGE * max((form.size for form in forms), default=0.0), 0.0
    for form in forms:
        if (excess := rises(form.poles, loop.sampled)).max() > edge:
            _, T = form.motion(excess, edge)
            # A scattered pole is far smaller than the entries of its own Jordan block.
            if excess.max() > 1e-3 * np.abs(T).max():
                fastest = max(fastest, float(excess.max()))
    return fastest


def reduced(loop: Loop, level: float = 0.0) -> Reduction:
    """Take out the hidden motion whose poles rise by `level` or more. No other may rise so far."""
    if not np.abs(loop.matrix.data).max(initial=0) < _HUGE:
        return Reduction(loop, False)
    loop = loop.restricted(loop.shown)
    forms = list(_forms(loop))
    distinct = {id(form): form for _, form in forms}
    edge = ON_THE_EDGE * max((form.size for form in distinct.values()), default=0.0)
    excesses = {key: rises(form.poles, loop.sampled) - level for key, form in distinct.items()}
    lasting = {key for key, excess in excesses.items() if excess.max() >= -edge}
    if not lasting:
        return Reduction(loop, True)
    quotient, driven = _Quotient(loop, level, edge), np.zeros(loop.states, dtype=np.bool_)
    for part, form in forms:
        if id(form) in lasting:
            below = np.flatnonzero(driven & quotient.kept)
            try:
                basis, T = form.motion(excesses[id(form)], edge)
                decays = quotient.take_out(part, below, form.scale, basis, T)
            except np.linalg.LinAlgError:
                decays = None
            if not decays:
                return Reduction(loop, decays)
        driven[part] = True
    return Reduction(quotient.loop.restricted(quotient.kept), True, quotient.drifts)


class _Quotient:
    """A loop from which hidden motions are taken one after another.

    Each is read off some states of its own part, the pivots, which then leave. That keeps the loop
    block triangular, as an orthogonal basis would not.
    """

    def __init__(self, loop: Loop, level: float, edge: float) -> None:
        self.loop, self.drifts = loop, False
        self.kept = np.ones(loop.states, dtype=np.bool_)
        self._first, self._level, self._edge = loop, level, edge

    def take_out(
        self, part: Indices, below: Indices, scale: Array, basis: Array, T: Array
    ) -> bool | None:
        """Whether all of a part's motion that does not decay is hidden. If so, it is taken out."""
        loop, n = self.loop, self.loop.states
        units, motion = np.ones(n), np.zeros((n, len(T)))
        units[part], motion[part] = scale, basis * scale[:, None]
        if below.size:
            rows = loop.change[below]
            motion[below] = _driven_motion(rows[:, below], rows @ motion, T)
        # Rounding grows with the motion that this one drives.
        size = max(1.0, 1e-3 * float(np.abs(motion[below]).max(initial=0)))
        if not size < _VAST:
            return None
        errors = _shares(self._first.matrix[n + loop.costs :, :n], motion, units)
        hidden = self._unseen(errors, motion, units, T, _HIDDEN)
        if not self._rest_decays(hidden, T):
            doubtful = self._unseen(errors, motion, units, T, _SHOWN * size)
            return None if self._rest_decays(doubtful, T) else False
        if not hidden.size:
            return True
        motion = motion @ hidden
        if np.abs(_shares(self._first.C, motion, units)).max(initial=0) > _SHOWN:
            self.drifts |= bool(self._first.disturbed[part].any())
        pivots = part[linalg.qr((basis @ hidden).T, mode="r", pivoting=True)[1][: hidden.shape[1]]]
        shared = np.zeros((loop.matrix.shape[0], len(pivots)))
        shared[:n] = np.linalg.solve(motion[pivots].T, motion.T).T
        spread = sparse.csr_array(shared)
        loop = replace(loop, matrix=loop.matrix - spread @ loop.matrix[pivots])
        self.loop = (
            replace(loop, into=loop.into - spread @ loop.into[pivots]) if loop.width else loop
        )
        self.kept[pivots] = False
        return True

    def _rest_decays(self, hidden: Array, T: Array) -> bool:
        rest = linalg.null_space(hidden.T) if hidden.size else np.eye(len(T))
        excess = rises(np.linalg.eigvals(rest.T @ T @ rest), self.loop.sampled) - self._level
        return bool(np.all(excess < -self._edge))

    def _unseen(
        self, errors: Array, motion: Array, units: Array, T: Array, tolerance: float
    ) -> Array:
        """The largest subspace with no error that T and every link's loss map into itself."""
        unseen = _kernel(errors, tolerance)
        pace = float(np.abs(T).max()) + 0.1 * self._edge / _HIDDEN or 1.0
        while unseen.size:
            image = T @ unseen / pace
            leaks = [image - unseen @ (unseen.T @ image), *self._leaks(motion @ unseen, units)]
            if (staying := _kernel(np.vstack(leaks), tolerance)).shape[1] == unseen.shape[1]:
                break
            unseen = unseen @ staying
        return unseen

    def _leaks(self, motion: Array, units: Array) -> Iterator[Array]:
        """For each link whose loss disturbs this motion, how far that takes it out of its span."""
        loop, n, width = self.loop, self.loop.states, self.loop.width
        if not width:
            return
        gaps = _shares(loop.gap[:, :n], motion, units).reshape(-1, width, motion.shape[1])
        if not (links := np.flatnonzero(np.abs(gaps).max(axis=(1, 2)) > 0.1 * _HIDDEN)).size:
            return
        span = np.linalg.qr(motion / units[:, None])[0]
        lengths = _lengths(loop.gap[:, :n], units).reshape(-1, width)
        rows = np.r_[:n, n + loop.costs : loop.matrix.shape[0]]
        now, first = (each.into[rows].tocsc() for each in (loop, self._first))
        weights = np.pad(1 / units, (0, len(rows) - n), constant_values=1)[:, None]
        for link in links:
            into, whole = (
                each[:, link * width : (link + 1) * width].toarray() * weights * lengths[link]
                for each in (now, first)
            )
            into[:n] -= span @ (span.T @ into[:n])
            yield np.linalg.qr(into, mode="r") @ gaps[link] / (np.linalg.norm(whole) or 1.0)


def _driven_motion(A: Any, drive: Array, T: Array) -> Array:
    """X with A X + drive = X T: how the states that a motion drives move along with it."""
    triangle, unitary = linalg.schur(T, output="complex")[:2]
    sides, X = drive @ unitary, np.zeros(drive.shape, dtype=complex)
    identity = sparse.eye_array(A.shape[0])
    for k in range(len(T) * bool(drive.any())):
        try:
            factors: Any = splu(sparse.csc_array(triangle[k, k] * identity - A))
        except RuntimeError as error:
            raise np.linalg.LinAlgError from error
        X[:, k] = factors.solve(sides[:, k] - X[:, :k] @ triangle[:k, k])
    return np.asarray((X @ unitary.conj().T).real)


def _lengths(rows: Any, units: Array) -> Array:
    """Those of sparse rows, for states in these units. A row of mere rounding gets a floor."""
    squares = rows.multiply(rows)
    floor = 1e-3 * units.min() * np.sqrt(squares.sum(axis=1).max(initial=0))
    return np.asarray(np.maximum(np.sqrt(squares @ units**2), floor or 1.0))


def _shares(rows: Any, motion: Array, units: Array) -> Array:
    """What each row makes of a motion, beside its length, or beside vast terms that cancel."""
    terms = (abs(rows) @ np.abs(motion)).max(axis=1, initial=0)
    return np.asarray(rows @ motion / np.maximum(_lengths(rows, units), 1e-3 * terms)[:, None])


def _kernel(matrix: Array, tolerance: float) -> Array:
    """An orthonormal basis of what the matrix takes below an absolute tolerance."""
    if len(matrix) > matrix.shape[1]:
        matrix = np.asarray(np.linalg.qr(matrix, mode="r"))
    _, values, directions = np.linalg.svd(matrix)
    return directions[np.count_nonzero(values > tolerance) :].T
