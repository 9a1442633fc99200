"""What an operator hears after a halt or a release: which agents have confirmed it."""

import contextlib
from collections.abc import Iterable
from typing import Any

from h2sync.common.errors import MessageError
from h2sync.common.limits import AGENTS_ON_A_BROKER
from h2sync.wire.messages.running import Status


class Confirmations:
    """Collects the answers to a halt, or with `halted` false to a release."""

    def __init__(self, halted: bool) -> None:
        self.passed = False
        """Whether the broker has passed the message back to us."""
        self._halted = halted
        self._agents: dict[str, bool] = {}

    def feed(self, kind: str, agent: str, payload: bytes) -> None:
        """Take a message that is not retained."""
        if kind == "halt":
            self.passed |= bool(payload) == self._halted
        elif kind == "status" and len(self._agents) < AGENTS_ON_A_BROKER:
            with contextlib.suppress(MessageError):
                status = Status.decode(payload)
                gone = status.phase in ("offline", "failed")
                agrees = status.halted == self._halted or (gone and not self._halted)
                self._agents[agent] = self._agents.get(agent, False) or agrees

    def lacking(self, members: Iterable[str]) -> list[str]:
        """Those of `members`, and of all that were heard, that have not confirmed."""
        names = dict.fromkeys([*members, *self._agents])
        return [name for name in names if not self._agents.get(name)]

    def report(self, members: Iterable[str]) -> dict[str, Any]:
        """What `Remote.halt` returns."""
        confirmed = sorted(name for name, agrees in self._agents.items() if agrees)
        lacking = self.lacking(members)
        return {"halted": self._halted, "confirmed": confirmed, "unconfirmed": lacking}
