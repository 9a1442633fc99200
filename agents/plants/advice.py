"""What the built-in kinds of plant have to tell their user, short of failing."""

import logging

_log = logging.getLogger("h2sync.agent")


class Advice:
    """One plant's warnings, and its guess at why a call does not return.

    `said` is shared by all plants of one table, so that a hundred agents warn once.
    """

    def __init__(self, agent: str = "", said: dict[str, str] | None = None) -> None:
        self._agent, self._said = agent, {} if said is None else said
        self._warnings: dict[str, str] = {}
        self.if_blocked: str | None = None

    @property
    def warnings(self) -> list[str]:
        """The warnings so far. They have been logged."""
        return list(self._warnings.values())

    def warn(self, kind: str, text: str) -> None:
        """Log `text`, unless this `kind` of thing has been said."""
        if kind not in self._warnings and self._said.setdefault(kind, self._agent) == self._agent:
            self._warnings[kind] = text
            _log.warning("%s", text)


def advice_of(plant: object) -> Advice:
    """The plant's advice, which is empty for the nominal model and for a user's class."""
    advice = getattr(plant, "__dict__", {}).get("advice")
    return advice if isinstance(advice, Advice) else Advice()
