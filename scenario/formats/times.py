"""A column of times as seconds: numbers, durations such as 0:00:10, or dates."""

import datetime
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from h2sync.common.arrays import Array
from h2sync.common.errors import ScenarioError
from h2sync.common.wording import brief

# Python and pandas write the days in front. Without hours, only a fraction shows what is meant.
_CLOCK = re.compile(
    r"(?:(\d{1,9}) days?,? )?(?:(\d{1,9}):(?=\d\d:)|(?=\d+:\d\d[.,]))"
    r"(\d{1,9}):([0-5]\d(?:[.,]\d+)?)"
)
_DATE = re.compile(r"\d{4}-\d\d-\d\d([T ]|$)")


class Times(NamedTuple):
    """`dated` times were dates, and count from the first."""

    seconds: Array
    dated: bool = False


def is_time(value: object) -> bool:
    """Whether this is a duration, a time of day or a date, and not a plain number."""
    if isinstance(value, str):
        return ":" in value or _DATE.match(value) is not None
    kinds = datetime.timedelta, datetime.time, datetime.date, np.timedelta64, np.datetime64
    return isinstance(value, kinds)


def read_times(values: Sequence[Any], unit: str, places: Sequence[int]) -> Times:
    """The seconds of such values. `unit` and `places` say where each stands, as in "line 3"."""
    read = []
    for place, value in zip(places, values, strict=True):
        if (time := _time(value)) is None:
            raise ScenarioError(
                f"{unit} {place}: {brief(value)} is no time that can be read: write seconds, "
                "hours:minutes:seconds as in 0:00:10, or a date as in 2024-05-01 14:30:00"
            )
        read.append(time)
    if not isinstance(read[0], datetime.datetime):
        if not any(isinstance(each, datetime.datetime) for each in read):
            return Times(np.array(read))
    elif len({getattr(each, "tzinfo", 0) is None for each in read}) == 1:
        return Times(np.array([(each - read[0]).total_seconds() for each in read]), dated=True)
    raise ScenarioError("the times mix durations, dates and time zones: write all alike")


def _time(value: Any) -> Any:
    """Seconds, a `datetime`, or None."""
    if isinstance(value, np.timedelta64):
        return None if np.isnat(value) else float(value / np.timedelta64(1, "s"))
    if isinstance(value, np.datetime64):
        return value.astype("datetime64[us]").item()
    if value != value:  # pandas' NaT
        return None
    if isinstance(value, datetime.timedelta):
        return value.total_seconds()
    text = value.isoformat() if isinstance(value, datetime.time | datetime.date) else str(value)
    if clock := _CLOCK.fullmatch(text):
        days, hours, minutes, seconds = (
            float((e or "0").replace(",", ".")) for e in clock.groups()
        )
        return ((24 * days + hours) * 60 + minutes) * 60 + seconds
    try:
        return datetime.datetime.fromisoformat(text) if _DATE.match(text) else None
    except ValueError:
        return None
