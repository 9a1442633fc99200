"""Why a member waits in silence, from what else can be heard on its broker."""

import asyncio
import contextlib
import logging
from collections.abc import Callable
from dataclasses import dataclass, field

from h2sync.common.errors import H2SyncError, MessageError
from h2sync.common.wording import listing

from .messages.running import HEARTBEAT, Beacon, Status
from .transport.broker import Broker
from .transport.connection import Connection

_log = logging.getLogger("h2sync")
_FIRST_LOOK = 3.0
_LISTEN = 1.5 * HEARTBEAT
_MOST_NAMES = 100


@dataclass
class Sighting:
    """The networks that have a coordinator, those that have agents, and ours' agents."""

    coordinated: set[str] = field(default_factory=set)
    with_agents: set[str] = field(default_factory=set)
    agents: set[str] = field(default_factory=set)

    def others(self, network: str) -> str:
        """A sentence on the other networks, or an empty one."""
        names = [repr(name) for name in sorted((self.coordinated | self.with_agents) - {network})]
        if not names:
            return ""
        return f"This broker has {listing(names, 'network')}: choose with --network"


async def look_around(broker: Broker, network: str, agent: str | None = None) -> Sighting:
    """Listen to the heartbeats of all networks, as far as the broker allows."""
    seen = Sighting()

    def receive(topic: str, payload: bytes, retained: bool) -> None:
        _, name, kind, sender = [*topic.split("/", 3), "", "", ""][:4]
        found = seen.coordinated if kind == "coordinator" else seen.with_agents
        with contextlib.suppress(MessageError):
            phase = (Beacon if kind == "coordinator" else Status).decode(payload).phase
            if not retained and phase != "offline" and len(found) < _MOST_NAMES:
                found.add(name[:64])
                if (name, sender) == (network, agent):
                    seen.agents.add(sender)

    topics = ["h2sync/+/coordinator", "h2sync/+/status/+"]
    with contextlib.suppress(H2SyncError):
        async with Connection(broker, topics, receive) as connection:
            await connection.ready()
            await connection.unless_failed(asyncio.sleep(_LISTEN))
    return seen


async def explain_waiting(
    broker: Broker,
    network: str,
    agent: str | None,
    waiting: Callable[[], bool],
    online: Callable[[], bool] = lambda: True,
) -> None:
    """While an agent, or with None a coordinator, is `waiting`, warn of the likely cause.

    It looks ever more seldom, and only while the member itself is `online`.
    """
    pause, said, hinted = _FIRST_LOOK, "", False
    while True:
        await asyncio.sleep(pause)
        if not waiting():
            return
        if not online():
            continue
        text = _explain(await look_around(broker, network, agent), network, agent)
        if agent is None and not text and pause > _FIRST_LOOK and not hinted and waiting():
            hinted = True
            _log.info(
                "an agent that runs, but is still awaited, needs this broker, --network %s and, "
                "where the broker has accounts, the one that was made for its id",
                network,
            )
        if text and text != said and waiting():
            _log.warning("%s", said := text)
        pause = min(2 * pause, 60.0)


def _explain(seen: Sighting, network: str, agent: str | None) -> str:
    if agent is None:
        lonely = Sighting(with_agents=seen.with_agents - seen.coordinated).others(network)
        return lonely and f"agents wait for a coordinator, but not in network {network!r}. {lonely}"
    if network not in seen.coordinated:
        others = Sighting(seen.coordinated).others(network)
        return others and f"network {network!r} has no coordinator. {others}"
    # A broker drops what an account may not publish, and tells nobody.
    if not seen.agents:
        return (
            f"the coordinator cannot hear agent {agent}, as the broker passes on none of its "
            "heartbeats: check that --username is the account that was made for this id"
        )
    return ""
