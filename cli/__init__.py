"""The `h2sync` command. Its modules import nothing heavy until a command runs."""

from .program import main

__all__ = ["main"]
