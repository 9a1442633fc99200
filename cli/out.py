"""--out and --force, for every command that writes a file about a run."""

from collections.abc import Callable
from pathlib import Path

import click

from .options import Command


def out_options(
    text: str = "Record the run to this MCAP file.", *, required: bool = False
) -> Callable[[Command], Command]:
    """Add --out, with `text` as its help, and --force."""
    path = click.Path(path_type=Path)
    out = click.option("--out", metavar="FILE", type=path, required=required, help=text)
    force = click.option("--force", is_flag=True, help="Overwrite that file if it exists.")
    return lambda command: out(force(command))
