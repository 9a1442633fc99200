"""Keeping telemetry with an absurd step out of a recording."""

from collections import deque

from h2sync.wire.messages.running import Telemetry

_MOST_HELD = 256


class Admission:
    """Holds back a batch that leaps ahead of the run, until its agent's status bears it out.

    One such batch would stretch a recording to its step. Yet a leap may be true: the recorder may
    have begun in mid-run, or been cut off. An agent's status is never behind the telemetry that it
    has sent before, so the next one decides.
    """

    def __init__(self) -> None:
        self.ignored = 0
        self._reached = 0
        self._held: dict[str, deque[Telemetry]] = {}

    def offer(self, agent: str, batch: Telemetry) -> list[tuple[str, Telemetry]]:
        """Take a member's batch, and return those that can now be recorded, in order."""
        if batch.step > self._reached:
            held = self._held.setdefault(agent, deque(maxlen=_MOST_HELD))
            self.ignored += len(held) == _MOST_HELD
            held.append(batch)
            return []
        earlier = self._release()
        self._reached = max(self._reached, batch.step + batch.count)
        return [*earlier, (agent, batch), *self._release()]

    def vouch(self, agent: str, step: int) -> list[tuple[str, Telemetry]]:
        """Take the step in an agent's status, and return the batches that can now be recorded."""
        held = self._held.pop(agent, ())
        sound = [batch for batch in held if batch.step < step]
        self.ignored += len(held) - len(sound)
        self._reached = max([self._reached, *(batch.step + batch.count for batch in sound)])
        return [*((agent, batch) for batch in sound), *self._release()]

    def settle(self, steps: int) -> list[tuple[str, Telemetry]]:
        """Decide on all that is held, for a run that is known to have had `steps`."""
        return [each for agent in list(self._held) for each in self.vouch(agent, steps)]

    def _release(self) -> list[tuple[str, Telemetry]]:
        """The held batches that the run has caught up with."""
        found = []
        for agent, held in list(self._held.items()):
            for batch in list(held):
                if batch.step <= self._reached:
                    held.remove(batch)
                    found.append((agent, batch))
                    self._reached = max(self._reached, batch.step + batch.count)
            if not held:
                del self._held[agent]
        return found
