"""Recording the run of a live network."""

import os

from h2sync.monitor.recording.live import LiveRecorder
from h2sync.wire import Broker
from h2sync.wire.messages.topics import chosen_network

Out = str | os.PathLike[str]


async def record(
    out: Out,
    *,
    network: str | None = None,
    broker: str | Broker | None = None,
    force: bool = False,
) -> None:
    """Record a network's present or next run to an MCAP file, until it ends or this is cancelled.

    Parameters
    ----------
    out : path
        The file to write.
    network : str, optional
        The network's name. By default H2SYNC_NETWORK, or else "demo".
    broker : str or Broker, optional
        By default H2SYNC_BROKER.
    force : bool
        Whether `out` may be overwritten.

    Raises
    ------
    RecordingError
        `out` exists, or cannot be written.
    BrokerError
        The broker cannot be reached.

    Examples
    --------
    >>> import asyncio, os
    >>> from h2sync.api import Network, demo, load_recording, record
    >>> endless = demo().with_run(clock="realtime", step=0.1, duration=float("inf"))
    >>> async def main():
    ...     async with Network(endless, processes=1) as network:
    ...         recorder = asyncio.create_task(record("run.mcap", broker=network.broker))
    ...         while not os.path.exists("run.mcap"):
    ...             await asyncio.sleep(0.05)
    ...         await network.stop()
    ...         await recorder
    >>> asyncio.run(main())
    >>> len(load_recording("run.mcap").agents)
    6
    """
    name = chosen_network(network)
    async with LiveRecorder(out, Broker.from_url(broker), name, force=force, timeout=None) as tap:
        await tap.ended()
