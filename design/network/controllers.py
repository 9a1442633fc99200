"""Each kind of linear controller, as its part of a network's block diagram.

A controller reads its plant's signals and drives u. It offers the parts of its sample by name, and
says what it takes from a link. The assembly does the rest, so no controller knows of loss.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from h2sync.common.arrays import Array
from h2sync.common.laws import Law, Layout, as_matrix, consecutive, layout

from ..model.plant import Plant
from .diagram import Diagram, Signal


class PlantSignals(NamedTuple):
    x: Signal
    y: Signal
    u: Signal


@dataclass(frozen=True, eq=False)
class Term:
    """What one link adds to a sum: matrices on the named parts of our sample, and of theirs."""

    size: int
    own: Mapping[str, Array]
    other: Mapping[str, Array]


class Sum(NamedTuple):
    """`total` is to get Σ a_ij times the term."""

    total: Signal
    term: Term


class Predictor(NamedTuple):
    """A link's own observer e, for the rule "predict". Its change is `change`·e + `intake`·term.

    A missing term is `guess`·e + a_ji·`reaction`·e + `own`·u, with the u of our sample.
    """

    change: Array
    intake: Array
    guess: Array
    reaction: Array
    own: Array


@dataclass(frozen=True)
class Ports:
    """What a controller leaves for the assembly to connect.

    `linked` goes over the links, and `sensed` does not. A link that has a `predictor` may add
    a_ij times its state to `estimate` in place of that. `effort` is a second input that costs as
    u does. `noise` is a disturbance of the controller's own. `offers` has, for a shared state, the
    matrix on (x, y, u) that stands for it at a node that hears nobody.
    """

    sample: Mapping[str, Signal]
    linked: Sum | None = None
    sensed: Sum | None = None
    predictor: Predictor | None = None
    estimate: Signal = range(0)
    effort: Signal = range(0)
    noise: Signal = range(0)
    offers: Mapping[str, Array] = field(default_factory=dict)


class Controller(Protocol):
    @property
    def words(self) -> str:
        """Its kind, in a report."""

    @property
    def same_step(self) -> bool:
        """Whether u needs the samples of its own step, which then have one step less to come."""

    def draw(self, diagram: Diagram, plant: PlantSignals, delay: int) -> Ports:
        """Add one agent's controller to the diagram."""


@dataclass(frozen=True, eq=False)
class Steered:
    """A leader or a reference: u is its steering."""

    words = "steering"
    same_step = False

    def draw(self, diagram: Diagram, plant: PlantSignals, delay: int) -> Ports:
        return Ports({"y": plant.y, "u": plant.u})


@dataclass(frozen=True, eq=False)
class H2:
    """The paper's protocol for `model`, which has the integrators if there is a `drift`.

    The delay stands at the input, where it takes the fewest states. A `step` of None gives the
    protocol in continuous time, with S = I. Where every link has a predictor, the agent needs no
    `pooled` observer of the sum.
    """

    model: Plant
    S: Array
    F: Array
    G: Array
    drift: float
    step: float | None
    pooled: bool = True
    words = "the H2 controller"
    same_step = False

    @cached_property
    def by_link(self) -> "H2":
        return replace(self, pooled=False)

    @cached_property
    def _link(self) -> tuple[Term, Predictor]:
        """The term is (Δy, Δu), scaled so that each entry moves the observer about as much."""
        model, gains = self.model, np.hstack([self.G, self.model.B])
        scale = np.linalg.norm(gains, axis=0)
        scale[scale == 0] = 1
        as_y, as_u = np.split(np.diag(scale), [len(model.C1)], axis=1)
        own = {"y": as_y, "u": as_u}
        if self.drift:
            own["u"], own[_RATE] = np.split(as_u, 2, axis=1)
        return Term(len(scale), own, {name: -each for name, each in own.items()}), Predictor(
            change=self.S @ (model.A - self.G @ model.C1),
            intake=self.S @ (gains / scale),
            guess=as_y @ model.C1,
            reaction=as_u @ self.F,
            own=as_u,
        )

    def draw(self, diagram: Diagram, plant: PlantSignals, delay: int) -> Ports:
        term, observer = self._link
        w, total = diagram.signal(len(self.G)), diagram.signal(term.size)
        if self.pooled:
            diagram.copy(w, pool := diagram.state(len(w)))
            diagram.add(pool, observer.change, pool)
            diagram.add(pool, observer.intake, total)
        command = diagram.delayed(diagram.product(self.F, w), delay)
        v, r = command[: len(plant.u)], command[len(plant.u) :]
        diagram.copy(plant.u, v)
        sample, noise = {"y": plant.y, "u": plant.u}, diagram.input(len(r))
        if self.drift:
            mu, h = diagram.state(len(r)), self.step or 1
            diagram.copy(plant.u, mu)
            diagram.copy(mu, r, h)
            diagram.copy(mu, noise, h * math.sqrt(self.drift))
            sample |= {"u": v, _RATE: r}
        sample[COMMAND] = command
        return Ports(
            sample, Sum(total, term), predictor=observer, estimate=w, effort=r, noise=noise
        )


# No law's state can have these names.
_RATE = "integrators' input"
COMMAND = "whole input"


@dataclass(frozen=True, eq=False)
class Static:
    """u = gain·Σ a_ij (y_j − y_i) + local·y_i, from the samples of 1 + delay steps ago."""

    gain: Array
    local: Array | None = None
    words = "static"
    same_step = False

    @cached_property
    def _term(self) -> Term:
        return Term(len(self.gain), {"y": -self.gain}, {"y": self.gain})

    def draw(self, diagram: Diagram, plant: PlantSignals, delay: int) -> Ports:
        total = diagram.signal(len(plant.u))
        if self.local is not None:
            diagram.add(total, self.local, plant.y)
        diagram.copy(plant.u, diagram.delayed(total, 1 + delay))
        return Ports({"y": plant.y, "u": plant.u}, Sum(total, self._term))


@dataclass(frozen=True, eq=False)
class Equations:
    """A law, for a plant with this many outputs and inputs."""

    law: Law
    outputs: int
    inputs: int
    words = "a law"

    @property
    def same_step(self) -> bool:
        return self.law.same_step

    @property
    def takes_heard(self) -> bool:
        return bool(self._rows[:, self._at.heard].any())

    @cached_property
    def _at(self) -> Layout:
        return layout(self.law, self.outputs, self.inputs)

    @cached_property
    def _rows(self) -> Array:
        """u, the change of the states, and what is stored for `past`."""
        law, at = self.law, self._at
        change = as_matrix(law.next, at.width)
        change[:, at.v] -= np.eye(len(change))
        return np.vstack([as_matrix(law.input, at.width), change, as_matrix(law.stored, at.width)])

    @cached_property
    def _blocks(self) -> list[tuple[Array, ...]]:
        """The rows in their three parts, on y, u, v, past, and the two sums as they travel."""
        at, edges = self._at, [self.inputs, self.inputs + len(self.law.initial)]
        blocks = [self._rows[:, part] for part in (at.y, at.u, at.v, at.past)]
        blocks += [spread for spread, _ in self._sums]
        return [tuple(np.split(block, edges)) for block in blocks]

    @cached_property
    def _sums(self) -> list[tuple[Array, Term]]:
        at, rows = self._at, self._rows
        return [
            self._narrowed(rows[:, at.diff], rows[:, at.heard]),
            self._narrowed(rows[:, at.sensed], np.zeros_like(rows[:, at.sensed])),
        ]

    def _narrowed(self, diff: Array, heard: Array) -> tuple[Array, Term]:
        """A term of few entries, since each is delayed and held, and the map from it to the rows.

        Its entries are the rows that take a sum, or the entries of the sums if those are fewer.
        """
        both = np.hstack([diff, heard])
        rows, columns = np.flatnonzero(both.any(axis=1)), np.flatnonzero(both.any(axis=0))
        if len(rows) <= len(columns):
            lengths = np.linalg.norm(both[rows], axis=1)
            spread, taken = np.eye(len(both))[:, rows] * lengths, both[rows] / lengths[:, None]
        else:
            spread, taken = both[:, columns], np.eye(both.shape[1])[columns]
        diff, heard = np.split(taken, 2, axis=1)

        def by_name(matrix: Array) -> dict[str, Array]:
            parts = self._at.sample.items()
            return {name: matrix[:, part] for name, part in parts if matrix[:, part].any()}

        return spread, Term(len(taken), by_name(diff), by_name(heard - diff))

    def draw(self, diagram: Diagram, plant: PlantSignals, delay: int) -> Ports:
        law, at = self.law, self._at
        v = diagram.state(len(law.initial))
        stored, past = diagram.signal(len(law.lags)), diagram.signal(len(law.lags))
        for entry, lag in enumerate(law.lags):
            diagram.copy(past[entry:][:1], diagram.delayed(stored[entry:][:1], lag))
        sums = [Sum(diagram.signal(term.size), term) for _, term in self._sums]
        sources = plant.y, plant.u, v, past, *(diagram.delayed(each.total, delay) for each in sums)
        for blocks, source in zip(self._blocks, sources, strict=True):
            for target, block in zip((plant.u, v, stored), blocks, strict=True):
                diagram.add(target, block, source)
        sample = {"y": plant.y} | ({} if law.same_step else {"u": plant.u})
        for name in law.shared:
            sample[name] = v[at.own[name].start - at.v.start : at.own[name].stop - at.v.start]
        linked, sensed = (each if each.total else None for each in sums)
        return Ports(sample, linked, sensed, offers=self._offers)

    @cached_property
    def _offers(self) -> dict[str, Array]:
        rows, sizes = np.array(self.law.offered), dict(self.law.states)
        parts = consecutive((name, sizes[name]) for name in self.law.shared)
        return {name: rows[part] for name, part in parts.items() if rows.size}
