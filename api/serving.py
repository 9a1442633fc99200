"""Agents inside a user's own program."""

from collections import Counter
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from h2sync.agents.serving import serve
from h2sync.common.errors import SettingsError
from h2sync.common.values import Checks
from h2sync.wire import Broker
from h2sync.wire.messages.topics import Topics, chosen_network

from .prepare import read_own_controller, read_own_plant


async def serve_agents(
    ids: str | int | Iterable[str | int],
    *,
    broker: str | Broker | None = None,
    network: str | None = None,
    plant: Any = None,
    controller: Any = None,
    stay: bool = False,
) -> None:
    """Be these agents, in the running event loop, until their run ends.

    It does what ``h2sync agent`` does. The agents wait for a coordinator, which may run anywhere.
    They take their steps in this loop, so code that blocks it makes them late.

    Parameters
    ----------
    ids : str, int or iterable of those
        The agents' ids. Each gets a connection of its own.
    broker : str or Broker, optional
        By default H2SYNC_BROKER, or else a broker on this machine.
    network : str, optional
        The scenario's name. By default H2SYNC_NETWORK, or else "demo".
    plant, controller : optional
        What these keys may hold under ``[agents.ID]``: a class, a function for a plant, its name,
        or a table with ``use``. Each agent gets its own instance. By default they run the nominal
        model and the H2 controller.
    stay : bool
        Wait for another run after each, until cancelled.

    Raises
    ------
    SettingsError, ScenarioError, MessageError
        An id, the broker, the plant or the controller cannot be used.
    RunError
        The run failed, or one of the agents stopped. The others first finish.

    Examples
    --------
    >>> import asyncio
    >>> from h2sync.api import coordinate, demo, serve_agents
    >>> from h2sync.deploy import EmbeddedBroker
    >>> async def main():
    ...     async with EmbeddedBroker() as embedded:
    ...         _, result = await asyncio.gather(
    ...             serve_agents(range(1, 7), broker=embedded.broker),
    ...             coordinate(demo().with_run(duration=1), broker=embedded.broker),
    ...         )
    ...     return result.steps
    >>> asyncio.run(main())
    100
    """
    given = [ids] if isinstance(ids, str) or not isinstance(ids, Iterable) else ids
    names = [Checks(SettingsError).name_of(each) for each in given]
    if not names:
        raise SettingsError("no agent is named: give at least one id")
    for name, count in Counter(names).items():
        if count > 1:
            raise SettingsError(f"agent {name!r} is named twice: give each id once")
    address, topics = Broker.from_url(broker), Topics(chosen_network(network))
    own_plant = own_controller = None
    if plant is not None:
        own_plant = read_own_plant(_table(plant), Path(), address, topics.network)
    if controller is not None:
        own_controller = read_own_controller(_table(controller), Path())
    plants, controllers = dict.fromkeys(names, own_plant), dict.fromkeys(names, own_controller)
    await serve(plants, address, topics, controllers=controllers, stay=stay)


def _table(value: Any) -> Mapping[str, Any]:
    return value if isinstance(value, Mapping) else {"use": value}
