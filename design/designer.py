"""From a plant, a graph and options to gains with a certificate."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from h2sync.common.arrays import Array
from h2sync.common.errors import DesignError

from .analysis.floor import optimal_cost
from .analysis.margins import STEPS, default_step
from .analysis.modes import Spectrum, modal_cost, synchronises
from .analysis.sampled import SampledLoop, refuse_long_loop
from .certificate import Design, finite
from .limits import MAX_LOOP, QUICK_SPECTRUM, QUICK_WORK
from .model.checks import as_delay, as_number
from .model.fleet import TruePlant
from .model.graph import Graph
from .model.options import Options, as_gains
from .model.plant import Plant
from .synthesis.refine import refine
from .synthesis.riccati_gains import riccati_design

Progress = Callable[[str, float], None]

# Where the eigenvalues are not known, this many points from λ2 to λN stand in for them.
_PROBES = 33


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

    Args:
        graph: May be None if `options` has both eigenvalue bounds.
        step: In seconds. By default the largest of 1, 0.5, 0.2, 0.1, … 1e-9 whose sampled cost is
            within 1% of J, for the Riccati or given gains.
        delay: In steps.
        exact: Whether to compute J and the sampled cost. By default, where that is quick.
        progress: Called with the name of each stage and the fraction of it that is done.

    Raises:
        DesignError: The input is wrong, or the plant is not stabilisable or detectable.
    """
    options, delay = options or Options(), as_delay(delay)
    step = plant.dt if step is None else as_number("run.step", step)
    if options.integral or (graph is not None and not graph.modal):
        raise DesignError("one-way links and integral action have no certificate yet")
    report = progress or (lambda what, fraction: None)
    refining = options.method == "refine"
    if refining:
        refuse_long_loop(plant, delay, "refinement", "use a longer step and fewer of them")

    low, high = _eigenvalue_bounds(graph, options, exact)
    if options.F is None or options.G is None:
        riccati = riccati_design(
            plant, low, high, c=options.c, sigma=options.sigma, epsilon=options.epsilon
        )
        F, G = riccati.F, riccati.G
    else:
        riccati, (F, G) = None, as_gains(plant, options.F, options.G)
    floor = None if graph is None else optimal_cost(plant) * float(graph.laplacian.trace())

    spectrum, probes = None, np.unique(np.geomspace(low, high, _PROBES))
    if graph is not None and (exact or refining or len(graph.agents) <= QUICK_SPECTRUM):
        report("Laplacian spectrum", 0.0)
        spectrum = Spectrum.of(graph.eigenvalues)
        report("Laplacian spectrum", 1.0)
    # A run has to be stable on its own graph only, whatever range the gains were designed for.
    lambda2, lambdaN = (low, high) if graph is None else (graph.lambda2, graph.lambdaN)
    values = spectrum.values if spectrum else np.unique(np.geomspace(lambda2, lambdaN, _PROBES))
    together = synchronises(plant, F, G, values)

    notes: list[str] = []
    loop = SampledLoop(plant, F, G, step or 0.01, delay)
    if step is None and together:
        # Asking for exact figures must not change the step that a run would take.
        small = graph is not None and len(graph.agents) <= QUICK_SPECTRUM
        loop = _with_default_step(loop, values, spectrum if small else None, notes)
    method = "given" if riccati is None else "riccati"
    if refining and together and spectrum is not None:
        bounded = (low, high) != (lambda2, lambdaN)
        guarded = np.union1d(values, probes) if bounded else values
        refined = refine(loop, spectrum, guarded, partial(report, "Refining"))
        report("Refining", 1.0)
        if refined.stable(values):
            loop, method, riccati = refined, "refine", None
        else:
            notes.append("refine found no gains that are stable at this step and delay")
    stable = loop.stable(values)

    def figure(what: str, size: int, compute: Callable[..., float]) -> float | None:
        if spectrum is None or exact is False or size > MAX_LOOP:
            return None
        if not (exact or refining or _quick(spectrum, size)):
            return None
        value = compute(spectrum, partial(report, what))
        report(what, 1.0)
        return finite(value)

    exact_cost = partial(modal_cost, plant, loop.F, loop.G)
    agents = None if graph is None else len(graph.agents)
    return Design(
        plant=plant,
        method=method,
        agents=agents,
        lambda2=lambda2,
        lambdaN=lambdaN,
        F=loop.F,
        G=loop.G,
        c=riccati.c if riccati else None,
        step=loop.step,
        delay=delay,
        gamma=options.gamma,
        bound=(len(graph.nodes) - 1) * riccati.bound_per_mode if riccati and graph else None,
        cost=figure("Exact cost", 2 * len(plant.A), exact_cost) if together else None,
        floor=floor,
        sampled_cost=figure("Sampled cost", loop.size, loop.cost) if stable else None,
        synchronises=together,
        stable=stable,
        _eigenvalues=values,
        _notes=(*notes, *(graph.notes if graph else ())),
        graph=graph,
        drift=options.drift,
        uncovered=tuple(uncovered),
        _missing=missing,
    )


def _quick(spectrum: Spectrum, size: int) -> bool:
    return len(spectrum.values) * size**3 <= QUICK_WORK


def _eigenvalue_bounds(
    graph: Graph | None, options: Options, exact: bool | None
) -> tuple[float, float]:
    """The range of λ to design for: the user's bounds where given, else the graph's own."""
    low, high = options.lambda2, options.lambdaN
    if graph is None:
        if low is None or high is None:
            raise DesignError("graph is missing: give one, or design.lambda2 and design.lambdaN")
        needs = {
            "design.gamma": options.gamma is not None,
            'design.method = "refine"': options.method == "refine",
            "the exact cost": exact,
        }
        for need, asked in needs.items():
            if asked:
                raise DesignError(f"{need} needs the graph, not only bounds on its eigenvalues")
        return low, high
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
    return min(low, high), high


def _with_default_step(
    loop: SampledLoop, values: Array, spectrum: Spectrum | None, notes: list[str]
) -> SampledLoop:
    refuse_long_loop(loop.plant, loop.delay, "the choice of a step", "set run.step")
    judges = spectrum if spectrum and _quick(spectrum, loop.size) else Spectrum.of(values).ends()
    step = default_step(loop, values, judges, modal_cost(loop.plant, loop.F, loop.G, judges))
    if step is None:
        notes.append(
            f"no step down to {STEPS[-1]:g} s brings the sampled cost within 1% of J: "
            "set run.step, or raise plant.input_weight and plant.sensor_noise to slow the loop"
        )
    return replace(loop, step=step or STEPS[-1])
