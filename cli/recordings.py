"""`record`, `plot`, `export` and `replay`: making recordings and using them."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING

import click

from .options import broker_options, json_option
from .out import out_options

if TYPE_CHECKING:
    from h2sync.monitor import Recording, Replay
    from h2sync.wire import Broker

_recording_argument = click.argument("path", metavar="RECORDING", type=click.Path(path_type=Path))


@click.command()
@out_options(required=True)
@broker_options()
def record(out: Path, force: bool, broker: "Broker", network: str | None) -> None:
    """Record a network's present or next run, until it ends or Ctrl-C."""
    from h2sync.common.errors import RunError
    from h2sync.monitor.recording.live import LiveRecorder
    from h2sync.wire.messages.topics import chosen_network
    from h2sync.wire.transport.runner import run_main

    name = chosen_network(network)
    tap = LiveRecorder(out, broker, name, force=force, timeout=None)

    async def main() -> None:
        async with tap:
            click.echo(f"listening for a run of network {name!r} at {broker}", err=True)
            await tap.ended()

    run_main(main())
    if tap.steps is None:
        raise RunError(f"network {name!r} had no run, so {out} was not written")
    click.echo(f"Recorded up to step {tap.steps:,} in {out}")


@click.command()
@_recording_argument
@out_options("The figure: .png, .svg or .pdf.", required=True)
@click.option("--entries", metavar="1,2,…", help="Which states to show; by default the first four.")
def plot(path: Path, out: Path, force: bool, entries: str | None) -> None:
    """Draw a recording's states, protocol states and disagreement."""
    from .. import monitor

    try:
        chosen = None if entries is None else [int(w) for w in entries.replace(",", " ").split()]
    except ValueError:
        raise click.UsageError(f"--entries is {entries!r}, but needs numbers such as 1,3") from None
    monitor.plot(_load(path), out, entries=chosen, force=force)
    click.echo(f"The figure is in {out}")


@click.command()
@_recording_argument
@out_options("The data: .csv, .npz or .mat.", required=True)
def export(path: Path, out: Path, force: bool) -> None:
    """Write a recording's signals for a spreadsheet, numpy or MATLAB."""
    from .. import monitor

    monitor.export(_load(path), out, force=force)
    click.echo(f"The data is in {out}")


@click.command()
@_recording_argument
@json_option
def replay(path: Path, as_json: bool) -> None:
    """Compute a recorded run again, and compare.

    The exit code is 1 if a number differs, or if none could be checked.
    """
    from .. import monitor
    from .display import print_json
    from .fraction import show_fraction

    recording = _load(path)
    with show_fraction("replaying") as progress:
        found = monitor.replay(recording, progress=progress)
    if as_json:
        print_json(found.to_dict())
    click.echo(_verdict(found), err=as_json)
    for sentence in found.unchecked:
        click.echo(f"Not checked: {sentence}.", err=as_json)
    sys.exit(0 if found.confirmed else 1)


def _load(path: Path) -> "Recording":
    from h2sync.monitor import load_recording

    recording = load_recording(path)
    if recording.cut:
        click.echo(f"warning: {path} was cut short; using what came before the cut", err=True)
    if gaps := recording.gaps:
        where = f"the first at step {gaps[0].first:,} of agent {gaps[0].agent}"
        click.echo(f"warning: {path} has gaps: {len(gaps):,} in all, {where}", err=True)
    return recording


def _verdict(found: "Replay") -> str:
    if found.difference is not None:
        return f"The recording differs from its replay, first {found.difference}."
    if not found.checked:
        return "Nothing is confirmed: no step has all that it follows from in the recording."
    share = "all" if found.checked == found.recorded else f"{found.checked:,} of"
    how = f"to {found.deviation:.1e} relative" if found.deviation else "bit for bit"
    return (
        f"Confirmed {how}: {share} {found.recorded:,} recorded agent steps up to step "
        f"{found.steps:,}, with {found.missed:,} missed samples."
    )
