"""What is added up over the parts of a recording, in memory that does not grow with them."""

import numpy as np

from h2sync.common.arrays import Array
from h2sync.wire.messages.links import REFERENCE

from ..motion import Motion
from ..plans import Flags, Plans, pairs, stretches
from .loader import parts
from .recording import Recording
from .survey import Survey

_MOST_NAMED = 5


class Stretches:
    """Counts the stretches of steps in which a flag holds for an agent, and keeps the first few."""

    def __init__(self) -> None:
        self.count = 0
        self.first: list[tuple[int, int, str]] = []
        self._open: set[str] = set()

    def add(self, part: Recording, flags: Flags) -> None:
        """Take the next part's flags, by row and agent."""
        base, was_open, self._open = int(part.step[0]), self._open, set()
        for place in np.flatnonzero(flags.any(axis=0)).tolist():
            agent = part.agents[place]
            self._open |= {agent} if flags[-1, place] else set()
            for start, end in stretches(flags[:, place]):
                if start == 0 and agent in was_open:
                    grown = base + end
                    self.first = [
                        (a, grown if (b, name) == (base, agent) else b, name)
                        for a, b, name in self.first
                    ]
                else:
                    self.count += 1
                    self.first.append((base + start, base + end, agent))
                    self.first.sort(key=lambda each: (each[0], each[2]))
                    del self.first[_MOST_NAMED:]

    def __str__(self) -> str:
        spans = [
            f"agent {agent} at " + (f"steps {a}–{b - 1}" if b > a + 1 else f"step {a}")
            for a, b, agent in self.first
        ]
        return some(spans, self.count)


def gaps_of(survey: Survey) -> Stretches:
    """Where an agent was a member and yet has no data."""
    gaps = Stretches()
    for part in () if survey.gapless else parts(survey):
        gaps.add(part, part.trace._member & ~part.recorded)
    return gaps


def some(items: list[str], count: int) -> str:
    """The first few of `count` items, in words."""
    more = count - _MOST_NAMED
    return ", ".join(items[:_MOST_NAMED]) + f" and {more:,} more" * (more > 0)


def cost_of(part: Recording) -> float:
    """h Σ a_ij |z_i − z_j|² over a part's steps and linked pairs. NaN is not known."""
    plans, steps = part._survey.plans, part.trace._steps
    x, u, places = part.x - part.trace.offset, part.u, plans.places
    if (reference := Motion(plans).reference(steps)) is not None:
        x, u = (np.hstack([a, b[:, None]]) for a, b in zip((x, u), reference, strict=True))
        places = places | {REFERENCE: len(places)}
    total = 0.0
    for number, rows in plans.reigns(steps):
        linked = pairs(plans.changes[number])
        ends = np.array([[places[name] for name in pair] for pair in linked], dtype=int)
        z = np.concatenate([x[rows], u[rows]], axis=2) @ _weights(plans, number).T
        apart = z[:, ends.reshape(-1, 2)[:, 0]] - z[:, ends.reshape(-1, 2)[:, 1]]
        total += float((apart**2).sum(axis=(0, 2)) @ [*linked.values()])
    return plans.run.step * total


def _weights(plans: Plans, number: int) -> Array:
    """[C2 D2], which only the scenario holds. Nothing has checked that."""
    n, m, _ = plans.run.sizes
    try:
        plant = plans.scenarios[number]["plant"]
        C2, D2 = (np.array(plant[key], dtype=float) for key in ("C2", "D2"))
        return np.hstack([C2.reshape(-1, n), D2.reshape(-1, m)])
    except (LookupError, TypeError, ValueError, OverflowError):
        return np.full((1, n + m), np.nan)
