"""The certificate of the network that will run: its own laws, goal, plants and links."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from .limits import MAX_WHOLE
from .network.description import Network
from .network.figures import LOSSLESS, Figures

RULES = ("predict", "hold", "zero")

_AT_ONCE = 100
"""States of a loop whose largest loss is found in well under a second."""

_COMPARED = 400
"""States of a loop on which the other rules for a missing sample are tried."""

_UNSEARCHED = "the largest loss, whose search would take long"


@dataclass(frozen=True, eq=False)
class Actual:
    """What the network achieves with its own laws, goal, linear plants and links.

    The margins and the gains are computed when first read. One is None where it does not apply or
    has no limit, or else `not_computed` says why.

    Attributes
    ----------
    stable : bool or None
        Whether the error dies away from any start: in mean square, where there is loss. Without a
        goal, the error is the differences of x. It is None where rounding leaves that open.
    cost : float or None
        J of the true plants, in continuous time and without loss. Only the H2 controller without
        a goal has one.
    sampled_cost : float or None
        The expected sampled cost: of the goal's error, or else of the linked pairs' z.
    loss : float
        The probability with which each direction of each link loses each sample.
    missing : str
        The rule for a missing sample.
    leaves_out : tuple of str
        What the run has, and these figures do not cover.
    figures
        Internal: the linear model that all of it comes from.

    Examples
    --------
    >>> from h2sync.design import Graph, Plant, design
    >>> cart = Plant.from_matrices([[0, 1], [0, 0]], [0, 1], [1, 0])
    >>> actual = design(cart, Graph.family("cycle", 4), step=0.05, loss=0.2).actual
    >>> actual.stable, actual.max_loss > 0.5
    (True, True)
    """

    stable: bool | None
    cost: float | None
    sampled_cost: float | None
    loss: float
    missing: str
    leaves_out: tuple[str, ...]
    figures: Figures = field(repr=False)

    @property
    def max_loss(self) -> float | None:
        """The loss up to which the loop is mean-square stable, at most 0.999.

        It is None if the loop is unstable even without loss.
        """
        return self.figures.max_loss

    @property
    def max_delay(self) -> int | None:
        """The delay in steps up to which the loop is stable, at this loss."""
        return self.figures.max_delay

    @property
    def best_delay(self) -> int | None:
        """With latency, the delay of least cost."""
        return self.figures.best_delay

    @property
    def time_constant(self) -> float | None:
        """In seconds, that of the slowest motion that shows in the error, without loss."""
        return self.figures.time_constant

    @property
    def gain_margin(self) -> tuple[float, float | None] | None:
        """The least and the greatest factor on every plant's B that are stable, without loss."""
        return self.figures.gain_margin

    @property
    def peak_gain(self) -> float | None:
        """The H∞ norm from all disturbances to the errors, without loss."""
        return self.figures.peak_gain

    @property
    def string_gain(self) -> float | None:
        """Behind one leader, the most by which an agent amplifies the u of the one before it."""
        return self.figures.string_gain

    @property
    def not_computed(self) -> dict[str, str]:
        """The reason for each figure that was read, and is None only for want of computing it."""
        return dict(self.figures.skipped)

    @cached_property
    def better_rule(self) -> tuple[str, float] | None:
        """Another rule for a missing sample that bears far more loss, and how much it bears.

        Every lossy run asks, so one test usually spares it the searches.
        """
        figures, loss = self.figures, self.loss
        if not (loss and figures.form.size <= _COMPARED and figures.network.period == 1):
            return None
        more = min(max(2 * loss, loss + 0.1), (1 + loss) / 2) if self.stable else loss
        if figures.at_loss(more).stable or (borne := self.max_loss) is None:
            return None
        others = (
            figures.changed(rule=each) for each in figures.network.rules if each != self.missing
        )
        found = [
            (each.max_loss or 0, each.network.rule) for each in others if each.at_loss(more).stable
        ]
        most, rule = max(found, default=(0, ""))
        return (rule, most) if most > (2 * borne if self.stable else loss) else None

    def to_dict(self, *, quick: bool = False) -> dict[str, Any]:
        """The figures as strict JSON values.

        `quick` is for the start of a run. It has no keys for the other margins and the gains, and
        starts no long search for `max_loss`.
        """
        figures, leaves_out = self.figures, list(self.leaves_out)
        names = ("stable", "cost", "sampled_cost", "loss", "missing")
        found = {name: getattr(self, name) for name in names}
        wanted = self.loss or figures.network.runs_protocol
        at_once = wanted and figures.lossy is not None and figures.lossy.size <= _AT_ONCE
        searched = not quick or at_once or "max_loss" in vars(figures)
        found["max_loss"] = self.max_loss if searched else None
        if wanted and figures.network.period == 1 and not (searched and figures.lossy):
            leaves_out.append(_UNSEARCHED)
        found["leaves_out"] = leaves_out
        if quick:
            return found
        found |= {"max_delay": self.max_delay, "best_delay": self.best_delay}
        return found | lossless_figures(self) | {"not_computed": self.not_computed}


def lossless_figures(certificate: object) -> dict[str, Any]:
    """The four figures without loss, of a design or its `actual`, as JSON values."""
    found = {name: getattr(certificate, name) for name in LOSSLESS}
    return {name: list(each) if isinstance(each, tuple) else each for name, each in found.items()}


def certify(
    network: Network,
    cost: Callable[[], float | None],
    *,
    omitted: tuple[str, ...],
    patterns: tuple[str, ...],
    exact: bool | None,
    report: Callable[[float], None],
) -> tuple[Actual | None, list[str]]:
    """The certificate, and the reasons for any figure that it lacks.

    `cost` gives its J. `patterns` words what repeats, which is left out where there is loss too.
    """
    figures = Figures(network, bool(exact))
    if network.lacks_states:
        return None, [
            "`actual` is null, as goal.error takes x, and some agents' own plants have other "
            "states than plant.A: write the error in y and u"
        ]
    if network.period != 1 and (network.random or not network.period or not figures.affordable):
        figures = replace(figures, network=(network := network.without_patterns()))
        omitted = patterns + omitted
    if exact is False or not figures.affordable:
        cure = (
            "it is too large to be computed unasked. `h2sync design --exact` does"
            if figures.possible
            else f"the network is too large, as the limit is a loop of {MAX_WHOLE:,} states. Use "
            "`h2sync simulate` to see the effect"
        )
        what = " and ".join(_departures(network)) or "links"
        return None, [f"the certificate does not cover the {what}, and `actual` is null: {cure}"]

    notes, omitted = [], ("link timeouts",) * network.random + omitted
    report(0.0)
    stable = figures.stable
    report(0.4)
    sampled = figures.cost if network.has_cost else math.inf
    if not network.has_cost:
        omitted += ("the costs, which need every agent's state",)
    elif stable and math.isinf(sampled):
        omitted += ("the costs, which grow without bound as unlike agents drift together",)
    elif math.isnan(sampled):
        notes.append("the actual cost is too large for double precision, so it is null")
    if stable is None:
        notes.append(
            "rounding leaves open whether the network is stable, so `actual.stable` is null: a "
            "motion that does not decay shows in the error, but very faintly. Choose units that "
            "make the states alike in size, or give the model's numbers with all their digits"
        )
    has_J = network.runs_protocol and network.visible and not network.has_goal
    rule = network.rule if network.rule in network.rules else "hold"
    costs = finite(cost()) if has_J else None, finite(sampled)
    report(1.0)
    return Actual(stable, *costs, network.loss, rule, omitted, figures), notes


def continuous_cost(network: Network, exact: bool | None) -> float | None:
    """J of a network in continuous time, whose links are ideal."""
    figures = Figures(network.on_ideal_links(), bool(exact))
    return figures.cost if figures.affordable else None


def _departures(network: Network) -> list[str]:
    kinds = {
        "laws": not network.runs_protocol,
        "goal": network.has_goal,
        "loss": network.random,
        "unlike agents": network.unlike,
        "pattern of links": network.period > 1,
        "world": network.coupling is not None,
    }
    return [name for name, present in kinds.items() if present]


def finite(value: float | None) -> float | None:
    return value if value is not None and math.isfinite(value) else None
