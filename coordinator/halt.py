"""The coordinator's side of the emergency stop. Agents obey it themselves; we end the run."""

from h2sync.common.wording import listing
from h2sync.wire.messages.halt import RELEASE

from .run_state import DeadEndError, RunState


def halted(agent: str | None = None) -> DeadEndError:
    """The error that ends a run under a halt. `agent` is the one that told us, if one did."""
    where = "" if agent is None else f", as agent {agent} reports"
    return DeadEndError(f"the run is halted{where}. Before the next one, {RELEASE}")


def halted_earlier() -> DeadEndError:
    """The error for a run that was halted while it had no coordinator."""
    return DeadEndError(
        f"the run was halted, and cannot go on. If the halt still holds, {RELEASE}. Then start "
        "again to begin anew"
    )


class HaltWatch:
    """Names each agent that a halt would not stop, once."""

    def __init__(self, state: RunState) -> None:
        self._state = state
        self._named: set[str] = set()

    def survey(self, now: float) -> None:
        """Look at the members' statuses."""
        state = self._state
        older: list[str] = []
        barred: list[str] = []
        for name in (*state.manifest.latest.agents, *state.manifest.hosts):
            status = state.roster[name].status
            if status is not None and not status.haltable and name not in self._named:
                self._named.add(name)
                (older if status.haltable is None else barred).append(name)
        # Lockstep drives no hardware, so its result is spared the warning.
        tell = state.say_once if state.run.lockstep else state.warn
        if older:
            who = listing(older, "agent")
            tell(f"an older h2sync runs {who}, and cannot halt: upgrade it there", now)
        if barred:
            tell(
                f"a halt could not reach {listing(barred, 'agent')}, as the broker's ACL keeps it "
                "back: run `h2sync deploy` again and reload the broker, or let each agent read "
                "h2sync/NETWORK/halt/# and write h2sync/NETWORK/halt/check/ID",
                now,
            )
