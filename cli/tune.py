"""`h2sync tune`."""

import json
import logging

import click

from .design import design_progress, print_design


def _bounds(
    context: click.Context, option: click.Parameter, given: tuple[str, ...]
) -> dict[str, tuple[float | None, ...] | None]:
    """Each NAME or NAME=LOW:HIGH, where either end may be left out."""
    found: dict[str, tuple[float | None, ...] | None] = {}
    for text in given:
        name, bounded, ends = (part.strip() for part in text.partition("="))
        if name in found:
            raise click.BadParameter(f"{name} is given twice: give it once")
        try:
            low, high = (float(end) if end.strip() else None for end in (ends or ":").split(":"))
        except ValueError:
            raise click.BadParameter(
                f"{text!r} must be NAME or NAME=LOW:HIGH, as in kp=0:10"
            ) from None
        found[name] = (low, high) if bounded else None
    return found


@click.command()
@click.argument("path", metavar="SCENARIO", type=click.Path())
@click.option(
    "--vary",
    multiple=True,
    required=True,
    callback=_bounds,
    metavar="NAME[=LOW:HIGH]",
    help="An entry of [parameters] to search, within these bounds. Repeat it for more.",
)
@click.option(
    "--minimise",
    "--minimize",
    metavar="NAME",
    help="A figure of the certificate, or a varied parameter.  [default: sampled_cost]",
)
@click.option("--maximise", "--maximize", metavar="NAME", help="The same, to make it large.")
@click.option(
    "--keep",
    multiple=True,
    metavar="LIMIT",
    help="A limit on a figure, as in 'string_gain<=1'. Repeat it for more.",
)
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
@click.option("--step", type=float, metavar="SECONDS", help="Override run.step.")
@click.option("--delay", type=int, metavar="STEPS", help="Override run.delay.")
@click.option("--exact", is_flag=True, help="Compute the figures even where that takes long.")
def tune(
    path: str,
    vary: dict[str, tuple[float | None, ...] | None],
    minimise: str | None,
    maximise: str | None,
    keep: tuple[str, ...],
    as_json: bool,
    step: float | None,
    delay: int | None,
    exact: bool,
) -> None:
    """Search the [parameters] of SCENARIO's laws for the best certificate.

    The search is local, and starts from their present values. It changes no file. Exits with 3 if
    it finds no values that are stable and keep the limits.
    """
    from rich.console import Console

    from h2sync.api import tuning
    from h2sync.scenario import load

    scenario = load(path).with_run(step=step, delay=delay)
    # The table shows the warnings. Beside JSON, the logger takes them to standard error.
    logging.getLogger("h2sync").setLevel(logging.INFO if as_json else logging.ERROR)
    with design_progress(Console(stderr=True)) as progress:
        tuned = tuning.tune(
            scenario,
            vary,
            minimise=minimise,
            maximise=maximise,
            keep=keep,
            exact=exact,
            progress=progress,
        )
        progress("Stability margins", 0.0)
        found = tuned.to_dict()
    if as_json:
        click.echo(json.dumps(found, allow_nan=False))
        return
    before = "an unstable start" if tuned.start is None else f"{tuned.start:.8g}"
    after = "no limit" if tuned.value is None else f"{tuned.value:.8g}"
    click.echo(f"{tuned.objective} went from {before} to {after}, in {tuned.evaluations:,} trials.")
    click.echo(f"{tuning.LOCAL}\n\n[parameters]")
    for name, value in tuned.parameters.items():
        click.echo(f"{name} = {json.dumps(value)}")
    click.echo()
    on_the_search = (text for text in tuned.warnings if text not in tuned.design.warnings)
    print_design(tuned.design.with_notes(*on_the_search), Console())
