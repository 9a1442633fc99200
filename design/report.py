"""A certificate in words: its table, for terminals and notebooks, and the reasons for a refusal."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator
from decimal import ROUND_FLOOR, Context
from typing import NamedTuple

import numpy as np

from h2sync.common.html import table
from h2sync.common.wording import counted, listing

from .actual import Actual
from .certificate import Certificate
from .model.graph import Graph
from .network.figures import LAST_LOSS, STRING_STABLE, Figures
from .solvers.stability import hurwitz

_METHODS = {
    "riccati": "Riccati design",
    "refine": "Refined design",
    "given": "Given gains",
    "none": "No H2 design",
}
_VERDICTS = {
    "met_by_bound": ("met by the bound", "green"),
    "met_by_cost": ("met by the exact cost", "green"),
    "not_met": ("not met", "red"),
    "below_floor": ("below the floor: out of reach for any linear controller", "red"),
    "undecided": ("undecided without the exact cost", "yellow"),
}
_MEANINGS = {
    "graph": "what was read",
    "links": "who gets whose samples",
    "follows": "whom the others follow",
    "integral": "the figures include the integrators",
    "F": "feedback gain: u = F w",
    "Gᵀ": "observer gain",
    "floor": "no linear controller has a lower J",
    "cost J": "how far noise drives linked agents apart",
    "bound": "the theorem's guarantee on J",
    "γ": "the target for J",
    "sampled cost": "the cost as it runs, with this step and delay",
    "largest step": "a longer one is unstable at this delay",
    "largest delay": "a longer one is unstable at this step",
    "synchronises": "graph eigenvalues that these gains suit",
    "actual J": "J with each agent's own plant",
    "actual cost": "the sampled cost with the real plants and links",
    "largest loss": "the share of samples that may be lost",
    "leaves out": "what the figures do not cover",
    "controllers": "what the agents run",
    "stable": "whether the error dies away from any start",
    "best delay": "the one of least cost at this latency",
    "time constant": "of the slowest motion in the error",
    "gain margin": "factors on every plant's B that are stable",
    "peak gain": "the H∞ norm from disturbances to errors",
    "string gain": "how much an agent amplifies the one before it",
}


class Row(NamedTuple):
    """A matrix is a list of rows. `tone` is a colour, "bold" or empty."""

    label: str
    value: str | list[list[float]]
    tone: str = ""


def title(design: Certificate) -> tuple[str, str]:
    """The heading, and the rest of its line."""
    subject = "any graph" if design.agents is None else f"{design.agents:,} agents"
    if not design.shows_nominal:
        timing = f" at step {design.step:g} s, delay {design.delay}"
        return f"{'Certificate' if design.actual else 'No certificate'} for {subject}", timing
    part = "Re λ" if design.graph is not None and not design.graph.modal else "λ"
    spectrum = f" with {part} from {design.lambda2:.6g} to {design.lambdaN:.6g}"
    if part != "λ" and design.lambda2 == design.lambdaN:
        spectrum = f" with {part} = {design.lambda2:.6g}"
    return f"{_METHODS[design.method]} for {subject}", spectrum


def rows(design: Certificate) -> Iterator[Row]:
    if design.graph is not None:
        yield from _graph_rows(design.graph)
    if design.uncovered:
        yield Row("controllers", _controllers(design))
    if design.method != "none" and (design.runs_gains or design.gains_named):
        if design.integral:
            yield Row("integral", f"one integrator per input, with drift {design.drift:g}")
        yield Row("F", design.F.tolist())
        yield Row("Gᵀ", design.G.T.tolist())
    nominal, actual = design.shows_nominal and design.method != "none", design.actual
    if nominal:
        yield from _cost_rows(design)
        yield from (row for row in _margin_rows(design) if not actual or "delay" not in row.label)
    elif design.verdict is not None:
        verdict, colour = _VERDICTS[design.verdict]
        yield Row("γ", f"{design.gamma:.8g} is {verdict}, for the H2 gains alone", colour)
    if actual is not None:
        yield from _actual_rows(actual, beside_nominal=nominal)
    elif nominal and design.figures is not None:
        yield from _lossless_rows(design.figures, design.string_gain)
    if leaves_out := (actual or design).leaves_out:
        yield Row("leaves out", "; ".join(leaves_out))


def _controllers(design: Certificate) -> str:
    if design.actual is None:
        return f"their own, on {listing(list(design.uncovered), 'agent')}"
    nodes = [node for node in design.actual.figures.network.nodes if not node.leads]
    kinds = Counter(node.controller.words for node in nodes)
    return ", ".join(f"{kind} on {counted(count, 'agent')}" for kind, count in kinds.items())


def html(design: Certificate, warnings: Iterable[str]) -> str:
    cells = [(row.label, row.value, _MEANINGS[row.label]) for row in rows(design)]
    notes = [f"Warning: {warning}" for warning in warnings]
    return table(cells, title="".join(title(design)), notes=notes)


def _graph_rows(graph: Graph) -> Iterator[Row]:
    weights = [weight for _, _, weight in graph.edges]
    low, high = min(weights, default=1), max(weights, default=1)
    span = f"weight {low:.6g}" if low == high else f"weights from {low:.6g} to {high:.6g}"
    if graph.directed:
        yield Row("graph", f"directed, {counted(len(graph.links), 'one-way link')}, {span}")
        first = [f"{to} hears {sender}" for sender, to, _ in graph.links[:3]]
        yield Row("links", ", ".join(first) + ", …" * (len(graph.links) > 3))
    else:
        yield Row("graph", f"undirected, {counted(len(graph.edges), 'link')}, {span}")
    if graph.pinned:
        pinned = listing([agent for agent, _ in graph.pinned], "agent")
        yield Row("follows", f"the reference, heard by {pinned}")
    elif graph.leader is not None:
        yield Row("follows", f"the leader {graph.leader}, which hears nobody")
    elif graph.leaders:
        yield Row("follows", f"the {listing(list(graph.leaders), 'leader')}, which hear nobody")


def _cost_rows(design: Certificate) -> Iterator[Row]:
    skipped = "not computed (`h2sync design --exact` does)" if design.agents else "needs a graph"
    directed = design.graph is not None and not design.graph.modal
    if directed and not design.topology.affordable(2 * len(design.G), asked=True):
        skipped = "not computed: the graph is too large"
    if design.floor is not None:
        yield Row("floor", f"{design.floor:.8g}")
    if not design.synchronises:
        yield Row("cost J", "infinite: the agents do not synchronise", "red")
    elif design.plant.discrete:
        yield Row("cost J", "none, as the model is discrete")
    else:
        yield Row("cost J", skipped if design.cost is None else f"{design.cost:.8g}", "bold")
    if design.bound is not None:
        yield Row("bound", f"{design.bound:.8g}")
    if design.verdict is not None:
        verdict, colour = _VERDICTS[design.verdict]
        yield Row("γ", f"{design.gamma:.8g} is {verdict}", colour)
    timing = f"at step {design.step:g} s, delay {design.delay}"
    if not design.stable:
        yield Row("sampled cost", f"unstable {timing}", "red")
    else:
        cost = "stable, but not computed," if design.sampled_cost is None else None
        yield Row("sampled cost", f"{cost or format(design.sampled_cost, '.8g')} {timing}")


def _margin_rows(design: Certificate) -> Iterator[Row]:
    # None means "no limit" only where the loop is stable; elsewhere it means that nothing works.
    absent = "no limit" if design.stable else "none"
    if design.synchronises:
        step, delay = design.max_step, design.max_delay
        if not design.plant.discrete:
            yield Row("largest step", absent if step is None else f"{step:.6g} s")
        yield Row("largest delay", absent if delay is None else counted(delay, "step"))
    if design.lambda_range is not None:
        low, high = design.lambda_range
        span = f"λ > {low:.6g}" if high is None else f"{low:.6g} < λ < {high:.6g}"
        yield Row("synchronises", f"for {span}")
    elif design.topology.values.dtype.kind != "c" and not design.plant.discrete:
        yield Row("synchronises", "for no λ", "red")


def _actual_rows(actual: Actual, *, beside_nominal: bool) -> Iterator[Row]:
    figures, network = actual.figures, actual.figures.network
    if actual.cost is not None and (network.unlike or network.coupling):
        yield Row("actual J", f"{actual.cost:.8g}")
    where = "on these links" if network.has_patterns else "without loss"
    if network.misses.any():
        where = f"at loss {actual.loss:g}" if actual.loss else "with its lost and late samples"
        where += f", rule {actual.missing}"
    cost = None if actual.sampled_cost is None else f"{actual.sampled_cost:.8g}"
    if actual.stable is None:
        yield Row("stable", "undecided: rounding leaves it open", "yellow")
    elif beside_nominal and actual.stable:
        yield Row("actual cost", f"{cost or 'stable'} {where}", "bold")
    elif beside_nominal:
        yield Row("actual cost", f"unstable {where}", "red")
    else:
        yield Row(
            "stable", *((f"yes, {where}", "green") if actual.stable else (f"no, {where}", "red"))
        )
        if cost is not None:
            of = "the goal's error" if network.has_goal else "the linked pairs"
            yield Row("sampled cost", f"{cost} for {of}", "bold")
    if actual.max_loss is not None:
        more = " or more" * (actual.max_loss == LAST_LOSS)
        yield Row("largest loss", f"{actual.max_loss:g}{more}, rule {actual.missing}")
    yield from _skipped(figures, "max_loss", "largest loss")
    if actual.max_delay is not None:
        yield Row("largest delay", counted(actual.max_delay, "step"))
    yield from _skipped(figures, "max_delay", "largest delay")
    if actual.best_delay is not None:
        yield Row("best delay", counted(actual.best_delay, "step"))
    yield from _skipped(figures, "best_delay", "best delay")
    yield from _lossless_rows(figures, actual.string_gain)


def _skipped(figures: Figures, name: str, label: str) -> Iterator[Row]:
    if name in figures.skipped:
        yield Row(label, f"not computed: {figures.skipped[name]}")


def _lossless_rows(figures: Figures, string_gain: float | None) -> Iterator[Row]:
    lossless = " without loss" * bool(figures.network.misses.any())
    if figures.time_constant is None:
        # The others lack for the same reason.
        yield from _skipped(figures, "time_constant", "time constant")
        return
    yield Row("time constant", f"{figures.time_constant:.6g} s{lossless}")
    if figures.gain_margin is not None:
        low, high = figures.gain_margin
        top = "no limit" if high is None else f"{high:.5g}"
        yield Row("gain margin", f"factors from {low:.5g} to {top}{lossless}")
    if figures.peak_gain is not None:
        yield Row("peak gain", f"{figures.peak_gain:.7g}{lossless}")
    yield from _skipped(figures, "peak_gain", "peak gain")
    if string_gain is not None:
        if string_gain <= STRING_STABLE:
            yield Row("string gain", f"{string_gain:.5g}{lossless}: string stable")
        else:
            yield Row("string gain", f"{string_gain:.7g}{lossless}: not string stable")
    yield from _skipped(figures, "string_gain", "string gain")


def why_apart(design: Certificate) -> str:
    """The refusal of gains that do not synchronise the agents."""
    model = design.loop.plant
    if model.discrete and design.method == "riccati":
        return (
            "no gains were found that synchronise this discrete plant: it grows too fast for "
            f"eigenvalues from {design.lambda2:.6g} to {design.lambdaN:.6g}. Add links to bring "
            "them closer together, or use a model with a shorter sample time or dead time"
        )
    if model.discrete:
        cause = "the sampled loop has a pole that is not inside the unit circle"
    elif not hurwitz(model.A - design.G @ model.C1):
        cause = "A − G·C1 is not Hurwitz, so the observer does not converge"
    elif np.iscomplexobj(values := design.topology.values):
        BF = model.B @ design.F
        worst = max(values, key=lambda value: np.linalg.eigvals(model.A + value * BF).real.max())
        cause = (
            f"A + λ·B·F is not Hurwitz for λ = {worst.real:.6g} ± {worst.imag:.6g}j, "
            + ("where an eigenvalue may lie" if design.topology.enclosed else "an eigenvalue")
            + " of this directed graph"
        )
    elif design.lambda_range is None:
        cause = "A + λ·B·F is not Hurwitz for any λ > 0 (the sign convention is u = +F·w)"
    else:
        low, high = design.lambda_range
        cause = (
            f"A + λ·B·F is Hurwitz for λ from {low:.6g} to {high or math.inf:.6g}, but the "
            f"eigenvalues run from {design.lambda2:.6g} to {design.lambdaN:.6g}"
        )
    if design.method == "riccati":
        return (
            f"the Riccati gains' stability margin is lost in rounding: {cause}. "
            "Raise design.sigma and design.epsilon, or bring the weights closer together"
        )
    return (
        f"design.F and design.G do not synchronise the agents: {cause}. "
        "Change them, or remove both to have them designed"
    )


def why_unstable(design: Certificate) -> str:
    """The refusal of gains that synchronise, but not at this step and delay."""
    cures = []
    if design.max_step is not None:
        # Rounded down, so that the figure can be typed in as it stands.
        step = float(Context(4, ROUND_FLOOR).create_decimal(design.max_step))
        cures.append(f"the largest stable step at this delay is {step:g} s")
    if design.delay and design.max_delay is not None:
        cures.append(
            f"the largest stable delay at this step is {counted(design.max_delay, 'step')}"
        )
    return (
        f"the sampled loop is unstable with run.step = {design.step:g} s and "
        f"run.delay = {design.delay}: {', and '.join(cures) or 'no stable step was found'}"
        + '. With design.method = "refine", it is stable as it stands'
        * design.refine_helps
    )


def why_fragile(design: Certificate) -> str | None:
    """The refusal of gains that miss the gain margin that was asked for, or None."""
    if design.margin_reached is None:
        return None
    # A little less, so that the figure can be typed in as it stands.
    reached = 1 + float(Context(2, ROUND_FLOOR).create_decimal(0.97 * (design.margin_reached - 1)))
    return (
        "design.gain_margin is out of reach: the best gains that were found bear a factor of "
        f"{design.margin_reached:.4g} in the actuators' gain. Set gain_margin = {reached:.10g}, "
        "shorten run.step or run.delay, or measure more states"
    )


def why_missed(design: Certificate) -> str | None:
    """The refusal of gains that miss γ, or None if they do not."""
    target = f"design.gamma = {design.gamma or 0:.10g}"
    if design.verdict == "below_floor":
        return (
            f"{target} is below the floor {design.floor:.8g}, so it is out of reach for any "
            "linear controller, even a central one: raise gamma"
            + ("" if design.cost is None else f". These gains have J = {design.cost:.8g}")
        )
    if design.verdict == "not_met":
        cure = (
            "refine found no better gains, so raise gamma or shorten run.step"
            if design.method == "refine"
            else 'try design.method = "refine", or raise gamma'
        )
        if design.cost is None:
            return f"{target} is not met: the sampled cost is {design.sampled_cost or math.inf:.8g}"
        return (
            f"{target} is not met: these gains have J = {design.cost:.8g}. "
            f"The floor is {design.floor:.8g}; {cure}"
        )
    if design.verdict == "undecided":
        return (
            f"{target} is not shown to be met: "
            + ("" if design.bound is None else f"the bound is {design.bound:.8g}, and ")
            + "the exact J takes long to compute. Check it with `h2sync design --exact` and "
            "then leave gamma out, or raise gamma"
        )
    return None
