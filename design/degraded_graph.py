"""A running network that has lost agents or links: whether its gains still work, and new ones."""

import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from h2sync.common.arrays import Array
from h2sync.common.errors import DesignError
from h2sync.common.wording import listing

from .analysis.closed_loop import Topology
from .analysis.modes import stability_points
from .analysis.sampled import SampledLoop
from .designer import design
from .limits import QUICK_DIRECTED_PART
from .model import connectivity
from .model.edges import Edge
from .model.graph import Graph
from .model.integral import with_integrators
from .model.options import Options, as_gains
from .model.plant import Plant
from .result import Design
from .solvers.directed_spectrum import Enclosure
from .solvers.linear_algebra import root_parts
from .synthesis.directed_gains import Tuning
from .synthesis.discrete_gains import discrete_candidates
from .synthesis.refine import works_in_range
from .synthesis.riccati_gains import riccati_design


@dataclass(frozen=True)
class Reassessment:
    """`design` has new gains, certified for what is left, or is None where the old ones stay."""

    warnings: list[str]
    design: Design | None = None
    reason: str = ""


def review(
    plant: Plant,
    graph: Graph,
    options: Options,
    F: ArrayLike,
    G: ArrayLike,
    *,
    agents: Sequence[str],
    links: Iterable[Edge],
    step: float,
    delay: int,
    judge: bool = True,
) -> Reassessment:
    """Judge F and G on the `agents` and `links` (sender, receiver, weight) that `graph` has left.

    The reference is not among those, as its samples are never lost. New gains must also be stable
    on the whole graph, so that they are safe when the rest returns. Without `judge`, it only
    says who is cut off.
    """
    live = set(agents)
    links = [link for link in links if live.issuperset(link[:2]) and link[1] not in graph.leaders]
    pins = [(agent, weight) for agent, weight in graph.pinned if agent in live]
    nodes = [*agents, *[connectivity.REFERENCE] * bool(pins)]
    if not nodes:
        return Reassessment([])
    laplacian = connectivity.laplacian_of(
        nodes, [*links, *((connectivity.REFERENCE, *pin) for pin in pins)]
    )
    roots = [[nodes[index] for index in part] for part in root_parts(laplacian)]
    lost = (
        connectivity.unreached(nodes, laplacian, graph.source) if graph.source in nodes else agents
    )
    warnings = list(_cut_off_warnings(graph, list(lost), roots))
    if not (judge and (links or pins)):
        return Reassessment(warnings)

    left = None
    if len(roots) == 1 and len(agents) > 1:
        left = Graph.from_edges(links, agents, directed=True, pinned=pins)
        topology = Topology.of(left)
    else:
        topology = Topology(stability_points(Enclosure.of(laplacian, QUICK_DIRECTED_PART).points))
    model = with_integrators(plant, options.drift)

    def cost_on(F: Array, G: Array, on: Topology) -> float:
        """J; infinite if the loop is unstable, and 0 if it is stable and has no J."""
        loop = SampledLoop(model, F, G, step, delay)
        if not (loop.stable(on.values) and works_in_range(loop, on.values)):
            return math.inf
        costs = on.affordable(2 * len(model.A))
        if costs and model.discrete:
            return costs.sampled_cost(loop)
        return costs.cost(model, F, G) if costs else 0.0

    gamma, found, reason = options.gamma or math.inf, None, ""
    old = best = cost_on(*as_gains(model, F, G), topology)
    if not old < gamma:
        whole, chosen = Topology(Topology.of(graph).values), None
        for gains in _candidates(model, options, np.concatenate([topology.values, whole.values])):
            if cost_on(*gains, whole) == 0 and (cost := cost_on(*gains, topology)) < best:
                best, chosen = cost, gains
        if chosen is not None:
            given = Options(F=chosen[0], G=chosen[1], integral=options.integral)
            if left is None:
                low, high = topology.values[[0, -1]].real
                given = replace(given, lambda2=low, lambdaN=high)
            found = design(plant, left, given, step=step, delay=delay)
            found = replace(found, topology=topology, synchronises=True, stable=True)
            why = "do not synchronise it" if math.isinf(old) else "miss γ on it"
            reason = f"new gains for the graph that is left, as the old {why}"
    if math.isinf(best):
        warnings.append("no gains were found that synchronise the graph that is left")
    elif best >= gamma:
        warnings.append(
            f"γ = {gamma:g} is no longer met: the graph that is left has J = {best:.6g}"
        )
    return Reassessment(warnings, found, reason)


def _cut_off_warnings(graph: Graph, lost: list[str], roots: list[list[str]]) -> Iterator[str]:
    """`lost` are the agents whom no leader or reference reaches."""
    if graph.source is not None and lost:
        whom = "the reference" if graph.pinned else f"the leader {graph.leader}"
        if not graph.pinned and [graph.leader] not in roots:
            yield f"{whom} is lost: the others keep controlling, but have nobody to follow"
        else:
            yield (
                f"the samples of {whom} no longer reach {listing(lost, 'agent')}: control goes "
                "on there, but cannot follow"
            )
    if len(graph.leaders) > 1:
        if alone := [name for root in roots for name in root if name not in graph.leaders]:
            yield (
                f"no leader's samples reach {listing(alone, 'agent')} any more: control goes on "
                "there, but cannot follow"
            )
        return
    groups = [root for root in roots if root != [graph.source]]
    if len(groups) > 1:
        yield (
            f"the graph has split into {len(roots)} parts, which cannot synchronise with each "
            f"other; the smallest is {'led by ' * graph.directed}"
            + listing(min(groups, key=len), "agent")
        )


def _candidates(model: Plant, options: Options, values: Array) -> Iterator[tuple[Array, Array]]:
    """Gains that synchronise on all `values`, from high gain to low."""
    margins = {"sigma": options.sigma, "epsilon": options.epsilon}
    if (step := model.fixed_step) is not None:
        with suppress(DesignError):
            for pairs in discrete_candidates(model, step, values, **margins):
                yield from pairs
        return
    if np.isrealobj(values):
        with suppress(DesignError):
            found = riccati_design(model, values.min(), values.max(), **margins)
            yield found.F, found.G
    safe = Tuning.safe(values)
    for power in (1, 0, -1, -2, -4):
        for share in (1, 0.55):
            with suppress(DesignError):
                yield Tuning(share * safe.kappa, safe.rho * 10.0**power).gains(model, **margins)
