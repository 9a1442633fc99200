"""A web page that shows a live network."""

import asyncio
import contextlib
import ipaddress
import os
import socket
import time
from collections.abc import Iterable
from pathlib import Path
from typing import NoReturn, Self
from urllib.parse import urlencode

from h2sync.common.errors import BrokerError, SettingsError
from h2sync.wire import Broker
from h2sync.wire.messages.running import HEARTBEAT
from h2sync.wire.messages.topics import Topics, chosen_network
from h2sync.wire.transport.connection import Connection

from .access import AccessPolicy
from .state import NetworkState

_FIRST_WAIT = 2.0


class Dashboard:
    """Serves the page at `url` inside `async with`. It follows one run after another.

    Parameters
    ----------
    network : str, optional
        By default H2SYNC_NETWORK, or else "demo".
    broker : str or Broker, optional
        By default H2SYNC_BROKER. It need not be up yet.
    host : str
        The address to listen on.
    port : int
        0 picks a free one.
    token : str, optional
        What a visitor must show. By default H2SYNC_DASHBOARD_TOKEN. Without either, one is made
        up if `host` is not loopback or there are `allow_hosts`.
    allow_hosts : iterable of str
        Further names under which the page may be asked for.

    Attributes
    ----------
    url : str
        Where to open the page, with the token if there is one.

    Raises
    ------
    SettingsError
        The address cannot be listened on, or the token or a host name cannot be used.
    BrokerError
        The broker refuses the dashboard.

    Examples
    --------
    >>> import asyncio
    >>> from h2sync.api import Dashboard, Network, demo
    >>> async def main():
    ...     async with (
    ...         Network(demo().with_run(duration=1), processes=1, hold=True) as network,
    ...         Dashboard(network.name, network.broker, port=0) as dashboard,
    ...     ):
    ...         print(dashboard.url)
    ...         await network.start()
    ...         await network.result()
    >>> asyncio.run(main())
    http://127.0.0.1:.../
    """

    url: str

    def __init__(
        self,
        network: str | None = None,
        broker: str | Broker | None = None,
        *,
        host: str = "127.0.0.1",
        port: int = 8765,
        token: str | None = None,
        allow_hosts: Iterable[str] = (),
    ) -> None:
        self._state = NetworkState(Topics(chosen_network(network)))
        self._broker = Broker.from_url(broker)
        self._host = host
        self._port = port
        self._token = os.environ.get("H2SYNC_DASHBOARD_TOKEN") or None if token is None else token
        self._allowed = [allow_hosts] if isinstance(allow_hosts, str) else list(allow_hosts)
        self._listening = contextlib.AsyncExitStack()

    async def __aenter__(self) -> Self:
        from .server import Server

        async with contextlib.AsyncExitStack() as stack:
            listener = stack.enter_context(_listen(self._host, self._port))
            address, port = listener.getsockname()[:2]
            access = AccessPolicy(self._host, address, self._token, self._allowed)
            self.url = _url(address, port, access.token)
            connection = Connection(self._broker, self._state.subscriptions, self._receive)
            stack.push_async_callback(self.detach)
            self._connection = await self._listening.enter_async_context(connection)
            await stack.enter_async_context(
                Server(self._state, connection, access).serving(listener)
            )
            # A run that starts after this is seen from its first step.
            try:
                await connection.ready(_FIRST_WAIT)
            except BrokerError:
                if connection.failed.done():
                    raise
            self._stack = stack.pop_all()
        return self

    async def __aexit__(self, *exception: object) -> None:
        await self._stack.aclose()

    async def detach(self) -> None:
        """Leave the broker, which may be about to end, and go on showing what has been seen."""
        await self._listening.aclose()

    async def wait(self, *, health_file: Path | None = None) -> NoReturn:
        """Go on until cancelled, and raise `BrokerError` if the broker refuses the dashboard.

        `health_file` is touched every second while the broker is connected.
        """
        while True:
            if health_file is not None and self._connection.online:
                try:
                    health_file.touch()
                except OSError as error:
                    raise SettingsError(f"cannot write {health_file}: {error.strerror}") from None
            await self._connection.unless_failed(asyncio.sleep(HEARTBEAT))

    def _receive(self, topic: str, payload: bytes, retained: bool) -> None:
        self._state.feed(topic, payload, retained, time.monotonic())


def _listen(host: str, port: int) -> socket.socket:
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        return socket.create_server((host.strip("[]"), port), family=family)
    except (OSError, OverflowError, TypeError) as error:
        cause = (getattr(error, "strerror", None) or str(error)).partition(" (while")[0]
        raise SettingsError(
            f"the dashboard cannot listen on {host}, port {port} ({cause}): "
            "choose another port, or an address of this machine"
        ) from None


def _url(address: str, port: int, token: str | None) -> str:
    if ipaddress.ip_address(address).is_unspecified:
        address = "::1" if ":" in address else "127.0.0.1"
    host = f"[{address}]" if ":" in address else address
    return f"http://{host}:{port}/" + (f"?{urlencode({'token': token})}" if token else "")
