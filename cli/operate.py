"""`status`, `disturb`, `steer`, `goto`, `apply`, `stop` and `halt`: acting on a live network."""

import re
import sys
from collections.abc import Awaitable, Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import click

from .options import broker_options, json_option, scenario_argument

if TYPE_CHECKING:
    from h2sync.api import Broker, Remote, Result
    from h2sync.monitor.names import Names

_T = TypeVar("_T")
# So that a negative number is not taken for an option.
_NUMBERS = {"ignore_unknown_options": True}
_at_option = click.option(
    "--at", type=float, metavar="SECONDS", help="From the run's start; by default at once."
)
_within_option = click.option(
    "--within", type=float, metavar="SECONDS", help="How long the move takes; 5 by default."
)


@click.command()
@json_option
@broker_options()
def status(as_json: bool, broker: "Broker", network: str | None) -> None:
    """Show each agent, and each link's latency and misses."""
    from h2sync.common.errors import RunError
    from h2sync.wire.discovery import look_around
    from h2sync.wire.transport.runner import run_main

    from .display import print_json
    from .status_table import print_status

    pass

    snapshot = _with_remote(network, broker, lambda remote: remote.status())[0]
    if snapshot["coordinator"] == "offline" and not snapshot["agents"]:
        name = snapshot["network"]
        others = (run_main(look_around(broker, name)) or sys.exit(1)).others(name)
        text = f"nobody of network {name!r} is online at {broker}"
        raise RunError(f"{text}. {others}" if others else text)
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
    """Disturb AGENT, or all. VALUE has one number per column of E, or entries by name.

    \b
    h2sync disturb 3 1 0
    h2sync disturb 3 "process: speed=1"
    h2sync disturb all 0.1 0 --kind noise --duration 5
    """
    entries = _vector(value) or None
    steps, warnings = _with_remote(
        network, broker, lambda remote: remote.disturb(agent, entries, **settings)
    )
    _accepted(min(steps.values()), warnings, as_json, steps=steps)


@click.command(context_settings=_NUMBERS)
@click.argument("value", nargs=-1, required=True)
@click.option("--agent", metavar="ID", help="Steer this agent, or the reference, on top of that.")
@_at_option
@json_option
@broker_options()
def steer(
    value: tuple[str, ...], as_json: bool, broker: "Broker", network: str | None, **settings: Any
) -> None:
    """Set the input that all agents add to u: one number per input, or NAME=NUMBER."""
    entries = _vector(value)
    answer = _with_remote(network, broker, lambda remote: remote.steer(entries, **settings))
    _accepted(*answer, as_json)


@click.command(context_settings=_NUMBERS)
@click.argument("value", metavar="STATE=NUMBER...", nargs=-1, required=True)
@_within_option
@_at_option
@json_option
@broker_options()
def goto(
    value: tuple[str, ...], as_json: bool, broker: "Broker", network: str | None, **settings: Any
) -> None:
    """Move the reference, and the group with it, to a target.

    States that are not named are free.

    \b
    h2sync goto speed=25 --within 4
    """
    entries = _vector(value)
    answer = _with_remote(network, broker, lambda remote: remote.goto(entries, **settings))
    _accepted(*answer, as_json)


@click.command()
@scenario_argument
@_within_option
@json_option
@broker_options()
def apply(
    path: Path, within: float | None, as_json: bool, broker: "Broker", network: str | None
) -> None:
    """Change the gains, weights, edges, agents or offsets of a running network.

    The running [run] table stays in force. A change that fails its certificate or its link check
    leaves the run as it was.
    """
    from h2sync.scenario import load

    scenario = load(path)
    name = network or scenario.name
    answer = _with_remote(name, broker, lambda remote: remote.apply(scenario, within=within))
    _accepted(*answer, as_json)


@click.command()
@json_option
@broker_options()
def stop(as_json: bool, broker: "Broker", network: str | None) -> None:
    """End a run at one agreed step, and print its result."""
    from h2sync.api.session import names_heard

    from .display import check_stopped, show_result

    async def act(remote: "Remote") -> "tuple[Result, Names | None]":
        return await remote.stop(), names_heard(remote)

    result, names = _with_remote(network, broker, act)[0]
    show_result(result, as_json=as_json, names=names, with_warnings=True)
    check_stopped(result)


@click.command()
@click.option("--release", is_flag=True, help="Lift the halt, so that a new run can start.")
@json_option
@broker_options()
def halt(release: bool, as_json: bool, broker: "Broker", network: str | None) -> None:
    """Emergency stop: every plant gets its safe_u at once.

    It needs no coordinator, ends the run for good, and holds until --release. The exit code is 1
    if some agent did not confirm. This is no certified safety function.
    """
    from h2sync.common.errors import RunError
    from h2sync.common.wording import counted
    from h2sync.wire.messages.halt import RELEASE
    from h2sync.wire.messages.topics import chosen_network

    from .display import print_json

    report = _with_remote(network, broker, lambda remote: remote.halt(release=release))[0]
    confirmed, lacking = report["confirmed"], report["unconfirmed"]
    if as_json:
        print_json(report)
    else:
        done = f"{'Released' if release else 'Halted'} network {chosen_network(network)!r}"
        click.echo(f"{done}: {counted(len(confirmed), 'agent')} confirmed.")
        if not release:
            click.echo(f"Nothing moves until you {RELEASE}.")
    if lacking:
        names = f"agent{'s' * (len(lacking) > 1)} {', '.join(lacking)}"
        cure = "release again" if release else "stop the hardware by other means"
        raise RunError(f"no confirmation from {names}: {cure}")
    if not confirmed and not release:
        click.echo("warning: no agent was heard: check --broker and --network", err=True)


def _with_remote(
    network: str | None, broker: "Broker", act: Callable[["Remote"], Awaitable[_T]]
) -> tuple[_T, list[str]]:
    """What `act` returns, and the warnings about it."""
    from h2sync.api import Remote
    from h2sync.wire.transport.runner import run_main

    async def main() -> tuple[_T, list[str]]:
        async with Remote(network, broker) as remote:
            return await act(remote), remote.warnings

    return run_main(main()) or sys.exit(1)


def _vector(words: tuple[str, ...]) -> list[float] | dict[str, float]:
    """Numbers given as `1 0`, `1,0` or `[1, 0]`, or by name as `speed=25 gap=2`."""
    for word in words:
        if re.match(r"--|-(?!inf|nan)[a-z]", word, re.IGNORECASE):
            raise click.UsageError(f"{word.partition('=')[0]!r} is no option of this command")
    text = " ".join(words)
    if "=" not in text:
        return [_number(word) for word in re.split(r"[\s,;\[\]]+", text) if word]
    entries: dict[str, float] = {}
    while text := text.lstrip(" ,;{}"):
        if not (match := re.match(r"([^=]*?)\s*=\s*([^\s,;}]+)", text)) or not match[1]:
            raise click.UsageError(f"{text!r} must be written NAME=NUMBER, like the other entries")
        if match[1] in entries:
            raise click.UsageError(f"{match[1]!r} is given twice")
        entries[match[1]], text = _number(match[2]), text[match.end() :]
    return entries


def _number(word: str) -> float:
    try:
        return float(word)
    except ValueError:
        raise click.UsageError(f"{word!r} is not a number") from None


def _accepted(step: int, warnings: list[str], as_json: bool, **more: Any) -> None:
    from .display import print_json

    if as_json:
        print_json({"accepted": True, "step": step, **more, "warnings": warnings})
    else:
        click.echo(f"Accepted, from step {step}.")
