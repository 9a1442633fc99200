"""`h2sync init`."""

import click

from h2sync.common import shell


@click.command()
@click.argument("file", default="scenario.toml", type=click.Path())
@click.option("--force", is_flag=True, help="Replace FILE if it exists.")
def init(file: str, force: bool) -> None:
    """Write a commented starter scenario to FILE (scenario.toml by default)."""
    from h2sync.scenario import write_starter

    write_starter(file, overwrite=force)
    shown = click.format_filename(file)
    click.echo(f"Wrote {shown}. Put your plant and graph in it, then try:")
    for command in ("design", "run"):
        click.echo(f"  h2sync {command} {shell.quote(shown)}")
