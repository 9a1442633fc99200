"""With whom an agent must be in touch."""

from collections.abc import Sequence

from h2sync.wire.messages.plan import Plan, Revision

from .exchange import Peers
from .stage import senders


def peers(plan: Plan, revisions: Sequence[Revision]) -> Peers:
    """Those of every revision that somebody may still be in, and of a change that is proposed."""
    heard: dict[str, None] = {}
    callers: dict[str, None] = {}
    calling = False
    links = [(senders(plan.run, each), each.listeners) for each in revisions]
    pairs = [(ins, ins if outs is None else [name for name, _ in outs]) for ins, outs in links]
    if plan.proposal is not None:
        ins, outs = pairs[-1] if pairs else ([], [])
        added = plan.proposal if plan.proposed_listeners is None else plan.proposed_listeners
        pairs.append(([*ins, *plan.proposal], [*outs, *added]))
    for ins, outs in pairs:
        heard |= dict.fromkeys(ins)
        if plan.run.lockstep and ins is not outs:
            two_way = set(ins) & set(outs)
            callers |= dict.fromkeys(name for name in outs if name not in two_way)
            calling = calling or any(name not in two_way for name in ins)
    return Peers(tuple(heard), tuple(callers), calling)
