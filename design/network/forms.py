"""Three ways to compute with a network: whole, over a period, or split into modes."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol, Self

import numpy as np
from scipy import sparse

from h2sync.common.arrays import Array
from h2sync.common.laws import Goal

from ..solvers.linear_algebra import Indices
from ..solvers.lyapunov import solve_discrete
from ..solvers.stability import Flags, balanced, batches
from .assembly import Assembly, assemble, goal_matrices
from .controllers import Equations, Steered
from .description import Fate, Link, Network
from .frequency import Gain, disturbance_gain, small_gain
from .hidden_motion import ON_THE_EDGE, Poles, Reduction, fastest_rise, poles_of, reduced, rises
from .loop import Loop

_DEAD = -0.5
"""The rise of a pole at zero."""


class Form(Protocol):
    """`energy`, `poles` and `gains` are for a form that is stable."""

    @property
    def size(self) -> int:
        """The states of the largest loop in it."""

    @property
    def work(self) -> float:
        """What `stable` takes, as the sum of the cubes of the matrices' sizes."""

    @property
    def stable(self) -> bool | None:
        """Whether the error dies away, in mean square. None if rounding leaves that open."""

    @property
    def energy(self) -> float:
        """The steady mean of |z|² under unit white noise; NaN if it is lost in rounding."""

    @property
    def slowest(self) -> float:
        """ln ρ per step, for the slowest motion of the mean that shows in the error."""

    @property
    def growth(self) -> float:
        """ln ρ per step for the fastest motion, shown or not, or 0 if none grows."""

    @property
    def poles(self) -> Poles:
        """Those that decay."""

    @property
    def gains(self) -> list[Gain] | None:
        """Those whose largest is the gain from d to z. None if there is no such function."""

    def towards(self, other: Self, share: float) -> Self:
        """The form that share of the way to another, which differs only in the plants' B."""


@dataclass(frozen=True, eq=False)
class Single:
    """The figures of one loop, whose transition takes `steps` steps."""

    loop: Loop
    steps: int = 1

    @cached_property
    def reduction(self) -> Reduction:
        return reduced(self.loop)

    @cached_property
    def stable(self) -> bool | None:
        loop, decays, _ = self.reduction
        return loop.lossy.stable() if decays and loop.width else decays

    @cached_property
    def poles(self) -> Poles:
        return poles_of(self.reduction.loop)

    @property
    def energy(self) -> float:
        loop, _, drifts = self.reduction
        return math.inf if drifts else loop.lossy.energy(sampled=loop.sampled) / self.steps

    @property
    def slowest(self) -> float:
        loop, level = self.reduction.loop, float(rises(self.poles).max(initial=_DEAD))
        while level > _DEAD + 1e-9:
            rest, hidden, _ = reduced(loop, level)
            if not hidden or rest.states == loop.states:
                return _logarithm(level) / self.steps
            loop, level = rest, float(rises(poles_of(rest)).max(initial=_DEAD))
        return -math.inf

    @property
    def growth(self) -> float:
        return _logarithm(fastest_rise(self.loop)) / self.steps

    @property
    def gains(self) -> list[Gain] | None:
        loop, _, drifts = self.reduction
        return None if drifts or self.steps > 1 else [disturbance_gain(loop, self.poles)]


def _logarithm(rise: float) -> float:
    return math.log1p(2 * rise) / 2 if rise > _DEAD else -math.inf


@dataclass(frozen=True, eq=False)
class Whole:
    """Any network, as one loop. With patterns, that is the loop of a whole period."""

    network: Network
    assembly: Assembly

    @property
    def size(self) -> int:
        return self.assembly.fresh.states

    @property
    def work(self) -> float:
        if (period := self.network.period) > 1:
            return self.size**3 + period * (self.size**3 / 10 + 3e4)
        sizes = {len(part) for part in self.assembly.fresh.parts}
        return float(sum(size**3 for size in sizes))

    @cached_property
    def single(self) -> Single:
        period, misses = self.network.period, self.network.misses
        loops: dict[bytes, Loop] = {}
        phases = []
        for row in fates(self.network):
            if (key := row.tobytes()) not in loops:
                loops[key] = self.assembly.loop(misses, row)
            phases.append(loops[key])
        return Single(phases[0]) if period == 1 else Single(_lifted(phases), period)

    @property
    def stable(self) -> bool | None:
        return self.single.stable

    @property
    def energy(self) -> float:
        return self.single.energy

    @property
    def slowest(self) -> float:
        return self.single.slowest

    @property
    def growth(self) -> float:
        return self.single.growth

    @property
    def poles(self) -> Poles:
        return self.single.poles

    @property
    def gains(self) -> list[Gain] | None:
        return self.single.gains

    def towards(self, other: Self, share: float) -> Self:
        return replace(self, assembly=self.assembly.towards(other.assembly, share))


def fates(network: Network) -> Indices:
    """For each step of the period, the fate of what comes over each link at that step."""
    table = np.full((network.period, len(network.links)), Fate.FRESH, dtype=np.intp)
    for place, link in enumerate(network.links):
        if any(pattern := link.channel.pattern):
            table[:, place] = np.resize(np.roll(pattern, link.channel.delay), len(table))
    return table


def _lifted(phases: list[Loop]) -> Loop:
    """One loop for a whole period. It has the same stability, and the sum of the steps' energies.

    Its matrices are square roots of Gramians, so they say nothing of single inputs and outputs.
    """
    n, outputs = phases[0].states, phases[0].states + phases[0].costs
    dense = {id(loop): loop.matrix.toarray() for loop in phases}
    change, inputs, within = np.zeros((n, n)), np.zeros((n, 0)), 0.0
    costs, errors = np.zeros((0, n)), np.zeros((0, n))
    with np.errstate(all="ignore"):
        for loop in phases:
            matrix = dense[id(loop)]
            moved, driven = matrix[:, :n] + matrix[:, :n] @ change, matrix[:, :n] @ inputs
            within += np.sum(driven[n:outputs] ** 2) + np.sum(matrix[n:outputs, n:] ** 2)
            change = change + moved[:n]
            if not np.abs(change).max() < 1e100:
                break
            inputs = _few_rows(np.hstack([inputs + driven[:n], matrix[:n, n:]]).T).T
            costs = _few_rows(np.vstack([costs, moved[n:outputs]]))
            errors = _few_rows(np.vstack([errors, moved[outputs:]]))
    rows = np.vstack([change, costs, np.zeros((1, n)), errors])
    matrix = np.pad(rows, ((0, 0), (0, inputs.shape[1] + 1)))
    matrix[:n, n:-1], matrix[n + len(costs), -1] = inputs, math.sqrt(within)
    return Loop(sparse.csr_array(matrix), n, len(costs) + 1)


def _few_rows(rows: Array) -> Array:
    """Rows with the same Gram matrix. Columns of zeros stay exact."""
    return np.asarray(np.linalg.qr(rows, mode="r")) if len(rows) > 2 * rows.shape[1] else rows


@dataclass(frozen=True, eq=False)
class Spectrum:
    """The distinct eigenvalues of the followers' Laplacian, without the 0 of a common motion.

    `degree` is Σ a_ij if that is the same at every agent, and there is no leader.
    """

    values: Array
    counts: Array
    degree: float | None

    def thinned(self, count: int) -> Self:
        """At most this many, from end to end."""
        kept = np.unique(np.linspace(0, len(self.values) - 1, count).round().astype(np.intp))
        return replace(self, values=self.values[kept], counts=self.counts[kept])


def modal_laplacian(network: Network) -> tuple[Any, float | None] | None:
    """The followers' Laplacian and any common degree, if the network splits into modes.

    That takes like agents with like goals, which hear each other alike both ways and miss no
    sample. `heard` needs equal degrees too.
    """
    nodes, links, leaders = network.nodes, network.links, network.leaders
    followers = [index for index, node in enumerate(nodes) if not node.leads]
    kinds = {(node.leads, id(node.body), id(node.controller), id(node.goal)) for node in nodes}
    if len(kinds) > 1 + bool(leaders) or network.coupling:
        return None
    if network.has_patterns:
        return None
    senders, receivers, weights = (np.array([link[k] for link in links]) for k in range(3))
    heard: Any = sparse.csr_array((weights, (receivers, senders)), shape=(len(nodes),) * 2)
    degrees, among = heard.sum(axis=1)[followers], heard[followers][:, followers]
    regular = not leaders and np.ptp(degrees) <= 1e-14 * np.abs(weights).max()
    controller, goal = nodes[followers[0]].controller, nodes[followers[0]].goal or Goal()
    takes_heard = goal.heard or (isinstance(controller, Equations) and controller.takes_heard)
    if (among != among.T).nnz or (takes_heard and not regular) or (leaders and goal.mean):
        return None
    return sparse.diags_array(degrees) - among, float(degrees[0]) if regular else None


def spectrum_of(network: Network, most_agents: int) -> Spectrum | None:
    """That of a network that splits into modes, without loss."""
    followers = len(network.nodes) - len(network.leaders)
    if followers > most_agents or (found := modal_laplacian(network)) is None:
        return None
    laplacian, degree = found
    values = np.linalg.eigvalsh(laplacian.toarray())
    if not network.leaders:
        values = np.delete(values, np.abs(values).argmin())
    rounding = 1e-13 * np.abs(values).max()
    if np.abs(values).min() <= rounding:
        return None
    starts = np.flatnonzero(np.diff(values, prepend=-np.inf) > 1e-13 * np.abs(values))
    counts = np.diff(starts, append=len(values)).astype(np.float64)
    return Spectrum(values[starts], counts, degree)


# Whether followers can go along with a leader is a rational condition on λ, so these few settle it.
_LED_MODES = 4


@dataclass(frozen=True, eq=False)
class Split:
    """A network as one small loop, a mode, for each eigenvalue λ.

    A mode is itself a network: one agent hears one leader with the weight λ. Where there is no
    leader, that one stays at zero, and the agents' mean is one more mode, `common`. A mode's matrix
    is quadratic in λ, so it follows from three `samples`, at 0, ½ and 1 times the largest |λ|. Its
    first `head` states are the leader's.
    """

    spectrum: Spectrum
    samples: tuple[Assembly, ...]
    common: Assembly | None
    head: int
    by_pairs: bool

    @classmethod
    def of(cls, network: Network, spectrum: Spectrum, most_states: int) -> Self:
        agent = next(node for node in network.nodes if not node.leads)
        still = replace(agent, controller=Steered(), goal=None, leads=True)
        leader = network.nodes[network.leaders[0]] if network.leaders else still

        def mode(value: float, goal: Goal | None) -> Assembly:
            # Hearing itself adds nothing to `diff`, and makes `heard` come to degree − λ.
            itself = [] if spectrum.degree is None else [Link(1, 1, spectrum.degree - value)]
            nodes, links = (leader, replace(agent, goal=goal)), (Link(0, 1, value), *itself)
            small = replace(network, nodes=nodes, links=links, pairs=((0, 1, 1.0),))
            return assemble(small, most_states)

        apart = together = None
        if agent.goal is not None:
            width = network.C2.shape[1] + len(agent.body.C1) + agent.body.B.shape[1]
            own, diff, heard, mean, led = goal_matrices(agent.goal, width)
            apart = Goal(own.tolist(), diff.tolist(), heard.tolist(), leader=led.tolist())
            together = Goal((own + mean).tolist(), heard=heard.tolist())
        unit = float(np.abs(spectrum.values).max())
        samples = tuple(mode(share * unit, apart) for share in (0.0, 0.5, 1.0))
        alone = replace(network, nodes=(leader, leader), links=(), pairs=())
        head = assemble(alone, 2 * most_states).fresh.states // 2
        common = None if network.leaders else mode(0.0, together)
        return cls(spectrum, samples, common, head, by_pairs=agent.goal is None)

    @property
    def size(self) -> int:
        return self.samples[0].fresh.states - self.head

    @property
    def work(self) -> float:
        return float(len(self.spectrum.values) * self.size**3)

    @cached_property
    def _coefficients(self) -> Array:
        low, middle, high = (each.fresh.matrix.toarray() for each in self.samples)
        return np.array(
            [low, 4 * (middle - low) - (high - low), 2 * (high - middle - (middle - low))]
        )

    def _matrices(self, modes: slice, head: int) -> Array:
        """Those of these modes, without their first `head` states."""
        values, loop = self.spectrum.values[modes], self.samples[0].fresh
        powers = (values[:, None] / np.abs(self.spectrum.values).max()) ** np.arange(3)
        matrices = np.tensordot(powers, self._coefficients[:, head:, head:], 1)
        if self.by_pairs:
            matrices[:, loop.states - head :][:, : loop.costs] *= np.sqrt(values)[:, None, None]
        return matrices

    def _mode(self, index: int, *, led: bool = False) -> Single:
        head, loop = 0 if led else self.head, self.samples[0].fresh
        matrix = sparse.csr_array(self._matrices(slice(index, index + 1), head)[0])
        return Single(Loop(matrix, loop.states - head, loop.costs))

    def _batches(self) -> Iterator[slice]:
        return batches(len(self.spectrum.values), max(self._coefficients.shape))

    @cached_property
    def _poles(self) -> tuple[Poles, Flags]:
        """Each mode's poles, and whether all of them decay."""
        poles, plain, n = [], [], self.size
        for modes in self._batches():
            change = self._matrices(modes, self.head)[:, :n, :n]
            poles.append(np.linalg.eigvals(change))
            edge = ON_THE_EDGE * n * np.abs(balanced(change)).max(axis=(1, 2))
            plain.append(rises(poles[-1]).max(axis=1) < -edge)
        return np.concatenate(poles), np.concatenate(plain)

    @cached_property
    def _odd(self) -> dict[int, Single]:
        """The modes with a motion that does not decay, the one that grows most first."""
        poles, plain = self._poles
        order = np.argsort(-rises(poles).max(axis=1))
        return {int(index): self._mode(index) for index in order[~plain[order]]}

    @cached_property
    def _mean(self) -> Single | None:
        if self.common is None:
            return None
        loop = self.common.fresh
        return Single(loop.restricted(np.arange(loop.states) >= self.head))

    @cached_property
    def _shared(self) -> list[Single]:
        """The loops in which a motion that all agents share may show in the error."""
        if self._mean is not None:
            return [] if self.by_pairs else [self._mean]
        spread = np.linspace(0, len(self.spectrum.values) - 1, _LED_MODES).round()
        return [self._mode(index, led=True) for index in np.unique(spread).astype(int)]

    @cached_property
    def stable(self) -> bool | None:
        if not np.abs(self._coefficients).max() < 1e100:
            return False
        poles, plain = self._poles
        worst = int(rises(poles).max(axis=1).argmax())
        if not plain[worst] and self._mode(worst).stable is False:
            return False
        verdict: bool | None = True
        for single in (*self._odd.values(), *self._shared):
            if single.stable is False:
                return False
            verdict = verdict and single.stable
        return verdict

    @property
    def energy(self) -> float:
        counts, n, costs = self.spectrum.counts, self.size, self.samples[0].fresh.costs
        total = sum(counts[index] * single.energy for index, single in self._odd.items())
        if self._mean is not None and not self.by_pairs:
            total += self._mean.energy
        for modes in self._batches():
            if (plain := self._poles[1][modes]).any():
                matrices = self._matrices(modes, self.head)[plain]
                E, outputs = matrices[:, :n, n:], matrices[:, n : n + costs]
                C, D = outputs[:, :, :n], outputs[:, :, n:]
                if (X := solve_discrete(matrices[:, :n, :n], E @ E.mT)) is None:
                    return math.nan
                each = np.sum(C @ X * C, axis=(1, 2)) + np.sum(D * D, axis=(1, 2))
                total += counts[modes][plain] @ each
        return max(float(total), 0.0)

    @property
    def slowest(self) -> float:
        slowest = max((single.slowest for single in self._shared), default=-math.inf)
        bounds = rises(self._poles[0]).max(axis=1)
        for index in np.argsort(-bounds):
            if (bound := _logarithm(bounds[index])) - 1e-7 * abs(bound) <= slowest:
                break
            slowest = max(slowest, self._mode(index).slowest)
        return slowest

    @property
    def growth(self) -> float:
        singles = [*self._odd.values(), *([self._mean] if self._mean else self._shared[:1])]
        return max(single.growth for single in singles)

    @property
    def poles(self) -> Poles:
        poles, plain = self._poles
        return np.concatenate([poles[plain].ravel(), *(each.poles for each in self._odd.values())])

    @cached_property
    def gains(self) -> list[Gain] | None:
        (poles, plain), rows = self._poles, self.size + self.samples[0].fresh.costs
        found = [
            small_gain(self._matrices(slice(k, k + 1), self.head)[0, :rows], self.size, poles[k])
            for k in map(int, np.flatnonzero(plain))
        ]
        for single in (*self._odd.values(), *(self._shared if self._mean else ())):
            if (more := single.gains) is None:
                return None
            found += more
        return found

    def towards(self, other: Self, share: float) -> Self:
        pairs = zip(self.samples, other.samples, strict=True)
        samples = tuple(ours.towards(theirs, share) for ours, theirs in pairs)
        if self.common is None or other.common is None:
            return replace(self, samples=samples)
        return replace(self, samples=samples, common=self.common.towards(other.common, share))
