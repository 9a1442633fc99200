"""Which agents a local run starts, and with whose code, as its scenario changes."""

import contextlib
from collections.abc import Iterator
from typing import Any

from h2sync.agents.plants.own import identity
from h2sync.common.errors import MessageError
from h2sync.coordinator.coordinator import Coordinator
from h2sync.deploy.pool import AgentPool
from h2sync.scenario import Scenario
from h2sync.wire import Broker
from h2sync.wire.clock import monotonic

from .prepare import own_controllers, own_plants


class LocalAgents:
    """`plants` and `controllers` hold those of the agents that have their own, for a pool."""

    def __init__(self, coordinator: Coordinator, scenario: Scenario, broker: Broker) -> None:
        self.plants = own_plants(scenario, broker)
        self.controllers = own_controllers(scenario)
        self._coordinator = coordinator
        self._broker = broker
        self._elsewhere: set[str] = set()
        self._expected: set[str] = set()

    @contextlib.contextmanager
    def expecting(self, scenario: Scenario) -> Iterator[None]:
        """Hold the code of a scenario's new agents while it is being applied."""
        running = self._coordinator.wanted()
        ours = (running.keys() - self._elsewhere) & scenario.agents.keys()
        kinds: list[tuple[str, dict[str, Any], dict[str, Any]]] = [
            ("plant", self.plants, own_plants(scenario, self._broker)),
            ("controller", self.controllers, own_controllers(scenario)),
        ]
        for what, held, given in kinds:
            for name in sorted(ours):
                if identity(given.get(name)) != identity(held.get(name)):
                    raise MessageError(f"{what} of agent {name} cannot change while it runs")
        new = scenario.agents.keys() - running.keys()
        for _, held, given in kinds:
            for name in new:
                held.pop(name, None)
            held |= {name: given[name] for name in new & given.keys()}
        self._expected |= new
        try:
            yield
        finally:
            self._expected -= new

    def startable(self) -> list[str]:
        """The wanted agents, less those whose own code we lack."""
        return [
            name
            for name, member in self._coordinator.wanted().items()
            if (name in self.plants or not member.own_plant)
            and (name in self.controllers or not member.own_controller)
        ]

    def supervise(self, pool: AgentPool) -> None:
        """Have the pool run the agents that we can start, less those that run elsewhere."""
        wanted, now = self._coordinator.wanted(), monotonic()
        for held in (self.plants, self.controllers):
            for name in held.keys() - wanted.keys() - self._expected:
                del held[name]
        new = wanted.keys() - pool.started
        online = {name for name in new if self._coordinator.is_online(name, now)}
        # One of ours may still be online from a change that was refused.
        self._elsewhere = (self._elsewhere & new) | (online - pool.pids.keys() if online else set())
        # One may have joined and died since we last looked.
        self._elsewhere |= {
            name
            for name in new - online
            if (last := self._coordinator.last_process(name)) is not None and last not in pool.names
        }
        others = self._elsewhere | online
        pool.supervise([name for name in self.startable() if name not in others])
