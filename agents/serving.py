"""Agents in one event loop, each with a connection of its own."""

import asyncio
import os
import secrets
import socket
from collections.abc import Callable, Mapping
from pathlib import Path

from h2sync.common.errors import RunError
from h2sync.common.garbage import fewer_collections
from h2sync.wire import Broker
from h2sync.wire.clock import monotonic
from h2sync.wire.discovery import explain_waiting
from h2sync.wire.driver import Driver
from h2sync.wire.messages.topics import Topics, check_name
from h2sync.wire.transport.base import nothing
from h2sync.wire.transport.connection import Connection
from h2sync.wire.transport.runner import allow_open_files, check_sockets

from .agent import Agent, WorldMember
from .controllers.base import ControllerFactory
from .plants.base import PlantFactory
from .world_run import LocalWorld


async def serve(
    plants: Mapping[str, PlantFactory | LocalWorld | None],
    broker: Broker,
    topics: Topics,
    *,
    controllers: Mapping[str, ControllerFactory | None] | None = None,
    stay: bool = False,
    health_file: Path | None = None,
    on_error: Callable[[str, RunError], None] | None = None,
) -> None:
    """Be these agents until their run ends or, with `stay`, until cancelled.

    A `LocalWorld` in place of a plant makes that member the run's world.
    One agent's failure leaves the others running. It goes to `on_error` at once, or else the
    first is raised at the end.
    """
    check_sockets(len(plants), "start these agents in several processes")
    allow_open_files(len(plants) + 64)
    process = process_name(os.getpid())
    errors: list[RunError] = []

    def member(name: str, plant: PlantFactory | LocalWorld | None) -> Agent:
        instance, now = secrets.token_hex(8), monotonic()
        if isinstance(plant, LocalWorld):
            return WorldMember(plant, topics, instance, now, stay=stay, process=process)
        return Agent(
            check_name(name),
            topics,
            instance,
            now,
            make_plant=plant,
            make_controller=(controllers or {}).get(name),
            stay=stay,
            process=process,
        )

    agents = [member(name, plant) for name, plant in plants.items()]

    # Closing a plant may be slow, and blocks this process. So all are made safe before any closes.
    def halt_all() -> None:
        running = [agent for agent in agents if agent.part is not None]
        for agent in running:
            agent.on_halt = nothing
            agent.make_safe(halted=True)
        for agent in running:
            agent.receive(topics.of("halt"), b"halt", False, monotonic())
            agent.on_halt = halt_all

    for agent in agents:
        agent.on_halt = halt_all

    async def be(agent: Agent) -> None:
        try:
            await Driver(agent, Connection(broker), health_file).serve()
        except RunError as error:
            errors.append(error)
            if on_error is not None:
                on_error(agent.name, error)
        finally:
            agent.close()

    def waiting() -> bool:
        return not any(agent.in_touch for agent in agents)

    first = agents[0]
    tasks = [asyncio.create_task(be(agent)) for agent in agents]
    hints = explain_waiting(broker, topics.network, first.name, waiting, lambda: first.online)
    explaining = asyncio.create_task(hints)
    try:
        with fewer_collections(len(agents)):
            await asyncio.wait(tasks, return_when=asyncio.FIRST_EXCEPTION)
    finally:
        for agent in agents:
            agent.make_safe(halted=False)
        for task in (*tasks, explaining):
            task.cancel()
        await asyncio.wait([*tasks, explaining])
    for task in tasks:
        if not task.cancelled():
            task.result()
    if errors and on_error is None:
        raise errors[0]


def process_name(pid: int) -> str:
    """How statuses name a process of this machine."""
    return f"{socket.gethostname()}:{pid}"
