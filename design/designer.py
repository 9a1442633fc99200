"""From a plant, a graph and options to gains with a certificate."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from h2sync.common.arrays import frozen
from h2sync.common.errors import DesignError
from h2sync.common.values import Checks, is_real
from h2sync.common.wording import brief

from . import advice
from .actual import RULES, finite
from .analysis.closed_loop import CoupledCosts, Topology
from .analysis.floor import network_floor
from .analysis.margins import STEPS, default_step
from .analysis.sampled import SampledLoop, loop_size, refuse_long_loop
from .limits import MAX_REFINED_WHOLE, QUICK_SPECTRUM
from .model.checks import as_delay, as_number
from .model.fleet import TruePlant, as_fleet
from .model.graph import Graph
from .model.integral import refuse_hidden_load, with_integrators
from .model.options import Options
from .model.plant import Plant
from .network.description import Conditions
from .result import Design
from .synthesis.gain_margin import bears, borne, with_free_margin, with_gain_margin
from .synthesis.initial_gains import GainSynthesis
from .synthesis.refine import Search, stable_start, works_in_range

Progress = Callable[[str, float], None]


def design(
    plant: Plant,
    graph: Graph | None,
    options: Options | None = None,
    *,
    step: float | None = None,
    delay: int = 0,
    exact: bool | None = None,
    progress: Progress | None = None,
    loss: float = 0.0,
    missing: str | None = None,
    fleet: Mapping[str, TruePlant] | None = None,
    omitted: Iterable[str] = (),
    uncovered: Iterable[str] = (),
) -> Design:
    """Choose F and G, or take the given ones, and certify them.

    It returns even if γ is missed or the sampled loop is unstable; `Design.require` raises then.

    Parameters
    ----------
    plant : Plant
        The nominal model of every agent.
    graph : Graph or None
        May be None if `options` has both eigenvalue bounds.
    options : Options, optional
        How to choose the gains.
    step : float, optional
        In seconds. By default the plant's `dt`, or else the largest of 1, 0.5, 0.2, 0.1, … 1e-9
        whose sampled cost is within 1% of J, before any refinement.
    delay : int
        In steps.
    exact : bool, optional
        Whether to compute J, the sampled cost and `actual`. By default, where that is quick.
    progress : callable, optional
        Called with the name of each stage and the fraction of it that is done.
    loss : float
        The probability with which each direction of each link loses each sample, for `actual`.
    missing : {"predict", "hold", "zero"}, optional
        What stands in for a lost sample. By default "predict", or "hold" if A is unstable.
    fleet : mapping from agent to TruePlant, optional
        The agents whose plants differ from the nominal one, for `actual`.
    omitted : iterable of str
        What else the run has, such as "bursts". `actual` lists it as left out.
    uncovered : iterable of str
        The agents that run another controller. If all do and the step is given, the design need
        not succeed.

    Returns
    -------
    Design
        The gains and their certificate.

    Raises
    ------
    DesignError
        If the input is wrong, or the plant is not stabilisable or detectable.

    Examples
    --------
    >>> from h2sync.design import Graph, Options, Plant, design
    >>> cart = Plant.from_matrices([[0, 1], [0, 0]], [0, 1], [1, 0])
    >>> chain = Graph.family("path", 4, directed=True, pinned=["1"])
    >>> found = design(cart, chain, Options(integral=True), step=0.02)
    >>> found.stable, found.F.shape
    (True, (2, 3))
    """
    options, delay = options or Options(), as_delay(delay)
    step = plant.dt if step is None else as_number("run.step", step)
    if plant.discrete and step is not None:
        plant.hold(step)
    report = progress or (lambda what, fraction: None)
    if not (is_real(loss) and 0 <= loss < 1):
        raise DesignError(f"links.loss is {brief(loss)}, but it must be from 0 to below 1")
    if missing is not None:
        Checks(DesignError).choice(missing, "links.missing", RULES)
    if graph is None and (loss or fleet):
        raise DesignError("loss and unlike agents need the graph, not only bounds on its λ")
    others = tuple(map(str, uncovered))
    true_plants = as_fleet(plant, graph, fleet) if graph and fleet else {}
    unused = graph is not None and set(graph.agents) <= set(others)

    if unused and step is None and not plant.regular:
        raise DesignError(
            "run.step is missing: plant.D1 or plant.D2 is singular, so there is no H2 design to "
            "choose one. Give the step in seconds"
        )
    try:
        plant.require_regular()
        found = _nominal(plant, graph and graph.for_design, options, step, delay, exact, report)
        found = replace(found, graph=graph, agents=len(graph.agents)) if graph else found
    except DesignError as error:
        if graph is None or step is None or not unused:
            raise
        found = _without_gains(plant, graph, step, delay)
        if plant.regular:
            found = found.with_notes(
                f"there is no H2 design, so F and G are zero, and no figure is certified: {error}"
            )
    needed = not unused or step is None
    found = replace(found, uncovered=others, loss=float(loss), rule=missing, in_use=needed)
    found = replace(found, exact=exact, leaves_out=tuple(omitted))
    found = found.with_notes(*graph.notes if graph else ())
    return found if others else found.with_actual(Conditions(float(loss), true_plants), report)


def _nominal(
    plant: Plant,
    graph: Graph | None,
    options: Options,
    step: float | None,
    delay: int,
    exact: bool | None,
    report: Progress,
) -> Design:
    """The design for identical agents whose samples all arrive."""
    if options.drift:
        refuse_hidden_load(plant)
    model, refining = with_integrators(plant, options.drift), options.method == "refine"
    if refining:
        _refuse_long_refinement(model, graph, delay)
    elif model.discrete and options.F is None and graph is not None:
        refining = len(graph.agents) <= QUICK_SPECTRUM and _refinable(model, graph, delay)
    asked, synthesis = bool(exact or refining), GainSynthesis.of(graph, options, exact)
    # Asking for exact figures must change neither the gains nor the step that a run would take.
    topology = unasked = (
        Topology.of(graph) if graph else Topology.between(synthesis.low, synthesis.high)
    )
    # The gains keep the range of λ that the user's bounds ask for.
    bounds = np.zeros(0)
    if graph is not None and (synthesis.low, synthesis.high) != (graph.lambda2, graph.lambdaN):
        bounds = Topology.between(synthesis.low, synthesis.high).values
    floor = theorem = None
    if model.discrete:
        loop = synthesis.discrete(model, step, delay, unasked, np.union1d(unasked.values, bounds))
    else:
        if graph is not None and not graph.modal:
            synthesis = synthesis.directed(model, unasked, partial(report, "Tuning the gains"))
        F, G, theorem = synthesis.gains(model)
        floor = None if graph is None else network_floor(model, graph)
        loop = SampledLoop(model, F, G, step or 0.01, delay)
    if graph is not None and (asked or len(graph.agents) <= QUICK_SPECTRUM):
        report("Laplacian spectrum", 0.0)
        topology = Topology.of(graph, asked) if asked else unasked
        report("Laplacian spectrum", 1.0)
    values, guarded = topology.values, np.union1d(topology.values, bounds)
    together = works_in_range(loop, values) or (
        model.discrete and replace(loop, delay=0).stable(values)
    )
    notes: list[str] = []
    if step is None and together:
        loop = _with_default_step(loop, unasked, notes)

    method = "riccati" if options.F is None else "given"
    if refining and together and topology.costs is not None:
        if start := stable_start(loop, topology.costs, values, guarded):
            search = Search.around(start, topology.costs, values, guarded)
            loop, method, theorem = _refined(start, search, options, report), "refine", None
            if step is None:
                notes += advice.on_the_step(loop, search, options.gain_margin)
        else:
            notes.append("refine found no gains that are stable at this step and delay")

    stable = loop.stable(values)
    cost = sampled_cost = margin_reached = None
    continuous = exact is not False and together and not model.discrete
    if continuous and (costs := topology.affordable(2 * len(loop.G), asked)):
        cost = finite(costs.cost(model, loop.F, loop.G, partial(report, "Exact cost")))
        report("Exact cost", 1.0)
    if exact is not False and stable and (costs := topology.affordable(loop.size, asked)):
        sampled_cost = finite(costs.sampled_cost(loop, partial(report, "Sampled cost")))
        report("Sampled cost", 1.0)
    if stable and options.gain_margin and not bears(loop, guarded, options.gain_margin):
        margin_reached = borne(loop, guarded, options.gain_margin)
    refine_helps = (
        not (stable or refining)
        and together
        and graph is not None
        and _refinable(model, graph, delay)
        and stable_start(loop, topology.costs or topology.ends(), values, guarded) is not None
    )
    # A run has to be stable on its own graph only, whatever range the gains were designed for.
    ends = (
        (graph.lambda2, graph.lambdaN) if graph and graph.modal else topology.values[[0, -1]].real
    )
    found = Design(
        plant=plant,
        method=method,
        agents=None if graph is None else len(graph.agents),
        lambda2=float(ends[0]),
        lambdaN=float(ends[1]),
        F=loop.F,
        G=loop.G,
        c=theorem.c if theorem else None,
        step=loop.step,
        delay=delay,
        gamma=options.gamma,
        bound=(len(graph.nodes) - 1) * theorem.bound_per_mode if theorem and graph else None,
        cost=cost,
        floor=floor,
        sampled_cost=sampled_cost,
        synchronises=together,
        stable=stable,
        topology=topology,
        notes=tuple(notes),
        graph=graph,
        drift=options.drift,
        margin_reached=margin_reached,
        refine_helps=refine_helps,
    )
    return found.with_notes(*advice.on_the_cost(found, synthesis))


def _refined(start: SampledLoop, search: Search, options: Options, report: Progress) -> SampledLoop:
    loop = search.refine(start, partial(report, "Refining"))
    report("Refining", 1.0)
    if options.gain_margin is not None:
        stage = partial(report, "Widening the gain margin")
        loop = with_gain_margin([loop, start], search, options.gain_margin, stage)
        stage(1.0)
    elif loop.plant.discrete:
        loop = with_free_margin(loop, start, search)
    return loop


def _without_gains(plant: Plant, graph: Graph, step: float, delay: int) -> Design:
    return Design(
        plant=plant,
        method="none",
        agents=len(graph.agents),
        lambda2=graph.lambda2,
        lambdaN=graph.lambdaN,
        F=frozen(np.zeros_like(plant.B.T)),
        G=frozen(np.zeros_like(plant.C1.T)),
        c=None,
        step=step,
        delay=delay,
        gamma=None,
        bound=None,
        cost=None,
        floor=None,
        sampled_cost=None,
        synchronises=False,
        stable=False,
        topology=Topology.between(graph.lambda2, graph.lambdaN),
        notes=(),
        graph=graph,
    )


def _refinable(model: Plant, graph: Graph, delay: int) -> bool:
    try:
        _refuse_long_refinement(model, graph, delay)
    except DesignError:
        return False
    return True


def _refuse_long_refinement(model: Plant, graph: Graph | None, delay: int) -> None:
    refuse_long_loop(model, delay, "refinement", "use a longer step and fewer of them")
    if graph is not None and not graph.modal:
        size = (len(graph.nodes) - 1) * loop_size(model, delay)
        if size > MAX_REFINED_WHOLE:
            raise DesignError(
                f"the sampled loop of this directed graph has {size:,} states, but refinement has "
                f"a limit of {MAX_REFINED_WHOLE:,}: leave design.method out, or refine on a "
                "smaller graph and give its F and G"
            )


def _with_default_step(loop: SampledLoop, topology: Topology, notes: list[str]) -> SampledLoop:
    refuse_long_loop(loop.plant, loop.delay, "the choice of a step", "set run.step")
    costs = topology.affordable(loop.size) or topology.ends()
    # Real modes say little of how near a complex one is to instability, so it gets room.
    unseen = np.iscomplexobj(topology.values) and not isinstance(costs, CoupledCosts)
    step = default_step(loop, topology.values, costs, room=10 if unseen else 1)
    if step is None:
        notes.append(
            f"no step down to {STEPS[-1]:g} s brings the sampled cost within 1% of J: "
            "set run.step, or raise plant.input_weight and plant.sensor_noise to slow the loop"
        )
    return replace(loop, step=step or STEPS[-1])
