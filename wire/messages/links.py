"""Who hears whom, when agents send, and which samples an experiment has the receiver discard."""

from bisect import bisect_right
from typing import Annotated, Literal, NamedTuple

from msgspec import Meta

from .codec import Count, Positive, Record, Token

REFERENCE = "reference"
"""The id under which pinned agents hear the reference. It has no process and no topic."""

MissingRule = Literal["hold", "zero", "predict"]

_Steps = Annotated[int, Meta(ge=1, le=2**63 - 1)]
_Loss = Annotated[float, Meta(ge=0, lt=1)]
_Burst = Annotated[float, Meta(ge=1, le=1e300)]
_NotNegative = Annotated[float, Meta(ge=0, le=1e300)]
_Latency = tuple[_NotNegative, _NotNegative]


class Link(NamedTuple):
    """One direction: `receiver` hears `sender`. An undirected edge is two links."""

    sender: str
    receiver: str
    weight: float


class Outage(Record, frozen=True, omit_defaults=True):
    """No sample passes between `agent` and `other`, or any neighbour, for `length` steps.

    It begins at step `first`, and again every `period` steps if that is given. With a `direction`,
    it takes only the samples that go "from" `agent`, or "to" it.
    """

    agent: Token
    other: Token | None
    first: Count
    length: _Steps
    period: _Steps | None = None
    direction: Literal["both", "from", "to"] = "both"

    def fits(self, sender: str, receiver: str) -> bool:
        """Whether it acts on this link."""
        return _fits(self.agent, self.other, self.direction, sender, receiver)


class Override(Record, frozen=True, omit_defaults=True):
    """Other values for some links, which are named as in an `Outage`. None changes nothing."""

    agent: Token
    other: Token | None = None
    direction: Literal["both", "from", "to"] = "both"
    loss: _Loss | None = None
    burst: _Burst | None = None
    latency: _Latency | None = None
    delay: Count | None = None

    def fits(self, sender: str, receiver: str) -> bool:
        """Whether it acts on this link."""
        return _fits(self.agent, self.other, self.direction, sender, receiver)


class Switch(Record, frozen=True):
    """From step `first`, only these `links` are there. Each is one direction: sender, receiver."""

    first: Count
    links: list[tuple[Token, Token]]


class LinkFaults(NamedTuple):
    """One link's own values. `latency` is the least and the greatest, in seconds."""

    loss: float
    burst: float | None
    latency: tuple[float, float] | None
    delay: int
    outages: list[Outage]

    def late_share(self, deadline: float) -> float:
        """The share of samples that take longer than `deadline` seconds."""
        least, greatest = self.latency or (0.0, 0.0)
        if greatest <= deadline * (1 + 1e-9):
            return 0.0
        return 1.0 if least >= deadline else (greatest - deadline) / (greatest - least)


class LinkModel(Record, frozen=True, omit_defaults=True):
    """When agents send, and what becomes of a sample on each link.

    None of it touches the link from the reference, or a law's `sensed`.

    **The sender** has a sample s(k) at each step, and c(k) is that rounded to multiples of
    `quantum`, with halves to even. Its `own` sample, which it pairs with its neighbours', is c(k).
    Steps that are no multiple of `every` are *between*, and nothing is sent at them. With a
    `threshold`, it sends its first step, and then a step that is not between if some entry of c(k)
    is more than `threshold` from the last sample sent, or if that was sent `silence` or more steps
    ago. `own` is then the last sample sent. It is that too where a class gives None for s(k),
    which sends nothing and is an error at its first step.

    **The receiver** goes through the steps j = 0, 1, … of the samples, `run.delay` behind its own.
    On a link with a `delay` D it then judges step i = j − D, and pairs with its own of step i.
    The first of these that fits decides:

    1. *Absent*: i is before the link's first step, or the `switches` leave the link out at i, or
       the ends were out of `range` at the sender's last sending up to i. The link adds nothing,
       and forgets what it held and its streak. Out of range means a Euclidean distance of `range`
       or more, in the entries `positions` of both ends' measured y, with no offset taken off.
    2. *Not sent*. With a `threshold`, or for a class's None at a step that is not between, the last
       sample accepted *stands*. Otherwise the run's rule for a missing sample fills in.
    3. *Missed*: lost, in an outage, late, or further from `own` than `max_difference`. With a
       `threshold` the last sample accepted stands, and otherwise the rule fills in. The streak
       becomes i + 1 − the step of the first miss since a sample was accepted.
    4. *Accepted*. The streak becomes 0.

    A sample that stands is paired with the present `own`, while `hold` keeps the last pair whole.
    Both end once the streak is above `run.hold_steps`, and `predict` above ten times that. Then,
    or with nothing to go on, the link adds nothing. `predict` takes the receiver's own input and
    the shared steering at step i. A class gets None for all but an accepted or a standing sample,
    and its `own` is that of step j.

    Loss and latency are drawn for every step i, whether or not it was sent, as draw i + 1 of the
    streams "loss/SEED/SENDER/RECEIVER" and "latency/SEED/SENDER/RECEIVER". A sample is late if its
    draw is at most `late_share` of the deadline (`run.delay` + D + 1)·h. The deadline is one step
    shorter for a receiver that acts within the step.
    """

    loss: _Loss = 0.0
    burst: _Burst | None = None
    outages: list[Outage] = []
    max_difference: list[Positive] | None = None
    latency: _Latency | None = None
    overrides: list[Override] = []
    every: _Steps = 1
    threshold: _NotNegative | None = None
    silence: _Steps | None = None
    quantum: Positive | None = None
    range: Positive | None = None
    positions: list[Count] = []
    switches: list[Switch] = []
    period: _Steps | None = None

    def __post_init__(self) -> None:
        firsts = [switch.first for switch in self.switches]
        if firsts != sorted(set(firsts)) or (self.period and firsts and firsts[-1] >= self.period):
            raise ValueError("switches are out of order, or outside their period")
        if (self.range is None) != (not self.positions):
            raise ValueError("a range goes with positions")

    @property
    def alters_samples(self) -> bool:
        """Whether what an agent sends can be other than its sample of each step."""
        return self.every > 1 or self.threshold is not None or self.quantum is not None

    @property
    def longest_delay(self) -> int:
        """No link has more steps of delay of its own than this."""
        return max((each.delay or 0 for each in self.overrides), default=0)

    def faults(self, sender: str, receiver: str) -> LinkFaults:
        """One link's values. Each is that of the last override that fits and has it."""
        loss, burst, latency, delay = self.loss, self.burst, self.latency, 0
        for each in self.overrides:
            if each.fits(sender, receiver):
                loss = loss if each.loss is None else each.loss
                delay = delay if each.delay is None else each.delay
                burst, latency = each.burst or burst, each.latency or latency
        outages = [each for each in self.outages if each.fits(sender, receiver)]
        return LinkFaults(loss, burst, latency, delay, outages)

    def switch_at(self, step: int) -> int | None:
        """The index of the switch in force, or None before the first: then all links are there.

        With a `period`, the last switch of one period holds until the first of the next.
        """
        if not self.switches or step < self.switches[0].first:
            return None
        into = step % self.period if self.period else step
        begun = bisect_right(self.switches, into, key=lambda switch: switch.first)
        return (begun - 1) % len(self.switches)


def _fits(agent: str, other: str | None, direction: str, sender: str, receiver: str) -> bool:
    outward = direction != "to" and agent == sender and other in (None, receiver)
    return outward or (direction != "from" and agent == receiver and other in (None, sender))
