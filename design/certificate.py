"""A design's gains, and what can be said of them."""

import math
from dataclasses import dataclass, field, replace
from decimal import ROUND_FLOOR, Context
from functools import cached_property
from typing import Any

from h2sync.common.arrays import Array
from h2sync.common.errors import SpecificationError
from h2sync.common.wording import counted

from .analysis import margins as _margins
from .analysis import modes as _modes
from .analysis.sampled import SampledLoop
from .model.graph import Graph
from .model.plant import Plant
from .solvers import stability as _stability

_THIN = 1.2


@dataclass(frozen=True, eq=False)
class Design:
    """Gains with their certificate, as `design` returns them.

    A figure is None where it does not apply, was not computed, is infinite or has no limit.
    `max_step`, `max_delay` and `lambda_range` are computed when first read.

    Attributes:
        method: "riccati", "refine" or "given".
        agents: N, or None for a design from bounds alone.
        lambda2, lambdaN: The graph's own, or the bounds where there is no graph.
        c: The coupling gain of Riccati gains.
        step, delay: In seconds and in steps.
        bound: Theorem 7's bound on J. Only Riccati gains have one.
        cost: The exact J.
        floor: No linear controller has a J below this.
        sampled_cost: The cost at this step and delay.
        synchronises: Whether the continuous-time protocol does.
        stable: Whether the sampled protocol does, at this step and delay.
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
    _eigenvalues: Array = field(repr=False)
    _notes: tuple[str, ...] = field(repr=False)
    graph: Graph | None = field(default=None, repr=False)
    drift: float = 0.0
    uncovered: tuple[str, ...] = ()
    actual: Any = None
    _missing: str | None = field(default=None, repr=False)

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
        """Whether the gains are those of the larger plant, with integral action."""
        return self.drift > 0

    @property
    def missing(self) -> str:
        """The rule for a missing sample: the one named, or else the default for this plant."""
        return self._missing or ("hold" if self.growth > 0 else "predict")

    def with_notes(self, *warnings: str) -> "Design":
        """The same design, with further warnings."""
        return replace(self, _notes=tuple(dict.fromkeys((*self._notes, *warnings))))

    def fits(self, plant: Plant, graph: Graph) -> bool:
        """Whether this is the certificate of that plant on that graph."""
        return (
            self.plant == plant
            and self.graph is not None
            and set(self.graph.node_links) == set(graph.node_links)
        )

    @cached_property
    def _loop(self) -> SampledLoop:
        return SampledLoop(self.plant, self.F, self.G, self.step, self.delay)

    @cached_property
    def max_step(self) -> float | None:
        """The step up to which the sampled loop is stable, at this delay."""
        if not self.synchronises:
            return None
        return finite(_margins.max_step(self._loop, self._eigenvalues))

    @cached_property
    def max_delay(self) -> int | None:
        """The delay up to which the sampled loop is stable, at this step."""
        delay = finite(_margins.max_delay(self._loop, self._eigenvalues))
        return None if delay is None else int(delay)

    @cached_property
    def lambda_range(self) -> tuple[float, float | None] | None:
        """The open interval of eigenvalues λ in which the continuous-time protocol synchronises."""
        found = _modes.lambda_range(self.plant, self.F, self.G, self.lambda2, self.lambdaN)
        return None if found is None else (found[0], finite(found[1]))

    @cached_property
    def growth(self) -> float:
        """The largest real part of A's eigenvalues; exactly 0.0 if it is zero but for rounding."""
        return _stability.growth(self.plant.A)

    @property
    def warnings(self) -> tuple[str, ...]:
        """What the user should know, though it does not stop a run."""
        found = []
        if self.growth > 0:
            found.append(
                f"plant.A is unstable: the agents synchronise while all of them grow like "
                f"exp({self.growth:.4g}·t). After roughly {20 / self.growth:.3g} s a run is "
                "stopped, before rounding swamps their differences. Keep runs shorter, or "
                "stabilise each agent with a local feedback K and give A − B·K as A"
            )
        if self.stable and self.max_step is not None and self.max_step < _THIN * self.step:
            gentler = "refine for a longer delay than you need, or use the Riccati gains"
            found.append(
                f"these gains have little margin: the sampled loop is stable at {self.step:g} s, "
                f"but not at a step just above {self.max_step:.4g} s. Late samples or a plant "
                "that differs may upset them: "
                + (gentler if self.method == "refine" else "shorten run.step")
            )
        return (*found, *self._notes)

    @property
    def verdict(self) -> str | None:
        """The answer on γ, or None without one.

        It is "met_by_bound", "met_by_cost", "not_met", "below_floor", or "undecided" where only
        the exact cost could tell and it was not computed.
        """
        if self.gamma is None:
            return None
        if self.bound is not None and self.bound <= self.gamma:
            return "met_by_bound"
        if self.cost is not None and self.cost < self.gamma:
            return "met_by_cost"
        if self.floor is not None and self.gamma <= self.floor:
            return "below_floor"
        return "undecided" if self.cost is None and self.synchronises else "not_met"

    def to_dict(self) -> dict[str, Any]:
        """The certificate as strict JSON values, with matrices as lists of rows."""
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
            "actual": self.actual,
            "channels": list(self.plant.channels),
            "warnings": list(self.warnings),
        }

    def require(self) -> None:
        """Raise SpecificationError unless the gains synchronise, also when sampled, and meet γ."""
        if not self.synchronises:
            raise SpecificationError(self._why_apart())
        problems = [self._why_missed(), None if self.stable else self._why_unstable()]
        if any(problems):
            raise SpecificationError(". Also, ".join(filter(None, problems)))

    def _why_apart(self) -> str:
        if not _stability.hurwitz(self.plant.A - self.G @ self.plant.C1):
            cause = "A − G·C1 is not Hurwitz, so the observer does not converge"
        elif self.lambda_range is None:
            cause = "A + λ·B·F is not Hurwitz for any λ > 0 (the sign convention is u = +F·w)"
        else:
            low, high = self.lambda_range
            cause = (
                f"A + λ·B·F is Hurwitz for λ from {low:.6g} to {high or math.inf:.6g}, but the "
                f"eigenvalues run from {self.lambda2:.6g} to {self.lambdaN:.6g}"
            )
        if self.method == "riccati":
            return (
                f"the Riccati gains' stability margin is lost in rounding: {cause}. "
                "Raise design.sigma and design.epsilon, or bring the weights closer together"
            )
        return (
            f"design.F and design.G do not synchronise the agents: {cause}. "
            "Change them, or remove both to have them designed"
        )

    def _why_unstable(self) -> str:
        cures = []
        if self.max_step is not None:
            # Rounded down, so that the figure can be typed in as it stands.
            step = float(Context(4, ROUND_FLOOR).create_decimal(self.max_step))
            cures.append(f"the largest stable step at this delay is {step:g} s")
        if self.delay and self.max_delay is not None:
            cures.append(
                f"the largest stable delay at this step is {counted(self.max_delay, 'step')}"
            )
        return (
            f"the sampled loop is unstable with run.step = {self.step:g} s and "
            f"run.delay = {self.delay}: {', and '.join(cures) or 'no stable step was found'}"
        )

    def _why_missed(self) -> str | None:
        target = f"design.gamma = {self.gamma or 0:.10g}"
        if self.verdict == "below_floor":
            return (
                f"{target} is below the floor {self.floor:.8g}, so it is out of reach for any "
                "linear controller, even a central one: raise gamma"
                + ("" if self.cost is None else f". These gains have J = {self.cost:.8g}")
            )
        if self.verdict == "not_met":
            cure = (
                "refine found no better gains, so raise gamma or shorten run.step"
                if self.method == "refine"
                else 'try design.method = "refine", or raise gamma'
            )
            return (
                f"{target} is not met: these gains have J = {self.cost:.8g}. "
                f"The floor is {self.floor:.8g}; {cure}"
            )
        if self.verdict == "undecided":
            return (
                f"{target} is not shown to be met: "
                + ("" if self.bound is None else f"the bound is {self.bound:.8g}, and ")
                + "the exact J takes long to compute. Check it with `h2sync design --exact` and "
                "then leave gamma out, or raise gamma"
            )
        return None


def finite(value: float | None) -> float | None:
    return value if value is not None and math.isfinite(value) else None
