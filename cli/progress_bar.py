"""Showing how much of a long job is done."""

import contextlib
import time
from collections.abc import Callable, Iterator
from datetime import timedelta

from rich.progress import BarColumn, Progress, TextColumn

from .display import console


@contextlib.contextmanager
def show_fraction(what: str) -> Iterator[Callable[[float], None]]:
    """A function to call with the fraction done: a bar on a terminal, else a line now and then."""
    out = console(stderr=True)
    text = TextColumn("{task.description}", markup=False)
    bar = Progress(BarColumn(24), text, console=out, transient=True, redirect_stdout=False)
    row = bar.add_task(what, total=1.0)
    began = printed = time.monotonic()

    def show(fraction: float) -> None:
        nonlocal printed
        now, line = time.monotonic(), f"{what}: {fraction:.0%}"
        if fraction > 1e-9 and now > began + 1:
            left = timedelta(seconds=round((now - began) * (1 - fraction) / fraction))
            line += f", about {left} to go"
        bar.update(row, completed=fraction, description=line)
        if not out.is_terminal and now - printed > min(30, max(1, (now - began) / 4)):
            printed = now
            out.print(line, soft_wrap=True)

    with bar if out.is_terminal else contextlib.nullcontext():
        yield show
