"""What a plan may need of an agent, beyond the paper's protocol.

A reader skips keys that it does not know, so an agent that lacks a feature would run the wrong
law in silence. Hence a status lists what its agent can do, and a plan what it needs.
"""

from collections.abc import Collection, Iterable
from typing import TYPE_CHECKING

from .links import REFERENCE

if TYPE_CHECKING:
    from .plan import Member, Revision, Run

FEATURES = {
    "one-way": "one-way links or a leader",
    "reference": "a reference",
    "moves": "changes of formation",
    "own-steering": "steering for one agent",
    "integral": "integral action",
    "loss": "lossy links",
    "missing": "a named rule for missing samples",
    "controller": "a controller of its own",
}
"""Each feature's name on the wire, and in words."""


def needs(agent: str, run: "Run", member: "Member", revisions: Iterable["Revision"]) -> list[str]:
    """The features without which `agent` cannot follow these revisions of its own plan."""
    own = list(revisions)
    pinned = any(name == REFERENCE for each in own for name, _ in each.neighbours)
    needed = {
        "one-way": any(each.listeners is not None for each in own),
        "reference": bool(run.course),
        "moves": any(each.moves for each in own),
        "own-steering": any(
            agent in each.own_steering or (pinned and REFERENCE in each.own_steering)
            for each in own
        ),
        "integral": run.integral,
        "loss": run.links is not None,
        "missing": run.missing_named and run.missing != "hold",
        "controller": member.own_controller,
    }
    return [name for name in FEATURES if needed[name]]


def lacking(needed: Iterable[str], offered: Collection[str]) -> list[str]:
    """In words, those of `needed` that are not `offered`."""
    return [
        f"{FEATURES[name]} ({name})" if name in FEATURES else repr(name)
        for name in needed
        if name not in offered
    ]
