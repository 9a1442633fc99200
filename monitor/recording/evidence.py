"""One part of a recording, laid out for its replay."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from h2sync.common.arrays import Array

from ..plans import SIGNALS
from .recording import Recording


@dataclass(frozen=True)
class Difference:
    """The first place where a recording departs from its plans. `str` makes a sentence of it."""

    step: int
    agent: str
    text: str

    def __str__(self) -> str:
        return f"at step {self.step}, agent {self.agent}: {self.text}"


class Evidence:
    """`given` has the recorded signals and samples, by row, agent and entry.

    `found` has what they should be, and is NaN until a retracer has filled it in.
    """

    def __init__(self, part: Recording) -> None:
        self.steps = part.trace._steps
        self.given = {name: getattr(part, name) for name in SIGNALS} | {"sample": part._sent}
        self.found = {name: np.full(values.shape, np.nan) for name, values in self.given.items()}
        self.usable: list[list[bool]] = (part.recorded & ~part._disputed).tolist()
        self.rules = part._rules
        self.missed: dict[tuple[int, str], set[str]] = defaultdict(set)
        for step, agent, neighbour in part.missed:
            self.missed[step, agent].add(neighbour)
        self.difference: Difference | None = None
        self._part = part
        self._places = part._survey.plans.places
        self._samples = _samples(part)
        self._known = (self.usable & ~np.isnan(self._samples[:, :, 0])).tolist()
        self._check_revisions()

    def labels(self, place: int) -> Iterator[tuple[int, int, bool]]:
        """By row, an agent's generation and revision, and whether its controller was its own."""
        tables = self._part._generation, self._part._revision, self._part._own_controller
        return zip(*(table[:, place].tolist() for table in tables), strict=True)

    def sample(self, row: int, agent: str) -> bytes | None:
        """What an agent sent, if that is on record in a form that the H2 controller takes."""
        place = self._places[agent]
        return self._samples[row, place].tobytes() if self._known[row][place] else None

    def object(self, step: int, agent: str, text: str) -> None:
        """Note a difference. The earliest is kept."""
        if self.difference is None or step < self.difference.step:
            self.difference = Difference(step, agent, text)

    def _check_revisions(self) -> None:
        """Object to what no run can do, whatever its numbers."""
        part, plans = self._part, self._part._survey.plans
        planned = np.zeros(len(self.steps), dtype=np.int64)
        for number, rows in plans.reigns(self.steps):
            planned[rows] = number
        wrong = np.zeros(part._revision.shape, dtype=bool)
        for number in plans.changes.keys() & np.unique(part._revision).tolist():
            foreign = [agent not in plans.members[number] for agent in part.agents]
            astray = part.step < plans.changes[number].revision.step
            astray |= plans.run.lockstep & (planned != number)
            wrong |= (part._revision == number) & (astray[:, None] | foreign)
        faults = {"it uses a revision that is not planned for it at this step": wrong}
        if plans.run.lockstep:
            faults["it did this step twice, with different numbers"] = part._disputed
        for text, flags in faults.items():
            for row, place in np.argwhere(flags)[:1].tolist():
                self.object(self.steps[row], part.agents[place], text)
        for (step, agent), (rule, _) in part._rules.items() if plans.run.missing_named else ():
            if rule != plans.run.missing:
                self.object(step, agent, f"it goes by the rule {rule}, not {plans.run.missing}")


def _samples(part: Recording) -> Array:
    plans = part._survey.plans
    _, m, p = plans.run.sizes
    size = p + m * (1 + plans.run.integral)
    samples = np.full((*part.recorded.shape, size), np.nan)
    if not plans.run.integral:
        samples[:] = np.concatenate([part.y, part.u], axis=2)
        C1 = np.array(plans.run.C1)
        for number in plans.changes.keys() & np.unique(part._revision).tolist():
            for name, member in plans.members[number].items():
                moves = name in plans.changes[number].moves
                if moves or any(member.offset):
                    rows = part._revision[:, plans.places[name]] == number
                    samples[rows, plans.places[name], :p] -= np.nan if moves else C1 @ member.offset
    widths = (~np.isnan(part._sent)).sum(axis=2)
    samples[widths > 0] = np.nan
    if (fitting := widths == size).any():
        samples[fitting] = part._sent[fitting][:, :size]
    return samples
