"""What a plan may need of an agent, beyond the paper's protocol.

A reader skips keys that it does not know, so an agent that lacks a feature would run the wrong
law in silence. Hence a status lists what its agent can do, and a plan what it needs.
"""

from collections.abc import Collection, Iterable

FEATURES = {
    "one-way": "one-way links or a leader",
    "reference": "a reference",
    "moves": "changes of formation",
    "own-steering": "steering for one agent",
    "integral": "integral action",
    "loss": "lossy links",
    "missing": "a named rule for missing samples",
    "controller": "a controller of its own",
    "law": "laws as equations",
    "goal": "a goal",
    "signed": "negative weights",
    "link-model": "a model for each link",
    "discrete": "its own plant beside a discrete model",
    "world": "a world",
}
"""Those that this release's agents have. `plan.features` says which of them a plan needs."""


def lacking(needed: Iterable[str], offered: Collection[str]) -> list[str]:
    """In words, those of `needed` that are not `offered`."""
    return [
        f"{FEATURES[name]} ({name})" if name in FEATURES else repr(name)
        for name in needed
        if name not in offered
    ]
