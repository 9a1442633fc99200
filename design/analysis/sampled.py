"""The protocol as it runs: sampled with step h, and with u applied `delay` steps late."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from h2sync.common.arrays import Array, frozen
from h2sync.common.errors import DesignError

from ..limits import MAX_LOOP
from ..model.checks import as_delay, as_matrix, as_number, size_of
from ..model.integral import actuated, hold
from ..model.options import as_gains
from ..model.plant import Plant
from ..solvers.linear_algebra import exponentials
from ..solvers.lyapunov import solve_discrete
from ..solvers.stability import Flags, batches, growth_rates, unstable_poles
from .delay_crossings import Crossings
from .modes import Pencil, Points, Spectrum, few_points, stability_points

SHORT_DELAY = 8
"""Delays up to this are always judged by eigenvalues."""


def discretise(A: ArrayLike, step: float) -> tuple[Array, Array]:
    """The zero-order hold: Φ = e^{Ah} and S = ∫₀ʰ e^{As} ds.

    Parameters
    ----------
    A : array_like, shape (n, n)
        It may be singular.
    step : float
        h, in seconds.

    Returns
    -------
    Phi, S : ndarray, shape (n, n)
        With an input that is held, x⁺ = Φ x + S B u.

    Raises
    ------
    DesignError
        If A is not square, or the step is not positive.

    Examples
    --------
    >>> from h2sync.design import discretise
    >>> discretise([[0, 1], [0, 0]], 0.5)[0]
    array([[1. , 0.5],
           [0. , 1. ]])
    """
    A = as_matrix("plant.A", A)
    if A.shape[0] != A.shape[1]:
        raise DesignError(f"plant.A is {size_of(A)}: A must be square, one row per state")
    Phi, S = exponentials(A, as_number("run.step", step))
    return frozen(Phi), frozen(S)


def loop_size(plant: Plant, delay: int) -> int:
    return 2 * len(plant.A) + len(plant.B.T) * delay


def refuse_long_loop(plant: Plant, delay: int, purpose: str, cure: str) -> None:
    if loop_size(plant, delay) > MAX_LOOP:
        raise DesignError(
            f"run.delay of {delay:,} steps gives each mode {loop_size(plant, delay):,} states, "
            f"but {purpose} has a limit of {MAX_LOOP:,}: {cure}"
        )


@dataclass(frozen=True, eq=False)
class SampledLoop:
    """The sampled modes of given gains.

    A mode's state is x̂ = w/λ, the error x − x̂, and then F x̂ of each of the last `delay` steps.
    Every true plant's B is `actuator` times the one that the observers assume.
    """

    plant: Plant
    F: Array
    G: Array
    step: float
    delay: int
    actuator: float = 1.0

    @cached_property
    def S(self) -> Array:
        return hold(self.plant, self.step)

    @property
    def size(self) -> int:
        return loop_size(self.plant, self.delay)

    @cached_property
    def observer_stable(self) -> bool:
        if not np.abs(self.S).max() < 1e100:
            return False
        return not unstable_poles(self.S @ (self.plant.A - self.G @ self.plant.C1))

    @property
    def mismatch(self) -> tuple[Array, Array]:
        """What x and u add to the observer's error in one step, as the actuators differ."""
        A, B = actuated(self.plant)
        return (self.actuator - 1) * self.S @ A, (self.actuator - 1) * self.S @ B

    def crossings(self, values: Points) -> Crossings:
        return Crossings.of(self.S @ self.plant.A, self.S @ self.plant.B, self.F, values)

    def stable_modes(self, values: Points) -> Flags:
        """For each eigenvalue, whether its mode is stable."""
        exact = self.actuator == 1
        if not values.size or (exact and not self.observer_stable):
            return np.zeros(len(values), dtype=np.bool_)
        if not exact or self.delay <= SHORT_DELAY or len(values) * self.size**3 <= 2e6:
            return np.asarray(self._unstable_poles(values, self.delay) == 0)
        gained = self.crossings(values).poles_gained(self.delay)
        return np.asarray(self._unstable_poles(values, 0) + gained == 0)

    def stable(self, values: Points) -> bool:
        return bool(self.stable_modes(values).all())

    def time_constant(self, values: Points) -> float:
        """About that of the slowest motion: from a few of the modes, and without a long delay."""
        change = self._change(few_points(values), self.delay if self.delay <= SHORT_DELAY else 0)
        rate = growth_rates(np.linalg.eigvals(change) / self.step, self.step).max()
        return -1 / float(rate) if rate < 0 else 0.0

    def _unstable_poles(self, values: Points, delay: int) -> Array:
        """With exact actuators the error evolves by itself, so it is left out."""
        states, size = len(self.S), loop_size(self.plant, delay)
        kept = np.r_[:states, 2 * states : size] if self.actuator == 1 else np.arange(size)
        counts = np.empty(len(values))
        for part in batches(len(values), size):
            counts[part] = unstable_poles(self._change(values[part], delay)[:, kept[:, None], kept])
        return counts

    def applied(self, delay: int) -> Array:
        """The map from a mode's state to u/λ."""
        inputs, size = len(self.F), loop_size(self.plant, delay)
        if delay:
            return np.eye(inputs, size, size - inputs)
        return np.hstack([self.F, np.zeros_like(self.F)])

    def _change(self, values: Points, delay: int) -> Array:
        plant, S, size = self.plant, self.S, loop_size(self.plant, delay)
        inputs, states = self.F.shape
        change = np.zeros((len(values), size, size), dtype=np.result_type(values, np.float64))
        change[:, :states, :states] = S @ plant.A
        change[:, :states, states : 2 * states] = S @ self.G @ plant.C1
        change[:, states : 2 * states, states : 2 * states] = S @ (plant.A - self.G @ plant.C1)
        change[:, :states] += values[:, None, None] * (S @ plant.B @ self.applied(delay))
        if self.actuator != 1:
            by_state, by_input = self.mismatch
            change[:, states : 2 * states, : 2 * states] += np.tile(by_state, 2)
            change[:, states : 2 * states] += values[:, None, None] * by_input @ self.applied(delay)
        if delay:
            queue = inputs * delay
            change[:, 2 * states : 2 * states + inputs, :states] = self.F
            change[:, 2 * states :, 2 * states :] = np.eye(queue, k=-inputs) - np.eye(queue)
        return change

    def matrices(self, values: Array) -> tuple[Array, Array, Array]:
        """The stack of transition matrices less I, their common input matrix, and the outputs."""
        plant, states, gain = self.plant, len(self.S), values[:, None, None]
        E = np.zeros((self.size, plant.E.shape[1]))
        E[:states] = self.S @ self.G @ plant.D1
        E[states : 2 * states] = self.S @ plant.E - E[:states]
        C = gain * (plant.D2 @ self.applied(self.delay))
        C[:, :, : 2 * states] += np.tile(plant.C2, 2)
        return self._change(values, self.delay), E, np.sqrt(gain) * C

    def pencil(self) -> Pencil:
        change, E, _ = self.matrices(np.zeros(1))
        applied, states = self.applied(self.delay), len(self.S)
        per_gain = np.pad(self.S @ self.plant.B @ applied, ((0, self.size - states), (0, 0)))
        per_gain[states : 2 * states] = self.mismatch[1] @ applied
        C = np.pad(np.tile(self.plant.C2, 2), ((0, 0), (0, self.size - 2 * states)))
        return Pencil(change[0], per_gain, E, C, self.plant.D2 @ applied, self.step)

    def cost(self, spectrum: Spectrum, report: Callable[[float], None] | None = None) -> float:
        """The sampled cost of a loop that is known to be stable."""
        total = 0.0
        for part in batches(len(spectrum.values), max(self.size, len(self.plant.C2))):
            if report:
                report(part.start / len(spectrum.values))
            change, E, C = self.matrices(spectrum.values[part])
            if (X := solve_discrete(change, E @ E.T)) is None:
                return math.inf
            total += spectrum.counts[part] @ np.sum(C @ X * C, axis=(1, 2))
        return max(float(total), 0.0) / self.step


def _checked_loop(plant: Plant, F: ArrayLike, G: ArrayLike, step: float, delay: int) -> SampledLoop:
    return SampledLoop(plant, *as_gains(plant, F, G), as_number("run.step", step), as_delay(delay))


def sampled_stable(
    plant: Plant, F: ArrayLike, G: ArrayLike, eigenvalues: ArrayLike, *, step: float, delay: int = 0
) -> bool:
    """Whether the sampled protocol synchronises.

    Parameters
    ----------
    plant : Plant
        One agent's model.
    F, G : array_like, shapes (m, n) and (n, p)
        The gains.
    eigenvalues : array_like, shape (modes,)
        The non-zero ones of any graph, as in `Graph.eigenvalues`. They may be complex.
    step : float
        h, in seconds.
    delay : int
        In steps.

    Returns
    -------
    bool
        Whether every mode's poles are inside the unit circle.

    Raises
    ------
    DesignError
        If the gains do not fit the plant, or an eigenvalue is not positive.

    Examples
    --------
    >>> from h2sync.design import Plant, sampled_stable
    >>> plant = Plant.from_matrices(A=0, B=1, C1=1)
    >>> [sampled_stable(plant, -1, 1, [4], step=step) for step in (0.49, 0.51)]
    [True, False]
    """
    return _checked_loop(plant, F, G, step, delay).stable(stability_points(eigenvalues))


def sampled_cost(
    plant: Plant, F: ArrayLike, G: ArrayLike, eigenvalues: ArrayLike, *, step: float, delay: int = 0
) -> float:
    """The cost of the sampled protocol. It tends to J as h → 0.

    It is h Σ_steps Σ_edges a_ij |z_i − z_j|², summed over impulses (d = 1/h for one step) on
    every agent and channel.

    Parameters
    ----------
    plant : Plant
        One agent's model.
    F, G : array_like, shapes (m, n) and (n, p)
        The gains.
    eigenvalues : array_like, shape (modes,)
        The non-zero ones of a graph that splits into modes, as in `Graph.eigenvalues`.
    step : float
        h, in seconds.
    delay : int
        In steps.

    Returns
    -------
    float
        The cost; infinite if the loop is unstable.

    Raises
    ------
    DesignError
        If the gains do not fit the plant, or the eigenvalues are not real and positive. Those of a
        directed graph do not determine its cost: use `design` for that.

    Examples
    --------
    >>> from h2sync.design import Plant, sampled_cost
    >>> plant = Plant.from_matrices(A=0, B=1, C1=1)
    >>> round(sampled_cost(plant, -1, 1, [1], step=0.001), 2)
    2.0
    """
    loop, spectrum = _checked_loop(plant, F, G, step, delay), Spectrum.of(eigenvalues)
    if not loop.stable(spectrum.values):
        return math.inf
    refuse_long_loop(plant, delay, "the sampled cost", "use a longer step and fewer of them")
    return loop.cost(spectrum)
