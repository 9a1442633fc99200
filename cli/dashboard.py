"""`h2sync dashboard`, and the same page beside `run` and `demo`."""

import contextlib
import os
import re
import sys
from collections.abc import AsyncIterator
from pathlib import Path
from typing import TYPE_CHECKING

import click

from .options import Command, broker_options, health_option

if TYPE_CHECKING:
    from h2sync.api import Broker, Dashboard, Network

_PORT = 8765
_TOKEN = "H2SYNC_DASHBOARD_TOKEN"


@click.command()
@click.option(
    "--host", default="127.0.0.1", show_default=True, help="Off loopback, a token is needed."
)
@click.option("--port", type=click.IntRange(0, 65535), default=_PORT, show_default=True)
@click.option(
    "--token-file",
    type=click.Path(dir_okay=False, path_type=Path),
    help=f"A file that holds the token, in place of {_TOKEN}.",
)
@click.option(
    "--allow-host",
    "allow_hosts",
    metavar="NAME",
    multiple=True,
    help="Also answer under this host name. May be repeated.",
)
@broker_options()
@health_option
def dashboard(
    host: str,
    port: int,
    token_file: Path | None,
    allow_hosts: tuple[str, ...],
    broker: "Broker",
    network: str | None,
    health_file: Path | None,
) -> None:
    """Serve a web page that shows the network live, until interrupted."""
    from h2sync.monitor import Dashboard
    from h2sync.wire.transport.runner import run_main

    token = None if token_file is None else _read_token(token_file)
    page = Dashboard(network, broker, host=host, port=port, token=token, allow_hosts=allow_hosts)

    async def main() -> None:
        async with page:
            click.echo(_invitation(page.url, own_token=token is not None))
            await page.wait(health_file=health_file)

    run_main(main())


def dashboard_options(command: Command) -> Command:
    """Add --dashboard and --dashboard-port."""
    wanted = click.option("--dashboard", is_flag=True, help="Show the run on a web page.")
    port = click.option(
        "--dashboard-port",
        metavar="PORT",
        type=click.IntRange(0, 65535),
        help=f"Implies --dashboard. By default {_PORT}, or a free port if that is taken.",
    )
    return wanted(port(command))


class Companion(contextlib.AsyncExitStack):
    """The dashboard of one `run`, if it is wanted. Inside `async with` it outlasts the network."""

    def __init__(self, wanted: bool, port: int | None) -> None:
        super().__init__()
        self.wanted = wanted or port is not None
        self._port = port

    @contextlib.asynccontextmanager
    async def watching(self, network: "Network") -> AsyncIterator[None]:
        """Start a network that is held, once the page can see its first step."""
        from h2sync.common.errors import SettingsError

        if not self.wanted:
            yield
            return
        try:
            self._page = await self._open(network, _PORT if self._port is None else self._port)
        except SettingsError:
            if self._port is not None:
                raise
            self._page = await self._open(network, 0)
        try:
            await network.start()
            click.echo(_invitation(self._page.url), err=True)
            yield
        finally:
            await self._page.detach()

    async def linger(self) -> None:
        """At a terminal, stay until Ctrl-C: a run may be over before its page has been opened."""
        if self.wanted and all(stream and stream.isatty() for stream in (sys.stdin, sys.stdout)):
            click.echo(f"{_invitation(self._page.url)} until you press Ctrl-C.", err=True)
            await self._page.wait()

    async def _open(self, network: "Network", port: int) -> "Dashboard":
        from h2sync.monitor import Dashboard

        return await self.enter_async_context(Dashboard(network.name, network.broker, port=port))


def _invitation(url: str, *, own_token: bool = False) -> str:
    """The line with the page's address. A token that the user chose stays out of logs."""
    # In a container, the page has another port on the host.
    if (port := os.environ.get("H2SYNC_PUBLISHED_DASHBOARD_PORT", "")).isdecimal():
        url = re.sub(r":\d+/", f":{port}/", url, count=1)
    if own_token or os.environ.get(_TOKEN):
        url = url.partition("?")[0] + "?token=YOUR_TOKEN"
    return f"The dashboard is at {url}"


def _read_token(path: Path) -> str:
    from h2sync.common.errors import SettingsError

    try:
        return path.read_text(encoding="utf-8-sig").strip()
    except OSError as error:
        raise SettingsError(f"cannot read the token file {path}: {error.strerror}") from None
    except UnicodeError:
        raise SettingsError(f"the token file {path} is not UTF-8 text") from None
