"""Where a live run has departed from what its certificate covers."""

from collections.abc import Mapping

import numpy as np

from h2sync.common.arrays import Array
from h2sync.common.wording import listing
from h2sync.plan.figures import by_outputs, describe_departures, describe_growth, positions
from h2sync.wire.messages.plan import Checkpoint

from .run_state import RunState

_TOLERATED = 0.05


def departures(state: RunState, *, unforeseen: bool = False) -> list[str]:
    """Sentences on other plants, input limits and other controllers, in the run so far.

    `unforeseen` leaves out the plants and controllers that the scenario gives.
    """
    run, plants, limited, controllers = state.run.id, [], [], []
    for name, member in state.manifest.members.items():
        record = state.roster[name]
        if record.own_plant_in == run and not (unforeseen and member.own_plant):
            plants.append(name)
        if record.own_controller_in == run and not (unforeseen and member.own_controller):
            controllers.append(name)
        if (saved := record.saved(run)) and saved.limited:
            limited.append(name)
    return describe_departures(plants, limited, controllers)


def plants_left_out(state: RunState) -> list[str]:
    """A sentence on the agents that lack the plant that the scenario gives them, if any do."""
    names = [
        name
        for name, member in state.manifest.members.items()
        if member.own_plant and (status := state.roster[name].status) and not status.plant
    ]
    text = (
        f"the nominal model runs at {listing(names, 'agent')}, in place of the scenario's own "
        "plant: an agent takes that only with --plant"
    )
    return [text] if names else []


def shut_links(state: RunState) -> set[str]:
    """The links that `max_difference` has shut so far.

    Checkpoints tell, since a link may be shut and open again between two heartbeats.
    """
    return {
        f"{sender} → {name}"
        for name in state.manifest.members
        if (saved := state.saved(name))
        for sender in saved.shut
    }


def final_caveats(
    state: RunState, finals: Mapping[str, Checkpoint], reference: Array | None
) -> list[str]:
    """All caveats of a run that ends with these checkpoints, and this state of its reference."""
    steps = max(checkpoint.at for checkpoint in finals.values())
    absent = [name for name in state.manifest.latest.agents if name not in finals]
    return [
        *departures(state),
        *plants_left_out(state),
        *_many_missed(state, steps, absent),
        # Losing an agent disturbs the others.
        *([] if absent else _grew_apart(state, finals, reference)),
    ]


def _many_missed(state: RunState, steps: int, absent: list[str]) -> list[str]:
    # What the link model discards is the experiment, and no fault.
    missed, discarded = state.misses()
    share = (missed - discarded) / max(1, len(state.manifest.latest.links) * steps)
    cause = "if they came late, raise run.delay or run.step"
    if absent:
        cause = f"they include those of {listing(absent, 'agent')}, which dropped out"
    text = (
        f"about {min(share, 1):.0%} of the samples were missed, and the certificate assumes that "
        f"none is: {cause}"
    )
    return [text] if share > _TOLERATED else []


def _grew_apart(
    state: RunState, finals: Mapping[str, Checkpoint], reference: Array | None
) -> list[str]:
    manifest, run = state.manifest, state.run
    members = [manifest.members[name] for name in finals]
    # An agent that lists no features does not say whether it was disturbed.
    telling = all((status := state.roster[name].status) and status.features for name in finals)
    pushed = (
        any(member.disturbances for member in members)
        or any(each.disturbed for name in manifest.members if (each := state.saved(name)))
        or any(change.revision.own_steering for change in manifest.changes)
        or manifest.latest.revision.fingerprint != run.fingerprint
    )
    if pushed or not telling:
        return []
    ended = positions(manifest, finals)
    began = np.array([np.subtract(member.x0, member.offset) for member in members])
    seen = np.array(run.C1).T if by_outputs(finals) else np.eye(len(run.A))
    if reference is not None:
        began, ended = np.vstack([began, run.course[0].x]), np.vstack([ended, reference @ seen])
    return describe_growth(began @ seen, ended)
