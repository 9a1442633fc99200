"""Checks of tables and single values. `key` is always the full name, such as `run.step`."""

import math
from collections.abc import Collection, Mapping
from numbers import Integral, Real
from typing import Any, TypeGuard

from .errors import InputError
from .limits import SECONDS
from .wording import brief, suggest

_INFINITE = {"inf": math.inf, "+inf": math.inf, "-inf": -math.inf}


def is_real(value: object) -> TypeGuard[float]:
    """Whether the value is a real number. True and false are none."""
    return isinstance(value, Real) and not isinstance(value, bool)


class Checks:
    """The checks, raising the error class of the package that uses them."""

    def __init__(self, error: type[InputError]) -> None:
        self._error = error

    def count(self, count: int, limit: int, what: str) -> None:
        """Refuse more than `limit` of `what`."""
        if count > limit:
            raise self._error(f"{count:,} {what} are too many: the limit is {limit:,}")

    def table(self, value: object, key: str, known: Collection[str]) -> dict[str, Any]:
        """The entries of a table, all of which must be `known`. None counts as left out."""
        if value is None:
            return {}
        if not isinstance(value, Mapping):
            raise self._error(f"{key or 'a scenario'} must be a table of keys, not {brief(value)}")
        for name in value:
            if name not in known:
                within = f" in {key}" if key else ""
                raise self._error(f"key {brief(name)}{within} is unknown: {suggest(name, known)}")
        return {name: entry for name, entry in value.items() if entry is not None}

    def choice(self, value: object, key: str, known: Collection[str]) -> str:
        """One of the `known` words."""
        if not isinstance(value, str) or value not in known:
            raise self._error(f"{key} {brief(value)} is unknown: {suggest(value, known)}")
        return value

    def number(self, value: object, key: str) -> float:
        """A number, which may be infinite. JSON has no infinity, so "inf" and "-inf" serve too."""
        if isinstance(value, str) and value.lower() in _INFINITE:
            return _INFINITE[value.lower()]
        if not is_real(value):
            hint = " without quotes" if isinstance(value, str) else ""
            raise self._error(f"{key} is {brief(value)}, but must be a number{hint}")
        try:
            result = float(value)
        except OverflowError:
            raise self._error(f"{key} is too large for a floating-point number") from None
        if math.isnan(result):
            raise self._error(f"{key} is NaN, but must be a number")
        return result

    def seconds(
        self, value: object, key: str, *, zero: bool = False, endless: bool = False
    ) -> float:
        """A time above 0. `zero` allows 0 too, and `endless` allows inf."""
        time = self.number(value, key)
        if 0 < time <= SECONDS or (zero and time == 0) or (endless and time == math.inf):
            return time
        raise self._error(
            f"{key} is {time:g}, but must be a number of seconds {'from' if zero else 'above'} 0 "
            f"and up to {SECONDS:g}{', or inf' if endless else ''}"
        )

    def whole(self, value: object, key: str, least: int, most: int, unit: str = "") -> int:
        """A whole number in the given range. 2.0 counts as 2."""
        if isinstance(value, float) and value.is_integer():
            value = int(value)
        if (
            isinstance(value, bool)
            or not isinstance(value, Integral)
            or not least <= int(value) <= most
        ):
            raise self._error(
                f"{key} is {brief(value)}, but must be a whole number{unit} "
                f"from {least:,} to {most:,}"
                + (", without quotes" if isinstance(value, str) else "")
            )
        return int(value)

    def name_of(self, value: object, what: str = "agent id") -> str:
        """A name as text, whether it was written as text or as a whole number."""
        if isinstance(value, str):
            return str(value)
        if isinstance(value, float) and value.is_integer():
            value = int(value)
        if isinstance(value, Integral) and not isinstance(value, bool) and abs(int(value)) < 10**64:
            return str(int(value))
        raise self._error(f"{what} {brief(value)} must be text or a whole number")

    def listed(self, value: Any, key: str, form: str) -> list[Any]:
        """The entries of a list, a tuple or an array. `form` says what was expected."""
        if hasattr(value, "tolist"):
            value = value.tolist()
        if not isinstance(value, list | tuple | range):
            raise self._error(f"{key} is {brief(value)}, but must be {form}")
        return list(value)
