"""A broker of our own, on loopback."""

import asyncio
import contextlib
import logging
import os
import shutil
import socket
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Self

from h2sync.common.errors import BrokerError, SettingsError
from h2sync.wire import Broker
from h2sync.wire.transport.broker import LocalBroker
from h2sync.wire.transport.runner import allow_open_files, check_sockets

from . import keeper
from .child import end_child, start_child

_OWN_CLIENTS = 3  # The coordinator, an operator and a recorder.
_log = logging.getLogger("h2sync")
_HOST = "127.0.0.1"


class EmbeddedBroker:
    """An MQTT broker on loopback, for as long as `async with` lasts.

    It is Mosquitto where that is installed, and else amqtt, which is much slower. It takes any
    client, and ends with this process.

    Parameters
    ----------
    port : int, optional
        The port on 127.0.0.1. The default, 0, picks a free one.
    kind : {"mosquitto", "amqtt"}, optional
        Which broker to start. H2SYNC_EMBEDDED_BROKER may name it too.
    clients : int, optional
        How many connections to make room for.

    Attributes
    ----------
    broker : Broker
        Its address, once it has been entered.
    kind : str
        Which broker it is.

    Raises
    ------
    SettingsError
        If `kind` is unknown or not installed, or the system allows too few open files.
    BrokerError
        On entering, if the port is taken or the broker does not start.

    Examples
    --------
    >>> import asyncio
    >>> from h2sync.deploy import EmbeddedBroker
    >>> async def main():
    ...     async with EmbeddedBroker() as embedded:
    ...         print(embedded.broker)
    >>> asyncio.run(main())
    mqtt://127.0.0.1:...
    """

    broker: Broker

    def __init__(self, port: int = 0, *, kind: str | None = None, clients: int = 0) -> None:
        kind = kind or os.environ.get("H2SYNC_EMBEDDED_BROKER") or None
        if kind not in (None, "mosquitto", "amqtt"):
            raise SettingsError(f"the embedded broker is mosquitto or amqtt, not {kind!r}")
        self._program = None if kind == "amqtt" else _find_mosquitto()
        if kind == "mosquitto" and self._program is None:
            raise SettingsError("mosquitto is not installed: install it, or choose amqtt")
        self.kind = "mosquitto" if self._program else "amqtt"
        self._falls_back = kind is None and self._program is None
        self._port = port
        self._clients = clients
        self._folder: Path | None = None

    async def __aenter__(self) -> Self:
        if self.kind == "amqtt":
            check_sockets(self._clients + _OWN_CLIENTS, "install Mosquitto, or give --broker")
        allow_open_files(self._clients + 64)
        if self._falls_back:
            _log.info("Mosquitto is not installed, so the broker is amqtt, which is much slower")
        with _reserved(self._port) as port:
            arguments = [str(port)]
            if self._program:
                self._folder = Path(tempfile.mkdtemp(prefix="h2sync-broker-"))
                arguments += self._program, str(self._folder)
            self._keeper = start_child(keeper.__file__, *arguments)
            self.broker = Broker("mqtt", _HOST, port)
            try:
                while not _listening(port):
                    self._check()
                    await asyncio.sleep(0.01)
            except BaseException:
                await self.__aexit__()
                raise
        return self

    async def __aexit__(self, *exception: object) -> None:
        await end_child(self._keeper)
        if self._keeper.stdout is not None:
            self._keeper.stdout.close()

    async def watch(self) -> None:
        """Wait while the broker runs.

        Raises
        ------
        BrokerError
            When the broker ends. The message holds its last words.
        """
        while True:
            self._check()
            await asyncio.sleep(0.2)

    def _check(self) -> None:
        if self._keeper.poll() is not None and self._keeper.stdout is not None:
            said = " ".join(self._keeper.stdout.read().decode(errors="replace").split())
            raise BrokerError(
                f"the embedded {self.kind} broker has ended: {said or 'it was killed'}"
            )


def shortest_way(embedded: EmbeddedBroker) -> Broker:
    """The broker's address for agents on this machine, by its Unix socket if it has one."""
    broker, folder = embedded.broker, embedded._folder  # noqa: SLF001 (a method would be public)
    if folder is None or not (path := keeper.socket_in(folder)).is_socket():
        return broker
    return LocalBroker(broker.scheme, broker.host, broker.port, socket_file=str(path))


def _find_mosquitto() -> str | None:
    """Its installers leave it off the PATH: in an sbin, or on Windows in MOSQUITTO_DIR."""
    folders = [os.environ.get("PATH"), os.environ.get("MOSQUITTO_DIR", "").strip('"')]
    if programs := os.environ.get("PROGRAMFILES"):
        folders.append(str(Path(programs, "mosquitto")))
    folders += ["/usr/sbin", "/usr/local/sbin", "/opt/homebrew/sbin"]
    return shutil.which("mosquitto", path=os.pathsep.join(filter(None, folders)))


@contextlib.contextmanager
def _reserved(port: int) -> Iterator[int]:
    """A free port, which Linux hands to nobody else while the broker starts.

    Only there can the broker listen on a port that we have bound, so elsewhere we let go at once.
    """
    with socket.socket() as holder:
        if os.name == "posix":
            holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        try:
            holder.bind((_HOST, port))
        except OSError as error:
            cause = os.strerror(error.errno or 0).lower()
            raise BrokerError(
                f"cannot listen on port {port} ({cause}): choose another with --port"
            ) from None
        found = holder.getsockname()[1]
        if sys.platform != "linux":
            holder.close()
        yield found


def _listening(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex((_HOST, port)) == 0
