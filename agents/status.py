"""What an agent's heartbeat says of its run."""

from msgspec.structs import replace

from h2sync.wire.messages.plan import Plan
from h2sync.wire.messages.running import LinkStatus, Status

from .agent_run import AgentRun
from .clocks.network_time import Clock
from .exchange import Exchange


def describe_run(
    status: Status, plan: Plan, exchange: Exchange, part: AgentRun | None, clock: Clock
) -> Status:
    """An idle agent's `status`, with its links and its progress filled in."""
    links = exchange.links
    checked = links if plan.proposal is None else plan.proposal
    unheard = [name for name in checked if not links[name].heard]
    timed = plan.run.lockstep or clock.known
    status = replace(
        status,
        phase="ready" if timed and not unheard else "checking",
        run=plan.run.id,
        unheard=unheard,
        dropped=exchange.dropped,
    )
    if part is None:
        return status
    loop = part.loop
    return replace(
        status,
        phase="done" if part.done else status.phase if part.start is None else "running",
        fingerprints=[plan.run.fingerprint, loop.revisions[-1].fingerprint],
        revision=loop.revisions[-1].number,
        step=loop.acted,
        earliest=part.earliest,
        stable=part.stable,
        start=part.start,
        lateness=part.lateness.mean,
        worst_lateness=part.lateness.worst,
        awaited=part.awaited(),
        limited=loop.limited,
        links={
            name: LinkStatus(
                loop.missed[name], loop.is_down(name), link.latency.mean, link.latency.worst
            )
            for name in loop.law.neighbours
            if (link := links.get(name))
        },
    )
