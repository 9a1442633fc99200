"""What `design` returns: a certificate that can also warn, refuse, print and draw itself."""

import os
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

from h2sync.common import plotting
from h2sync.common.errors import DesignError, SpecificationError

from . import advice, curves, report
from .actual import lossless_figures
from .certificate import Certificate

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False)
class Design(Certificate):
    """Gains with their certificate, as `design` returns them.

    A figure is None where it does not apply, was not computed, is infinite or has no limit.
    `max_step`, `max_delay`, `lambda_range`, `time_constant`, `gain_margin`, `peak_gain` and
    `string_gain` are computed when first read. All figures but `actual` are those of identical
    agents with these gains, whose samples all arrive.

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
        The agents that run another controller, of which only `actual` can say anything.
    actual : Actual or None
        The figures of the network that will run, where it is linear and has laws, a goal, unlike
        agents, or links that are not ideal.
    leaves_out : tuple of str
        What the run has, and no figure covers.
    topology, notes, loss, rule, in_use, exact, gains_named, margin_reached, refine_helps
        Internal: what the warnings, the report and the curves are made from.

    Examples
    --------
    >>> from h2sync.design import Graph, Plant, design
    >>> found = design(Plant.from_matrices(0, 1, 1), Graph.family("path", 3, leader=1))
    >>> found.leader, found.floor < found.cost < found.bound
    ('1', True)
    """

    @property
    def warnings(self) -> tuple[str, ...]:
        """What the user should know, though it does not stop a run."""
        return (*advice.warnings(self, lambda: self._on_the_gains), *self.notes)

    @cached_property
    def _on_the_gains(self) -> tuple[str, ...]:
        return tuple(advice.on_the_gains(self))

    def to_dict(self, *, quick: bool = False) -> dict[str, Any]:
        """The certificate as strict JSON values, with matrices as lists of rows.

        `quick` is for the start of a run. It has no keys for the time constant, the gain margin and
        the two gains, and `actual.max_loss` is null where its search would hold up the run.
        """
        figures = (
            *("method", "agents", "lambda2", "lambdaN", "c", "bound", "cost", "floor", "gamma"),
            *("verdict", "synchronises", "step", "delay", "stable", "sampled_cost", "max_step"),
            *("max_delay", "growth", "directed", "leader", "reference", "integral", "missing"),
        )
        lossless = {} if quick else lossless_figures(self)
        return {
            "F": self.F.tolist(),
            "G": self.G.tolist(),
            **{name: getattr(self, name) for name in figures},
            "lambda_range": None if self.lambda_range is None else list(self.lambda_range),
            **lossless,
            "leaves_out": list(self.leaves_out),
            "actual": None if self.actual is None else self.actual.to_dict(quick=quick),
            "uncovered": list(self.uncovered),
            "channels": list(self.plant.channels),
            "warnings": list(self.warnings),
        }

    def require(self) -> None:
        """Raise SpecificationError unless the gains synchronise, also when sampled, and meet γ.

        They must also bear the gain margin that was asked for.

        Nothing is required of gains that no agent uses, if the step was given.
        """
        if not self.in_use:
            return
        if not self.synchronises:
            raise SpecificationError(report.why_apart(self))
        problems = [report.why_missed(self), None if self.stable else report.why_unstable(self)]
        problems.append(report.why_fragile(self))
        if any(problems):
            raise SpecificationError(". Also, ".join(filter(None, problems)))

    def plot(self, out: str | os.PathLike[str] | None = None, *, force: bool = False) -> "Figure":
        """Draw the graph, and the sampled cost against step, delay and loss, with their margins.

        Below those is the frequency response, with the string gain where there is one. For the H2
        controller, the curves for step and delay are those of nominal agents without loss.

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
        nominal = self.shows_nominal
        return plotting.draw(
            "design",
            self.graph,
            curves.curves(self, self.graph),
            responses=curves.responses(self),
            cost=self.cost if nominal else None,
            floor=self.floor if nominal else None,
            out=out,
            force=force,
        )

    def _repr_html_(self) -> str:
        return report.html(self, self.warnings)
