"""Which agents a local run starts, and with which plants, as its scenario changes."""

import contextlib
import time
from collections.abc import Collection, Iterator

from h2sync.agents.plants.base import PlantFactory
from h2sync.agents.plants.own import identity
from h2sync.common.errors import MessageError
from h2sync.coordinator.coordinator import Coordinator
from h2sync.deploy.pool import AgentPool


class LocalAgents:
    """`plants` holds those of the agents that have their own. A pool reads it at every start."""

    def __init__(self, coordinator: Coordinator, plants: dict[str, PlantFactory]) -> None:
        self.plants = plants
        self._coordinator = coordinator
        self._elsewhere: set[str] = set()
        self._expected: set[str] = set()

    @contextlib.contextmanager
    def expecting(self, agents: Collection[str], plants: dict[str, PlantFactory]) -> Iterator[None]:
        """Hold the plants of a scenario's new agents while it is being applied."""
        running = self._coordinator.wanted()
        ours = running.keys() - self._elsewhere
        for name in agents:
            if name in ours and identity(plants.get(name)) != identity(self.plants.get(name)):
                raise MessageError(f"plant of agent {name} cannot change while it runs")
        new = set(agents) - running.keys()
        for name in new:
            self.plants.pop(name, None)
        self.plants |= {name: plants[name] for name in new & plants.keys()}
        self._expected |= new
        try:
            yield
        finally:
            self._expected -= new

    def supervise(self, pool: AgentPool) -> None:
        """Have the pool run the wanted agents, less those from elsewhere or whose plant we lack."""
        wanted, now = self._coordinator.wanted(), time.monotonic()
        for name in self.plants.keys() - wanted.keys() - self._expected:
            del self.plants[name]
        new = wanted.keys() - pool.started
        online = {name for name in new if self._coordinator.is_online(name, now)}
        # One of ours may still be online from a change that was refused.
        self._elsewhere = (self._elsewhere & new) | (online - pool.pids.keys())
        lacking = {name for name in new if wanted[name].own_plant and name not in self.plants}
        others = self._elsewhere | online | lacking
        pool.supervise([name for name in wanted if name not in others])
