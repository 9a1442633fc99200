"""Adding up the energy on a graph's links from the agents' telemetry."""

import numpy as np

from h2sync.common.arrays import Array
from h2sync.scenario import Scenario
from h2sync.wire.messages.running import Telemetry


class Meter:
    """h Σ_steps Σ_pairs a_ij |z_i − z_j|² of one run, over its first `steps` steps so far.

    It holds a step only until every agent has reported it. After a gap it goes no further. A
    reference is taken to be at rest at zero. With `integral`, z also has the integrators' rates.
    """

    def __init__(self, scenario: Scenario, run: str, step: float, integral: bool = False) -> None:
        self.energy = 0.0
        self.steps = 0
        self._run = run
        self._h = step
        self._plant = plant = scenario.plant
        (p, n), (m, q) = plant.C1.shape, (plant.B.shape[1], plant.E.shape[1])
        self._rates = m * integral
        self._sizes = n, n + 2 * self._rates, m, p, q
        places = {name: place for place, name in enumerate(scenario.graph.nodes)}
        edges = scenario.graph.pairs
        self._ends = np.array([(places[one], places[other]) for one, other, _ in edges]).T
        self._weights = np.array([weight for _, _, weight in edges])
        self._waiting: dict[str, Array] = dict.fromkeys(
            scenario.agents, np.zeros((0, len(plant.C2) + self._rates))
        )

    def add(self, agent: str, batch: Telemetry) -> None:
        """Take a batch. Steps that a restarted agent repeats count once."""
        waiting = self._waiting.get(agent)
        if waiting is None or (batch.run, batch.sizes) != (self._run, self._sizes):
            return
        known = self.steps + len(waiting) - batch.step
        if known < 0:
            return
        signals = batch.signals()
        z = signals["x"][known:] @ self._plant.C2.T + signals["u"][known:] @ self._plant.D2.T
        if self._rates:
            sent = np.frombuffer(batch.sent, "<f8").reshape(batch.count, -1)
            z = np.hstack([z, sent[known:, -self._rates :]])
        self._waiting[agent] = np.concatenate([waiting, z])
        if not len(waiting) and (count := min(map(len, self._waiting.values()))):
            block = np.array([rows[:count] for rows in self._waiting.values()])
            block = np.concatenate([block, np.zeros_like(block[:1])])
            differences = block[self._ends[0]] - block[self._ends[1]]
            self.energy += self._h * float(self._weights @ np.sum(differences**2, axis=(1, 2)))
            self._waiting = {name: rows[count:] for name, rows in self._waiting.items()}
            self.steps += count
