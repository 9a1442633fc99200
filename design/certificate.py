"""A design's gains and figures. What puts them into words or pictures is built on this."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np

from h2sync.common.arrays import Array

from .actual import Actual, certify, continuous_cost, finite
from .analysis import margins, modes
from .analysis.closed_loop import Topology
from .analysis.sampled import SampledLoop
from .model.graph import Graph
from .model.integral import with_integrators
from .model.plant import Plant
from .network.description import Conditions, Network
from .network.figures import Figures


@dataclass(frozen=True, eq=False)
class Certificate:
    """Gains and their figures, which `Design` describes one by one.

    Beside those it holds what the warnings, the report and the curves need. `topology` is the graph
    as the analysis sees it. `notes` are the warnings that arose while designing. `loss` and `rule`
    are links.loss and links.missing as given. `in_use` is false if nothing is required of these
    gains, and `gains_named` is true if equations use them. `exact` is as it was given to `design`.
    `margin_reached` is the factor that the gains bear, if that falls short of design.gain_margin.
    `refine_helps` says that they are unstable, and that refinement finds stable ones.
    """

    plant: Plant = field(repr=False)
    method: str
    agents: int | None
    lambda2: float
    lambdaN: float
    F: Array
    G: Array
    c: float | None
    step: float
    delay: int
    gamma: float | None
    bound: float | None
    cost: float | None
    floor: float | None
    sampled_cost: float | None
    synchronises: bool
    stable: bool
    topology: Topology = field(repr=False)
    notes: tuple[str, ...] = field(repr=False)
    graph: Graph | None = field(default=None, repr=False)
    drift: float = 0.0
    uncovered: tuple[str, ...] = ()
    actual: Actual | None = None
    rule: str | None = field(default=None, repr=False)
    in_use: bool = field(default=True, repr=False)
    loss: float = field(default=0.0, repr=False)
    leaves_out: tuple[str, ...] = ()
    exact: bool | None = field(default=None, repr=False)
    gains_named: bool = field(default=False, repr=False)
    margin_reached: float | None = field(default=None, repr=False)
    refine_helps: bool = field(default=False, repr=False)

    @property
    def directed(self) -> bool:
        """Whether the graph is directed."""
        return self.graph is not None and self.graph.directed

    @property
    def leader(self) -> str | None:
        """The agent that hears nobody."""
        return None if self.graph is None else self.graph.leader

    @property
    def reference(self) -> bool:
        """Whether the agents follow a reference."""
        return self.graph is not None and bool(self.graph.pinned)

    @property
    def integral(self) -> bool:
        """Whether the gains and figures are those of the larger plant, with integral action."""
        return self.drift > 0

    @property
    def missing(self) -> str:
        """The rule for a missing sample: the one named, or else the default for this plant."""
        return self.rule or ("hold" if self.growth > 0 else "predict")

    @cached_property
    def loop(self) -> SampledLoop:
        """The sampled loop of these gains, with any integrators."""
        model = with_integrators(self.plant, self.drift)
        return SampledLoop(model, self.F, self.G, self.step, self.delay)

    @cached_property
    def max_step(self) -> float | None:
        """The step up to which the sampled loop is stable, at this delay."""
        if not self.synchronises or self.plant.discrete:
            return None
        return finite(margins.max_step(self.loop, self.topology.values))

    @cached_property
    def max_delay(self) -> int | None:
        """The delay up to which the sampled loop is stable, at this step."""
        if self.method == "none":
            return None
        delay = finite(margins.max_delay(self.loop, self.topology.values))
        return None if delay is None else int(delay)

    @cached_property
    def lambda_range(self) -> tuple[float, float | None] | None:
        """The open interval of real λ in which the continuous-time protocol synchronises.

        It is None for a graph with complex eigenvalues, of which it would say nothing.
        """
        if self.method == "none" or self.plant.discrete or np.iscomplexobj(self.topology.values):
            return None
        found = modes.lambda_range(self.loop.plant, self.F, self.G, self.lambda2, self.lambdaN)
        return None if found is None else (found[0], finite(found[1]))

    @cached_property
    def runs_gains(self) -> bool:
        """Whether some agent that hears another runs the H2 controller."""
        if self.graph is None:
            return True
        return not set(self.graph.agents) <= {*self.uncovered, *self.graph.leaders}

    @property
    def shows_nominal(self) -> bool:
        """Whether the figures of nominal H2 agents say something of the network that will run."""
        if self.actual is None:
            return self.runs_gains
        network = self.actual.figures.network
        return network.runs_protocol and not network.has_goal

    def network(self, graph: Graph, conditions: Conditions, step: float | None) -> Network:
        """The linear model of these gains on a graph. A `step` of None is continuous time."""
        return Network.of(
            self.plant,
            graph,
            conditions,
            gains=(self.F, self.G),
            drift=self.drift,
            step=step,
            delay=0 if step is None else self.delay,
            rule=self.missing,
        )

    @cached_property
    def figures(self) -> Figures | None:
        """The linear model of nominal agents on ideal links, if these gains run and are stable."""
        if self.graph is None or not (self.stable and self.runs_gains):
            return None
        network = self.network(self.graph.for_design, Conditions(), self.step)
        return Figures(network, bool(self.exact))

    @property
    def time_constant(self) -> float | None:
        """In seconds, that of the slowest motion that shows in the agents' differences."""
        return None if self.figures is None else self.figures.time_constant

    @property
    def gain_margin(self) -> tuple[float, float | None] | None:
        """The least and the greatest factor on every plant's B at which the loop is stable."""
        return None if self.figures is None else self.figures.gain_margin

    @property
    def peak_gain(self) -> float | None:
        """The H∞ norm from all disturbances to the linked pairs' z."""
        return None if self.figures is None else self.figures.peak_gain

    @property
    def string_gain(self) -> float | None:
        """Behind one leader, the most by which an agent amplifies the u of the one before it."""
        if self.figures is None or self.graph is None or self.graph.source is None:
            return None
        return self.figures.string_gain

    @cached_property
    def growth(self) -> float:
        """The largest real part of A's eigenvalues; exactly 0.0 if it is zero but for rounding."""
        return self.plant.growth

    @property
    def verdict(self) -> str | None:
        """The answer on γ, or None without one, or where no agent uses these gains.

        It is "met_by_bound", "met_by_cost", "not_met", "below_floor", or "undecided" where only
        the exact cost could tell and it was not computed.
        A discrete plant goes by its sampled cost.
        """
        if self.gamma is None or not self.in_use:
            return None
        if self.bound is not None and self.bound <= self.gamma:
            return "met_by_bound"
        cost = self.sampled_cost if self.plant.discrete else self.cost
        if cost is not None and cost < self.gamma:
            return "met_by_cost"
        if self.floor is not None and self.gamma <= self.floor:
            return "below_floor"
        return "undecided" if cost is None and self.synchronises else "not_met"

    def with_notes(self, *warnings: str) -> Self:
        """The same design, with further warnings. Each is kept once."""
        notes = tuple(dict.fromkeys((*self.notes, *warnings)))
        return self if notes == self.notes else self._with(notes=notes)

    def with_actual(
        self, conditions: Conditions, progress: Callable[[str, float], None] | None = None
    ) -> Self:
        """The same gains, with the certificate of a network that has these conditions, if any."""
        if (graph := self.graph) is None or not conditions:
            return self

        def cost() -> float | None:
            if self.plant.discrete or any(each.dt for each in conditions.fleet.values()):
                return None
            if not (conditions.fleet or conditions.coupling):
                return self.cost
            return continuous_cost(self.network(graph, conditions, None), self.exact)

        stage = "Cost under loss" if conditions.loss else "Cost of the network"
        actual, notes = certify(
            self.network(graph, conditions, self.step),
            cost,
            omitted=self.leaves_out,
            patterns=conditions.patterns,
            exact=self.exact,
            report=partial(progress, stage) if progress else lambda fraction: None,
        )
        return self._with(actual=actual).with_notes(*notes)

    def with_links(self, loss: float, missing: str | None) -> Self:
        """The same gains for links with this loss and this rule, or the default rule for None.

        If either differs, `actual` is dropped, and a warning says so if both have loss.
        """
        moved = self._with(loss=loss, rule=missing)
        if (loss, moved.missing) == (self.loss, self.missing):
            return self
        stale = (
            f"the design was not made for links.loss = {loss:g} with the rule {moved.missing}: its "
            "gains run, but its certificate does not cover this loss. To certify them here, give "
            "them as design.F and design.G"
        )
        dropped = self._with(loss=loss, rule=missing, actual=None)
        return dropped.with_notes(*[stale] * bool(loss and self.loss))

    def _with(self, **changes: Any) -> Self:
        """A copy that keeps the margins already computed, on which the changes must not bear."""
        copy = replace(self, **changes)
        vars(copy).update(vars(self) | vars(copy))
        return copy

    def fits(self, plant: Plant, graph: Graph) -> bool:
        """Whether this is the certificate of that plant on that graph."""
        return (
            self.plant == plant
            and self.graph is not None
            and set(self.graph.node_links) == set(graph.node_links)
        )
