"""Deciding that a run may start, and that it is over."""

import math

from h2sync.common.errors import RunError
from h2sync.common.wording import listing
from h2sync.wire import Result
from h2sync.wire.messages.running import HEARTBEAT, SILENCE

from .outcome import disagreement, make_result
from .run_state import RunState


class Milestones:
    """Reads both from the roster, and raises `RunError` where one cannot be reached."""

    def __init__(self, ledger: RunState) -> None:
        self.disagreement: float | None = None
        """That at the latest step for which every live agent has a checkpoint."""
        self._ledger = ledger
        self._checking_since = self._first_final = math.inf

    def ready(self, now: float) -> bool:
        """Whether every agent has its plan, hears its neighbours, and has saved its first step."""
        ledger = self._ledger
        names, roster = ledger.members(), ledger.roster
        self._check_failures(names)
        statuses = [ledger.current(name, now) for name in names]
        if None in statuses:
            self._checking_since = math.inf
            return False
        saved = all(roster[name].saved(ledger.run.id) for name in names)
        if saved and all(status and status.phase == "ready" for status in statuses):
            self._checking_since = math.inf
            return True
        self._checking_since = min(self._checking_since, now)
        if now > self._checking_since + ledger.link_check:
            deaf = listing(roster.deaf_links(names, now))
            cause = deaf or "checkpoints or acknowledgements do not arrive"
            raise RunError(f"the link check failed: {cause}. Check the broker's ACL")
        return False

    def result(self, now: float) -> Result | None:
        """The result, once every agent has finished or, in real time, is gone."""
        ledger = self._ledger
        run, roster, latest = ledger.run, ledger.roster, ledger.manifest.latest
        saved = {name: each for name in latest.agents if (each := roster[name].saved(run.id))}
        live = {name: each for name, each in saved.items() if roster[name].live(now)}
        visible = all(each.x is not None for each in live.values())
        known = visible or all(each.measured for each in live.values())
        if known and len({checkpoint.at for checkpoint in live.values()}) == 1:
            self.disagreement = disagreement(ledger.manifest, live)
        finals = {name: checkpoint for name, checkpoint in saved.items() if checkpoint.final}
        if finals:
            self._first_final = min(self._first_final, now)
        rest = [name for name in latest.agents if name not in finals]
        abandoned = not run.lockstep and roster.absent(rest, now) == rest
        if not rest or (abandoned and now > self._first_final + HEARTBEAT):
            self._check_failures(rest)
            return make_result(ledger, finals, now if run.lockstep else self._first_final)
        if abandoned and not finals and ledger.start is not None:
            end = latest.revision.step if latest.revision.action == "stop" else run.steps
            if end is not None and now + ledger.shift > ledger.start + end * run.step + SILENCE:
                raise RunError(
                    "no agent was online at its end. If they or the broker could not keep up, "
                    "raise run.step"
                )
        return None

    def _check_failures(self, names: list[str]) -> None:
        for name in names:
            if failure := self._ledger.roster[name].failure:
                raise RunError(f"agent {name} stopped: {failure.reason}")
