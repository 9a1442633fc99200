"""The dashboard's list of recent events."""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from h2sync.wire.messages.running import Scheduled

_LENGTH = 100
_NAMED = 3
_LONGEST_TEXT = 1000


@dataclass
class _Entry:
    level: str
    text: str
    time: float | None
    noted_at: float
    agents: dict[str, None] = field(default_factory=dict)


class Log:
    """What many agents say at once becomes one line. `serial` counts the changes."""

    def __init__(self) -> None:
        self.serial = 0
        self._entries: deque[_Entry] = deque(maxlen=_LENGTH)

    def add(
        self, level: str, text: str, time: float | None, now: float, agent: str | None = None
    ) -> None:
        """Note an event. `time` is in seconds of the run, where that is known."""
        self.serial += 1
        text = text[:_LONGEST_TEXT]
        entry = _Entry(level, text, time, now, {agent: None} if agent else {})
        if self._entries and _together(self._entries[-1], entry):
            self._entries[-1].agents |= entry.agents
        else:
            self._entries.append(entry)

    def lines(self) -> list[dict[str, Any]]:
        """The events, newest first."""
        return [
            {"level": entry.level, "time": entry.time, "text": _who(entry) + entry.text}
            for entry in reversed(self._entries)
        ]


def describe(disturbance: Scheduled, step: float, names: Sequence[str]) -> str:
    """A disturbance in a few words, by the `names` of its entries if there are any."""
    if disturbance.kind == "clear":
        return "disturbances cleared"
    text = f"{disturbance.kind} [{', '.join(f'{entry:g}' for entry in disturbance.value)}]"
    if len(names) == len(disturbance.value) and any(disturbance.value):
        entries = zip(names, disturbance.value, strict=True)
        acting = ", ".join(f"{value:g} on “{name}”" for name, value in entries if value)
        text = f"{disturbance.kind} of {acting}"
    if disturbance.frequency is not None:
        text += f" at {disturbance.frequency:g} Hz"
    if disturbance.kind != "impulse" and disturbance.end is not None:
        text += f" for {(disturbance.end - disturbance.first) * step:g} s"
    return text


def _together(earlier: _Entry, later: _Entry) -> bool:
    """Whether other agents say the same at the same moment."""
    others = bool(earlier.agents and later.agents and later.agents.keys() - earlier.agents)
    same = (earlier.level, earlier.text) == (later.level, later.text)
    apart = abs((later.time or 0) - (earlier.time or 0))
    return others and same and apart < 0.2 and later.noted_at < earlier.noted_at + 1


def _who(entry: _Entry) -> str:
    names = list(entry.agents)
    if len(names) > _NAMED:
        return f"{len(names):,} agents: "
    return f"agent{'s' * (len(names) > 1)} {', '.join(names)}: " if names else ""
