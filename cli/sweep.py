"""`sweep`: simulating a scenario over values of its keys, and over seeds."""

import re
import signal
import sys
import tomllib
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from .options import json_option, load_scenario, out_options, scenario_argument

if TYPE_CHECKING:
    from h2sync.api import Sweep

_TOKEN = re.compile(r""""(?:\\.|[^"\\])*"|'[^']*'|.""", re.DOTALL)
_MOST_LINES = 200
_ALWAYS = ("cost_per_second", "run_cost", "sampled_cost", "disagreement")


@click.command()
@scenario_argument
@click.option(
    "--vary",
    metavar="KEY=A,B,…",
    multiple=True,
    help="A key and its values, such as links.loss=0,0.1,0.2. Repeat it for more keys.",
)
@click.option(
    "--seeds",
    metavar="N",
    type=click.IntRange(0),
    default=1,
    show_default=True,
    help="Runs of each combination, with seeds that count up from the scenario's. "
    "0 gives the certificate's figures alone.",
)
@click.option(
    "--metric",
    "metrics",
    metavar="NAME",
    multiple=True,
    help="Add a column: peak_error, settling_time, effort, closest, sent, or a figure of the "
    "certificate. Repeat it for more.",
)
@click.option(
    "--skip",
    type=float,
    default=0.0,
    metavar="SECONDS",
    help="Leave the start out of all figures of a run.",
)
@click.option("--step", type=float, metavar="SECONDS", help="Overrides run.step.")
@click.option("--delay", type=int, metavar="STEPS", help="Overrides run.delay.")
@click.option("--duration", type=float, metavar="SECONDS", help="Overrides run.duration.")
@click.option(
    "--processes", metavar="K", type=click.IntRange(1), help="By default, one for each core."
)
@click.option(
    "--plot",
    "figure",
    metavar="FILE",
    type=click.Path(path_type=Path),
    help="Draw the costs to this .png, .svg or .pdf file.",
)
@click.option("--plot-metric", metavar="NAME", help="Draw this column in place of the costs.")
@out_options("Write one row for each run to this CSV file.")
@json_option
def sweep(
    path: Path,
    vary: tuple[str, ...],
    seeds: int,
    metrics: tuple[str, ...],
    skip: float,
    processes: int | None,
    figure: Path | None,
    plot_metric: str | None,
    out: Path | None,
    force: bool,
    as_json: bool,
    **overrides: Any,
) -> None:
    """Simulate every combination of some keys' values, for several seeds.

    A run that fails records its error, and the others go on. Ctrl-C keeps the rows that are done.
    """
    values = _varied(vary)
    if both := [key for key in overrides if overrides[key] is not None and f"run.{key}" in values]:
        raise click.UsageError(f"run.{both[0]} is varied, so leave out --{both[0]}")

    if plot_metric is not None and figure is None:
        raise click.UsageError("--plot-metric needs --plot, with the file to draw to")
    if plot_metric not in (None, *_ALWAYS, *metrics):
        metrics = (*metrics, str(plot_metric))

    from h2sync.api.sweeps.grid import Grid
    from h2sync.api.sweeps.sweep import open_workers, run_grid
    from h2sync.monitor.files import check_target

    from .display import exit_interrupted, print_json, stdout_aside
    from .progress_bar import show_fraction

    out = out and check_target(out, force, (".csv",))
    figure = figure and check_target(figure, force, (".png", ".svg", ".pdf"))
    # A batch system ends a job with SIGTERM, which should lose no more than Ctrl-C does.
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.default_int_handler)
    with stdout_aside(as_json):
        grid = Grid(load_scenario(path, None, overrides), values, seeds, metrics or None, skip)
        with open_workers(grid, None, processes) as workers, show_fraction("sweeping") as progress:
            found = run_grid(grid, workers, progress)
    if not found.rows:
        exit_interrupted()
    # Printed first, so that a disk that has filled up meanwhile does not lose the rows.
    if as_json:
        print_json(found.to_dict())
    else:
        _print(found)
    if out is not None:
        found.to_csv(out, force=True)
        click.echo(f"Wrote {out}", err=as_json)
    if figure is not None:
        found.plot(figure, force=True, metric=plot_metric)
        click.echo(f"Wrote {figure}", err=as_json)
    if found.interrupted:
        sys.exit(1)
    if all(row["error"] is not None for row in found.rows):
        sys.exit("error: every run of the sweep failed")


def _varied(options: tuple[str, ...]) -> dict[str, list[Any]]:
    varied: dict[str, list[Any]] = {}
    for option in options:
        key, equals, text = (part.strip() for part in option.partition("="))
        if not (key and equals):
            raise click.UsageError(f"--vary {option!r} must be written KEY=A,B,…")
        if key in varied:
            raise click.UsageError(f"--vary names {key} twice: give all of its values at once")
        items = _split(text)
        if not all(items):
            raise click.UsageError(f"--vary {option!r} has an empty value")
        varied[key] = [_value(item) for item in items]
    return varied


def _split(text: str) -> list[str]:
    """The parts between the commas that are outside all brackets and quotes."""
    items, depth = [""], 0
    for token in _TOKEN.findall(text):
        depth += (token in ("[", "{", "(")) - (token in ("]", "}", ")"))
        if token == "," and depth == 0:
            items.append("")
        else:
            items[-1] += token
    return [item.strip() for item in items]


def _value(text: str) -> Any:
    """A TOML value, or a number such as .5. Anything else is text."""
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except (ValueError, RecursionError):
        return float(text) if re.fullmatch(r"[-+]?(\d+\.|\.\d+)([eE][-+]?\d+)?", text) else text


def _print(found: "Sweep") -> None:
    from rich.table import Table

    from h2sync.common.html import cell

    from .display import console

    header, lines = found.shown()
    table, out = Table(box=None, pad_edge=False), console()
    for name in header:
        table.add_column(name, justify="left" if name in found.keys else "right", overflow="fold")
    for line in lines[:_MOST_LINES]:
        table.add_row(*map(cell, line))
    if not out.is_terminal:
        out.width = 10_000
    out.print(table)
    notes = [*found.failures(), *(f"Note: {caveat}." for caveat in found.caveats)]
    if len(lines) > _MOST_LINES:
        notes.insert(0, f"{len(lines) - _MOST_LINES:,} more combinations are in --out and --json.")
    for note in notes:
        out.print(note, soft_wrap=True)
