"""Between the plans and the first step."""

import math

from h2sync.common.errors import RunError
from h2sync.common.wording import listing

from .run_state import RunState


class StartCheck:
    """Decides that a run may start, and raises `RunError` where it never will."""

    def __init__(self, state: RunState) -> None:
        self.unready: list[str] = []
        """The agents that held up a new run at the latest look."""
        self._state = state
        self._checking_since = math.inf

    def ready(self, now: float) -> bool:
        """Whether every agent has its plan, hears its neighbours, and has saved its first step.

        Without that checkpoint, an agent that died at once would have nothing to go on from.
        """
        state = self._state
        names, roster = state.members(), state.roster
        for name in names:
            if failure := roster[name].failure:
                raise RunError(f"agent {name} stopped: {failure.reason}")
        if state.resumed_at is not None:
            return self._ready_again(names, now)
        statuses = [state.current(name, now) for name in names]
        self.unready = [
            name
            for name, status in zip(names, statuses, strict=True)
            if not (status and status.phase == "ready" and state.saved(name))
        ]
        if not self.unready or None in statuses:
            self._checking_since = math.inf
            return not self.unready
        self._checking_since = min(self._checking_since, now)
        if now > self._checking_since + state.link_check:
            deaf = listing(roster.deaf_links(names, now))
            cause = deaf or "checkpoints or acknowledgements do not arrive"
            raise RunError(f"the link check failed: {cause}. Check the broker's ACL")
        return False

    def _ready_again(self, names: list[str], now: float) -> bool:
        """Links are not checked twice: some may lead to agents that have rightly gone."""
        state = self._state
        if not state.run.lockstep:
            names = [name for name in names if state.roster[name].live(now)]
        statuses = [state.current(name, now) for name in names]
        timed = (each and (state.run.lockstep or each.clock is not None) for each in statuses)
        return bool(names) and all(timed)
