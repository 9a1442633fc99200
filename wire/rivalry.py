"""Deciding which of two processes with the same role stays."""

from .messages.running import Claim


class Rivalry:
    """The higher rank stays, then the older process.

    Each side fixes its age when it first hears the other, so both compare the same two numbers
    however long their messages take. A process yields only to a claim that names it, which a
    message left over from a dead predecessor cannot do.
    """

    def __init__(self, instance: str, now: float) -> None:
        self._instance = instance
        self._born = now
        self._met: dict[str, float] = {}
        self._rival: str | None = None

    def meet(self, other: str, claim: Claim | None, rank: int, now: float) -> bool:
        """Note a message from `other`, and return whether this process must leave."""
        if len(self._met) > 100:
            self._met.clear()
        age = self._met.setdefault(other, now - self._born)
        self._rival = other
        if claim is None or claim.instance != self._instance:
            return False
        return (claim.rank, claim.age, other) > (rank, age, self._instance)

    def claim(self, rank: int) -> Claim | None:
        """The claim to send with the next heartbeat, if a rival has spoken since the last."""
        rival, self._rival = self._rival, None
        return None if rival is None else Claim(rival, rank, self._met[rival])
