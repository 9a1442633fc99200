"""Options that several commands share."""

import functools
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

if TYPE_CHECKING:
    from h2sync.scenario import Scenario

Command = Callable[..., Any]
_FILE = click.Path(dir_okay=False, path_type=Path)

scenario_argument = click.argument("path", metavar="SCENARIO", type=click.Path(path_type=Path))
json_option = click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
network_option = click.option(
    "--network", metavar="NAME", envvar="H2SYNC_NETWORK", help="The network's name in topics."
)
processes_option = click.option(
    "--processes", metavar="K", type=click.IntRange(1), help="Pack the agents into K processes."
)
state_option = click.option(
    "--state",
    metavar="DIR",
    type=click.Path(path_type=Path),
    help="Keep the run in this folder, and go on with one that is there.",
)
health_option = click.option(
    "--health-file",
    type=_FILE,
    envvar="H2SYNC_HEALTH_FILE",
    help="Touch this file every second while connected and running.",
)

_RUN = [
    click.option(
        "--clock", type=click.Choice(["lockstep", "realtime"]), help="Overrides run.clock."
    ),
    click.option("--step", type=float, metavar="SECONDS", help="Overrides run.step."),
    click.option("--delay", type=int, metavar="STEPS", help="Overrides run.delay."),
    click.option(
        "--duration", type=float, metavar="SECONDS", help="Overrides run.duration; may be inf."
    ),
]
_ACCESS = [
    click.option(
        "--broker", "url", metavar="URL", help="mqtt://, mqtts://, ws:// or wss://, then host:port."
    ),
    click.option(
        "--fallback",
        metavar="URL",
        multiple=True,
        help="A further broker, for when --broker is gone. May be repeated.",
    ),
    click.option(
        "--username", metavar="NAME", help="The password comes from H2SYNC_PASSWORD or a file."
    ),
    click.option("--password-file", type=_FILE, help="A file that holds the password."),
    click.option("--ca", type=_FILE, help="The authority that signed the broker's certificate."),
    click.option("--cert", type=_FILE, help="Our own certificate."),
    click.option("--key", type=_FILE, help="The key of our own certificate."),
    click.option("--insecure", is_flag=True, help="Do not check the broker's certificate."),
]


def run_options(command: Command) -> Command:
    """Add --clock, --step, --delay and --duration, passed on together as `overrides`."""

    @functools.wraps(command)
    def wrapper(**values: Any) -> Any:
        overrides = {key: values.pop(key) for key in ("clock", "step", "delay", "duration")}
        return command(overrides=overrides, **values)

    return _decorate(wrapper, _RUN)


def broker_options(*, embedded: bool = False) -> Callable[[Command], Command]:
    """Add the options that reach a broker, passed on as `broker`, and --network.

    With `embedded`, `broker` is None where the user has named none.
    """

    def add(command: Command) -> Command:
        @functools.wraps(command)
        def wrapper(url: str | None, **values: Any) -> Any:
            from h2sync.wire import Broker

            keys = ("fallback", "username", "password_file", "ca", "cert", "key", "insecure")
            access = {key: values.pop(key) for key in keys}
            broker: Broker | None = None
            if url or os.environ.get("H2SYNC_BROKER") or not embedded:
                broker = Broker.from_url(url, **access)
            elif access["fallback"]:
                raise click.UsageError("--fallback needs --broker")
            elif any(access.values()):
                raise click.UsageError("credentials and certificates need --broker")
            return command(broker=broker, **values)

        return _decorate(wrapper, [_ACCESS[0], network_option, *_ACCESS[1:]])

    return add


def load_scenario(path: Path | None, network: str | None, overrides: dict[str, Any]) -> "Scenario":
    """The scenario at `path`, or the paper's example for None, as the options change it."""
    from h2sync.scenario import demo, load

    return (demo() if path is None else load(path)).with_name(network).with_run(**overrides)


def _decorate(command: Command, options: Sequence[Callable[[Command], Command]]) -> Command:
    for option in reversed(options):
        command = option(command)
    return command


def out_options(
    text: str = "Record the run to this MCAP file.", *, required: bool = False
) -> Callable[[Command], Command]:
    """Add --out, with `text` as its help, and --force."""
    path = click.Path(path_type=Path)
    out = click.option("--out", metavar="FILE", type=path, required=required, help=text)
    force = click.option("--force", is_flag=True, help="Overwrite that file if it exists.")
    return lambda command: out(force(command))
