"""What was done to a run, for marking on a time axis."""

from collections.abc import Iterable, Iterator
from typing import Literal, NamedTuple

from h2sync.wire.messages.links import Outage

from .plans import Plans

Kind = Literal["target", "formation", "outage", "disturbance"]
_MOST_REPEATS = 200


class Mark(NamedTuple):
    """Something that lasts from step `first` to just before `end`. None is no end."""

    kind: Kind
    first: int
    end: int | None


def marks(
    plans: Plans, steps: range, disturbed: Iterable[tuple[int, int | None]] = ()
) -> list[Mark]:
    """The marks that touch `steps`, each once, by first step.

    `disturbed` has the first step and the end of each disturbance, which no plan holds in full.
    """
    found = {Mark("disturbance", first, end) for first, end in disturbed}
    reigns = plans.reigns(steps)
    for number, rows in reigns:
        change = plans.changes[number]
        moves = [Mark("target", each.first, each.end) for each in change.revision.targets]
        legs = (leg for legs in change.moves.values() for leg in legs if leg.end is not None)
        moves += [Mark("formation", leg.first, leg.end) for leg in legs]
        # A move that a later revision has called off never began.
        found |= {move for move in moves if move.first <= steps[rows][-1]}
    for outage in plans.run.links.outages if plans.run.links else ():
        found |= {*_repeats(outage, steps)}
    seen = (m for m in found if m.first < steps.stop and (m.end is None or m.end > steps.start))
    return sorted(seen, key=lambda mark: (mark.first, mark.kind, mark.end or steps.stop))


def _repeats(outage: Outage, steps: range) -> Iterator[Mark]:
    period = outage.period or max(1, steps.stop)
    skipped = max(0, (steps.start - outage.first) // period)
    firsts = range(outage.first + skipped * period, steps.stop, period)
    if len(firsts) > _MOST_REPEATS:
        # No eye could tell them apart.
        yield Mark("outage", firsts[0], firsts[-1] + outage.length)
    else:
        yield from (Mark("outage", first, first + outage.length) for first in firsts)
