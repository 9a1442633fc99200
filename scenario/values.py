"""Checks of tables and single values. `key` is always the full name, such as `run.step`."""

import difflib
import math
import reprlib
from collections.abc import Collection, Mapping
from numbers import Integral, Real
from typing import Any

from h2sync.wire.messages.topics import check_name

from .limits import SECONDS
from .location import ScenarioError

_INFINITE = {"inf": math.inf, "+inf": math.inf, "-inf": -math.inf}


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


def table(value: object, key: str, known: Collection[str]) -> dict[str, Any]:
    """The entries of a table, all of which must be `known`. None counts as left out."""
    if value is None:
        return {}
    if not isinstance(value, Mapping):
        raise ScenarioError(f"{key or 'a scenario'} must be a table of keys, not {brief(value)}")
    for name in value:
        if name not in known:
            within = f" in {key}" if key else ""
            raise ScenarioError(f"key {brief(name)}{within} is unknown: {suggest(name, known)}")
    return {name: entry for name, entry in value.items() if entry is not None}


def choice(value: object, key: str, known: Collection[str]) -> str:
    """One of the `known` words."""
    if not isinstance(value, str) or value not in known:
        raise ScenarioError(f"{key} {brief(value)} is unknown: {suggest(value, known)}")
    return value


def number(value: object, key: str) -> float:
    """A number, which may be infinite. JSON has no infinity, so "inf" and "-inf" serve too."""
    if isinstance(value, str) and value.lower() in _INFINITE:
        return _INFINITE[value.lower()]
    if isinstance(value, bool) or not isinstance(value, Real):
        hint = " without quotes" if isinstance(value, str) else ""
        raise ScenarioError(f"{key} is {brief(value)}, but must be a number{hint}")
    try:
        result = float(value)
    except OverflowError:
        raise ScenarioError(f"{key} is too large for a floating-point number") from None
    if math.isnan(result):
        raise ScenarioError(f"{key} is NaN, but must be a number")
    return result


def seconds(value: object, key: str, *, zero: bool = False, endless: bool = False) -> float:
    """A time above 0. `zero` allows 0 too, and `endless` allows inf."""
    time = number(value, key)
    if 0 < time <= SECONDS or (zero and time == 0) or (endless and time == math.inf):
        return time
    raise ScenarioError(
        f"{key} is {time:g}, but must be a number of seconds {'from' if zero else 'above'} 0 "
        f"and up to {SECONDS:g}{', or inf' if endless else ''}"
    )


def whole(value: object, key: str, least: int, most: int, unit: str = "") -> int:
    """A whole number in the given range. 2.0 counts as 2."""
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if (
        isinstance(value, bool)
        or not isinstance(value, Integral)
        or not least <= int(value) <= most
    ):
        raise ScenarioError(
            f"{key} is {brief(value)}, but must be a whole number{unit} from {least:,} to {most:,}"
            + (", without quotes" if isinstance(value, str) else "")
        )
    return int(value)


def name_of(value: object, what: str = "agent id") -> str:
    """A name as text, whether it was written as text or as a whole number."""
    if isinstance(value, str):
        return str(value)
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if isinstance(value, Integral) and not isinstance(value, bool) and abs(int(value)) < 10**64:
        return str(int(value))
    raise ScenarioError(f"{what} {brief(value)} must be text or a whole number")


def network_name(value: object) -> str:
    """The name of a network, fit to stand in a topic."""
    return check_name(name_of(value, "network name"), "network name")


def listed(value: Any, key: str, form: str) -> list[Any]:
    """The entries of a list, a tuple or an array. `form` says what was expected."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if not isinstance(value, list | tuple | range):
        raise ScenarioError(f"{key} is {brief(value)}, but must be {form}")
    return list(value)
