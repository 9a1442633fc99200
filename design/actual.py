"""The certificate for the network as it really is: lossy links, and unlike agents."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from .analysis.true_network import TrueNetwork
from .limits import MAX_WHOLE, QUICK_LOSS_MARGIN, QUICK_TRUE_NETWORK

RULES = ("predict", "hold", "zero")
LAST_LOSS = 0.999
"""The search for the largest loss ends here."""

_FINE = (*(tenth / 10 for tenth in range(1, 10)), 0.95, 0.98, 0.99, LAST_LOSS), 1e-4
_COARSE = (0.5, 0.8, 0.95, LAST_LOSS), 1e-2
_SMALL = 300
_AT_ONCE = 100
"""States of a loop whose largest loss is found in well under a second."""
_UNSEARCHED = "the largest loss, whose search would take long"


@dataclass(frozen=True, eq=False)
class Actual:
    """What the gains achieve with each agent's true linear plant, and with lost samples.

    Attributes
    ----------
    stable : bool
        Whether the sampled loop is mean-square stable at this loss.
    cost : float or None
        J of the true plants, in continuous time and without loss.
    sampled_cost : float or None
        The expected sampled cost of the true plants at this loss.
    loss : float
        The probability with which each direction of each link loses each sample.
    missing : str
        The rule for a missing sample.
    leaves_out : tuple of str
        What the run has, and these figures do not cover.

    Examples
    --------
    >>> from h2sync.design import Graph, Plant, design
    >>> cart = Plant.from_matrices([[0, 1], [0, 0]], [0, 1], [1, 0])
    >>> actual = design(cart, Graph.family("cycle", 4), step=0.05, loss=0.2).actual
    >>> actual.stable, actual.max_loss > 0.5
    (True, True)
    """

    stable: bool
    cost: float | None
    sampled_cost: float | None
    loss: float
    missing: str
    leaves_out: tuple[str, ...]
    _network: TrueNetwork = field(repr=False)
    _searched: bool = field(repr=False)

    @cached_property
    def max_loss(self) -> float | None:
        """The loss up to which the loop is mean-square stable, at most 0.999.

        It is computed when first read. It is None if the loop is unstable even without loss, or
        too large for the search.
        """
        if not (self._searched and self._network.stable_without_loss):
            return None
        losses, precision = _FINE if self._network.size <= _SMALL else _COARSE

        def works(loss: float) -> bool:
            return self.stable if loss == self.loss else self._network.loop.stable(loss)

        good = 0.0
        for bad in sorted({*losses, min(self.loss, LAST_LOSS)} - {0}):
            if not works(bad):
                # Points on a decimal grid, so that the figure can be typed in as it stands.
                while good < (middle := round(precision * round((good + bad) / 2 / precision), 4)):
                    if middle >= bad:
                        break
                    good, bad = (middle, bad) if works(middle) else (good, middle)
                break
            good = bad
        return good

    def to_dict(self, *, quick: bool = False) -> dict[str, Any]:
        """The figures as strict JSON values. `quick` starts no long search for `max_loss`."""
        pending = self._searched and "max_loss" not in vars(self)
        if quick and pending and self._network.size > _AT_ONCE:
            leaves_out = (*self.leaves_out, _UNSEARCHED)
            return replace(self, leaves_out=leaves_out, _searched=False).to_dict()
        names = ("stable", "cost", "sampled_cost", "max_loss", "loss", "missing")
        return {name: getattr(self, name) for name in names} | {"leaves_out": list(self.leaves_out)}


def expected_cost(network: TrueNetwork, loss: float) -> float:
    """The sampled cost at this loss; infinite if the loop is unstable."""
    loop = (network if loss else network.without_loss()).loop
    return loop.energy(loss) / (network.step or 1) if loop.stable(loss) else math.inf


def certify(
    network: TrueNetwork,
    loss: float,
    nominal_cost: float | None,
    omitted: tuple[str, ...],
    exact: bool | None,
    report: Callable[[float], None],
) -> tuple[Actual | None, list[str]]:
    """The certificate, and the reasons for any figure that it lacks."""
    used = network if loss else network.without_loss()
    if exact is False or used.size > (MAX_WHOLE if exact else QUICK_TRUE_NETWORK):
        what = " and ".join(["loss"] * bool(loss) + ["unlike agents"] * bool(network.fleet))
        cure = (
            f"the network is too large, as its loop has {used.size:,} states and the limit is "
            f"{MAX_WHOLE:,}. Use `h2sync simulate` to see the effect"
            if used.size > MAX_WHOLE
            else f"its loop of {used.size:,} states is too large to be computed unasked. "
            "`h2sync design --exact` does"
        )
        return None, [f"the certificate does not cover the {what}, and `actual` is null: {cure}"]

    omitted = ("link timeouts",) * bool(loss) + omitted
    notes, cost, sampled = [], nominal_cost, math.inf
    report(0.0)
    stable = used.loop.stable(loss)
    report(0.4)
    if not network.visible:
        cost = None
        omitted += ("the costs, which need every agent's state",)
    elif not used.finite:
        cost = None
        omitted += ("the costs, which grow without bound as unlike agents drift together",)
    else:
        if network.fleet:
            continuous = replace(network, step=None, delay=0, rule="zero")
            cost = continuous.loop.energy(0.0, sampled=False)
        if stable and math.isnan(sampled := used.loop.energy(loss) / (network.step or 1)):
            notes.append("the cost under loss is too large for double precision, so it is null")
    report(1.0)
    searched = network.size <= (MAX_WHOLE if exact else QUICK_LOSS_MARGIN)
    if not searched:
        omitted += (_UNSEARCHED,)
    figures = stable, finite(cost), finite(sampled), loss, network.rule, omitted
    return Actual(*figures, network, searched), notes


def finite(value: float | None) -> float | None:
    return value if value is not None and math.isfinite(value) else None
