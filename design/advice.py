"""Warnings about a design: what does not stop a run, but what its user would want to know."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from h2sync.common.errors import DesignError
from h2sync.common.wording import listing

from .actual import Actual
from .analysis.closed_loop import CoupledCosts
from .analysis.margins import STEPS
from .analysis.modes import boundary, continuous_pencil, few_points, synchronises
from .analysis.sampled import SampledLoop
from .certificate import Certificate
from .synthesis.directed_gains import Tuning
from .synthesis.gain_margin import bears
from .synthesis.gradient import evaluate
from .synthesis.initial_gains import GainSynthesis
from .synthesis.refine import Search, stable_start

NOT_STABLE = "the actual network is not stable"
"""How the warning begins that says why."""

_FACTORS = (0.8, 1.2)
"""Every design should bear these factors on the actuators' gain, and on F."""
_QUICK_LOOP = 600

# The ratios at which a warning starts.
_THIN = 1.2  # The largest step to the step.
_COSTLY_MARGINS = 1.5  # J to the J without the margins σ and ε.
_FAR_ABOVE_FLOOR = 10  # J to the floor.
_NEARLY_FREE = 0.02  # What a far longer step adds to the cost, as a share of it.
_AMPLIFYING = 2  # The cost of a chain's last link to that of its second.


def warnings(design: Certificate, of_the_gains: Callable[[], Iterable[str]]) -> Iterator[str]:
    """The warnings that follow from the figures. `of_the_gains` gives what `on_the_gains` does."""
    actual = design.actual
    if design.uncovered and design.runs_gains and design.method != "none" and actual is None:
        yield (
            f"the certificate is that of the H2 controller on every agent, and does not cover this "
            f"run, as another controller runs on {listing(list(design.uncovered), 'agent')}"
        )
    if design.in_use and design.shows_nominal:
        yield from of_the_gains()
    elif actual is not None and actual.stable and (growth := actual.figures.growth) > 0:
        yield (
            f"the error dies away, but a motion that never shows in it grows like "
            f"exp({growth:.4g}·t), and after roughly {20 / growth:.3g} s a run is stopped. Keep "
            "runs shorter, or let the law damp it, as with a term in the agent's own y"
        )
    if actual is not None and actual.stable is False:
        yield _why_not_stable(design, actual)
    if actual is not None and (better := actual.better_rule) is not None:
        yield (
            f'the rule for a missing sample, "{actual.missing}", bears a loss of up to '
            f'{actual.max_loss:g} here, but links.missing = "{better[0]}" bears {better[1]:g}'
        )
    if design.in_use and design.shows_nominal:
        yield from _on_gamma(design)


def on_the_gains(design: Certificate) -> Iterator[str]:
    """The warnings about nominal agents. They take stability tests, so a design keeps them."""
    if design.growth > 0 and design.leader is not None:
        yield (
            f"plant.A is unstable and nothing controls the leader: unless it stays exactly at "
            f"rest, all agents grow with it like exp({design.growth:.4g}·t), and after roughly "
            f"{20 / design.growth:.3g} s a run is stopped. Let them follow a [reference] instead"
        )
    elif design.growth > 0 and not design.reference:
        yield (
            f"plant.A is unstable: the agents synchronise while all of them grow like "
            f"exp({design.growth:.4g}·t). After roughly {20 / design.growth:.3g} s a run is "
            "stopped, before rounding swamps their differences. Keep runs shorter, or "
            "stabilise each agent with a local feedback K and give A − B·K as A"
        )
    if design.stable and (edges := list(_near_edges(design))):
        slowest = design.time_constant or design.loop.time_constant(design.topology.values)
        yield (
            f"these gains have little margin: the loop is unstable {', or '.join(edges)}. Its time "
            f"constant is {slowest:.3g} s. Set design.gain_margin = 1.5, with which refine looks "
            "for gains that bear more"
            + ", or shorten run.step"
            * (design.method != "refine" and "step" in edges[-1])
        )


def _on_gamma(design: Certificate) -> Iterator[str]:
    actual = design.actual
    if design.gamma is not None and design.verdict in ("met_by_bound", "met_by_cost"):
        met = f"γ = {design.gamma:.8g} is met in continuous time, but the"
        if (design.sampled_cost or 0) >= design.gamma:
            yield (
                f"{met} sampled loop misses it: its cost is {design.sampled_cost:.8g}. "
                "Shorten run.step or run.delay"
                + ', or try design.method = "refine"'
                * (design.method != "refine")
            )
        elif actual is not None and (actual.sampled_cost or 0) >= design.gamma:
            yield f"{met} actual network misses it: its sampled cost is {actual.sampled_cost:.8g}"


def _why_not_stable(design: Certificate, actual: Actual) -> str:
    figures, network = actual.figures, actual.figures.network
    lossy = f" with links.loss = {actual.loss:g} and the rule {actual.missing}" * bool(actual.loss)
    outcome = "the goal's error will not die away"
    outcome = outcome if network.has_goal else "the agents will not synchronise"
    if cut_off := network.cut_off():
        cause = f"outages or switches cut {listing(cut_off, 'agent')} off for good"
    elif actual.loss and actual.max_loss == 0:
        cause = (
            "it is without loss, but what single links carry does not settle, as between leaders "
            "that move apart, so each lost sample disturbs the agents anew"
        )
    elif actual.loss and actual.max_loss is not None:
        cause = f"it bears a loss of up to {actual.max_loss:g}. Try another links.missing, or "
        cause += "a shorter run.step"
    elif network.misses.any() and figures.lossless.stable:
        cause = "lower links.loss, or try another links.missing"
        if network.has_latency:
            cause = "too many samples are lost or late. Raise run.delay, or lower the loss"
    elif design.shows_nominal and not design.stable:
        cause = "nor is the nominal one"
    elif network.has_patterns and figures.on_ideal_links.stable:
        cause = "it would be on ideal links, so their delays, gaps or switches are too much for it"
    elif figures.settles_at_rest:
        source = "reference" if design.reference else "leader"
        why = "their own plants differ so that they" if design.shows_nominal else "they"
        return (
            f"{NOT_STABLE}: the agents settle behind a {source} at rest at "
            f"zero, but {why} cannot follow all of its motions, as with a constant speed against "
            "drag"
            + ". design.integral may cure that"
            * (design.shows_nominal and not design.integral)
        )
    elif design.shows_nominal:
        cause = "the agents' own plants differ too much from plant.A, B and C1, or each other"
        cause = "the world's coupling is too strong for these gains" if network.coupling else cause
    elif (growth := figures.lossless.growth) > 0:
        cause = (
            f"a motion grows like exp({growth:.4g}·t). Check the controller's signs and gains, or "
            "shorten run.step or run.delay. `h2sync tune` searches a law's [parameters]"
        )
    else:
        cause = (
            "from some start, of the plants or of a law's states, an error stays for ever. Check "
            "that the goal is what the controller aims at"
        )
    return f"{NOT_STABLE}{lossy}, so {outcome}: {cause}"


def _near_edges(design: Certificate) -> Iterator[str]:
    """In words, the small changes that make the loop unstable."""
    loop, few = design.loop, few_points(design.topology.values)

    def edge(works: Callable[[float], bool]) -> float:
        changes = [boundary(works, 1.0, each) - 1 for each in _FACTORS if not works(each)]
        return 100 * min(changes, key=abs, default=0.0)

    quick = loop.size <= _QUICK_LOOP
    if change := quick and edge(lambda factor: replace(loop, actuator=factor).stable(few)):
        how = "weaker" if change < 0 else "stronger"
        yield f"with actuators {abs(change):.2g}% {how} than the model's"
    elif change := edge(lambda factor: replace(loop, F=factor * loop.F).stable(few)):
        how = "lower" if change < 0 else "higher"
        yield f"with F or the links' weights {abs(change):.2g}% {how}"
    if not design.plant.discrete and _little_margin(design):
        yield f"at a step just above {design.max_step:.4g} s, where it has {design.step:g} s"


def _little_margin(design: Certificate) -> bool:
    # Every run asks, and a few stability tests usually spare it the search for the largest step.
    nearby = (replace(design.loop, step=share * design.step) for share in (_THIN, 1.1, 0.7))
    if all(loop.stable(design.topology.values) for loop in nearby):
        return False
    return design.max_step is not None and design.max_step < _THIN * design.step


def on_the_step(loop: SampledLoop, search: Search, margin: float | None) -> Iterator[str]:
    """A warning if refinement makes a step ten times as long as the default about as good."""
    cost = search.costs.sampled_cost(loop)
    doubled = replace(loop, step=2 * loop.step)
    if not doubled.stable(search.values):
        return
    if 9 * (search.costs.sampled_cost(doubled) - cost) > 2 * _NEARLY_FREE * cost:
        return
    found = None
    for step in (each for each in reversed(STEPS) if each > 9.99 * loop.step):
        start = stable_start(replace(loop, step=step), search.costs, search.values, search.guarded)
        trial = start and search.descend(start, partial(evaluate, costs=search.costs), 20)
        if trial is None or (margin and not bears(trial, search.guarded, margin)):
            break
        if (more := search.costs.sampled_cost(trial) / cost - 1) > _NEARLY_FREE:
            break
        found = step, max(more, 0.001)
    if found is not None:
        yield (
            f"the default step of {loop.step:g} s suits the gains before refinement, and is "
            f"needlessly short after it: run.step = {found[0]:g} costs about {found[1]:.1%} more"
        )


def on_the_cost(design: Certificate, synthesis: GainSynthesis) -> Iterator[str]:
    """The warnings that take further costs to find. One cause of a high J is enough."""
    if design.graph is None:
        return
    if design.topology.enclosed:
        yield (
            "this directed graph is too large for its eigenvalues, so stability is judged on a "
            "region that holds them: lambda2, lambdaN and the margins err on the safe side"
        )
    if design.synchronises and not design.plant.discrete:
        if not design.graph.modal and design.cost is None:
            possible = design.topology.affordable(2 * len(design.G), asked=True)
            yield (
                "J was not computed, as this directed graph is too large. The gains synchronise, "
                "but only J would show whether disturbances grow along a chain (string "
                "instability): " + ("use `h2sync design --exact`" if possible else "try a part")
            )
        found = list(
            filter(None, [_costly_margins(design, synthesis), _string_instability(design)])
        )
        yield from found or filter(None, [_far_above_floor(design)])


def _costly_margins(design: Certificate, synthesis: GainSynthesis) -> str | None:
    plant, topology, options = design.loop.plant, design.topology, synthesis.options
    near_floor = design.cost is not None and design.cost < _COSTLY_MARGINS * (design.floor or 0)
    if design.method == "given" or near_floor or not (options.sigma or options.epsilon):
        return None
    exact = topology.affordable(2 * len(plant.A)) if design.cost is not None else None
    costs = exact or topology.ends()
    if not costs.affords(2 * len(plant.A), asked=False):
        return None
    # Without any margin a pole may stay on the axis. Then one that suits the weights will do.
    suited = (
        float(f"{min(margin, 1e-3 * np.linalg.norm(root, 2) ** 2):.0e}") * 1e-3
        for margin, root in ((options.sigma, plant.C2), (options.epsilon, plant.E))
    )
    # κ and ρ were tuned for these margins, so without them the untuned pair may do far better.
    syntheses = [synthesis]
    if synthesis.tuning:
        syntheses.append(replace(synthesis, tuning=Tuning.safe(topology.values)))
    for sigma, epsilon in ((0.0, 0.0), suited):
        try:
            gains = [each.with_margins(sigma, epsilon).gains(plant)[:2] for each in syntheses]
        except DesignError:
            continue
        if not (gains := [pair for pair in gains if synchronises(plant, *pair, topology.values)]):
            continue
        now = design.cost if exact and design.cost else costs.cost(plant, design.F, design.G)
        then = min(costs.cost(plant, *pair) for pair in gains)
        if not 0 < _COSTLY_MARGINS * then < now:
            return None
        gain = f"J falls from {now:.4g} to about {then:.2g}" if exact else "J is far lower"
        return (
            f"the margins design.sigma = {options.sigma:g} and design.epsilon = "
            f"{options.epsilon:g} are large beside the plant's weights and noise, and cost much: "
            f"with sigma = {sigma:g} and epsilon = {epsilon:g}, {gain}"
        )
    return None


def _string_instability(design: Certificate) -> str | None:
    """Eigenvalues miss this: on a directed path all are 1, while J may grow exponentially."""
    coupled, loop = design.topology.costs, design.loop
    if not isinstance(coupled, CoupledCosts) or design.cost is None or coupled.depths.max() < 3:
        return None
    pencils = {"cost": continuous_pencil(loop.plant, loop.F, loop.G)}
    if design.sampled_cost is not None:
        pencils["sampled cost"] = loop.pencil()
    for what, pencil in pencils.items():
        # The first link is cheap whatever the gains, as a leader has no disturbances.
        links = coupled.by_depth(pencil)[1:]
        if links[-1] > _AMPLIFYING * links[0] > 0 and np.mean(np.diff(links) > 0) > 0.6:
            cures = ["let more agents hear the leader or the reference", "shorten the chain"]
            if design.method != "refine":
                cures.insert(0, 'try design.method = "refine"')
            return (
                f"string instability: disturbances grow along the chain, so the {what} of a link "
                f"{len(links) + 1} steps from its head is {links[-1] / links[0]:.3g} times that of "
                f"the second. {', '.join(cures[:-1]).capitalize()}, or {cures[-1]}"
            )
    return None


def _far_above_floor(design: Certificate) -> str | None:
    if design.method == "refine" or not design.floor or design.cost is None:
        return None
    if design.cost < _FAR_ABOVE_FLOOR * design.floor:
        return None
    return (
        f"J = {design.cost:.4g} is {design.cost / design.floor:.3g} times the floor: "
        'design.method = "refine" may lower it'
        + (", or leave out design.F and design.G" if design.method == "given" else "")
    )
