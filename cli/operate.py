"""`status`, `disturb`, `steer`, `apply` and `stop`: acting on a live network."""

import re
import sys
from collections.abc import Awaitable, Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import click

from .options import broker_options, json_option, scenario_argument

if TYPE_CHECKING:
    from h2sync.api import Broker, Remote

_T = TypeVar("_T")
# So that a negative number is not taken for an option.
_NUMBERS = {"ignore_unknown_options": True}
_at_option = click.option(
    "--at", type=float, metavar="SECONDS", help="From the run's start; by default at once."
)


@click.command()
@json_option
@broker_options()
def status(as_json: bool, broker: "Broker", network: str | None) -> None:
    """Show each agent, and each link's latency and misses."""
    from h2sync.common.errors import RunError

    from .display import print_json
    from .status import print_status

    snapshot = _with_remote(network, broker, lambda remote: remote.status())
    if snapshot["coordinator"] == "offline" and not snapshot["agents"]:
        raise RunError(f"nobody of network {snapshot['network']!r} is online at {broker}")
    (print_json if as_json else print_status)(snapshot)


@click.command(context_settings=_NUMBERS)
@click.argument("agent")
@click.argument("value", nargs=-1)
@click.option(
    "--kind", default="impulse", show_default=True, help="impulse, step, sine, noise or clear."
)
@_at_option
@click.option("--duration", type=float, metavar="SECONDS", help="By default it lasts.")
@click.option("--frequency", type=float, metavar="HERTZ", help="Of a sine.")
@json_option
@broker_options()
def disturb(
    agent: str,
    value: tuple[str, ...],
    as_json: bool,
    broker: "Broker",
    network: str | None,
    **settings: Any,
) -> None:
    """Disturb AGENT, or all. VALUE has one number per column of E.

    \b
    h2sync disturb 3 1 0
    h2sync disturb all 0.1 0 --kind noise --duration 5
    """
    numbers = _numbers(value) or None
    steps = _with_remote(network, broker, lambda remote: remote.disturb(agent, numbers, **settings))
    _accepted(min(steps.values()), as_json, steps=steps)


@click.command(context_settings=_NUMBERS)
@click.argument("value", nargs=-1, required=True)
@_at_option
@json_option
@broker_options()
def steer(
    value: tuple[str, ...], at: float | None, as_json: bool, broker: "Broker", network: str | None
) -> None:
    """Set the input that all agents add to u, one number per input."""
    numbers = _numbers(value)
    _accepted(_with_remote(network, broker, lambda remote: remote.steer(numbers, at=at)), as_json)


@click.command()
@scenario_argument
@json_option
@broker_options()
def apply(path: Path, as_json: bool, broker: "Broker", network: str | None) -> None:
    """Change the gains, weights, edges or agents of a running network.

    The running [run] table stays in force. A change that fails its certificate or its link check
    leaves the run as it was.
    """
    from h2sync.scenario import load

    scenario = load(path)
    _accepted(
        _with_remote(network or scenario.name, broker, lambda remote: remote.apply(scenario)),
        as_json,
    )


@click.command()
@json_option
@broker_options()
def stop(as_json: bool, broker: "Broker", network: str | None) -> None:
    """End a run at one agreed step, and print its result."""
    from .display import show_result

    show_result(_with_remote(network, broker, lambda remote: remote.stop()), as_json=as_json)


def _with_remote(
    network: str | None, broker: "Broker", act: Callable[["Remote"], Awaitable[_T]]
) -> _T:
    from h2sync.api import Remote
    from h2sync.wire.transport.runner import run_main

    async def main() -> tuple[_T]:
        async with Remote(network, broker) as remote:
            return (await act(remote),)

    return (run_main(main()) or sys.exit(1))[0]


def _numbers(words: tuple[str, ...]) -> list[float]:
    """Numbers given as `1 0`, `1,0` or `[1, 0]`."""
    numbers = []
    for word in filter(None, re.split(r"[\s,;\[\]]+", " ".join(words))):
        try:
            numbers.append(float(word))
        except ValueError:
            what = "no option of this command" if word.startswith("-") else "not a number"
            raise click.UsageError(f"{word!r} is {what}") from None
    return numbers


def _accepted(step: int, as_json: bool, **more: Any) -> None:
    from .display import print_json

    if as_json:
        print_json({"accepted": True, "step": step, **more})
    else:
        click.echo(f"Accepted, from step {step}.")
