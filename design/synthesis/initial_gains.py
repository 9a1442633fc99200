"""The gains before any refinement: the given ones, or the Riccati gains that suit the graph."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from h2sync.common.arrays import Array
from h2sync.common.errors import DesignError

from ..analysis.closed_loop import CoupledCosts, Topology
from ..analysis.modes import Points
from ..analysis.sampled import SampledLoop, refuse_long_loop
from ..model.graph import Graph
from ..model.options import Options, as_gains
from ..model.plant import Plant
from .directed_gains import Tuning, search
from .discrete_gains import discrete_gains
from .riccati_gains import RiccatiDesign, riccati_design


@dataclass(frozen=True, eq=False)
class GainSynthesis:
    """Theorem 7 for the eigenvalues from `low` to `high`, or else a directed graph's `tuning`."""

    options: Options
    low: float
    high: float
    tuning: Tuning | None = None

    @classmethod
    def of(cls, graph: Graph | None, options: Options, exact: bool | None) -> "GainSynthesis":
        """The range of λ to design for: the user's bounds where given, else the graph's own."""
        low, high = options.lambda2, options.lambdaN
        if graph is None:
            if low is None or high is None:
                raise DesignError(
                    "graph is missing: give one, or design.lambda2 and design.lambdaN"
                )
            needs = {
                "design.gamma": options.gamma is not None,
                'design.method = "refine"': options.method == "refine",
                "the exact cost": exact,
            }
            for need, asked in needs.items():
                if asked:
                    raise DesignError(f"{need} needs the graph, not only bounds on its eigenvalues")
            return cls(options, low, high)
        for key in ("c", "lambda2", "lambdaN"):
            if not graph.modal and getattr(options, key) is not None:
                raise DesignError(
                    f"design.{key} belongs to Theorem 7, which needs followers that hear each "
                    "other both ways, and this graph is directed: leave it out"
                )
        if low is not None and low > graph.lambda2 * (1 + 1e-9):
            raise DesignError(
                f"design.lambda2 = {low:.10g} is no lower bound, as the graph has "
                f"λ2 = {graph.lambda2:.10g}: lower it, or leave it out"
            )
        if high is not None and high < graph.lambdaN * (1 - 1e-9):
            raise DesignError(
                f"design.lambdaN = {high:.10g} is no upper bound, as the graph has "
                f"λN = {graph.lambdaN:.10g}: raise it, or leave it out"
            )
        low, high = low or graph.lambda2, high or graph.lambdaN
        return cls(options, min(low, high), high)

    def directed(
        self, plant: Plant, topology: Topology, report: Callable[[float], None]
    ) -> "GainSynthesis":
        """For a directed graph: κ and ρ are tuned where J is quick to compute, and else safe."""
        tuning, options = Tuning.safe(topology.values), self.options
        costs = topology.affordable(2 * len(plant.A))
        if isinstance(costs, CoupledCosts) and options.F is None:
            tuning = search(plant, tuning, costs, options.sigma, options.epsilon, report)
            report(1.0)
        return replace(self, tuning=tuning)

    def discrete(
        self, plant: Plant, step: float | None, delay: int, topology: Topology, values: Points
    ) -> SampledLoop:
        """For a discrete plant: the given gains, or ones that are stable on `values` if any are."""
        options = self.options
        if options.c is not None:
            raise DesignError("design.c belongs to Theorem 7, which needs a continuous model")
        loop = SampledLoop(plant, 0 * plant.B.T, 0 * plant.C1.T, step or 0.0, delay)
        if options.F is not None and options.G is not None:
            F, G = as_gains(plant, options.F, options.G)
            return replace(loop, F=F, G=G)
        refuse_long_loop(plant, delay, "a discrete design", "use a shorter delay")
        costs = topology.affordable(loop.size) or topology.ends()
        return discrete_gains(loop, costs, values, options.sigma, options.epsilon)

    def with_margins(self, sigma: float, epsilon: float) -> "GainSynthesis":
        """The same with other margins, and without any given gains."""
        options = replace(self.options, sigma=sigma, epsilon=epsilon, F=None, G=None)
        return replace(self, options=options)

    def gains(self, plant: Plant) -> tuple[Array, Array, RiccatiDesign | None]:
        """F and G, and Theorem 7's design if they are its."""
        options = self.options
        if options.F is not None and options.G is not None:
            return *as_gains(plant, options.F, options.G), None
        if self.tuning is not None:
            return *self.tuning.gains(plant, options.sigma, options.epsilon), None
        found = riccati_design(
            plant, self.low, self.high, c=options.c, sigma=options.sigma, epsilon=options.epsilon
        )
        return found.F, found.G, found
