"""A disturbance as users write it, in a scenario or on a topic."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

from h2sync.common.errors import MessageError
from h2sync.common.limits import SECONDS
from h2sync.common.values import is_real
from h2sync.common.wording import brief, suggest

KINDS = ("impulse", "step", "sine", "noise", "clear")
LARGEST_VALUE = 1e9
ROUNDED_TOO_FAR = 0.1
"""The share by which whole steps may miss a duration without a warning."""
_KEYS = ("kind", "value", "at", "duration", "frequency", "id", "v")


def to_steps(seconds: float, step: float) -> int:
    """The nearest whole number of steps. Halves round up."""
    return math.floor(seconds / step + 0.5)


@dataclass(frozen=True)
class Disturbance:
    """A signal on an agent's input d. `from_dict` makes one that is checked.

    Attributes
    ----------
    kind : {"impulse", "step", "sine", "noise", "clear"}
        Its shape. A clear ends the disturbances that began before it.
    value : tuple of float
        Its size, with one entry for each column of E. A clear has none.
    at : float or None
        When it begins, in seconds of the run. None means as soon as possible.
    duration : float or None
        In seconds. None means that it lasts.
    frequency : float or None
        A sine's, in hertz.

    Examples
    --------
    >>> from h2sync.wire import Disturbance
    >>> gust = Disturbance.from_dict({"kind": "step", "value": [1, 0], "duration": 2})
    >>> gust.to_dict()
    {'kind': 'step', 'value': [1.0, 0.0], 'duration': 2.0}
    """

    kind: str
    value: tuple[float, ...] = ()
    at: float | None = None
    duration: float | None = None
    frequency: float | None = None

    @classmethod
    def from_dict(cls, data: object, channels: int | None = None) -> "Disturbance":
        """Check a table or a bare list. `channels` is the number of columns of E, if known."""
        if isinstance(data, list | tuple):
            data = {"kind": "impulse", "value": data}
        if not isinstance(data, Mapping):
            raise MessageError("a disturbance is a table with kind and value, or a list of numbers")
        check_keys(data, _KEYS)
        kind = data.get("kind")
        if kind not in KINDS:
            found = "is missing" if kind is None else f"{brief(kind)} is unknown"
            raise MessageError(f"kind {found}: {suggest(kind, KINDS)}")
        needless = {"clear": ("value", "duration"), "impulse": ("duration",)}.get(kind, ())
        for key in needless if kind == "sine" else (*needless, "frequency"):
            if data.get(key) is not None:
                raise MessageError(f"{key} does not apply to kind {kind!r}: leave it out")
        if kind == "sine" and data.get("frequency") is None:
            raise MessageError("frequency is missing: a sine needs one, in hertz")
        lasts = data.get("duration") == math.inf
        return cls(
            kind,
            () if kind == "clear" else check_vector(data.get("value"), channels, "column of E"),
            check_time(data, "at", zero=True),
            None if lasts else check_time(data, "duration"),
            check_time(data, "frequency"),
        )

    def distortion(self, step: float) -> str | None:
        """A warning, if a run with this step cannot apply the disturbance as it is written."""
        if self.frequency is not None and self.frequency * step >= 0.5:
            seen = abs(self.frequency - round(self.frequency * step) / step)
            vanishes = self.frequency * step % 0.5 == 0
            outcome = "vanishes" if vanishes else f"acts as one of {seen:.4g} Hz"
            return (
                f"a sine of {self.frequency:g} Hz {outcome} at a step of {step:g} s, which shows "
                f"only frequencies below {0.5 / step:g} Hz: shorten run.step"
            )
        if self.duration is not None:
            applied = max(1, to_steps(self.duration, step)) * step
            if abs(applied - self.duration) > ROUNDED_TOO_FAR * self.duration:
                return (
                    f"a duration of {self.duration:g} s becomes {applied:g} s at a step of "
                    f"{step:g} s, so the {self.kind} lasts {applied / self.duration:.3g} times as "
                    "long: give a whole number of steps, an impulse, or a shorter run.step"
                )
        return None

    def to_dict(self) -> dict[str, Any]:
        """The table that `from_dict` reads."""
        table = {**vars(self), "value": list(self.value) or None}
        return {key: value for key, value in table.items() if value is not None}


def check_keys(data: Mapping[Any, Any], known: Collection[str]) -> None:
    """Refuse a key outside `known`, and a format version other than 1."""
    if data.get("v", 1) != 1:
        raise MessageError(f"format version {brief(data['v'])} is unknown: this h2sync reads 1")
    for key in data:
        if key not in known:
            raise MessageError(f"key {brief(key)} is unknown: {suggest(key, known)}")


def check_vector(value: Any, size: int | None, per: str) -> tuple[float, ...]:
    """The numbers under the key `value`, of which there must be one per `per`."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if is_real(value):
        value = [value]
    if not isinstance(value, list | tuple) or not value or not all(map(is_real, value)):
        raise MessageError(f"value must be a list of numbers, one per {per}")
    if size is not None and len(value) != size:
        entries = "entry" if len(value) == 1 else "entries"
        raise MessageError(f"value has {len(value)} {entries}, but needs {size}: one per {per}")
    if not all(abs(entry) <= LARGEST_VALUE for entry in value):
        raise MessageError(f"value must be finite, and at most {LARGEST_VALUE:g} in size")
    return tuple(float(entry) for entry in value)


def check_time(data: Mapping[Any, Any], key: str, *, zero: bool = False) -> float | None:
    """The positive number under `key`, if any. With `zero`, 0 is allowed too."""
    value = data.get(key)
    if value is None:
        return None
    if not is_real(value) or not 0 <= value <= SECONDS or (value == 0 and not zero):
        least = "from 0" if zero else "above 0"
        raise MessageError(
            f"{key} is {brief(value)}, but must be a number {least} and up to {SECONDS:g}"
        )
    return float(value)
