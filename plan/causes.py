"""Why a run diverged, or ended before its agents had settled."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from h2sync.common.errors import RunError
from h2sync.common.wording import listing
from h2sync.design import Design
from h2sync.design.advice import NOT_STABLE

_LONG = 5.0
"""A time constant above this does not settle in a run of the default length."""
_SETTLING = 4
"""Time constants after which 2% of an error is left."""
_UNSETTLED = 0.05
_FEW_AGENTS = 50


def long_time_constant(design: Design) -> float | None:
    """The time constant of the network that will run, if it is long and quick to find."""
    if design.actual is not None:
        found = design.actual.time_constant if (design.agents or 0) <= _FEW_AGENTS else None
    elif design.uncovered or not design.stable:
        return None
    elif (found := design.loop.time_constant(design.topology.values)) > _LONG / 2:
        found = ((design.agents or 0) <= _FEW_AGENTS and design.time_constant) or found
    return found if found is not None and found > _LONG else None


@dataclass(frozen=True)
class Circumstances:
    """What a run has had that can keep its agents apart.

    `stable` is the certificate's word on what it covers, and `warnings` are its warnings. `growth`
    is the rate at which the agents grow together. `limited`, `plants` and `controllers` are the
    agents that reached an input limit, or have their own.
    """

    stable: bool | None
    warnings: Sequence[str]
    growth: float
    limited: Sequence[str]
    plants: Sequence[str]
    controllers: Sequence[str]
    laws: bool
    outages: bool
    missed: bool
    integral: bool

    def diverged(self, agent: str, reason: str) -> RunError:
        """The error for a run whose signals have passed the limit."""
        first, *others = [*self._causes()] or ["the disturbances or the steering may be too large"]
        causes = ". Or ".join([first[0].upper() + first[1:], *others])
        return RunError(f"the run diverged: at agent {agent}, {reason}. {causes}")

    def unsettled(
        self, first: float, last: float, duration: float, time_constant: float | None
    ) -> list[str]:
        """A sentence on an undisturbed run whose disagreement went from `first` to `last`."""
        slow = time_constant is not None and duration < _SETTLING * time_constant
        lasting = self.plants and not slow and duration >= _SETTLING * _LONG
        if last <= first * (_UNSETTLED if slow or lasting else 1):
            return []
        if time_constant is not None and slow:
            cause = (
                f"the network's time constant is {time_constant:.3g} s, so it takes about "
                f"{_SETTLING * time_constant:.0f} s to settle. Lengthen run.duration"
                + ', or try design.method = "refine"'
                * (not self.laws and not self.controllers)
            )
        elif self.plants and not (self.integral or self.laws or self.controllers or self.limited):
            cause = (
                "an agent whose plant differs from the model, as by more drag, can keep an error "
                "however long the run. Set design.integral = true to remove a constant one"
            )
        else:
            cause = ", or ".join(self._causes(growth=False))
            cause = cause or "they may not synchronise, or may need a longer run.duration"
        ending = f"further apart ({last:.3g}) than they began ({first:.3g})"
        if last <= first:
            ending = f"{last:.3g} apart, having begun {first:.3g} apart"
        return [f"nothing disturbed the agents, yet they end {ending}: {cause}"]

    def _causes(self, *, growth: bool = True) -> Iterator[str]:
        """From the most likely. What the certificate has found stable comes last, or not at all."""
        if self.stable is False:
            yield from (text for text in self.warnings if text.startswith(NOT_STABLE))
            return
        together = growth and self.growth > 0
        if self.limited:
            yield (
                f"the input limits of {listing(list(self.limited), 'agent')} were reached, so the "
                "controller could not act in full: widen u_min and u_max, or start closer together"
            )
        if together:
            yield (
                "A is unstable, so the agents grow together until rounding would swamp their "
                "differences: use a shorter duration, or stabilise each agent with a local "
                "feedback K and give A − B·K as A"
            )
        if self.outages and self.missed:
            yield (
                "an outage left agents without their neighbours' samples for too long: shorten "
                "it, or try another links.missing"
            )
        elif self.missed and not together:
            yield "too many samples were lost or late: lower links.loss, or change links.missing"
        if (self.laws and self.stable is None) or self.controllers:
            whose = f"the controller of {listing(list(self.controllers), 'agent')}"
            yield (
                f"the gains of {whose if self.controllers else 'a law'} may be unstable at this "
                "step and delay: lower them, or shorten run.step or run.delay"
            )
        if self.plants:
            yield (
                f"the own plant of {listing(list(self.plants), 'agent')} differs from the model by "
                "more than the gains bear: correct the model, or ask for design.gain_margin"
            )
