"""Commands for a user to paste, in the spelling of this system's shell."""

import re
import shlex
import sys
from collections.abc import Iterable


def quote(word: str) -> str:
    """One argument. cmd.exe takes single quotes for part of it."""
    if sys.platform != "win32":
        return shlex.quote(word)
    if re.fullmatch(r"[\w@+:./\\-]+", word):
        return word
    # Backslashes before a quote are doubled. cmd.exe expands %NAME% even inside quotes.
    quoted = re.sub(r'(\\*)("|%|$)', lambda found: found[1] * 2 + _ESCAPED[found[2]], word)
    return f'"{quoted}"'


_ESCAPED = {'"': '""', "%": '"^%"', "": ""}


def join(words: Iterable[str]) -> str:
    """A whole command."""
    return " ".join(map(quote, words))


def set_variable(name: str, value: str) -> str:
    """The command that sets a variable of the environment."""
    return f'set "{name}={value}"' if sys.platform == "win32" else f"export {name}={quote(value)}"
