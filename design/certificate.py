"""A design's gains, and what can be said of them."""

import os
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from h2sync.common.arrays import Array
from h2sync.common.errors import DesignError, SpecificationError

from . import advice, curves, report
from .actual import Actual, finite
from .analysis import margins, modes
from .analysis.closed_loop import Network
from .analysis.sampled import SampledLoop
from .model.graph import Graph
from .model.integral import with_integrators
from .model.plant import Plant
from .solvers import stability

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False)
class Design:
    """Gains with their certificate, as `design` returns them.

    A figure is None where it does not apply, was not computed, is infinite or has no limit.
    `max_step`, `max_delay` and `lambda_range` are computed when first read. All figures but
    `actual` are those of identical agents whose samples all arrive.

    Attributes
    ----------
    plant : Plant
        The nominal plant, without integrators.
    method : {"riccati", "refine", "given", "none"}
        Where the gains came from. With "none" they are zero: the design failed, and no agent needs
        it.
    agents : int or None
        N, without the reference; None for a design from bounds alone.
    lambda2, lambdaN : float
        The least and greatest real parts of the graph's non-zero eigenvalues, or else the bounds.
    F, G : ndarray, shapes (m, n) and (n, p)
        The gains. With integral action their shapes are (2m, n + m) and (n + m, p).
    c : float or None
        The coupling gain of Theorem 7.
    step : float
        In seconds.
    delay : int
        In steps.
    gamma : float or None
        The target for J.
    bound : float or None
        Theorem 7's bound on J. Only its own gains have one.
    cost : float or None
        The exact J.
    floor : float or None
        No linear controller has a J below this.
    sampled_cost : float or None
        The cost at this step and delay.
    synchronises : bool
        Whether the continuous-time protocol does.
    stable : bool
        Whether the sampled protocol does, at this step and delay.
    graph : Graph or None
        The graph that the figures are for.
    drift : float
        That of integral action, and 0 without it.
    uncovered : tuple of str
        The agents that run another controller, of which no figure says anything.
    actual : Actual or None
        The figures with loss and unlike agents, where there are any.

    Examples
    --------
    >>> from h2sync.design import Graph, Plant, design
    >>> found = design(Plant.from_matrices(0, 1, 1), Graph.family("path", 3, leader=1))
    >>> found.leader, found.floor < found.cost < found.bound
    ('1', True)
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
    _network: Network = field(repr=False)
    _notes: tuple[str, ...] = field(repr=False)
    graph: Graph | None = field(default=None, repr=False)
    drift: float = 0.0
    uncovered: tuple[str, ...] = ()
    actual: Actual | None = None
    _rule: str | None = field(default=None, repr=False)
    _needed: bool = field(default=True, repr=False)
    _loss: float = field(default=0.0, repr=False)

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
        return self._rule or ("hold" if self.growth > 0 else "predict")

    @cached_property
    def _loop(self) -> SampledLoop:
        model = with_integrators(self.plant, self.drift)
        return SampledLoop(model, self.F, self.G, self.step, self.delay)

    @cached_property
    def max_step(self) -> float | None:
        """The step up to which the sampled loop is stable, at this delay."""
        if not self.synchronises:
            return None
        return finite(margins.max_step(self._loop, self._network.values))

    @cached_property
    def max_delay(self) -> int | None:
        """The delay up to which the sampled loop is stable, at this step."""
        if self.method == "none":
            return None
        delay = finite(margins.max_delay(self._loop, self._network.values))
        return None if delay is None else int(delay)

    @cached_property
    def lambda_range(self) -> tuple[float, float | None] | None:
        """The open interval of real λ in which the continuous-time protocol synchronises.

        It is None for a graph with complex eigenvalues, of which it would say nothing.
        """
        if self.method == "none" or np.iscomplexobj(self._network.values):
            return None
        found = modes.lambda_range(self._loop.plant, self.F, self.G, self.lambda2, self.lambdaN)
        return None if found is None else (found[0], finite(found[1]))

    @cached_property
    def growth(self) -> float:
        """The largest real part of A's eigenvalues; exactly 0.0 if it is zero but for rounding."""
        return stability.growth(self.plant.A, 1 / self.plant.dt if self.plant.dt else 0.0)

    @property
    def warnings(self) -> tuple[str, ...]:
        """What the user should know, though it does not stop a run."""
        return (*advice.warnings(self), *self._notes)

    @property
    def verdict(self) -> str | None:
        """The answer on γ, or None without one, or where no agent uses these gains.

        It is "met_by_bound", "met_by_cost", "not_met", "below_floor", or "undecided" where only
        the exact cost could tell and it was not computed.
        """
        if self.gamma is None or not self._needed:
            return None
        if self.bound is not None and self.bound <= self.gamma:
            return "met_by_bound"
        if self.cost is not None and self.cost < self.gamma:
            return "met_by_cost"
        if self.floor is not None and self.gamma <= self.floor:
            return "below_floor"
        return "undecided" if self.cost is None and self.synchronises else "not_met"

    def with_notes(self, *warnings: str) -> "Design":
        """The same design, with further warnings. Each is kept once."""
        notes = tuple(dict.fromkeys((*self._notes, *warnings)))
        return self if notes == self._notes else self._with(_notes=notes)

    def with_links(self, loss: float, missing: str | None) -> "Design":
        """The same gains for links with this loss and this rule, or the default rule for None.

        If either differs, `actual` is dropped, and a warning says so if both have loss.
        """
        moved = self._with(_loss=loss, _rule=missing)
        if (loss, moved.missing) == (self._loss, self.missing):
            return self
        stale = (
            f"the design was not made for links.loss = {loss:g} with the rule {moved.missing}: its "
            "gains run, but its certificate does not cover this loss. To certify them here, give "
            "them as design.F and design.G"
        )
        return moved._with(actual=None).with_notes(*[stale] * bool(loss and self._loss))

    def _with(self, **changes: Any) -> "Design":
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

    def to_dict(self, *, quick: bool = False) -> dict[str, Any]:
        """The certificate as strict JSON values, with matrices as lists of rows.

        With `quick`, `actual.max_loss` is null where its search would hold up a run.
        """
        figures = (
            *("method", "agents", "lambda2", "lambdaN", "c", "bound", "cost", "floor", "gamma"),
            *("verdict", "synchronises", "step", "delay", "stable", "sampled_cost", "max_step"),
            *("max_delay", "growth", "directed", "leader", "reference", "integral", "missing"),
        )
        return {
            "F": self.F.tolist(),
            "G": self.G.tolist(),
            **{name: getattr(self, name) for name in figures},
            "lambda_range": None if self.lambda_range is None else list(self.lambda_range),
            "actual": None if self.actual is None else self.actual.to_dict(quick=quick),
            "uncovered": list(self.uncovered),
            "channels": list(self.plant.channels),
            "warnings": list(self.warnings),
        }

    def require(self) -> None:
        """Raise SpecificationError unless the gains synchronise, also when sampled, and meet γ.

        Nothing is required of gains that no agent uses, if the step was given.
        """
        if not self._needed:
            return
        if not self.synchronises:
            raise SpecificationError(report.why_apart(self))
        problems = [report.why_missed(self), None if self.stable else report.why_unstable(self)]
        if any(problems):
            raise SpecificationError(". Also, ".join(filter(None, problems)))

    def plot(self, out: str | os.PathLike[str] | None = None, *, force: bool = False) -> "Figure":
        """Draw the graph, and the sampled cost against step, delay and loss, with their margins.

        Only the curve for loss takes in unlike agents, and only it has any loss.

        Parameters
        ----------
        out : path, optional
            A file to save the figure in.
        force : bool
            Replace that file if it exists.

        Returns
        -------
        matplotlib.figure.Figure
            It shows inline in a notebook.

        Raises
        ------
        DesignError
            If the design has no graph.
        """
        if self.graph is None:
            raise DesignError("a design from bounds alone has no costs to plot: give a graph")
        from h2sync.monitor.figures.design import plot_design

        drawn = curves.curves(self, self.graph)
        return plot_design(
            self.graph, drawn, cost=self.cost, floor=self.floor, out=out, force=force
        )

    def _repr_html_(self) -> str:
        return report.html(self)
