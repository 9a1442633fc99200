"""Phrases that messages to users share."""

import difflib
import reprlib
from collections.abc import Collection


def brief(value: object) -> str:
    """A value as it may stand in a message."""
    try:
        return repr(value[:60]) if isinstance(value, str) else reprlib.repr(value)
    except ValueError:  # Python refuses to print an integer of thousands of digits.
        return "a huge number"


def suggest(word: object, known: Collection[str]) -> str:
    """The end of a message about an unknown word: the near one, or else the choices."""
    folded = {name.casefold(): name for name in known}
    text = word[:64].casefold() if isinstance(word, str) else ""
    if near := difflib.get_close_matches(text, folded, n=1):
        return f"did you mean {folded[near[0]]!r}?"
    return f"use one of {', '.join(list(known)[:20])}{', …' if len(known) > 20 else ''}"


def listing(items: list[str], noun: str = "") -> str:
    """Up to eight items in words, as in "agents 1, 2 and 5"."""
    shown = items if len(items) <= 8 else [*items[:7], f"{len(items) - 7} more"]
    text = f"{', '.join(shown[:-1])} and {shown[-1]}" if len(shown) > 1 else "".join(shown)
    return f"{noun}{'s' if len(items) > 1 else ''} {text}" if noun else text


def counted(count: int, noun: str) -> str:
    """A number with its noun, as in "3 steps"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
