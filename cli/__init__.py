"""The `h2sync` command.

`program` is the group, and turns errors into exit codes. Each other module has one command or a few
related ones, which read their `options`, call `h2sync.api`, and print through `display`. They
import nothing heavy until a command runs, so `--help` is quick.
"""

from .program import main

__all__ = ["main"]
