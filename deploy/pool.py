"""Agent processes on this machine."""

import asyncio
import contextlib
import json
import logging
import pickle
import subprocess
import sys
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any, Self

from h2sync.agents.controllers.base import ControllerFactory
from h2sync.agents.host import Order
from h2sync.agents.plants.base import PlantFactory
from h2sync.agents.serving import process_name
from h2sync.agents.usercode.sharing import shared_values
from h2sync.agents.world_run import LocalWorld
from h2sync.common.errors import RunError
from h2sync.common.wording import listing
from h2sync.wire import Broker
from h2sync.wire.messages.world import WORLD
from h2sync.wire.transport.dialer import ACCEPTED_BY
from h2sync.wire.transport.runner import in_thread

from .child import end_child, start_child

_log = logging.getLogger("h2sync")
_MOST_RESTARTS = 3
_FORK = sys.platform == "linux"
_Plants = dict[str, PlantFactory | LocalWorld | None]


@dataclass
class _Process:
    agents: list[str]
    restarts: int
    pid: int | None = None
    exit: int | None = None
    failed: set[str] = field(default_factory=set)


class AgentPool:
    """Starts agents, starts them again when their process dies, and ends them all on exit.

    `plants` and `controllers` are read at every start. With `stay` the agents outlast their run
    and wait for the next. With a `world`, its id starts that.
    """

    def __init__(
        self,
        broker: Broker,
        network: str,
        plants: Mapping[str, PlantFactory],
        *,
        controllers: Mapping[str, ControllerFactory] | None = None,
        stay: bool = False,
        world: LocalWorld | None = None,
    ) -> None:
        self.errors: list[str] = []
        """Why agents have given up. Such an agent is not started again."""
        self.warnings: list[str] = []
        """What its processes have warned of. It has been logged."""
        self._broker = broker
        self._network = network
        self._plants = plants
        self._controllers = {} if controllers is None else controllers
        self._stay, self._world = stay, world
        self._hosts: list[subprocess.Popen[bytes]] = []
        self._processes: dict[int, _Process] = {}
        self.started: set[str] = set()
        self.names: set[str] = set()
        """How its processes, past and present, name themselves in their agents' statuses."""
        self._orders = 0

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *exception: object) -> None:
        await asyncio.gather(*map(end_child, self._hosts))

    @property
    def pids(self) -> dict[str, int]:
        """The process id of each running agent."""
        running = [each for each in self._processes.values() if each.exit is None]
        return {name: each.pid for each in running for name in each.agents if each.pid}

    def start(self, agents: list[str], processes: int | None = None) -> None:
        """Start agents, one to a process or packed into `processes`."""
        count = min(processes or len(agents), len(agents))
        for index in range(count):
            self._order(
                agents[index * len(agents) // count : (index + 1) * len(agents) // count], 0
            )

    def supervise(self, wanted: Collection[str]) -> None:
        """Start those of `wanted` that are new, or whose process has died."""
        self.started &= set(wanted)
        for key, process in list(self._processes.items()):
            if process.exit is None:
                continue
            del self._processes[key]
            dead = [name for name in process.agents if name in self.started - process.failed]
            if not dead:
                continue
            who = "the world" if self._world and WORLD in dead else listing(dead, "agent")
            how = _describe(process.exit)
            if process.restarts < _MOST_RESTARTS:
                _log.warning("the process of %s %s; starting it again", who, how)
                self._order(dead, process.restarts + 1)
            else:
                self.errors.append(f"the process of {who} {how}, after {_MOST_RESTARTS} restarts")
        self.start([name for name in wanted if name not in self.started])

    def _order(self, agents: list[str], restarts: int) -> None:
        self._orders += 1
        self._processes[self._orders] = _Process(agents, restarts)
        self.started |= set(agents)
        plants: _Plants = {name: self._plants.get(name) for name in agents}
        if self._world and WORLD in plants:
            plants[WORLD] = self._world
        controllers = {
            name: self._controllers[name] for name in agents if name in self._controllers
        }
        order = Order(
            key=self._orders,
            plants=_pickle(plants, controllers),
            broker=self._broker,
            network=self._network,
            stay=self._stay,
            fork=_FORK,
            path=sys.path,
            accepted=self._broker in ACCEPTED_BY,
            values=shared_values([*plants.values(), *controllers.values()], imported=True),
        )
        if not (_FORK and self._hosts and self._hosts[-1].poll() is None):
            self._hosts.append(start_child("-c", "from h2sync.agents.host import main; main()"))
            host, loop, first = self._hosts[-1], asyncio.get_running_loop(), self._orders
            in_thread(lambda: self._listen(host, loop, first))
        # The order holds the password, which is why it travels by pipe and not as an argument.
        data, pipe = pickle.dumps(order), self._hosts[-1].stdin
        if pipe is not None:
            with contextlib.suppress(OSError):
                pipe.write(len(data).to_bytes(8) + data)
                pipe.flush()

    def _listen(
        self, host: "subprocess.Popen[bytes]", loop: asyncio.AbstractEventLoop, first: int
    ) -> None:
        if host.stdout is None:
            return
        with host.stdout, contextlib.suppress(RuntimeError):
            for line in host.stdout:
                loop.call_soon_threadsafe(self._take, json.loads(line))
            loop.call_soon_threadsafe(self._host_ended, first, host.wait())

    def _take(self, report: dict[str, Any]) -> None:
        process = self._processes.get(report["key"])
        if process is None:
            return
        if "pid" in report:
            process.pid = report["pid"]
            self.names.add(process_name(report["pid"]))
        process.exit = report.get("exit", process.exit)
        if "warning" in report and report["warning"] not in self.warnings:
            self.warnings.append(report["warning"])
            _log.warning("%s", report["warning"])
        if "error" in report:
            process.failed |= {report["agent"]} if report["agent"] else set(process.agents)
            self.errors.append(report["error"])

    def _host_ended(self, first: int, code: int) -> None:
        for key, process in self._processes.items():
            if process.exit is None and (key >= first if _FORK else key == first):
                process.exit = code


def _pickle(plants: _Plants, controllers: dict[str, ControllerFactory]) -> bytes:
    if not controllers and not any(plants.values()):
        return pickle.dumps((plants, controllers))
    # cloudpickle also carries classes that were defined in a notebook.
    import cloudpickle

    try:
        data: bytes = cloudpickle.dumps((plants, controllers))
    except (pickle.PicklingError, TypeError) as error:
        what = "a plant or a controller" if controllers else "a plant"
        raise RunError(f"{what} cannot be sent to its agent's process: {error}") from None
    return data


def _describe(code: int) -> str:
    return f"was killed by signal {-code}" if code < 0 else f"ended with exit code {code}"
