"""When the coordinator looks at the whole network."""

import math
from collections.abc import Iterable


class SurveyPace:
    """A survey looks at every agent, so surveys are spaced by the network's size.

    That keeps their share of the time constant, and the ticks between them cost nothing per agent.
    A phase need not wait that long to end: once every agent that held it up has spoken again, the
    next survey comes sooner.
    """

    def __init__(self, agents: int) -> None:
        self.spacing = 2e-3 + 1.5e-4 * agents
        self.due = -math.inf
        self._shortest = 2e-3 + 1.5e-5 * agents
        self._surveyed_at = -math.inf
        self._awaited: set[str] = set()

    def at_once(self) -> None:
        """The phase has changed."""
        self.due, self._awaited = -math.inf, set()

    def surveyed(self, now: float) -> None:
        """A survey begins."""
        self._surveyed_at, self.due, self._awaited = now, now + self.spacing, set()

    def held_up_by(self, names: Iterable[str]) -> None:
        """The survey has found that the phase cannot end without news from these agents."""
        self._awaited = set(names)

    def heard(self, name: str) -> bool:
        """Note news from an agent, and return whether it was the last that was awaited."""
        if name not in self._awaited:
            return False
        self._awaited.remove(name)
        if not self._awaited:
            self.due = min(self.due, self._surveyed_at + self._shortest)
        return not self._awaited
