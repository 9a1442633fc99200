"""`h2sync design`, and the display of a design that other commands share."""

from __future__ import annotations

import json
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

import click

if TYPE_CHECKING:
    from rich.console import Console

    from h2sync.design import Design

# What the labels leave of 80 columns.
_MATRIX_WIDTH = 62


@click.command()
@click.argument("path", metavar="SCENARIO", type=click.Path())
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
@click.option("--step", type=float, metavar="SECONDS", help="Override run.step.")
@click.option("--delay", type=int, metavar="STEPS", help="Override run.delay.")
@click.option("--exact", is_flag=True, help="Compute the exact costs even where that takes long.")
def design(path: str, as_json: bool, step: float | None, delay: int | None, exact: bool) -> None:
    """Compute the gains F and G for SCENARIO, with their certificate.

    Exits with 3 if gamma is not met, or if the sampled loop is unstable.
    """
    from rich.console import Console

    from h2sync.api import prepare
    from h2sync.scenario import load

    scenario = load(path).with_run(step=step, delay=delay)
    # The table shows the warnings. Beside JSON, the logger takes them to standard error.
    compute = prepare.design if as_json else prepare.design_quietly
    with design_progress(Console(stderr=True)) as progress:
        result = compute(scenario, exact=exact or None, progress=progress)
        progress("Stability margins", 0.0)
        certificate = result.to_dict()
    if as_json:
        click.echo(json.dumps(certificate, allow_nan=False))
    else:
        print_design(result, Console())
    result.require()


@contextmanager
def design_progress(console: Console) -> Iterator[Callable[[str, float], None]]:
    """A `progress` for `design`: a bar on a terminal, else a line now and then in long work."""
    import threading

    from rich.progress import BarColumn, Progress, SpinnerColumn, TimeElapsedColumn

    columns = (SpinnerColumn(), "{task.description}", BarColumn(), TimeElapsedColumn())
    bar = Progress(*columns, console=console, transient=True)
    task, done = bar.add_task("Designing", total=1), threading.Event()

    def update(what: str, fraction: float) -> None:
        bar.update(task, description=what, completed=min(fraction, 0.99))

    def log() -> None:
        # A thread, because the longest stage is one call into LAPACK that reports nothing.
        pause = 2
        while not done.wait(pause):
            stage, pause = bar.tasks[0], 10
            share = f" {stage.completed:.0%}" if stage.completed else ""
            console.out(f"{stage.description}...{share} ({stage.elapsed:.0f} s)", highlight=False)

    if console.is_terminal:
        with bar:
            yield update
        return
    threading.Thread(target=log, daemon=True).start()
    try:
        yield update
    finally:
        done.set()


def print_design(design: Design, console: Console) -> None:
    """Show the gains and the certificate."""
    from rich.padding import Padding
    from rich.table import Table
    from rich.text import Text

    from h2sync.design import report as summary

    heading, spectrum = summary.title(design)
    console.print(Text.assemble((heading, "bold"), spectrum))
    table = Table.grid(padding=(0, 2))
    table.add_column(style="cyan", no_wrap=True)
    table.add_column(overflow="fold")
    for label, value, style in summary.rows(design):
        table.add_row(label, Text(value if isinstance(value, str) else _matrix(value), style))
    console.print(Padding(table, (0, 0, 0, 2), expand=False))
    for warning in design.warnings:
        console.print(Text.assemble(("Warning: ", "yellow"), warning))


def _matrix(rows: list[list[float]]) -> str:
    if len(rows) > 6 or len(rows[0]) > 6:
        return f"{len(rows)}×{len(rows[0])} matrix (`h2sync design --json` prints it)"
    noise = 1e-13 * max(abs(entry) for row in rows for entry in row)
    for digits in (6, 4, 3):
        cells = [[f"{each if abs(each) > noise else 0:.{digits}g}" for each in row] for row in rows]
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        if sum(widths) + 2 * len(widths) <= _MATRIX_WIDTH:
            break
    return "\n".join(f"[{'  '.join(map(str.rjust, row, widths))}]" for row in cells)
