"""Watching a live network for agents that come closer than `run.min_distance`."""

import asyncio
import contextlib
import logging
from collections.abc import Callable

import numpy as np

from h2sync.common.arrays import Array
from h2sync.common.errors import MessageError
from h2sync.plan.compile import RunPlan
from h2sync.plan.distances import ClosestApproach, describe_closest, places, with_closest
from h2sync.wire import Result
from h2sync.wire.messages.result import Closest
from h2sync.wire.messages.running import Telemetry
from h2sync.wire.messages.topics import Topics

_log = logging.getLogger("h2sync")
_LONGEST_WAIT = 2.0
"""Seconds for which the others' steps wait for an agent that has fallen silent."""


class ProximityWatch:
    """Feed it the messages of `subscriptions`. It warns at the first approach that is too close.

    It goes by the telemetry of the run whose id passes `ours`, so what is lost of that goes unseen.
    """

    def __init__(self, plan: RunPlan, topics: Topics, ours: Callable[[str], bool]) -> None:
        self.subscriptions = [topics.of("telemetry", "+")]
        self._plan, self._topics, self._ours = plan, topics, ours
        self._found: Closest | None = None
        self._waiting: list[tuple[str, int, Array]] = []
        self._reached = dict.fromkeys(plan.scenario.agents, 0)
        self._heard_at: dict[str, float] = {}
        self._looked_at = 0.0

    def feed(self, topic: str, payload: bytes, retained: bool) -> None:
        """Take one message. One that does not fit the run is skipped."""
        plant, agent = self._plan.scenario.plant, self._topics.split(topic)[1]
        (p, n), now = plant.C1.shape, asyncio.get_running_loop().time()
        with contextlib.suppress(MessageError):
            batch = Telemetry.decode(payload)
            if self._ours(batch.run) and batch.sizes[0] in (0, n) and batch.sizes[3] == p:
                signals = batch.signals()
                x = signals["x"] if batch.sizes[0] else np.full((batch.count, n), np.nan)
                points = places(plant.C1, plant.positions, x, signals["y"])
                self._waiting.append((agent, batch.step, points))
                self._reached[agent], self._heard_at[agent] = batch.step + batch.count, now
        if self._waiting and now > self._looked_at + self._plan.run.report_after:
            self._looked_at, began = now, min(self._heard_at.values())
            recent = (
                n for n in self._reached if self._heard_at.get(n, began) > now - _LONGEST_WAIT
            )
            self._look(min((self._reached[name] for name in recent), default=0))

    async def concluded(self, result: Result) -> Result:
        """The result with the closest approach, once the last steps have come."""
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(_LONGEST_WAIT):
                while any(self._reached.get(name, 0) < result.steps for name in result.x):
                    await asyncio.sleep(0.02)
        self._look(result.steps)
        return with_closest(result, self._found, self._plan.scenario.run.min_distance)

    def _look(self, end: int) -> None:
        """Compare the agents in the steps before `end`, and keep the later ones."""
        parts = [
            (a, first, points[: end - first]) for a, first, points in self._waiting if first < end
        ]
        self._waiting = [
            (agent, max(first, end), points[max(0, end - first) :])
            for agent, first, points in self._waiting
            if first + len(points) > end
        ]
        if not parts:
            return
        steps = np.unique(np.concatenate([first + np.arange(len(e)) for _, first, e in parts]))
        columns = {name: column for column, name in enumerate(self._reached)}
        table = np.full((len(steps), len(columns), parts[0][2].shape[1]), np.nan)
        for agent, first, points in parts:
            table[np.searchsorted(steps, first) + np.arange(len(points)), columns[agent]] = points
        least, approach = (
            self._plan.scenario.run.min_distance,
            ClosestApproach(columns, self._found),
        )
        approach.add(steps * self._plan.run.step, table)
        if not describe_closest(self._found, least):
            for text in describe_closest(approach.found, least):
                _log.warning("%s", text)
        self._found = approach.found
