"""Whether agents can follow a plan. One that could not would run the wrong law in silence."""

from collections import defaultdict
from collections.abc import Iterable

from h2sync.common.wording import listing
from h2sync.wire.messages import features
from h2sync.wire.messages.plan import Member, Revision, Run
from h2sync.wire.messages.running import Status


def shortfall(
    agent: str, status: Status, run: Run, member: Member, revisions: Iterable[Revision]
) -> str | None:
    """What keeps the process that sent `status` from following this plan, with the cure."""
    if lacking := features.lacking(features.needs(agent, run, member, revisions), status.features):
        return f"cannot run {listing(lacking)}: upgrade h2sync there, or do without it"
    if member.own_controller and status.controller is None:
        return (
            "must have the scenario's own controller, which cannot travel over the broker: start "
            "`h2sync agent ID --controller SCENARIO`"
        )
    return None


def describe(shortfalls: dict[str, str | None]) -> str:
    """One sentence on all agents that fall short, or an empty one."""
    alike = defaultdict(list)
    for agent, text in shortfalls.items():
        if text is not None:
            alike[text].append(agent)
    return "; ".join(f"{listing(agents, 'agent')} {text}" for text, agents in alike.items())
