"""What an agent's heartbeat says of its run."""

from msgspec.structs import replace

from h2sync.wire.messages.running import LinkStatus, Status

from .clocks.base import AgentRun
from .exchange import Exchange


def with_progress(status: Status, part: AgentRun, exchange: Exchange) -> Status:
    """`status` with the agent's progress and its links filled in."""
    loop, reception = part.loop, part.loop.reception
    return replace(
        status,
        fingerprints=[part.run.fingerprint, loop.revisions[-1].fingerprint],
        revision=loop.revisions[-1].number,
        step=loop.acted,
        earliest=part.earliest,
        stable=part.saved_through,
        start=part.start,
        lateness=part.lateness.mean,
        worst_lateness=part.lateness.worst,
        awaited=part.awaited(),
        limited=loop.limited,
        revisable=loop.controller._revisable,
        links={
            name: LinkStatus(
                *(reception.missed[name], reception.is_down(name)),
                *(inbox.latency.mean, inbox.latency.worst),
                *(reception.discarded[name], reception.is_shut(name)),
            )
            for name in loop.stage.senders
            if (inbox := exchange.senders.get(name))
        },
    )
