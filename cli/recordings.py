"""`record`, `plot`, `export` and `replay`: making recordings and using them."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING

import click

from .options import broker_options, json_option, out_options

if TYPE_CHECKING:
    from h2sync.monitor.recording.reader import RecordingFile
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
@out_options("The figure: .png, .svg or .pdf, or .gif to animate the plane.", required=True)
@click.option(
    "--view",
    metavar="VIEW",
    help="states (the default), errors, gaps, plane, inputs or links.",
)
@click.option("--entries", metavar="NAME,…", help="Which states to show, by name or number.")
def plot(path: Path, out: Path, force: bool, view: str | None, entries: str | None) -> None:
    """Draw a recording: its states, errors, gaps, paths in the plane, inputs or links."""
    from h2sync.monitor.files import FIGURES, check_target
    from h2sync.monitor.recording.loader import whole

    from .. import monitor

    check_target(out, force, FIGURES)
    monitor.plot(whole(_open(path)), out, view=view, entries=entries, force=force)
    click.echo(f"The figure is in {out}")


@click.command()
@_recording_argument
@out_options("The data: .csv, .npz or .mat.", required=True)
def export(path: Path, out: Path, force: bool) -> None:
    """Write a recording's signals for a spreadsheet, numpy or MATLAB."""
    from h2sync.monitor.files import check_target
    from h2sync.monitor.recording.export import FORMATS

    from .. import monitor
    from .progress_bar import show_fraction

    check_target(out, force, FORMATS)
    file = _open(path)
    with show_fraction("exporting") as progress:
        monitor.export(file, out, force=force, progress=progress)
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
    from .progress_bar import show_fraction

    file = _open(path)
    with show_fraction("replaying") as progress:
        found = monitor.replay(file, progress=progress)
    if as_json:
        print_json(found.to_dict())
    click.echo(found.verdict, err=as_json)
    figures = {"Run cost": found.run_cost}
    if file.timeline.latest.goals:
        figures["The goal's last error"] = found.disagreement
    else:
        figures["Tracking error"] = found.tracking_error
    for name, value in figures.items():
        if value is not None and found.confirmed:
            click.echo(f"{name}: {value:.6g}", err=as_json)
    if found.closest is not None and found.confirmed:
        click.echo(f"At their closest, {found.closest}.", err=as_json)
    for sentence in found.unchecked:
        click.echo(f"Not checked: {sentence}.", err=as_json)
    sys.exit(0 if found.confirmed else 1)


def _open(path: Path) -> "RecordingFile":
    from h2sync.monitor.recording.loader import gaps_of
    from h2sync.monitor.recording.reader import RecordingFile

    file = RecordingFile(path)
    if file.cut:
        click.echo(f"warning: {path} was cut short; using what came before the cut", err=True)
    if (gaps := gaps_of(file)).count:
        step, _, agent = gaps.first[0]
        where = f"the first at step {step:,} of agent {agent}"
        click.echo(f"warning: {path} has gaps: {gaps.count:,} in all, {where}", err=True)
    return file
